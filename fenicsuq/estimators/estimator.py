"""Multilevel estimates of a run's statistics. Each is the mean of some function of the output."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from fenicsuq.estimators import tuning
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.control import Statistic, controls
from fenicsuq.estimators.index_sets import is_within
from fenicsuq.estimators.moments import RunningMoments
from fenicsuq.estimators.run import Run
from fenicsuq.estimators.surrogate import Surrogate, surrogate
from fenicsuq.estimators.targets import Exceedance
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Array

type Function = Callable[[Array], Array]

_NO_WIDTH = 1e-100


def assess_target(run: Run) -> Assessment:
    """The statistic that the tolerance is aimed at."""
    target = run.settings.target
    estimator = Estimator(run, target.output if target else None)
    if isinstance(target, Exceedance):
        return estimator.exceedance(target.limit)
    return estimator.of_squares(estimator.linearised_deviation) if target else estimator.mean


class Estimator:
    """The mean is of all outputs. The other statistics are of `output` alone, if one is named."""

    def __init__(self, run: Run, output: str | None = None):
        self._run, self.columns, self.weights = run, run.columns(output), run.weights()
        self.samples = self.weights.linearised_samples if self.weights else run.samples
        """Those whose plain mean is the answer."""
        self._controls = controls(self.samples) if run.settings.control_variate else {}
        self._is_aimed, biased = run.settings.target is not None, run.settings.index is None
        self._assess = partial(Assessment, run.layout, run.sampled_positions(), biased=biased)

    @cached_property
    def mean(self) -> Assessment:
        extrapolates = self._run.settings.extrapolates and self._run.settings.index is None
        return self._assess(self._controlled(self.samples.moments()), extrapolates=extrapolates)

    def _controlled(
        self, moments: dict[Term, RunningMoments], statistic: Statistic | None = None
    ) -> dict[Term, RunningMoments]:
        served = moments.keys() & self._controls.keys()
        return moments | {term: self._controls[term].applied_to(moments[term], statistic) for term in served}

    @cached_property
    def _offsets(self) -> dict[Term, Array]:
        """(indices, 1, outputs): what moves every index's outputs so that their mean is the estimated one.

        A constant for each index leaves the sum telescoping. It brings coupled samples far closer
        together, so that fewer of them fall on opposite sides of a limit. An output that repeats
        values is left alone, since its levels agree on those.
        """
        mean = self.mean
        means = {p: mean.moments[term].mean[self.columns] for p, term in mean.differences.items()}
        tail = mean.tail[self.columns]
        offsets = {
            mean.layout.index(p): (self._jump == 0)
            * sum((part for q, part in means.items() if not is_within(q, p)), tail)
            for p in mean.positions
        }
        on_grid = {*mean.summands, *mean.differences.values()}
        return {
            term: np.array([[offsets[index] if term in on_grid else 0 * tail] for index in term.indices])
            for term in mean.terms
        }

    @cached_property
    def _outputs(self) -> dict[Term, Array]:
        return {term: self._run.samples[term].values[:, :, self.columns] for term in self.mean.terms}

    @cached_property
    def aligned(self) -> dict[Term, Array]:
        """The outputs (indices, samples, outputs) of each term, with their offsets."""
        return {term: values + self._offsets[term] for term, values in self._outputs.items()}

    def weights_of(self, term: Term) -> Array:
        """(indices, samples, 1)"""
        return self.weights.of(term) if self.weights else np.ones((*self._outputs[term].shape[:2], 1))

    def statistic(self, function: Function) -> Statistic:
        return lambda term, values: term.combine(function(values[:, :, self.columns] + self._offsets[term]))

    def _moments(
        self, values: Mapping[Term, Array], of_base: Function | None = None
    ) -> dict[Term, RunningMoments]:
        """As if the model had returned `values`. The surrogate serves if told their function `of_base`."""
        moments = {}
        for term, held in (self.weights.linearised(values) if self.weights else values).items():
            found = np.where(np.isnan(self._outputs[term][0]), np.nan, term.combine(held))
            if of_base and term == self.mean.summands[0] and self.surrogate:
                found -= self.surrogate.errors(of_base, len(found))
            moments[term] = RunningMoments(self.samples.shifts, found.shape[1])
            moments[term].add(found)
        return moments

    def of_bounded(self, function: Function) -> Assessment:
        moments = self._moments({term: function(values) for term, values in self.aligned.items()}, function)
        return self._assess(moments, stops_run=self._is_aimed)

    def of_squares(self, function: Function) -> Assessment:
        """Squares have heavy tails, so their error always gets its margin. The same probes control them."""
        moments = self._moments({term: function(values) for term, values in self.aligned.items()})
        moments = moments if self.weights else self._controlled(moments, self.statistic(function))
        return self._assess(moments, pooled=self._is_aimed)

    @cached_property
    def surrogate(self) -> Surrogate | None:
        """For one output on the term that is no difference."""
        base, is_normal = self.mean.summands[0], self._run.model.has_normal_inputs and not self.weights
        values = self.aligned[base][0]
        may_serve = base in self._controls and is_normal and values.shape[1] == 1 and not self._jump
        return surrogate(self._controls[base], self.columns, values) if may_serve else None

    @cached_property
    def spread(self) -> Array:
        return _spread(self.typical_values)

    @cached_property
    def _jump(self) -> Array:
        """Zero for a continuous output."""
        return self.mean.moments[self.mean.summands[0]].jump[self.columns]

    @cached_property
    def _efficiency(self) -> float:
        return self.weights.efficiency if self.weights else 1.0

    def ramp_width(self, term: Term) -> Array:
        """In a difference the indicator's step is a ramp this wide, so that a few samples can see it.

        That blurs only the correction, and `exceedance` counts it. Outputs that repeat values keep the step.
        """
        count = max(self.aligned[term].shape[1] * self._efficiency, 1)
        is_correction = not is_within(term.finest, self._typical.finest)
        return tuning.RAMP * self.spread * count**-0.4 * (self._jump == 0) * is_correction

    @cached_property
    def _typical(self) -> Term:
        """The first term whose outputs are spread about as widely as any. A coarse level may be constant."""
        base = self.mean.summands[0]
        terms = [t for t in self.mean.summands if t == base or len(self._finest_values(t)) >= tuning.WARMUP]
        spreads = np.array([_spread(self._finest_values(term)) for term in terms])
        return terms[np.argmax(np.sum(spreads >= spreads.max(axis=0) / 2, axis=1))]

    @cached_property
    def typical_values(self) -> Array:
        """(samples, outputs) of a cheap level that shows the shape of the distribution."""
        return self._finest_values(self._typical)

    def _finest_values(self, term: Term) -> Array:
        values = self.aligned[term][0]
        values = self.weights.resampled(term, values) if self.weights else values
        return values[~np.isnan(values[:, 0])]

    def variance(self) -> Assessment:
        centre = self.mean.value[self.columns]
        # Centring on an estimated mean loses that estimate's variance.
        lost = np.nan_to_num(self.mean.variances[self.mean.summands[0]][self.columns], posinf=0)
        return self.of_squares(lambda values: (values - centre) ** 2 + lost)

    @cached_property
    def linearised_deviation(self) -> Function:
        """Its mean is the standard deviation, by the tangent to the square root at the estimated variance."""
        centre, variance = self.mean.value[self.columns], self.variance()
        root = np.sqrt(np.maximum(variance.value, np.nan_to_num(variance.rmse, posinf=0)))
        slope = np.divide(0.5, root, out=np.zeros_like(root), where=root > 0)
        return lambda values: root + slope * ((values - centre) ** 2 - root**2)

    def exceedance(self, limit: float) -> Assessment:
        widths = {term: np.maximum(self.ramp_width(term), _NO_WIDTH) for term in self.aligned}
        ramps = {term: _ramp(limit, widths[term], values) for term, values in self.aligned.items()}
        moments = self._moments(ramps, partial(_ramp, limit, widths[self.mean.summands[0]]))
        distances = np.abs(self.typical_values - limit)
        for term, held in moments.items():
            # Only samples near the limit count, and a few may all miss it. The typical values show how
            # many should not have, and the variance is at least that of those, or of one of them.
            count = max(held.count * self._efficiency, 1)
            if term.is_plain:
                least = 1.0 * (_spread(self._finest_values(term)) > 0)
            else:
                gaps = np.maximum(np.abs(term.combine(self.aligned[term])), self._jump)
                near = np.count_nonzero(distances <= widths[term] / 2 + np.nanmean(gaps, axis=0), axis=0)
                hits = np.minimum(count * (near + 0.5) / len(distances), 1)
                least = hits * np.nanmean(np.minimum(gaps / widths[term], 1) ** 2, axis=0)
            held.unseen_variance = np.maximum(least / count**2 - held.variance_of_mean, 0)
        # Ramps of different widths do not telescope. What each adds grows with its width squared, which
        # reveals it. More samples cure it, so it is counted with their variance.
        blurs = {}
        for term in self.mean.summands[1:]:
            wider = _ramp(limit, widths[term] * (1 + (widths[term] > _NO_WIDTH)), self.aligned[term])
            blurs[term] = np.nanmean(term.combine(self.weights_of(term) * (wider - ramps[term])), axis=0) / 3
        for term, blur in blurs.items():
            moments[term].unseen_variance += np.abs(blur * sum(blurs.values()))
        # Aligned levels hide the bias of the mean, and narrow ramps are too noisy to show a small one.
        step = partial(_smooth_step, limit, np.maximum(self.spread, _NO_WIDTH))
        assess = partial(self._assess, stops_run=self._is_aimed, pooled=False)
        smooth = assess(self._moments({term: step(values) for term, values in self._outputs.items()}))
        return assess(moments, bias_from=smooth)


def _spread(values: Array) -> Array:
    """A width of the distribution that outliers do not inflate, as in Silverman's rule; 0 for a constant."""
    between_quartiles = np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0) / 1.34
    deviation = values.std(axis=0)
    spread = np.where(between_quartiles > 0, np.minimum(deviation, between_quartiles), deviation)
    return np.where(spread > tuning.RELATIVE_ROUND_OFF * np.abs(values).max(axis=0), spread, 0)


def _smooth_step(limit: float, width: Array, values: Array) -> Array:
    """As steep as the ramp of this width, but without its kinks, on which mixed differences do not decay."""
    return ndtr(np.sqrt(2 * np.pi) * (values - limit) / width)


def _ramp(limit: float, width: Array, values: Array) -> Array:
    """Rises from 0 to 1 around the limit. Without a width it is the indicator of values > limit."""
    return np.clip((values - limit) / width + 0.5 * (width > _NO_WIDTH), 0, 1)
