"""Finding the trend and the covariance of a field from its observations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, stats

from fenicsuq.errors import InputError, as_list, require_choice
from fenicsuq.fields.covariance import (
    BuiltInKernel,
    Exponential,
    Matern,
    Spherical,
    SquaredExponential,
    turned_axes,
)
from fenicsuq.fields.marginals import Gaussian, LogNormal
from fenicsuq.fields.observations import Data, Observations
from fenicsuq.fields.site.family import Family
from fenicsuq.fields.site.fit import FieldFit, Fitted, FittedModel, LeaveOneOut
from fenicsuq.fields.site.likelihood import MOST_EXACT, Likelihood, best_of, profile_end
from fenicsuq.fields.site.variogram import Classes, Variogram
from fenicsuq.handle import behind
from fenicsuq.model import Array
from fenicsuq.notes import Note, warning

_SPARE_OBSERVATIONS = 3  # beyond the parameters, or there is no residual to judge by
_NOTABLE_RATIO = 10  # of the ends of a length's interval


def fit_field(
    observations: Observations,
    kernel: type[BuiltInKernel] = Exponential,
    marginal: type[Gaussian | LogNormal] = Gaussian,
    *,
    trend: int | Sequence[int] = (),
    anisotropic: bool = False,
    angle: float | Sequence[float] = 0.0,
    nugget: bool = True,
    smoothness: float | None = None,
    method: str = "likelihood",
) -> FieldFit:
    """The mean or trend, variance, lengths and nugget that suit some observations, with their uncertainty.

    Args:
        observations: the measured values. Their noise is allowed for.
        kernel: the class `Exponential`, `Spherical`, `Matern` or `SquaredExponential`.
        marginal: the class `Gaussian`, or `LogNormal` to fit the logarithm of the values.
        trend: the numbers of the axes along which the mean changes linearly, such as 1 for y.
        anisotropic: fit one length for each axis.
        angle: turns those axes, in degrees, as for `Matern`.
        nugget: whether to fit a nugget.
        smoothness: of a Matérn kernel. By default it is fitted too.
        method: "likelihood", or "variogram" for weighted least squares on the variogram, as gstat has it.
    """
    if not isinstance(observations, Observations):
        raise InputError(f"fit_field needs Observations(points, values), not a {type(observations).__name__}")
    if kernel not in (Exponential, Spherical, Matern, SquaredExponential) or marginal not in (
        Gaussian,
        LogNormal,
    ):
        raise InputError(
            "fit_field takes classes without their numbers: a kernel such as fq.Spherical, and the marginal "
            "fq.Gaussian or fq.LogNormal"
        )
    require_choice("method", method, ["likelihood", "variogram"])
    if smoothness is not None and kernel is not Matern:
        raise InputError("only a Matern kernel takes a smoothness")
    data = behind(observations)
    dim, angles = data.points.shape[1], tuple(as_list(angle))
    if any(angles) and not anisotropic:
        raise InputError("an angle has no effect on one length; give anisotropic=True")
    Matern((1.0,) * dim, 1.0 if smoothness is None else smoothness, angle=angles)
    axes = as_list(trend)
    if not all(axis in range(dim) and not isinstance(axis, bool) for axis in axes) or len(set(axes)) < len(
        axes
    ):
        raise InputError(f"trend must be one or more numbers of axes, from 0 to {dim - 1}, not {trend!r}")

    problem = _Fitter(data, marginal is LogNormal, [int(axis) for axis in axes], turned_axes(angles))
    family = Family(kernel, problem.points, dim if anisotropic else 1, bool(nugget), smoothness)
    problem.require_to_tell(family)
    found = (problem.by_likelihood if method == "likelihood" else problem.by_variogram)(family)
    return FieldFit(problem.findings(family, *found, angles))


class _Fitter:
    """The values on their Gaussian scale, centred and in units of their spread about a plain trend."""

    def __init__(self, data: Data, is_logarithmic: bool, trend: list[int], axes: Array | None):
        self._data, self._is_logarithmic, self._trend = data, is_logarithmic, trend
        if is_logarithmic and len(bad := np.flatnonzero(data.values <= 0)):
            raise InputError(
                f"{data.name(bad)}: a lognormal field cannot take the value {data.values[bad[0]]:g}"
            )
        # A row that stands twice is no second measurement, and would rule out any nugget.
        rows = np.column_stack([data.points, data.values, data.noise])
        _, self._rows, self._copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        places, values, noise = data.points[self._rows], data.values[self._rows], data.noise[self._rows]
        if is_logarithmic:
            values, noise = np.log(values), np.sqrt(np.log1p((noise / values) ** 2))
        self._centre, self._spans = places.mean(axis=0), np.ptp(places, axis=0)[trend]
        self.points = places - self._centre if axes is None else (places - self._centre) @ axes.T
        along = (places - self._centre)[:, trend] / np.where(self._spans > 0, self._spans, 1.0)
        self._regressors = np.column_stack([np.ones(len(values)), along])
        self._offset = values.mean()
        residuals = values - self._regressors @ np.linalg.lstsq(self._regressors, values)[0]
        self._unit = residuals.std() if residuals.std() > 1e-12 * np.abs(values).max() else math.nan
        self._values, self._residuals = (values - self._offset) / self._unit, residuals / self._unit
        self._noise_variances = (noise / self._unit) ** 2

    def require_to_tell(self, family: Family) -> None:
        terms = self._regressors.shape[1]
        needed = (
            terms
            + 1
            + family.length_count
            + family.has_nugget
            + family.is_smoothness_free
            + _SPARE_OBSERVATIONS
        )
        if (count := len(np.unique(self.points, axis=0))) < needed:
            raise InputError(f"this fit needs observations at {needed} points or more, and has {count}")
        if math.isnan(self._unit):
            raise InputError(
                "the observations do not vary about their mean or trend, so there is no field to fit"
            )
        if np.linalg.matrix_rank(self._regressors, 1e-6) < terms:
            raise InputError(
                "the observations do not spread along each axis of the trend; leave some out of it"
            )
        if len(flat := np.flatnonzero(family.extents <= 1e-9 * family.extents.max())):
            raise InputError(
                f"the data cannot tell a length along axis {flat[0]}, since they do not spread along it; "
                "leave out anisotropic=True, and take that length from experience"
            )
        exact = self.points[self._noise_variances == 0]
        if not family.has_nugget and len(np.unique(exact, axis=0)) < len(exact):
            raise InputError("different exact values at one point need a nugget; leave out nugget=False")

    def _likelihood(self, family: Family, metric: Array) -> Likelihood:
        return Likelihood(
            family, np.column_stack([self._values, self._regressors]), self._noise_variances, metric
        )

    def by_likelihood(self, family: Family) -> tuple[Array, Array]:
        """The best vector, and those (parameters, 2, parameters) at the ends of each entry's interval."""
        likelihood, bounds = self._likelihood(family, np.ones(self.points.shape[1])), family.bounds
        is_large = len(self.points) > MOST_EXACT
        best = best_of(likelihood.deviance, family.starts(), bounds, tries=2 if is_large else 5)
        if is_large and family.length_count > 1:  # Its neighbours were the nearest in the wrong sense.
            likelihood = self._likelihood(family, family.lengths(best))
            best = best_of(likelihood.deviance, [best], bounds, tries=1)
        ends = [
            [profile_end(likelihood.deviance, best, bounds, n, side) for side in (0, 1)]
            for n in range(len(best))
        ]
        return best, np.array(ends)

    def by_variogram(self, family: Family) -> tuple[Array, Array]:
        metric = np.ones(self.points.shape[1])
        for _ in range(3 if family.length_count > 1 else 1):
            classes = Classes(family, self._noise_variances, metric)
            best = classes.fit(classes.semivariances(self._residuals[:, None])[:, 0], family.starts())
            metric = family.lengths(best)
        refits = classes.refits(best, self._regressors)
        ends = refits[np.argsort(refits, axis=0)[[len(refits) // 40, -1 - len(refits) // 40]].T]
        return best, ends

    def findings(self, family: Family, best: Array, ends: Array, angles: tuple[float, ...]) -> FittedModel:
        limits = np.einsum("psp->ps", ends)
        limits = np.column_stack([np.minimum(limits[:, 0], best), np.maximum(limits[:, 1], best)])
        is_open = np.abs(limits - family.bounds) < 1e-3
        # The lengths and the variance can grow together, until the bound of one length stops them all.
        lengths, longest = family.of_lengths, family.bounds[family.of_lengths, 1] - 1e-3
        is_stopped = ends[: lengths.stop, 1, lengths] > longest
        is_open[: lengths.stop, 1] |= (is_stopped & (best[lengths] < longest)).any(axis=1) | is_stopped.all(
            axis=1
        )
        positive = [
            Fitted(math.exp(value), *np.where(opens, [0.0, math.inf], np.exp(limit)).tolist())
            for value, limit, opens in zip(best, limits, is_open, strict=True)
        ]
        nugget = Fitted(0.0, 0.0, 0.0)
        if family.has_nugget:
            entry = family.of_lengths.stop
            nugget = Fitted(
                family.nugget(best), *np.where(is_open[entry], [0.0, 1.0], limits[entry]).tolist()
            )
        mean, *slopes = self._fitted_trend(family, best, ends[family.of_lengths])
        classes, square = Classes(family, self._noise_variances, family.lengths(best)), self._unit**2
        measured = classes.semivariances(self._residuals[:, None])[:, 0]
        log_likelihood, check = self._check(family, best)
        found = FittedModel(
            self._data,
            self._is_logarithmic,
            family.stated(best, angles, nugget.value if nugget.value > 1e-6 else 0.0),
            self._centre,
            mean,
            dict(zip(self._trend, slopes, strict=True)),
            Fitted(square * positive[0].value, square * positive[0].low, square * positive[0].high),
            tuple(positive[family.of_lengths]),
            nugget,
            positive[-1] if family.is_smoothness_free else None,
            log_likelihood,
            Variogram(
                classes.distances,
                square * measured,
                square * classes.modelled(best),
                classes.pairs,
                classes.axes,
            ),
            check,
            notes=(),
        )
        return replace(found, notes=tuple(_doubts(found)))

    def _fitted_trend(self, family: Family, best: Array, ends: Array) -> list[Fitted]:
        """Its variance is averaged over each length's uncertainty, by a three-point Gauss rule."""
        likelihood = self._likelihood(family, family.lengths(best))
        coefficients, covariance = likelihood.trend(best)
        variances = covariance.diagonal()
        for pair in ends:
            at_ends = [
                t.covariance.diagonal() + (t.coefficients - coefficients) ** 2
                for t in map(likelihood.trend, pair)
            ]
            variances = np.maximum(variances, (4 * covariance.diagonal() + np.sum(at_ends, axis=0)) / 6)
        units = self._unit / np.append(1.0, self._spans)
        values = coefficients * units + self._offset * np.eye(len(units))[0]
        widths = stats.t.ppf(0.975, len(self._values) - len(units)) * np.sqrt(variances) * units
        return [Fitted(v, v - w, v + w) for v, w in zip(values.tolist(), widths.tolist(), strict=True)]

    def _check(self, family: Family, best: Array) -> tuple[float, LeaveOneOut]:
        """The log-likelihood, and all predictions at once, each with a trend of its own (Dubrule 1983)."""
        factor = linalg.cholesky(family.matrix(best, self._noise_variances).T, lower=True, overwrite_a=True)
        whitening = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        basis = np.linalg.qr(whitening @ self._regressors)[0]
        residuals = whitening @ self._values
        residuals -= basis @ (basis.T @ residuals)
        precisions = np.einsum("ij,ij->j", whitening, whitening) - np.square(basis.T @ whitening).sum(axis=0)
        precisions = np.maximum(precisions, 1e-12)
        errors = residuals @ whitening / precisions
        predicted = self._offset + self._unit * (self._values - errors)
        log_likelihood = (stats.norm.logpdf(residuals) + np.log(whitening.diagonal() / self._unit)).sum()
        if self._is_logarithmic:
            predicted = np.exp(predicted)
            log_likelihood -= np.log(self._data.values[self._rows]).sum()
        return float(log_likelihood), LeaveOneOut(
            predicted[self._copies], (errors * np.sqrt(precisions))[self._copies]
        )


def _doubts(found: FittedModel) -> Iterator[Note]:
    for axis, length in enumerate(found.lengths):
        name = f"the length along axis {axis}" if len(found.lengths) > 1 else "the correlation length"
        if not length.low and math.isinf(length.high):
            sentence = "The data cannot tell {name}: any length fits them. Try several from experience."
        elif not length.low:
            sentence = "The data cannot tell {name}, only that it is below {high:.3g}: they are sparse."
        elif math.isinf(length.high):
            sentence = (
                "The data cannot tell {name}, only that it is above {low:.3g}: they cover too small an area, "
                "or hold a trend."
            )
        elif length.high > _NOTABLE_RATIO * length.low:
            sentence = "The data tell {name} only roughly: it is between {low:.3g} and {high:.3g}."
        else:
            continue
        # JSON has no infinity.
        ends = {"low": length.low} | ({"high": length.high} if math.isfinite(length.high) else {})
        yield warning("uncertain-length", sentence, name=name, **ends)
    check, count = found.leave_one_out, len(found.data.values)
    if not 0.75 - 2 / math.sqrt(count) < check.spread < 1.2 + 2 / math.sqrt(count):
        sentence = "Leaving one out gives {ratio:.2g} times the predicted errors; try another kernel."
        yield warning("poor-fit", sentence, ratio=check.spread)
    if len(outliers := np.flatnonzero(np.abs(check.scores) > stats.norm.isf(0.0005 / count))):
        sentence = "The other observations make these very unlikely, so check them: {rows}."
        yield warning("outliers", sentence, rows=found.data.name(outliers))
    is_skewed = stats.skew(check.scores) > 0.3 + 2.5 * math.sqrt(6 / count)
    if is_skewed and not found.is_logarithmic and found.data.values.min() > 0:
        yield warning(
            "skewed-errors", "The errors are skewed towards high values; try the marginal LogNormal."
        )
