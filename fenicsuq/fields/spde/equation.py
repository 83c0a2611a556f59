"""The stochastic PDE whose solution is a Matérn field, and what a way of solving it offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from fenicsuq.fields.spde.grid import Grid
from fenicsuq.handle import Handle
from fenicsuq.model import Array, Comm

type Solve = Callable[[Array, Array | None], Array]
"""(noise in the cosine basis, its coarser field or None) -> field; all (samples, *shape)."""


@dataclass(frozen=True, eq=False)
class Equation:
    """(stretch^-2 - Laplacian)^power field = amplitude stretch^-smoothness white noise, with no-flow walls.

    Osborn et al. 2017, equation 4.2, with each axis in units of 1 / kappa.
    """

    lengths: Array
    smoothness: float

    stretch: Callable[[Array], Array]
    """Points (n, dim) -> the correlation lengths there over `lengths`."""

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


class SolutionMethod(ABC):
    """A way of solving the equation."""

    error: float = 0.0
    """The relative error that it leaves. Methods agree but for that."""

    def check(self, equation: Equation) -> None:  # noqa: B027
        """Refuse an equation that it cannot solve."""

    @abstractmethod
    def seconds(self, equation: Equation, cells: float) -> float:
        """The modelled cost of one solve."""

    @abstractmethod
    def solver(self, equation: Equation, grid: Grid, comm: Comm | None) -> Solve: ...


class StatedMethod(Handle[SolutionMethod]):
    """What users give as the `solver` of a field."""
