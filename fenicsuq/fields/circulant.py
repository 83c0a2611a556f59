"""A stationary field on a periodic grid, whose covariance matrix the FFT diagonalises.

This is circulant embedding (Dietrich and Newsam 1997). The noise is held as the complex weights of the
waves, and a coarser grid keeps those of the waves that it has, which couples the levels.
"""

import math
from functools import reduce

import numpy as np
from scipy import fft

from fenicsuq.cache import digest
from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Covariance, Stationary
from fenicsuq.fields.member import Setting
from fenicsuq.fields.region import Box, probes, sides_of, tensor_points
from fenicsuq.fields.spde.equation import Solve
from fenicsuq.fields.spde.grid import Grid, padded_grid
from fenicsuq.fields.spde.on_grids import OnGrids
from fenicsuq.fields.white_noise import grid_noise
from fenicsuq.model import Array, Batch, Comm
from fenicsuq.notes import Note, warning

_METHOD = "circulant 1"
"""A change to the values needs a new number here, which makes users' stored runs refuse to resume."""

_EMBEDDING_ERROR = 1e-4
"""Of a correlation across the seam of the period, and of the share of the negative eigenvalues."""

_NOTABLE_NEGATIVE_SHARE = 1e-3  # less does not show in a correlation's two digits
_MOST_GROWTH = 2**12  # of the volume of the period, over that of the region
_MOST_TRIAL_CELLS = 2**21  # keeps the search for a period quick
_OFFSETS_AT_A_TIME = 2**18  # bounds the memory
_SECONDS_PER_CELL = 1e-8


