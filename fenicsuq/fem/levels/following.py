"""Functions that are interpolated from a user's value, and follow it from sample to sample."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import extract_type
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.compilation import compile_expression
from fenicsuq.fem.levels.symbols import LevelConstant, contents_of

type Value = ArrayLike | Expr | Sequence[Expr | float] | Callable[[np.ndarray], ArrayLike]
type _Plain = np.ndarray | Expr | Callable[[np.ndarray], ArrayLike]


def with_shape(level: BuiltLevel, value: Value) -> tuple[_Plain, tuple[int, ...]]:
    """The value as an array, a UFL expression or a function of x, and its shape."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Expr) for entry in value):
        value = ufl.as_vector(value)
    if isinstance(value, Expr):
        return value, value.ufl_shape
    if callable(value):
        corners = np.zeros((3, 2))
        corners[: level.size.base.dim] = level.size.base.bounds.T
        with level.fields.guard.reading(is_allowed=True):  # It is called anew for each sample.
            shape = np.shape(value(corners))
        if shape[-1:] != (2,):
            raise InputError("a function of x must give a value for each column of x, like 1 + 0 * x[0]")
        return value, shape[:-1]
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(
            f"a boundary or initial value must be finite numbers, UFL or a function of x, not {value!r}"
        )
    return array, array.shape


def interpolated(level: BuiltLevel, value: Value, space: fem.FunctionSpace, what: str) -> fem.Function:
    """One number serves for all components."""
    value, shape = with_shape(level, value)
    if isinstance(value, np.ndarray) and not shape:
        value, shape = np.full(space.value_shape, value), space.value_shape
    if shape != space.value_shape:
        raise InputError(f"{what} has the shape {shape}, but its space has {space.value_shape}")
    if isinstance(value, fem.Function) and value.function_space == space and not level.varies(value):
        return value  # the user may go on changing it
    function = fem.Function(space)
    if isinstance(value, Expr):
        _follow_expression(level, function, value)
    elif callable(value):
        _follow_code(level, function, value)
    elif value.any():
        function.interpolate(lambda x: np.repeat(value.reshape(-1, 1), x.shape[1], axis=1))
    return function


def _follow_expression(level: BuiltLevel, function: fem.Function, expression: Expr) -> None:
    """As far as it can. The level gets a check that tells when it has not."""
    fields, points = level.fields, function.function_space.element.interpolation_points
    source = compile_expression(fields.everywhere(expression), points)
    data = [t for t in extract_type(expression, (ufl.Constant, ufl.Coefficient)) if not fields.random_in(t)]
    seen: list[bytes] = []

    def refresh() -> None:
        function.interpolate(source)
        function.x.scatter_forward()
        seen[:] = contents_of(data)

    refresh()
    if fields.random_in(expression):
        fields.refreshers.append(refresh)
    if level.holds_solution(expression):
        level.after_solves.append(refresh)
    for constant in data:
        if isinstance(constant, LevelConstant):
            constant.listeners.append(refresh)
    if level.varies(expression):
        level.moving[function] = expression
    level.stale_checks.append(lambda: contents_of(data) != seen)


def _follow_code(level: BuiltLevel, function: fem.Function, code: Callable[[np.ndarray], ArrayLike]) -> None:
    def refresh() -> None:
        with level.fields.guard.reading(is_allowed=True):
            function.interpolate(code)
        function.x.scatter_forward()

    reads = level.time.reads
    refresh()
    # Code that reads a field finds NaN now, but a comparison with a parameter hides it.
    found_nan = level.comm.allreduce(np.isnan(function.x.array).sum()) > 0
    if may_be_random := found_nan or any(field.is_scalar for field in level.fields.values()):
        level.fields.refreshers.append(refresh)
    if may_be_random or level.time.reads > reads:
        level.time.listeners.append(refresh)
        level.moving[function] = code
    if level.time.reads > reads:
        level.timed_code.append(code)
