import ast
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from support import ROOT

SOURCE = ROOT / "fenicsuq"
LAYERS = [
    *(
        "errors",
        "handle",
        "notes",
        "machine",
        "files",
        "cache",
        "jit",
        "text_files",
        "installation",
        "fingerprints",
        "sampling",
        "model",
        "function_model",
        "wrapper",
        "failed_solves",
        "estimators",
        "runtime",
    ),
    *(
        "report",
        "outcome",
        "result",
        "api",
        "driving",
        "geometry",
        "fields",
        "linalg",
        "fem",
        "problems",
        "models",
        "analyses",
        "loading",
        "cli",
    ),
    *("__main__", "__init__"),
]
FEM_LAYERS = [
    *("__init__", "internals", "levels", "expressions", "backends", "problem", "routes", "equations"),
    *("hierarchy", "adaptor"),
]


def imported_parts(path, package="fenicsuq"):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith(f"{package}."):
            yield from node.module.removeprefix(package).split(".")[1:2] or [a.name for a in node.names]


@pytest.mark.parametrize(("package", "layers"), [("fenicsuq", LAYERS), ("fenicsuq.fem", FEM_LAYERS)])
def test_imports_run_one_way(package, layers):
    folder = SOURCE.parent.joinpath(*package.split("."))
    backwards = [
        (path.name, part)
        for path in folder.rglob("*.py")
        for part in imported_parts(path, package)
        if layers.index(part) > layers.index(path.relative_to(folder).parts[0].removesuffix(".py"))
    ]
    assert backwards == []


def test_built_in_models_use_the_toolkit_as_users_do():
    for path in (SOURCE / "models").glob("*.py"):
        if path.name != "__init__.py":
            assert set(imported_parts(path)) <= {"models"}, path.name
            nodes = ast.walk(ast.parse(path.read_text()))
            private = [n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")]
            assert private == [], path.name


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""
    modules = {module_name(path): path for path in SOURCE.rglob("*.py")}
    imported = {
        module: {
            name if (name := f"{node.module}.{alias.name}") in modules else node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for module, path in modules.items()
    }
    assert set(TopologicalSorter(imported).static_order()) >= set(modules)


def test_no_two_classes_have_one_name():
    classes = Counter(
        node.name
        for path in SOURCE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in classes.items() if count > 1] == []
