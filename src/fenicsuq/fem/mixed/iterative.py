"""Conjugate gradients for the multipliers of a hybridised system.

With lumped mass matrices the system is a network of resistors from cells to facets. Eliminating the
facets leaves the two-point flux scheme, an M-matrix on which classical multigrid is at its best. That
network is the preconditioner. On boxes it is within a factor 3 of the system, whatever the permeability.
"""

import numba
import numpy as np
import scipy.sparse

from fenicsuq.fem.mixed.multigrid import multigrid_cycle
from fenicsuq.fem.mixed.system import CellSystem
from fenicsuq.model import Array

_MOST_ITERATIONS = 2000


@numba.njit(cache=True, fastmath={"reassoc", "contract"})
def _multiply(matrices: Array, scale: Array, numbers: np.ndarray, x: Array, product: Array) -> None:
    product[:] = 0.0
    n = numbers.shape[1]
    local = np.empty(n)
    for cell in range(len(numbers)):
        for i in range(n):
            local[i] = scale[cell] * x[numbers[cell, i]] if numbers[cell, i] >= 0 else 0.0
        for i in range(n):
            if numbers[cell, i] >= 0:
                total = 0.0
                for j in range(n):
                    total += matrices[cell, i, j] * local[j]
                product[numbers[cell, i]] += total


class TwoPointCG:
    """`multipliers` (cells, n) numbers the shared fluxes, -1 elsewhere. Multiplier m belongs to the dof
    `dofs[m]`, and `is_split[m]` says that its other cell is on another rank. Both ranks hold its value.
    """

    def __init__(self, system: CellSystem, multipliers: np.ndarray, dofs: np.ndarray, is_split: np.ndarray):
        self._ranks, self._numbers, self._size = system.ranks, multipliers, len(dofs)
        self._split = np.flatnonzero(is_split)
        self._split_dofs = dofs[self._split]
        self._is_shared = multipliers >= 0
        self._shared = multipliers[self._is_shared]
        self._slots = 2 * self._shared + (system.signs[:, :-1][self._is_shared] > 0)
        self._starts = np.concatenate([[0], np.cumsum(self._is_shared.sum(axis=1))]).astype(np.int32)

        comm, cells = self._ranks.comm, len(multipliers)
        self._cells = (0 if comm is None else comm.exscan(cells) or 0) + np.arange(cells, dtype=np.int32)
        self._all_cells = self._ranks.total(cells)
        self._neighbours = self._across(np.repeat(self._cells, np.diff(self._starts))).astype(np.int32)

    def _complete(self, vector: Array) -> Array:
        vector[self._split] = self._ranks.add_up(vector[self._split], self._split_dofs)
        return vector

    def _across(self, values: np.ndarray) -> Array:
        """For values on the cells' shared fluxes, the values of the cells on the other side."""
        sides = np.zeros(2 * self._size)
        sides[self._slots] = values
        self._complete(sides[::2])
        self._complete(sides[1::2])
        return sides[self._slots ^ 1]

    def _dot(self, x: Array, y: Array) -> float:
        return self._ranks.total(x @ y - x[self._split] @ y[self._split] / 2)

    def prepare(self, matrices: Array, lumped: Array, coupling: Array, storage: Array, scale: Array) -> None:
        """Set up for the cell matrices `scale * matrices`, whose resistors conduct `scale * lumped`."""
        self._matrices, self._scale = matrices, np.ascontiguousarray(scale)
        conductance = lumped * scale[:, None]
        self._is_sound = not self._ranks.total(
            int(not (np.isfinite(conductance).all() and conductance.min(initial=0) >= 0))
        )
        if not self._is_sound:
            return
        here = conductance[self._is_shared]
        there = self._across(here)
        self._diagonal = np.empty(self._size)
        self._diagonal[self._shared] = here + there
        share = -coupling[self._is_shared] * here / (here + there)
        self._restrict = scipy.sparse.csr_array((share, self._shared, self._starts), (len(scale), self._size))

        conductance[self._is_shared] = here * there / (here + there)
        shape = len(scale), self._all_cells
        links = scipy.sparse.csr_array(
            (share * there * self._across(coupling[self._is_shared]), self._neighbours, self._starts), shape
        )
        diagonal = np.einsum("ci,ci,ci->c", conductance, coupling, coupling) + storage
        own = scipy.sparse.csr_array(
            (diagonal, self._cells, np.arange(len(scale) + 1, dtype=np.int32)), shape
        )
        two_point = links + own
        two_point.sum_duplicates()
        self._cycle = None  # frees the last sample's hierarchy before the next is built
        self._cycle = multigrid_cycle(two_point, self._ranks.comm)

    def _precondition(self, residual: Array) -> Array:
        assert self._cycle is not None
        result = self._complete(self._restrict.T @ self._cycle(self._restrict @ residual))
        result += residual / self._diagonal
        return result

    def _apply(self, x: Array, product: Array) -> Array:
        _multiply(self._matrices, self._scale, self._numbers, x, product)
        return self._complete(product)

    def solve(self, rhs: Array, tolerance: float, pressure: Array | None = None) -> tuple[Array, int]:
        """The multipliers, NaN for a failure, and the iterations. `rhs` is this rank's cells' part."""
        x, product = np.zeros(self._size), np.empty(self._size)
        if not self._is_sound:
            return x + np.nan, 0
        residual = self._complete(rhs.copy())
        direction = self._precondition(residual)
        energy = self._dot(residual, direction)
        goal = tolerance**2 * energy
        if pressure is not None:
            x = self._complete(self._restrict.T @ pressure)
            residual -= self._apply(x, product)
            direction = self._precondition(residual)
            energy = self._dot(residual, direction)
        for iteration in range(_MOST_ITERATIONS):
            if 0 <= energy <= goal:
                return x, iteration
            if not energy > 0:
                break
            step = energy / self._dot(direction, self._apply(direction, product))
            x += step * direction
            residual -= step * product
            correction = self._precondition(residual)
            energy, last = self._dot(residual, correction), energy
            direction *= energy / last
            direction += correction
        return x + np.nan, iteration
