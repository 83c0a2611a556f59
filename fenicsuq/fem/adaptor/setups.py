"""Calling a user's function on the levels that are needed, and keeping what it made."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakSet

from mpi4py import MPI

import ufl
from dolfinx import fem

from fenicsuq.errors import InputError
from fenicsuq.fem.adaptor.checks import require_known_data
from fenicsuq.fem.adaptor.drawing import LevelField, ModelField
from fenicsuq.fem.adaptor.indices import Indices
from fenicsuq.fem.adaptor.mistakes import in_users_terms
from fenicsuq.fem.adaptor.own_loop import OwnLoop
from fenicsuq.fem.adaptor.watch import Watch
from fenicsuq.fem.equations import Problem
from fenicsuq.fem.expressions.fingerprint import fingerprint, leading_digits
from fenicsuq.fem.expressions.outputs import Shapes
from fenicsuq.fem.expressions.terminals import terminals_in
from fenicsuq.fem.levels import communicators
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.level import Level
from fenicsuq.fem.levels.symbols import contents_of
from fenicsuq.fem.problem import Solver, Statement, Work
from fenicsuq.fingerprints.digests import combined
from fenicsuq.handle import behind
from fenicsuq.model import Index

# A larger level may fit only when it is spread over ranks. Stores depend on this number.
_MOST_CELL_NODES_TO_DIGEST = 1_000_000

_LEVELS_BEFORE_COUNTING = 16  # so few cannot use up the communicators, and counting those takes time
_SPARE_COMMUNICATORS = 1200  # other models give way to keep these, and over half, for the user's program
_LEAST_COMMUNICATORS = 200  # a model's own levels give way to keep these


@dataclass(frozen=True)
class SetUp:
    """All that is needed to solve on one index."""

    level: BuiltLevel
    solver: Solver
    fields: dict[str, LevelField]
    data: dict[fem.Constant | fem.Function, bytes]
    """What the solver may have built in, with its values."""

    def require_same_data(self) -> None:
        if contents_of(self.data) != list(self.data.values()):
            raise InputError(
                "a constant or a Function of the model changed after its set-up; make a new model for it"
            )


@dataclass(eq=False)
class Posed:
    """What the user's function made for a level."""

    statement: Statement
    home: dict[tuple, "Posed"]
    """Where its model keeps it. Once out of there, it is posed again when it is next needed."""
    last_use: int = 0
    set_ups: dict[Index, SetUp] = field(default_factory=dict)


_all_posed: WeakSet[Posed] = WeakSet()
_clock = itertools.count()


