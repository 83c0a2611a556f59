"""The exact solve of the mixed SPDE system with constant parameters, by cosine transforms."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from fenicsuq.fields.spde.grid import Grid
from fenicsuq.fields.spde.noise import in_cells
from fenicsuq.model import Array


@dataclass(frozen=True, eq=False)
class Equation:
    """(1 - Laplacian)^power field = amplitude white noise, with each axis in units of its 1 / kappa.

    Osborn et al. 2017, equation 4.2, with kappa = sqrt(2 smoothness) / length.
    """

    lengths: Array
    smoothness: float

    @property
    def kappa(self) -> Array:
        return math.sqrt(2 * self.smoothness) / self.lengths

    @property
    def power(self) -> float:
        return self.smoothness / 2 + len(self.lengths) / 4

    @property
    def amplitude(self) -> float:
        """Gives the field variance 1."""
        half_dim = len(self.lengths) / 2
        gamma_ratio = math.exp(math.lgamma(self.smoothness + half_dim) - math.lgamma(self.smoothness))
        return math.sqrt((4 * math.pi) ** half_dim * gamma_ratio)


class CosineSolver:
    """Cosines are the eigenvectors of the Raviart-Thomas Laplacian on a uniform grid with no-flow walls."""

    seconds_per_cell = 1.2e-8

    def __init__(self, equation: Equation, grid: Grid):
        self._equation, self._grid = equation, grid

    @cached_property
    def _gains(self) -> Array:
        spacing = self._grid.spacing * self._equation.kappa
        cosines = [np.cos(np.pi * np.arange(count) / count) for count in self._grid.shape]
        eigenvalues = [6 * (1 - c) / ((2 + c) * h**2) for c, h in zip(cosines, spacing, strict=True)]
        symbol = 1 + reduce(np.add.outer, eigenvalues)
        return self._equation.amplitude / math.sqrt(spacing.prod()) * symbol**-self._equation.power

    def solve(self, noise: Array, coarse: Array | None = None) -> Array:
        """The field (samples, *shape) for noise in the cosine basis. It has no use for a coarse one."""
        return in_cells(noise * self._gains)
