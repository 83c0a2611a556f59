"""The collapse load, or the safety factor, of a body of soil."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.errors import InputError, require_choice, require_finite
from fenicsuq.fem.backends.batched.backend import BatchedBackend
from fenicsuq.fem.backends.seam import Backend, Conditions, Method, SolveError
from fenicsuq.fem.equations import Equations, OutputsOf, Problem
from fenicsuq.fem.expressions.loads import Loading, require_load, split_load
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.level import Level
from fenicsuq.fem.levels.state import State
from fenicsuq.fem.problem import Work
from fenicsuq.model import Array
from fenicsuq.notes import warning
from fenicsuq.problems.collapse.bodies import Body, FormsBody, LanesBody
from fenicsuq.problems.collapse.continuation import MOST_PATH_STEPS, Limit, Verdict, find_limit
from fenicsuq.problems.form_equations import checked_conditions, has_zero_values
from fenicsuq.problems.plasticity.block import fits_in_lanes
from fenicsuq.problems.plasticity.checks import require_supports
from fenicsuq.problems.plasticity.materials import Parameter, is_expression, varying
from fenicsuq.problems.plasticity.mohr_coulomb import MohrCoulomb, notes_on, strength
from fenicsuq.problems.plasticity.parameters import checked_parameters
from fenicsuq.problems.work import linear_work

_LOCKING = "Elements of degree 1 lock, and can hide a mechanism; start at degree 2."
_NOT_FOUND = (
    f"the collapse factor was not found in {MOST_PATH_STEPS} iterations; that can happen where the friction "
    "angle at collapse is between 0 and 0.003 degrees (make it zero), or where a pore pressure all but "
    "cancels the strength"
)
_FAILURES = {
    ("load", Verdict.NEVER_COLLAPSES): (
        "no multiple of this load can cause collapse: the soil is confined, or friction gains as much "
        "strength as the load needs, as in a slope that is flatter than its friction angle; take "
        'factor="strength", or check the load and the supports'
    ),
    ("strength", Verdict.NEVER_COLLAPSES): (
        "these loads cannot cause collapse, even with next to no strength; check the loads, and "
        "that the supports leave the soil a way to move"
    ),
    ("load", Verdict.NEVER_STANDS): (
        "the fixed load and the pore pressure cause collapse whatever the factor on the load; "
        'factor="strength" says by how much'
    ),
}


def _factor_alone(factor: Expr, mechanism: fem.Function) -> Mapping[str, object]:
    return {"factor": factor}


class CollapseProblem(Problem):
    """Find the factor at which a body of soil collapses, in plane strain or 3D. Its output is "factor".

    Its `solution` is the mechanism: the velocity at collapse, whose greatest component is 1.

    Args:
        level: the one that the model's function was given.
        soil: a `MohrCoulomb`. Its elasticity has no effect on collapse.
        load: a linear form on `level.vector_space`, such as the weight. In 2D it is per unit thickness.
        bcs: conditions from `level.dirichlet`, with the value zero, which hold the body in place.
        factor: "load" for the greatest multiple of `load` that the soil can bear, or "strength" for the
            safety factor, by which c and tan(phi) must be divided to cause collapse.
        fixed_load: a further load, which does not grow.
        pore_pressure: a number or a UFL expression, positive in compression. It does not grow, and the
            soil's strength then holds for the effective stress.
        outputs: maps the factor and the mechanism to a dictionary of outputs.
    """

    def __init__(
        self,
        level: Level,
        soil: MohrCoulomb,
        load: Loading,
        *,
        bcs: Conditions,
        factor: str = "load",
        fixed_load: Loading = None,
        pore_pressure: Parameter = None,
        outputs: OutputsOf = _factor_alone,
    ):
        if not isinstance(level, Level) or not isinstance(soil, MohrCoulomb):
            raise InputError("CollapseProblem needs the level, and then a soil, fq.MohrCoulomb(...)")
        require_choice("factor", factor, ("load", "strength"))
        if level.mesh.geometry.dim == 1:
            raise InputError("collapse needs a 2D or a 3D mesh, not a 1D one")
        space, fixed = level.vector_space, [fixed_load]
        if pore_pressure is not None:
            if not is_expression(pore_pressure):
                require_finite("pore_pressure", pore_pressure)
            elif pore_pressure.ufl_shape:
                raise InputError(f"pore_pressure must be a scalar, not of shape {pore_pressure.ufl_shape}")
            fixed.append(pore_pressure * ufl.div(ufl.TestFunction(space)) * level.dx)
        require_load(load, space, "the load")
        require_load(fixed_load, space, "fixed_load")
        if _is_empty(load) and (factor == "load" or all(map(_is_empty, fixed))):
            raise InputError("the load is zero, so it can never cause collapse")
        fixed = [part for part in fixed if not _is_empty(part)]
        super().__init__(_Collapse(fem.Function(space), soil, [load, *fixed], bcs, factor, outputs))


def _is_empty(load: Loading) -> bool:
    form, points = split_load(load)
    return form.empty() and not points


class _Collapse(Equations):
    """The first of `loads` is the one that may grow."""

    def __init__(
        self,
        mechanism: fem.Function,
        soil: MohrCoulomb,
        loads: Sequence[Loading],
        bcs: Conditions,
        kind: str,
        outputs: OutputsOf,
    ):
        self._mechanism, self._space = mechanism, mechanism.function_space
        self._soil, self._loads, self._kind = soil, loads, kind
        self._bcs, self._factor = checked_conditions(bcs, self._space), fem.Constant(self._space.mesh, 0.0)
        varying(soil)  # refuses what is no scalar
        super().__init__([mechanism], outputs, self._factor, mechanism)
        self.has_own_outputs = outputs is not _factor_alone
        self.level.numbers.add(self._factor)
        self.level.aliases[self._factor] = "collapse factor"
        self.level.notes.update(notes_on(soil))
        if self.level.degree == 1:
            self.level.notes.add(warning("locking", _LOCKING))

    def method(self, backend: Backend) -> Method:
        require_supports(self.level, self._bcs)
        if not has_zero_values(backend, self._bcs, self._space, backend.example):
            raise InputError(
                "the boundary values of a CollapseProblem must be zero; for a rigid footing, mesh it, "
                "give it a high cohesion and load it"
            )
        body: Body
        if isinstance(backend, BatchedBackend):
            body = LanesBody(backend, self._mechanism, self._bcs)
        else:
            body = FormsBody(backend, self._mechanism, self._bcs)
        loads = [backend.vectors(load, self._space) for load in self._loads]

        def solve(state: State) -> Iterator[State]:
            shape = len(self._mechanism.x.array), state.count
            first, *others = (np.broadcast_to(load(state), shape) for load in loads)
            fixed = sum(others, np.zeros(shape))
            both = (fixed, first) if self._kind == "load" else (fixed + first, None)
            limit = find_limit(body, *self._strength(state), *both)
            yield self._with_limit(state, limit, body, backend)

        return solve

    def _strength(self, state: State) -> tuple[Array, Array]:
        """c and tan(phi), each (points, samples)."""
        level, soil = self.level, self._soil
        values = vars(soil) | dict(zip(varying(soil), checked_parameters(soil, level, state), strict=True))
        shape = state.count, len(level.cell_numbers), len(level.size.rule[1])
        cohesion, friction = (
            np.broadcast_to(array, shape).reshape(state.count, -1).T.astype(float, order="C")
            for array in strength(values["cohesion"], values["friction_angle"], values["dilation_angle"])
        )
        return cohesion, friction

    def _with_limit(self, state: State, limit: Limit, body: Body, backend: Backend) -> State:
        for verdict in limit.verdict:
            if failure := _FAILURES.get((self._kind, verdict)):
                raise SolveError(f"{failure}. {_LOCKING}" if self.level.degree == 1 else failure)
        is_open = limit.verdict == Verdict.OPEN
        backend.trouble = ""
        if is_open.any() and not backend.is_batched:
            backend.trouble = _NOT_FOUND
        factor = np.where(limit.verdict == Verdict.NEVER_STANDS, 0.0, limit.factor)
        fastest = body.greatest(np.abs(limit.mechanism))
        mechanism = limit.mechanism / np.where(is_open, np.nan, np.where(fastest > 0, fastest, 1.0))
        return state.setting(self._factor, factor).holding(self._mechanism, mechanism)

    def content(self) -> Sequence[object]:
        soil = self._soil
        strengths = [soil.cohesion, soil.friction_angle, soil.dilation_angle]
        return ["collapse", self._kind, strengths, list(self._loads), self._bcs, self.given_outputs]

    def work(self, size: Discretisation) -> Work:
        # Fitted to the batched route. An iteration is a linear solve and five passes over the points.
        linear, dim = linear_work(self._space, self.level.degree, size), size.base.dim
        points = size.cells * len(size.rule[1])
        iterations = 5 * np.log10(linear.unknowns + 10)
        seconds = iterations * (5e-5 + linear.seconds + points * (2e-7 if dim == 2 else 4e-6))
        least_bytes = linear.least_bytes + 400 * (dim - 1) ** 2 * points
        return Work(linear.unknowns, seconds, least_bytes, in_lanes=fits_in_lanes(least_bytes))

    def pictured(self) -> dict[str, Expr]:
        rate = ufl.sym(ufl.grad(self._mechanism))
        return {"mechanism": self._mechanism, "strain rate": ufl.sqrt(ufl.inner(rate, rate))}

    def solve_now(self) -> Array:
        super().solve_now()
        return np.array(self._factor.value)
