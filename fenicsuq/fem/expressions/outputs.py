"""The quantities of interest of a solution: their names, their shapes and their arithmetic."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property, partial, reduce
from numbers import Number
from typing import TypeGuard

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import extract_arguments, extract_type
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions import measurements
from fenicsuq.fem.expressions.extremes import Extreme
from fenicsuq.fem.expressions.measurements import Evaluator, Part, content_of, shape_of
from fenicsuq.fem.expressions.points import PointValues, Sum
from fenicsuq.fem.expressions.symbolic import Unservable
from fenicsuq.fem.levels.arithmetic import Arithmetic, Quantity, measuring
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

type Shapes = Mapping[str, tuple[int, ...]]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each number of an output, such as u[3,1]."""
    return [f"{name}[{','.join(map(str, place))}]" if place else str(name) for place in np.ndindex(shape)]


class Outputs:
    """A problem's outputs by name: parts, arithmetic of parts, or functions without arguments.

    `fixed_data` promises that no coefficient but the fields and the unknowns changes from sample to sample.
    """

    def __init__(self, level: BuiltLevel, outputs: object, *, fixed_data: bool = False):
        if not isinstance(outputs, Mapping) or not outputs:
            raise InputError('outputs must give a dictionary, such as lambda uh: {"heat": uh * level.dx}')
        self._level, self._fixed_data, self.stated = level, fixed_data, outputs
        self.given = {name: _simplest(output) for name, output in outputs.items()}
        self.functions = {name: output for name, output in self.given.items() if _is_function(output)}
        stated = {name: output for name, output in self.given.items() if name not in self.functions}
        self.shapes = {name: _shape(name, output) for name, output in stated.items()}
        """That of a function joins them when it is first called, which is after a solve."""
        self._parts = {id(part): part for output in stated.values() for part in parts_of(output)}

    @property
    def names(self) -> list[str]:
        return [entry for name in self.given for entry in entry_names(name, self.shapes[name])]

    @property
    def whole_fields(self) -> dict[str, PointValues]:
        points = {name: output for name, output in self.given.items() if isinstance(output, PointValues)}
        return {name: output for name, output in points.items() if output.mesh is not None}

    def matrix(self) -> sparse.csr_array:
        """(outputs, dofs), if they all are the same linear function of every solution."""
        for name, output in self.given.items():
            if id(output) not in self._linear:
                raise Unservable(f"the output {name!r} must be linear in the solution and hold no field")
        return sparse.csr_array(sparse.vstack([self._linear[id(out)].matrix for out in self.given.values()]))

    @cached_property
    def _linear(self) -> dict[int, measurements.LinearOutput]:
        linear = partial(measurements.linear, self._level, fixed_data=self._fixed_data)
        return {key: found for key, part in self._parts.items() if (found := linear(part))}

    def evaluator(self, example: State | None = None) -> Callable[[State], dict[str, Array]]:
        """It gives (samples, entries) by name. Given an `example` to check on, it may work in batches."""
        level, parts = self._level, self._parts
        whole: dict[object, Evaluator] = {
            key: measurements.uniform(level, p) for key, p in parts.items() if isinstance(p, Expr)
        }
        whole.update(self._linear.items())
        single: dict[object, Callable[[], Array]] = {
            name: partial(self._call, name) for name in self.functions
        }
        for key in (key for key in parts if key not in whole):
            single[key] = measurements.single(level, parts[key])
            if example and level.comm.size == 1:
                with suppress(Unservable):
                    whole[key] = measurements.batched(level, parts[key], single[key], example)
                    del single[key]

        def evaluate(state: State) -> dict[str, Array]:
            found = {key: evaluator(state) for key, evaluator in whole.items()} | self._one_by_one(
                single, state
            )
            return {
                name: found[name]
                if name in found
                else _combined(output, lambda part: found[id(part)]).reshape(-1, state.count).T
                for name, output in self.given.items()
            }

        return evaluate

    def _one_by_one(self, single: Mapping[object, Callable[[], Array]], state: State) -> dict[object, Array]:
        """A sample that has failed gets NaN, and no user's function is called for it."""
        rows = {}
        for row in np.flatnonzero(~self._level.failed(state)).tolist() if single else ():
            self._level.assign(state, row)
            rows[row] = {key: current() for key, current in single.items()}
        shapes = {key: shape_of(part) for key, part in self._parts.items()} | self.shapes
        found = {key: np.full((state.count, math.prod(shapes.get(key, ()))), np.nan) for key in single}
        for row, values in rows.items():
            for key, array in values.items():
                found[key][row] = array
        return found

    def _call(self, name: str) -> Array:
        with measured_on(self._level):
            values = as_numbers(self._level, f"the function of the output {name!r}", self.functions[name]())
        if self.shapes.setdefault(name, values.shape) != values.shape:
            raise InputError(
                f"the output {name!r} has the shape {self.shapes[name]}, and then {values.shape}; "
                "it must not depend on the level or the sample"
            )
        return values.ravel()


