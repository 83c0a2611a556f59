"""A user's UFL forms as a model for the estimators."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, require_choice, require_count, require_finite
from fenicsuq.fem.coefficients import Values
from fenicsuq.fem.discretisation import Discretisation
from fenicsuq.fem.fingerprint import fingerprint
from fenicsuq.fem.hierarchy import Hierarchy, rising
from fenicsuq.fem.level import Level
from fenicsuq.fem.level_fields import LevelField, ModelField
from fenicsuq.fem.own_loop import OwnLoop
from fenicsuq.fem.points import PointValues
from fenicsuq.fem.problem import ROUTES, Problem, Solver, Work
from fenicsuq.fields.field import Field, interleave
from fenicsuq.model import Array, Batch, Curve, Index, Model, Simulator
from fenicsuq.sampling.inputs import Inputs, NormalInputs

type LoadSteps = int | Sequence[int] | Callable[[Index], int] | None

_BATCH_SECONDS = 0.05
_VALUES_AT_A_TIME = 2**17  # stay in the cache between drawing and solving
_MOST_VALUES = 2**25


def ufl_model(
    levels: Hierarchy,
    /,
    *,
    name: str | None = None,
    inputs: Inputs | None = None,
    curve: Curve | None = None,
    notes: Sequence[str] = (),
    cost: Callable[[Index], float] | None = None,
    load_steps: LoadSteps = None,
    route: str = "auto",
    **fields: Any,
) -> Callable[[Callable[..., Any]], Model]:
    """Make a model of a function that takes a level and the fields, and returns a problem.

    In place of a problem it may return a function that solves for the present fields in its own way and
    returns a dictionary of outputs. An index has the directions of `levels`, then one for each field with
    a list of terms, then one for a list of load steps.

    Args:
        inputs: the distribution of the fields' inputs; by default standard normal.
        curve: says that the outputs lie along a curve, so that plots can draw a band.
        notes: sentences for every result to carry.
        cost: the work of one sample on an index, in place of the built-in formula.
        load_steps: becomes `level.load_steps`: a number, a function of the index of `levels`, or a list.
        route: "general" or "batched" in place of the automatic choice.
        fields: random fields, random parameters and plain numbers, by the names that the function takes.
    """
    if not isinstance(levels, Hierarchy):
        raise InputError(f"ufl_model needs a hierarchy, such as h_hierarchy(mesh), not {levels!r}")
    require_choice("route", route, ROUTES)

    def decorate(function: Callable[..., Any]) -> Model:
        model = UFLSimulator(levels, function, fields, load_steps, route, cost)
        model.name, model.curve = name or getattr(function, "__name__", "model"), curve
        model.inputs = inputs or NormalInputs()
        model._notes = (notes,) if isinstance(notes, str) else tuple(notes)
        for field_name, field in model._fields.items():
            if field.field.needs_normal_inputs and model.inputs != NormalInputs():
                raise InputError(f"the field {field_name} needs normal inputs, not {model.inputs}")
        return Model(model)

    return decorate


@dataclass(frozen=True)
class _Stage:
    """All that is set up for one level on one communicator."""

    level: Level
    solver: Solver
    fields: dict[str, LevelField]
    constants: list[bytes] | None
    """Their values, which the solver may have built in. None for a model's own loop."""


