"""The one seam between a model and its random fields and parameters.

A `Field` is what the user declares. On a region it becomes a `BoundField`, which all levels share.
Each level asks that for a sampler of its `Sites`, and a group of levels is drawn in one call.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fenicsuq.errors import InputError
from fenicsuq.fields.marginals import Marginal
from fenicsuq.fields.region import Box, MeshLike
from fenicsuq.model import Array, Batch, Comm, FixedTerms
from fenicsuq.notes import Note


@dataclass(frozen=True, eq=False)
class Sites:
    """Where a level needs values."""

    points: Array
    """(sites, dim)."""

    cells: MeshLike | None = None
    """Given if each value stands for a cell. `points` are then the midpoints."""

    groups: NDArray[np.integer] | None = None
    """(cells,): the site of each cell, if a value stands for several."""

    spacing: ArrayLike | None = None
    """The distance between points along each axis. By default that of the cells."""

    owners: tuple[MeshLike, NDArray[np.integer]] | None = None
    """A mesh and the cell of it that holds each site, where that is known."""


class Law(NamedTuple):
    """The distribution at each of some sites, free of truncation: the marginal of a normal variable."""

    marginal: Marginal
    mean: Array
    variance: Array

    def at_normal(self, normal: float) -> Array:
        """The values that lie this many standard deviations above the median."""
        return self.marginal.transform(self.mean + np.sqrt(self.variance) * normal)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of the values."""
        return self.marginal.moments(self.mean, self.variance)


class Spectrum(NamedTuple):
    """What users may ask of an expansion."""

    eigenvalues: Array
    share: float
    negative_share: float


class BoundField[Sampler](ABC):
    """A field on a region. `step` counts along its list of `terms`."""

    box: Box
    """Where its values have their law."""

    @abstractmethod
    def inputs(self, step: int = 0) -> int:
        """How many columns of `Batch.xi` it takes."""

    @abstractmethod
    def importance(self, step: int = 0) -> Array:
        """(inputs,), falling: the relative variance of the values that each input causes."""

    @abstractmethod
    def cost(self, sites: int, step: int = 0) -> float:
        """The seconds for one sample at this many sites, from a model and never measured."""

    @abstractmethod
    def sampler(self, sites: Sites, comm: Comm | None = None) -> Sampler:
        """What `draw` needs for one level; the work is done at first use. Each rank gives its own sites."""

    @abstractmethod
    def draw(self, members: Sequence[tuple[Sampler, int]], batch: Batch, stream: int = 0) -> list[Array]:
        """Values (samples, sites) for each (sampler, step) of a coupled group. Equal members share them.

        The fields of one model must differ in `stream`, which selects their part of the batch's noise.
        """

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of all that decides the values, on which stored runs depend.

        It takes numbers and fixed words only, never a repr, so that renaming cannot change it.
        """

    def draw_all(
        self, members: Sequence[tuple[Sampler, int]], batch: Batch, stream: int = 0
    ) -> list[list[Array]]:
        """What `draw` gives, for each of the properties that are drawn together."""
        return [self.draw(members, batch, stream)]

    @abstractmethod
    def law(self, sites: Sites, place: int = 0) -> Law:
        """`place` counts the properties that are drawn together."""

    def spectrum(self) -> Spectrum:
        raise InputError("only a RandomField has terms and eigenvalues")

    def uncached_sampler(self, sites: Sites) -> Sampler:
        """A sampler for sites that will not come again, which leaves nothing on the disk."""
        return self.sampler(sites)

    def describe(self, step: int = 0) -> str:
        return ""

    def fixed_terms(self) -> FixedTerms | None:
        """Among its own inputs, if a truncation leaves some of the variance out."""
        return None

    def notes(self) -> tuple[Note, ...]:
        """What a result should say about it."""
        return ()


def ranking(shares: Array, marginal: Marginal) -> Array:
    """The importance of inputs with these shares of variance, rounded lest round-off decide an order."""
    return np.minimum.accumulate((shares * marginal.relative_variance()).astype(np.float32)).astype(float)


def later_half(variances: Array, share: float) -> FixedTerms:
    """Of inputs that cause these variances, which together are this share of the field's."""
    half = len(variances) // 2
    later = share * variances[half:].sum() / variances.sum() if variances.any() else 0.0
    return FixedTerms(np.arange(half, len(variances)), (1 - share) / later if later else 0.0)


def interleave(importances: Sequence[Array]) -> list[NDArray[np.intp]]:
    """The columns of xi for each field, so that the most important inputs of all fields come first."""
    if not importances:
        return []
    columns = np.argsort(np.argsort(-np.concatenate(importances), kind="stable"))
    return np.split(columns, np.cumsum([len(importance) for importance in importances])[:-1])
