"""A field that is made from white noise on a grid: a grid for each level, one noise for a coupled group."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Covariance
from fenicsuq.fields.field import BoundField, Law, Sites, ranking
from fenicsuq.fields.member import Setting
from fenicsuq.fields.region import (
    Box,
    MeshLike,
    Region,
    bounding_box,
    enclosing,
    holds,
    mean_extent,
    sides_of,
    volume,
)
from fenicsuq.fields.spde.equation import Solve
from fenicsuq.fields.spde.grid import Grid, common_refinement, grid_on, padded_grid
from fenicsuq.fields.spde.projection import Projection
from fenicsuq.model import Array, Batch, Comm

_CELLS_PER_LENGTH = 8
"""The resolution where no mesh suggests one."""

_CELLS_PER_OBSERVATION = 16  # so that few observations share a cell
_NOISE_CELLS_AT_A_TIME = 2**17  # stay in the processor's cache
_SECONDS_PER_NOISE_CELL = 8e-9
_SECONDS_PER_PROJECTED_SITE = 1e-8
_SECONDS_PER_GENERATOR = 3e-5


class NoiseComponent(NamedTuple):
    """One of the independent noises whose sum a field filters. Correlated fields have some in common."""

    weight: float
    batch: Batch
    stream: int


class OnGrids(BoundField["GridSampler"]):
    """A subclass says how noise becomes a field, and calls `_lay_out` when it knows its lengths."""

    covariance: Covariance
    """That of the Gaussian field, in the limit of fine grids."""

    has_exact_covariance = True
    """Or else it is only near to that, and there is no `cell_covariance`."""

    shares: Array
    """(inputs,): the part of the variance that each leading wave holds."""

    def __init__(self, setting: Setting, counts: Sequence[int] | None):
        self._marginal, self.counts = setting.marginal, counts
        self.fewest_cells = max(1, _CELLS_PER_OBSERVATION * setting.observations)
        """In the region, where no mesh suggests a resolution."""
        self.inner = bounding_box(setting.region)
        self.box = setting.box or self.inner
        self._projections: WeakValueDictionary[tuple[MeshLike, Grid], Projection] = WeakValueDictionary()

    def _cell_size(self, region: Region, shortest: Array) -> Array:
        resolving = np.minimum(shortest, sides_of(self.inner)) / _CELLS_PER_LENGTH
        return resolving if isinstance(region, Box) else mean_extent(region, None)[0]

    def _lay_out(self, setting: Setting, shortest: Array, margin: Array) -> None:
        """Choose the coarsest grid, and the size of the mesh cells that it goes with."""
        region, inner = setting.region, self.inner
        spacing, margin = self._cell_size(region, shortest), margin + setting.overhang
        box = enclosing(setting.box, region) if setting.box else None
        if self.counts:
            self.grid = Grid(box or Box(inner.lower - margin, inner.upper + margin), tuple(self.counts))
        else:
            self.grid = grid_on(box, spacing) if box else padded_grid(inner, margin, spacing)
        self.grid.require_room()
        self.shortest, self.spacing = shortest, self.grid.spacing if isinstance(region, Box) else spacing
        self._region_cells = (
            volume(region) / self.spacing.prod() if isinstance(region, Box) else len(region.cells)
        )

    def _placing(self) -> Array:
        """For fingerprints. In single precision, since a mean cell size differs between machines."""
        box = self.grid.box
        return np.array([sides_of(box), np.subtract(self.inner.lower, box.lower), self.spacing], np.float32)

    @abstractmethod
    def noise(self, grid: Grid, batch: Batch, rows: range, stream: int) -> Array:
        """Of some of a batch's samples, whose inputs are the weights of the leading waves."""

    @abstractmethod
    def restrict(self, noise: Array, grid: Grid) -> Array:
        """The noise of a coarser grid."""

    @abstractmethod
    def solver(self, grid: Grid, comm: Comm | None) -> Solve: ...

    @abstractmethod
    def solving_seconds(self, cells: float) -> float: ...

    @abstractmethod
    def leading_waves(self, points: Array, count: int) -> Array:
        """(count, points): about what each of the first inputs adds to the Gaussian field."""

    @abstractmethod
    def cell_covariance(self, other: "OnGrids", grid: Grid) -> Array:
        """By the offset between two cells: with another field of the same noise, apart from `local_std`."""

    def local_std(self, points: Array) -> Array | None:
        """A factor on the Gaussian field, if there is one."""
        return None

    def grid_for(self, spacing: Array) -> Grid:
        return self.grid.refined(self.spacing / spacing)

    def projection(self, mesh: MeshLike, grid: Grid) -> Projection:
        from fenicsuq.fields.spde.intersection import intersection_volumes  # Numba is slow to import

        projection = self._projections.get((mesh, grid))
        if projection is None:
            projection = self._projections[mesh, grid] = Projection(grid, intersection_volumes(mesh, grid))
        return projection

    def inputs(self, step: int = 0) -> int:
        return len(self.shares)

    def importance(self, step: int = 0) -> Array:
        return ranking(self.shares, self._marginal)

    def cost(self, sites: int, step: int = 0) -> float:
        cells = sites * self.grid.size / self._region_cells
        drawing = _SECONDS_PER_GENERATOR + cells * _SECONDS_PER_NOISE_CELL
        return drawing + self.solving_seconds(cells) + sites * _SECONDS_PER_PROJECTED_SITE

    def law(self, sites: Sites, place: int = 0) -> Law:
        return Law(self._marginal, np.zeros(len(sites.points)), self.covariance.variances(sites.points))

    def sampler(self, sites: Sites, comm: Comm | None = None) -> "GridSampler":
        return GridSampler(self, sites, comm if comm is not None and comm.size > 1 else None)

    def draw(
        self, members: Sequence[tuple["GridSampler", int]], batch: Batch, stream: int = 0
    ) -> list[Array]:
        values = {sampler: np.empty((len(batch.xi), len(sampler.sites.points))) for sampler, _ in members}
        for rows, sampler, fields in self.on_grids(list(values), [NoiseComponent(1.0, batch, stream)]):
            values[sampler][rows] = sampler.project(fields)
        for gaussian in values.values():
            self._marginal.transform(gaussian)
        return [values[sampler] for sampler, _ in members]

    def on_grids(
        self, samplers: Sequence["GridSampler"], shares: Sequence[NoiseComponent]
    ) -> Iterator[tuple[slice, "GridSampler", Array]]:
        """Some rows at a time, the fields (rows, *grid.shape) for each sampler of a coupled group."""
        samplers = sorted(samplers, key=lambda sampler: sampler.grid.size)
        finest = common_refinement([sampler.grid for sampler in samplers])
        finest.require_room()
        samples, chunk = len(shares[0].batch.xi), max(1, _NOISE_CELLS_AT_A_TIME // finest.size)
        for start in range(0, samples, chunk):
            rows, fields = range(start, min(start + chunk, samples)), None
            noises = ((share.weight, self.noise(finest, share.batch, rows, share.stream)) for share in shares)
            noise = reduce(np.add, (each if weight == 1 else weight * each for weight, each in noises))
            for sampler in samplers:
                if fields is None or fields.shape[1:] != sampler.grid.shape:
                    fields = sampler.solve(self.restrict(noise, sampler.grid), fields)
                yield slice(rows.start, rows.stop), sampler, fields


class GridSampler:
    """Its grid depends on its own sites alone, so that a level's field has one law in every group."""

    def __init__(self, bound: OnGrids, sites: Sites, comm: Comm | None):
        self._bound = bound
        self.sites = sites
        self.comm = comm
        count = comm.allreduce(len(sites.points)) if comm else len(sites.points)
        if sites.cells is not None:
            spacing, cells = mean_extent(sites.cells, comm)
            self._grid_of_cells = bound.grid_for(spacing)
            spacing *= (cells / count) ** (1 / len(spacing))
        elif bound.counts:
            spacing = bound.spacing
        else:
            spread = (volume(bound.inner) / max(count, bound.fewest_cells)) ** (1 / len(bound.spacing))
            spacing = np.minimum(spread, bound.shortest / _CELLS_PER_LENGTH)
        self.grid = bound.grid_for(spacing if sites.spacing is None else np.asarray(sites.spacing))

    @cached_property
    def solve(self) -> Solve:
        return self._bound.solver(self.grid, self.comm)

    @property
    def takes_means(self) -> bool:
        """Whether a site gets the mean over its cell, or else the value of the grid cell that holds it."""
        return self.sites.cells is not None and len(self.grid.shape) > 1

    @cached_property
    def projection(self) -> Projection:
        sites = self.sites
        if not holds(self.grid.box, sites.points):
            raise InputError(f"some points lie outside the field's {self.grid.box}; give it a larger box=")
        if sites.cells is None or not self.takes_means:
            return Projection.to_points(sites.points, self.grid)
        if sites.groups is None:
            return self._bound.projection(sites.cells, self.grid)
        # Held, so that the other levels made of these cells find it.
        self._fine = self._bound.projection(sites.cells, common_refinement([self._grid_of_cells, self.grid]))
        return self._fine.coarsened(sites.groups, len(sites.points), self.grid)

    @cached_property
    def local_std(self) -> Array | None:
        """(grid cells,)."""
        is_local = self._bound.local_std(np.array([self.grid.box.lower])) is not None
        return self._bound.local_std(self.grid.centres()) if is_local else None

    def project(self, fields: Array) -> Array:
        """(samples, sites) from (samples, *grid.shape)."""
        factor = self.local_std
        return self.projection(fields if factor is None else fields * factor.reshape(self.grid.shape))
