"""The figures that a user reads off a run."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError
from fenicsuq.estimators import convergence
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.caveats import caveats
from fenicsuq.estimators.digits import plus_minus_each
from fenicsuq.estimators.distribution import OutputDistribution
from fenicsuq.estimators.estimator import Estimator, assess_target
from fenicsuq.estimators.index_sets import on_axis
from fenicsuq.estimators.run import Round, Run
from fenicsuq.estimators.terms import Term
from fenicsuq.handle import Handle
from fenicsuq.model import Array, Finding, Index
from fenicsuq.notes import Note, gravest_first, sentences

type PerOutput = Any
"""A float if the model has one output, else an array whose last axis runs over the outputs."""


@dataclass(frozen=True)
class Estimate:
    """A statistic and its root mean square error, bias included. It unpacks into the two.

    Attributes:
        value: the estimate of the statistic.
        error: its root mean square error, which is infinite if the samples cannot tell it.
    """

    value: PerOutput
    error: PerOutput

    def __repr__(self) -> str:
        return plus_minus_each(self.value, self.error)

    def __iter__(self) -> Iterator[PerOutput]:
        return iter((self.value, self.error))

    def __array__(self, *_: object, **__: object) -> NoReturn:
        # As a tuple, mean + 2 * std would silently mix values and errors.
        raise TypeError("an Estimate is no number; calculate with its .value or its .error")


class Rates(NamedTuple):
    """The fitted rates: arrays over the directions for a multi-index method, and NaN if unknown.

    Attributes:
        alpha: from level to level, the mean of the differences falls by 2^alpha.
        beta: their variance falls by 2^beta.
        gamma: the cost of a sample grows by 2^gamma.
    """

    alpha: float | Array
    beta: float | Array
    gamma: float | Array


@dataclass(frozen=True)
class IndexStatistics:
    """One term of the sum: the difference between an index and its coarser neighbours.

    Attributes:
        index: the finest index of the difference.
        label: that index in words, such as "degree 3".
        dofs: its number of unknowns, if the model has such a thing.
        samples: how many samples were taken, the failed ones included.
        failed: how many of them failed and were skipped.
        seconds: the time spent on them and on their control variate, added over all ranks.
        cost: of one sample, in the unit of the cost model.
        mean: of the difference.
        variance: of one sample of the difference.
        kurtosis: of the difference. It is 3 for a normal distribution, and larger for heavy tails.
        output_mean: the mean of the output itself on this index.
        output_variance: the variance of the output itself on this index.
        active: whether an adaptive set has not yet grown beyond this index.
    """

    index: Index
    label: str
    dofs: int | None
    samples: int
    failed: int
    seconds: float
    cost: float
    mean: PerOutput
    variance: PerOutput
    kurtosis: PerOutput
    output_mean: PerOutput
    output_variance: PerOutput
    active: bool
    route: str = ""
    """How a UFL model was solved there: "batched" or "general". The notes say why, if it is the slow one."""


class FinishedRun:
    """A run that is over, with each assessment of it made once."""

    def __init__(self, run: Run):
        self.run = run
        self.is_empty = not run.sampled_positions()
        self._distributions: dict[str, OutputDistribution] = {}

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.run)

    @property
    def mean(self) -> Assessment:
        return self.estimator.mean

    @cached_property
    def target(self) -> Assessment:
        return assess_target(self.run) if self.run.settings.target else self.mean

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        return gravest_first(
            [*(() if self.is_empty else caveats(self.run, self.estimator)), *self.run.notes()]
        )

    def distribution(self, output: str) -> OutputDistribution:
        if output not in self._distributions:
            self._distributions[output] = OutputDistribution(Estimator(self.run, output))
        return self._distributions[output]


class Summary(Handle[FinishedRun]):
    def __init__(self, run: Run, /):
        super().__init__(FinishedRun(run))
        self._run = run

    def _per_output(self, values: Callable[[], Array]) -> PerOutput:
        return squeeze(np.full(len(self.outputs), np.nan) if self._inner.is_empty else values())

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._run.outputs

    @property
    def mean(self) -> PerOutput:
        """The estimated mean of each output."""
        return self._per_output(lambda: self._inner.mean.value)

    @property
    def rmse(self) -> PerOutput:
        """The root mean square error of the mean: its sampling error and its bias together."""
        return self._per_output(lambda: self._inner.mean.rmse)

    @property
    def sampling_error(self) -> PerOutput:
        """The standard error of the mean, with a margin for the doubt about its own size."""
        return self._per_output(lambda: np.sqrt(self._inner.mean.variance))

    @property
    def bias(self) -> PerOutput:
        """The estimated discretisation error that is left in the mean; zero if a fixed index was sought."""
        return self._per_output(lambda: self._inner.mean.bias)

    def interval(self, probability: float = 0.95) -> tuple[PerOutput, PerOutput]:
        """The ends of the interval about the mean that holds the exact mean, bias included.

        Args:
            probability: how likely the interval is to hold it.
        """
        if np.ndim(probability) or not 0 < _numbers(probability) < 1:
            raise InputError(f"the probability of an interval must lie between 0 and 1, not {probability!r}")
        half = self._per_output(lambda: self._inner.mean.half_width(probability))
        return self.mean - half, self.mean + half

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met, or the fixed number of samples taken."""
        return not self._inner.is_empty and convergence.is_converged(self._run, self._inner.target)

    @property
    def message(self) -> str:
        """Whether the tolerance was met and, if not, why and what to do."""
        return convergence.message(self._run, None if self._inner.is_empty else self._inner.target)

    @property
    def notes(self) -> tuple[str, ...]:
        """What else bears on the answer, such as skipped samples or a truncated field; warnings first."""
        return sentences(self._inner.notes)

    @property
    def cost(self) -> float:
        """Of all samples, in the unit of the cost model."""
        return self._run.cost

    @property
    def seconds(self) -> float:
        """Wall time of the last call that worked on this run."""
        return self._run.seconds

    @property
    def history(self) -> tuple[Round, ...]:
        """The error, the cost and the index set after each round of sampling."""
        return tuple(self._run.history)

    @cached_property
    def indices(self) -> tuple[IndexStatistics, ...]:
        """The levels or indices that the estimate adds up."""
        return () if self._inner.is_empty else tuple(map(self._statistics_of, self._inner.mean.summands))

    def _statistics_of(self, term: Term) -> IndexStatistics:
        held, card = self._inner.estimator.samples[term], self._run.terms[term]
        return IndexStatistics(
            index=term.finest,
            label=card.label,
            dofs=card.dofs,
            samples=held.seen,
            failed=held.seen - held.difference.count,
            seconds=sum(one.seconds for other, one in self._run.samples.items() if other.own == term),
            cost=card.cost,
            mean=squeeze(self._inner.mean.moments[term].mean),
            variance=squeeze(held.difference.variance),
            kurtosis=squeeze(held.difference.kurtosis),
            output_mean=squeeze(held.finest.mean),
            output_variance=squeeze(held.finest.variance),
            route=self._run.findings.get(term.finest, Finding()).route_name,
            active=term.finest in self._run.active(),
        )

    @cached_property
    def rates(self) -> Rates:
        """Fitted from level 1 on, to the largest mean and variance over the outputs."""
        layout = self._run.settings.layout(self._run.model.max_index)
        directions = len(layout.limit)
        samples = self._run.samples if self._inner.is_empty else self._inner.estimator.samples
        slopes = np.full((3, directions), np.nan)
        for d, most in enumerate(layout.limit):
            axis = (layout.difference(on_axis(directions, d, level)) for level in range(1, most + 1))
            line = list(itertools.takewhile(lambda term: self._run.samples.usable(term) > 0, axis))
            moments = [samples[term].difference for term in line]
            slopes[:, d] = (
                -_slope([np.abs(held.mean).max() for held in moments]),
                -_slope([held.variance.max() for held in moments]),
                _slope([self._run.terms[term].cost for term in line]),
            )
        return Rates(*map(squeeze, slopes))

    @cached_property
    def variance(self) -> Estimate:
        """The variance of each output."""
        if self._inner.is_empty:
            return Estimate(self.mean, self.rmse)
        found = self._inner.estimator.variance()
        return Estimate(squeeze(np.maximum(found.value, 0)), squeeze(found.rmse))

    @property
    def std(self) -> Estimate:
        """The standard deviation of each output."""
        variance, error = np.atleast_1d(*self.variance)
        root, above, below = np.sqrt([variance, variance + error, np.maximum(variance - error, 0)])
        return Estimate(squeeze(root), squeeze(np.maximum(above - root, (above - below) / 2)))

    def cdf(self, x: ArrayLike, output: str | None = None) -> Estimate:
        """The probability that an output is at most `x`: monotone in `x`, and within [0, 1].

        Args:
            x: a value of the output, or an array of them.
            output: the name of one output. By default all are taken.
        """
        return self._of_distribution(OutputDistribution.cdf, x, output)

    def exceedance(self, limit: ArrayLike, output: str | None = None) -> Estimate:
        """The probability that an output is above `limit`.

        Args:
            limit: a value of the output, or an array of them.
            output: the name of one output. By default all are taken.
        """
        below = self.cdf(limit, output)
        return Estimate(1 - below.value, below.error)

    def quantile(self, probability: ArrayLike, output: str | None = None) -> Estimate:
        """The value below which an output stays with this probability.

        Its error is infinite where the samples do not reach that far into the tail.

        Args:
            probability: a number between 0 and 1, or an array of them.
            output: the name of one output. By default all are taken.
        """
        if not ((_numbers(probability) > 0) & (_numbers(probability) < 1)).all():
            raise InputError(f"a probability must lie between 0 and 1, not {probability!r}")
        return self._of_distribution(OutputDistribution.quantile, probability, output)

    def density(self, x: ArrayLike, output: str | None = None) -> Estimate:
        """The probability density of an output, by a Gaussian kernel.

        Args:
            x: a value of the output, or an array of them.
            output: the name of one output. By default all are taken.
        """
        return self._of_distribution(OutputDistribution.density, x, output)

    def _of_distribution(
        self,
        statistic: Callable[[OutputDistribution, float], tuple[float, float]],
        at: ArrayLike,
        output: str | None,
    ) -> Estimate:
        points, names = _numbers(at), self.outputs[self._run.columns(output)]
        found = np.full((2, points.size, len(names)), np.nan)
        for column, name in enumerate([] if self._inner.is_empty else names):
            for row, point in enumerate(points.flat):
                found[:, row, column] = statistic(self._inner.distribution(name), point)
        return Estimate(*(squeeze(part.reshape(*points.shape, len(names))) for part in found))


def _numbers(values: ArrayLike) -> Array:
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "iuf" or np.isnan(numbers).any():
        raise InputError(f"expected a number or an array of numbers, not {values!r}")
    return numbers.astype(float)


def squeeze(values: Array) -> PerOutput:
    """Without the last axis if that runs over a single output."""
    if values.shape[-1] > 1:
        return values.copy()
    return float(values[0]) if values.ndim == 1 else values[..., 0]


def _slope(sizes: list[float]) -> float:
    levels = [level for level, size in enumerate(sizes) if 0 < size < np.inf]
    return np.polyfit(levels, np.log2(np.take(sizes, levels)), 1)[0] if len(levels) > 1 else np.nan
