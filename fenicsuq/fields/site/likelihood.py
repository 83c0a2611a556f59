"""Fitting by restricted maximum likelihood, with intervals from its profiles.

The restriction allows for the fitted trend (Harville 1974). Many observations are each conditioned on a
few neighbours only (Vecchia 1988), so that the cost grows in proportion to their number.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from fenicsuq.fields.site.family import Family
from fenicsuq.model import Array

NORMAL_95 = 1.959964
MOST_EXACT = 600  # observations; above that, hundreds of factorisations are too slow
_NEIGHBOURS = 20  # screen off nearly all the others
_MOST_PROFILE_STEPS = 10
_FAILED = 1e12  # a deviance that no optimum has; the optimiser needs it finite


class Trend(NamedTuple):
    coefficients: Array
    covariance: Array


class Likelihood:
    """`columns` (n, 1 + terms) holds the values and then the trend's regressors."""

    def __init__(self, family: Family, columns: Array, noise_variances: Array, metric: Array):
        self._family, points = family, family.points
        self._is_exact = len(points) <= MOST_EXACT
        sets = np.arange(len(points))[None] if self._is_exact else _conditioning_sets(points / metric)
        self._below = np.tril_indices(sets.shape[1], -1)
        first, second = sets[:, self._below[0]], sets[:, self._below[1]]
        self._are_present = (first >= 0) & (second >= 0)
        self._squares = (points[first] - points[second]) ** 2
        self._columns, self._noise_variances = columns[sets], noise_variances[sets]

    def _whitened(self, vector: Array) -> tuple[Array, float]:
        """The columns as combinations that are independent and standard, and the log-determinant."""
        sets, size = self._noise_variances.shape
        matrices = np.zeros((sets, size, size))
        matrices[:, *self._below] = self._family.smooth_part(vector, self._squares) * self._are_present
        matrices[:, *np.diag_indices(size)] = self._family.independent_part(vector) + self._noise_variances
        matrices[:, *np.diag_indices(size)] += np.exp(vector[0]) * (1 - self._family.nugget(vector))
        factors = np.linalg.cholesky(matrices)
        if self._is_exact:
            whitened = linalg.solve_triangular(factors[0], self._columns[0], lower=True, check_finite=False)
            return whitened, 2 * np.log(factors[0].diagonal()).sum()
        last_row = np.zeros((sets, size))  # of each inverse factor
        last_row[:, -1] = 1 / factors[:, -1, -1]
        for k in reversed(range(size - 1)):
            last_row[:, k] = (
                -np.einsum("nj,nj->n", last_row[:, k + 1 :], factors[:, k + 1 :, k]) / factors[:, k, k]
            )
        return np.einsum("nk,nkc->nc", last_row, self._columns), 2 * np.log(factors[:, -1, -1]).sum()

    def deviance(self, vector: Array) -> float:
        """-2 log(likelihood), but for a constant."""
        try:
            whitened, log_determinant = self._whitened(vector)
        except np.linalg.LinAlgError:
            return _FAILED
        diagonal = np.abs(np.linalg.qr(whitened[:, ::-1], mode="r").diagonal())
        return float(log_determinant + 2 * np.log(diagonal[:-1]).sum() + diagonal[-1] ** 2)

    def trend(self, vector: Array) -> Trend:
        """By generalised least squares."""
        values, regressors = np.hsplit(self._whitened(vector)[0], [1])
        covariance = np.linalg.inv(regressors.T @ regressors)
        return Trend(covariance @ regressors.T @ values[:, 0], covariance)


def _conditioning_sets(points: Array) -> np.ndarray:
    """(n, neighbours + 1): the nearest that come earlier in a scattered order, or -1, and then the point."""
    order = np.argsort(np.arange(len(points)) * (np.sqrt(5) - 1) / 2 % 1, kind="stable")
    sets = []
    for start in range(0, len(order), 256):
        ranks = np.arange(start, min(start + 256, len(order)))
        distances = cdist(points[order[ranks]], points[order[: ranks[-1] + 1]])
        distances[ranks[:, None] <= np.arange(ranks[-1] + 1)] = np.inf
        nearest = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
        sets.append(np.column_stack([np.where(nearest < ranks[:, None], order[nearest], -1), order[ranks]]))
    return np.vstack(sets)


def minimised(
    misfit: Callable[[Array], float], start: Array, bounds: Array, gain: float = 1e-5
) -> tuple[float, Array]:
    """The least value and its place. It stops when a step gains less than `gain`."""
    first = misfit(start)
    # Scaled so that the first step is short, and SciPy's relative tolerance acts as an absolute one.
    found = optimize.minimize(
        lambda vector: (misfit(vector) - first) / 100,
        start,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": gain / 100, "gtol": 1e-6, "eps": 1e-6},
    )
    return first + 100 * found.fun, found.x


def best_of(misfit: Callable[[Array], float], starts: Iterable[Array], bounds: Array, tries: int) -> Array:
    found = [minimised(misfit, start, bounds) for start in sorted(starts, key=misfit)[:tries]]
    return min(found, key=lambda pair: pair[0])[1]


def profile_end(
    deviance: Callable[[Array], float], best: Array, bounds: Array, entry: int, side: int
) -> Array:
    """The best vector whose `entry` is at the lower (0) or upper (1) end of its 95 % interval, or its bound.

    The root of the deviance's rise is nearly linear in the entry, so secants find that in a few steps.
    """
    least, room = deviance(best), bounds[entry, side] - best[entry]
    others = np.delete(np.arange(len(best)), entry)
    inner, outer = (0.0, 0.0, best), None  # each a distance from the best, that root, and the vector
    distance = min(abs(room), 0.03 * np.ptp(bounds[entry]))
    for _ in range(_MOST_PROFILE_STEPS if room else 0):
        # The other entries move along with it, about in proportion.
        nearest = outer or inner
        vector = np.clip(best + (nearest[2] - best) * distance / (nearest[0] or np.inf), *bounds.T)
        vector[entry] = (
            bounds[entry, side] if distance == abs(room) else best[entry] + np.sign(room) * distance
        )

        def with_others(values: Array, vector: Array = vector) -> float:
            return deviance(np.insert(values, entry, vector[entry]))

        value, vector[others] = minimised(with_others, vector[others], bounds[others], gain=2e-3)
        root = np.sqrt(max(value - least, 0.0))
        if abs(root - NORMAL_95) < 0.04 or (root < NORMAL_95 and distance == abs(room)):
            return vector
        inner, outer = (
            ((distance, root, vector), outer) if root < NORMAL_95 else (inner, (distance, root, vector))
        )
        if outer is None:
            distance = min(abs(room), distance * np.clip(NORMAL_95 / max(root, 0.1), 1.15, 4))
        else:
            share = np.clip((NORMAL_95 - inner[1]) / (outer[1] - inner[1]), 0.1, 0.9)
            distance = inner[0] + share * (outer[0] - inner[0])
    return (outer or inner)[2]
