"""Hybridisation: each cell's unknowns are eliminated, which leaves a positive definite system for
one multiplier per shared flux (Arnold and Brezzi 1985; in algebraic form, Dobrev et al. 2019)."""

from collections.abc import Callable, Hashable
from functools import partial, reduce

import numpy as np
import scipy.sparse

from fenicsuq.errors import InputError
from fenicsuq.model import Array
from fenicsuq.problems.mixed.condensation import Condensed, condense
from fenicsuq.problems.mixed.direct import Cholesky
from fenicsuq.problems.mixed.iterative import TwoPointCG
from fenicsuq.problems.mixed.system import CellSystem, Keyed, support, weighted_sum
from fenicsuq.problems.mixed.work import (
    direct_seconds,
    iteration_seconds,
    iterative_seconds,
    likely_direct_seconds,
)

_CHEAP_TO_ORDER = 10_000  # cells; up to here the exact cost of a factor is worth finding
_FEWEST_TRIAL_ITERATIONS, _MOST_TRIAL_ITERATIONS = 30, 500  # what even rock needs, and what a trial may cost
_LOCAL_VALUES_AT_A_TIME = 100_000  # so that they stay in the cache


class HybridSolver:
    """Solves a `CellSystem` for many weights. `method` is "direct", "iterative" or None for the faster.

    `rtol` bounds the iteration's relative error in energy.
    """

    def __init__(self, system: CellSystem, rtol: float = 1e-8, method: str | None = None):
        present, fluxes = system.dofs >= 0, system.dofs[:, :-1]
        here = np.bincount(system.dofs[present], minlength=system.size)
        sharers = system.ranks.add_up(here.astype(float))
        shared = np.flatnonzero((sharers == 2) & (here > 0) & ~system.closed)
        numbers = np.full(system.size + 1, -1, dtype=np.int32)
        numbers[shared] = np.arange(len(shared))
        multipliers = numbers[fluxes]
        self._is_open = present[:, :-1] & ~system.closed[fluxes]
        outlets = self._is_open & (multipliers < 0) & (system.coupling != 0)
        if not system.storage and system.ranks.total(int(outlets.sum())) == 0:
            raise InputError("within a closed boundary the pressure is not unique; give open_boundary")

        self._to_multipliers = _incidence(multipliers, len(shared), np.ones(fluxes.shape))
        # A flux is the mean of its two cells' values, which agree to the tolerance.
        shares = system.signs / np.maximum(sharers[system.dofs], 1)
        self._to_dofs = _incidence(system.dofs, system.size, shares)
        self.replace_system(system)
        direct = partial(Cholesky, multipliers, len(shared))
        iterative = partial(TwoPointCG, system, multipliers, shared, here[shared] == 1, rtol)
        self._solver: Cholesky | TwoPointCG
        if method is None and system.ranks.comm is None:
            self._solver = self._faster(direct, iterative, (multipliers >= 0).sum(axis=1))
        else:
            self._solver = direct() if method == "direct" else iterative()

    def _faster(
        self, direct: Callable[[], Cholesky], iterative: Callable[[], TwoPointCG], counts: np.ndarray
    ) -> Cholesky | TwoPointCG:
        """For cells with these `counts` of multipliers, by formulas and iterations but never the clock."""
        size, dim = (len(counts), float(np.sqrt(np.mean(counts**2)))), self.system.dim
        are_agglomerates = self.system.coupling.shape[1] > 2 * dim
        iterating = iterative_seconds(*size)
        if (
            not are_agglomerates
            and size[0] > _CHEAP_TO_ORDER
            and likely_direct_seconds(*size, dim) > iterating
        ):
            return iterative()
        cholesky = direct()
        seconds = direct_seconds(*size, cholesky.flops)
        if not are_agglomerates:
            return cholesky if seconds < iterating else iterative()
        # On agglomerates the iterations depend on the channels in the rock, so only a trial tells.
        affordable = min(int(seconds / iteration_seconds(*size) / 2), _MOST_TRIAL_ITERATIONS)
        if self._scaled_cells is None or affordable < _FEWEST_TRIAL_ITERATIONS:
            return cholesky
        trial = iterative()
        return trial if trial.converges(self._unscaled, affordable) else cholesky

    @property
    def iterations(self) -> int:
        """Of the last solve; 0 for a direct one."""
        return self._solver.iterations

    def replace_system(self, system: CellSystem) -> None:
        """Go on with other local matrices and loads on the same dofs."""
        self.system = system
        self._scaled_cells = _scaled_cells(system)
        if self._scaled_cells is not None:
            mass = reduce(np.add, system.mass.values())
            storage = system.storage.get(None, np.zeros(len(mass)))
            self._unscaled = condense(mass, system.coupling, storage, self._is_open)

    def solve(
        self, weights: Keyed, samples: int, start: Array | None = None, loads: Keyed | None = None
    ) -> Array:
        """All dofs, (dofs, samples), for weights that broadcast to (cells, samples). NaN marks a failure.

        `start`, (cells, samples), is a guess of the pressure, and `loads` replace the system's.
        """
        system, shape = self.system, self.system.dofs.shape
        weights = {key: np.broadcast_to(weight, (shape[0], samples)) for key, weight in weights.items()}
        step = 1 if self._scaled_cells is None else self._solver.chunk
        if step > 1:
            step *= max(1, _LOCAL_VALUES_AT_A_TIME // (step * system.dofs.size))
        solutions = np.empty((system.size, samples))
        for first in range(0, samples, step):
            part, count = slice(first, first + step), min(step, samples - first)
            these = {key: weight[:, part] for key, weight in weights.items()}
            load = weighted_sum(loads or system.loads, these, (*shape, count))
            guess = None if start is None else start[:, part]
            with np.errstate(all="ignore"):  # a permeability of zero or infinity ends as NaN
                local = self._solve_cells(*self._cells(these, count), load, guess)
            solutions[:, part] = self._to_dofs @ local.reshape(-1, count)
        for solution in solutions.T if system.ranks.comm is not None else ():
            system.ranks.add_up(solution)
        return solutions

    def _cells(self, weights: Keyed, samples: int) -> tuple[Condensed, Array]:
        """Local inverses, and what their mass matrices are still to be divided by, (cells, samples)."""
        system, (cells, n) = self.system, self.system.coupling.shape
        scale = np.ones((cells, samples))
        if self._scaled_cells is None:
            mass = weighted_sum(system.mass, weights, (cells, n, n, 1))[..., 0]
            storage = weighted_sum(system.storage, weights, (cells, 1))[:, 0]
            return condense(mass, system.coupling, storage, self._is_open), scale
        for key, where in self._scaled_cells.items():
            np.divide(1.0, weights[key], out=scale, where=where[:, None])
        return self._unscaled, scale

    def _solve_cells(self, cells: Condensed, scale: Array, loads: Array, start: Array | None) -> Array:
        """(cells, n + 1, samples), as are the `loads`, which this overwrites."""
        forces = loads[:, :-1]
        forces *= scale[:, None]
        rhs = self._to_multipliers @ (cells.inverse[:, :-1] @ loads).reshape(-1, scale.shape[1])
        multipliers = self._solver.solve(cells, scale, rhs, start)
        forces -= (self._to_multipliers.T @ multipliers).reshape(forces.shape) * scale[:, None]
        local = cells.inverse @ loads
        local[:, -1] /= scale
        return local


def _scaled_cells(system: CellSystem) -> dict[Hashable, np.ndarray] | None:
    """The cells of each weight, if all that a weight does is scale the mass matrices of its cells.

    Then it only scales their inverses too, and those are computed once.
    """
    supports = {key: support(mass) for key, mass in system.mass.items()}
    weighted = {key: cells for key, cells in supports.items() if key is not None}
    overlaps = system.ranks.total(int(np.sum(sum(supports.values()) > 1)))
    stores_randomly = bool(system.storage) and {*system.storage, *weighted} != {None}
    return None if overlaps or stores_randomly else weighted


def _incidence(numbers: np.ndarray, size: int, values: Array) -> scipy.sparse.csc_array:
    """The matrix that adds each entry of an array like `numbers`, times its value, to the row it names."""
    present = numbers.ravel() >= 0
    starts = np.concatenate([[0], np.cumsum(present)]).astype(np.int32)
    entries = values.ravel()[present], numbers.ravel()[present].astype(np.int32), starts
    return scipy.sparse.csc_array(entries, shape=(size, numbers.size))
