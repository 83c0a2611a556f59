"""The exact distribution of a group's Gaussian fields and parameters, given the observations.

The parameters are drawn first, from their own posterior. The fields are then kriged from what the
parameters leave of the data (simple cokriging; Chilès and Delfiner 2012, section 5.4).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from fenicsuq.errors import InputError
from fenicsuq.fields.joint.prior import Prior
from fenicsuq.fields.joint.scores import NormalScores, same_place
from fenicsuq.fields.region import Box
from fenicsuq.model import Array

_JITTERS = (1e-13, 1e-11, 1e-9)
"""Variances that are added to the data's, if need be, against round-off."""

_POINTS_PER_TILE = 512  # bounds the memory of their covariances with the data


def factorised(build: Callable[[], Array], shifts: Sequence[float]) -> tuple[Array, float]:
    """Cholesky's factor of a symmetric matrix plus the first shift that allows one, and that shift."""
    for shift in shifts:
        matrix = build()
        matrix.flat[:: len(matrix) + 1] += shift
        try:
            return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False), shift
        except linalg.LinAlgError:
            del matrix
    raise InputError("the kernel is not positive definite at the observations; use a true covariance")


@dataclass(frozen=True)
class Local:
    """What is known of the fields at some points."""

    points: Array

    mean: Array
    """(fields, points)."""

    loadings: Array
    """(fields, parameters, points): on the inputs of the parameters."""

    covariance: Array
    """(points, fields, fields), given the parameters."""

    whitened: Array
    """(fields, observations, points): the covariances with independent, standard combinations of the data."""

    is_observed: np.ndarray
    """(points,), only if there is a nugget."""


class Kriging:
    """`scores` are by the number of the field."""

    def __init__(self, prior: Prior, scores: Mapping[int, NormalScores], box: Box, lengths: Array):
        self.prior, self.scores, self.box, self.lengths = prior, scores, box, lengths
        parts = list(scores.values())
        self.owners = np.repeat(list(scores), [len(part.values) for part in parts]).astype(int)
        self.points = np.vstack([np.empty((0, len(lengths))), *(part.points for part in parts)])
        self.variances = np.concatenate([[], *(part.variances for part in parts)])
        self.values = values = np.concatenate([[], *(part.values for part in parts)])
        self.count = len(values)
        self._tree = KDTree(self._scaled(self.points)) if prior.nugget.any() else None
        self._factor, self._jitter = factorised(self._data_covariance, _JITTERS)

        parameters = prior.loadings.shape[1]
        self._loadings = prior.loadings[parameters:]
        self._whitened_loadings = self.whiten(self._loadings[self.owners])
        precision = np.eye(parameters) + self._whitened_loadings.T @ self._whitened_loadings
        self.root = np.linalg.inv(np.linalg.cholesky(precision)).T
        self._centre = self.root @ (self.root.T @ (self._whitened_loadings.T @ self.whiten(values)))
        self.innovations = self.whiten(values) - self._whitened_loadings @ self._centre
        self.parameter_mean = prior.loadings[:parameters] @ self._centre
        self.parameter_loadings = prior.loadings[:parameters] @ self.root

    def _scaled(self, points: Array) -> Array:
        return (points - self.box.lower) / same_place(self.box)

    def in_blocks(self) -> Iterator[tuple[int, slice]]:
        """The observations, some of one field at a time."""
        for field in self.scores:
            first, last = np.searchsorted(self.owners, [field, field + 1])
            for start in range(first, last, _POINTS_PER_TILE):
                yield field, slice(start, min(start + _POINTS_PER_TILE, last))

    def _data_covariance(self) -> Array:
        matrix = np.empty((self.count, self.count))
        for field, rows in self.in_blocks():
            matrix[rows] = self._with_data(field, self.points[rows])[0].T
        matrix.flat[:: self.count + 1] += self.variances
        return matrix

    def _with_data(self, field: int, points: Array) -> tuple[Array, np.ndarray]:
        """The covariances (observations, points), and which of the points are observed ones."""
        blocks = [self.prior.between(own, part.points, field, points) for own, part in self.scores.items()]
        matrix = blocks[0] if len(blocks) == 1 else np.vstack([np.empty((0, len(points))), *blocks])
        return matrix, self.add_nugget(matrix, field, points)

    def add_nugget(self, matrix: Array, field: int, points: Array) -> np.ndarray:
        """To covariances (observations, points), where the two coincide. Returns which points do."""
        is_observed = np.zeros(len(points), dtype=bool)
        if self._tree is not None and self.count:
            pairs = self._tree.sparse_distance_matrix(KDTree(self._scaled(points)), 1.0, np.inf, "ndarray")
            matrix[pairs["i"], pairs["j"]] += self.prior.nugget[self.owners[pairs["i"]], field]
            is_observed[pairs["j"]] = True
        return is_observed

    def round_off_misfits(self) -> Array:
        """(observations,): by how much the jitter makes the field miss each."""
        return self._jitter * np.abs(self.weights(self.innovations))

    def data_covariances(self, row: int) -> Array:
        """(observations,): of one with all, with their noise and the parameters."""
        loadings = self._loadings[self.owners]
        return self._factor @ self._factor[row] + loadings @ loadings[row]

    @cached_property
    def data_variances(self) -> Array:
        return np.einsum("ij,ij->i", self._factor, self._factor) + (self._loadings[self.owners] ** 2).sum(
            axis=1
        )

    @cached_property
    def own_variances(self) -> Array:
        """(observations,): the variance of each, given all the others."""
        inverse = linalg.lapack.dtrtri(self._factor, lower=True)[0]
        return 1 / np.einsum("ij,ij->j", inverse, inverse)

    def whiten(self, columns: Array) -> Array:
        return linalg.solve_triangular(self._factor, columns, lower=True, check_finite=False)

    def colour(self, whitened: Array) -> Array:
        """The inverse of `whiten`."""
        return self._factor @ whitened

    def weights(self, whitened: Array) -> Array:
        """The kriging weights (observations, points) that go with one field's `Local.whitened`."""
        return linalg.solve_triangular(self._factor, whitened, lower=True, trans="T", check_finite=False)

    def at(self, points: Array) -> Local:
        whitened = np.empty((self.prior.count, self.count, len(points)))
        for field in range(self.prior.count):
            matrix, is_observed = self._with_data(field, points)
            whitened[field] = self.whiten(matrix)
        covariance = self.prior.at(points) - np.einsum("inm,jnm->mij", whitened, whitened)
        # At an exact observation only the jitter is left.
        is_open = np.einsum("mii->mi", covariance) > 4 * self._jitter
        return Local(
            points,
            (self._loadings @ self._centre)[:, None] + self.innovations @ whitened,
            self.root.T @ (self._loadings[:, :, None] - self._whitened_loadings.T @ whitened),
            covariance * is_open[:, :, None] * is_open[:, None],
            whitened,
            is_observed,
        )

    def in_tiles(self, points: Array) -> Iterator[tuple[np.ndarray, Local]]:
        """The numbers of some points that lie close together, and what is known there."""
        if len(points):
            order = KDTree((points - self.box.lower) / self.lengths, _POINTS_PER_TILE // 4).indices
            for rows in np.array_split(
                order, 2 ** max(0, int(np.ceil(np.log2(len(order) / _POINTS_PER_TILE))))
            ):
                yield rows, self.at(points[rows])
