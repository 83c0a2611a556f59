"""The largest and the smallest value of an expression, as outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions.patches import Patch, facet_type
from fenicsuq.fem.expressions.pointwise import Formulas
from fenicsuq.fem.expressions.symbolic import in_scalars
from fenicsuq.fem.levels.arithmetic import Arithmetic
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

_CELLS_SEARCHED = 6  # as many as meet at a usual vertex of triangles
_HALVINGS = 9  # of the search's step; each quarters the error
_KINKS = ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue


@dataclass(frozen=True, eq=False)
class Extreme(Arithmetic):
    sign: int
    expression: Expr
    groups: tuple[str, ...]


def maximum(expression: Expr, group: str | Sequence[str] = ()) -> Extreme:
    """An output: the largest value of a scalar UFL expression, between the nodes too.

    Args:
        expression: such as `uh`, or a stress of it.
        group: the names of groups of cells, or of facets on the boundary; by default the whole mesh.
    """
    return _extreme(1, expression, group)


def minimum(expression: Expr, group: str | Sequence[str] = ()) -> Extreme:
    """An output: the smallest value of a scalar UFL expression, between the nodes too.

    Args:
        expression: such as `uh`, or a stress of it.
        group: the names of groups of cells, or of facets on the boundary; by default the whole mesh.
    """
    return _extreme(-1, expression, group)


def _extreme(sign: int, expression: Expr, group: str | Sequence[str]) -> Extreme:
    if not isinstance(expression, Expr) or expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(
            "a maximum or minimum needs a scalar UFL expression, such as uh, uh[1] or ufl.dot(uh, uh)"
        )
    return Extreme(sign, expression, tuple(map(str, group if isinstance(group, list | tuple) else [group])))


class Peak:
    """Finds an `Extreme` on a level: among the nodes of every cell, and then within the best few cells."""

    def __init__(self, level: BuiltLevel, extreme: Extreme):
        self._level, self._sign, mesh = level, extreme.sign, level.size.base
        self._expression = level.fields.everywhere(extreme.sign * extreme.expression)
        in_cells = all(name in mesh.cell_groups for name in extreme.groups)
        measure = (level.dx if in_cells else level.ds)(list(extreme.groups) or None)
        patches = [Patch.of_integral(level, integral, 0) for integral in (1 * measure).integrals()]
        elements = [function.ufl_element() for function in extract_coefficients(self._expression)]
        degree = max([level.degree, *(e.embedded_superdegree for e in elements if not e.is_quadrature)])
        cell, self._element = mesh.cell_type if in_cells else facet_type(level), None
        if any(element.is_quadrature for element in elements):  # a material's state, known only there
            points = level.size.rule[0]
        elif cell == "point":
            points = np.zeros((1, 0))
        else:
            element = basix.create_element(
                basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.gll_warped
            )
            points, self._is_simplex = np.array(element.points), cell not in ("quadrilateral", "hexahedron")
            # A polynomial through values with a jump or a kink would overshoot.
            self._element = None if degree == 1 or extract_type(self._expression, _KINKS) else element
        self._patch = Patch(
            np.concatenate([patch.entities for patch in patches]), points, np.ones(len(points))
        )

    def single(self) -> Callable[[], Array]:
        values = self._patch.evaluator(self._level, self._expression)
        return lambda: self._found(values()[None])

    def batched(self) -> Callable[[State], Array]:
        formulas = Formulas(self._level, self._patch, [in_scalars(self._expression)])
        shape = (len(self._patch.cells), len(self._patch.points))
        return lambda state: self._found(np.broadcast_to(formulas(state)[0], (state.count, *shape)))[:, None]

    def _found(self, values: Array) -> Array:
        """(samples,) from the values (samples, entities, points)."""
        tops = values.max(axis=2)
        peaks = tops.max(axis=1, initial=-np.inf)
        if self._element is not None and tops.size:
            best = np.argsort(-tops, axis=1, kind="stable")[:, :_CELLS_SEARCHED]
            peaks = self._pattern_search(np.take_along_axis(values, best[:, :, None], axis=1)).max(axis=1)
        return self._sign * np.max(self._level.comm.allgather(peaks), axis=0)

    def _pattern_search(self, values: Array) -> Array:
        """The peaks (samples, cells) of the polynomials through the values, found on ever finer grids."""
        assert self._element is not None
        nodes, flat = self._patch.points, values.reshape(-1, values.shape[2])
        dim, rows = nodes.shape[1], np.arange(len(flat))
        stencil = np.indices((3,) * dim).reshape(dim, -1).T - 1.0
        centres = nodes[flat.argmax(axis=1)]
        for halvings in np.repeat(np.arange(1, _HALVINGS + 1), 2):
            points = np.clip(centres[:, None] + stencil / (self._element.degree << halvings), 0, 1)
            points /= np.maximum(points.sum(axis=2, keepdims=True), 1) if self._is_simplex else 1
            basis = self._element.tabulate(0, points.reshape(-1, dim))[0, :, :, 0].reshape(
                *points.shape[:2], -1
            )
            heights = np.einsum("cpn,cn->cp", basis, flat)
            centres = points[rows, heights.argmax(axis=1)]
        return heights.max(axis=1).reshape(values.shape[:2])
