"""Which terms get the quadratic control variate: the step test, then scaled samples while they pay.

As for the planner, each decision is a pure function of the present plan and its samples.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fenicsuq.estimators import tuning
from fenicsuq.estimators.allocation import LIKELY_QMC_RATE
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.control import Statistic, misfit
from fenicsuq.estimators.samples import MOST_CONTROLLED_VALUES, Samples
from fenicsuq.estimators.terms import Plan, Term
from fenicsuq.model import Array, Index
from fenicsuq.sampling.probes import STEP_TEST, STEPS, TESTED_PAIRS, Cubature, ScaledSamples, even_parts

_PAYING_GAIN = 2**LIKELY_QMC_RATE
"""Scaled samples double the work, and twice the samples would cut the variance by this much."""


@dataclass(frozen=True)
class ControlPlanner:
    """For one round. `needed` has the count that each summand is forecast to need in the end."""

    samples: Samples
    statistic: Statistic
    dimension: Callable[[Index], int]
    now: Assessment
    goal: Array
    needed: Mapping[Term, float]

    def amend(self, plan: Plan, wanted: Plan) -> Plan:
        """A term waits a round for its new probes, since it may then need far fewer samples."""
        counts = dict(wanted.counts)
        all_scaled = {term.own: term for term in plan.counts if isinstance(term.probe, ScaledSamples)}
        for term, shares in zip(self.now.summands, self.now.shares, strict=True):
            count, output = plan.counts[term], int(np.argmax(shares / self.goal**2))
            if wanted.counts[term] == count:
                continue
            if (scaled := all_scaled.get(term)) and plan.counts[scaled] == count:
                effect = self.now.moments[term].control
                if effect and effect.gain[output] >= _PAYING_GAIN:
                    counts[scaled] = wanted.counts[term]
            elif not scaled or 4 * plan.counts[scaled] <= count:  # unless it has only just been given up
                probes = self._probes(term, count, output, scaled)
                if any(plan.counts.get(probe, 0) < size for probe, size in probes.items()):
                    counts |= {**probes, term: count}
        return replace(wanted, counts=counts)

    def _probes(self, term: Term, count: int, output: int, scaled: Term | None) -> dict[Term, int]:
        """The next that are worth a try."""
        held, needed, size = self.samples[term], self.needed[term], 2 * self.dimension(term.finest)
        is_smooth = held.difference.count == count and not self.now.moments[term].jump[output]
        fits = len(term.indices) * self.samples.outputs * self.samples.shifts <= MOST_CONTROLLED_VALUES
        # What may be lost is a small share of the term's work. The cubature is paid for only after the test.
        is_cheap = (
            STEP_TEST.size <= tuning.SMALL_WORK * needed and tuning.CLEAR_GAIN * (size + count) <= needed
        )
        if not (is_smooth and fits and is_cheap and count in held.shift_means):
            return {}
        if self.samples.usable(test := term.probed(STEP_TEST)) < STEP_TEST.size:
            return {test: STEP_TEST.size}
        if not (step := scaled.probe.step if scaled else self._step(term, test, output)):
            return {}
        return {term.probed(ScaledSamples(step)): count, term.probed(Cubature(step, size)): size}

    def _step(self, term: Term, test: Term, output: int) -> float | None:
        """The one with the least misfit, if its quadratic term explains the samples' even part."""
        values, shifts = self.statistic(term, self.samples[test].values)[:, [output]], self.samples.shifts
        misfits = misfit(values)[:, 0]
        best = int(np.argmin(misfits / np.square(STEPS)))
        first = self.statistic(term, self.samples[term].values[:, : 2 * shifts])[:, output]
        even = first.reshape(2, shifts).mean(axis=0)[: 2 * TESTED_PAIRS]
        quadratic = even_parts(values)[best, :2].ravel()
        (own, both), (_, its) = np.cov(even, quadratic)
        if not its > 0:
            return None
        explains = own > tuning.CLEAR_GAIN * _PAYING_GAIN * (own - both**2 / its)
        is_exact = abs(both / its) * misfits[best] <= tuning.MOST_MISFIT * self.goal[output]
        return STEPS[best] if explains and is_exact else None
