"""The one seam between a model and its random fields and parameters.

A `Field` is what the user declares. On a region it becomes a `BoundField`, which all levels share.
Each level asks that for a sampler of its `Sites`, and a group of levels is drawn in one call.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, require_count
from fenicsuq.fields.marginals import Marginal
from fenicsuq.fields.region import MeshLike, Region, midpoints, region_digest
from fenicsuq.model import Array, Batch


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
    """The distance between points along each axis, if they have no cells."""


class BoundField(ABC):
    """A field on a region. `step` counts along its list of `terms`."""

    _dim: int | None = None
    _steps: int = 1
    _last: tuple[str, Any] = ("", None)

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
    def sampler(self, sites: Sites, comm: Any = None) -> Any:
        """What `draw` needs for one level; the work is done at first use. Each rank gives its own sites."""

    @abstractmethod
    def draw(self, members: Sequence[tuple[Any, int]], batch: Batch, stream: int = 0) -> list[Array]:
        """Values (samples, sites) for each (sampler, step) of a coupled group. Equal members share them.

        The fields of one model must differ in `stream`, which selects their part of the batch's noise.
        """

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of all that decides the values."""

    def describe(self, step: int = 0) -> str:
        return ""

    def notes(self) -> tuple[str, ...]:
        """Sentences that a result should carry."""
        return ()

    def sample(self, where: Any, count: int = 1, seed: int | None = None) -> Array:
        """Realisations (count, n) at points (n, dim), or on the n cells of a mesh."""
        require_count("count", count)
        if seed is not None:
            require_count("seed", seed, least=0)
        step = self._steps - 1
        inputs, *noise = np.random.SeedSequence(seed).spawn(count + 1)
        xi = np.random.default_rng(inputs).standard_normal((count, self.inputs(step)))
        batch = Batch(xi, lambda row: np.random.default_rng(noise[row]))
        return self.draw([(self._last_sampler(self._sites(where)), step)], batch)[0]

    def _last_sampler(self, sites: Sites) -> Any:
        """Kept for a loop that samples at the same sites again."""
        key = digest(sites.points, sites.cells and region_digest(sites.cells))
        if self._last[0] != key:
            self._last = key, self._passing_sampler(sites)
        return self._last[1]

    def _passing_sampler(self, sites: Sites) -> Any:
        return self.sampler(sites)

    def _sites(self, where: Any) -> Sites:
        if hasattr(where, "cell_type"):
            sites = Sites(midpoints(where), where)
        else:
            points = np.array(where, dtype=float)
            sites = Sites(
                points.reshape(-1, 1) if self._dim == 1 and points.ndim < 2 else np.atleast_2d(points)
            )
        shape = sites.points.shape
        if len(shape) != 2 or self._dim not in (None, shape[1]) or not np.isfinite(sites.points).all():
            raise InputError(f"the points must be finite and have the shape (n, {self._dim}), not {shape}")
        return sites


class Field(ABC):
    """Anything random that a model can take: a field or a parameter."""

    subdomain: str | None = None

    @property
    def steps(self) -> int:
        """The length of its list of `terms`. More than one makes a direction of the index."""
        return 1

    @property
    def is_scalar(self) -> bool:
        """Whether a sample has one value for all sites."""
        return False

    @property
    def needs_normal_inputs(self) -> bool:
        return False

    @abstractmethod
    def on(self, region: Region) -> BoundField:
        """The field on a `Box` or a `Mesh`, from which realisations can be drawn."""


def ranking(shares: Array, marginal: Marginal) -> Array:
    """The importance of inputs with these shares of variance, rounded lest round-off decide an order."""
    return np.minimum.accumulate((shares * marginal._relative_variance()).astype(np.float32)).astype(float)


def interleave(importances: Sequence[Array]) -> list[NDArray[np.intp]]:
    """The columns of xi for each field, so that the most important inputs of all fields come first."""
    if not importances:
        return []
    columns = np.argsort(np.argsort(-np.concatenate(importances), kind="stable"))
    return np.split(columns, np.cumsum([len(importance) for importance in importances])[:-1])
