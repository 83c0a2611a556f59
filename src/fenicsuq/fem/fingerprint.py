"""A digest of forms and boundary conditions that is the same in every process.

UFL's own signature will not do: it leaves out the values of constants, and the order of operands in it
depends on how many constants the process has made before.
"""

from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from fenicsuq.cache import digest
from fenicsuq.fem.level import Level
from fenicsuq.fem.points import PointValues


def fingerprint(level: Level, content: Any) -> str:
    """Of nested lists and dictionaries of forms, expressions, conditions, functions and plain values."""
    return digest(_plain(level, content))


def _plain(level: Level, item: Any) -> Any:
    if isinstance(item, Mapping):
        return [(key, _plain(level, value)) for key, value in item.items()]
    if isinstance(item, list | tuple):
        return [_plain(level, entry) for entry in item]
    if isinstance(item, ufl.Form):
        return sorted(digest(_integral(level, integral)) for integral in item.integrals())
    if isinstance(item, classes.Expr):
        return _expression(level, item)
    if isinstance(item, PointValues):
        return _expression(level, item.expression), item.points
    if isinstance(item, fem.DirichletBC):
        dofs = item.dof_indices()[0]
        values = np.zeros(dofs.max(initial=0) + 1)
        item.set(values)
        return dofs, _rounded(values[dofs])
    if isinstance(code := getattr(item, "__code__", item), CodeType):
        return code.co_code, code.co_names, [_plain(level, c) for c in code.co_consts]
    return sorted(map(repr, item)) if isinstance(item, frozenset) else item


def _integral(level: Level, integral: Any) -> Any:
    where = integral.integral_type(), integral.subdomain_id(), integral.metadata()
    return where, _expression(level, integral.integrand())


def _expression(level: Level, expression: Any) -> str:
    nodes = list(unique_post_traversal(expression))
    indices = {i.count() for n in nodes if isinstance(n, classes.MultiIndex) for i in n if _is_free(i)}
    ranks = {count: f"i{rank}" for rank, count in enumerate(sorted(indices))}
    names = {field.symbol: name for name, field in level._fields.items()}
    digests: dict[Any, str] = {}
    for node in nodes:
        operands = [digests[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Conj | classes.Variable):
            digests[node] = operands[0]
        elif isinstance(node, classes.MultiIndex):
            digests[node] = digest([ranks[i.count()] if _is_free(i) else int(i) for i in node])
        elif node._ufl_is_terminal_:
            digests[node] = digest(names.get(node) or _terminal(node))
        else:
            commutes = isinstance(node, classes.Sum | classes.Product | classes.Inner)
            digests[node] = digest(type(node).__name__, sorted(operands) if commutes else operands)
    return digests[expression]


def _is_free(index: Any) -> bool:
    return isinstance(index, classes.Index)


def _terminal(node: Any) -> Any:
    if isinstance(node, fem.Constant):
        return np.array(node.value)
    if isinstance(node, fem.Function):
        return repr(node.ufl_element()), _rounded(node.x.array)
    if isinstance(node, ufl.Argument):
        return repr(node.ufl_element()), node.number()
    return float(node) if isinstance(node, classes.ScalarValue) else (type(node).__name__, node.ufl_shape)


def _rounded(values: np.ndarray) -> np.ndarray:
    """Without the last digits, in which interpolated values may differ between machines."""
    mantissas, exponents = np.frexp(values)
    kept = np.abs(values) > 1e-13 * np.abs(values).max(initial=0)
    return np.ldexp(np.rint(mantissas * 2**32), exponents - 32) * kept + 0.0
