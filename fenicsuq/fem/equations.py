"""The part of a statement that all kinds of problem share: their outputs, and their routes."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.backends.general import GeneralBackend
from fenicsuq.fem.backends.seam import Backend, Method, SolveError
from fenicsuq.fem.expressions.fingerprint import fingerprint
from fenicsuq.fem.expressions.outputs import Outputs, Shapes, entry_names
from fenicsuq.fem.expressions.points import PointValues
from fenicsuq.fem.expressions.terminals import terminals_in
from fenicsuq.fem.levels.arithmetic import measuring
from fenicsuq.fem.levels.state import State
from fenicsuq.fem.problem import Statement
from fenicsuq.fem.routes import Route
from fenicsuq.handle import Handle
from fenicsuq.model import Array, Curve
from fenicsuq.notes import warning

type Solution = fem.Function | Sequence[fem.Function]
type OutputsOf = Callable[..., Mapping[str, object]]

_NOT_UNIQUE = warning(
    "singular", "A problem in the model's loop is singular, so its solution is only one of many."
)


class Equations(Statement):
    """A kind of problem writes `method`, `content` and `work`. `outputs` is called with `arguments`."""

    records: Sequence[str] = ("",)
    """For each state that the method gives, what it adds to the names of the outputs."""

    has_fixed_data = False
    """Whether the functions in its outputs, but for fields and unknowns, are the same in every sample."""

    may_be_singular = False
    """Whether the matrix of its last solve, if that is singular, leaves the solution open."""

    fails_alike = False
    """Whether a sample that fails on the batched back end would fail on the general one too."""

    times: Sequence[float] = ()
    """Of the records, if they are moments in time."""

    starts_from: Sequence[object] = ()
    """Its initial values."""

    def __init__(self, unknowns: Sequence[fem.Function], outputs: OutputsOf | None, *arguments: object):
        super().__init__()
        if not (outputs is None or callable(outputs)):
            raise InputError('outputs must be a function, such as lambda uh: {"heat": uh * level.dx}')
        self.unknowns, self.is_read = unknowns, False
        self.solution: Solution = unknowns[0]
        self._earlier: list[Equations] = list(self.level.problems)
        self.level.problems.append(self)
        self.level.unknowns = {u: u.x.array.copy() for u in unknowns} | self.level.unknowns
        self.has_own_outputs = outputs is not None
        self._state_outputs = partial(_stated, outputs, arguments)
        self.given_outputs = self._state_outputs()

    @abstractmethod
    def method(self, backend: Backend) -> Method:
        """The algorithm, with its forms set up on a back end."""

    def completed(self, state: State) -> State:
        """With all that follows from the first of its unknowns."""
        return state

    @cached_property
    def chain(self) -> Sequence["Equations"]:
        held = {*terminals_in([self.content(), self.starts_from, list(self.level.moving.values())])} - {
            *self.unknowns
        }
        chosen = [
            p
            for p in self._earlier
            if p.given_outputs is None or p.is_read or not held.isdisjoint(p.unknowns)
        ]
        chain = [*(p for p in self._earlier if any(p in stage.chain for stage in chosen)), self]
        for number, stage in enumerate(chain[:-1]):
            self.level.aliases = {
                u: f"stage {number} {n}" for n, u in enumerate(stage.unknowns)
            } | self.level.aliases
            follows = (
                self.is_transient
                and stage.is_transient
                and not {*stage.unknowns}.isdisjoint(terminals_in(self.content()))
            )
            if follows or (len(stage.records) > 1 and (self.is_transient or len(self.records) > 1)):
                raise InputError(
                    "a problem that takes steps cannot follow the steps of an earlier stage; "
                    "state both as one TransientProblem in blocks, or step them in an own loop"
                )
        return chain

    def is_in_use(self) -> bool:
        """Whether anything may read its unknowns."""
        outputs = self.given_outputs.values() if isinstance(self.given_outputs, Mapping) else ()
        has_code = any(callable(output) and not list(terminals_in(output)) for output in outputs)
        return self.is_read or has_code or not {*self.unknowns}.isdisjoint(terminals_in(self.given_outputs))

    def whole_content(self) -> Sequence[object]:
        """With the boundary values that are yet to move, which those of the example sample cannot show."""
        level, (*stages, _) = self.level, self.chain
        formulas = [value for value in level.moving.values() if isinstance(value, Expr)]
        moving = [value for value in formulas if level.holds_time(value) or level.holds_solution(value)]
        rest = [
            *(stage.content() for stage in stages),
            *(s for stage in self.chain for s in stage.starts_from),
        ]
        return [*self.content(), *rest, *moving, *level.timed_code]

    @cached_property
    def outputs(self) -> Outputs:
        if self.given_outputs is None:
            raise InputError(
                'the problem that a model returns needs outputs=, such as lambda uh: {"heat": uh * level.dx}'
            )
        return Outputs(self.level, self.given_outputs, fixed_data=self.has_fixed_data)

    @property
    def _recording(self) -> "Equations":
        return max(self.chain, key=lambda stage: len(stage.records))

    def curve(self) -> Curve | None:
        if len(times := self._recording.times) < 2:
            return None
        count = len(self.output_names()) // len(times)
        return Curve([*times] * count, "time", self.outputs.names[0] if count == 1 else "")

    def solver(self, route: str) -> Route:
        return Route(self.chain, self.outputs, route)

    @cached_property
    def _live(self) -> tuple[GeneralBackend, Method]:
        backend = GeneralBackend(self.level)
        return backend, self.method(backend)

    def solve_now(self) -> Solution | Array:
        """For the values that all coefficients have now, in a user's own loop."""
        if measuring.get() is None:
            raise InputError(
                "solve() is for a model's own loop, which runs for each sample; "
                "a problem whose `solution` stands in a later one is solved without it"
            )
        level, is_first, before = self.level, "_live" not in vars(self), self.level.present()
        backend, method = self._live
        *_, solved = method(before)
        level.assign(self.completed(solved))
        if level.failed(replace(solved, unknowns={self.unknowns[0]: solved.unknowns[self.unknowns[0]]}))[0]:
            raise SolveError(backend.trouble or "the equations could not be solved")
        if is_first and self.may_be_singular and backend.systems[-1].null_vector():
            level.notes.add(_NOT_UNIQUE)
        return self.solution

    def output_shapes(self) -> Shapes:
        return {name: self.outputs.shapes[name] for name in self.outputs.functions}

    def expect(self, shapes: Shapes) -> None:
        self.outputs.shapes |= {name: shapes.get(name, ()) for name in self.outputs.functions}

    def require_outputs_to_follow(self) -> None:
        """They are stated once more, from other values of the solution, and must come out the same."""
        before = fingerprint(self.level, self.outputs.stated)
        if self._restated(scramble=True) != before and self._restated(scramble=False) == before:
            raise InputError(
                "`outputs` reads the solution's values, as interpolate, collapse and copy do, but it is "
                "called before any solve. Write the output in UFL, as in f(uh) * level.dx or "
                "ufl.split(wh)[0], or do that work in a function without arguments, which is called "
                "after each solve"
            )

    def _restated(self, *, scramble: bool) -> str | None:
        kept, generator = {u: u.x.array.copy() for u in self.level.unknowns}, np.random.default_rng(0)
        for u in kept if scramble else ():  # of both signs and all sizes, so that any threshold is crossed
            u.x.array[:] = np.sinh(generator.uniform(-30, 30, len(u.x.array)))
        try:
            with self.level.being_posed(), np.errstate(all="ignore"):
                stated = self._state_outputs()
        except Exception:
            if not scramble:
                raise
            return None  # It has read the values, and the caller says so.
        finally:
            for u, values in kept.items():
                u.x.array[:] = values
        return fingerprint(self.level, stated)

    def output_names(self) -> list[str]:
        if len(self.outputs.shapes) < len(self.outputs.given):
            self._learn_shapes()
        return [name + record for name in self.outputs.names for record in self._recording.records]

    def _learn_shapes(self) -> None:
        """Of functions among the outputs, which may be called only after a solve."""
        failure: Exception | None = None
        for values in (self.level.fields.smooth_example(), self.level.fields.medians()):
            try:
                self.solver("general").outputs(State(1, values))
            except SolveError as error:
                failure = error
            if len(self.outputs.shapes) == len(self.outputs.given):
                return
        raise SolveError(
            f"the coarsest level cannot be solved at the median inputs: {failure or 'it gives NaN'}"
        )

    def runs_code(self) -> bool:
        return bool(self.outputs.functions)

    def code_outputs(self) -> list[Array]:
        results = self.solver("general").outputs(State(1, self.level.fields.example()))
        return [results[name].reshape(-1, len(self._recording.records)) for name in self.outputs.functions]

    def whole_fields(self) -> dict[str, PointValues]:
        names, fields = set(self.output_names()), self.outputs.whole_fields
        return {name: field for name, field in fields.items() if entry_names(name, field.shape)[0] in names}

    def pictured(self) -> dict[str, Expr]:
        """What to write of a solution for ParaView, by name."""
        return {"solution": self.unknowns[0]}


class Problem(Handle[Equations]):
    """What a model's function returns for a level."""

    @property
    def solution(self) -> fem.Function | Sequence[fem.Function]:
        """The function that is solved for, or one for each block. It may stand in a later problem."""
        equations = self._inner
        if equations.level.is_being_posed:  # A copy that is made from it now must not pass for a solution.
            equations.is_read = True
            for function in equations.unknowns:
                function.x.array[:] = np.nan
        return equations.solution

    def solve(self) -> fem.Function | Sequence[fem.Function] | Array:
        """Solve now, in a model's own loop. It returns the `solution`, or the values of an `EigenProblem`."""
        return self._inner.solve_now()


def _stated(outputs: OutputsOf | None, arguments: Sequence[object]) -> object:
    try:
        return outputs and outputs(*arguments)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"`outputs` failed: {error}. It takes {len(arguments)} argument(s). UFL's functions, as "
            "ufl.sqrt, go inside an integral or fq.at; NumPy's, as np.sqrt, go outside, and need level.dx "
            "or level.ds"
        ) from error
