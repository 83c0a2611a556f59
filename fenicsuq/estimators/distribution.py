"""The distribution of one output: its distribution function, quantiles and density."""

import math
from functools import cached_property, partial

import numpy as np

from fenicsuq.estimators.estimator import Estimator
from fenicsuq.model import Array

_GRID = 2000


class OutputDistribution:
    """Each method returns a value and its root mean square error."""

    def __init__(self, estimator: Estimator):
        self._estimator = estimator

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """Where the distribution function jumps, and its height from there on.

        The telescoping sum of empirical distribution functions may fall in places. This is
        the monotone function in [0, 1] closest to it, which is no further from the true one in L2.
        """
        from scipy.optimize import isotonic_regression

        estimator = self._estimator
        values = {term: estimator.aligned[term][:, :, 0] for term in estimator.mean.summands}
        kept = {term: ~np.isnan(held[0]) for term, held in values.items()}
        widths = {term: estimator.ramp_width(term)[0] for term in values}
        fitted = [held.ravel() for held in estimator.surrogate or ()]
        places = np.unique(np.concatenate([*(values[t][:, kept[t]].ravel() for t in values), *fitted]))
        reach = max(widths.values()) / 2
        unique = np.union1d(places, np.linspace(places[0] - reach, places[-1] + reach, _GRID))
        heights = np.zeros(len(unique) - 1)
        for term, held in values.items():
            for sign, member, weights in zip(term.signs, held, estimator.weights_of(term), strict=True):
                rows = kept[term]
                heights += sign * _share_below(member[rows], weights[rows, 0], widths[term], unique[:-1])
        if fitted:
            sampled, exact = (_share_below(held, np.ones_like(held), 0, unique[:-1]) for held in fitted)
            heights -= (sampled - exact) * len(fitted[0]) / kept[estimator.mean.summands[0]].sum()
        if heights.size:
            gaps = np.diff(unique)
            heights = isotonic_regression(heights, weights=np.maximum(gaps / gaps.max(), 1e-12)).x
        return unique, np.append(np.clip(heights, 0, 1), 1.0)

    def cdf(self, x: float) -> tuple[float, float]:
        places, heights = self._steps
        below = np.searchsorted(places, x, side="right")
        return heights[below - 1] if below else 0.0, min(self._estimator.exceedance(x).rmse[0], 1.0)

    def _inverse(self, probability: float) -> float:
        places, heights = self._steps
        return places[min(int(np.searchsorted(heights, probability)), len(places) - 1)]

    def quantile(self, probability: float) -> tuple[float, float]:
        """The error is that of the distribution function there, over its slope."""
        value, estimator = self._inverse(probability), self._estimator
        if not self._bandwidth:
            return value, estimator.mean.rmse[estimator.columns][0]
        error, room = estimator.exceedance(value).rmse[0], min(probability, 1 - probability)
        # The value is that of a sample, and the gap to the next one is exponential.
        error = max(error, math.sqrt(2) / len(estimator.typical_values))
        if error >= room:
            return value, np.inf
        span = min(3 * error, 0.7 * room)
        ends = probability - span, probability + span
        # Noise can make the sum far too steep, which one level's own samples never are.
        width = max(
            np.ptp([self._inverse(end) for end in ends]), np.ptp(np.quantile(estimator.typical_values, ends))
        )
        # No width is left inside a value that the output repeats, but the levels may still move that value.
        return value, error * width / (2 * span) if width else estimator.mean.rmse[estimator.columns][0]

    def density(self, x: float) -> tuple[float, float]:
        """A Gaussian kernel on every level. Its bias grows with the width squared, which reveals it."""
        width = self._bandwidth
        if not width:
            return np.inf if x == self._inverse(0.5) else 0.0, 0.0
        estimator = self._estimator
        narrow, wide = (estimator.of_bounded(partial(_kernel, x, h)) for h in (width, np.sqrt(2) * width))
        # The bias of the mean moves the whole curve sideways.
        base, shift = estimator.typical_values, min(estimator.mean.bias[estimator.columns][0], 1e100)
        moved = (_kernel(x + shift, width, base) - _kernel(x - shift, width, base)).mean() / 2
        return max(narrow.value[0], 0.0), math.hypot(narrow.rmse[0], wide.value[0] - narrow.value[0], moved)

    @cached_property
    def _bandwidth(self) -> float:
        """Silverman's rule of thumb."""
        return 0.9 * self._estimator.spread[0] * len(self._estimator.typical_values) ** -0.2


def _share_below(values: Array, weights: Array, width: float, x: Array) -> Array:
    """The weighted empirical distribution function at `x`, with each step a ramp of `width`."""
    order = np.argsort(values)
    ordered, mass = values[order], np.append(0, np.cumsum(weights[order]))
    if not width:
        return mass[np.searchsorted(ordered, x, side="right")] / len(ordered)
    centre = ordered[len(ordered) // 2]
    passed, reached = np.searchsorted(ordered, [x - width / 2, x + width / 2])
    sums = np.append(0, np.cumsum(weights[order] * (ordered - centre)))
    on_ramps = (mass[reached] - mass[passed]) * ((x - centre) / width + 0.5)
    return (mass[passed] + on_ramps - (sums[reached] - sums[passed]) / width) / len(ordered)


def _kernel(centre: float, width: float, values: Array) -> Array:
    return np.exp(-(((values - centre) / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
