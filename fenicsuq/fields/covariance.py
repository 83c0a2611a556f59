"""Covariance kernels of the Gaussian field beneath a marginal."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from scipy import special

from fenicsuq.errors import InputError, as_list, require_finite, require_positive
from fenicsuq.fields.region import Box, sides_of
from fenicsuq.model import Array

if TYPE_CHECKING:
    from fenicsuq.fields.piecewise import PiecewisePolynomial

_MAX_SMOOTHNESS = 1000  # the recurrence takes a step for each order
_FINGERPRINT_PAIRS = 20_000  # of points, by which a store knows a user's kernel


class _OfDistance:
    length: float | Sequence[float]
    angle: float | Sequence[float]
    nugget: float

    def __post_init__(self) -> None:
        lengths = as_list(self.length)
        finite = [length for length in lengths if not (isinstance(length, float) and length == math.inf)]
        for length in finite:
            require_positive("length", length)
        if not finite:
            raise InputError("length must be finite along some axis; what is constant is a RandomParameter")
        angles = as_list(self.angle)
        for angle in angles:
            require_finite("angle", angle)
        if any(angles) and len(angles) != {2: 1, 3: 3}.get(len(lengths)):
            raise InputError(
                "angle turns the axes of two lengths by one number of degrees, or those of three lengths by "
                f"(bearing, dip, roll); it cannot be {self.angle!r} for the length {self.length!r}"
            )
        object.__setattr__(self, "angle", tuple(map(float, angles)) if len(angles) != 1 else float(angles[0]))
        require_positive("nugget", self.nugget, or_zero=True)
        if self.nugget >= 1:
            raise InputError(f"nugget is a share of the variance, below 1, and cannot be {self.nugget}")
        if (norm := getattr(self, "norm", 2)) not in (1, 2):
            raise InputError(f"norm must be 1 or 2, not {norm!r}")
        floats = tuple(map(float, lengths))
        object.__setattr__(self, "length", floats if np.ndim(self.length) else floats[0])


@dataclass(frozen=True)
class Matern(_OfDistance):
    """2^(1 - nu) / Gamma(nu) s^nu K_nu(s), with s = sqrt(2 nu) distance / length and nu the smoothness.

    Args:
        length: the correlation length: one number, or one for each axis, of which some may be `math.inf`.
        smoothness: nu. At 0.5 the field is as rough as `Exponential`, and above 1 it has a slope.
        norm: that of the distance, 1 or 2.
        angle: turns the axes of the lengths, in degrees. In 2D it goes anticlockwise. In 3D it is (bearing,
            dip, roll): the first axis turns from x towards y, dips below the level, and is rolled about.
        nugget: the share of the variance that is independent from point to point.
    """

    length: float | Sequence[float]
    smoothness: float
    _: KW_ONLY
    norm: int = 2
    angle: float | Sequence[float] = 0.0
    nugget: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("smoothness", self.smoothness)
        if self.smoothness > _MAX_SMOOTHNESS:
            raise InputError(f"smoothness must be at most {_MAX_SMOOTHNESS}; its limit is SquaredExponential")
        object.__setattr__(self, "smoothness", float(self.smoothness))


@dataclass(frozen=True)
class Exponential(_OfDistance):
    """exp(-distance / length).

    Args:
        length: the correlation length: one number, or one for each axis, of which some may be `math.inf`.
        norm: that of the distance, 1 or 2. With 1, the expansion on a box is the analytic one.
        angle: turns the axes of the lengths, in degrees, as for `Matern`.
        nugget: the share of the variance that is independent from point to point.
    """

    length: float | Sequence[float]
    _: KW_ONLY
    norm: int = 2
    angle: float | Sequence[float] = 0.0
    nugget: float = 0.0


@dataclass(frozen=True)
class SquaredExponential(_OfDistance):
    """exp(-(distance / length)^2 / 2), the limit of ever smoother Matérn kernels.

    Args:
        length: the correlation length: one number, or one for each axis, of which some may be `math.inf`.
        angle: turns the axes of the lengths, in degrees, as for `Matern`.
        nugget: the share of the variance that is independent from point to point.
    """

    length: float | Sequence[float]
    _: KW_ONLY
    angle: float | Sequence[float] = 0.0
    nugget: float = 0.0


@dataclass(frozen=True)
class Spherical(_OfDistance):
    """1 - 1.5 r + 0.5 r^3 with r = distance / length, and 0 beyond the length.

    Args:
        length: the range: one number, or one for each axis, of which some may be `math.inf`.
        angle: turns the axes of the lengths, in degrees, as for `Matern`.
        nugget: the share of the variance that is independent from point to point.
    """

    length: float | Sequence[float]
    _: KW_ONLY
    angle: float | Sequence[float] = 0.0
    nugget: float = 0.0


@dataclass(frozen=True)
class Kernel:
    """A covariance of your own.

    Args:
        function: `function(x, y)`, of arrays of points (..., dim) that broadcast. The marginal has its
            stated mean and std where `function(x, x)` is 1.
    """

    function: Callable[[Array, Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a Kernel takes a function of two arrays of points, not {self.function!r}")


type BuiltInKernel = Matern | Exponential | SquaredExponential | Spherical
type StatedCovariance = BuiltInKernel | Kernel


class Covariance(ABC):
    """What stands behind each of the classes above."""

    @abstractmethod
    def matrix(self, x: Array, y: Array) -> Array:
        """(n, m): the covariances of the points x (n, dim) with the points y (m, dim)."""

    @abstractmethod
    def identity(self, box: Box) -> object:
        """The numbers that tell this kernel from others on the box. Fingerprints hold them."""

    def lengths(self, dim: int) -> Array:
        return np.ones(dim)

    def variances(self, points: Array) -> Array:
        """(n,): the diagonal of `matrix`."""
        return np.ones(len(points))

    def from_point(self, origin: Array, offsets: Array) -> Array:
        """(n,): the covariances of one point (dim,) with those at the offsets (n, dim) from it."""
        return self.matrix(origin[None], origin + offsets)[0]

    def along(self, axes: np.ndarray, restore: Callable[[Array], Array]) -> "Covariance":
        """The kernel in only those coordinates where `axes` is true. `restore` gives points the others."""
        raise NotImplementedError


@dataclass(frozen=True)
class Stationary(Covariance):
    """A function of the distance, in which each axis is divided by its correlation length."""

    length: float | Sequence[float]
    smoothness: float
    """As a Matérn kernel."""
    norm: int = 2
    is_tabulated: bool = False

    def identity(self, box: Box) -> object:
        return "matern", self.smoothness, self.lengths(len(box.lower)).tolist(), int(self.norm)

    def lengths(self, dim: int) -> Array:
        if np.shape(self.length) not in ((), (1,), (dim,)):
            raise InputError(f"length {self.length} must be one number, or one for each of the {dim} axes")
        return np.ones(dim) * self.length

    def along(self, axes: np.ndarray, restore: Callable[[Array], Array]) -> Covariance:
        return replace(self, length=tuple(self.lengths(len(axes))[axes].tolist()))

    def matrix(self, x: Array, y: Array) -> Array:
        return self.correlation(self.distances(x, y))

    def distances(self, x: Array, y: Array) -> Array:
        from scipy.spatial.distance import cdist  # slow to import, and not needed once bases are cached

        lengths = self.lengths(x.shape[1])
        return cdist(x / lengths, y / lengths, "cityblock" if self.norm == 1 else "euclidean")

    def correlation(self, distance: Array) -> Array:
        """At distances in units of the length, which it may overwrite."""
        if self.is_tabulated:
            with np.errstate(divide="ignore"):
                return _matern_table(self.smoothness).overwrite(np.log(distance, out=distance))
        return np.exp(-distance if self.smoothness == 0.5 else -0.5 * distance**2)


@dataclass(frozen=True)
class OfProfile(Stationary):
    """A kernel outside Matérn's family, which is known by its `profile` against the distance."""

    smoothness: float = math.nan
    profile: Callable[[Array], Array] = field(kw_only=True)

    def identity(self, box: Box) -> object:
        probed = self.profile(np.geomspace(1e-3, 30, 64)).astype(np.float32)
        return "profile", probed, self.lengths(len(box.lower)).tolist()

    def correlation(self, distance: Array) -> Array:
        return self.profile(distance)