class UFLSimulator(Simulator):
    can_share_samples = True
    _notes: tuple[str, ...] = ()

    def __init__(
        self,
        levels: Hierarchy,
        function: Callable[..., Any],
        fields: Mapping[str, Any],
        load_steps: LoadSteps,
        route: str,
        cost: Callable[[Index], float] | None,
    ):
        _check_arguments(function, fields)
        self._levels, self._function, self._route, self._cost = levels, function, route, cost
        coarsest = levels.sizes[min(levels.sizes)].base
        self._fields = {name: ModelField(f, coarsest) for name, f in fields.items() if isinstance(f, Field)}
        self._numbers = {name: number for name, number in fields.items() if name not in self._fields}
        self._load_steps: Any = load_steps
        self._directions = dict(zip(levels.directions, max(levels.sizes), strict=True))
        self._directions |= {
            f"terms of {n}": f.field.steps - 1 for n, f in self._fields.items() if f.field.steps > 1
        }
        if isinstance(load_steps, Sequence | np.ndarray):
            self._load_steps = rising("load steps", load_steps)
            self._directions["load steps"] = len(load_steps) - 1
        self.max_index = tuple(self._directions.values())
        self.finest_is_target = levels.finest_is_target
        self._zero = (0,) * len(self.max_index)
        self._size(self._zero)
        self._problems: dict[Any, tuple[Level, Problem, Any]] = {}
        self._stages: dict[Any, _Stage] = {}

    def _level_index(self, index: Index) -> Index:
        last = self.max_index
        if len(index) != len(last) or not all(0 <= i <= m for i, m in zip(index, last, strict=True)):
            raise InputError(f"{self.name} has the indices from {self._zero} to {last}, not {index}")
        return tuple(index[: len(self._levels.directions)])

    def _size(self, index: Index) -> Discretisation:
        level_index, steps = self._level_index(index), self._load_steps
        if steps is None:
            return self._levels.sizes[level_index]
        if isinstance(steps, list):
            steps = steps[index[-1]]
        count = steps(level_index) if callable(steps) else steps
        require_count("load_steps", count)
        return replace(self._levels.sizes[level_index], load_steps=count)

    def _steps(self, index: Index) -> dict[str, int]:
        """How far along its list of terms each field is."""
        places = dict(zip(self._directions, index, strict=True))
        return {name: places.get(f"terms of {name}", 0) for name in self._fields}

    def _build(self, size: Discretisation, comm: Any) -> tuple[Level, Problem]:
        level = Level(size, comm)
        symbols = {name: level._add_field(name, f.outline) for name, f in self._fields.items()}
        problem = self._function(level, **symbols, **{n: level.constant(v) for n, v in self._numbers.items()})
        level._assign({name: np.full((1, 1, 1), f.outline.median) for name, f in self._fields.items()}, 0)
        if isinstance(problem, Problem):
            problem._degree = size.degree
            return level, problem
        if not callable(problem) or isinstance(problem, ufl.Form | ufl.core.expr.Expr):
            raise InputError(f"{self.name} must return a problem, such as fq.LinearProblem, not {problem!r}")
        return level, OwnLoop(level, problem)

    @cached_property
    def _coarsest(self) -> tuple[Level, Problem, str]:
        """The problem on index zero, and its digest before a solve has changed any of its functions."""
        level, problem = self._build(self._size(self._zero), None)
        level._assign(level._example(), 0)
        return level, problem, fingerprint(level, [type(problem).__name__, problem._content()])

    def _stage(self, index: Index, comm: Any = None) -> _Stage:
        size, level_index = self._size(index), self._level_index(index)
        if comm is not None and (comm.size == 1 or not self._levels._is_shared(level_index)):
            comm = None
        if (size, id(comm)) not in self._problems:
            self._work(index).require_memory(f"index {index}", 1 if comm is None else comm.size)
            is_coarsest = comm is None and size == self._size(self._zero)
            level, problem = self._coarsest[:2] if is_coarsest else self._build(size, comm)
            self._problems[size, id(comm)] = level, problem, comm  # holding comm keeps its id unique
        key = (level_index, size, id(comm))
        if key not in self._stages:
            level, problem, _ = self._problems[size, id(comm)]
            solver = self._levels._solver(level_index, level, problem, self._route)
            fields = {
                name: LevelField(f, level, self._levels._sites(level_index, level, f.field.subdomain))
                for name, f in self._fields.items()
            }
            constants = None if isinstance(problem, OwnLoop) else level._constant_values()
            self._stages[key] = _Stage(level, solver, fields, constants)
        stage = self._stages[key]
        if stage.constants and stage.constants != stage.level._constant_values()[: len(stage.constants)]:
            raise InputError(f"a constant of {self.name} changed after its set-up; make a new model for it")
        return stage

    def _draw(self, indices: Sequence[Index], batch: Batch) -> list[Values]:
        stages, steps = [self._stage(i, batch.comm) for i in indices], [self._steps(i) for i in indices]
        columns = interleave([f.bound.importance(steps[0][name]) for name, f in self._fields.items()])
        values: list[dict[str, Array]] = [{} for _ in indices]
        for stream, (name, field) in enumerate(self._fields.items()):
            members = [
                (stage.fields[name].sampler, step[name]) for stage, step in zip(stages, steps, strict=True)
            ]
            own = replace(batch, xi=batch.xi[:, columns[stream]]) if len(self._fields) > 1 else batch
            for member, drawn in enumerate(field.bound.draw(members, own, stream)):
                values[member][name] = stages[member].fields[name].arrange(drawn)
        return list(values)

    def evaluate(self, indices: Sequence[Index], batch: Batch) -> Array:
        solvers = [self._stage(index, batch.comm).solver for index in indices]
        chunk, results = self._chunk(indices[0]), []
        for start in range(0, len(batch.xi), chunk):
            part = _rows(batch, start, chunk)
            pairs = zip(solvers, self._draw(indices, part), strict=True)
            results.append([solver.solve(values, len(part.xi)) for solver, values in pairs])
        return np.concatenate(results, axis=1)

    def _chunk(self, index: Index) -> int:
        """The samples to draw at a time. Each draw reads the whole basis, so 32 at least where they fit."""
        values = max(1, len(self._fields)) * self._levels._field_points(self._level_index(index))
        return max(_VALUES_AT_A_TIME // values // 8 * 8, min(32, _MOST_VALUES // values), 1)

    def prepare(self, indices: Sequence[Index], comm: Any = None) -> None:
        self._draw(indices, Batch(np.zeros((1, self.dimension(indices[0]))), comm=comm))

    def dimension(self, index: Index) -> int:
        return sum(self._fields[name].bound.inputs(step) for name, step in self._steps(index).items())

    def _work(self, index: Index) -> Work:
        level_index, problem = self._level_index(index), self._coarsest[1]
        if self._load_steps is None:
            return self._levels._work(level_index, problem)
        return problem._work(self._size(index))

    def _seconds(self, index: Index) -> float:
        points = self._levels._field_points(self._level_index(index))
        drawing = sum(self._fields[name].seconds(points, step) for name, step in self._steps(index).items())
        return self._work(index).seconds + drawing

    def cost(self, index: Index) -> float:
        return self._seconds(index) if self._cost is None else self._cost(index)

    def batch_size(self, index: Index) -> int:
        """In eights, as the batched route solves them, unless that would take seconds."""
        seconds = self._seconds(index)
        return 1 if seconds > 0.25 else 8 * max(1, round(_BATCH_SECONDS / seconds / 8))

    def dofs(self, index: Index) -> int:
        return self._work(index).unknowns

    def fingerprint(self) -> str:
        size = self._size(self._zero)
        coarsest = size.mesh._digest, size.degree, size.quadrature, size.evaluation, size.finer_rules
        steps = self._load_steps
        if callable(steps):
            steps = [steps(index) for index in self._levels.sizes]
        fields = [(name, f.field.subdomain, f.bound.fingerprint()) for name, f in self._fields.items()]
        return digest(self._coarsest[2], coarsest, self._levels.key, steps, fields, self.inputs)

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        of_fields = [f"Field {name}: {note}" for name, f in self._fields.items() for note in f.bound.notes()]
        return (*self._notes, *self._levels.notes, *of_fields)

    def output_names(self) -> Sequence[str]:
        level, problem, _ = self._coarsest
        return problem._output_names(level)

    def _whole_fields(self) -> dict[str, PointValues]:
        level, problem, _ = self._coarsest
        return problem._whole_fields(level)

    def describe(self, index: Index) -> str:
        words = [self._levels._describe(self._level_index(index))]
        for name, step in self._steps(index).items():
            if self._fields[name].field.steps > 1:
                words.append(f"{self._fields[name].bound.describe(step)} of {name}")
        if callable(self._load_steps) or isinstance(self._load_steps, list):
            words.append(f"{self._size(index).load_steps} steps")
        return ", ".join(words)

    def direction_names(self) -> Sequence[str]:
        return list(self._directions)

    def how_to_refine(self, direction: int) -> str:
        name = self.direction_names()[direction]
        advice = {"mesh": "add a level with a finer mesh", "degree": "add a higher degree"}
        return advice.get(name, f"add an entry with more {name}")


def _check_arguments(function: Callable[..., Any], fields: Mapping[str, Any]) -> None:
    for name, field in fields.items():
        if isinstance(field, numbers.Real):
            require_finite(name, field)
        elif not isinstance(field, Field):
            raise InputError(
                f"{name} must be a RandomField, SPDEField, RandomParameter or number, not {field!r}"
            )
    try:
        inspect.signature(function).bind(None, **fields)
    except TypeError as error:
        wanted = ", ".join(["level", *fields])
        raise InputError(f"the model's function must take the arguments ({wanted}): {error}") from None


def _rows(batch: Batch, start: int, count: int) -> Batch:
    noise = batch.noise
    shifted = None if noise is None else lambda row: noise(start + row)
    return Batch(batch.xi[start : start + count], shifted, batch.comm)
