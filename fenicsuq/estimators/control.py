"""The quadratic control variate of one term. docs/control-variate.md has the method.

Tent points come in mirrored pairs, which cancel the odd part of an output. Scaled towards the centre by a
small step, the same points leave the quadratic term of the Taylor series, times the step squared. A cubature
gives the mean of that, so its sampling error is known, and a multiple is subtracted.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fenicsuq.estimators import tuning
from fenicsuq.estimators.moments import ControlEffect, RunningMoments
from fenicsuq.estimators.samples import Samples, TermSamples
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Array
from fenicsuq.sampling.probes import STEP_TEST, STEPS, Cubature, ScaledSamples, even_parts

type Statistic = Callable[[Term, Array], Array]
"""From a term's outputs (indices, samples, outputs) to the values (samples, columns) whose mean is sought."""

_MOST_VALUES_OF_PAIRS = 2**19
"""Well within what a term always keeps, so that the memory in use cannot change a result."""


class Fit(NamedTuple):
    """The controlled mean of a term. Arrays are (outputs,)."""

    mean: Array
    variance: Array
    gain: Array
    """The variance without the control over that with it."""
    multiple: Array


def misfit(tested: Array) -> Array:
    """(steps, outputs): how far the outputs are from a quadratic form, which bounds the cubature's error.

    The parallelogram law holds for quadratic forms alone (Jordan and von Neumann 1935). A quartic term,
    a kink or a solver's noise breaks it by several times as much as it moves the cubature's mean.
    """
    first, second, total, difference = even_parts(tested).swapaxes(0, 1)
    return np.sqrt(np.mean((total + difference - 2 * first - 2 * second) ** 2, axis=1))


def regress(own: Array, errors: Array, offset: Array, unseen: Array) -> Fit:
    """From the means (shifts, outputs) under each shift, and the control's errors, known up to `offset`.

    Each shift takes its multiple from the other shifts alone, so that the fit adds no bias. `unseen` is
    an error to be counted besides.
    """
    shifts = len(own)
    y, x = own - own.mean(axis=0), errors - errors.mean(axis=0)
    # A cubature that the scaled samples refute is no better than they show.
    seen = np.abs(errors.mean(axis=0))
    is_refuted = seen > tuning.REFUTING_ERRORS * np.sqrt(x.var(axis=0, ddof=1) / shifts)
    offset = np.maximum(offset, seen * is_refuted)
    products, squares = (terms.sum(axis=0) - terms * shifts / (shifts - 1) for terms in (x * y, x * x))
    # The offset shrinks the multiple as far as is best for the whole error.
    squares += shifts * (shifts - 2) * offset**2
    multiples = np.divide(products, squares, out=np.zeros_like(products), where=squares > 0)
    left = y - multiples * errors
    variance = left.var(axis=0, ddof=1) / shifts + (multiples.mean(axis=0) * offset) ** 2
    variance += unseen**2 + (np.finfo(float).eps * own.mean(axis=0)) ** 2
    gain = np.divide(y.var(axis=0, ddof=1) / shifts, variance, out=np.ones_like(variance), where=variance > 0)
    return Fit(own.mean(axis=0) + left.mean(axis=0), variance, gain, multiples.mean(axis=0))


@dataclass(frozen=True)
class Control:
    """A term's samples, and those of its probes."""

    term: Term
    step: float
    shifts: int
    own: TermSamples
    scaled: TermSamples
    cubature: TermSamples
    step_test: TermSamples

    def applied_to(self, moments: RunningMoments, statistic: Statistic | None = None) -> RunningMoments:
        """An output keeps its own mean unless the control clearly does better."""
        if statistic is None:
            own, scaled, exact = self.own.shift_means, self.scaled.shift_means, self.cubature.difference.mean
        elif self.cubature.values.shape[1] == self.cubature.seen:
            own, scaled = (self._shift_means(held, statistic) for held in (self.own, self.scaled))
            exact = statistic(self.term, self.cubature.values).mean(axis=0)
        else:
            return moments
        if not (counts := sorted(own.keys() & scaled.keys(), reverse=True)[: tuning.CONTROL_WINDOW]):
            return moments
        statistic = statistic or Term.combine
        offset = misfit(statistic(self.term, self.step_test.values))[STEPS.index(self.step)]
        pairs, scaled_pairs = self._pairs(statistic, counts[0])
        beyond = pairs - pairs.mean(axis=0) - (scaled_pairs - scaled_pairs.mean(axis=0)) / self.step**2
        fits = [regress(own[n], scaled[n] - exact, offset, _unseen_tail(beyond, n // 2)) for n in counts]

        mean, variance, _, multiple = fits[0]
        is_smooth, left = moments.jump == 0, RunningMoments(1, len(mean))
        left.add(pairs - multiple * scaled_pairs)
        is_used = is_smooth & (tuning.CLEAR_GAIN * variance < moments.variance_of_mean)
        gain = np.exp(is_smooth * np.mean([np.log(np.maximum(fit.gain, 1e-9)) for fit in fits], axis=0))
        better = moments.replaced(is_used, mean, variance)
        better.control = ControlEffect(is_used, gain, 2 * left.variance, left.kurtosis)
        return better

    def _shift_means(self, held: TermSamples, statistic: Statistic) -> dict[int, Array]:
        values = statistic(self.term, held.values)
        counts = [count for count in held.shift_means if count <= len(values)]
        return {n: values[:n].reshape(-1, self.shifts, values.shape[1]).mean(axis=0) for n in counts}

    def _pairs(self, statistic: Statistic, count: int) -> list[Array]:
        """The means of the first mirrored pairs, as they are and scaled. So many are always kept."""
        fitting = _MOST_VALUES_OF_PAIRS // self.own.values[:, 0].size
        count = min(count, fitting - fitting % (2 * self.shifts))
        values = (statistic(self.term, held.values[:, :count]) for held in (self.own, self.scaled))
        return [
            one.reshape(-1, 2, self.shifts * one.shape[1]).mean(axis=1).reshape(count // 2, -1)
            for one in values
        ]


def _unseen_tail(beyond: Array, pairs: int) -> Array:
    """The error that so many pairs leave by missing the far tail of the terms `beyond` the quadratic one.

    The shifts do not show it, since they all miss it. A quartic term's extreme grows like log(pairs)^2.
    """
    shown = beyond[:pairs]
    extreme = np.abs(shown).max(axis=0) * (np.log(pairs) / np.log(len(shown))) ** 2
    return tuning.TAIL_BEYOND_EXTREME * extreme / pairs


def controls(samples: Samples) -> Mapping[Term, Control]:
    """Of the terms whose probes are all there, with no failure among them."""
    found = {}
    for term in samples:
        if isinstance(term.probe, Cubature):
            own, step = term.own, term.probe.step
            parts = own, own.probed(ScaledSamples(step)), term, own.probed(STEP_TEST)
            if all(0 < samples.usable(part) == (part.probe.size or samples[part].seen) for part in parts):
                found[own] = Control(own, step, samples.shifts, *(samples[part] for part in parts))
    return found
