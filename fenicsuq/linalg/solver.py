"""The solver's face to NumPy. Samples are the last axis of every array."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fenicsuq.linalg.dense import link_lapack
from fenicsuq.linalg.fronts import plan_fronts
from fenicsuq.linalg.lanes import LANES, NARROW, WIDE, aligned_empty, in_columns, in_lanes
from fenicsuq.linalg.multifrontal import factorise_block, solve_block
from fenicsuq.model import Array

MOST_BYTES_IN_LANES = 600e6  # of the factors of a block, so that a rank on each core has room
_CELL_MATRIX_BYTES = 1e6  # of a chunk, which then stays in a core's second cache


class BatchedSolver:
    """Solves systems that are sums of symmetric cell matrices, for many samples with one pattern.

    `cell_dofs` is (cells, n), with -1 where a cell has fewer dofs, `size` counts the dofs, and `fixed`
    lists the constrained ones. Cell matrices are (cells, n (n + 1) / 2, samples): lower triangles in the
    order of `np.tril_indices(n)`. Samples share SIMD registers, unless that takes too much memory or
    `lanes` is false.
    """

    def __init__(self, cell_dofs: ArrayLike, size: int, fixed: ArrayLike = (), *, lanes: bool | None = None):
        self.size = size
        self._cell_dofs = np.ascontiguousarray(cell_dofs, dtype=np.int64)
        self._is_fixed = np.zeros(size, dtype=bool)
        self._is_fixed[np.asarray(fixed, dtype=np.int64)] = True
        self.fronts = plan_fronts(self._cell_dofs, np.flatnonzero(~self._is_fixed), int(size))

        cells, n = self._cell_dofs.shape
        self._matrix_shape = cells, n * (n + 1) // 2
        pivots, rest = self.fronts.pivots.astype(float), self.fronts.rest.astype(float)
        solve_flops = float(np.sum(2 * pivots * (pivots + 2 * rest)))
        self.flops = float(np.sum(pivots**3 / 3 + pivots * rest * (pivots + rest))) + solve_flops
        self.bytes_per_sample = 8 * int(self.fronts.panel[-1] + self.fronts.square[-1])

        if lanes is None:
            lanes = LANES * self.bytes_per_sample <= MOST_BYTES_IN_LANES
        self._width = WIDE if lanes else NARROW
        blocks_in_cache = int(_CELL_MATRIX_BYTES / (8 * LANES * np.prod(self._matrix_shape)))
        self.chunk = LANES * min(max(blocks_in_cache, 1), 32) if lanes else 1
        """How many samples to hand over at a time, so that their cell matrices stay in the cache."""
        if not lanes:
            link_lapack()

    def solve(self, matrices: Array, rhs: Array, values: Array | None = None) -> Array:
        """The solutions (size, samples), all NaN for a sample whose matrix is not positive definite.

        `rhs` and `values` are (size,) or (size, samples). The fixed dofs take their rows of `values`, or 0.
        """
        samples = matrices.shape[-1]
        x = in_columns(rhs, self.size, samples, len(self._width))
        if values is not None:
            values = np.reshape(values, (self.size, -1))
            self._lift(matrices, values, x[:, :samples])
        verdicts = np.empty(x.shape[1])
        for block, (start, steps) in enumerate(self._blocks(matrices)):
            verdict = verdicts[block * len(self._width) :]
            factorise_block(self.fronts, self._width, start, steps, self._factor, self._work, verdict)
            solve_block(self.fronts, self._width, self._factor, self._work, x, block)
        x = x[:, :samples]
        x[self._is_fixed] = 0.0 if values is None else values[self._is_fixed]
        x[:, np.isnan(verdicts[:samples])] = np.nan
        return x

    @functools.cached_property
    def _factor(self) -> Array:
        return aligned_empty(self.fronts.panel[-1] * len(self._width))

    @functools.cached_property
    def _work(self) -> Array:
        return aligned_empty(self.fronts.square[-1] * len(self._width))

    def _blocks(self, matrices: Array) -> Iterator[tuple[Array, tuple[int, int]]]:
        """For each block of lanes: its first entry, and the steps to the next cell and the next entry."""
        if matrices.shape[:-1] != self._matrix_shape:
            raise ValueError(f"cell matrices must be {self._matrix_shape} x samples, not {matrices.shape}")
        width = len(self._width)
        start, steps = in_lanes(matrices, width)
        for first in range(0, len(start), width):
            yield start[first : first + width], steps

    @functools.cached_property
    def _couplings(self) -> NDArray[np.int64]:
        """(4, couplings): the cell and entry that couple a free dof to a fixed one, and those two dofs."""
        dofs = self._cell_dofs
        is_fixed, is_free = np.r_[self._is_fixed, False][dofs], np.r_[~self._is_fixed, False][dofs]
        near = np.flatnonzero(is_fixed.any(axis=1))
        rows, free, fixed = np.nonzero(is_free[near, :, None] & is_fixed[near, None, :])
        cells, high, low = near[rows], np.maximum(free, fixed), np.minimum(free, fixed)
        couplings = np.array([cells, high * (high + 1) // 2 + low, dofs[cells, free], dofs[cells, fixed]])
        return couplings[:, np.argsort(couplings[2], kind="stable")]

    def _lift(self, matrices: Array, values: Array, rhs: Array) -> None:
        """Move the columns of the fixed dofs to the right-hand side."""
        cells, entries, free, fixed = self._couplings
        starts = np.flatnonzero(np.diff(free, prepend=-1))
        rhs[free[starts]] -= np.add.reduceat(matrices[cells, entries] * values[fixed], starts)
