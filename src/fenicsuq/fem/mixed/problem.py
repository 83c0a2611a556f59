"""Darcy flow and its kin, in the user's UFL."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.errors import InputError, require_positive
from fenicsuq.fem.coefficients import Values
from fenicsuq.fem.discretisation import Discretisation
from fenicsuq.fem.level import Level
from fenicsuq.fem.loads import split_load
from fenicsuq.fem.mixed.hybrid import HybridSolver
from fenicsuq.fem.mixed.separation import SeparatedForms
from fenicsuq.fem.mixed.system import Terms
from fenicsuq.fem.mixed.tabulation import Tabulator
from fenicsuq.fem.mixed.work import solve_seconds
from fenicsuq.fem.outputs import Outputs
from fenicsuq.fem.pointwise import evaluate
from fenicsuq.fem.problem import Problem, Work
from fenicsuq.fem.symbolic import Unservable, is_bilinear_form, linearised
from fenicsuq.model import Array


class MixedProblem(Problem):
    """Find the flux u and the pressure p in `level.mixed_space` with a((u, p), (v, q)) = L((v, q)).

    Args:
        a: like `(inner(u / k, v) - p * div(v) - q * div(u)) * level.dx`, with or without a term in p * q.
        L: sources, gravity, and `-pressure * dot(v, level.normal) * level.ds(name)`; wells from `at`.
        open_boundary: the groups on which the pressure is given, by L or else as zero. The rest of the
            boundary lets nothing through.
        outputs: maps u and p to a dictionary of integrals and values from `at`.
        rtol: the relative error in energy at which an iterative solve ends.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        open_boundary: str | Sequence[str] = (),
        outputs: Callable[[Any, Any], Mapping[str, Any]],
        rtol: float = 1e-8,
    ):
        if not is_bilinear_form(a):
            raise InputError("the left-hand side must be a bilinear form on level.mixed_space")
        if any(
            i.integral_type() == "interior_facet" for form in (a, split_load(L)[0]) for i in form.integrals()
        ):
            raise InputError("a MixedProblem cannot have integrals over interior facets; use LinearProblem")
        if not callable(outputs):
            raise InputError('outputs must be a function, such as lambda u, p: {"mean": p * level.dx}')
        require_positive("rtol", rtol)
        self._form, self._load, self._rtol = a, L, rtol
        self._open_boundary = [open_boundary] if isinstance(open_boundary, str) else list(open_boundary)
        self._solution = fem.Function(a.arguments()[1].ufl_function_space())
        if self._solution.function_space.num_sub_spaces != 2:
            raise InputError("a MixedProblem needs its trial and test functions from level.mixed_space")
        self._given_outputs = outputs(*ufl.split(self._solution))
        self._coarse_levels: Any = None  # an agglomerated hierarchy keeps them here, to live as long as this

    def _outputs(self, level: Level) -> Outputs:
        return _Outputs(level, self._solution, self._given_outputs)

    def _content(self) -> Sequence[Any]:
        return [self._form, self._load, self._open_boundary, self._given_outputs, self._rtol]

    def _work(self, size: Discretisation) -> Work:
        topology, dim = size.base._topology, size.base.dim
        fluxes = topology.cell_facets.shape[1]
        facets = (size.cells * fluxes + (len(topology.exterior) << ((dim - 1) * size.refinements))) // 2
        least_bytes = 80 * size.cells * fluxes**2  # a hexahedron measures 3300
        return Work(facets + size.cells, solve_seconds(size.cells, fluxes, dim), least_bytes)

    def _solver(self, level: Level, route: str) -> "MixedSolver":
        if level.degree != 1 or self._solution.function_space != level.mixed_space:
            raise InputError("a MixedProblem needs level.mixed_space of degree 1; else use LinearProblem")
        for name in self._open_boundary:
            level.ds(name)
        if route != "general":
            try:
                return MixedSolver(level, self, SeparatedForms(level, self._form, self._load))
            except Unservable as reason:
                if route == "batched":
                    raise InputError(
                        f"this problem cannot be solved from stored matrices: {reason}"
                    ) from None
        return MixedSolver(level, self, None)


class _Outputs(Outputs):
    """Nothing but the fields changes between samples, so an output with fixed data is linear too."""

    def _linearised(self, expression: Any) -> Any:
        return None if self._level._random_in(expression) else linearised(expression, self._u)


class MixedSolver:
    """Tabulates the `separated` forms once. Without them it assembles the problem's for each sample."""

    def __init__(self, level: Level, problem: MixedProblem, separated: SeparatedForms | None):
        self._level, self._problem, self._separated = level, problem, separated
        bilinear = separated.bilinear if separated else {None: problem._form}
        linear = separated.linear if separated else {None: problem._load}
        tabulator = Tabulator(level, bilinear, linear, problem._open_boundary)
        self._tabulator = None if separated else tabulator
        self.hybrid = HybridSolver(tabulator.system(), problem._rtol)
        self.outputs = problem._outputs(level)
        self.outputs.prepare()

    def weights(self, values: Values) -> Terms:
        """The weights of the stored terms, (cells, samples), for the fields on any cells."""
        weights = self._separated.weights if self._separated else []
        return {key: evaluate(weight, self._level, values)[..., 0].T for key, weight in enumerate(weights)}

    def dofs(self, values: Values, samples: int) -> Array:
        """(dofs, samples)"""
        if self._tabulator is None:
            owned = len(self.hybrid.system.dofs)
            return self.hybrid.solve({key: w[:owned] for key, w in self.weights(values).items()}, samples)
        solutions = []
        for row in range(samples):
            self._level._assign(values, row)
            self.hybrid.replace_system(self._tabulator.system())
            solutions.append(self.hybrid.solve({}, 1))
        return np.hstack(solutions)

    def solve(self, values: Values, samples: int) -> Array:
        solutions = self.dofs(values, samples)
        failed = self.hybrid.system.ranks.total(np.isnan(solutions.sum(axis=0)).astype(int)) > 0
        return np.where(failed[:, None], np.nan, self.outputs.evaluate(solutions, values))

    def solution(self, values: Values) -> dict[str, Any]:
        self._problem._solution.x.array[:] = self.dofs(values, 1)[:, 0]
        return dict(zip(("flux", "pressure"), ufl.split(self._problem._solution), strict=True))
