"""What `probability` returns."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from fenicsuq.analyses.answer import AnalysisResult, Answer
from fenicsuq.analyses.rare.plan import Failure, ProbabilityPlan
from fenicsuq.errors import InputError
from fenicsuq.estimators.digits import plus_minus
from fenicsuq.estimators.summary import Estimate
from fenicsuq.model import Array
from fenicsuq.report.bars import bars
from fenicsuq.report.text import TextTable
from fenicsuq.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROOT_ERROR = 3e-4
"""What the roots along the lines may leave, as a share of the probability."""

_SHARE_OF_CURVATURE = 0.2
"""The error of a parabola through three limits, as a share of its distance from the straight line."""


class ProbabilityAnswer(Answer[ProbabilityPlan]):
    def __init__(self, plan: ProbabilityPlan, run: Result):
        super().__init__(plan, run)
        question = plan.question
        self.value, self.error = (np.nan, np.inf) if plan.bound is None else (0.0, plan.bound)
        limit, limit_error = (np.nan, np.inf) if question.limit is None else (question.limit, 0.0)
        if run.indices and plan.sampling:
            if question.probability is None:
                self.value, self.error = float(np.clip(run.mean, 0, 1)), float(run.rmse)
                self.error = float(np.hypot(self.error, ROOT_ERROR * self.value))
            else:
                self.value = question.probability
                limit, limit_error, self.error = _inverted(
                    plan.sampling.limits, run.mean, run.rmse, self.value
                )
        self.limit = Estimate(question.sign * limit + 0.0, limit_error)
        tolerance = max(plan.tol or 0.0, (plan.rtol or 0.0) * self.value)
        is_sound = not plan.doubt and (plan.bound is not None or (run.converged and self.value > 0))
        self.converged = bool(is_sound and self.error <= tolerance * (1 + 1e-9))
        self.message = self._verdict(f"the error is {self.error:.2e}, the tolerance {tolerance:.2e}")

    def _verdict(self, figures: str) -> str:
        plan, run = self.plan, self.run
        if plan.bound is not None:
            verdict = "Converged" if self.converged else "No estimate"
            return f"{verdict}: the limit was never reached. The probability is below about {plan.bound:.0e}."
        if self.converged:
            return f"Converged: {figures}."
        if plan.doubt:
            return f"Not converged: {plan.doubt}."
        if not run.converged:
            return self.shortfall
        if plan.question.probability is not None:
            return f"Not converged: {figures}. To check this limit, ask for its probability."
        return "Not converged: the pilot found failures, but no sample did; raise warmup."

    @property
    def form(self) -> float:
        failure = self.plan.failure
        return np.nan if failure is None or failure.distance is None else float(ndtr(-failure.distance))

    @property
    def method(self) -> str:
        sampling = self.plan.sampling
        return "none" if sampling is None else "lines" if sampling.lines else "subset simulation"

    @property
    def modes(self) -> int:
        sampling = self.plan.sampling
        return len(sampling.lines.places) if sampling and sampling.lines else 0

    def headline(self) -> tuple[str, str]:
        question, output = self.plan.question, self.plan.subject.output
        side = "above" if question.sign > 0 else "below"
        if question.probability is None:
            asked = f"The probability that {output} is {side} {self.limit.value:.10g}"
            found = Estimate(self.value, self.error)
        else:
            asked = f"The limit that {output} is {side} with probability {question.probability:g}"
            found = self.limit
        if self.plan.bound is not None and question.probability is None:
            return asked, f"below {self.error:.0e}"
        return asked, "unknown" if np.isnan(found.value) else plus_minus(*found)

    def table(self) -> TextTable | None:
        if not self.value > 0:
            return None
        ways = f", for {self.modes} way{'s' * (self.modes > 1)} to fail" * bool(self.modes)
        rows = [["reliability index", f"{-ndtri(self.value):.3f}"], ["method", self.method + ways]]
        if self.form >= 0:
            rows.insert(1, ["probability by FORM", f"{self.form:.3g}"])
        return TextTable("Reliability", ["figure", "value"], rows)

    def failure(self) -> Failure:
        if self.plan.failure is None:
            raise InputError(f"there is no failure to show. {self.message}")
        return self.plan.failure

    def picture(self) -> "Figure":
        failure = self.failure()
        if failure.fields:
            return failure.fields.figure(is_signed=False)
        names = [f"xi[{column}]" for column in range(len(failure.xi))]
        return bars(names, {"": (failure.xi, None)}, "value at failure")

    def figures(self) -> Iterator[tuple[str, "Figure"]]:
        if failure := self.plan.failure:
            yield (
                "A typical failure" if failure.distance is None else "The most likely failure",
                self.picture(),
            )


def _inverted(
    limits: Array, probabilities: Array, errors: Array, wanted: float
) -> tuple[float, float, float]:
    """The limit that is exceeded with the wanted probability, its error, and that of the probability."""
    if not (probabilities[0] < 1 and probabilities[-1] > 0 and (np.diff(probabilities) < 0).all()):
        return float(limits[1]), np.inf, np.inf
    gaps = ndtri(wanted) - ndtri(probabilities)  # The limit is nearly linear in the reliability index.
    limit, slope = np.polynomial.polynomial.polyfit(gaps, limits - limits[1], 2)[:2]
    near = slice(0, 2) if gaps[1] > 0 else slice(1, 3)
    straight = np.polynomial.polynomial.polyfit(gaps[near], limits[near] - limits[1], 1)[0]
    density = np.exp(-(ndtri(wanted) ** 2) / 2) / np.sqrt(2 * np.pi) / abs(slope)
    # Beyond the three limits, errors grow with the distance.
    reach = max(np.abs(gaps[1]) / (gaps[2] - gaps[0]) * 2, 1.0)
    sampled = wanted * np.hypot(np.interp(0, gaps, errors / probabilities), ROOT_ERROR)
    error = reach * np.hypot(sampled, _SHARE_OF_CURVATURE * density * (limit - straight))
    return float(limits[1] + limit), float(error / density), float(error)


class Probability(AnalysisResult[ProbabilityAnswer]):
    """A probability of failure, and the limit that it belongs to."""

    @property
    def value(self) -> float:
        """The probability. It is 0 if the limit was never reached."""
        return self._inner.value

    @property
    def error(self) -> float:
        """Its root mean square error, bias included. If the limit was never reached, a bound on it."""
        return self._inner.error

    @property
    def limit(self) -> Estimate:
        """The limit, with a `value` and an `error`. The error is 0 unless the limit was sought."""
        return self._inner.limit

    @property
    def reliability_index(self) -> float:
        """The number of standard deviations beyond which a normal variable lies with this probability."""
        return float(-ndtri(self.value))

    @property
    def form(self) -> float:
        """The probability by the first-order reliability method, or NaN if no design point was found."""
        return self._inner.form

    @property
    def design_point(self) -> Array:
        """The inputs `xi` of the most likely failure or, where `form` is NaN, of a typical one."""
        return self._inner.failure().xi.copy()

    @property
    def method(self) -> str:
        """Either "lines" or "subset simulation", or "none" if the pilot was all."""
        return self._inner.method

    @property
    def modes(self) -> int:
        """How many ways to fail the lines follow. It is 0 for subset simulation, which needs no count."""
        return self._inner.modes

    def plot(self) -> "Figure":
        """The fields of the most likely failure or, for a model without any, its largest inputs."""
        return self._inner.picture()
