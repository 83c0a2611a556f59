"""A digest of forms and boundary conditions that is the same in every process.

UFL's own signature will not do: it leaves out the values of constants, and the order of operands in it
depends on how many constants the process has made before.

Users' stores hold these digests, so what goes into one must never change. It therefore holds no name or
repr of a class of ours, and DOLFINx's numbers of cells and dofs are taken back to those of the `Mesh`.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from fenicsuq.cache import digest
from fenicsuq.fem.expressions.points import PointValues, Sum, terms_of
from fenicsuq.fem.internals.of_dolfinx import compiled_object
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.rules import fits_field_for_rule
from fenicsuq.fem.levels.symbols import array_of
from fenicsuq.fingerprints import first_release
from fenicsuq.fingerprints.callables import callable_fingerprint
from fenicsuq.fingerprints.digests import combined
from fenicsuq.model import Array

_KEPT_BITS = 32  # of 53; the others may differ between machines
_NEGLIGIBLE_ENTRY = 1e-13  # as a share of the largest value


def fingerprint(level: BuiltLevel, content: object) -> str:
    """Of nested lists and dictionaries of forms, expressions, conditions, functions and plain values."""
    return combined(_plain(level, content))


def leading_digits(values: Array) -> object:
    """Results of a solve, without the digits that its round-off or its tolerance may decide."""
    scale = float(f"{np.abs(values).max(initial=0):.6e}")
    return scale, (values / (scale or 1)).round(6) + 0.0


def _plain(level: BuiltLevel, item: object) -> object:
    if isinstance(item, Mapping):
        return [(key, _plain(level, value)) for key, value in item.items()]
    if isinstance(item, list | tuple):
        return [_plain(level, entry) for entry in item]
    if isinstance(item, ufl.Form):
        return sorted(digest(_integral(level, integral)) for integral in item.integrals())
    if isinstance(item, classes.Expr):
        return _expression(level, item)
    if isinstance(item, Sum):
        return _plain(level, terms_of(item))
    if isinstance(item, PointValues):
        return _expression(level, item.expression), _rounded(item.points)
    if isinstance(item, fem.DirichletBC):
        return _condition(level, item)
    if isinstance(item, ufl.ZeroBaseForm):
        return None
    if callable(item):
        known_by = partial(_held, level)
        released = first_release.of_output(item, known_by)
        return callable_fingerprint(item, known_by, released, opens_objects=True)
    if is_dataclass(item):
        return [_plain(level, getattr(item, field.name)) for field in fields(item)]
    return item


def _integral(level: BuiltLevel, integral: ufl.Integral) -> object:
    where = integral.integral_type(), _part(level, integral), integral.metadata()
    # A store with samples for which the level's rule was taken in place of this one must not match.
    is_fitted = fits_field_for_rule(integral, level.fields)
    return where, _expression(level, integral.integrand()), *["fitted"] * is_fitted


def _part(level: BuiltLevel, integral: ufl.Integral) -> object:
    """The cells or facets that an integral's tag stands for."""
    tag, tags = integral.subdomain_id(), integral.subdomain_data()
    if tag == "everywhere" or tags is None:
        return tag
    if isinstance(tags, mesh.MeshTags):
        level.mesh.topology.create_connectivity(tags.dim, level.mesh.topology.dim)
        rows = _rounded(mesh.compute_midpoints(level.mesh, tags.dim, tags.find(tag)))
    else:  # cells, or cells and the places of facets in them
        width = 1 if integral.integral_type() == "cell" else 2
        rows = np.array(dict(tags).get(tag, ()), dtype=np.int64).reshape(-1, width)
        rows[:, 0] = level.cell_numbers[rows[:, 0]]
    return rows[np.lexsort(rows.T)]


def _condition(level: BuiltLevel, condition: fem.DirichletBC) -> object:
    space, dofs = condition.function_space, condition.dof_indices()[0]
    count = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    values, is_fixed = np.zeros(count), np.zeros(count)
    condition.set(values)
    is_fixed[dofs] = 1
    return space.component(), _by_cells(level, space, is_fixed), _by_cells(level, space, values)


def _by_cells(level: BuiltLevel, space: fem.FunctionSpace, values: Array) -> Array:
    dofmap = compiled_object(space).dofmap
    return _rounded(values).reshape(-1, dofmap.bs)[dofmap.map()[np.argsort(level.cell_numbers)]]


def _expression(level: BuiltLevel, expression: Expr) -> str:
    nodes = list(unique_post_traversal(expression))
    indices = {i.count() for n in nodes if isinstance(n, classes.MultiIndex) for i in n if _is_free(i)}
    ranks = {count: f"i{rank}" for rank, count in enumerate(sorted(indices))}
    names: dict[object, str] = {field.symbol: name for name, field in level.fields.items()}
    digests: dict[Any, str] = {}
    for node in nodes:
        operands = [digests[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Conj | classes.Variable):
            digests[node] = operands[0]
        elif isinstance(node, classes.MultiIndex):
            digests[node] = digest([ranks[i.count()] if _is_free(i) else int(i) for i in node])
        elif isinstance(node, classes.Terminal):
            digests[node] = digest(names.get(node) or _terminal(level, node), *level.aliases.get(node, ""))
        else:
            commutes = isinstance(node, classes.Sum | classes.Product | classes.Inner)
            digests[node] = digest(type(node).__name__, sorted(operands) if commutes else operands)
    return digests[expression]


def _is_free(index: object) -> bool:
    return isinstance(index, classes.Index)


def _terminal(level: BuiltLevel, node: Expr) -> object:
    if isinstance(node, fem.Constant):
        return np.array(array_of(node))
    if isinstance(node, fem.Function):
        space, values = node.function_space, node.x.array
        in_order = _by_cells(level, space, values) if space.mesh is level.mesh else _rounded(values)
        return _element(node.ufl_element()), in_order if values.any() else 0
    if isinstance(node, ufl.Argument):
        return _element(node.ufl_element()), node.number()
    return float(node) if isinstance(node, classes.ScalarValue) else (type(node).__name__, node.ufl_shape)


def _element(element: Any) -> object:
    if element.sub_elements:
        return element.reference_value_shape, [_element(part) for part in element.sub_elements]
    return element.family_name, element.degree, element.discontinuous, element.dim


def _held(level: BuiltLevel, value: object) -> object:
    """Of a value that a user's function refers to."""
    if isinstance(value, np.ndarray):
        return _rounded(value.astype(np.float64)) if value.dtype.kind in "biuf" else None
    if isinstance(value, Number | str | classes.Expr | ufl.Form):
        return _plain(level, value)
    return _plain(level, level.sources.get(value)) if isinstance(value, fem.Form) else None


def _rounded(values: np.ndarray) -> np.ndarray:
    """Without the last digits, in which computed values may differ between machines."""
    mantissas, exponents = np.frexp(values)
    kept = np.abs(values) > _NEGLIGIBLE_ENTRY * np.abs(values).max(initial=0)
    return np.ldexp(np.rint(mantissas * 2**_KEPT_BITS), exponents - _KEPT_BITS) * kept + 0.0
