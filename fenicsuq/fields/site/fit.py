"""What `fit_field` returns."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fenicsuq.errors import require_choice
from fenicsuq.fields.covariance import BuiltInKernel
from fenicsuq.fields.marginals import Gaussian, LogNormal
from fenicsuq.fields.observations import Data, observations_of
from fenicsuq.fields.random_field import RandomField
from fenicsuq.fields.site.likelihood import NORMAL_95
from fenicsuq.fields.site.variogram import Variogram
from fenicsuq.handle import Handle
from fenicsuq.model import Array
from fenicsuq.notes import Note
from fenicsuq.report import site_plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Fitted:
    """A fitted number and its 95 % interval. An end that the data leave open is 0 or infinite.

    Attributes:
        value: the best estimate.
        low: the lower end of the interval.
        high: its upper end.
    """

    value: float
    low: float
    high: float

    @property
    def error(self) -> float:
        """The standard error of a normal estimate whose interval is as wide."""
        return (self.high - self.low) / (2 * NORMAL_95)

    def __str__(self) -> str:
        return f"{self.value:.4g} ({self.low:.3g} to {self.high:.3g})"


@dataclass(frozen=True)
class LeaveOneOut:
    """Each observation as kriging predicts it from all the others.

    Attributes:
        predicted: the median of each prediction, in the field's own units.
        scores: each error over its predicted standard deviation. They should look standard normal.
    """

    predicted: Array
    scores: Array

    @property
    def coverage(self) -> float:
        """The share of the observations that lie within their 95 % band."""
        return float(np.mean(np.abs(self.scores) <= NORMAL_95))

    @property
    def spread(self) -> float:
        """The root mean square of the scores. Above 1, the fit is too sure of itself."""
        return float(np.sqrt(np.mean(self.scores**2)))


@dataclass(frozen=True, eq=False)
class FittedModel:
    data: Data
    is_logarithmic: bool
    covariance: BuiltInKernel
    centre: Array
    mean: Fitted
    slopes: dict[int, Fitted]
    variance: Fitted
    lengths: tuple[Fitted, ...]
    nugget: Fitted
    smoothness: Fitted | None
    log_likelihood: float
    variogram: Variogram
    leave_one_out: LeaveOneOut
    notes: tuple[Note, ...]

    def marginal(self, share: float = 1.0) -> Gaussian | LogNormal:
        gradient = [
            self.slopes[axis].value if axis in self.slopes else 0.0 for axis in range(len(self.centre))
        ]
        mean = (
            partial(_plane, self.mean.value, self.centre, np.array(gradient))
            if self.slopes
            else self.mean.value
        )
        return (LogNormal.from_log if self.is_logarithmic else Gaussian)(
            mean, math.sqrt(share * self.variance.value)
        )


def _plane(level: float, centre: Array, gradient: Array, points: Array) -> Array:
    return level + (points - centre) @ gradient


class FieldFit(Handle[FittedModel]):
    """A field that was fitted to observations. Print it to read it.

    For a lognormal field, the numbers are those of the natural logarithm of the values.

    Attributes:
        mean: the mean, or with a trend its value at `centre`.
        centre: the mean of the observations' points.
        slopes: of the trend, by the number of the axis.
        variance: about the trend, with the nugget but without the observations' stated noise.
        lengths: the correlation length, or one for each axis.
        nugget: the share of the variance that is independent from point to point.
        smoothness: of a Matérn kernel, if that was fitted.
        covariance: the fitted kernel, for a field.
        marginal: the fitted marginal, for a field.
        log_likelihood: of the values. Of two fits to the same data, the one with more is the likelier.
        variogram: the empirical and the fitted one.
        leave_one_out: how well the fit predicts each observation from the others.
        notes: what the data cannot tell, and where the fit is in doubt.
    """

    def __init__(self, found: FittedModel, /):
        super().__init__(found)
        self.mean, self.centre, self.slopes = found.mean, found.centre.copy(), dict(found.slopes)
        self.variance, self.lengths, self.nugget = found.variance, found.lengths, found.nugget
        self.smoothness, self.covariance, self.marginal = found.smoothness, found.covariance, found.marginal()
        self.log_likelihood, self.variogram = found.log_likelihood, found.variogram
        self.leave_one_out, self.notes = found.leave_one_out, tuple(map(str, found.notes))

    def field(self, kind: Any = RandomField, *, nugget: str = "ground", **options: object) -> Any:
        """The fitted field, conditioned on the observations. Results carry the notes of the fit.

        Args:
            kind: `RandomField`, `SPDEField` or `CirculantField`.
            nugget: "ground" keeps it in the field. "noise" takes it for measurement error, so that the
                field is continuous and passes near the observations.
            options: further arguments of that kind, such as `terms`.
        """
        require_choice("choice for nugget", nugget, ["ground", "noise"])
        found, share = self._inner, 1 - self.nugget.value * (nugget == "noise")
        data = replace(found.data, notes=(*found.data.notes, *found.notes), scatter=(1 - share) / share)
        covariance = replace(found.covariance, nugget=0.0) if nugget == "noise" else found.covariance
        return kind(covariance, found.marginal(share), observations=observations_of(data), **options)

    def plot(self) -> "Figure":
        """The variogram with its fit, and each observation against its prediction from the others."""
        found, variogram, check = self._inner, self.variogram, self.leave_one_out
        classes = (
            variogram.distances,
            variogram.semivariances,
            variogram.fitted,
            variogram.pairs,
            variogram.axes,
        )
        is_within = np.abs(check.scores) <= NORMAL_95
        return site_plots.fit(*classes, found.data.values, check.predicted, is_within, found.is_logarithmic)

    def __repr__(self) -> str:
        found, check = self._inner, self.leave_one_out
        rows = {"mean": self.mean} | {f"slope along {'xyz'[axis]}": s for axis, s in self.slopes.items()}
        rows["variance"] = self.variance
        for axis, length in enumerate(self.lengths):
            rows[f"length {axis}" if len(self.lengths) > 1 else "length"] = length
        rows |= {"nugget's share": self.nugget} | ({"smoothness": self.smoothness} if self.smoothness else {})
        what = f"{'the logarithms of ' * found.is_logarithmic}{len(found.data.values)} observations"
        return "\n".join(
            [
                f"{type(self.covariance).__name__} kernel fitted to {what}, with 95 % intervals",
                *(f"  {name:16}{fitted}" for name, fitted in rows.items()),
                f"Left out one by one, {100 * check.coverage:.0f} % lie within their 95 % band.",
                *self.notes,
            ]
        )
