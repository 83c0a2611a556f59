"""The exact solve of the mixed SPDE system with a constant length, by cosine transforms."""

import math
from functools import reduce

import numpy as np

from fenicsuq.fields.spde.equation import Equation, SolutionMethod, Solve
from fenicsuq.fields.spde.grid import Grid
from fenicsuq.fields.spde.noise import in_cells
from fenicsuq.model import Array, Comm


class CosineTransform(SolutionMethod):
    """Cosines are the eigenvectors of the Raviart-Thomas Laplacian on a uniform grid with no-flow walls."""

    def seconds(self, equation: Equation, cells: float) -> float:
        return 1.2e-8 * cells

    def solver(self, equation: Equation, grid: Grid, comm: Comm | None) -> Solve:
        gains = cosine_gains(equation, grid)
        return lambda noise, coarse: in_cells(noise * gains)


def cosine_gains(equation: Equation, grid: Grid, planes: range | None = None) -> Array:
    """The factor from each cosine of the noise to that of the field, on all planes or some."""
    spacing = grid.spacing * equation.kappa
    cosines = [np.cos(np.pi * np.arange(count) / count) for count in grid.shape]
    eigenvalues = [6 * (1 - c) / ((2 + c) * h**2) for c, h in zip(cosines, spacing, strict=True)]
    if planes is not None:
        eigenvalues[0] = eigenvalues[0][planes]
    symbol = 1 + reduce(np.add.outer, eigenvalues)
    return equation.amplitude / math.sqrt(spacing.prod()) * symbol**-equation.power
