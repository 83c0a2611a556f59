"""Newton's method with load steps, for many samples at once. No sample's path depends on the others."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.errors import require_count, require_positive
from fenicsuq.fem.backends.seam import Backend, Conditions, Options
from fenicsuq.fem.expressions.loads import Loading, split_load
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

_MOST_CUTS = 10  # halvings of a load step, which locate a limit to 0.1 % of it
_MOST_ARMIJO_HALVINGS = 12  # A shorter move would make no progress within the iterations.
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant (Nocedal and Wright 2006, section 3.1)
_SLACK_ON_THE_WAY = 0.1  # of a load step's first correction: what may be left for the next load step
_NEGLIGIBLE_STEP = 1e-7  # a step this small that lowers no residual is lost in round-off


@dataclass(frozen=True)
class Tolerances:
    rtol: float
    max_iterations: int

    def __post_init__(self) -> None:
        require_positive("rtol", self.rtol)
        require_count("max_iterations", self.max_iterations)


class Newton:
    """Solves residual(u) = offset, from the values of `u` in a state. A sample that fails is NaN."""

    def __init__(
        self,
        backend: Backend,
        residual: Loading,
        u: fem.Function,
        bcs: Conditions,
        options: Options,
        tolerances: Tolerances,
    ):
        self._backend, self._u, self._tolerances = backend, u, tolerances
        jacobian = ufl.derivative(backend.level.prepared(split_load(residual)[0]), u)
        self._system = backend.system(jacobian, bcs, options, kind="jacobian")
        self._residuals = backend.vectors(residual, u.function_space)

    def follow(self, state: State, boundary: Array, steps: int | None) -> Array:
        """The end of the path on which the start's residual fades, and its boundary values become `boundary`.

        Under dead loads that is load stepping. A step is halved if it fails, or if `steps` ask for the path
        and it ends behind the point from which it set out, as it does on jumping to another branch.
        """
        u = start = state.unknowns[self._u]
        imbalance, total = self._residual(state, 0.0), (steps or 1) << _MOST_CUTS
        reached, stride = np.zeros(state.count, dtype=int), np.full(state.count, 1 << _MOST_CUTS)
        is_easy = np.ones(state.count, dtype=bool)  # Once a step has failed, every step is solved in full.
        while (active := (reached < total) & (stride > 0)).any():
            remaining = 1 - (reached + stride) / total
            offset = np.where(remaining > 0, remaining * imbalance, 0.0)
            values = boundary + remaining * (start - boundary)
            slack = _SLACK_ON_THE_WAY * ((remaining > 0) & is_easy)
            is_strict = (stride > 1) & bool(steps)
            found, tangent = self.solve(state.holding(self._u, u), offset, values, active, slack, is_strict)
            progress = self._dots(found - u, tangent)
            has_jumped = (progress < 0) & is_strict
            accepted = active & np.isfinite(progress) & ~has_jumped
            u, reached = np.where(accepted, found, u), reached + accepted * stride
            is_easy &= accepted | ~active
            may_grow = accepted & (reached % (2 * stride) == 0) & (stride < 1 << _MOST_CUTS)
            stride = np.where(active & ~accepted, stride // 2, stride << may_grow)
        if (reached < total).any() and not self._backend.is_batched:
            cause = f" ({self._backend.trouble})" if self._backend.trouble else ""
            self._backend.trouble = (
                f"Newton's method did not converge beyond {reached[0] / total:.1%} of the way from the start"
                f"{cause}; there may be no solution, or try a better start for u, more load_steps "
                "or more iterations"
            )
        return np.where(reached == total, u, np.nan)

    def solve(
        self,
        state: State,
        offset: Array,
        boundary: Array,
        active: np.ndarray,
        slack: Array,
        is_strict: np.ndarray,
    ) -> tuple[Array, Array]:
        """The solutions of the `active` samples, to `rtol` or to `slack` times their first steps, and those.

        The residual often grows on the way to a solution, so full steps come first. Only a sample for which
        they fail starts again with a line search. One that `is_strict` may not stray: it fails if a step is
        longer than its first, since it could then end on any branch.
        """
        found, tangent = self._iterate(state, offset, boundary, active, slack, is_strict, 0)
        if (failed := active & ~is_strict & np.isnan(self._dots(found, found))).any():
            start = state, offset, boundary, failed, 0 * slack, is_strict
            found = np.where(failed, self._iterate(*start, _MOST_ARMIJO_HALVINGS)[0], found)
        return found, tangent

    @np.errstate(all="ignore")
    def _iterate(
        self,
        state: State,
        offset: Array,
        boundary: Array,
        active: np.ndarray,
        slack: Array,
        is_strict: np.ndarray,
        backtracks: int,
    ) -> tuple[Array, Array]:
        u, solved = state.unknowns[self._u], np.zeros(state.count, dtype=bool)
        gaps, residuals = np.zeros_like(u), self._residual(state, offset)
        gaps[self._system.fixed] = (boundary - u)[self._system.fixed]
        for iteration in range(self._tolerances.max_iterations):
            solve = self._system.factorise(state)
            steps = solve(-residuals, None if iteration else gaps)
            lengths, sizes, before = self._norms(steps), self._norms(u), self._norms(residuals)
            if iteration == 0:
                tangent, allowed, longest = steps, slack * lengths, np.where(is_strict, lengths, np.inf)
            active = active & np.isfinite(lengths) & (lengths <= longest)
            steps[:, ~active] = 0
            last = active & (lengths <= self._tolerances.rtol * sizes)
            solved, active, start, u = solved | last, active & ~last, u, u + steps
            if not active.any():
                break
            # A step that moves the boundary is taken whole, since the residual before it lacks that move.
            searching = active & ((self._norms(gaps) == 0) if iteration == 0 else True)
            fractions = np.ones(state.count)
            for attempt in range(backtracks + 1):
                state = state.holding(self._u, u)
                residuals = self._residual(state, offset)
                searching &= ~(self._norms(residuals) <= (1 - _SUFFICIENT_DECREASE * fractions) * before)
                if attempt == backtracks or not searching.any():
                    break
                fractions[searching] /= 2
                u = start + fractions * steps
            is_exact = searching & (lengths <= _NEGLIGIBLE_STEP * sizes)
            solved, active = solved | is_exact, active & ~(searching if backtracks else is_exact)
            # On the way, the factors in hand tell the next step well enough (Deuflhard 2004, section 2.1).
            # At the end they would not: a contact that has just opened would look settled.
            if (passing := active & (allowed > 0)).any():
                ahead = solve(-residuals, None)
                passing &= self._norms(ahead) <= np.minimum(allowed, lengths / 2)
                solved, active, u = solved | passing, active & ~passing, np.where(passing, u + ahead, u)
            if not active.any():
                break
        return np.where(solved, u, np.nan), tangent

    def _residual(self, state: State, offset: Array | float) -> Array:
        residuals = self._residuals(state) - offset
        residuals[self._system.fixed] = 0
        return residuals

    def _dots(self, left: Array, right: Array) -> Array:
        return self._backend.dots(self._u.function_space, left, right)

    def _norms(self, vectors: Array) -> Array:
        return np.sqrt(self._dots(vectors, vectors))
