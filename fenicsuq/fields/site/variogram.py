"""The empirical variogram, and the fit of a kernel to it by weighted least squares.

The classes of distance and the weights are those that gstat takes by default (Pebesma 2004).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from fenicsuq.errors import InputError
from fenicsuq.fields.site.family import Family
from fenicsuq.model import Array

_CLASSES = 15
_COSINE_OF_A_DIRECTION = np.cos(np.radians(22.5))
_SIMULATIONS = 200  # five lie beyond each end of a 95 % interval


@dataclass(frozen=True)
class Variogram:
    """Half the mean squared difference of the values, less their trend and noise, in classes of distance.

    Attributes:
        distances: the mean distance of the pairs in each class.
        semivariances: those of the data.
        fitted: those of the fitted covariance.
        pairs: how many pairs each class has.
        axes: the axis along which its pairs lie, or 0 for all if the fit is isotropic.
    """

    distances: Array
    semivariances: Array
    fitted: Array
    pairs: np.ndarray
    axes: np.ndarray


class Classes:
    """The pairs of points by their distance, and with several lengths by their direction in `metric`."""

    def __init__(self, family: Family, noise_variances: Array, metric: Array):
        self._family, self._noise_variances, self._metric = family, noise_variances, metric
        count = _CLASSES * family.length_count
        sums = np.zeros((3 + family.points.shape[1], count))
        for _, labels, columns, offsets in self._pairs():
            terms = (
                np.ones(len(labels)),
                np.linalg.norm(offsets, axis=1),
                noise_variances[columns],
                *offsets.T,
            )
            sums += [np.bincount(labels, term, count) for term in terms]
        self._used = np.flatnonzero(sums[0])
        self.pairs, self.axes = sums[0, self._used].astype(int) // 2, self._used // _CLASSES
        self.distances, self._noise, *offsets_by_axis = sums[1:, self._used] / sums[0, self._used]
        along = np.array(offsets_by_axis).T
        self._squares = np.square(along * (self.distances / np.linalg.norm(along, axis=1))[:, None])

    def _pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Array]]:
        """Some pairs at a time, each in both orders: a point, the class, the other point, and the offset."""
        points, is_directed = self._family.points, self._family.length_count > 1
        widths = self._family.extents / (2 if is_directed else 3) / _CLASSES
        for start in range(0, len(points), 256):
            offsets = np.abs(points[start : start + 256, None] - points)
            distances, scaled = np.linalg.norm(offsets, axis=2), offsets / self._metric
            axes = scaled.argmax(axis=2) * is_directed
            classes = np.ceil(distances / widths[axes]).astype(int) - 1
            is_used = (classes >= 0) & (classes < _CLASSES)
            if is_directed:
                is_used &= scaled.max(axis=2) >= _COSINE_OF_A_DIRECTION * np.linalg.norm(scaled, axis=2)
            rows, columns = np.nonzero(is_used)
            yield start + rows, (axes * _CLASSES + classes)[is_used], columns, offsets[is_used]

    def semivariances(self, residuals: Array) -> Array:
        """(classes, sets) from residuals (n, sets)."""
        count = _CLASSES * self._family.length_count
        sums = np.zeros((count, residuals.shape[1]))
        for rows, labels, columns, _ in self._pairs():
            own, places = np.unique(rows, return_inverse=True)
            shape = len(own) * count, len(residuals)
            partners = sparse.csr_array((np.ones(len(rows)), (places * count + labels, columns)), shape)
            values = residuals[own].repeat(count, axis=0)
            products = values * (partners.sum(axis=1)[:, None] * values - partners @ residuals)
            sums += products.reshape(-1, *sums.shape).sum(axis=0)
        return sums[self._used] / (2 * self.pairs[:, None]) - self._noise[:, None]

    def modelled(self, vector: Array) -> Array:
        return np.exp(vector[0]) - self._family.smooth_part(vector, self._squares)

    def fit(self, semivariances: Array, starts: list[Array]) -> Array:
        if len(self.pairs) <= len(starts[0]):
            raise InputError(
                'the observations have too few close pairs for a variogram; use method="likelihood"'
            )
        weights = np.sqrt(self.pairs) / (self.distances / self._family.extents[self.axes])
        weights /= np.linalg.norm(weights)

        def misfits(vector: Array) -> Array:
            return weights * (self.modelled(vector) - semivariances)

        chosen = sorted(starts, key=lambda start: np.linalg.norm(misfits(start)))[:4]
        found = [
            optimize.least_squares(misfits, start, bounds=self._family.bounds.T, gtol=1e-10)
            for start in chosen
        ]
        return min(found, key=lambda each: each.cost).x

    def refits(self, vector: Array, regressors: Array) -> Array:
        """(simulations, parameters): the fits to data that are drawn from the fitted field itself."""
        factor = linalg.cholesky(
            self._family.matrix(vector, self._noise_variances).T, lower=True, overwrite_a=True
        )
        drawn = factor @ np.random.default_rng(0).standard_normal((len(factor), _SIMULATIONS))
        drawn -= regressors @ np.linalg.lstsq(regressors, drawn)[0]
        return np.array([self.fit(own, [vector]) for own in self.semivariances(drawn).T])
