"""Self-normalised importance sampling: E[w Q] / E[w], where each expectation is a telescoping sum.

By the delta method, the ratio R has the error of the plain mean of R + w (Q - R) / E[w]. So those values
are given to all that estimates and plans a plain mean (Owen 2013, Monte Carlo theory, section 9.2).
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.estimators import allocation, tuning
from fenicsuq.estimators.samples import Block, Samples
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Array
from fenicsuq.notes import Note, critical, remark

_LEAST_EFFECTIVE_SAMPLES = 100
"""E[w] is then known to a tenth, the usual condition for the delta method on a ratio (Cochran 1977, 6.3)."""

_FINITE_VARIANCE, _UNRELIABLE_TAIL = 0.5, 0.7
"""Two bounds on the Pareto index of the largest weights (Vehtari et al. 2024)."""

_SAMPLES_FOR_A_TAIL = 225
"""From here on a fifth of the samples holds the whole length of the tail that is fitted."""

_MOST_TAIL_INDEX = 0.95
"""At 1 a tail has no mean, and no plan could be made."""

_MOST_SAMPLES_FOR_WEIGHTS = 2**16
"""Of a term, for its weights' sake alone. If they are not enough, a better proposal is the cheaper cure."""


class Weights:
    """Of `samples` whose last column is the weight. Those of the sum over `summands` have the mean 1."""

    def __init__(self, samples: Samples, summands: Sequence[Term]):
        self._samples, self._summands, self._base = samples, summands, summands[0]
        given = {term: samples[term].values[:, :, -1:] for term in summands}
        if any((weights < 0).any() for weights in given.values()):
            raise InputError("the model gave a sample a negative weight")
        total = sum(np.nanmean(term.combine(weights)) for term, weights in given.items())
        self._has_mass = bool(total > 0)
        self._scale = total if self._has_mass else max(map(np.nanmax, given.values())) or 1.0

    def of(self, term: Term) -> Array:
        """(indices, samples, 1)"""
        return self._samples[term].values[:, :, -1:] / self._scale

    def linearised(self, values: Mapping[Term, Array]) -> dict[Term, Array]:
        """Each is (indices, samples, columns), and the summands must be among them."""
        # Summed about one sample's value, a constant comes out exactly.
        origin = values[self._base][0, np.nanargmax(self.of(self._base)[0])]
        parts = (term.combine(self.of(term) * (values[term] - origin)) for term in self._summands)
        ratio = origin + sum(np.nanmean(part, axis=0) for part in parts)
        return {term: ratio + self.of(term) * (held - ratio) for term, held in values.items()}

    @cached_property
    def linearised_samples(self) -> Samples:
        """Without the column of the weights."""
        given, found = self._samples, Samples(self._samples.shifts, math.inf)
        outputs = {term: held.values[:, :, :-1] for term, held in given.items() if held.seen}
        linearised = self.linearised(outputs)
        for term, values in linearised.items():
            for start, stop in itertools.pairwise(sorted({0, *given[term].shift_means, given[term].seen})):
                found.add(Block(term, start, values[:, start:stop], 0.0))
            found[term].gap = given[term].gap[:-1]  # The weights hide that an output repeats values.
        unseen = self._unseen_tail(outputs[self._base][0], linearised[self._base][0])
        found[self._base].difference.unseen_variance = unseen**2
        return found

    def _unseen_tail(self, outputs: Array, linearised: Array) -> Array:
        """What the values beyond the largest sample may add to the mean, since the weights stretch the tail.

        For a Pareto tail of index k that is the largest of n values over n, times k / (1 - k).
        """
        usable = ~np.isnan(outputs[:, 0])
        plain, weighted = (np.abs(one[usable] - one[usable].mean(axis=0)) for one in (outputs, linearised))
        indices = np.array([_hill(one, self._tail_length) for one in (plain, weighted)])
        indices = np.minimum(indices * self._tail_margin, _MOST_TAIL_INDEX)
        before, after = indices / (1 - indices)
        return np.maximum(after - before, 0) * weighted.max(axis=0) / len(weighted)

    def resampled(self, term: Term, values: Array) -> Array:
        """From (samples, columns) on the term's finest index: as many unweighted rows as they are worth."""
        weights = np.nan_to_num(self.of(term)[0, :, 0])
        if not weights.any():
            return values
        count = math.ceil(_kish(weights))
        order = np.argsort(values[:, 0])  # Systematic resampling adds least noise in this order.
        marks = (np.arange(count) + 0.5) / count * weights.sum()
        return values[order[np.searchsorted(np.cumsum(weights[order]), marks)]]

    @cached_property
    def _shares(self) -> Array:
        """Each summand's part of the reciprocal of the effective sample size."""
        squares = (np.nanmean(term.combine(self.of(term)) ** 2) for term in self._summands)
        return np.fromiter(squares, float) / [self._samples.usable(term) for term in self._summands]

    @property
    def effective_samples(self) -> float:
        """(sum of w)^2 / (sum of w^2) on one level. The differences' weights lower it by their noise."""
        return float(1 / self._shares.sum()) if self._has_mass else 0.0

    @cached_property
    def _base_weights(self) -> Array:
        weights = self.of(self._base).ravel()
        return weights[~np.isnan(weights)]

    @property
    def efficiency(self) -> float:
        """The effective share of the samples of the coarsest term."""
        return _kish(self._base_weights) / len(self._base_weights)

    @property
    def _tail_length(self) -> int:
        """3 sqrt(n) for n effective samples, but a fifth of all at most (Vehtari et al. 2024)."""
        return min(math.ceil(3 * math.sqrt(_kish(self._base_weights))), len(self._base_weights) // 5)

    @property
    def _tail_margin(self) -> float:
        """Adds two standard errors to Hill's estimate, for samples that may come in mirrored pairs."""
        return 1 + 2 * math.sqrt(2 / max(self._tail_length, 1))

    @cached_property
    def _tail_index(self) -> float:
        return float(_hill(self._base_weights[:, None], self._tail_length)[0])

    def least_counts(self, cost: Callable[[Term], float]) -> dict[Term, float]:
        """The samples that the weights need before any error is believed."""
        counts = np.array([self._samples[term].seen for term in self._summands], dtype=float)
        is_short = _kish(self._base_weights) < _LEAST_EFFECTIVE_SAMPLES and self.efficiency < 1 / 2
        may_be_heavy = (
            counts[0] < _SAMPLES_FOR_A_TAIL or self._tail_index * self._tail_margin > _FINITE_VARIANCE
        )
        if is_short or may_be_heavy:
            return {self._base: min(2 * counts[0], _MOST_SAMPLES_FOR_WEIGHTS)}
        shares = _LEAST_EFFECTIVE_SAMPLES * self._shares[:, None]
        costs = np.array([cost(term) for term in self._summands])
        needed = allocation.optimal_counts(shares, counts, costs, 1) if self._has_mass else 2 * counts
        # A difference whose few samples all have tiny weights would look exact.
        needed = np.maximum(np.minimum(needed, 4 * counts), int(tuning.LEAST_WARMUP / self.efficiency))
        return dict(zip(self._summands, np.minimum(needed, _MOST_SAMPLES_FOR_WEIGHTS), strict=True))

    @property
    def have_collapsed(self) -> bool:
        """A few samples with even weights are no worse than the same without any."""
        least = min(_LEAST_EFFECTIVE_SAMPLES, len(self._base_weights) / 4)
        return self.effective_samples < least or self._tail_index > _UNRELIABLE_TAIL

    def notes(self) -> Iterator[Note]:
        facts = {"effective": self.effective_samples, "count": len(self._base_weights)}
        worth = "the {count:,} samples are worth about {effective:,.0f} without weights"
        if self.have_collapsed:
            cure = "Sample from a law that is closer to the weighted one, or raise warmup."
            yield critical(
                "collapsed-weights", f"A few samples hold too much of the weight; {worth}. {cure}", **facts
            )
        else:
            yield remark("effective-samples", f"By their weights, {worth}.", **facts)


def _hill(sizes: Array, count: int) -> Array:
    """(columns,): Hill's estimate of the Pareto index, from the `count` largest. 0 if those reach zero."""
    least, *tail = np.partition(sizes, -count - 1, axis=0)[-count - 1 :]
    ratios = np.divide(tail or [least], least, out=np.ones((max(count, 1), len(least))), where=least > 0)
    return np.log(ratios).mean(axis=0)


def _kish(weights: Array) -> float:
    """The effective sample size (Kish 1965), and 1 if all weights are zero."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 1.0