def is_matern(kernel: Covariance) -> TypeGuard[Stationary]:
    """Of the 2-norm, and of a finite smoothness."""
    return isinstance(kernel, Stationary) and math.isfinite(kernel.smoothness) and kernel.norm == 2


def _spherical(distance: Array) -> Array:
    within = np.minimum(distance, 1.0)
    return 1 - within * (1.5 - 0.5 * within**2)


@dataclass(frozen=True)
class _OwnCovariance(Covariance):
    function: Callable[[Array, Array], Array]

    def variances(self, points: Array) -> Array:
        return np.array(self.function(points[:, None], points[:, None]), dtype=float).reshape(len(points))

    def along(self, axes: np.ndarray, restore: Callable[[Array], Array]) -> Covariance:
        return _OwnCovariance(lambda x, y: self.function(restore(x), restore(y)))

    def matrix(self, x: Array, y: Array) -> Array:
        values = np.array(self.function(x[:, None], y[None]), dtype=float)
        if values.shape != (len(x), len(y)) or not np.isfinite(values).all():
            raise InputError(
                f"the kernel must return one finite number for each pair of points: shape {(len(x), len(y))} "
                f"for arguments of shapes {x[:, None].shape} and {y[None].shape}; it gave {values.shape}"
            )
        return values

    def identity(self, box: Box) -> object:
        """Its values on probe points, for a function's text does not show what it refers to."""
        spread = np.arange(1, _FINGERPRINT_PAIRS + 1)[:, None] * np.sqrt([2, 3, 5])[: len(box.lower)] % 1
        nearby = spread + (0.5 - spread) * np.geomspace(0.5, 1e-4, _FINGERPRINT_PAIRS)[:, None]
        x, y = (box.lower + fractions * sides_of(box) for fractions in (spread, nearby))
        points = x[:128]
        values = self.matrix(points, points)
        if not np.allclose(values, values.T, atol=1e-12 * np.abs(values).max()) or values.trace() <= 0:
            raise InputError("the kernel must be symmetric in x and y, and positive where they are equal")
        return np.append(values, self.function(x[:, None], y[:, None])).astype(np.float32)


