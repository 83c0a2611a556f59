"""Uniform grids on the box that encloses a mesh, and how fine each level's should be."""

import math
from dataclasses import dataclass

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import matern_correlation
from fenicsuq.fields.region import Box, round_off, sides_of, tensor_points
from fenicsuq.model import Array

MAX_CELLS = 2**28  # 2 GB for one sample
_WALL_EFFECT = 0.01  # the share that the walls may add to the variance


@dataclass(frozen=True)
class Grid:
    """Cells are numbered with the last axis fastest."""

    box: Box
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> Array:
        return sides_of(self.box) / self.shape

    def centres(self, cells: np.ndarray | None = None) -> Array:
        if cells is not None:
            return self.box.lower + self.spacing * (
                np.column_stack(np.unravel_index(cells, self.shape)) + 0.5
            )
        axes = zip(self.box.lower, self.spacing, self.shape, strict=True)
        return tensor_points([low + spacing * (np.arange(count) + 0.5) for low, spacing, count in axes])

    def locate(self, points: Array) -> np.ndarray:
        """The number of the cell that holds each point."""
        slack = 1e-9 + round_off(self.box) * np.array(self.shape)
        place = ((points - self.box.lower) / self.spacing + slack).astype(int)
        return np.ravel_multi_index(tuple(place.T), self.shape, mode="clip")

    def around(self, points: Array) -> tuple[np.ndarray, Array]:
        """The cells (n, 2^dim) between whose centres each point lies, and their multilinear weights."""
        places = (points - self.box.lower) / self.spacing - 0.5
        corners = np.floor(places)[:, None] + tensor_points([np.arange(2)] * len(self.shape))
        cells = np.ravel_multi_index(tuple(np.moveaxis(corners.astype(int), 2, 0)), self.shape, mode="clip")
        return np.asarray(cells), (1 - np.abs(places[:, None] - corners)).prod(axis=2)

    def refined(self, factors: Array) -> "Grid":
        """Finer by the nearest power of two on each axis. An odd count is not halved, so all are nested."""
        shape = []
        for count, doublings in zip(self.shape, np.rint(np.log2(factors)).astype(int).tolist(), strict=True):
            shape.append(count << doublings if doublings >= 0 else count // math.gcd(count, 1 << -doublings))
        return Grid(self.box, tuple(shape))

    def require_room(self, ranks: int = 1) -> None:
        if self.size > ranks * MAX_CELLS:
            raise InputError(
                f"the field needs a grid of {self.shape} cells, above the limit of {MAX_CELLS} for a rank; "
                "give it a smaller box= or grid=, or use a RandomField for so long a length"
            )


def common_refinement(grids: list[Grid]) -> Grid:
    return Grid(grids[0].box, tuple(map(max, zip(*(grid.shape for grid in grids), strict=True))))


def _friendly_count(least: float) -> int:
    """A count that can be halved often and that Fourier transforms are fast for."""
    least = max(least - 1e-6, 1)
    power = 2 ** max(0, math.floor(math.log2(least / 8)))
    return power * next(count for count in (*range(1, 11), 12, 14, 15, 16) if count * power >= least)


def grid_on(box: Box, spacing: Array) -> Grid:
    return Grid(
        box, tuple(_friendly_count(count) for count in (1 - round_off(box)) * sides_of(box) / spacing)
    )


def padding(smoothness: float) -> float:
    """In correlation lengths. A wall acts as a mirror: it adds the correlation at twice its distance."""
    distances = np.linspace(0.1, 5, 50)
    return float(distances[np.argmax(matern_correlation(smoothness, 2 * distances) <= _WALL_EFFECT)])


def padded_grid(inner: Box, margin: Array, spacing: Array) -> Grid:
    """A grid of just this spacing, with a corner on that of `inner`, so that it matches a uniform mesh."""
    covering = np.ceil((1 - round_off(inner)) * sides_of(inner) / spacing - 1e-6)
    padded = np.ceil(margin / spacing)
    needed = covering + 2 * padded
    shape = np.array([_friendly_count(count) for count in needed])
    low = inner.lower - (padded + (shape - needed) // 2) * spacing
    return Grid(Box(low, low + shape * spacing), tuple(shape.tolist()))
