"""An estimate and its error, from the moments of the terms."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from fenicsuq.estimators import tuning
from fenicsuq.estimators.bias import Bias
from fenicsuq.estimators.index_sets import backward_neighbours
from fenicsuq.estimators.lines import side_bundles
from fenicsuq.estimators.moments import RunningMoments
from fenicsuq.estimators.terms import Layout, Term
from fenicsuq.estimators.variances import Variances
from fenicsuq.model import Array, Index

_BISECTIONS = 50


class Assessment:
    """The mean of the telescoping sum over `positions`. Arrays are (outputs,).

    biased: whether the answer sought is the limit, and not that of the finest index.
    extrapolates: whether the value includes the part of the bias that is known well.
    bias_from: a less noisy statistic with the same bias, which then shows it.
    stops_run: whether a run stops as soon as this error looks small, so that the error needs a margin.
    pooled: whether a term borrows variance from its neighbours. Otherwise its moments hold an allowance.
    """

    def __init__(
        self,
        layout: Layout,
        positions: frozenset[Index],
        moments: Mapping[Term, RunningMoments],
        *,
        biased: bool,
        extrapolates: bool = False,
        bias_from: "Assessment | None" = None,
        stops_run: bool = True,
        pooled: bool = True,
    ):
        self.layout, self.positions, self.moments = layout, positions, moments
        self.summands = layout.summands(positions)
        self.differences = {p: term for p in sorted(positions) if (term := layout.difference(p)) in moments}
        self._biased, self._extrapolates, self._bias_from = biased, extrapolates, bias_from

        sides = [] if layout.multi_index else side_bundles(layout, max(positions)[0])
        beside = [term for bundle in sides for term in bundle.lines[0].terms if term in moments]
        self.terms = list(dict.fromkeys([*self.summands, *self.differences.values(), *beside]))
        """The summands, and then the terms that only show the bias."""
        places = self.differences if pooled else {}
        self._model = model = Variances(self.terms, moments, places, are_summed=not layout.single_level)
        self.kurtosis = model.kurtosis
        self.variances = dict(zip(self.terms, model.of_mean, strict=True))
        """Of each term's mean."""

        self._sum: Array = np.sum([moments[term].mean for term in self.summands], axis=0)
        variances, uncertainties = (
            model.of_mean[: len(self.summands)],
            model.uncertainty[: len(self.summands)] * stops_run,
        )
        self.shares: Array = variances * (1 + uncertainties) + tuning.VARIANCE_MARGIN * _split_deviation(
            variances, uncertainties
        )
        """(summands, outputs): each one's part of the variance, with its part of the margin."""
        self.variance: Array = self.shares.sum(axis=0)

    @cached_property
    def discretisation(self) -> Bias:
        if self._bias_from:
            return self._bias_from.discretisation
        means = np.array([self.moments[term].mean for term in self.terms])
        seen = np.stack([means, self._model.of_mean, means**2 + self._model.of_sample], axis=1)
        first = self.moments[self.summands[0]]
        magnitude = np.abs(first.mean) + np.sqrt(first.variance if first.count > 1 else 0)
        by_term = dict(zip(self.terms, seen, strict=True))
        return Bias(self.layout, self.positions, by_term, magnitude, self._extrapolates)

    @property
    def tail(self) -> Array:
        """What the value has beyond the sum of the terms."""
        return self.discretisation.known if self._extrapolates else np.zeros_like(self._sum)

    @cached_property
    def value(self) -> Array:
        return self._sum + self.tail

    @property
    def bias(self) -> Array:
        """Zero where the answer sought is that of the finest index."""
        return self.discretisation.size if self._biased else np.zeros_like(self.value)

    @property
    def rmse(self) -> Array:
        return np.sqrt(self.variance + self.bias**2)

    @property
    def is_unresolved(self) -> np.ndarray:
        """Whether the differences follow no law of decay yet. Only a single line of levels shows this.

        The last is the largest, or an early one is as wide as the output, or their jumps have not got rarer.
        """
        if self._bias_from:
            return self._bias_from.is_unresolved
        held = [self.moments[term] for term in self.differences.values()]
        if self.layout.multi_index or len(held) < 3 or min(one.count for one in held) < 2:
            return np.zeros(len(self.value), dtype=bool)
        squares, last = np.array([one.variance + one.mean**2 for one in held[1:]]), held[-1]
        is_wide = last.variance > last.output_variance
        still_jumps = (
            (last.jump > 0) & ~is_wide & (squares[1:][-2:].mean(axis=0) > squares[:-1].max(axis=0) / 2)
        )
        is_clear = last.variance > tuning.RELATIVE_NOISE**2 * (held[0].variance + self.value**2)
        grows = squares[-1] > squares[:-1].max(axis=0)
        return still_jumps | is_clear & (grows | is_wide & (len(held) <= tuning.WINDOW))

    def counts_to_show_jumps(self, tolerance: Array) -> dict[Term, float]:
        """For each difference: enough samples to meet a few jumps, or to make one that is missed harmless.

        Where jumps hold a variance, the kurtosis is the number of samples to each, and their square is the
        variance times the kurtosis. They may be as large as on the indices just before, and halve from there.
        """
        places = {
            p: self.moments[term] for p, term in self.differences.items() if any(p) and term in self.summands
        }
        jumps = {p: (held.jump > 0) * np.sqrt(held.kurtosis * held.variance) for p, held in places.items()}
        rarest = np.max([self.moments[term].kurtosis for term in self.summands], axis=0)
        counts: dict[Term, float] = {}
        carried = dict(jumps)
        for position, own in jumps.items():
            before = np.max([carried.get(below, own) for below in backward_neighbours(position)], axis=0)
            carried[position] = np.maximum(own, before / 2)
            harmless = np.maximum(own, before) / (tuning.NEGLIGIBLE_ERROR * tolerance)
            counts[self.differences[position]] = (tuning.JUMPS_SHOWN * np.minimum(rarest, harmless)).max()
        return counts

    def half_width(self, probability: float) -> Array:
        """Of the interval about the value that holds the exact one with this probability.

        The error is taken to be normal, about the posterior mean of the bias.
        """
        offset = np.abs(self.discretisation.mean - self.tail) if self._biased else np.zeros_like(self.value)
        spread = np.sqrt(self.variance + (self.discretisation.variance if self._biased else 0))
        far_side = np.divide(2 * offset, spread, out=np.full_like(spread, np.inf), where=spread > 0)
        low, high = np.maximum(ndtri(probability), -far_side / 2), ndtri((1 + probability) / 2)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            holds = ndtr(middle) - ndtr(-far_side - middle) >= probability
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
        return offset + spread * high


def _split_deviation(variances: Array, uncertainties: Array) -> Array:
    """The standard deviation of the sum of the variances, in one part for each."""
    if not np.isfinite(variances).all():
        return np.zeros_like(variances)
    unit = variances.max(axis=0) + 1e-300
    squares = (variances / unit) ** 2 * uncertainties
    return unit * squares / np.sqrt(squares.sum(axis=0) + 1e-300)
