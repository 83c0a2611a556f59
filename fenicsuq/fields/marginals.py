"""The distribution of a field's value at a point, as a map of a standard normal variable."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fenicsuq.errors import InputError, require_finite, require_positive
from fenicsuq.fields.scipy_laws import PanelRule, trusted_range
from fenicsuq.model import Array

if TYPE_CHECKING:
    from fenicsuq.fields.piecewise import PiecewisePolynomial


type OfPosition = float | Callable[[Array], ArrayLike]
type Moment = OfPosition | Mapping[str, OfPosition]
"""A number, a function of points (n, dim), or one of these for each of some groups of cells."""


def _checked(name: str, moment: Moment, require: Callable[[str, object], None]) -> Moment:
    if isinstance(moment, Mapping) and moment and not any(isinstance(m, Mapping) for m in moment.values()):
        return {layer: _checked(f"the {name} of {layer!r}", m, require) for layer, m in moment.items()}  # type: ignore[misc]
    if callable(moment):
        return moment
    require(name, moment)
    return float(moment)  # type: ignore[arg-type]


def _require_std(name: str, value: object) -> None:
    require_positive(name, value, or_zero=True)


@dataclass(frozen=True)
class _ByMoments:
    mean: Moment
    std: Moment

    def __post_init__(self) -> None:
        require_mean = require_finite if isinstance(self, Gaussian) else require_positive
        object.__setattr__(self, "mean", _checked("mean", self.mean, require_mean))
        object.__setattr__(self, "std", _checked("std", self.std, _require_std))


@dataclass(frozen=True)
class Gaussian(_ByMoments):
    """Normal values.

    Args:
        mean: a number, a function of points (n, dim), or a dictionary that has one of these for each layer,
            by the name of its group of cells.
        std: the standard deviation, in any of the same forms.
    """

    mean: Moment = 0.0
    std: Moment = 1.0


@dataclass(frozen=True)
class LogNormal(_ByMoments):
    """Lognormal values.

    Args:
        mean: of the values, and not of their logarithm. It may vary with the position, as for `Gaussian`.
        std: the standard deviation of the values, which may vary too.
    """

    @classmethod
    def from_log(cls, mean: Moment, std: Moment) -> "LogNormal":
        """The distribution of exp(mean + std Z), with Z standard normal.

        Args:
            mean: of the natural logarithm. It may vary with the position, as for `Gaussian`.
            std: the standard deviation of the logarithm, which may vary too.
        """
        mean, std = _checked("mean", mean, require_finite), _checked("std", std, _require_std)
        if not (isinstance(mean, float) and isinstance(std, float)):
            return cls(
                _joined(lambda m, s: np.exp(m + s**2 / 2), mean, std),
                _joined(lambda m, s: np.exp(m + s**2 / 2) * np.sqrt(np.expm1(s**2)), mean, std),
            )
        if abs(mean) + std * std > 300:
            raise InputError(f"exp({mean} + {std} Z) is out of range; from_log takes the logarithm's moments")
        value_mean = math.exp(mean + std**2 / 2)
        return cls(value_mean, value_mean * math.sqrt(math.expm1(std**2)))


def _joined(formula: Callable[[Array, Array], Array], first: Moment, second: Moment) -> Moment:
    """The moment that is this formula of two others."""
    pair = first, second
    if layers := [set(moment) for moment in pair if isinstance(moment, Mapping)]:
        if layers[0] != layers[-1]:
            raise InputError("from_log needs the same layers in its mean and its std")
        return {
            layer: _joined(formula, *(m[layer] if isinstance(m, Mapping) else m for m in pair))  # type: ignore[misc]
            for layer in sorted(layers[0])
        }
    return lambda points: formula(*(np.asarray(m(points) if callable(m) else m, dtype=float) for m in pair))


@dataclass(frozen=True)
class Gamma(_ByMoments):
    """Gamma-distributed values: shape (mean / std)^2 and scale std^2 / mean.

    Args:
        mean: of the values. It may vary with the position, as for `Gaussian`.
        std: their standard deviation, which may vary too.
    """


class SciPyDistribution(Protocol):
    """One of SciPy's, which has no public type for them."""

    def cdf(self, x: Array, /) -> Array: ...


