"""The covariances among which a fit chooses, as a vector of numbers of about unit size."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fenicsuq.fields.covariance import BuiltInKernel, Matern, Stationary, as_stationary
from fenicsuq.model import Array

JITTER = 1e-9
"""A share of the variance that is always independent, against round-off."""

_SHORTEST, _LONGEST = 0.1, 20.0  # lengths over the closest spacing, and over the extent, of the points
_SMOOTHNESSES = (0.2, 5.0)  # data can hardly tell those beyond apart
_VARIANCES = (1e-4, 1e4)  # over that of the data
_LARGEST_NUGGET = 0.999  # at 1 the lengths would have no effect


@dataclass(frozen=True, eq=False)
class Family:
    """The vector holds log(variance), each log(length), and the nugget and log(smoothness) if they are free.

    `points` are along the kernel's axes, and the variance is in units of that of the data.
    """

    kernel: type[BuiltInKernel]
    points: Array
    length_count: int
    has_nugget: bool
    smoothness: float | None

    @property
    def is_smoothness_free(self) -> bool:
        return self.kernel is Matern and self.smoothness is None

    @property
    def of_lengths(self) -> slice:
        return slice(1, 1 + self.length_count)

    def nugget(self, vector: Array) -> float:
        return float(vector[1 + self.length_count]) if self.has_nugget else 0.0

    def lengths(self, vector: Array) -> Array:
        """One for each axis."""
        return np.exp(vector[self.of_lengths]) * np.ones(self.points.shape[1])

    def stated(
        self, vector: Array, angle: float | tuple[float, ...] = 0.0, nugget: float = 0.0
    ) -> BuiltInKernel:
        lengths = np.exp(vector[self.of_lengths]).tolist()
        length = lengths[0] if len(lengths) == 1 else tuple(lengths)
        if issubclass(self.kernel, Matern):
            return Matern(length, self.smoothness or math.exp(vector[-1]), angle=angle, nugget=nugget)
        return self.kernel(length, angle=angle, nugget=nugget)

    def smooth_part(self, vector: Array, squares: Array) -> Array:
        """The covariances, without the nugget, at offsets whose squares are (..., dim)."""
        kernel: Stationary = as_stationary(self.stated(vector))
        distances = np.ascontiguousarray(np.sqrt(squares @ self.lengths(vector) ** -2))
        return kernel.correlation(distances) * (math.exp(vector[0]) * (1 - self.nugget(vector)))

    def independent_part(self, vector: Array) -> float:
        return math.exp(vector[0]) * (self.nugget(vector) + JITTER)

    def matrix(self, vector: Array, noise_variances: Array) -> Array:
        """(n, n): the covariances of the measurements."""
        matrix = np.empty((len(self.points),) * 2)
        for start in range(0, len(matrix), 256):
            offsets = self.points[start : start + 256, None] - self.points
            matrix[start : start + 256] = self.smooth_part(vector, offsets**2)
        matrix.flat[:: len(matrix) + 1] += self.independent_part(vector) + noise_variances
        return matrix

    @cached_property
    def extents(self) -> Array:
        """Of the points, for each length."""
        sides = np.ptp(self.points, axis=0)
        return sides if self.length_count > 1 else np.linalg.norm(sides, keepdims=True)

    @cached_property
    def bounds(self) -> Array:
        """(parameters, 2). A length beyond them looks to the data like zero or infinity."""
        distinct = np.unique(self.points, axis=0)
        closest = np.quantile(KDTree(distinct).query(distinct, 2)[0][:, 1], 0.1)
        lengths = [(_SHORTEST * min(closest, e / 10), _LONGEST * e) for e in self.extents]
        nugget = [(0.0, _LARGEST_NUGGET)] * self.has_nugget
        return np.array(
            [*np.log([_VARIANCES, *lengths]), *nugget, *[np.log(_SMOOTHNESSES)] * self.is_smoothness_free]
        )

    def starts(self) -> list[Array]:
        """Spread over the lengths, since a fit may have several local optima."""
        shares = np.geomspace(0.01, 1.0, 9)
        lengths = [share * self.extents for share in shares]
        if self.length_count > 1:
            lengths += [share * self.extents.max() * np.ones(self.length_count) for share in shares]
        rests = [[nugget] * self.has_nugget + [0.0] * self.is_smoothness_free for nugget in (0.05, 0.4)]
        starts = [[0.0, *np.log(own), *rest] for own in lengths for rest in rests[: 1 + self.has_nugget]]
        return list(np.clip(starts, *self.bounds.T))