@contextmanager
def measured_on(level: BuiltLevel) -> Iterator[None]:
    """Within this, an output can be turned into numbers, for the present values of all coefficients."""

    def present(part: Part) -> Array:
        # A loop states the same part again and again, as a new object.
        content = content_of(part)
        what = (
            (content.signature(), content.coefficients(), *content.constants())
            if isinstance(content, ufl.Form)
            else content
        )
        where = part.points.tobytes() if isinstance(part, PointValues) else getattr(part, "groups", None)
        if (key := (what, where, shape_of(part), getattr(part, "sign", 0))) not in level.kept:
            level.kept[key] = measurements.single(level, part)
        return level.kept[key]()[None]

    def measure(output: object) -> Array:
        _shape("that is asked for", _simplest(output))
        return _combined(output, present)[..., 0]

    token = measuring.set(measure)
    try:
        yield
    finally:
        measuring.reset(token)


def as_numbers(level: BuiltLevel, source: str, result: object) -> Array:
    """What a user's code has given, after a check that it is not just the share of this rank's cells."""
    is_symbol = isinstance(result, Expr | ufl.Form) and not isinstance(result, Arithmetic)
    if is_symbol or (values := np.asarray(result)).dtype.kind not in "biuf":
        raise InputError(f"{source} must give numbers, not a {type(result).__name__}")
    every = level.comm.allgather(values) if level.comm.size > 1 else []
    if not all(np.allclose(every[0], other, rtol=1e-10, atol=0, equal_nan=True) for other in every):
        raise InputError("the ranks that share a sample differ in its outputs; reduce them over level.comm")
    return values.astype(np.float64)


def parts_of(output: object) -> Iterator[Part]:
    if isinstance(output, Quantity | Sum):
        for operand in output.operands:
            yield from parts_of(operand)
    elif isinstance(output, ufl.Form | PointValues | Extreme | Expr):
        yield output


def _combined(output: object, measured: Callable[[Part], Array]) -> Array:
    """(*shape, samples), from (samples, entries) for each part."""
    if isinstance(output, ufl.Form | PointValues | Extreme | Expr):
        return measured(output).T.reshape(*shape_of(output), -1)
    if not isinstance(output, Quantity | Sum):
        return np.asarray(output, dtype=float)[..., None]
    operands = [_combined(operand, measured) for operand in output.operands]
    if isinstance(output, Sum):
        return reduce(np.add, operands)
    with np.errstate(all="ignore"):  # The run reports an output that is not finite, with its sample.
        result = np.array(operands) if output.function == "array" else getattr(np, output.function)(*operands)
    return result.astype(float, copy=False)


def _simplest(output: object) -> object:
    return output.operands[0] if isinstance(output, Sum) and len(output.operands) == 1 else output


def _is_function(output: object) -> TypeGuard[Callable[[], object]]:
    return callable(output) and not isinstance(output, ufl.Form | Expr)


def _shape(name: str, output: object) -> tuple[int, ...]:
    if isinstance(output, Number | np.ndarray):
        raise InputError(
            f"the output {name!r} was computed before any solve; put `lambda:` before it, "
            "as in lambda: uh.x.array.max(), so that it is computed for each sample"
        )
    parts, spatial = list(parts_of(output)), (ufl.classes.FormArgument, ufl.classes.GeometricQuantity)
    if not parts or any(
        extract_type(p, spatial) if isinstance(p, Expr) else isinstance(p, ufl.Form) and p.empty()
        for p in parts
    ):
        raise InputError(
            f"the output {name!r} must be an integral, like uh * level.dx, fq.at(uh, point) or fq.maximum(uh)"
        )
    if any(extract_arguments(content_of(part)) for part in parts):
        raise InputError(f"the output {name!r} holds a trial or test function; write it with the solution")
    try:
        return _combined(output, lambda part: np.ones((1, math.prod(shape_of(part))))).shape[:-1]
    except (TypeError, ValueError):
        raise InputError(
            f"the parts of the output {name!r} must be numbers or outputs whose shapes fit"
        ) from None