type StatedMarginal = Gaussian | LogNormal | Gamma | SciPyDistribution


class Marginal(ABC):
    """What stands behind a stated marginal."""

    is_linear = False
    """Whether the values are normal themselves."""

    @abstractmethod
    def transform(self, normal: Array) -> Array:
        """Overwrite standard normal values, C-contiguous, with the values of equal probability."""

    @abstractmethod
    def identity(self) -> object:
        """The numbers that tell this distribution from others. Fingerprints hold them."""

    @abstractmethod
    def to_normal(self, values: Array) -> Array:
        """The inverse of `transform`. It is not finite for a value that is out of range."""

    @property
    def reach(self) -> tuple[float, float]:
        """The normal values between which `transform` can be trusted."""
        return -math.inf, math.inf

    def moments(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the values, where the normal variable has these."""
        normals, weights = np.polynomial.hermite_e.hermegauss(2 if self.is_linear else 48)
        median, first, second = self.transform(means.copy()), *np.zeros((2, len(means)))
        for normal, weight in zip(normals, weights / weights.sum(), strict=True):
            departure = self.transform(means + np.sqrt(variances) * normal) - median
            first += weight * departure
            second += weight * departure**2
        return median + first, np.sqrt(np.maximum(second - first**2, 0.0))

    def relative_variance(self) -> float:
        """Variance over mean square, from five quantiles. It ranks fields whose units differ."""
        values = self.transform(np.linspace(-1.0, 1.0, 5) * math.sqrt(2))
        return float(values.var() / np.mean(values**2)) if np.ptp(values) else 0.0


@dataclass(frozen=True)
class _OfFamily(Marginal):
    family: str
    mean: float
    std: float

    def identity(self) -> object:
        # Without the last digits, in which exp and log differ between machines.
        return self.family, f"{self.mean:.11e}", f"{self.std:.11e}"


class _NormalValues(_OfFamily):
    is_linear = True

    def transform(self, normal: Array) -> Array:
        normal *= self.std
        normal += self.mean
        return normal

    def to_normal(self, values: Array) -> Array:
        return (values - self.mean) / self.std


class _LogNormalValues(_OfFamily):
    def transform(self, normal: Array) -> Array:
        log_variance = math.log1p((self.std / self.mean) ** 2)
        normal *= math.sqrt(log_variance)
        np.exp(normal, out=normal)
        normal *= self.mean * math.exp(-log_variance / 2)
        return normal

    def to_normal(self, values: Array) -> Array:
        log_variance = math.log1p((self.std / self.mean) ** 2)
        return (np.log(values / self.mean) + log_variance / 2) / math.sqrt(log_variance)


class _ByQuantiles(Marginal):
    """The map F^-1(Phi(z)), tabulated (Blondeel et al. 2020, section 3.1.4)."""

    @abstractmethod
    def _below(self, probability: Array) -> Array:
        """The values that have this probability below them."""

    @abstractmethod
    def _above(self, probability: Array) -> Array:
        """The values that have this probability above them."""

    def _exact(self, normal: Array) -> Array:
        # Each half goes by its own tail, since Phi(z) rounds to 1 for large z.
        tail = np.maximum(special.ndtr(-np.abs(normal)), np.finfo(float).tiny)
        lower = normal <= 0
        values = np.empty_like(normal)
        values[lower], values[~lower] = self._below(tail[lower]), self._above(tail[~lower])
        return values

    @cached_property
    def _table(self) -> "PiecewisePolynomial":
        from fenicsuq.fields.piecewise import PiecewisePolynomial  # Numba is slow to import

        return PiecewisePolynomial(self._exact, -6.0, 6.0, rtol=5e-13)

    def transform(self, normal: Array) -> Array:
        return self._table.overwrite(normal)


class _GammaValues(_ByQuantiles, _OfFamily):
    def _below(self, probability: Array) -> Array:
        return special.gammaincinv((self.mean / self.std) ** 2, probability) * (self.std**2 / self.mean)

    def _above(self, probability: Array) -> Array:
        return special.gammainccinv((self.mean / self.std) ** 2, probability) * (self.std**2 / self.mean)

    def to_normal(self, values: Array) -> Array:
        shape, scaled = (self.mean / self.std) ** 2, values * self.mean / self.std**2
        return normal_between(special.gammainc(shape, scaled), special.gammaincc(shape, scaled))


def normal_between(below: Array, above: Array) -> Array:
    """The normal values that have these probabilities on their two sides, each from its smaller tail."""
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


class _SciPyMarginal(_ByQuantiles):
    """A frozen distribution of scipy.stats, or one of its newer random variables."""

    def __init__(self, distribution: Any):
        frozen = hasattr(distribution, "ppf")
        try:
            self._lower = distribution.ppf if frozen else distribution.icdf
            self._upper = distribution.isf if frozen else distribution.iccdf
            self._cdf, self._tail = distribution.cdf, distribution.sf if frozen else distribution.ccdf
            usable = math.isfinite(self._lower(0.5))
        except (AttributeError, TypeError):
            usable = False
        if not usable:
            raise InputError(
                "a marginal must be Gaussian(...), LogNormal(...), Gamma(...) or a SciPy distribution with "
                f"valid parameters, such as scipy.stats.beta(2, 5), not this {type(distribution).__name__}"
            )

    def _below(self, probability: Array) -> Array:
        return self._lower(probability)

    def _above(self, probability: Array) -> Array:
        return self._upper(probability)

    def to_normal(self, values: Array) -> Array:
        """A value that has a probability of its own goes to the middle of that."""
        sides = np.stack([np.nextafter(values, -np.inf), values])
        normal = normal_between(self._cdf(sides).mean(axis=0), self._tail(sides).mean(axis=0))
        spread = np.ptp(self._exact(np.array([-1.0, 1.0])))
        is_taken = np.isclose(self._exact(normal), values, rtol=1e-6, atol=1e-9 * spread)
        return np.where(is_taken, normal, np.nan)

    @cached_property
    def reach(self) -> tuple[float, float]:
        return trusted_range(self._exact, self._cdf, self._tail)

    @cached_property
    def _rule(self) -> PanelRule:
        return PanelRule(self.transform, self.reach)

    def moments(self, means: Array, variances: Array) -> tuple[Array, Array]:
        return self._rule.moments(means, variances)

    def identity(self) -> object:
        """Some quantiles, and the probabilities below them, in which alone discrete ones may differ."""
        quantiles = self._exact(np.linspace(-4, 4, 32))
        return [f"{number:.7e}" for number in (*quantiles, *self._cdf(quantiles))]


def varies(given: StatedMarginal) -> bool:
    """Whether it depends on the position."""
    return isinstance(given, _ByMoments) and not (
        isinstance(given.mean, float) and isinstance(given.std, float)
    )


def as_marginal(given: StatedMarginal) -> Marginal:
    """Of one that does not vary."""
    match given:
        case Gaussian(float(mean), float(std)):
            return _NormalValues("gaussian", mean, std)
        case LogNormal(float(mean), float(std)):
            return _LogNormalValues("lognormal", mean, std)
        case Gamma(float(mean), float(std)):
            is_normal_to_round_off = std <= 1e-8 * mean
            return (_NormalValues if is_normal_to_round_off else _GammaValues)("gamma", mean, std)
    return _SciPyMarginal(given)


STANDARD_NORMAL = as_marginal(Gaussian())
