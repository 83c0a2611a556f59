"""Dirichlet conditions on the named groups of a mesh."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.errors import InputError
from fenicsuq.fem.meshes.dolfinx_mesh import DolfinxMesh


def dirichlet_condition(
    mesh: DolfinxMesh,
    group: str | Sequence[str],
    value: Any,
    shape: tuple[int, ...],
    space: Any,
    component: int | None,
    interpolated: Callable[[Any, Any], Any],
) -> Any:
    """`value` and `shape` come from `with_shape`. `interpolated(value, space)` makes a function of it."""
    if component is not None:
        if component not in range(space.num_sub_spaces):
            raise InputError(f"component must be from 0 to {space.num_sub_spaces - 1}, not {component!r}")
        space = space.sub(component)
    if isinstance(value, np.ndarray) and not shape:
        value, shape = np.full(space.value_shape, value), space.value_shape
    if shape != space.value_shape:
        raise InputError(
            f"the value on {group!r} has the shape {shape}, but its space has {space.value_shape}"
        )

    is_part = len(space.component()) > 0
    own_space = space.collapse()[0] if is_part else space
    spaces = (space, own_space) if is_part else space
    names = group if isinstance(group, list | tuple) else [group]
    found = np.unique(np.hstack([_dofs_on(mesh, spaces, str(name)) for name in names]), axis=-1)
    function = interpolated(value, own_space)
    if is_part:
        return fem.dirichletbc(function, list(np.ascontiguousarray(found)), space)
    return fem.dirichletbc(function, found)


def with_shape(value: Any, bounds: np.ndarray) -> tuple[Any, tuple[int, ...]]:
    """The value as an array, a UFL expression or a function of x, and its shape. `bounds` are the mesh's."""
    if isinstance(value, list | tuple) and any(isinstance(entry, ufl.core.expr.Expr) for entry in value):
        value = ufl.as_vector(value)
    if isinstance(value, ufl.core.expr.Expr):
        return value, value.ufl_shape
    if callable(value):
        corners = np.zeros((3, 2))
        corners[: bounds.shape[1]] = bounds.T
        return value, np.shape(value(corners))[:-1]
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"a boundary value must be finite numbers, UFL or a function of x, not {value!r}")
    return array, array.shape


def _dofs_on(mesh: DolfinxMesh, spaces: Any, name: str) -> np.ndarray:
    dim = mesh.source.dim
    mesh.source._vertices_in(name)  # an unknown name lists the groups of every kind
    if name in mesh.source._facet_group_names:
        return np.array(fem.locate_dofs_topological(spaces, dim - 1, mesh.facets(name)))
    if name in mesh.source.point_groups:
        return np.array(fem.locate_dofs_topological(spaces, 0, mesh.vertices(name)))
    mesh.mesh.topology.create_connectivity(dim, dim)
    return np.array(fem.locate_dofs_topological(spaces, dim, mesh.cells(name)))
