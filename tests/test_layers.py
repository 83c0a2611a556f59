import ast

from support import ROOT

SOURCE = ROOT / "src" / "fenicsuq"
LAYERS = [
    *("errors", "cache", "jit", "text_files", "sampling", "model", "function_model", "estimators", "runtime"),
    *("report", "result", "api", "fields", "fem", "models", "cli", "__main__", "__init__"),
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fenicsuq"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def test_imports_run_one_way():
    backwards = [
        (path.name, part)
        for path in SOURCE.rglob("*.py")
        for part in imported_parts(path)
        if LAYERS.index(part) > LAYERS.index(path.relative_to(SOURCE).parts[0].removesuffix(".py"))
    ]
    assert backwards == []


def test_built_in_models_use_the_toolkit_as_users_do():
    for path in (SOURCE / "models").glob("*.py"):
        if path.name != "__init__.py":
            assert set(imported_parts(path)) <= {"models"}, path.name
            nodes = ast.walk(ast.parse(path.read_text()))
            private = [n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")]
            assert private == [], path.name
