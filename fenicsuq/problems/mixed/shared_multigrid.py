"""Ruge-Stüben multigrid for a matrix whose rows are spread over ranks.

Each rank chooses coarse points among its own, and interpolates from its neighbours' too. Smoothing is
Gauss-Seidel within a rank and Jacobi between ranks.
"""

from dataclasses import dataclass

import numpy as np
from pyamg.classical.interpolate import classical_interpolation
from pyamg.classical.split import RS
from pyamg.strength import classical_strength_of_connection
from scipy.sparse import csr_array, vstack

from fenicsuq.model import Array, Comm
from fenicsuq.problems.mixed.halo import Halo, first_rows
from fenicsuq.problems.mixed.multigrid import STRENGTH, Cycle, GaussSeidel, nested_cycle, ruge_stuben_cycle

_MOST_ROWS_TO_GATHER = 500  # On so few, messages cost more than arithmetic.
_SLOWEST_COARSENING = 0.85  # A level that keeps more of the rows has stalled at the ranks' borders.


def shared_cycle(rows: csr_array, comm: Comm) -> Cycle:
    """An approximate inverse of the symmetric M-matrix of which this rank has `rows`."""
    levels = []
    while (size := rows.shape[1]) > _MOST_ROWS_TO_GATHER:
        halo = Halo(rows.indices, rows.shape[0], comm)
        matrix = halo.renumbered(rows)
        interpolation, count = _interpolation(matrix, halo.within(halo.fetch_rows(rows)), halo, comm)
        if not 0 < interpolation.shape[1] < _SLOWEST_COARSENING * size:
            break
        coarse = Halo(interpolation.indices, count, comm)
        local = coarse.renumbered(interpolation)
        transposed = local.T.tocsr()
        smoother = _HybridGaussSeidel(matrix, halo)
        levels.append((smoother, _Restriction(transposed, coarse), _Prolongation(local, coarse), smoother))
        extended = vstack([interpolation, halo.fetch_rows(interpolation)], format="csr")
        rows = coarse.add_up_rows(transposed @ matrix @ extended)
    return nested_cycle(levels, _gathered_cycle(rows, comm))


def _gathered_cycle(rows: csr_array, comm: Comm) -> Cycle:
    """Every rank solves the whole of a small system."""
    parts = comm.allgather(rows)
    counts, cycle = [part.shape[0] for part in parts], ruge_stuben_cycle(vstack(parts, format="csr"))
    first, whole = sum(counts[: comm.rank]), np.empty(sum(counts))

    def solve(rhs: Array) -> Array:
        comm.Allgatherv(rhs, (whole, counts))
        return cycle(whole)[first : first + len(rhs)]

    return solve


def _interpolation(own: csr_array, ghosts: csr_array, halo: Halo, comm: Comm) -> tuple[csr_array, int]:
    """The rank's rows of it, from its own rows and its ghosts', and how many coarse points the rank has."""
    count, matrix = halo.count, vstack([own, ghosts], format="csr")
    strong = classical_strength_of_connection(matrix, **STRENGTH) if count else matrix
    is_coarse = np.zeros(halo.size, dtype=np.int32)
    if count:
        is_coarse[:count] = RS(strong[:count, :count], second_pass=True)
    is_coarse[count:] = halo.fetch(is_coarse)
    # The choice took no account of other ranks, so a point may be left with none to interpolate from.
    is_coarse[:count] |= ((strong @ is_coarse == 0) & (np.diff(strong.indptr) > 1))[:count]
    counts = comm.allgather(int(is_coarse[:count].sum()))
    numbers = np.where(is_coarse[:count], sum(counts[: comm.rank]) + np.cumsum(is_coarse[:count]) - 1, -1)
    numbers = np.concatenate([numbers, halo.fetch(numbers)]).astype(np.int32)
    local = classical_interpolation(matrix, strong, (numbers >= 0).astype(np.int32)) if count else matrix
    local = first_rows(local, count)
    arrays = local.data, numbers[numbers >= 0][local.indices], local.indptr
    return csr_array(arrays, shape=(count, sum(counts))), counts[comm.rank]


class _HybridGaussSeidel:
    """As `GaussSeidel`, for a rank's rows in its own numbering. It also multiplies by the matrix."""

    def __init__(self, matrix: csr_array, halo: Halo):
        self._halo, across = halo, matrix[:, halo.count :]
        self._edge = np.flatnonzero(np.diff(across.indptr))
        self._across, diagonal = across[self._edge], matrix.diagonal()
        # The sweeps converge if the diagonal outweighs the other ranks' entries.
        self._damping = np.maximum(abs(self._across).sum(axis=1) - 0.75 * diagonal[self._edge], 0)
        diagonal[self._edge] += self._damping
        self._sweeps = GaussSeidel(matrix, diagonal)

    def _less_the_rest(self, x: Array, rhs: Array) -> Array:
        """Takes from `rhs` what the sweeps' matrix lacks of the product with x."""
        rhs[self._edge] -= self._across @ self._halo.fetch(x) - self._damping * x[self._edge]
        return rhs

    def forward(self, rhs: Array) -> tuple[Array, Array]:
        x, residual = self._sweeps.forward(rhs)
        return x, self._less_the_rest(x, residual)

    def backward(self, x: Array, rhs: Array) -> Array:
        return self._sweeps.backward(x, self._less_the_rest(x, rhs.copy()))

    def __matmul__(self, x: Array) -> Array:
        return -self._less_the_rest(x, -(self._sweeps @ x))


@dataclass
class _Restriction:
    matrix: csr_array
    coarse: Halo

    def __matmul__(self, x: Array) -> Array:
        return self.coarse.add_up(self.matrix @ x)


@dataclass
class _Prolongation:
    matrix: csr_array
    coarse: Halo

    def __matmul__(self, x: Array) -> Array:
        return self.matrix @ np.concatenate([x, self.coarse.fetch(x)])
