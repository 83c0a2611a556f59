"""The lowest eigenvalues, such as frequencies and buckling loads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.errors import InputError, require_count
from fenicsuq.fem.backends.seam import Backend, Conditions, Method, Solve, System
from fenicsuq.fem.equations import Equations, OutputsOf, Problem
from fenicsuq.fem.expressions.symbolic import Unservable
from fenicsuq.fem.expressions.tabulation import dof_count
from fenicsuq.fem.levels.arithmetic import Quantity
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.state import State
from fenicsuq.fem.problem import Work
from fenicsuq.model import Array
from fenicsuq.problems.blocks import Blocks, Matrix, whole_matrix
from fenicsuq.problems.form_equations import checked_conditions, has_zero_values, space_of
from fenicsuq.problems.lanczos import Pencil, largest_pairs
from fenicsuq.problems.work import linear_work

_MOST_EIGENVALUES = 100  # The Krylov basis holds twenty vectors for each.
_RESIDUAL = {False: 1e-6, True: 1e-8}  # without and with modes; the error of a value is about its square
_SHIFTS = 1e-8 * 30.0 ** np.arange(8)  # as shares of a typical large eigenvalue
_RIGID_VALUE = 1e-14  # a share of a typical large eigenvalue that is zero but for round-off

_FAILURE = (
    "fewer than count={} values were found. Unless m is positive, as a mass is, a must be positive definite "
    "and the values are the least positive ones: for buckling, hold the body in place, and see that m has "
    "the sign that makes it positive under compression. A level also needs more unknowns than values"
)


def _all_values(values: Quantity, modes: Sequence[fem.Function]) -> Mapping[str, object]:
    return {"values": values}


class EigenProblem(Problem):
    """Find the least values, rising, with a(u, v) = value m(u, v) for all v. Both forms are symmetric.

    If m has both signs, as in buckling, they are the least positive ones.
    Its `solution` is the list of modes.

    Args:
        a: a bilinear form, such as the stiffness.
        m: a bilinear form, such as the mass, or the geometric stiffness of a compression.
        bcs: conditions from `level.dirichlet`, with the value zero.
        count: how many values to find. A repeated one counts as often as it occurs.
        outputs: maps the values and the modes to a dictionary of outputs. Each mode has m(u, u) = 1.
    """

    def __init__(
        self, a: Matrix, m: Matrix, *, bcs: Conditions = (), count: int = 1, outputs: OutputsOf = _all_values
    ):
        require_count("count", count)
        if count > _MOST_EIGENVALUES:
            raise InputError(f"count can be at most {_MOST_EIGENVALUES}, not {count}")
        blocks = Blocks.of(a)
        a = whole_matrix(blocks, a)
        m = whole_matrix(blocks, m)
        bcs = blocks.conditions(bcs) if blocks else bcs
        if space_of(a, "a") != space_of(m, "m"):
            raise InputError("a and m must be forms on one space")
        super().__init__(_Eigen(a, m, bcs, count, outputs, is_split=bool(blocks)))


class _Value(fem.Constant):
    def sqrt(self) -> Expr:
        """What `np.sqrt` looks for."""
        return ufl.sqrt(self)


@dataclass(frozen=True, eq=False)
class _Values(Quantity):
    """All values as one output. Each alone is a UFL constant, which may stand in an integral."""

    def __len__(self) -> int:
        return len(self.operands)

    def __getitem__(self, place: int | slice) -> object:
        return (
            _Values(self.function, self.operands[place]) if isinstance(place, slice) else self.operands[place]
        )


class _Eigen(Equations):
    def __init__(
        self,
        stiffness: ufl.Form,
        mass: ufl.Form,
        bcs: Conditions,
        count: int,
        outputs: OutputsOf,
        *,
        is_split: bool,
    ):
        self._stiffness, self._mass, self._space = stiffness, mass, space_of(mass)
        self._bcs = checked_conditions(bcs, self._space)
        modes = [fem.Function(self._space) for _ in range(count)]
        self._values = [_Value(self._space.mesh, 0.0) for _ in modes]
        self._shift = fem.Constant(self._space.mesh, 0.0)
        shown = [ufl.split(mode) for mode in modes] if is_split else modes
        super().__init__(modes, outputs, _Values("array", tuple(self._values)), shown)
        self.solution, self.has_own_outputs = shown, outputs is not _all_values
        self.level.numbers |= {*self._values, self._shift}
        self.level.aliases |= {symbol: f"eigen {n}" for n, symbol in enumerate([*self._values, *modes])}

    def method(self, backend: Backend) -> Method:
        shifted, count = self._stiffness + self._shift * self._mass, len(self._values)
        system = backend.system(shifted, self._bcs, None, kind="definite")
        stiffness, mass = backend.product(shifted), backend.product(self._mass)
        starts = np.random.default_rng(self.level.comm.rank).uniform(
            -1, 1, (count + 1, dof_count(self._space), 1)
        )
        starts[:, system.fixed] = 0
        example = backend.example.setting(self._shift, 0.0)
        if not has_zero_values(backend, self._bcs, self._space, example):
            raise InputError("the boundary values of an EigenProblem must be zero")
        for name, times in {"a": stiffness(example), "m": mass(example)}.items():
            self._require_symmetric(backend, name, times(starts[0]), times(starts[1]), starts)
        needs_modes = self.is_in_use()
        signs = backend.vectors(self._asymmetric_load(), self._space)(example) if needs_modes else starts[0]

        def solve(state: State) -> Iterator[State]:
            state = state.setting(self._shift, np.zeros(state.count))
            times_mass, columns = mass(state), np.repeat(starts[:count], state.count, axis=2)
            loads = [times_mass(start) for start in columns]

            def typical_value() -> Array:
                norms = [backend.dots(self._space, p, p) for p in (stiffness(state)(columns[0]), loads[0])]
                return np.sqrt(norms[0] / np.where(norms[1] > 0, norms[1], np.nan))

            state, inverse, scale = self._shifted(backend, system, state, loads[0], typical_value)
            pencil = Pencil(lambda load: inverse(load, None), times_mass, self.level.total)
            thetas, vectors = largest_pairs(pencil, loads, _RESIDUAL[needs_modes])
            if np.isnan(thetas).any() and not backend.is_batched:
                backend.trouble = _FAILURE.format(count)
            values = 1 / thetas.T - state.numbers[self._shift]
            is_rigid = np.abs(values) < _RIGID_VALUE * scale * (state.numbers[self._shift] > 0)
            values[is_rigid] = 0
            for number, (symbol, mode) in enumerate(zip(self._values, self.unknowns, strict=True)):
                vector = vectors[number] / np.sqrt(thetas[:, number])
                vector *= np.where(
                    backend.dots(self._space, vector, np.broadcast_to(signs, vector.shape)) < 0, -1, 1
                )
                state = state.setting(symbol, values[number]).holding(mode, vector)
            yield state

        if backend.is_batched and self.level.failed(next(solve(example)))[0]:
            raise Unservable("it fails for a typical sample")
        return solve

    def _shifted(
        self, backend: Backend, system: System, state: State, load: Array, typical_value: Callable[[], Array]
    ) -> tuple[State, Solve, Array]:
        """Each sample's least shift at which a + shift m is positive definite, which is mostly none.

        The array is the typical value, if any sample needs a shift.
        """
        scale = np.ones(state.count)
        for attempt, share in enumerate((*_SHIFTS, None)):
            inverse = system.factorise(state, 10 * len(self._values))
            failed = np.isnan(backend.dots(self._space, inverse(load, None), load))
            if attempt == 0 and failed.any():
                scale = typical_value()
            if share is None or not (failed := failed & np.isfinite(scale)).any():
                break
            state = state.setting(self._shift, np.where(failed, share * scale, state.numbers[self._shift]))
        return state, inverse, scale

    def _require_symmetric(
        self, backend: Backend, name: str, first: Array, second: Array, starts: Array
    ) -> None:
        """`first` and `second` are a matrix times the first two of `starts`."""
        one, other = backend.dots(self._space, first, starts[1]), backend.dots(self._space, second, starts[0])
        if abs(one - other) > 1e-9 * np.sqrt(backend.dots(self._space, first, first)):
            raise InputError(f"an EigenProblem needs symmetric forms, and {name} is not")

    def _asymmetric_load(self) -> ufl.Form:
        """A mode gets the sign with which it works positively against this, so that all levels agree."""
        (lower, upper), x = self.level.size.base.bounds, ufl.SpatialCoordinate(self.level.mesh)
        slopes = fem.Constant(self.level.mesh, np.sqrt([2.0, 3.0, 5.0][: len(lower)]) / (upper - lower))
        weight = ufl.exp(ufl.dot(slopes, x - fem.Constant(self.level.mesh, lower)))
        v = ufl.TestFunction(self._space)
        entries = [v[place] for place in np.ndindex(v.ufl_shape)] if v.ufl_shape else [v]
        return weight * sum(entry / np.pi**n for n, entry in enumerate(entries)) * self.level.dx

    def content(self) -> Sequence[object]:
        return ["eigen", self._stiffness, self._mass, self._bcs, len(self._values), self.given_outputs]

    def work(self, size: Discretisation) -> Work:
        return linear_work(self._space, self.level.degree, size).times(4 + 3 * len(self._values))

    def pictured(self) -> dict[str, Expr]:
        return {f"mode {number}": mode for number, mode in enumerate(self.unknowns, start=1)}

    def solve_now(self) -> Array:
        super().solve_now()
        return np.array([float(value.value) for value in self._values])
