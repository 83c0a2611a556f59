"""The general route through a load path, by full Newton."""

from collections.abc import Iterator, Mapping

import numpy as np
from dolfinx import fem, la

from fenicsuq.fem.backends.seam import Backend, SolveError
from fenicsuq.fem.expressions.loads import Load
from fenicsuq.fem.expressions.tabulation import fixed_values
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array
from fenicsuq.problems.form_equations import FormEquations
from fenicsuq.problems.plasticity.cell_kernels import STIFFNESS_FLOOR
from fenicsuq.problems.plasticity.forms import PointForms
from fenicsuq.problems.plasticity.law import PointLaw
from fenicsuq.problems.plasticity.load_path import LEAST_SHARE_KEPT, MOST_BACKTRACKS
from fenicsuq.problems.plasticity.parameters import checked_parameters
from fenicsuq.problems.plasticity.stepping import Stepping

_MOST_NEWTON_ITERATIONS = 25  # Convergence is quadratic, so by then a shorter step is the better cure.
_MOST_STEP_HALVINGS = 8  # They locate a collapse to 0.4 % of a step.


class NewtonPath:
    """Solves one sample at a time, on any communicator. A step that fails is halved.

    `shown` are the quadrature functions through which the outputs see the state and the stress, if they do.
    """

    def __init__(
        self,
        backend: Backend,
        problem: FormEquations,
        law: PointLaw,
        stepping: Stepping,
        shown: Mapping[str, fem.Function],
    ):
        self._level = level = backend.level
        self._backend = backend
        self._problem = problem
        self._law = law
        self._stepping = stepping
        self._shown = shown
        space, self._u = problem.space, problem.u.x.array
        self._forms = PointForms(backend, problem.u, problem.bcs, problem.options, "jacobian")
        self._load = Load(level, space, problem.load)
        self._total = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        self.residuals: list[list[float]] = []
        """For each attempt at a step of the last sample, the relative residual after each iteration."""

    def __call__(self, state: State) -> Iterator[State]:
        self._begin(state)
        for fraction, is_recorded in zip(*self._stepping.schedule, strict=True):
            self._advance(fraction, _MOST_STEP_HALVINGS if self._reached else 0)
            if is_recorded:
                self._show_state()
                yield state.holding(self._problem.u, self._u[:, None].copy())

    def _begin(self, state: State) -> None:
        level, law, self._sample = self._level, self._law, state
        level.assign(state)
        self._parameters = self._forms.columns(checked_parameters(law.material, level, state))
        self._state = np.tile(law.initial_state, (len(self._parameters), 1))
        unstrained = np.zeros((len(self._state), law.dim, law.dim))
        _, elastic, _ = law.evaluate(unstrained, self._parameters, self._state)
        self._floor = STIFFNESS_FLOOR * elastic

        self._fixed, self._imposed = fixed_values(level.vector_space, self._problem.bcs)
        self._is_driven = level.comm.allreduce(np.count_nonzero(self._imposed)) > 0
        self._external = self._load.share()
        self._full_load = self._norms(self._external)[0]
        self._u[:] = 0.0
        self._rate = self._imposed
        self._reached = 0.0
        self.residuals = []

    def _advance(self, fraction: float, cuts: int) -> None:
        start, reached = self._u.copy(), self._reached
        self._u += (fraction - reached) * self._rate
        self._u[self._fixed] = fraction * self._imposed[self._fixed]
        try:
            self._iterate(fraction)
        except SolveError as error:
            if not reached:
                raise
            if not cuts:
                raise SolveError(
                    f"no equilibrium beyond {reached:.2%} of the load, where the body may collapse: {error}"
                ) from None
            self._u[:] = start
            self._advance((reached + fraction) / 2, cuts - 1)
            self._advance(fraction, cuts - 1)
        else:
            self._state, self._reached = self._new_state, fraction
            self._rate = (self._u - start) / (fraction - reached)

    def _iterate(self, fraction: float) -> None:
        self.residuals.append([])
        residual = self._residual(fraction)
        for _ in range(_MOST_NEWTON_ITERATIONS):
            imbalance, reactions = self._norms(residual)
            forces = np.hypot(fraction * self._full_load, self._is_driven * reactions)
            self.residuals[-1].append(imbalance / (forces or 1.0))
            if imbalance <= self._stepping.rtol * forces:
                return
            if not np.isfinite(imbalance):
                raise SolveError("the material's stress is not finite")
            move = self._forms.system.factorise(self._sample)(-residual[:, None], None)[:, 0]
            if np.isnan(self._work(move, move)):
                raise SolveError(self._backend.trouble)
            residual = self._search(fraction, move, -self._work(move, residual))
        raise SolveError(f"Newton's method did not converge in {_MOST_NEWTON_ITERATIONS} iterations")

    def _search(self, fraction: float, move: Array, descent: float) -> Array:
        """Make the move, shortened if it goes far beyond the least energy along it. Returns the residual."""
        start, length = self._u.copy(), 1.0
        for _ in range(MOST_BACKTRACKS + 1):
            self._u[:] = start + length * move
            residual = self._residual(fraction)
            ascent = self._work(move, residual)
            if not 0 < descent < ascent:
                break
            length *= max(LEAST_SHARE_KEPT, descent / (descent + ascent))
        return residual

    def _residual(self, fraction: float) -> Array:
        """This rank's share of internal less external forces. It also updates the tangent."""
        gradient = self._forms.gradients()
        self._full_stress, tangent, self._new_state = self._law.evaluate(
            gradient, self._parameters, self._state
        )
        self._forms.assign(self._full_stress, tangent + self._floor)
        return self._forms.internal.share() - fraction * self._external

    def _work(self, move: Array, share: Array) -> float:
        return self._level.comm.allreduce(move @ share)

    def _norms(self, share: Array) -> tuple[float, float]:
        """Of a vector's entries at the free dofs, and at the fixed ones."""
        self._total.array[:] = share
        self._total.scatter_reverse(la.InsertMode.add)
        whole = la.norm(self._total)
        self._total.array[self._fixed] = 0
        free = la.norm(self._total)
        return float(free), np.sqrt(max(whole**2 - free**2, 0))

    def _show_state(self) -> None:
        """Fill the functions through which the outputs see the state."""
        state = self._law.unpack(self._state.T)
        for name, function in self._shown.items():
            if name == "stress":
                function.x.array[:] = self._full_stress.ravel()
                continue
            columns = function.x.array.reshape(len(self._state), -1).T
            entries = state[name].flat if function.ufl_shape else [state[name]]
            for column, entry in zip(columns, entries, strict=True):
                column[:] = entry