def _make_room(own: dict[tuple, Posed]) -> None:
    """Drop the levels that have gone unused for longest, until there are communicators for another."""
    while len(_all_posed) >= _LEVELS_BEFORE_COUNTING and not communicators.are_free(_SPARE_COMMUNICATORS):
        homes = [p.home for p in _all_posed if p.home and p.home is not own]
        if not homes and communicators.are_free(_LEAST_COMMUNICATORS):
            return
        homes = sorted(homes, key=lambda home: max(p.last_use for p in home.values()))
        for home in homes[: 1 + len(homes) // 2]:
            home.clear()
        if not homes:  # The ranks that share a level would have to agree on building it again.
            alone = [key for key in own if own[key].statement.level.comm.size == 1]
            for key in sorted(alone, key=lambda key: own[key].last_use)[: len(alone) // 4]:
                del own[key]
            return


class SetUps:
    """`fields` and `numbers` are the function's arguments after the level."""

    def __init__(
        self,
        function: Callable[..., object],
        indices: Indices,
        fields: Mapping[str, ModelField],
        numbers: Mapping[str, float],
        route: str,
        watch: Watch,
    ):
        self.indices, self.fields, self.route, self._watch = indices, fields, route, watch
        self._function, self._numbers = function, numbers
        self._levels, self._smallest = indices.levels, indices.size(indices.zero)
        self._posed: dict[tuple, Posed] = {}
        self._digests: dict[Discretisation, str] = {}
        """Of each problem, taken before a solve could change any of its functions."""
        self.uses_load_steps = False
        self._shapes: Shapes = {}
        self._comms: dict[int, MPI.Comm | None] = {}  # holding them keeps their ids unique

    def are_outdated(self) -> bool:
        """Whether the function, if called again, might state another problem."""
        for posed in self._posed.values():
            for set_up in posed.set_ups.values():
                set_up.require_same_data()  # New levels would drop such a change without a word.
        return self._watch.has_changed()

    def working(self, *task: object) -> AbstractContextManager[None]:
        """Around all that calls the user's code."""
        return self._watch.working(task, self._require_same_problems)

    def _require_same_problems(self) -> None:
        """In the middle of a run, which cannot begin anew."""
        for size in list(self._digests):
            self._record_digest(self._statement_on(BuiltLevel(size)))

    @property
    def coarsest(self) -> Statement:
        return self._pose(self._smallest).statement

    @cached_property
    @in_users_terms()
    def output_names(self) -> list[str]:
        statement = self.coarsest
        with self.working("naming"):
            names = statement.output_names()
        self.uses_load_steps = statement.level.uses_load_steps  # An own loop has run by now.
        self._shapes = statement.output_shapes()
        return names

    def work(self, index: Index) -> Work:
        return self._levels.work(self.indices.of_level(index), self.indices.size(index), self.coarsest)

    def fingerprint(self, index: Index) -> str:
        """Of the discretisation on an index, and of the problem there."""
        size = self.indices.size(index)
        if size not in self._digests and self._has_digest(size):
            self._pose(size)
        shape = behind(size.base).fingerprint, size.refinements, size.degree, size.load_steps
        points = size.quadrature, size.evaluation, size.finer_rules
        return combined(shape, points, self._digests.get(size, ""))

    def code_fingerprint(self) -> list[object]:
        """Code cannot be compared, so it is known by what it gives now for one sample on the coarsest level.

        The problem is posed anew for this, so that the solve leaves no trace in the run.
        """
        if not self.coarsest.runs_code():
            return []
        try:
            with self.working("fingerprint"):
                outputs = self._statement_on(BuiltLevel(self._smallest)).code_outputs()
        except (NotImplementedError, RecursionError):
            raise
        except (
            ArithmeticError,
            RuntimeError,
            ValueError,
        ):  # The run reports a failed solve, with its sample.
            outputs = []
        return [self.output_names, [leading_digits(values) for values in outputs]]

    def _has_digest(self, size: Discretisation) -> bool:
        if size == self._smallest:
            return True
        has_forms = not isinstance(self.coarsest, OwnLoop)
        return has_forms and size.cells * size.cell_nodes <= _MOST_CELL_NODES_TO_DIGEST

    def _pose(self, size: Discretisation, comm: MPI.Comm | None = None) -> Posed:
        if (posed := self._posed.get((size, id(comm)))) is None:
            _make_room(self._posed)
            with self.working("posing", size):
                posed = Posed(self._statement_on(BuiltLevel(size, comm)), self._posed)
                if comm is None and self._has_digest(size):
                    self._record_digest(posed.statement)
            self._comms[id(comm)], self._posed[size, id(comm)] = comm, posed
            _all_posed.add(posed)
        posed.last_use = next(_clock)
        return posed

    @in_users_terms()
    def _record_digest(self, statement: Statement) -> None:
        level, content = statement.level, statement.whole_content()
        require_known_data(level, content)
        level.fields.assign(level.fields.example(), 0)
        known_by = fingerprint(level, content)
        if level.size == self._smallest:
            statement.require_outputs_to_follow()
        if self._digests.setdefault(level.size, known_by) != known_by and not statement.runs_code():
            raise InputError(
                "the model's function now states another problem than it did earlier in this run; "
                "a variable that it reads may change between runs, but not during one"
            )

    @in_users_terms()
    def _statement_on(self, level: BuiltLevel) -> Statement:
        handle = Level(level)
        arguments = {name: level.fields.add(name, field.outline) for name, field in self.fields.items()}
        arguments |= {name: handle.constant(number) for name, number in self._numbers.items()}
        with level.being_posed():
            problem = self._function(handle, **arguments)
            if isinstance(problem, Problem):
                statement: Statement = behind(problem)
            elif callable(problem) and not isinstance(problem, ufl.Form | ufl.core.expr.Expr):
                statement = OwnLoop(problem)
            else:
                raise InputError(
                    f"the model's function must return a problem, such as fq.LinearProblem, not {problem!r}"
                )
        if any(problem.is_read for problem in level.problems):
            level.reset()
        level.fields.assign(level.fields.medians(), 0)
        return statement

    def at(self, index: Index, comm: MPI.Comm | None = None) -> SetUp:
        size, level_index = self.indices.size(index), self.indices.of_level(index)
        if comm is not None and (comm.size == 1 or not self._levels.is_shared(level_index)):
            comm = None
        if (size, id(comm)) not in self._posed or level_index not in self._posed[size, id(comm)].set_ups:
            self.work(index).require_memory(f"index {index}", 1 if comm is None else comm.size)
        posed = self._pose(size, comm)
        if level_index not in posed.set_ups:
            posed.set_ups[level_index] = self._set_up(index, posed.statement)
        set_up = posed.set_ups[level_index]
        set_up.require_same_data()
        return set_up

    @in_users_terms()
    def _set_up(self, index: Index, statement: Statement) -> SetUp:
        level, is_own_loop = statement.level, isinstance(statement, OwnLoop)
        names = self.output_names
        statement.expect(self._shapes)
        if not is_own_loop and statement.output_names() != names:
            raise InputError(
                f"index {index} has other outputs than the coarsest level; their names, order and shapes, "
                "and the points of fq.at, must not depend on the level"
            )
        level_index = self.indices.of_level(index)
        solver = self._levels.solver(level_index, statement, self.route)
        fields = {
            name: LevelField(field, level, self._levels.sites(level_index, field.subdomain))
            for name, field in self.fields.items()
        }
        data: list[Any] = [] if is_own_loop else [*level.constants]
        if not statement.runs_code():  # Code may keep a state of its own in a Function.
            terminals = terminals_in([stage.content() for stage in statement.chain])
            data += [t for t in terminals if not (level.varies(t) or t in level.moving or _is_state(t))]
        return SetUp(level, solver, fields, dict(zip(data, contents_of(data), strict=True)))


def _is_state(terminal: object) -> bool:
    """Of a material, which its problem writes after each solve."""
    return isinstance(terminal, fem.Function) and terminal.ufl_element().is_quadrature
