"""Dirichlet conditions on the named groups of a mesh."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.errors import InputError
from fenicsuq.fem.compilation import compile_expression

if TYPE_CHECKING:
    from fenicsuq.fem.level import Level


def dirichlet_condition(
    level: "Level", group: str | Sequence[str], value: Any, space: Any, component: int | None
) -> Any:
    value, shape = _with_shape(level, value)
    if space is None:
        space = level.vector_space if shape or component is not None else level.space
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
    found = np.unique(np.hstack([_dofs_on(level, spaces, str(name)) for name in names]), axis=-1)
    function = _interpolated(level, value, own_space)
    if is_part:
        return fem.dirichletbc(function, list(np.ascontiguousarray(found)), space)
    return fem.dirichletbc(function, found)


def _with_shape(level: "Level", value: Any) -> tuple[Any, tuple[int, ...]]:
    """The value as an array, a UFL expression or a function of x, and its shape."""
    if isinstance(value, list | tuple) and any(isinstance(entry, ufl.core.expr.Expr) for entry in value):
        value = ufl.as_vector(value)
    if isinstance(value, ufl.core.expr.Expr):
        return value, value.ufl_shape
    if callable(value):
        corners = np.zeros((3, 2))
        corners[: level._size.base.dim] = level._size.base.bounds.T
        return value, np.shape(value(corners))[:-1]
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"a boundary value must be finite numbers, UFL or a function of x, not {value!r}")
    return array, array.shape


def _dofs_on(level: "Level", spaces: Any, name: str) -> np.ndarray:
    mesh, dim = level._dolfinx, level._size.base.dim
    mesh.source.vertices_in(name)  # an unknown name lists the groups of every kind
    if name in mesh.source.facet_group_names:
        return np.array(fem.locate_dofs_topological(spaces, dim - 1, mesh.facets(name)))
    if name in mesh.source.point_groups:
        return np.array(fem.locate_dofs_topological(spaces, 0, mesh.vertices(name)))
    level.mesh.topology.create_connectivity(dim, dim)
    return np.array(fem.locate_dofs_topological(spaces, dim, mesh.cells(name)))


def _interpolated(level: "Level", value: Any, space: Any) -> Any:
    function = fem.Function(space)
    if isinstance(value, np.ndarray):
        if value.any():
            function.interpolate(lambda x: np.repeat(value.reshape(-1, 1), x.shape[1], axis=1))
        return function
    is_ufl = isinstance(value, ufl.core.expr.Expr)
    if isinstance(value, fem.Function) and value.function_space == space and not level._random_in(value):
        return value  # the user may go on changing it
    source = (
        compile_expression(level._everywhere(value), space.element.interpolation_points) if is_ufl else value
    )

    def refresh() -> None:
        function.interpolate(source)
        function.x.scatter_forward()

    refresh()
    # A function of x that reads a random parameter finds NaN there now.
    if level._random_in(value) if is_ufl else level.comm.allreduce(np.isnan(function.x.array).sum()):
        level._refreshers.append(refresh)
    return function
