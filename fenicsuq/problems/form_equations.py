"""What the kinds of problem share that have one unknown, a load and Dirichlet conditions."""

import inspect
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.backends.seam import Backend, Conditions, Options
from fenicsuq.fem.equations import Equations, OutputsOf
from fenicsuq.fem.expressions.loads import Loading
from fenicsuq.fem.expressions.symbolic import is_bilinear_form, is_linear
from fenicsuq.fem.internals.of_dolfinx import compiled_object
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array
from fenicsuq.problems.blocks import Blocks, as_conditions


class FormEquations(Equations):
    """With `blocks`, `u` is their whole, and the user sees their parts."""

    def __init__(
        self,
        u: fem.Function,
        load: Loading,
        bcs: Conditions,
        outputs: OutputsOf | None,
        options: Options,
        blocks: Blocks | None = None,
    ):
        self.u, self.space, self.load, self.options, self.blocks = u, u.function_space, load, options, blocks
        self.bcs = blocks.conditions(bcs) if blocks else checked_conditions(bcs, self.space)
        parts = blocks.parts if blocks else []
        is_unpacked = callable(outputs) and len(parts) > 1 and required_arguments(outputs) == len(parts)
        super().__init__([u, *parts], outputs, *(parts if is_unpacked else [parts or u]))
        self.solution = parts or u
        self.level.aliases |= {part: f"block {number}" for number, part in enumerate(parts)}

    def start(self, state: State) -> Array:
        """The values of `u` that a state holds, or else those that it had when the problem was made."""
        start = state.unknowns.get(self.u, self.level.unknowns[self.u][:, None])
        return self.blocks.gathered(state, start) if self.blocks else start

    def completed(self, state: State) -> State:
        return self.blocks.scattered(state) if self.blocks else state

    def pictured(self) -> dict[str, Expr]:
        parts = enumerate(self.blocks.parts if self.blocks else [])
        return {f"solution[{number}]": part for number, part in parts} or {"solution": self.u}

    def content(self) -> Sequence[object]:
        return [self.load, self.bcs, self.given_outputs, self.options]


def checked_conditions(bcs: object, space: fem.FunctionSpace) -> Conditions:
    listed = as_conditions(bcs)
    if not all(compiled_object(space).contains(bc.function_space) for bc in listed):
        raise InputError("a boundary condition is on another space than the solution; give its space=")
    return listed


def has_zero_values(backend: Backend, bcs: Conditions, space: fem.FunctionSpace, example: State) -> bool:
    return not backend.level.total(np.abs(backend.boundary_values(bcs, space)(example)).sum())


def space_of(form: ufl.Form, what: str = "the left-hand side") -> fem.FunctionSpace:
    """The one space of a bilinear form, after a check that it is one."""
    if not is_bilinear_form(form):
        raise InputError(f"{what} must be a bilinear form, like k * u * v * level.dx")
    test, trial = form.arguments()
    if trial.ufl_function_space() != test.ufl_function_space():
        raise InputError("the trial and test functions must come from one space")
    if not all(is_linear(integral.integrand(), (test, trial)) for integral in form.integrals()):
        raise InputError(
            f"each term of {what} must be linear in the trial and the test function; "
            "move loads to the right-hand side, or use NonlinearProblem"
        )
    return trial.ufl_function_space()


def required_arguments(function: OutputsOf) -> int:
    arguments = inspect.signature(function).parameters.values()
    return sum(argument.default is argument.empty for argument in arguments)