class Circulant(OnGrids):
    def __init__(self, setting: Setting, modes: int):
        super().__init__(setting, None)
        self.covariance = setting.covariance
        _require_stationary(self.covariance, self.inner)
        kernels = setting.correlated_kernels or (self.covariance,)
        shortest = reduce(np.minimum, [_lengths(kernel, self.inner) for kernel in kernels])
        spacing = self._cell_size(setting.region, shortest)
        covered = Box(
            self.inner.lower - np.asarray(setting.overhang), self.inner.upper + np.asarray(setting.overhang)
        )
        self._lay_out(setting, shortest, reduce(np.maximum, [_margin(k, covered, spacing) for k in kernels]))

        # Fields of one noise must agree on which waves lead. A mesh may be too coarse to rank them.
        ranked = self.grid.refined(np.maximum(1.0, self.grid.spacing / shortest))
        ranked = ranked if ranked.size <= _MOST_TRIAL_CELLS else self.grid
        own, self._negative_share = _wave_variances(self.covariance, ranked)
        first = own if kernels[0] is self.covariance else _wave_variances(kernels[0], ranked)[0]
        order = np.argsort(-first.astype(np.float32), axis=None, kind="stable")[: (modes + 3) // 2]
        numbers = np.column_stack(np.unravel_index(order, own.shape))
        numbers[:, :-1] -= (2 * numbers[:, :-1] >= ranked.shape[:-1]) * np.array(ranked.shape[:-1], dtype=int)
        leading = np.column_stack([numbers.repeat(2, axis=0), np.tile([0, 1], len(order))])
        acts = leading[:, :-1].any(axis=1) | (leading[:, -1] == 0)  # a constant has no sine
        self._leading = leading[acts][:modes]
        """(inputs, dim + 1): the wave numbers, with their signs, then 0 for a cosine or 1 for a sine."""
        self.shares = (own.flat[order].repeat(2) / np.where(leading[:, :-1].any(axis=1), 2, 1))[acts][:modes]

    def noise(self, grid: Grid, batch: Batch, rows: range, stream: int) -> Array:
        shape = (*grid.shape[:-1], grid.shape[-1] // 2 + 1, 2)
        noise = grid_noise(shape, batch, rows, stream)
        if batch.coarse_noise and (given := batch.coarse_noise(stream, shape)) is not None:
            *common, last = map(min, shape[:-1], given.shape[1:-1])
            waves = np.ix_(*map(_signed, common), np.arange(last))
            for sample, row in zip(noise, rows, strict=True):
                sample[waves] = given[row][waves]
        signed, counts = self._leading[:, :-2], np.array(shape[:-2], dtype=int)
        fits = ((-counts <= 2 * signed) & (2 * signed < counts)).all(axis=1)
        on_grid = np.flatnonzero(fits & (self._leading[:, -2] < shape[-2]))
        noise[:, *self._leading[on_grid].T] = batch.xi[rows.start : rows.stop, on_grid]
        return noise

    def restrict(self, noise: Array, grid: Grid) -> Array:
        noise = noise[..., : grid.shape[-1] // 2 + 1, :]
        for axis, numbers in enumerate(_wave_numbers(grid)[:-1], start=1):
            if len(numbers) < noise.shape[axis]:
                noise = noise.take(numbers, axis=axis)
        return np.ascontiguousarray(noise)

    def solver(self, grid: Grid, comm: Comm | None) -> Solve:
        # Half a cell, so that a wave has one phase in space on all grids.
        shifts = [np.exp(1j * np.pi * k / n) for k, n in zip(_wave_numbers(grid), grid.shape, strict=True)]
        variances = _wave_variances(self.covariance, grid)[0]
        gains = np.sqrt(variances) / _multiplicity(grid) * reduce(np.multiply.outer, shifts)
        axes = range(1, len(grid.shape) + 1)
        return lambda noise, coarse: fft.irfftn(
            noise.view(complex)[..., 0] * gains, grid.shape, axes, norm="forward", overwrite_x=True
        )

    def solving_seconds(self, cells: float) -> float:
        return _SECONDS_PER_CELL * cells

    def leading_waves(self, points: Array, count: int) -> Array:
        numbers, is_sine = self._leading[:count, :-1], self._leading[:count, -1:]
        phases = 2 * np.pi * numbers @ ((points - self.grid.box.lower) / sides_of(self.grid.box)).T
        amplitudes = np.sqrt(self.shares[:count] * np.where(numbers.any(axis=1), 2, 1))
        return amplitudes[:, None] * np.cos(phases + np.pi / 2 * is_sine)

    def cell_covariance(self, other: OnGrids, grid: Grid) -> Array:
        own, others = (_wave_variances(field.covariance, grid)[0] for field in (self, other))
        return fft.irfftn(np.sqrt(own * others) / _multiplicity(grid), grid.shape, norm="forward")

    def notes(self) -> tuple[Note, ...]:
        if self._negative_share < _NOTABLE_NEGATIVE_SHARE:
            return ()
        sentence = (
            "The circulant embedding has negative eigenvalues worth {percent:.2g} % of the variance. They "
            "were dropped, which changes the correlations by up to twice that."
        )
        return (warning("negative-eigenvalues", sentence, percent=100 * self._negative_share),)

    def fingerprint(self) -> str:
        law = self.covariance.identity(self.inner), self._marginal.identity()
        return digest(_METHOD, law, self.grid.shape, self._placing(), len(self._leading))


def _wave_numbers(grid: Grid) -> list[np.ndarray]:
    """Along each axis, in the order of a real FFT."""
    return [*map(_signed, grid.shape[:-1]), np.arange(grid.shape[-1] // 2 + 1)]


def _signed(count: int) -> np.ndarray:
    return (np.arange(count) + count // 2) % count - count // 2


def _multiplicity(grid: Grid) -> Array:
    """A real FFT stores one of each pair of opposite waves, but both where the last axis cannot tell them."""
    return np.where(2 * _wave_numbers(grid)[-1] % grid.shape[-1], 2.0, 1.0)


def _wave_variances(covariance: Covariance, grid: Grid) -> tuple[Array, float]:
    """What each wave of a real FFT adds to the variance, and the share of the dropped negative ones."""
    centre = grid.box.lower + sides_of(grid.box) / 2
    first, *others = (_signed(count) * step for count, step in zip(grid.shape, grid.spacing, strict=True))
    slabs = np.array_split(first, min(len(first), 1 + grid.size // _OFFSETS_AT_A_TIME))
    row = np.concatenate([covariance.from_point(centre, tensor_points([slab, *others])) for slab in slabs])
    variances = fft.rfftn(row.reshape(grid.shape), norm="forward").real * _multiplicity(grid)
    positive = np.maximum(variances, 0.0)
    return positive * (row[0] / positive.sum()), float(positive.sum() / row[0] - 1)


def _along(covariance: Covariance, box: Box, directions: Array) -> tuple[Array, Array]:
    """Offsets (directions, n, dim) of rising size, and the size of the correlation at each."""
    offsets = directions[:, None] * sides_of(box) * np.geomspace(1e-5, 1e2, 400)[:, None]
    origin = np.array(box.lower)
    covariances = covariance.from_point(origin, offsets.reshape(-1, len(origin))).reshape(offsets.shape[:2])
    return offsets, np.abs(covariances) / covariance.variances(origin[None])


def _lengths(covariance: Covariance, box: Box) -> Array:
    if isinstance(covariance, Stationary):
        return covariance.lengths(len(box.lower))
    offsets, correlations = _along(covariance, box, np.eye(len(box.lower)))
    distances = offsets.sum(axis=2)
    return np.where(correlations < 1 / math.e, distances, distances[:, -1:]).min(axis=1)


def _reach(covariance: Covariance, box: Box) -> Array:
    """How far along each axis the correlation is felt."""
    directions = np.eye(dim := len(box.lower))
    if is_own := not isinstance(covariance, Stationary):  # Its longest direction may be oblique.
        directions = np.vstack([directions, probes(Box([-1] * dim, [1] * dim), 8**dim)])
    offsets, correlations = _along(covariance, box, directions)
    reach = 1.1 * np.abs(offsets[correlations > _EMBEDDING_ERROR]).max(axis=0, initial=0.0)
    return np.maximum(1.5 * reach, sides_of(box)) if is_own else reach


def _margin(covariance: Covariance, box: Box, spacing: Array) -> Array:
    """Half of what the period needs beyond the box.

    Twice the box holds every offset, and so does the box plus the reach of the kernel. A kernel that has
    not died out at half the period leaves a kink there, and the period grows until that does no harm.
    """
    sides, lengths, reach = sides_of(box), _lengths(covariance, box), _reach(covariance, box)
    period = sides + np.minimum(reach, sides)
    while (period / sides).prod() <= _MOST_GROWTH and (period < 2 * reach).any():
        step = np.minimum(spacing, lengths / 4)
        step *= max(1.0, ((period / step).prod() / _MOST_TRIAL_CELLS) ** (1 / len(step)))
        if _wave_variances(covariance, padded_grid(box, (period - sides) / 2, step))[1] < _EMBEDDING_ERROR:
            break
        tightest = period / lengths <= 1.3 * np.where(period < 2 * reach, period / lengths, np.inf).min()
        period = np.where(tightest, 1.4 * period, period)
    return (period - sides) / 2


def _require_stationary(covariance: Covariance, box: Box) -> None:
    covariance.identity(box)
    points = probes(box, 64)
    offsets = (points - points.mean(axis=0)) * np.geomspace(1e-3, 1, len(points))[:, None]
    rows = np.array([covariance.from_point(origin, offsets) for origin in points[:8]])
    if not isinstance(covariance, Stationary) and np.ptp(rows, axis=0).max() > 1e-5 * np.abs(rows).max():
        raise InputError("a CirculantField needs a kernel that depends on x - y alone; use a RandomField")
