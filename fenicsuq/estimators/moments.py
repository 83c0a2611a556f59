"""Running moments of one term, and the error of its mean."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fenicsuq.model import Array


class ControlEffect(NamedTuple):
    """What a control variate does to a term. Arrays are (outputs,)."""

    is_used: np.ndarray
    gain: Array
    """By how much it has lately cut the variance of the mean, used or not."""
    variance: Array
    """What it leaves of the variance of a sample."""
    kurtosis: Array


class RunningMoments:
    """Sums over samples (samples, outputs) that arrive in order. Rows with a NaN are left out."""

    def __init__(self, shifts: int, outputs: int):
        self.seen = 0
        self.count = 0
        self.unseen_variance: Array | float = 0.0
        """What a rare event that has not been sampled yet may add to the variance of the mean."""
        self.jump: Array = np.zeros(outputs)
        """The size of the steps in which an output moves, if it repeats values."""
        self.output_variance: Array | float = np.inf
        """Of the output itself, on the term's finest index."""
        self.control: ControlEffect | None = None
        self._shift_counts = np.zeros(shifts)
        self._shift_sums = np.zeros((shifts, outputs))
        self._power_sums = np.zeros((3, outputs))
        # Sums are taken about the first sample: they lose no digits, and a constant has no variance.
        self._origin = np.zeros(outputs)

    def add(self, values: Array) -> None:
        valid = ~np.isnan(values[:, 0])
        count = int(valid.sum())
        if count and not self.count:
            self._origin = values[valid.argmax()].copy()
        shifts, first = len(self._shift_counts), self.seen % len(self._shift_counts)
        rows = slice(first, first + len(values))
        centred = np.zeros((-(-rows.stop // shifts) * shifts, values.shape[1]))
        present = np.zeros(len(centred))
        present[rows] = valid
        np.subtract(values, self._origin, out=centred[rows], where=count == len(values) or valid[:, None])
        self._shift_counts += present.reshape(-1, shifts).sum(axis=0)
        self._shift_sums += centred.reshape(-1, shifts, values.shape[1]).sum(axis=0)
        squares = centred * centred
        for sums, pair in zip(
            self._power_sums, [(centred, centred), (squares, centred), (squares, squares)], strict=True
        ):
            sums += np.einsum("so,so->o", *pair)
        self.seen += len(values)
        self.count += count
        for name in _DERIVED:
            vars(self).pop(name, None)

    def replaced(self, where: np.ndarray, mean: Array, variance_of_mean: Array) -> "RunningMoments":
        """A copy with a better estimate of some outputs' means. The moments of one sample stay the same."""
        better = copy(self)
        vars(better)["mean"] = np.where(where, mean, self.mean)
        vars(better)["_seen_variance"] = np.where(where, variance_of_mean, self._seen_variance)
        return better

    @property
    def shift_means(self) -> Array:
        """(shifts, outputs)"""
        return self._origin + self._shift_sums / self._shift_counts[:, None]

    @cached_property
    def independent(self) -> bool:
        """Whether the samples are as good as independent: random points, or one under each shift."""
        return len(self._shift_counts) == 1 or self._shift_counts.min() == 0 or self._shift_counts.max() == 1

    @cached_property
    def _offset(self) -> Array:
        return self._shift_sums.sum(axis=0) / self.count

    @cached_property
    def mean(self) -> Array:
        return self._origin + self._offset

    @cached_property
    def variance(self) -> Array:
        """Of one sample."""
        if self.count < 2:
            return np.full_like(self._origin, np.inf)
        return np.maximum(self._power_sums[0] - self.count * self._offset**2, 0) / (self.count - 1)

    @cached_property
    def kurtosis(self) -> Array:
        """3 for a normal distribution, and taken as that for a constant."""
        m, (second, third, fourth) = self._offset, self._power_sums / self.count
        spread = (second - m**2) ** 2
        central = fourth - 4 * m * third + 6 * m**2 * second - 3 * m**4
        return np.divide(central, spread, out=np.full_like(m, 3.0), where=spread > 0)

    @cached_property
    def _seen_variance(self) -> Array:
        if self.independent:
            return self.variance / self.count
        shift_means = self._shift_sums / self._shift_counts[:, None]
        # Blondeel et al. 2020, equation 18.
        return shift_means.var(axis=0, ddof=1) / len(shift_means)

    @property
    def variance_of_mean(self) -> Array:
        return self._seen_variance + self.unseen_variance

    @cached_property
    def points(self) -> float:
        """How many samples make one independent estimate of the mean."""
        return 1 if self.independent else self.count / len(self._shift_counts)


_DERIVED = [name for name, member in vars(RunningMoments).items() if isinstance(member, cached_property)]
