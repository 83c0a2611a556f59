"""What `on` returns: a field on a region, for users to look at."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, require_count, require_positive
from fenicsuq.fields.field import BoundField, Sites
from fenicsuq.fields.member import Declaration
from fenicsuq.fields.region import (
    MeshLike,
    Region,
    cells_in,
    holds,
    is_mesh,
    midpoints,
    part_of,
    region_digest,
)
from fenicsuq.handle import Handle
from fenicsuq.model import Array, Batch
from fenicsuq.notes import sentences

_OVERHANG = 0.05
"""How far a point may lie outside a field's box, as a share of its sides: curved cells bulge."""


class FieldOnRegion(Handle[BoundField[Any]]):
    """A random field on a `Box` or a `Mesh`.

    Its `mean`, `std` and `quantile` are exact, which with observations means those of kriging. They take
    no account of a truncation, and on a mesh they are those at the midpoints. Where the tails
    of a SciPy distribution are too heavy for them, the std is infinite and the mean is NaN.
    """

    def __init__(self, field: Declaration, region: Region):
        super().__init__(field.bind(part_of(region, field.subdomain)))
        self._subdomain, self._place = field.subdomain, field.place
        self._last_sampler: tuple[str, object] = ("", None)

    def __repr__(self) -> str:
        return f"<Random field in {self._inner.box}>"

    @property
    def notes(self) -> tuple[str, ...]:
        """What a result would say about the field, such as which observations were left out."""
        return sentences(self._inner.notes())

    def sample(self, where: ArrayLike | MeshLike, count: int = 1, *, seed: int | None = None) -> Array:
        """Realisations, as an array (count, n).

        Args:
            where: points (n, dim), or a mesh of n cells.
            count: how many to draw.
            seed: makes them repeatable.
        """
        require_count("count", count)
        if seed is not None:
            require_count("seed", seed, least=0)
        inputs, *noise = np.random.SeedSequence(seed).spawn(count + 1)
        xi = np.random.default_rng(inputs).standard_normal((count, self._inner.inputs(-1)))
        batch, sites = Batch(xi, lambda row: np.random.default_rng(noise[row])), self._sites(where)
        (values,) = self._inner.draw_all([(self._sampler(sites), -1)], batch)[self._place]
        if values.shape[1] != len(sites.points):  # of a parameter
            values = values.repeat(len(sites.points), axis=1)
        return self._everywhere(values, where)

    def mean(self, where: ArrayLike | MeshLike) -> Array:
        """The mean of the values, as an array (n,).

        Args:
            where: points (n, dim), or a mesh of n cells.
        """
        return self._everywhere(self._inner.law(self._sites(where), self._place).moments()[0], where)

    def std(self, where: ArrayLike | MeshLike) -> Array:
        """The standard deviation of the values, as an array (n,).

        Args:
            where: points (n, dim), or a mesh of n cells.
        """
        return self._everywhere(self._inner.law(self._sites(where), self._place).moments()[1], where)

    def quantile(self, probability: float, where: ArrayLike | MeshLike) -> Array:
        """The value below which the field lies with some probability, as an array (n,).

        Args:
            probability: between 0 and 1, such as 0.05 for a characteristic strength.
            where: points (n, dim), or a mesh of n cells.
        """
        require_positive("probability", probability)
        if probability >= 1:
            raise InputError(f"probability must lie between 0 and 1, such as 0.95, not {probability}")
        law = self._inner.law(self._sites(where), self._place)
        return self._everywhere(law.at_normal(special.ndtri(probability)), where)

    def _everywhere(self, values: Array, where: ArrayLike | MeshLike) -> Array:
        """With zeros in the cells outside a subdomain."""
        if self._subdomain is None or not is_mesh(where):
            return values
        everywhere = np.zeros((*values.shape[:-1], len(where.cells)))
        everywhere[..., cells_in(where, self._subdomain)] = values
        return everywhere

    def _sites(self, where: ArrayLike | MeshLike) -> Sites:
        box = self._inner.box
        dim = len(box.lower)
        cells = part_of(where, self._subdomain) if is_mesh(where) else None
        points = _as_points(where, dim) if cells is None else midpoints(cells)
        if points.shape[1:] != (dim,) or not points.size or not np.isfinite(points).all():
            raise InputError(f"sample needs a Mesh in {dim}D or finite points of shape (n, {dim})")
        if not holds(box, points, _OVERHANG):
            raise InputError(f"some points lie outside the field's {box}; put it on a larger region")
        return Sites(points, cells)

    def _sampler(self, sites: Sites) -> object:
        """Kept for a loop that samples at the same sites again."""
        key, last = digest(sites.points, sites.cells and region_digest(sites.cells)), self._last_sampler
        if last[0] != key:  # Another thread may replace it at any time.
            last = self._last_sampler = key, self._inner.uncached_sampler(sites)
        return last[1]


class ExpansionOnRegion(FieldOnRegion):
    """A `RandomField` on a `Box` or a `Mesh`. Its eigenvalues are those before any observation."""

    @property
    def eigenvalues(self) -> Array:
        """One for each term, falling."""
        return self._inner.spectrum().eigenvalues.copy()

    @property
    def variance_share(self) -> float:
        """The part of the Gaussian field's variance, averaged over the region, that the terms hold."""
        return self._inner.spectrum().share

    @property
    def negative_share(self) -> float:
        """The size of the dropped negative eigenvalues over the sum of the positive ones."""
        return self._inner.spectrum().negative_share


def _as_points(where: object, dim: int) -> Array:
    """One point, or in 1D a list of numbers, becomes rows too. What is not numbers gives none."""
    try:
        points = np.array(where, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)
    return points.reshape(-1, 1) if dim == 1 and points.ndim < 2 else np.atleast_2d(points)
