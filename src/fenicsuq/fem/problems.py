"""Linear and nonlinear problems in UFL."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.errors import InputError, require_count, require_positive
from fenicsuq.fem import general_route
from fenicsuq.fem.batched_route import solvers as batched_route
from fenicsuq.fem.discretisation import Discretisation
from fenicsuq.fem.level import Level
from fenicsuq.fem.loads import require_load, split_load
from fenicsuq.fem.outputs import Outputs
from fenicsuq.fem.problem import Problem, Solver, Work
from fenicsuq.fem.symbolic import Unservable, is_linear
from fenicsuq.fem.work import linear_work

type OutputsOf = Callable[[Any], Mapping[str, Any]]

_LINEAR_SOLVES_IN_A_NONLINEAR_ONE = 60  # about ten iterations, each with a dearer assembly


class FormProblem(Problem):
    def __init__(self, u: Any, load: Any, bcs: Any, outputs: OutputsOf, petsc_options: Mapping | None):
        self._u, self._load, self._petsc_options = u, load, petsc_options
        self._bcs = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        for bc in self._bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(f"bcs must be a list of conditions from level.dirichlet, not {bc!r}")
            if not u.function_space._cpp_object.contains(bc.function_space):
                raise InputError(
                    "a boundary condition is on another space than the solution; give its space="
                )
        if not callable(outputs):
            raise InputError('outputs must be a function, such as lambda uh: {"heat": uh * level.dx}')
        self._given_outputs = outputs(u)
        self._made_outputs: Outputs | None = None

    def _outputs(self, level: Level) -> Outputs:
        if self._made_outputs is None:
            self._made_outputs = Outputs(level, self._u, self._given_outputs)
        return self._made_outputs

    def _content(self) -> Sequence[Any]:
        return [self._load, self._bcs, self._given_outputs, self._petsc_options]

    def _solver(self, level: Level, route: str) -> Solver:
        if route != "general":
            try:
                if self._petsc_options is not None:
                    raise Unservable("it has petsc_options")
                return self._batched_solver(level)
            except Unservable as reason:
                if route == "batched":
                    raise InputError(f"the batched route cannot serve this problem: {reason}") from None
        return self._general_solver(level)

    def _batched_solver(self, level: Level) -> Any:
        raise NotImplementedError

    def _general_solver(self, level: Level) -> Any:
        raise NotImplementedError


class LinearProblem(FormProblem):
    """Find u with a(u, v) = L(v) for all v.

    Args:
        L: a linear form, point loads from `at`, or their sum.
        outputs: maps the solution to a dictionary of integrals and values from `at`.
        petsc_options: for the linear solver, in place of a direct one.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[Any] = (),
        outputs: OutputsOf,
        petsc_options: Mapping[str, Any] | None = None,
    ):
        if not isinstance(a, ufl.Form) or [argument.number() for argument in a.arguments()] != [0, 1]:
            raise InputError("the left-hand side must be a bilinear form, like k * u * v * level.dx")
        test, trial = a.arguments()
        if trial.ufl_function_space() != test.ufl_function_space():
            raise InputError("the trial and test functions must come from one space")
        if not all(is_linear(integral.integrand(), (test, trial)) for integral in a.integrals()):
            raise InputError(
                "each term of the left-hand side must be linear in the trial and the test function; "
                "move loads to the right-hand side, or use NonlinearProblem"
            )
        require_load(L, test.ufl_function_space())
        self._form = a
        super().__init__(fem.Function(trial.ufl_function_space()), L, bcs, outputs, petsc_options)

    def _general_solver(self, level: Level) -> Any:
        return general_route.LinearSolver(level, self)

    def _batched_solver(self, level: Level) -> Any:
        return batched_route.LinearSolver(level, self)

    def _content(self) -> Sequence[Any]:
        return [self._form, *super()._content()]

    def _work(self, size: Discretisation) -> Work:
        return linear_work(self._u.function_space, self._degree, size)


class NonlinearProblem(FormProblem):
    """Find u with F(u; v) = 0 for all v, by Newton's method from the values that u has now.

    Args:
        F: the residual, in the `dolfinx.fem.Function` u. Point loads from `at` may be added to it.
        rtol: the iteration ends with a step that is this small beside u.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        bcs: Sequence[Any] = (),
        outputs: OutputsOf,
        rtol: float = 1e-8,
        max_iterations: int = 50,
        petsc_options: Mapping[str, Any] | None = None,
    ):
        require_positive("rtol", rtol)
        require_count("max_iterations", max_iterations)
        self._form, points = split_load(F, "the residual")
        if not isinstance(u, fem.Function) or u not in self._form.coefficients():
            raise InputError("u must be a dolfinx.fem.Function that stands in the residual")
        require_load(F, u.function_space, "the residual")
        if not np.isfinite(u.x.array).all():
            raise InputError("u must start from finite values, which cannot be random")
        if any(u in ufl.algorithms.extract_coefficients(point.expression) for point in points):
            raise InputError("a point load cannot depend on the solution")
        self._start, self._rtol, self._max_iterations = u.x.array.copy(), rtol, max_iterations
        super().__init__(u, F, bcs, outputs, petsc_options)

    def _jacobian(self, level: Level) -> Any:
        return ufl.derivative(level._prepared(self._form), self._u)

    def _general_solver(self, level: Level) -> Any:
        return general_route.NewtonSolver(level, self)

    def _batched_solver(self, level: Level) -> Any:
        return batched_route.NewtonSolver(level, self)

    def _content(self) -> Sequence[Any]:
        return [self._rtol, *super()._content()]

    def _work(self, size: Discretisation) -> Work:
        work = linear_work(self._u.function_space, self._degree, size)
        return replace(work, seconds=_LINEAR_SOLVES_IN_A_NONLINEAR_ONE * work.seconds)
