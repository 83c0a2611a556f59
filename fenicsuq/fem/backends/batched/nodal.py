"""Boundary and initial values of many samples at once."""

from contextlib import suppress

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.fem.backends.seam import Backend, Vectors
from fenicsuq.fem.expressions.patches import Patch
from fenicsuq.fem.expressions.pointwise import Formulas
from fenicsuq.fem.expressions.symbolic import Unservable, components
from fenicsuq.fem.expressions.tabulation import cell_dofs, perturbed, require_agreement
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array


def nodal_values(backend: Backend, function: fem.Function, dofs: np.ndarray) -> Vectors:
    """Some entries of a function from `interpolated`, in the quickest way that serves."""
    level = backend.level
    element = function.function_space.element
    source = backend.level.moving.get(function)
    if source is None or not len(dofs):
        steady = function.x.array[dofs, None]
        return lambda _: steady
    one_by_one = backend.one_by_one(lambda: function.x.array[dofs])
    if isinstance(source, Expr) and element.interpolation_ident and not function.ufl_element().is_mixed:
        with suppress(Unservable):
            tabulated = _tabulated(backend, function, source, dofs)
            example = perturbed(level, backend.example)
            require_agreement(level, tabulated(example), one_by_one(example))
            return tabulated
    is_timed_only = not level.fields.refreshers and not isinstance(source, Expr)
    return (lambda state: one_by_one(state.take(slice(1)))) if is_timed_only else one_by_one


def _tabulated(backend: Backend, function: fem.Function, source: Expr, dofs: np.ndarray) -> Vectors:
    space, table = function.function_space, cell_dofs(function.function_space)
    places = np.empty(len(function.x.array), dtype=np.int64)
    places[table.ravel()] = np.arange(table.size)  # As in DOLFINx, the last cell decides.
    cells, within = np.divmod(places[dofs], table.shape[1])
    (cells, rows), (nodes, parts) = np.unique(cells, return_inverse=True), np.divmod(within, space.dofmap.bs)
    points = space.element.interpolation_points
    scalars = components(backend.level.fields.everywhere(source))
    formulas = Formulas(backend.level, Patch(cells, points, np.ones(len(points))), scalars)

    def values(state: State) -> Array:
        arrays = formulas(state)
        shape = max(map(len, arrays)), len(cells), len(points)
        return np.array([np.broadcast_to(array, shape) for array in arrays])[parts, :, rows, nodes]

    return values
