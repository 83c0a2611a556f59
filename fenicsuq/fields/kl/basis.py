"""What every Karhunen-Loève basis offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.model import Array

MAX_TERMS = 100_000
SECONDS_PER_PRODUCT = 4e-11
"""The modelled cost of one multiplication and addition within a product of matrices."""

KEPT_ENTRIES = 2**25
"""The largest matrix of modes, terms times points, that a level keeps in memory: 256 MB."""

_BLOCK_ENTRIES = 2**19  # bounds the memory while modes are computed


@dataclass(frozen=True)
class Truncation:
    """Keep `terms` terms, or else the fewest that hold `share` of the variance, or else the `most`."""

    terms: int | None = None
    share: float = 1.0
    most: int | None = None

    def count(self, shares: Array) -> int:
        """How many terms to keep of those with these shares. More than there are if they fall short."""
        needed = int(np.searchsorted(np.cumsum(shares), self.share)) + 1
        return self.terms or min(needed, self.most or needed)

    @property
    def identity(self) -> object:
        return self.terms or ((self.share, self.most) if self.most else self.share)

    def refusal(self, limit: int, reason: str) -> InputError:
        asked = f"{self.terms} terms are" if self.terms else f"a share of {self.share} needs"
        return InputError(f"{asked} more than the {limit} terms {reason}; ask for less, or use an SPDEField")


class Eigenbasis(ABC):
    eigenvalues: Array
    """(terms,), falling."""

    total_variance: float
    """The sum of all positive eigenvalues, those beyond the truncation too."""

    negative_share: float = 0.0
    """The size of the negative eigenvalues, which are dropped, over `total_variance`."""

    share: float
    """The part of `total_variance` that the terms hold."""

    width: int
    """How many numbers `_modes` holds for each point while it works."""

    method: object
    """Words and whole numbers that say how it was computed. Fingerprints hold them."""

    @abstractmethod
    def _modes(self, points: Array, terms: int) -> Array:
        """`modes` for a block of points."""

    def blocks(self, points: Array) -> Iterator[slice]:
        size = max(64, _BLOCK_ENTRIES // self.width)
        return (slice(start, start + size) for start in range(0, len(points), size))

    def modes(self, points: Array, terms: int) -> Array:
        """(terms, points): the eigenfunctions, each times the root of its eigenvalue."""
        modes = np.empty((terms, len(points)))
        for block in self.blocks(points):
            modes[:, block] = self._modes(points[block], terms)
        return modes

    def modes_anywhere(self, points: Array) -> Array:
        """The covariance of each term's input with the field, at points within the region or beyond it."""
        return self.modes(points, len(self.eigenvalues))

    def summation(self, points: Array) -> Callable[[Array], Array]:
        """The map from xi (samples, terms) to `xi @ modes`, for when the modes are too many to keep."""
        return lambda xi: np.hstack([xi @ self._modes(points[b], xi.shape[1]) for b in self.blocks(points)])

    def summation_seconds(self, points: int) -> float:
        """The modelled cost of `summation` for a sample, in a batch of a few."""
        return points * self.width * 2e-9


def falling_order(eigenvalues: Array, round_off: float) -> np.ndarray:
    """Sorts from the largest. Values that are equal but for round-off stay in their given order."""
    order = np.argsort(-eigenvalues, kind="stable")
    return order[np.lexsort((order, tie_labels(eigenvalues[order], round_off)))]


def tie_labels(falling: Array, round_off: float) -> np.ndarray:
    """Rising labels, equal for eigenvalues that differ only by their own round-off or that of their box."""
    gaps = -np.diff(falling, prepend=falling[:1])
    floor = 1e-15 * falling[:1] * (falling > 1e-13 * falling[:1])
    return np.cumsum(gaps > (1e-9 + 10 * round_off) * np.abs(falling) + floor)
