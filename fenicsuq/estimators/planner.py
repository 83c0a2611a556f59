"""The decisions of the driver: from the samples so far, what to sample next.

The next plan is a pure function of the present one and its samples.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.estimators import allocation, index_sets, tuning
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.index_sets import TotalDegree, backward_neighbours, is_within
from fenicsuq.estimators.lines import side_bundles
from fenicsuq.estimators.settings import Settings
from fenicsuq.estimators.terms import Layout, Plan, Term
from fenicsuq.model import Array, Index

_DOMINANT_BIAS = math.sqrt(1 - tuning.NEGLIGIBLE_SQUARE)
"""The share of the tolerance above which a bias leaves only a small share to the variance."""


class _Step(NamedTuple):
    """A way to lower the bias."""

    plan: Plan
    price: float
    bias: Array
    """What it is expected to leave."""


@dataclass(frozen=True)
class Planner:
    settings: Settings
    layout: Layout
    cost: Callable[[Term], float]

    def first_plan(self, stored: Plan | None = None) -> Plan:
        """Warm-up samples on the starting set, and all that a stored run had planned."""
        limit = self.layout.limit
        if self.settings.index is None:
            positions = index_sets.starting_set(self.settings.index_set, limit)
        else:
            positions = frozenset(itertools.product(*(range(most + 1) for most in limit)))
        plan = Plan(positions, stored.counts if stored else {})
        if stored and self.settings.has_tolerance:
            is_own = len(min(stored.positions)) == len(limit)
            positions |= {
                p for p in (stored if is_own else self.adopt(stored)).positions if is_within(p, limit)
            }
        return self._with_positions(plan, positions)

    def adopt(self, plan: Plan) -> Plan:
        """The same counts, with the positions of this layout whose terms they hold."""
        finest = {self.layout.position(index) for (index, *_), *_ in plan.counts}
        positions: set[Index] = set()
        for position in sorted(finest):
            if self.layout.difference(position) in plan.counts and positions.issuperset(
                backward_neighbours(position)
            ):
                positions.add(position)
        return Plan(frozenset(positions), plan.counts, _inner(positions))

    def next_plan(self, plan: Plan, now: Assessment) -> Plan | None:
        """None if the tolerance is met, or nothing more is worth doing."""
        if not self.settings.has_tolerance:
            return None
        goal = self.goal(now)
        if (now.rmse <= goal).all():
            return self.with_counts(plan, self._least_counts(now, goal).items()) or self._confirming_level(
                plan, now
            )
        # Continuation: aim at the next unmet tolerance of a geometric sequence.
        steps = math.ceil(math.log((now.rmse / goal).max(), self.settings.continuation)) - 1
        for step in range(max(steps, 0), -1, -1):
            if better := self._improve(plan, now, goal * self.settings.continuation**step, goal):
                return better
        return None

    def _least_counts(self, now: Assessment, goal: Array) -> dict[Term, float]:
        """The samples without which a small error is not believed."""
        base = now.summands[0]
        enough = tuning.RARE_EVENT_WARMUPS * self._warmup(base)
        if not (self.settings.target or now.variance.any()) and np.isin(now.value, (0, 1)).all():
            # Outputs that have all been 0, or 1, may be events that have not happened yet.
            return {base: min(4 * now.moments[base].seen, enough)}
        if self.settings.warmup is not None:
            return {}
        for_tails = allocation.warmup_count(math.inf, now.kurtosis.max(), self.settings.shifts)
        least: dict[Term, float] = dict.fromkeys(now.summands, for_tails)
        if now.moments[base].jump.any():
            # An output that repeats a value may jump to it from afar between two levels, and rarely.
            work = enough * self.cost(base) / len(now.summands) / 2
            for term, count in now.counts_to_show_jumps(goal).items():
                least[term] = max(for_tails, work / self.cost(term), min(count, enough))
        return least

    def _confirming_level(self, plan: Plan, now: Assessment) -> Plan | None:
        """One more level where the levels prove little: they are few and cheap, or follow no law yet."""
        if self.layout.multi_index or not self.can_refine(now):
            return None
        (depth,) = max(plan.positions)
        finer = self._with_positions(plan, plan.positions | {(depth + 1,)}, tuning.LEAST_WARMUP)
        price, spent = self._price(plan, finer), self._work(plan.counts.items())
        is_cheap = depth < 3 and price <= tuning.SMALL_WORK * spent
        # Where a level takes less than twice the work of the last, as degrees do, a few span too little.
        last, following = (self.cost(self.layout.difference((level,))) for level in (depth, depth + 1))
        matters = now.discretisation.whole**2 > 2 * tuning.NEGLIGIBLE_SQUARE * self.goal(now) ** 2
        is_cheap |= following < 2 * last and price <= spent / 2 and bool(matters.any())
        return finer if is_cheap or (price <= spent and now.is_unresolved.any()) else None

    def goal(self, now: Assessment) -> Array:
        return self.settings.goal(now.value)

    def variance_budget(self, bias: Array, tolerance: Array) -> Array:
        """All that the bias leaves. Beside a dominant bias, a far smaller sampling error is of no use."""
        enough = np.maximum(tolerance**2 / 2, (tuning.NEGLIGIBLE_ERROR * bias) ** 2)
        return np.where(bias < _DOMINANT_BIAS * tolerance, tolerance**2 - bias**2, enough)

    def needed_counts(self, now: Assessment, budget: Array, rate: float | None = None) -> dict[Term, float]:
        """Without a `rate`, QMC is expected to do as well as it can, so that it is never overshot."""
        counts = np.array([now.moments[term].seen for term in now.summands], dtype=float)
        costs = np.array([self.cost(term) for term in now.summands])
        rate = 1 if self.settings.shifts == 1 else rate or 2
        return dict(
            zip(
                now.summands, allocation.optimal_counts(now.shares / budget, counts, costs, rate), strict=True
            )
        )

    def can_refine(self, now: Assessment) -> bool:
        return self.settings.index is None and self.layout.limit not in now.positions

    def _improve(self, plan: Plan, now: Assessment, tolerance: Array, goal: Array) -> Plan | None:
        budget = self.variance_budget(now.bias, tolerance)
        if self.layout.single_level:
            # Samples of one level are lost when the level changes, so settle the level first.
            reduced = self._reduce_bias(plan, now, goal)
        else:
            # A bias is judged best from samples that are needed anyway.
            surely_needed = np.maximum(tolerance**2, budget)
            reduced = self._reduce_variance(plan, now, surely_needed)
            # What may be noise waits for the samples of the next tolerance, if there is one.
            may_wait = (tolerance > goal).any() and now.discretisation.is_noise[
                np.argmax(now.bias / tolerance)
            ]
            if not (reduced or may_wait):
                reduced = self._reduce_bias(plan, now, tolerance)
            if may_wait and not reduced and (now.bias > tuning.LARGE_BIAS * tolerance).any():
                return None
        return reduced or self._reduce_variance(plan, now, budget)

    def _reduce_variance(self, plan: Plan, now: Assessment, budget: Array) -> Plan | None:
        if (now.variance <= budget).all():
            return None
        grown = self.with_counts(plan, self.needed_counts(now, budget).items())
        if grown is None or self.settings.shifts == 1:
            return grown
        # The sizes of a QMC rule are far apart, so that growing some terms may spare the others.
        old, new = (np.array([one.counts[term] for term in now.summands]) for one in (plan, grown))
        costs = np.array([self.cost(term) for term in now.summands])
        counts = allocation.without_surplus(now.shares / budget, old, new, costs, self.settings.shifts)
        return replace(plan, counts={**plan.counts, **dict(zip(now.summands, counts.tolist(), strict=True))})

    def with_counts(self, plan: Plan, needed: Iterable[tuple[Term, float]]) -> Plan | None:
        shifts, growth = self.settings.shifts, self.settings.growth
        counts = {term: allocation.grow(plan.counts[term], count, shifts, growth) for term, count in needed}
        grown = replace(plan, counts={**plan.counts, **counts})
        return grown if grown != plan else None

    def _reduce_bias(self, plan: Plan, now: Assessment, tolerance: Array) -> Plan | None:
        """By finer indices or by more samples of noisy ones, whichever gains more for its price."""
        shares = now.bias / tolerance
        if shares.max() ** 2 <= tuning.NEGLIGIBLE_SQUARE:
            return None
        finer = self._refinement(plan, now, tolerance)
        # Without a finer index, a sharper view of the bias is the only way on.
        too_large = tuning.LARGE_BIAS if finer else _DOMINANT_BIAS
        worst = int(shares.argmax())
        steps = self._doublings(plan, now, worst, too_large * tolerance)
        is_noise = now.discretisation.is_noise[worst]
        if self.layout.single_level and is_noise and shares.max() > too_large and not steps:
            # No samples for the variance will sharpen these differences, and a finer one would be as noisy.
            last = list(now.differences.values())[-3:]
            return self.with_counts(plan, ((term, 2 * plan.counts[term]) for term in last))
        if finer and not (steps and is_noise):
            steps.append(finer)
        if not steps:
            return None
        best = max(steps, key=lambda step: ((now.bias**2 - step.bias**2) / tolerance**2).max() / step.price)
        if shares.max() > too_large:
            return best.plan
        # A smaller bias leaves more to the sampling error, which may repay its price.
        if self.layout.single_level and best is finer:
            return None
        budgets = (self.variance_budget(bias, tolerance) for bias in (now.bias, best.bias))
        before, after = (self._work(self.needed_counts(now, budget).items()) for budget in budgets)
        return best.plan if before - after > best.price else None

    def _doublings(self, plan: Plan, now: Assessment, output: int, enough: Array) -> list[_Step]:
        """Steps that double the samples of noisy differences, unless even three standard errors of noise
        would leave the bias above `enough`.
        """
        if tuning.NEGLIGIBLE_SQUARE * now.bias[output] ** 2 > enough[output] ** 2:
            return []
        noisy = list(now.discretisation.noisy_terms(output))
        if now.bias[output] - 3 * math.sqrt(2) * math.hypot(*(fall for _, fall in noisy)) > enough[output]:
            return []
        steps = []
        for terms, fall in noisy:
            if doubled := self.with_counts(plan, ((term, 2 * plan.counts[term]) for term in terms)):
                left = now.bias - fall / 2 * (np.arange(len(now.bias)) == output)
                steps.append(_Step(doubled, self._price(plan, doubled), left))
        return steps

    def _refinement(self, plan: Plan, now: Assessment, tolerance: Array) -> _Step | None:
        """The step that adds finer indices. Each is assumed to halve the bias that remains beyond it."""
        beyond: dict[Index, Array] = defaultdict(lambda: np.zeros_like(tolerance))
        for omission in now.discretisation.omissions:
            if omission.next:
                beyond[omission.next] += omission.size
        whole = sum(omission.size for omission in now.discretisation.omissions)
        matters = (sum(beyond.values()) > tuning.NEGLIGIBLE_ERROR * whole) & (
            now.bias**2 > tuning.NEGLIGIBLE_SQUARE * tolerance**2
        )
        if not matters.any():
            return None
        if self.settings.adaptive and self.layout.multi_index:
            gains = {position: float((size / tolerance)[matters].max()) for position, size in beyond.items()}
            positions = self._most_profitable(plan, gains)
        else:
            shape = self.settings.index_set or TotalDegree()
            positions = index_sets.next_set(plan.positions, shape, self.layout.limit)
        finer = self._with_positions(plan, positions)
        gained = sum(size for position, size in beyond.items() if position in positions) / (
            2 * whole + 1e-300
        )
        price = self._price(plan, finer) + self._later_work(plan, positions - plan.positions)
        return _Step(finer, price, now.bias * (1 - matters * gained))

    def _later_work(self, plan: Plan, joining: Iterable[Index]) -> float:
        """Beyond its warm-up, a new position is expected to need half the samples of those before it."""
        work = 0.0
        for position in joining:
            before = min(plan.counts.get(self.layout.difference(p), 0) for p in backward_neighbours(position))
            term = self.layout.difference(position)
            work += self.cost(term) * max(before / 2 - self._warmup(term), 0)
        return work

    def _most_profitable(self, plan: Plan, gains: dict[Index, float]) -> frozenset[Index]:
        """Algorithm 1 of Robbe et al., with all positions at once whose profit is half the best or more."""
        joining = {position: index_sets.missing_below(position, plan.positions) for position in gains}
        profits = {
            position: gain
            / self._work(
                (term, self._warmup(term)) for term in map(self.layout.difference, joining[position])
            )
            for position, gain in gains.items()
        }
        least = max(profits.values()) / 2
        return plan.positions.union(*(joining[position] for position in gains if profits[position] >= least))

    def _work(self, counts: Iterable[tuple[Term, float]]) -> float:
        return sum(self.cost(term) * count for term, count in counts)

    def _price(self, plan: Plan, larger: Plan) -> float:
        more = ((term, count - plan.counts.get(term, 0)) for term, count in larger.counts.items())
        return max(self._work(pair for pair in more if pair[1]), 1e-300)

    def _warmup(self, term: Term) -> int:
        settings = self.settings
        if settings.samples is not None:
            return settings.samples
        if settings.warmup is not None:
            return allocation.whole_shifts(settings.warmup, settings.shifts)
        relative_cost = self.cost(term) / self.cost(Term.plain((0,) * len(term.finest)))
        if self.layout.single_level:
            # Its sum has no neighbours to learn from, and its differences get no samples for the variance.
            relative_cost = min(relative_cost, 4) if term.is_plain else math.sqrt(relative_cost)
        return allocation.warmup_count(relative_cost, 3, settings.shifts)

    def terms(self, positions: frozenset[Index]) -> list[Term]:
        """The summands, and the terms that only show the bias."""
        layout, terms = self.layout, self.layout.summands(positions)
        if self.settings.index is None and not layout.multi_index:
            terms += [layout.difference(position) for position in sorted(positions)[1:]]
            terms += [
                term for side in side_bundles(layout, max(positions)[0]) for term in side.lines[0].terms
            ]
        return terms

    def _with_positions(self, plan: Plan, positions: frozenset[Index], most: float = math.inf) -> Plan:
        """New terms get their warm-up, or `most` samples."""
        terms = self.terms(positions)
        if self.settings.warmup is not None or self.layout.single_level:
            most = math.inf
        fixed = self.settings.samples or 0
        counts = {
            term: max(plan.counts.get(term) or int(min(self._warmup(term), most)), fixed) for term in terms
        }
        return Plan(positions, {**plan.counts, **counts}, _inner(positions))


def _inner(positions: Iterable[Index]) -> frozenset[Index]:
    return frozenset(below for position in positions for below in backward_neighbours(position))


def within_sample_limit(plan: Plan, before: Plan | None, most: int | None) -> Plan | None:
    """The plan, cut back in proportion to `most` samples in all. None if that leaves no step forward."""
    if most is None or sum(plan.counts.values()) <= most:
        return plan
    least = {term: max(before.counts.get(term, 2) if before else 2, 2) for term in plan.counts}
    spare, wanted = most - sum(least.values()), sum(plan.counts.values()) - sum(least.values())
    if spare < 0 and before is None:
        raise InputError(f"max_samples must be at least {sum(least.values())}: two for each index")
    if spare < 0:
        return None
    counts = {term: count + (plan.counts[term] - count) * spare // wanted for term, count in least.items()}
    return replace(plan, counts=counts) if before is None or counts != before.counts else None
