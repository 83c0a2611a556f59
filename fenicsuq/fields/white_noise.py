"""The randomness of a sample beyond its inputs: independent normal values on a grid, or at points."""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fenicsuq.fields.region import Box, sides_of
from fenicsuq.model import Array, Batch

if TYPE_CHECKING:
    from fenicsuq.fields.piecewise import PiecewisePolynomial

type Keys = NDArray[np.uint64]
type Seeds = Keys | None
"""(samples, 2), or None for no noise."""

_PLACES_PER_SIDE = 2**26  # finer than any mesh, and coarser than round-off
_LONGEST_STREAM = 2**28
"""Up to this size a grid's noise is one stream, on which stored runs depend. No rank holds a larger grid."""


def sample_seeds(batch: Batch, stream: int, rows: range | None = None) -> Seeds:
    if (noise := batch.noise) is None:
        return None
    chosen = range(len(batch.xi)) if rows is None else rows
    raw = [noise(row).bit_generator.random_raw((stream + 1, 2))[stream] for row in chosen]
    return np.array(raw, dtype=np.uint64).reshape(-1, 2)


def grid_noise(shape: tuple[int, ...], batch: Batch, rows: range, stream: int) -> Array:
    """(rows, *shape)."""
    noise = np.zeros((len(rows), *shape))
    if (seeds := sample_seeds(batch, stream, rows)) is not None:
        for seed, sample in zip(seeds, noise, strict=True):
            np.random.Generator(np.random.SFC64(seed)).standard_normal(out=sample)
    return noise


def plane_noise(shape: tuple[int, ...], planes: np.ndarray, seed: Keys) -> Array:
    """One sample's `grid_noise` on some planes across the first axis, given in rising order."""
    noise = np.empty((len(planes), *shape[1:]))
    generator, done = np.random.Generator(np.random.SFC64(seed)), 0
    for plane, values in zip(planes.tolist(), noise, strict=True):
        if math.prod(shape) > _LONGEST_STREAM:
            generator, done = np.random.Generator(np.random.SFC64([*seed.tolist(), plane])), plane
        for _ in range(done, plane + 1):
            generator.standard_normal(out=values)
        done = plane + 1
    return noise


def keys_of(points: Array, box: Box) -> Keys:
    """A number for each place, so that a point has the same noise on every level and every rank."""
    from fenicsuq.fields.hashing import joined_hash  # Numba is slow to import

    places = np.rint((points - box.lower) / sides_of(box) * _PLACES_PER_SIDE).astype(np.int64)
    return joined_hash(np.ascontiguousarray(places).view(np.uint64))


def point_noise(seeds: Keys, keys: Keys, part: int) -> Array:
    """(samples, keys): standard normal, and independent for different seeds, keys or parts."""
    from fenicsuq.fields.hashing import joined_hash, uniform_hash

    salts = joined_hash(np.column_stack([seeds, np.full(len(seeds), part, np.uint64)]))
    return _normal_quantiles().overwrite(uniform_hash(salts, keys))


@cache
def _normal_quantiles() -> "PiecewisePolynomial":
    from fenicsuq.fields.piecewise import PiecewisePolynomial

    return PiecewisePolynomial(special.ndtri, 0.0, 1.0, atol=1e-9)
