"""Problems in time, by backward differences."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.errors import InputError, require_choice, require_count, require_positive
from fenicsuq.fem.backends.seam import Backend, Conditions, Method, Options
from fenicsuq.fem.equations import OutputsOf, Problem
from fenicsuq.fem.expressions.loads import Loading, require_load, split_load
from fenicsuq.fem.expressions.points import Sum
from fenicsuq.fem.levels.built import level_being_posed
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.following import Value, interpolated
from fenicsuq.fem.levels.state import State
from fenicsuq.fem.problem import Work
from fenicsuq.model import Array
from fenicsuq.problems.blocks import Blocks, Matrix, Vector, whole_matrix, whole_vector
from fenicsuq.problems.form_equations import FormEquations, space_of
from fenicsuq.problems.newton import Newton, Tolerances
from fenicsuq.problems.nonlinear import require_residual, unknown_of
from fenicsuq.problems.work import linear_work

_DEFAULT_TIME_STEPS = 20  # BDF2 then follows a smooth decay to within a percent.
_SOLVES_IN_A_STEP = {True: 0.25, False: 20}  # as a share of a linear problem, if it is linear and if not

type _Step = Callable[[State, Array], Array]
"""From the state at the new time and a history h, the u with m((u - h) / tau, v) + a(u, v) = L(v)."""


class TransientProblem(Problem):
    """Find u with m(du/dt, v) + a(u, v) = L(v), in the model's `load_steps`, by default 20.

    `level.time` may stand in the forms and in the boundary values.

    Args:
        m: a bilinear form, such as `capacity * u * v * level.dx`.
        a: a bilinear form; or, with `u`, a residual that need not be linear.
        L: a linear form, point loads from `at`, their sum, or None.
        duration: the time runs from 0 to this.
        bcs: conditions from `level.dirichlet`.
        initial: the solution at time 0, in any of the forms of a boundary value.
        records: the outputs are taken at this many equal shares of the duration.
        outputs: maps the solution to a dictionary of outputs. Without it, the problem is a stage.
        scheme: "bdf2", of second order, or "euler", the implicit scheme of first order.
        u: the `dolfinx.fem.Function` in which a nonlinear problem is written. `m` may hold it too.
        rtol: Newton's method ends a step of a nonlinear problem with a change this small beside u.
        petsc_options: for the linear solver, in place of a direct one.
    """

    def __init__(
        self,
        m: Matrix,
        a: Matrix | Vector,
        L: Vector,
        *,
        duration: float,
        bcs: Conditions = (),
        initial: Value = 0.0,
        records: int = 1,
        outputs: OutputsOf | None = None,
        scheme: str = "bdf2",
        u: fem.Function | Sequence[fem.Function] | None = None,
        rtol: float = 1e-8,
        petsc_options: Options = None,
    ):
        require_positive("duration", duration)
        require_count("records", records)
        require_choice("scheme", scheme, ("bdf2", "euler"))
        tolerances = Tolerances(rtol, 50)
        blocks, whole = (Blocks.of(a), None) if u is None else unknown_of(u)
        mass, load = whole_matrix(blocks, m), whole_vector(blocks, L)
        if whole is not None:
            require_residual(stiffness := whole_vector(blocks, a), whole, "a")
        elif isinstance(a, ufl.Form) and {argument.number() for argument in a.arguments()} == {0}:
            raise InputError("a must be bilinear; for a residual, name the function that it holds as u=")
        else:
            space = space_of(stiffness := whole_matrix(blocks, a), "a")
            whole = blocks.whole if blocks else fem.Function(space)
        if space_of(mass, "m") != whole.function_space:
            raise InputError("m and a must be forms on one space")
        require_load(load, whole.function_space)
        super().__init__(statement := _Transient(whole, load, bcs, outputs, petsc_options, blocks))
        statement.state_equation(mass, stiffness, None if u is None else tolerances)
        statement.state_times(float(duration), records, scheme, initial)


class _Transient(FormEquations):
    is_transient = True

    def state_equation(self, mass: ufl.Form, stiffness: Loading, tolerances: Tolerances | None) -> None:
        self._mass, self._stiffness, self._tolerances = mass, stiffness, tolerances

    def state_times(self, duration: float, records: int, scheme: str, initial: Value) -> None:
        level, self._duration, self._scheme = level_being_posed(), duration, scheme
        self.default_steps = records * -(-_DEFAULT_TIME_STEPS // records)
        self._steps, level.uses_load_steps = level.size.load_steps or self.default_steps, True
        self.times = [duration * (record + 1) / records for record in range(records)]
        if records > 1:
            self.records = [f" at t={time:.6g}" for time in self.times]
        parts = self.blocks.parts if self.blocks else [self.u]
        values = initial if self.blocks and isinstance(initial, list | tuple) else [initial] * len(parts)
        if len(values) != len(parts):
            raise InputError(f"initial needs a value for each of the {len(parts)} blocks")
        if any(part.x.array.any() for part in parts):
            raise InputError(
                "a TransientProblem starts from initial=, not from the values of u; give them there"
            )
        self._initial = {
            part: interpolated(level, value, part.function_space, "initial")
            for part, value in zip(parts, values, strict=True)
        }
        self.starts_from = [level.moving.get(function, function) for function in self._initial.values()]

    def method(self, backend: Backend) -> Method:
        dt, time = self._duration / self._steps, self.level.time
        tau = dt if self._scheme == "euler" else 2 * dt / 3
        begin = (
            self._linear_steps(backend, tau) if self._tolerances is None else self._newton_steps(backend, tau)
        )
        initial = {part: backend.values_of(function) for part, function in self._initial.items()}

        def solve(state: State) -> Iterator[State]:
            started = state.setting(time, 0.0)
            for part, values in initial.items():
                started = started.holding(part, values(started))
            u = previous = self.start(started)
            step, records = begin(started), len(self.times)

            def advance(to: float, history: Array, guess: Array) -> Array:
                return step(state.setting(time, to).holding(self.u, guess), history)

            for number in range(1, self._steps + 1):
                if self._scheme == "euler":
                    new = advance(number * dt, u, u)
                elif number == 1:
                    # Two Euler steps of 2 dt / 3 keep the order, and share the matrix of the rest.
                    short = advance(tau, u, u)
                    new = (short + advance(2 * tau, short, short)) / 2
                else:
                    new = advance(number * dt, (4 * u - previous) / 3, u)
                previous, u = u, new
                for record in range((number - 1) * records // self._steps, number * records // self._steps):
                    back = number - (record + 1) * self._steps / records  # a record may fall between steps
                    then = u + back * (previous - u) if back else u
                    yield state.setting(time, self.times[record]).holding(self.u, then)

        return solve

    def _linear_steps(self, backend: Backend, tau: float) -> Callable[[State], _Step]:
        # Its rule is stated first, or the system would choose another for it than the history has.
        mass = fem.Constant(self.level.mesh, 1 / tau) * self.level.prepared(self._mass)
        system = backend.system(mass + self._stiffness, self.bcs, self.options)
        product = backend.product(mass)
        loads = backend.vectors(self.load, self.space)
        boundary = backend.boundary_values(self.bcs, self.space)
        form, points = split_load(self.load)
        load_moves = self.level.holds_time(form) or any(self.level.holds_time(p.expression) for p in points)
        matrix_moves = self.level.holds_time(mass + self._stiffness)
        boundary_moves = bool(self.level.time.listeners) or self.level.time.reads > 0

        def begin(start: State) -> _Step:
            def kept[T](make: Callable[[State], T], moves: bool) -> Callable[[State], T]:
                return make if moves else partial(lambda made, _: made, make(start))

            solver = kept(partial(system.factorise, solves=1 if matrix_moves else self._steps), matrix_moves)
            times = kept(product, matrix_moves)
            load = kept(loads, load_moves)
            values = kept(boundary, boundary_moves)
            return lambda now, history: solver(now)(load(now) + times(now)(history), values(now))

        return begin

    def _newton_steps(self, backend: Backend, tau: float) -> Callable[[State], _Step]:
        assert self._tolerances is not None
        history = fem.Function(self.space)
        self.level.unknowns[history] = np.zeros(len(history.x.array))
        rate = (self.u - history) * fem.Constant(self.level.mesh, 1 / tau)
        form, points = split_load(self.load)
        residual = Sum(ufl.replace(self._mass, {self._mass.arguments()[1]: rate}), self._stiffness) - Sum(
            form, *points
        )
        newton = Newton(backend, residual, self.u, self.bcs, self.options, self._tolerances)
        boundary = backend.boundary_values(self.bcs, self.space)
        return lambda _: lambda now, past: newton.follow(now.holding(history, past), boundary(now), None)

    def content(self) -> Sequence[object]:
        times = (
            self._duration,
            self._steps,
            len(self.times),
            self._scheme,
            self._tolerances and self._tolerances.rtol,
        )
        return ["transient", self._mass, self._stiffness, times, *super().content()]

    def work(self, size: Discretisation) -> Work:
        steps, is_linear = size.load_steps or self._steps, self._tolerances is None
        in_a_step = 1 if is_linear and self.level.holds_time(self._mass) else _SOLVES_IN_A_STEP[is_linear]
        return linear_work(self.space, self.level.degree, size).times(2 + steps * in_a_step)
