"""The one loop behind every method: sample, assess, plan."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from fenicsuq.errors import InputError, SampleError, require_positive
from fenicsuq.estimators import tuning
from fenicsuq.estimators.allocation import LIKELY_QMC_RATE
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.control_plan import ControlPlanner
from fenicsuq.estimators.estimator import Estimator
from fenicsuq.estimators.layout_choice import LayoutChoice
from fenicsuq.estimators.planner import Planner, within_sample_limit
from fenicsuq.estimators.run import Round, Run, Stop, TermCard
from fenicsuq.estimators.settings import ATTAINABLE_SAMPLES
from fenicsuq.estimators.targets import Exceedance
from fenicsuq.estimators.terms import Plan, Term
from fenicsuq.model import Array, Index, Simulator

_LEAST_RELATIVE_GOAL = 1e-14
"""A sum of doubles is not known to more digits."""

_LONG_RUN_SECONDS = 3600

_MOST_FAILURES = 64
"""If all but one of so many samples fail, skipping them leaves nothing worth estimating."""


class Driver:
    """Advances `run`. `sample()` computes what its plan lacks, and returns why it stopped, if it did."""

    def __init__(self, model: Simulator, run: Run, sample: Callable[[], Stop | None]):
        self._model, self._run, self._sample = model, run, sample
        self._index_cost = cache(self._checked_cost)
        self._modelled_cost = cache(self._sum_of_costs)
        layout = run.settings.layout(run.model.max_index)
        layouts = [layout] + [replace(layout, multi_index=False)] * run.settings.may_take_diagonal
        self._choice = LayoutChoice([Planner(run.settings, layout, self._cost) for layout in layouts])
        self._started = time.perf_counter()
        self._warned = False

    def drive(self, observe: Callable[[Assessment], None]) -> None:
        run = self._run
        before = run.plan if run.plan.positions else None
        wanted: Plan | None = self._choice.first_plan(before)
        stop: Stop | None = None
        while wanted:
            plan = within_sample_limit(wanted, before, run.settings.max_samples)
            if plan is None:
                stop = "max_samples"
                break
            self._adopt(plan)
            if stop := self._sample():
                break
            before = plan
            if wanted := self._replace_failures():
                continue
            planner, run.plan, now = self._choice.cheapest(run)
            self._record(now)
            observe(now)
            if run.settings.has_tolerance and (weights := run.weights()):
                wanted = planner.with_counts(run.plan, weights.least_counts(self._cost).items())
                if wanted or weights.have_collapsed:
                    continue
            if wanted := planner.next_plan(run.plan, now):
                wanted = self._with_controls(planner, now, wanted)
                # A control variate that is being tried may overturn any forecast.
                if not any(term.is_probe for term in wanted.counts.keys() - run.plan.counts.keys()):
                    self._forecast(planner, now)
        run.stop = stop

    def _with_controls(self, planner: Planner, now: Assessment, wanted: Plan) -> Plan:
        run, target = self._run, self._run.settings.target
        if not run.settings.control_variate or isinstance(target, Exceedance) or (target and run.weights()):
            return wanted
        estimator = Estimator(run, target.output if target else None)
        statistic = estimator.statistic(estimator.linearised_deviation) if target else Term.combine
        goal, most = planner.goal(now), run.settings.max_samples or math.inf
        needed = planner.needed_counts(now, self._final_budget(planner, now), LIKELY_QMC_RATE)
        needed = {term: min(count, most) for term, count in needed.items()}
        controller = ControlPlanner(estimator.samples, statistic, self._model.dimension, now, goal, needed)
        return controller.amend(run.plan, wanted)

    def _final_budget(self, planner: Planner, now: Assessment) -> Array:
        """The variance that will be allowed in the end, as far as is known."""
        goal = planner.goal(now)
        return planner.variance_budget(
            tuning.LARGE_BIAS * goal if _may_refine(planner, now) else now.bias, goal
        )

    def _checked_cost(self, index: Index) -> float:
        chosen = self._run.settings.cost
        cost = chosen(index) if callable(chosen) else self._model.cost(index)
        require_positive(f"the cost of index {index}", cost)
        return float(cost)

    def _cost(self, term: Term) -> float:
        """Of one sample. If measured, a term without samples is scaled from the costliest one with some."""
        samples = self._run.samples
        if self._run.settings.cost != "measured" or not samples:
            return self._modelled_cost(term)
        timed = term if term in samples else max(samples, key=self._modelled_cost)
        return self._seconds(timed) * self._modelled_cost(term) / self._modelled_cost(timed)

    def _sum_of_costs(self, term: Term) -> float:
        return sum(map(self._index_cost, term.indices))

    def _seconds(self, term: Term) -> float:
        held = self._run.samples[term]
        return max(held.seconds, 1e-9) / max(held.seen, 1)

    def _adopt(self, plan: Plan) -> None:
        run, model = self._run, self._model
        run.plan = plan
        for term in plan.counts.keys() - run.terms.keys():
            run.terms[term] = TermCard(model.describe(term.finest), model.dofs(term.finest), 0.0)
        self._price_terms()

    def _price_terms(self) -> None:
        terms = self._run.terms
        for term, card in terms.items():
            if card.cost != (cost := self._cost(term)):
                terms[term] = card._replace(cost=cost)

    def _replace_failures(self) -> Plan | None:
        """More samples for each term that has lost so many that it has no variance."""
        plan, samples = self._run.plan, self._run.samples
        own = {term: count for term, count in plan.counts.items() if not term.is_probe}
        lacking = {term: count for term, count in own.items() if samples.usable(term) < min(count, 2)}
        for term, count in lacking.items():
            if count >= _MOST_FAILURES:
                message = (
                    f"nearly all {count} samples on index {term.finest} failed; stop skipping to see why"
                )
                raise SampleError(message, term.finest)
        doubled = {term: 2 * count for term, count in lacking.items()}
        return replace(plan, counts={**plan.counts, **doubled}) if lacking else None

    def _record(self, now: Assessment) -> None:
        run = self._run
        self._price_terms()
        worst = now.rmse[run.settings.furthest(now.value, now.rmse)]
        indices = tuple(term.finest for term in now.summands)
        run.history.append(
            Round(float(worst), run.cost, time.perf_counter() - self._started, indices, run.active())
        )

    def _forecast(self, planner: Planner, now: Assessment) -> None:
        """Refuse a tolerance that is out of all reach, and warn of one that is far."""
        if self._run.settings.has_limit:
            return
        goal = planner.goal(now)
        worst = self._run.settings.furthest(now.value, now.rmse)
        wish = f"an error of {self._run.settings.tolerance(now.value)[worst]:.3g}"
        cure = "loosen the tolerance, or set max_seconds"
        if self._run.settings.tol is None and abs(now.value[worst]) < 3 * now.rmse[worst]:
            wish, cure = f"{wish} (rtol times a value that may be zero)", "give an absolute tol as well"
        if isinstance(self._run.settings.target, Exceedance):
            cure += "; for a rare event, use fenicsuq.probability"
        if goal[worst] < _LEAST_RELATIVE_GOAL * (abs(now.value[worst]) + now.rmse[worst]):
            raise InputError(f"{wish} is below the round-off of the output; {cure}")

        needed = planner.needed_counts(now, self._final_budget(planner, now), LIKELY_QMC_RATE)
        count = sum(needed.values())
        seconds = sum(self._seconds(term) * count for term, count in needed.items())
        projection = f"{wish} would take about {count:.1e} samples and {_duration(seconds)} of one core"
        if count > ATTAINABLE_SAMPLES and not _may_refine(planner, now):
            raise InputError(f"{projection}; {cure}")
        if seconds > _LONG_RUN_SECONDS and not self._warned:
            self._warned = True
            warnings.warn(f"{projection}; to spend less, {cure}", RuntimeWarning, stacklevel=1)


def _may_refine(planner: Planner, now: Assessment) -> bool:
    return planner.can_refine(now) and bool((now.bias > planner.goal(now)).any())


def _duration(seconds: float) -> str:
    for unit, length in (("years", 3.156e7), ("days", 86400), ("hours", 3600)):
        if seconds > 2 * length:
            return f"{seconds / length:.2g} {unit}"
    return f"{math.ceil(seconds / 60)} minutes"
