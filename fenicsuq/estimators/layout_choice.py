"""The default method's choice between the adaptive set and the diagonal, each of which can be far cheaper.

No forecast from a few coarse indices can tell which. So both are begun, and each round goes to the one
whose least possible cost is lower.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fenicsuq.estimators import tuning
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.estimator import assess_target
from fenicsuq.estimators.planner import Planner
from fenicsuq.estimators.run import Run
from fenicsuq.estimators.terms import Plan, Term

_ADAPTIVE_SHARE = 0.1
"""Of the diagonal's work, the most that an adaptive set may need: a ridge can hide beyond its edge."""


class Candidate(NamedTuple):
    planner: Planner
    plan: Plan
    now: Assessment


class LayoutChoice:
    """With one planner there is nothing to choose."""

    def __init__(self, planners: Sequence[Planner]):
        self._planners = planners
        self._assessed: dict[bool, tuple[dict[Term, int], Assessment]] = {}

    def first_plan(self, stored: Plan | None) -> Plan:
        plan, *_ = plans = [planner.first_plan(stored) for planner in self._planners]
        return replace(plan, counts={term: count for one in plans for term, count in one.counts.items()})

    def cheapest(self, run: Run) -> Candidate:
        if len(self._planners) == 1:
            return Candidate(self._planners[0], run.plan, assess_target(run))
        return min((self._candidate(planner, run) for planner in self._planners), key=_least_cost)

    def _candidate(self, planner: Planner, run: Run) -> Candidate:
        """The one that has had no samples since the last round is not assessed again."""
        plan, key = planner.adopt(run.plan), planner.layout.multi_index
        terms = set(planner.terms(plan.positions))
        counts = {term: count for term, count in plan.counts.items() if term.own in terms}
        if key not in self._assessed or self._assessed[key][0] != counts:
            self._assessed[key] = counts, assess_target(replace(run, plan=plan))
        return Candidate(planner, plan, self._assessed[key][1])


def _least_cost(candidate: Candidate) -> tuple[bool, float]:
    """Of all but the coarsest term, which both share. The work is taken to double to halve the bias."""
    planner, _, now = candidate
    goal = planner.goal(now)
    needed = planner.needed_counts(now, goal**2)
    work = sum(planner.cost(term) * needed.get(term, now.moments[term].seen) for term in now.terms[1:])
    work /= _ADAPTIVE_SHARE if planner.layout.multi_index else 1
    return bool((now.rmse > goal).any()), work * max((now.bias / goal).max() / tuning.LARGE_BIAS, 1)
