"""The syntax of compiled code, in a form that no version of Python, comment or layout changes."""

import ast
import linecache
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType, FunctionType

type _Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

_WITHOUT_EFFECT = {"annotation", "returns", "type_comment", "type_params", "ctx", "kind"}


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def closure_of(function: FunctionType) -> dict[str, object]:
    """The variables that it has from enclosing functions."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            values[name] = cell.cell_contents
    return values


def syntax_of(function: FunctionType) -> object | None:
    """Of its arguments and body. None if the source is not at hand, or is no longer that of the function."""
    code = function.__code__
    linecache.lazycache(code.co_filename, function.__globals__)
    if (syntax := _syntax(code, "".join(linecache.getlines(code.co_filename)))) is None:
        linecache.checkcache(code.co_filename)  # The module may have been edited and loaded again.
        syntax = _syntax(code, "".join(linecache.getlines(code.co_filename)))
    return syntax


@lru_cache(maxsize=16)
def _parsed(source: str) -> tuple[list[_Definition], list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Python gave them when it loaded the file.
            tree = ast.parse(source)
            module = compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], []
    kinds = ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda
    return [node for node in ast.walk(tree) if isinstance(node, kinds)], list(nested_code(module))


def _syntax(code: CodeType, source: str) -> object | None:
    definitions, compiled = _parsed(source)
    if code not in compiled:
        return None
    found = [node for node in definitions if _heading(node) == (code.co_name, code.co_firstlineno)]
    if len(found) > 1:
        # Of the lambdas on one line, it is the innermost whose body holds all the instructions.
        spans = [((a, c), (b, d)) for a, b, c, d in code.co_positions() if d]
        found = [node for node in found if spans and all(_holds(node.body, *span) for span in spans)]
    return _plain([found[-1].args, found[-1].body]) if found else None


def _heading(node: _Definition) -> tuple[str, int]:
    if isinstance(node, ast.Lambda):
        return "<lambda>", node.lineno
    return node.name, node.decorator_list[0].lineno if node.decorator_list else node.lineno


def _holds(body: object, start: tuple, end: tuple) -> bool:
    return (
        isinstance(body, ast.expr)
        and (body.lineno, body.col_offset) <= start
        and end <= (body.end_lineno, body.end_col_offset)
    )


def _plain(node: object) -> object:
    """Empty fields are left out, because new versions of Python add some."""
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if isinstance(node, ast.JoinedStr):  # Some versions put empty strings between its parts.
        return "f", _plain([part for part in node.values if getattr(part, "value", None) != ""])
    if isinstance(node, ast.AST):
        fields = sorted((name, value) for name, value in ast.iter_fields(node) if name not in _WITHOUT_EFFECT)
        return type(node).__name__, [
            (name, _plain(value)) for name, value in fields if value not in (None, [])
        ]
    if isinstance(node, list):
        return [_plain(entry) for entry in node if not _is_docstring(entry)]
    return node


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
