"""Random fields and parameters as they stand in the forms of a level."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type
from ufl.classes import Expr

from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.dolfinx_mesh import DolfinxMesh
from fenicsuq.fem.levels.symbols import FieldSymbol, ParameterSymbol, ReadGuard, array_of
from fenicsuq.model import Array

type Values = Mapping[str, Array]
"""Name -> (samples, cells, points). The cells are in DOLFINx's order; an axis of length 1 broadcasts."""

_FIBONACCI_MULTIPLIER = 2654435769  # 2^32 over the golden ratio, whose multiples spread evenly
_EXAMPLE_SPREAD = 0.02  # of the median: small enough for any problem to be solved. Stores depend on it.


@dataclass(frozen=True)
class FieldTraits:
    """What is known of a field before any sample is drawn."""

    is_scalar: bool
    subdomain: str | None
    median: float
    is_positive: bool


def quadrature_space(mesh: Mesh, size: Discretisation, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    # Made just as a user's is: FFCx fails on equal elements with different reprs.
    element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=size.quadrature)
    return fem.functionspace(mesh, element)


class FieldCoefficient:
    """`symbol` is a Constant for a parameter, and else a Function with one value for each field point."""

    def __init__(self, symbol: fem.Constant | fem.Function, size: Discretisation, outline: FieldTraits):
        self.symbol, self._size = symbol, size
        self.subdomain = outline.subdomain
        self.median = outline.median
        self._is_positive = outline.is_positive
        self.polynomial: fem.Function | None = None
        self.is_scalar = outline.is_scalar
        self.points = 1 if self.is_scalar else len(size.field_points)
        self.is_pointwise = isinstance(symbol, fem.Function) and symbol.ufl_element().is_quadrature
        self.array = array_of(symbol).reshape(-1, self.points)
        self.array[:] = np.nan  # a value read too early must not pass for that of every sample

    def assign(self, values: Array) -> None:
        """Take the values (cells, points) of one sample."""
        self.array[:] = values
        if self.polynomial is not None:
            self.polynomial.x.array[:] = self.fitted(self.array).ravel()

    def near_median(self, pattern: Array) -> Array:
        """Values for an example, from a pattern between -1 and 1."""
        return self.median + _EXAMPLE_SPREAD * (abs(self.median) or 1.0) * pattern

    def everywhere(self) -> Expr:
        """The field as a polynomial on each cell, for facets, derivatives, points and other rules."""
        if not (self.is_pointwise and isinstance(self.symbol, fem.Function)):
            return self.symbol
        if self.polynomial is None:
            size = self._size
            element = basix.ufl.element("DG", size.base.cell_type, min(size.degree, size.quadrature // 2))
            points, weights = size.rule
            root = np.sqrt(weights)
            self._fit = np.linalg.pinv(root[:, None] * element.tabulate(0, points)[0]) * root
            self.polynomial = fem.Function(fem.functionspace(self.symbol.function_space.mesh, element))
            self.assign(self.array)
        return self.polynomial

    def fitted(self, values: Array) -> Array:
        """The polynomial's nodal values (..., nodes) from values (..., points)."""
        if not self._is_positive:
            return values @ self._fit.T
        # A fit of the logarithm cannot overshoot to a negative value.
        inside = (values > 0).all(axis=-1, keepdims=True)
        logarithms = np.log(np.where(inside, values, 1.0))
        return np.where(inside, np.exp(logarithms @ self._fit.T), values @ self._fit.T)


class Coefficients(Mapping[str, FieldCoefficient]):
    """The fields and parameters of one level, by name. They hold one sample at a time."""

    def __init__(self, mesh: DolfinxMesh, size: Discretisation):
        self._mesh, self._cell_numbers, self.size = mesh.mesh, mesh.cell_numbers, size
        self._fields: dict[str, FieldCoefficient] = {}
        self._held: tuple[Values | None, int] = None, 0
        self.guard = ReadGuard()
        self.pointwise: set[Expr] = set()
        """The symbols that have values at the points of the level's rule only."""
        self.refreshers: list[Callable[[], None]] = []
        """Each updates a boundary value that is made from the fields."""

    def __getitem__(self, name: str) -> FieldCoefficient:
        return self._fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    @cached_property
    def _space(self) -> fem.FunctionSpace:
        if self.size.evaluation == "midpoint":
            return fem.functionspace(self._mesh, ("DG", 0))
        return quadrature_space(self._mesh, self.size)

    def add(self, name: str, outline: FieldTraits) -> Expr:
        """The symbol of a new field."""
        symbol: Expr
        if outline.is_scalar:
            symbol = ParameterSymbol(self._mesh, name, self.guard)
        else:
            symbol = FieldSymbol(self._space, name, self.guard)
        self._fields[name] = FieldCoefficient(symbol, self.size, outline)
        self.pointwise |= {symbol} if self._fields[name].is_pointwise else set()
        return symbol

    def assign(self, values: Values, row: int) -> None:
        """Give the fields, and the boundary values made from them, the values of one sample."""
        if self._held[0] is values and self._held[1] == row:
            return
        self._held = None, 0  # in case a user's boundary value raises
        for name, array in values.items():
            self._fields[name].assign(array[row])
        for refresh in self.refreshers:
            refresh()
        self._held = values, row

    def medians(self) -> Values:
        return {name: np.full((1, 1, 1), field.median) for name, field in self.items()}

    def example(self) -> Values:
        """One sample that differs from point to point.

        Fingerprints depend on it, so it does without NumPy's generators and DOLFINx's order of cells.
        """
        values = {}
        for number, (name, field) in enumerate(self.items(), start=1):
            cells = np.zeros(1, np.int64) if field.is_scalar else self._cell_numbers.astype(np.int64)
            places = len(self) * (field.points * cells[:, None] + np.arange(field.points)) + number
            spread = places * _FIBONACCI_MULTIPLIER % 2**32 / 2**31 - 1
            values[name] = field.near_median(spread[None])
        return values

    def smooth_example(self) -> Values:
        """One plausible sample for checks. It varies gently, since a form may hold its gradient."""
        geometry, (lower, upper) = self._mesh.geometry, self.size.base.bounds
        corners = geometry.x[geometry.dofmaps[0][:, : self.size.base.cells.shape[1]], : len(lower)]
        weights = basix.ufl.element("P", self.size.base.cell_type, 1).tabulate(0, self.size.field_points)[0]
        phases = ((corners - lower) / (upper - lower) @ np.sqrt([1.0, 2.0, 3.0][: len(lower)])) @ weights.T
        values = {}
        for number, (name, field) in enumerate(self.items(), start=1):
            wave = np.sin(number + (np.zeros((1, 1)) if field.is_scalar else phases))
            values[name] = field.near_median(wave[None])
        return values

    def random_in(self, expression: Expr | ufl.Form | ufl.Integral) -> list[str]:
        """The fields and parameters that a form or an expression holds."""
        present = extract_type(expression, (ufl.Coefficient, ufl.Constant))
        return [
            name
            for name, field in self.items()
            if field.symbol in present or (field.polynomial is not None and field.polynomial in present)
        ]

    def everywhere(self, expression: Expr) -> Expr:
        """The expression with fields that have values off the quadrature points too."""
        fields = [self[name] for name in self.random_in(expression)]
        polynomials = {f.symbol: f.everywhere() for f in fields if f.is_pointwise}
        return ufl.replace(expression, polynomials) if polynomials else expression
