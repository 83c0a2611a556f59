"""The model of the terms' variances: what a term's own samples show, and what the other terms add."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from fenicsuq.estimators import tuning
from fenicsuq.estimators.index_sets import step
from fenicsuq.estimators.moments import RunningMoments
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Array, Index


class Variances:
    """Arrays are (terms, outputs). `places` has the terms that lie on the method's grid, by position.

    are_summed: whether those are summands. Only then does a large prediction earn a term the samples that
        would refute it. Otherwise one outlier would be handed on to every finer level.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        moments: Mapping[Term, RunningMoments],
        places: Mapping[Index, Term],
        are_summed: bool = True,
    ):
        held = [moments[term] for term in terms]
        counts, points = np.array([(one.count, one.points) for one in held], dtype=float).T[:, :, None]
        own, seen, kurtosis, jumps = np.array(
            [(one.variance, one.variance_of_mean, one.kurtosis, one.jump) for one in held]
        ).swapaxes(0, 1)

        # Few samples hide heavy tails. So a difference has at least those of all terms together, and of
        # all differences together: the coarsest level's may be light.
        is_difference = np.array([not term.is_plain for term in terms])[:, None]
        pools = [np.average(kurtosis, axis=0, weights=counts[:, 0])]
        pools += (
            [np.average(kurtosis, axis=0, weights=(counts * is_difference)[:, 0])]
            if is_difference.any()
            else []
        )
        self.kurtosis: Array = np.maximum(np.max(pools, axis=0), 3)
        """(outputs,)"""
        # The one summand of a single-level method is the output itself, which the coarsest level shows too.
        is_single = np.array([term.is_plain and any(term.finest) for term in terms])[:, None]
        excess = np.maximum(np.maximum(kurtosis, (is_difference | is_single) * self.kurtosis) - 3, 0)

        if not np.isfinite(own).all():
            self.of_sample, self.of_mean, self.uncertainty = own, seen, np.zeros_like(seen)
            return
        rows = {term: row for row, term in enumerate(terms)}
        layers = _layers(tuple((position, rows[term]) for position, term in places.items()))
        freedom = 2 * (counts - 1) / (2 + excess)
        unseen = _unseen(own, freedom, jumps**2 / counts, layers, are_summed)
        if is_single.any() and (coarsest := places.get(min(places, default=()))):
            predicted = _trust(freedom) * (own[rows[coarsest]] - own)
            unseen = np.maximum(unseen, is_single * predicted)
        self.of_sample = own + unseen
        # QMC gains as much on what the samples miss as on what they show, except on tails and jumps.
        gain = np.divide(seen * counts, own, out=np.ones_like(own), where=own > 0)
        gain = np.where(jumps > 0, 1, 1 - (1 - np.minimum(gain, 1)) * 3 / (3 + excess))
        self.of_mean = seen + gain * unseen / counts + np.finfo(float).eps ** 2 * own

        # Under a control variate, what follows holds for the part of a sample that it leaves.
        for row, control in enumerate(one.control for one in held):
            if control:
                heavier = np.maximum(control.kurtosis - 3, tuning.KURTOSIS_OF_REMAINDER)
                own[row] = np.where(control.is_used, control.variance, own[row])
                excess[row] = np.maximum(excess[row], control.is_used * heavier)

        # QMC removes the smooth part of the error. The tails remain, and average out only slowly. Where it
        # removes nearly all, each shift's error is that of its one most extreme point.
        left = np.divide(self.of_mean * counts, own, out=np.ones_like(own), where=own > 0)
        of_extremes = (
            (points > 1) * tuning.KURTOSIS_OF_EXTREMES / (1 + points * left / tuning.SAMPLES_OF_EXTREMES)
        )
        # A kurtosis that comes from jumps of a known size hides no tail.
        of_tails = excess * np.where(jumps**2 > own, 1 / points, tuning.HIDDEN_KURTOSIS / np.sqrt(points))
        uncertainty = np.minimum((2 + of_tails + of_extremes) / (counts / points - 1), 2)
        # The allowance for an unseen jump is itself a margin.
        self.uncertainty = uncertainty * np.where(jumps**2 > own, seen / (self.of_mean + 1e-300), 1)
        """The relative variance of `of_mean`: at most that of one degree of freedom."""


def _trust(freedom: Array) -> Array:
    """The weight of a predicted variance, beside one with so many degrees of freedom."""
    return tuning.LEAST_WARMUP / (tuning.LEAST_WARMUP + freedom)


def _unseen(
    own: Array, freedom: Array, one_jump: Array, layers: list[tuple[np.ndarray, ...]], is_tested: bool
) -> Array:
    """What the variance of a sample has beyond `own`, since a term's samples may all miss its large values.

    The coarser terms' prediction is a conjugate prior, which is let raise a variance and never lower it.
    An output that repeats values may also jump once more than its samples show, as far as jumps that
    halve in number from one level to the next make that likely. A prediction that no further samples
    will test is halved in the same way before it is handed on.
    """
    jumps, extra = one_jump.copy(), np.zeros_like(own)
    known = np.vstack([own + jumps, np.full_like(own[:1], np.inf)])
    trust = _trust(freedom)
    with np.errstate(divide="ignore", invalid="ignore"):
        for rows, below, first, second, both in layers:
            jumps[rows] = 1 / (1 / one_jump[rows] + 2 / known[below].min(axis=1))
            # A step between uncertain variances is trusted less to repeat.
            ratio = np.fmin(known[second] / known[both], 1) ** (1 - trust[second] ** 2)
            guess = (known[first] * ratio).min(axis=1)
            extra[rows] = trust[rows] * np.where(guess < np.inf, np.maximum(guess - own[rows], 0), 0)
            known[rows] = own[rows] + np.maximum(extra[rows] / (1 if is_tested else 2), jumps[rows])
    return np.maximum(extra, jumps)


@lru_cache(maxsize=64)
def _layers(places: tuple[tuple[Index, int], ...]) -> list[tuple[np.ndarray, ...]]:
    """For each sum of levels: the rows, their backward neighbours, and the triples that predict them.

    A triple repeats a step between backward neighbours. The row -1 stands for none.
    """
    rows, layers = dict(places), defaultdict(list)
    for position, row in places:
        below, triples = _neighbours(position)
        known = [[rows[p] for p in triple] if triple[2] in rows else [-1] * 3 for triple in triples]
        layers[sum(position)].append((row, [rows.get(p, -1) for p in below], *zip(*known, strict=True)))
    return [tuple(map(np.array, zip(*layers[depth], strict=True))) for depth in sorted(layers) if depth]


@lru_cache(maxsize=4096)
def _neighbours(position: Index) -> tuple[list[Index], list[tuple[Index, ...]]]:
    below = [step(position, d, -1) for d in range(len(position))]
    pairs = itertools.combinations_with_replacement(range(len(position)), 2)
    return below, [(below[d], below[e], step(below[d], e, -1)) for d, e in pairs]
