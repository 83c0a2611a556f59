"""Conjugate gradients for the multipliers of a hybridised system.

With lumped mass matrices the system is a network of resistors from cells to facets. Eliminating the
facets leaves the two-point flux scheme, an M-matrix on which classical multigrid is at its best. That
network is the preconditioner. On boxes it is within a factor 3 of the system, whatever the permeability.
"""

import numpy as np
import scipy.sparse

from fenicsuq.errors import InputError, require_positive
from fenicsuq.jit import cached_jit
from fenicsuq.model import Array
from fenicsuq.problems.mixed.condensation import Condensed
from fenicsuq.problems.mixed.multigrid import Cycle
from fenicsuq.problems.mixed.preconditioner import multigrid_cycle
from fenicsuq.problems.mixed.system import CellSystem

_MOST_CG_ITERATIONS = 5000  # Agglomerates among channels can need thousands.


def require_rtol(rtol: float) -> None:
    require_positive("rtol", rtol)
    if not 1e-14 <= rtol < 1:
        raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol}")


@cached_jit()
def _multiply(
    matrices: Array, scale: Array, numbers: np.ndarray, x: Array, product: Array, lanes: tuple
) -> None:
    n = len(lanes) or numbers.shape[1]  # a tuple's length is known when compiling, so the loops unroll
    product[:] = 0.0
    local = np.empty(n)
    for cell in range(len(numbers)):
        for i in range(n):
            local[i] = x[np.uint32(numbers[cell, i])] if numbers[cell, i] >= 0 else 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += matrices[cell, i, j] * local[j]
            if numbers[cell, i] >= 0:
                product[np.uint32(numbers[cell, i])] += scale[cell] * total


@cached_jit()
def _advance(x: Array, residual: Array, step: float, direction: Array, product: Array) -> None:
    for i in range(len(x)):
        x[i] += step * direction[i]
        residual[i] -= step * product[i]


class TwoPointCG:
    """`multipliers` (cells, n) numbers the shared fluxes, -1 elsewhere. Multiplier m belongs to the dof
    `dofs[m]`, and `is_split[m]` says that its other cell is on another rank. Both ranks hold its value.
    """

    chunk = 1
    iterations = 0
    _most_iterations = _MOST_CG_ITERATIONS

    def __init__(
        self,
        system: CellSystem,
        multipliers: np.ndarray,
        dofs: np.ndarray,
        is_split: np.ndarray,
        rtol: float,
    ):
        self._ranks = system.ranks
        self._numbers = multipliers
        self._size = len(dofs)
        self._rtol = rtol
        self._lanes = (0,) * multipliers.shape[1] if multipliers.shape[1] <= 6 else ()
        self._split = np.flatnonzero(is_split)
        self._split_dofs = dofs[self._split]
        self._is_shared = multipliers >= 0
        self._shared = multipliers[self._is_shared]
        self._slots = 2 * self._shared + (system.signs[:, :-1][self._is_shared] > 0)
        self._starts = np.concatenate([[0], np.cumsum(self._is_shared.sum(axis=1))]).astype(np.int32)

        comm, cells = self._ranks.comm, len(multipliers)
        self._own_cells = (0 if comm is None else comm.exscan(cells) or 0) + np.arange(cells, dtype=np.int32)
        self._shape = cells, self._ranks.total(cells)
        self._neighbours = self._across(np.repeat(self._own_cells, np.diff(self._starts))).astype(np.int32)
        self._cells: Condensed | None = None
        self._scale = np.empty(0)
        self._cycle: Cycle | None = None

    def solve(self, cells: Condensed, scale: Array, rhs: Array, pressure: Array | None) -> Array:
        """(multipliers, 1) for the cell matrices `scale * cells.inverse`, starting from a `pressure`.

        `rhs` is what this rank's cells add. The set-up is kept for as long as the matrices stay the same.
        """
        if self._ranks.total(int(cells is not self._cells or not np.array_equal(scale[:, 0], self._scale))):
            self._cells, self._scale, self._cycle = cells, scale[:, 0].copy(), None
            conductance = cells.lumped * scale
            is_sound = np.all((conductance >= 0) & (conductance < np.inf) & (scale != 0))
            if self._ranks.total(int(not is_sound)) == 0:
                self._cycle = multigrid_cycle(self._network(conductance, cells), self._ranks.comm)
        if self._cycle is None:
            return np.full_like(rhs, np.nan)
        start = None if pressure is None else self._complete(self._restriction.T @ pressure[:, 0])
        return self._iterate(self._complete(rhs[:, 0].copy()), start)[:, None]

    def converges(self, cells: Condensed, iterations: int) -> bool:
        """Whether so many iterations are enough for a load on every multiplier."""
        self._most_iterations = iterations
        solution = self.solve(cells, np.ones((len(self._numbers), 1)), np.ones((self._size, 1)), None)
        self._most_iterations = _MOST_CG_ITERATIONS
        return bool(np.isfinite(solution).all())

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

    def _network(self, conductance: Array, cells: Condensed) -> scipy.sparse.csr_array:
        """This rank's rows of the two-point matrix. It keeps the resistors at the facets for later."""
        here, coupling = conductance[self._is_shared], cells.coupling[self._is_shared]
        there = self._across(here)
        self._resistance = np.empty(self._size)
        self._resistance[self._shared] = resistance = 1 / (here + there)
        shares = -coupling * here * resistance
        shape = len(conductance), self._size
        self._restriction = scipy.sparse.csr_array((shares, self._shared, self._starts), shape)

        conductance[self._is_shared] = here * there * resistance
        diagonal = np.einsum("ci,ci,ci->c", conductance, cells.coupling, cells.coupling) + cells.storage
        own = diagonal, self._own_cells, np.arange(len(diagonal) + 1, dtype=np.int32)
        links = shares * there * self._across(coupling), self._neighbours, self._starts
        matrix = scipy.sparse.csr_array(links, self._shape) + scipy.sparse.csr_array(own, self._shape)
        matrix.sum_duplicates()
        return matrix

    def _precondition(self, residual: Array) -> Array:
        assert self._cycle is not None
        result = self._complete(self._restriction.T @ self._cycle(self._restriction @ residual))
        result += residual * self._resistance
        return result

    def _apply(self, x: Array, product: Array) -> Array:
        assert self._cells is not None
        _multiply(self._cells.inverse, self._scale, self._numbers, x, product, self._lanes)
        return self._complete(product)

    def _iterate(self, residual: Array, start: Array | None) -> Array:
        x, product = np.zeros(self._size) if start is None else start, np.empty(self._size)
        direction = self._precondition(residual)
        goal = self._rtol**2 * self._dot(residual, direction)
        if start is not None:
            residual -= self._apply(x, product)
            direction = self._precondition(residual)
        energy, self.iterations = self._dot(residual, direction), 0
        while energy > goal and self.iterations < self._most_iterations:
            step = energy / self._dot(direction, self._apply(direction, product))
            _advance(x, residual, step, direction, product)
            correction = self._precondition(residual)
            energy, last = self._dot(residual, correction), energy
            direction *= energy / last
            direction += correction
            self.iterations += 1
        return x if 0 <= energy <= goal else x + np.nan
