"""Hybridisation: each cell's unknowns are eliminated, which leaves a positive definite system for
one multiplier per shared flux (Arnold and Brezzi 1985; in algebraic form, Dobrev et al. 2019)."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse

from fenicsuq.errors import InputError
from fenicsuq.fem.batched_solver import BatchedSolver
from fenicsuq.fem.mixed.iterative import TwoPointCG
from fenicsuq.fem.mixed.system import CellSystem, Terms, support, weighted_sum
from fenicsuq.model import Array

_CELLS_AT_A_TIME = 20_000
_ENTRIES_AT_A_TIME = 1_000_000


def direct_seconds(flops: float) -> float:
    return flops / 2e10


def iterative_seconds(cells: float, fluxes: float) -> float:
    """A model of one iterative solve, for cells with this many fluxes each."""
    return 0.01 + cells * (2e-6 + 1e-7 * fluxes**2)


def _likely_direct_seconds(cells: float, fluxes: float, dim: int) -> float:
    """For a compact mesh, where the top separator of a nested dissection sets the work."""
    separator = cells ** (1 - 1 / dim) * fluxes / (2 * dim)
    return 1e-5 + 1e-8 * cells * fluxes**2 + direct_seconds(10 * separator**3)


def solve_seconds(cells: float, fluxes: float, dim: int) -> float:
    """A model of the faster of the two solves, for a level that is not built yet."""
    return min(_likely_direct_seconds(cells, fluxes, dim), iterative_seconds(cells, fluxes))


@dataclass(frozen=True, eq=False)
class Condensed:
    inverse: Array
    """(cells, n + 1, n + 1): of the local matrices, zero for the fluxes that are absent or closed."""

    lumped: Array
    """(cells, n): one over the diagonal of the mass matrices, likewise."""

    storage: Array


def condense(mass: Array, coupling: Array, storage: Array, is_open: np.ndarray) -> Condensed:
    cells, n = coupling.shape
    inverse = np.zeros((cells, n + 1, n + 1))
    for first in range(0, cells, _CELLS_AT_A_TIME):
        part = slice(first, first + _CELLS_AT_A_TIME)
        both_open = is_open[part, :, None] & is_open[part, None]
        inverse[part, :n, :n] = np.linalg.inv(np.where(both_open, mass[part], np.eye(n))) * both_open
        # Block elimination, because the permeability's unit sets the two blocks many digits apart.
        column = np.append(
            np.einsum("cij,cj->ci", inverse[part, :n, :n], coupling[part]), -np.ones((len(both_open), 1)), 1
        )
        schur = np.einsum("ci,ci->c", column[:, :n], coupling[part]) + storage[part]
        inverse[part] -= column[:, :, None] * (column / schur[:, None])[:, None]
    return Condensed(inverse, is_open / np.where(is_open, np.einsum("cii->ci", mass), 1.0), storage)


class HybridSolver:
    """Solves a `CellSystem` for many weights. `method` is "direct", "iterative" or None for the faster.

    `tolerance` bounds the iteration's relative error in energy. `iterations` is that of the last solve.
    """

    def __init__(self, system: CellSystem, tolerance: float = 1e-8, method: str | None = None):
        self.system, self._tolerance, self.iterations = system, tolerance, 0
        ranks, present = system.ranks, system.dofs >= 0
        local = np.bincount(system.dofs[present], minlength=system.size)
        self._sharers = ranks.add_up(local.astype(float))
        fluxes = system.dofs[:, :-1]
        self._is_open = present[:, :-1] & ~system.closed[fluxes]
        shared = np.flatnonzero((self._sharers == 2) & (local > 0) & ~system.closed)
        numbers = np.full(system.size + 1, -1, dtype=np.int32)
        numbers[shared] = np.arange(len(shared))
        self._multipliers = numbers[fluxes]
        outlets = self._is_open & (self._multipliers < 0) & (system.coupling != 0)
        if not system.storage and ranks.total(int(outlets.sum())) == 0:
            raise InputError(
                "with no flow through any of the boundary the pressure is not unique; give open_boundary"
            )

        self._spread = _incidence(self._multipliers, len(shared), np.ones(fluxes.shape))
        self._direct = None if method == "iterative" else self._direct_solver(len(shared), method == "direct")
        if self._direct is None:
            self._iteration = TwoPointCG(system, self._multipliers, shared, local[shared] == 1)
        self._prepared_for: Condensed | None = None
        self._packed_for: Condensed | None = None

    def _direct_solver(self, size: int, regardless: bool) -> BatchedSolver | None:
        if self.system.ranks.comm is not None:
            return None
        counts = (self._multipliers >= 0).sum(axis=1)
        shape = len(counts), float(np.sqrt(np.mean(counts**2)))
        rival = iterative_seconds(*shape)
        if _likely_direct_seconds(*shape, self.system.dim) > 2 * rival and not regardless:
            return None  # without the cost of an ordering
        self._order = np.argsort(self._multipliers < 0, axis=1, kind="stable")[:, : max(counts.max(), 1)]
        solver = BatchedSolver(np.take_along_axis(self._multipliers, self._order, axis=1), size)
        return solver if regardless or direct_seconds(solver.flops) < rival else None

    @property
    def method(self) -> str:
        return "iterative" if self._direct is None else "direct"

    def solve(
        self, weights: Terms, samples: int, start: Array | None = None, loads: Terms | None = None
    ) -> Array:
        """All dofs, (dofs, samples), for weights that broadcast to (cells, samples). NaN marks a failure.

        `start`, (cells, samples), is a guess of the pressure, and `loads` stand in for the system's.
        """
        system, (cells, width) = self.system, self.system.dofs.shape
        weights = {key: np.broadcast_to(weight, (cells, samples)) for key, weight in weights.items()}
        is_fixed, is_scaled = {*system.mass, *system.storage} == {None}, self._supports is not None
        step = 1
        if is_scaled and self._direct is not None:
            step = max(
                self._direct.chunk,
                min(self._direct.chunk * 8, _ENTRIES_AT_A_TIME // (cells * width**2) // 8 * 8),
            )
        solutions = np.empty((system.size, samples))
        for first in range(0, samples, step):
            part, count = slice(first, first + step), min(step, samples - first)
            these = {key: weight[:, part] for key, weight in weights.items()}
            scale = np.ones((cells, count))
            for key, where in (self._supports or {}).items():
                np.divide(1.0, these[key], out=scale, where=where[:, None])
            condensed = self._reference if is_scaled else self._condense(these)
            summed = weighted_sum(loads or system.loads, these, (cells, width, count))
            guess = None if start is None else start[:, first]
            local = self._solve_cells(condensed, scale, summed, guess, reuse=is_fixed)
            solutions[:, part] = self._gather @ local.reshape(-1, count)
        if system.ranks.comm is not None:
            for solution in solutions.T:
                system.ranks.add_up(solution)
        return solutions

    @cached_property
    def _gather(self) -> scipy.sparse.csc_array:
        """Takes the mean of a flux's two cells, which agree to the tolerance."""
        system = self.system
        return _incidence(system.dofs, system.size, system.signs / np.maximum(self._sharers[system.dofs], 1))

    def replace_system(self, system: CellSystem) -> None:
        """Go on with other local matrices and loads on the same dofs."""
        self.system = system
        for name in ("_supports", "_reference"):
            self.__dict__.pop(name, None)

    @cached_property
    def _supports(self) -> Terms | None:
        """The cells of each weight, if all that a weight does is scale the mass matrices of its cells.

        Then it only scales their inverses too, and those are computed once.
        """
        system = self.system
        supports = {key: support(mass) for key, mass in system.mass.items()}
        weighted = {key: cells for key, cells in supports.items() if key is not None}
        overlaps = system.ranks.total(int((sum(supports.values()) > 1).sum()))
        return (
            None if overlaps or (system.storage and (weighted or {*system.storage} != {None})) else weighted
        )

    @cached_property
    def _reference(self) -> Condensed:
        system = self.system
        mass = reduce(np.add, system.mass.values())
        return condense(mass, system.coupling, system.storage.get(None, np.zeros(len(mass))), self._is_open)

    def _condense(self, weights: Terms) -> Condensed:
        system, (cells, n) = self.system, self.system.coupling.shape
        mass = weighted_sum(system.mass, weights, (cells, n, n, 1))[..., 0]
        storage = weighted_sum(system.storage, weights, (cells, 1))[:, 0]
        return condense(mass, system.coupling, storage, self._is_open)

    def _solve_cells(
        self, cells: Condensed, scale: Array, loads: Array, start: Array | None, reuse: bool
    ) -> Array:
        """(cells, n + 1, samples): the solution with the mass matrices over `scale` (cells, samples)."""
        samples = scale.shape[1]
        loads[:, :-1] *= scale[:, None]
        rhs = self._spread @ (cells.inverse[:, :-1] @ loads).reshape(-1, samples)
        if self._direct is not None:
            multipliers = self._direct.solve(self._packed(cells)[:, :, None] * scale[:, None], rhs)
        else:
            if not (reuse and self._prepared_for is cells):
                self._iteration.prepare(
                    cells.inverse, cells.lumped, self.system.coupling, cells.storage, scale[:, 0]
                )
                self._prepared_for = cells
            multipliers, self.iterations = self._iteration.solve(rhs[:, 0], self._tolerance, start)
        loads[:, :-1] -= (self._spread.T @ multipliers).reshape(len(scale), -1, samples) * scale[:, None]
        local = cells.inverse @ loads
        local[:, -1] /= scale
        return local

    def _packed(self, cells: Condensed) -> Array:
        if self._packed_for is not cells:
            rows, columns = (self._order[:, side] for side in np.tril_indices(self._order.shape[1]))
            self._triangles = cells.inverse[np.arange(len(rows))[:, None], rows, columns]
            self._packed_for = cells
        return self._triangles


def _incidence(numbers: np.ndarray, size: int, values: Array) -> scipy.sparse.csc_array:
    """The matrix that adds each entry of an array like `numbers`, times its value, to the row it names."""
    present = numbers.ravel() >= 0
    starts = np.concatenate([[0], np.cumsum(present)]).astype(np.int32)
    entries = values.ravel()[present], numbers.ravel()[present].astype(np.int32), starts
    return scipy.sparse.csc_array(entries, shape=(size, numbers.size))
