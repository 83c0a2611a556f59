"""What the ways of drawing a group's Gaussian fields have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from fenicsuq.fields.field import Sites
from fenicsuq.fields.joint.kriging import Kriging, Local
from fenicsuq.fields.kl.nystrom import fix_rotations
from fenicsuq.fields.white_noise import Seeds
from fenicsuq.model import Array, Batch, Comm, FixedTerms
from fenicsuq.notes import Note

MOST_ROTATED = 1024
"""How many inputs are turned so that the first matter most. QMC does little for later ones."""


class Tiles:
    """Kriging weights without the negligible ones, as a small dense block for each tile of sites.

    Near observations screen off far ones, so the blocks do not grow with the number of observations.
    """

    def __init__(self) -> None:
        self._blocks: list[tuple[np.ndarray, Array]] = []
        self._rows: list[np.ndarray] = []

    def add(self, rows: np.ndarray, weights: Array, least: Array | float) -> tuple[np.ndarray, Array]:
        """The observations that are kept, and their weights (kept, rows)."""
        # Site by site, so that the weights do not depend on how ranks share the sites.
        is_felt = np.abs(weights) > least
        kept = np.flatnonzero(is_felt.any(axis=1))
        self._blocks.append((kept, weights[kept] * is_felt[kept]))
        self._rows.append(rows)
        return self._blocks[-1]

    @cached_property
    def _places(self) -> np.ndarray:
        return np.argsort(np.concatenate([np.empty(0, int), *self._rows]))

    def __call__(self, at_data: Array) -> Array:
        """(samples, sites) from (samples, observations)."""
        tiled, start = np.empty((len(at_data), len(self._places))), 0
        for kept, weights in self._blocks:
            np.matmul(at_data.take(kept, axis=1), weights, out=tiled[:, start : start + weights.shape[1]])
            start += weights.shape[1]
        return tiled.take(self._places, axis=1)


class LevelPart:
    """The fields at the sites of one level. A subclass draws what the mean and the white noise leave."""

    def __init__(self, kriging: Kriging, points: Array):
        fields, parameters = kriging.prior.count, len(kriging.parameter_mean)
        self.mean = np.empty((fields, len(points)))
        self.loadings = np.empty((fields, parameters, len(points)))
        self.white = np.empty((fields, fields, len(points)))
        """The factors on a white noise for each field."""
        for rows, local in kriging.in_tiles(points):
            self.mean[:, rows], self.loadings[..., rows] = local.mean, local.loadings
            self.white[..., rows] = roots(self._take(rows, local))
        self.has_white_noise = bool(self.white.any())

    def _take(self, rows: np.ndarray, local: Local) -> Array:
        """Prepare these sites, and return the covariances (rows, fields, fields) of their white noise."""
        return local.covariance


class Source[Sampler](ABC):
    """Draws the fields' departures from their mean, given the parameters."""

    @abstractmethod
    def shares(self, step: int) -> Array:
        """(inputs,): the relative variance of the values that each input causes."""

    @abstractmethod
    def cost(self, sites: int, step: int) -> float: ...

    @abstractmethod
    def sampler(self, sites: Sites, comm: Comm | None, is_uncached: bool) -> Sampler: ...

    @abstractmethod
    def part(self, sampler: Sampler, step: int) -> LevelPart: ...

    @abstractmethod
    def draw(
        self, members: Sequence[tuple[Sampler, LevelPart]], batch: Batch, stream: int, seeds: Seeds
    ) -> list[list[Array]]:
        """For each of a coupled group's distinct members, and each field: a new array (samples, sites)."""

    def fixed_terms(self) -> FixedTerms | None:
        """Among its own inputs, if it lacks some of the variance."""
        return None

    def notes(self) -> list[Note]:
        return []


def _stds_and_axes(covariances: Array) -> tuple[Array, Array, Array]:
    """Of matrices (n, fields, fields): the stds, and the eigenvalues and eigenvectors of the correlations."""
    stds = np.sqrt(np.maximum(np.einsum("nii->ni", covariances), 0.0))
    scales = np.where(stds > 0, stds, np.inf)
    correlations = np.clip(covariances / scales[:, :, None] / scales[:, None], -1, 1)
    values, vectors = np.linalg.eigh(np.where(np.eye(stds.shape[1]), 1.0, correlations))
    return stds, np.where(values > 1e-10, values, 0.0), vectors


def roots(covariances: Array) -> Array:
    """(fields, fields, n): square roots of matrices (n, fields, fields), made to keep their diagonals."""
    if covariances.shape[1] == 1:
        return np.sqrt(np.maximum(covariances, 0.0)).T
    stds, values, vectors = _stds_and_axes(covariances)
    root = vectors * np.sqrt(values)[:, None] @ vectors.mT
    return (root * (stds / np.linalg.norm(root, axis=2))[:, :, None]).transpose(1, 2, 0)


def shrunk(exact: Array, held: Array) -> tuple[Array, Array]:
    """Factors (fields, fields, n) that keep the `held` covariances within the `exact` ones, and the rest."""
    if exact.shape[1] == 1:
        factors = np.sqrt(np.maximum(exact, 0.0) / np.maximum(np.maximum(held, exact), 1e-300))
    else:
        stds, values, vectors = _stds_and_axes(exact)
        root = stds[:, :, None] * vectors * np.sqrt(values)[:, None]
        scales = stds[:, :, None] * np.sqrt(values)[:, None]
        inverse = (vectors / np.where(scales > 0, scales, np.inf)).mT
        ratios, axes = np.linalg.eigh(inverse @ held @ inverse.mT)
        factors = root @ (axes / np.sqrt(np.maximum(ratios, 1.0))[:, None]) @ axes.mT @ inverse
    return factors.transpose(1, 2, 0), exact - factors @ held @ factors.mT


def mixed(factors: Array, fields: Sequence[Array]) -> list[Array]:
    """Factors (fields, fields, n) times the values (..., n) of each field, which it may overwrite."""
    if len(fields) == 1:
        return [np.multiply(fields[0], factors[0, 0], out=fields[0])]
    return [reduce(np.add, map(np.multiply, row, fields)) for row in factors]


def unmixed(fields: int, count: int) -> Array:
    """The factors that change nothing."""
    return np.eye(fields)[:, :, None].repeat(count, axis=2)


def principal_axes(effects: Array) -> tuple[Array, Array]:
    """From effects (inputs, n), a rotation whose rows are new inputs, and their falling sums of squares."""
    values, vectors = np.linalg.eigh(effects @ effects.T)
    values, vectors = np.maximum(values[::-1], 0.0), vectors.T[::-1].copy()
    fix_rotations(values, vectors, len(values), 0.0)
    return vectors, values