def as_stationary(given: BuiltInKernel) -> Stationary:
    """Along its own axes, and without its nugget."""
    if isinstance(given, Spherical):
        return OfProfile(given.length, profile=_spherical)
    if isinstance(given, Matern):
        return Stationary(given.length, given.smoothness, given.norm, is_tabulated=True)
    if isinstance(given, Exponential):
        return Stationary(given.length, 0.5, given.norm)
    return Stationary(given.length, math.inf)


@dataclass(frozen=True, eq=False)
class Structure:
    """All that a stated covariance says."""

    covariance: Covariance
    """Along its own axes, and without its nugget."""

    axes: Array | None = None
    """(dim, dim): a unit vector in each row, unless they are those of the coordinates."""

    nugget: float = 0.0

    @property
    def is_plain(self) -> bool:
        """Whether `covariance` alone serves, as it is."""
        is_finite = not isinstance(self.covariance, Stationary) or np.isfinite(self.covariance.length).all()
        return bool(is_finite and self.axes is None and not self.nugget)


def as_structure(given: StatedCovariance) -> Structure:
    if isinstance(given, _OfDistance):
        return Structure(as_stationary(given), turned_axes(as_list(given.angle)), float(given.nugget))
    if isinstance(given, Kernel):
        return Structure(_OwnCovariance(given.function))
    raise InputError(
        "a covariance must be Matern, Exponential, SquaredExponential, Spherical, Kernel or a model of "
        f"GSTools, not {given!r}"
    )


def as_covariance(given: StatedCovariance) -> Covariance:
    return as_structure(given).covariance


def turned_axes(degrees: Sequence[float]) -> Array | None:
    if not any(degrees):
        return None
    from scipy.spatial.transform import Rotation

    dim = 2 if len(degrees) == 1 else 3
    return Rotation.from_euler("ZYX", [*degrees, 0, 0][:3], degrees=True).as_matrix().T[:dim, :dim]


def matern_correlation(smoothness: float, distance: Array) -> Array:
    """From Bessel functions of low order, by a recurrence that cannot overflow (DLMF 10.29.1)."""
    s = np.clip(math.sqrt(2 * smoothness) * distance, 1e-100, 1e4)

    def direct(order: float) -> Array:
        return np.where(distance > 0, 2 * (s / 2) ** order * special.kv(order, s) / math.gamma(order), 1.0)

    raises = math.ceil(smoothness) - 2
    if raises <= 0:
        return direct(smoothness)
    start = smoothness - raises
    lower, upper = direct(start - 1), direct(start)
    for order in start + np.arange(raises):
        lower, upper = upper, upper + s**2 / (4 * order * (order - 1)) * lower
    return upper


@lru_cache(64)
def _matern_table(smoothness: float) -> "PiecewisePolynomial":
    """Against the logarithm of the distance, in which the cusp at zero is smooth."""
    from fenicsuq.fields.piecewise import PiecewisePolynomial  # Numba is slow to import

    return PiecewisePolynomial(
        lambda log: matern_correlation(smoothness, np.exp(log)), -12.0, 8.0, atol=1e-13
    )
