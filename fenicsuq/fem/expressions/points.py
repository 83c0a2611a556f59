"""Values of UFL expressions at points of the domain."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.algorithms import extract_arguments, extract_type
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions.locating import locate
from fenicsuq.fem.expressions.symbolic import components, separate
from fenicsuq.fem.expressions.tabulation import cell_dofs, dof_count
from fenicsuq.fem.levels.arithmetic import Arithmetic, Quantity
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.compilation import compile_expression
from fenicsuq.geometry.mesh import Mesh
from fenicsuq.model import Array

_MOST_EXACT_POINTS = 100  # the work for these grows with their square
_ZERO_WEIGHT = 1e-12  # of a point's largest weight


@dataclass(frozen=True, eq=False)
class PointValues:
    """An expression at a point (dim,) or at points (n, dim)."""

    expression: Expr
    points: Array

    mesh: Mesh | None = None
    """The mesh whose vertices the points are, if this is a whole field."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.points.shape[:-1], *self.expression.ufl_shape)


class Sum(Arithmetic):
    """What `at` returns. Scaled, or added to forms and to others of its kind, it can still be a load."""

    def __init__(self, *terms: object):
        self.operands = tuple(part for term in terms for part in terms_of(term))

    def __add__(self, other: object) -> "Sum":
        return self if np.isscalar(other) and other == 0 else Sum(self, other)

    def __mul__(self, factor: object) -> Arithmetic:
        if not isinstance(factor, Real | Expr):
            return Quantity("multiply", (self, factor))
        return Sum(*(_scaled(term, factor) for term in self.operands))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Arithmetic:
        return self * -1

    def __sub__(self, other: Any) -> "Sum":
        return self + -other

    def __rsub__(self, other: object) -> "Sum":
        return Sum(-self) + other

    def __truediv__(self, divisor: Any) -> Arithmetic:
        return self * (1 / divisor)


def terms_of(total: object) -> tuple[object, ...]:
    """The forms and `PointValues` in a `Sum`. Anything else is its own one term."""
    return total.operands if isinstance(total, Sum) else (total,)


def _scaled(term: object, factor: Expr | Real) -> object:
    if isinstance(term, PointValues):
        return replace(term, expression=ufl.as_ufl(factor) * term.expression)
    return factor * term


def at(expression: Expr, where: ArrayLike | Mesh) -> Sum:
    """A UFL expression at points. Of the solution it is an output, and of the test function a point load.

    Args:
        expression: a scalar or a tensor, such as `uh` or `force * v[1]`.
        where: a point, points (n, dim), or a `Mesh`, at whose vertices it is a whole field.
    """
    if not isinstance(expression, ufl.core.expr.Expr):
        raise InputError(f"at needs a UFL expression, such as uh or uh[1], not a {type(expression).__name__}")
    if isinstance(where, Mesh):
        return Sum(PointValues(expression, where.points, where))
    try:
        points = np.array(where, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim > 2 or not points.size or not np.isfinite(points).all():
        raise InputError(f"at needs a point, an array of points or a Mesh, not {where!r}")
    return Sum(PointValues(expression, points))


class Probe:
    """Points found in the cells of a level. Each belongs to one rank, and is zero on the others."""

    def __init__(self, level: BuiltLevel, where: PointValues):
        dim = level.size.base.dim
        if where.points.shape[-1] != dim:
            raise InputError(f"a point of this mesh has {dim} coordinates, not {where.points.shape[-1]}")
        points = where.points.reshape(-1, dim)
        self._level, self._count = level, len(points)
        elements = [f.ufl_element() for f in extract_type(where.expression, ufl.classes.FormArgument)]
        self._degree = max([level.degree, *(e.embedded_superdegree for e in elements if not e.is_quadrature)])
        self._rows, self.cells, self._reference = locate(level, points, is_field=where.mesh is not None)
        self._compiled: dict[Expr, fem.Expression] = {}

    @cached_property
    def _stencil(self) -> tuple[Array, Array]:
        """Points of the reference cell, and the weights (own points, those) that lead from them to ours."""
        if self._count <= _MOST_EXACT_POINTS:
            points, numbers = np.unique(self._reference.round(14) + 0.0, axis=0, return_inverse=True)
            return points, np.eye(len(points))[numbers]
        element = basix.ufl.element("DG", self._level.mesh.basix_cell(), self._degree)
        return element.basix_element.points, element.tabulate(0, self._reference)[0]

    def _tabulate(self, expression: Expr) -> Array:
        """(own points, *shape), and then the cell's dofs if the expression holds an argument."""
        points, weights = self._stencil
        if expression not in self._compiled:
            self._compiled[expression] = compile_expression(expression, points)
        table = self._compiled[expression].eval(self._level.mesh, self.cells)
        return np.einsum("np,np...->n...", weights, table)

    def tabulate(self, level: BuiltLevel, expression: Expr) -> Array:
        """As for a patch with one point in each of `cells`."""
        return self._tabulate(expression)[:, None]

    def values(self, expression: Expr) -> Array:
        """(points * components,) for the present coefficients."""
        values = np.zeros((self._count, *expression.ufl_shape))
        if len(self._rows):
            values[self._rows] = self._tabulate(expression)
        return values.ravel()

    def matrix(self, expression: Expr) -> sparse.csr_array:
        """(points * components, dofs) of an expression that is linear in its argument."""
        space = extract_arguments(expression)[0].ufl_function_space()
        width = int(np.prod(expression.ufl_shape))
        shape = (self._count * width, dof_count(space))
        if not len(self._rows):
            return sparse.csr_array(shape)
        weights = self._basis_values(expression, space)
        if weights is None:
            weights = self._tabulate(expression).reshape(len(self._rows), width, -1)
        # Without this a clamped point would be noise, which no relative tolerance can be met on.
        weights[np.abs(weights) < _ZERO_WEIGHT * np.abs(weights).max(axis=2, keepdims=True)] = 0
        own, component, place = np.nonzero(weights)
        places = (self._rows[own] * width + component, cell_dofs(space)[self.cells[own], place])
        return sparse.csr_array((weights[own, component, place], places), shape=shape)

    def _basis_values(self, expression: Expr, space: fem.FunctionSpace) -> Array | None:
        """The weights of plain multiples of a Lagrange function's components, which need no compiling."""
        element = space.ufl_element()
        if element.is_mixed or element.element_family != basix.ElementFamily.P or len(space.value_shape) > 1:
            return None
        mixture = np.zeros((int(np.prod(expression.ufl_shape)), space.dofmap.bs))
        for row, scalar in enumerate(components(expression)):
            terms = separate(scalar, lambda terminal: isinstance(terminal, ufl.Argument), expand=True)
            for (operator,), factor in terms.items():
                plain = components(ufl.algorithms.extract_arguments(operator)[0])
                if operator not in plain or not isinstance(factor, ufl.classes.ScalarValue):
                    return None
                mixture[row, plain.index(operator)] = float(factor)
        basis = element.basix_element.tabulate(0, self._reference)[0, :, :, 0]
        return np.einsum("ni,cb->ncib", basis, mixture).reshape(len(basis), len(mixture), -1)
