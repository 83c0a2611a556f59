"""A group's Gaussian fields from white noise on grids.

A realisation is conditioned by kriging its own values at the observations away (Matheron's rule; Chilès
and Delfiner 2012, section 7.3). A grid lacks the variation within its cells, which matters most near a
borehole. So the variance that this leaves at each point is computed, and brought to that of kriging.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.field import Sites
from fenicsuq.fields.joint.group import lower_root
from fenicsuq.fields.joint.kriging import Kriging, Local
from fenicsuq.fields.joint.prior import Nodes
from fenicsuq.fields.joint.source import (
    MOST_ROTATED,
    LevelPart,
    Source,
    Tiles,
    mixed,
    principal_axes,
    shrunk,
    unmixed,
)
from fenicsuq.fields.region import holds, tensor_points
from fenicsuq.fields.spde.on_grids import GridSampler, NoiseComponent, OnGrids
from fenicsuq.fields.white_noise import Seeds, keys_of, point_noise
from fenicsuq.model import Array, Batch, Comm
from fenicsuq.notes import Note, remark

type Samplers = tuple[GridSampler, ...]

_LEAST_KRIGING_WEIGHT = 2e-4
"""In standard deviations of what is kriged. The covariances err by about its square."""

_SECONDS_PER_KRIGED_SITE = 1.2e-8
_STREAMS_APART = 256  # more than a model has fields
_FIBONACCI_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # spreads whole numbers over all bits


class JointGrids(Source[Samplers]):
    """The inputs are the weights of the leading waves, with those of all fields' noises side by side."""

    def __init__(self, fields: Sequence[OnGrids], kriging: Kriging, importances: Array, nodes: Nodes):
        self.fields, self.kriging = fields, kriging
        if len({(field.grid, field.inputs(), tuple(field.shortest)) for field in fields}) > 1:
            raise InputError("correlated fields must have the same grid, modes and local_length")
        for scores in kriging.scores.values():
            if any(is_outside := np.array([not holds(fields[0].grid.box, x) for x in scores.points])):
                raise InputError(
                    f"{scores.name(is_outside)}: outside the field's box; enlarge it, or leave out box="
                )
        self._mixing = lower_root(kriging.prior.latent)
        self._weights = kriging.prior.amplitudes[:, None] * self._mixing
        shares = np.array([field.shares for field in fields])
        self._shares = np.einsum("f,fw,fn->wn", importances, shares, self._weights**2).ravel()
        self._rotation = np.empty((0, 0))
        if kriging.count and len(self._shares):
            self._put_in_order(importances, nodes)
        self._data_keys = keys_of(kriging.points, kriging.box) if kriging.count else np.empty(0, np.uint64)

    def _waves(self, field: int, points: Array, count: int) -> Array:
        waves = self.fields[field].leading_waves(points, count)
        return (waves[:, None] * self._weights[field, :, None]).reshape(-1, len(points))

    def _put_in_order(self, importances: Array, nodes: Nodes) -> None:
        """The longest waves are those that the observations pin down best."""
        kriging, count = self.kriging, min(self.fields[0].inputs(), MOST_ROTATED // len(self.fields))
        at_data = np.hstack([self._waves(field, e.points, count) for field, e in kriging.scores.items()])
        whitened = kriging.whiten(at_data.T).T
        effects = [
            (self._waves(field, local.points, count) - whitened @ local.whitened[field])
            * np.sqrt(weight * nodes[1][rows])
            for rows, local in kriging.in_tiles(nodes[0])
            for field, weight in enumerate(importances)
        ]
        self._rotation, self._shares[: len(at_data)] = principal_axes(np.hstack(effects))

    def shares(self, step: int) -> Array:
        return self._shares if self.kriging.count else np.maximum.accumulate(self._shares[::-1])[::-1]

    def cost(self, sites: int, step: int) -> float:
        conditioning = sites * _SECONDS_PER_KRIGED_SITE * bool(self.kriging.count)
        return sum(field.cost(sites) + conditioning for field in self.fields)

    def sampler(self, sites: Sites, comm: Comm | None, is_uncached: bool) -> Samplers:
        return tuple(field.sampler(sites, comm) for field in self.fields)

    def part(self, sampler: Samplers, step: int) -> LevelPart:
        return _GridPart(self, sampler)

    def _errors(self, parts: Sequence["_GridPart"], seeds: Seeds, samples: int) -> list[Array]:
        """On each level (samples, observations): what the measurements hold besides the grid's values."""
        kriging, nuggets = self.kriging, np.zeros((samples, self.kriging.count))
        if seeds is None or not kriging.count:
            return [nuggets.copy() for _ in parts]
        if kriging.prior.nugget.any():
            for number, factors in enumerate(lower_root(kriging.prior.nugget)[kriging.owners].T):
                nuggets += factors * point_noise(seeds, self._data_keys, len(self.fields) + 1 + number)
        own = point_noise(
            seeds, np.arange(kriging.count, dtype=np.uint64) * _FIBONACCI_MULTIPLIER, len(self.fields)
        )
        return [nuggets + part.data_stds * own for part in parts]

    def draw(
        self, members: Sequence[tuple[Samplers, LevelPart]], batch: Batch, stream: int, seeds: Seeds
    ) -> list[list[Array]]:
        turned, xi = len(self._rotation), batch.xi
        xi = np.hstack([xi[:, :turned] @ self._rotation, xi[:, turned : len(self._shares)]])
        by_wave = xi.reshape(len(xi), -1, len(self.fields))
        parts = [part for _, part in members if isinstance(part, _GridPart)]
        values = [[np.empty((len(xi), part.mean.shape[1])) for _ in self.fields] for part in parts]
        at_data = self._errors(parts, seeds, len(xi))
        for field, (bound, mixing) in enumerate(zip(self.fields, self._mixing, strict=True)):
            levels = {samplers[field]: level for level, (samplers, _) in enumerate(members)}
            own = np.flatnonzero(self.kriging.owners == field)
            shares = [
                NoiseComponent(
                    weight, replace(batch, xi=by_wave[..., noise]), stream + _STREAMS_APART * noise
                )
                for noise, weight in enumerate(mixing)
                if weight
            ]
            for rows, sampler, on_grid in bound.on_grids(list(levels), shares):
                level = levels[sampler]
                values[level][field][rows] = sampler.project(on_grid)
                around = on_grid.reshape(len(on_grid), -1).take(parts[level].data_cells[own], axis=1)
                at_data[level][rows, own] += np.einsum("snc,nc->sn", around, parts[level].data_weights[own])
        return [
            part.condition(fields, errors)
            for part, fields, errors in zip(parts, values, at_data, strict=True)
        ]

    def notes(self) -> list[Note]:
        sentence = (
            "With local_length, the observations are weighted by a Matérn kernel of the local lengths, which "
            "is the field's own only where the length changes slowly."
        )
        is_approximate = self.kriging.count and not self.fields[0].has_exact_covariance
        return [remark("local-kriging", sentence)] if is_approximate else []


class _GridPart(LevelPart):
    def __init__(self, source: JointGrids, samplers: Samplers):
        self._kriging = kriging = source.kriging
        self._samplers, self._grid, points = samplers, samplers[0].grid, samplers[0].sites.points
        self.data_cells, self.data_weights = self._grid.around(kriging.points)
        for field in kriging.scores:
            own = kriging.owners == field
            self.data_weights[own] *= self._scales(field, self.data_cells[own])
        self._tiles = [Tiles() for _ in samplers]
        self._factors = unmixed(len(samplers), len(points))
        self._tables: dict[tuple[int, int], Array] = {}
        self.data_stds = np.sqrt(kriging.variances)
        """Of what a measurement holds besides the grid's value and the nugget."""
        if kriging.count and source.fields[0].has_exact_covariance:
            for i, j in itertools.combinations_with_replacement(range(len(samplers)), 2):
                table = source.fields[i].cell_covariance(source.fields[j], self._grid)
                self._tables[i, j] = self._tables[j, i] = kriging.prior.latent[i, j] * table
            self.data_stds = np.sqrt(kriging.variances + self._within_cells())
        # The mean over a cell has less variance than a point, and should.
        self._of_data = self._data_covariance() if self._tables and not samplers[0].takes_means else None
        super().__init__(kriging, points)
        self._of_data, self._tables = None, {}

    def _scales(self, field: int, cells: np.ndarray) -> Array:
        local = self._samplers[field].local_std
        return self._kriging.prior.amplitudes[field] * (
            np.ones(cells.shape) if local is None else local[cells]
        )

    def _between(self, i: int, first: np.ndarray, j: int, second: np.ndarray) -> Array:
        """The covariances of two fields in these cells of the grid, before their `_scales`."""
        pairs = zip(*(np.unravel_index(cells, self._grid.shape) for cells in (first, second)), strict=True)
        return self._tables[i, j][tuple(a - b for a, b in pairs)]

    def _with_data(self, kept: np.ndarray, field: int, cells: np.ndarray) -> Array:
        """(kept, cells): the covariances with the values that are drawn at some observations."""
        matrix = np.zeros((len(kept), len(cells)))
        for own in self._kriging.scores:
            rows = np.flatnonzero(self._kriging.owners[kept] == own)
            for around, weights in zip(
                self.data_cells[kept[rows]].T, self.data_weights[kept[rows]].T, strict=True
            ):
                matrix[rows] += weights[:, None] * self._between(own, around[:, None], field, cells)
        return matrix

    def _within_cells(self) -> Array:
        """The variance at each observation that the grid lacks, as far as it is independent of the others."""
        kriging, lacking = self._kriging, []
        for field, scores in kriging.scores.items():
            cells = self.data_cells[kriging.owners == field]
            weights = self.data_weights[kriging.owners == field]
            held = np.einsum(
                "na,nab,nb->n",
                weights,
                self._between(field, cells[:, :, None], field, cells[:, None]),
                weights,
            )
            exact = kriging.prior.at(scores.points)[:, field, field] - kriging.prior.nugget[field, field]
            # Interpolation also damps a smooth field, which is no noise. Its error shows how rough that is.
            corners = scores.points[0] + tensor_points([np.array([-h, h]) / 2 for h in self._grid.spacing])
            points = np.vstack([scores.points[0], corners])
            error = np.append(1, np.full(len(corners), -1 / len(corners)))
            rough = error @ kriging.prior.between(field, points, field, points) @ error
            lacking.append(np.minimum(exact - held, 2 * rough))
        return np.clip(np.concatenate(lacking), 0.0, kriging.own_variances)

    def _data_covariance(self) -> Array:
        kriging, everyone = self._kriging, np.arange(self._kriging.count)
        matrix = np.zeros((kriging.count, kriging.count))
        for field, rows in kriging.in_blocks():
            for around, weights in zip(self.data_cells[rows].T, self.data_weights[rows].T, strict=True):
                matrix[rows] += (weights * self._with_data(everyone, field, around)).T
            kriging.add_nugget(matrix[rows].T, field, kriging.points[rows])
        matrix.flat[:: kriging.count + 1] += self.data_stds**2
        return matrix

    def _take(self, rows: np.ndarray, local: Local) -> Array:
        kriging = self._kriging
        nugget = np.broadcast_to(kriging.prior.nugget, local.covariance.shape)
        if not kriging.count:
            return nugget
        stds = np.sqrt(np.einsum("nii->in", local.covariance))
        kept = [
            tiles.add(rows, kriging.weights(whitened), np.where(std > 0, _LEAST_KRIGING_WEIGHT * std, np.inf))
            for tiles, whitened, std in zip(self._tiles, local.whitened, stds, strict=True)
        ]
        own_nugget = nugget * ~local.is_observed[:, None, None]
        if self._of_data is None:
            self._factors[..., rows] *= stds > 0
            return own_nugget
        self._factors[..., rows], lacking = shrunk(
            local.covariance - own_nugget, self._held(local.points, kept, self._of_data)
        )
        return own_nugget + lacking

    def _held(self, points: Array, kept: Sequence[tuple[np.ndarray, Array]], of_data: Array) -> Array:
        """(points, fields, fields): the covariances that kriging with these weights leaves."""
        cells, fields = self._grid.locate(points), range(len(kept))
        scales = [self._scales(field, cells) for field in fields]
        held = np.empty((len(points), len(kept), len(kept)))
        for (i, (rows, weights)), (j, (columns, others)) in itertools.product(enumerate(kept), repeat=2):
            kriged = of_data[np.ix_(rows, columns)] @ others
            removed = np.einsum("kn,kn->n", weights, kriged - 2 * scales[j] * self._with_data(rows, j, cells))
            held[:, i, j] = scales[i] * scales[j] * self._between(i, cells, j, cells) + removed
        return (held + held.mT) / 2

    def condition(self, fields: list[Array], at_data: Array) -> list[Array]:
        for field, values in enumerate(fields):
            if (amplitude := self._kriging.prior.amplitudes[field]) != 1:
                values *= amplitude
            if self._kriging.count:
                values -= self._tiles[field](at_data)
        return mixed(self._factors, fields) if self._kriging.count else fields
