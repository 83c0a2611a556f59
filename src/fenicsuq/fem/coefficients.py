"""Random fields and parameters as they stand in the forms of a level."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from fenicsuq.fem.discretisation import Discretisation
from fenicsuq.model import Array

type Values = Mapping[str, Array]
"""Name -> (samples, cells, points). The cells are in DOLFINx's order; an axis of length 1 broadcasts."""


@dataclass(frozen=True)
class Outline:
    """What is known of a field before any sample is drawn."""

    is_scalar: bool
    subdomain: str | None
    median: float
    is_positive: bool


class FieldCoefficient:
    """`symbol` is a Constant for a parameter, and else a Function with one value for each field point."""

    def __init__(self, symbol: Any, size: Discretisation, outline: Outline):
        self.symbol, self._size, self._is_positive = symbol, size, outline.is_positive
        self.subdomain, self.median = outline.subdomain, outline.median
        self.polynomial: Any = None
        self.is_scalar = outline.is_scalar
        self.points = 1 if self.is_scalar else len(size.field_points)
        self.is_pointwise = not self.is_scalar and symbol.ufl_element().is_quadrature
        self._array = (
            symbol.value.reshape(1, 1) if self.is_scalar else symbol.x.array.reshape(-1, self.points)
        )
        self._array[:] = np.nan  # a value read too early must not pass for that of every sample

    def assign(self, values: Array) -> None:
        """Take the values (cells, points) of one sample."""
        self._array[:] = values
        if self.polynomial is not None:
            self._fit_polynomial()

    def example(self, generator: np.random.Generator) -> Array:
        """(1, cells, points): plausible values that differ from point to point, for checks."""
        median = self.median
        return median + 0.02 * (abs(median) or 1.0) * generator.uniform(-1, 1, (1, *self._array.shape))

    def everywhere(self) -> Any:
        """The field as a polynomial on each cell, for facets, derivatives and point values."""
        if not self.is_pointwise:
            return self.symbol
        if self.polynomial is None:
            size = self._size
            element = basix.ufl.element("DG", size.base.cell_type, min(size.degree, size.quadrature // 2))
            points, weights = size.rule
            root = np.sqrt(weights)
            self._fit = np.linalg.pinv(root[:, None] * element.tabulate(0, points)[0]) * root
            self.polynomial = fem.Function(fem.functionspace(self.symbol.function_space.mesh, element))
            self._fit_polynomial()
        return self.polynomial

    def fitted(self, values: Array) -> Array:
        """The polynomial's nodal values (..., nodes) from values (..., points)."""
        if not self._is_positive:
            return values @ self._fit.T
        # A fit of the logarithm cannot overshoot to a negative value.
        inside = (values > 0).all(axis=-1, keepdims=True)
        return np.where(
            inside, np.exp(np.log(np.where(inside, values, 1.0)) @ self._fit.T), values @ self._fit.T
        )

    def _fit_polynomial(self) -> None:
        self.polynomial.x.array[:] = self.fitted(self._array).ravel()
