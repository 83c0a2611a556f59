"""Small-strain plasticity under a load that grows in steps."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.errors import InputError, require_choice, require_count, require_positive
from fenicsuq.fem.backends.batched.backend import BatchedBackend
from fenicsuq.fem.backends.seam import Backend, Conditions, Method, Options
from fenicsuq.fem.equations import OutputsOf, Problem
from fenicsuq.fem.expressions.loads import Loading, split_load
from fenicsuq.fem.expressions.symbolic import Unservable
from fenicsuq.fem.levels.built import level_being_posed
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.level import Level
from fenicsuq.fem.problem import Work
from fenicsuq.problems.form_equations import FormEquations, required_arguments
from fenicsuq.problems.plasticity.batched import BatchedPath
from fenicsuq.problems.plasticity.block import fits_in_lanes
from fenicsuq.problems.plasticity.checks import require_state_in_cells, require_supports
from fenicsuq.problems.plasticity.general import NewtonPath
from fenicsuq.problems.plasticity.law import PointLaw
from fenicsuq.problems.plasticity.materials import Material
from fenicsuq.problems.plasticity.mohr_coulomb import MohrCoulomb, notes_on
from fenicsuq.problems.plasticity.stepping import Stepping

_DEFAULT_LOAD_STEPS = 20  # of 5 % each, which Newton's method takes in a few iterations
_TANGENT_COPIES = 4  # the law's output, its copy by points, the floor and the form's coefficient
_BYTES_PER_CELL_ENTRY = 40  # of the assembled matrix and its factors


class PlasticProblem(Problem):
    """Find the displacement in `level.vector_space` at which a material's stress balances a load.

    The load and the boundary values grow from zero in the model's `load_steps`, by default 20.

    Args:
        level: the one that the model's function was given.
        material: such as `VonMises`, `DruckerPrager`, `MohrCoulomb`, or a `Material` of your own.
        load: a linear form, point loads from `at`, their sum, or None. In 2D it is per unit thickness.
        bcs: conditions from `level.dirichlet`, which must hold the body in place.
        outputs: maps the displacement to a dictionary of integrals and values from `at`. If it takes a
            second argument, that is the material's state by name, with "stress", for use in integrals.
        records: the outputs are taken at this many equal shares of the load.
        plane: "strain" or "stress", in 2D.
        rtol: a step ends with a residual that is this small beside the forces applied.
        petsc_options: for the linear solver, in place of a direct one.
    """

    def __init__(
        self,
        level: Level,
        material: Material,
        load: Loading = None,
        *,
        bcs: Conditions = (),
        outputs: OutputsOf | None = None,
        records: int = 1,
        plane: str = "strain",
        rtol: float = 1e-8,
        petsc_options: Options = None,
    ):
        if not isinstance(level, Level) or not isinstance(material, Material):
            raise InputError("PlasticProblem needs the level, and then a material such as fq.VonMises(...)")
        require_choice("plane", plane, ("strain", "stress"))
        require_count("records", records)
        require_positive("rtol", rtol)
        if rtol >= 1:
            raise InputError(f"rtol must be below 1, such as 1e-8, not {rtol}")
        dim = level.mesh.geometry.dim
        if dim == 1 or (dim == 3 and plane == "stress"):
            raise InputError(f"plasticity needs a 2D mesh, or a 3D one without plane stress, not {dim}D")
        if plane == "stress" and isinstance(material, MohrCoulomb):
            raise InputError(
                "MohrCoulomb is for plane strain and 3D; leave out plane=, or take DruckerPrager"
            )
        form, points = split_load(load, "the load")
        for part in (*form.integrals(), *(point.expression for point in points)):
            if ufl.algorithms.extract_arguments(part)[0].ufl_function_space() != level.vector_space:
                raise InputError("the load's test function must come from level.vector_space")
        stepping = Stepping(level.load_steps or _DEFAULT_LOAD_STEPS, records, rtol)
        u = fem.Function(level.vector_space)
        super().__init__(_Plastic(u, load, bcs, outputs, petsc_options, material, plane, stepping))


class _Plastic(FormEquations):
    default_steps = _DEFAULT_LOAD_STEPS

    def __init__(
        self,
        u: fem.Function,
        load: Loading,
        bcs: Conditions,
        outputs: OutputsOf | None,
        options: Options,
        material: Material,
        plane: str,
        stepping: Stepping,
    ):
        self._material, self._plane, self._dim, self.stepping = material, plane, len(u), stepping
        if stepping.records > 1:
            self.records = [f" at {100 * (n + 1) / stepping.records:.4g}%" for n in range(stepping.records)]
        self.shown: dict[str, fem.Function] = {}
        if callable(outputs) and required_arguments(outputs) == 2:
            level, state = level_being_posed(), {**material.initial_state(), "stress": np.zeros((3, 3))}
            self.shown = {name: level.quadrature_function(np.shape(value)) for name, value in state.items()}
        with_state = (lambda u: outputs(u, self.shown)) if outputs and self.shown else outputs
        super().__init__(u, load, bcs, with_state, options)
        self.level.notes.update(notes_on(material))
        if self.shown and isinstance(self.given_outputs, Mapping):
            require_state_in_cells(self.given_outputs, self.shown.values())

    @cached_property
    def law(self) -> PointLaw:
        return PointLaw(self._material, self._dim, self._plane == "stress")

    def method(self, backend: Backend) -> Method:
        require_supports(self.level, self.bcs)
        if not isinstance(backend, BatchedBackend):
            return NewtonPath(backend, self, self.law, self.stepping, self.shown)
        if self.shown:
            raise Unservable("its outputs take the material's state")
        return BatchedPath(backend, self, self.law, self.stepping)

    def content(self) -> Sequence[object]:
        stepping = int(self.stepping.steps), int(self.stepping.records), float(self.stepping.rtol)
        return [self.law.identity(), list(self.law.parameters.values()), stepping, *super().content()]

    def pictured(self) -> dict[str, Expr]:
        return {"displacement": self.u}

    def work(self, size: Discretisation) -> Work:
        least_bytes = self._least_bytes(size)
        in_lanes = fits_in_lanes(least_bytes) and not self.shown
        return Work(self._dim * size.nodes, self._seconds(size), least_bytes, in_lanes)

    def _least_bytes(self, size: Discretisation) -> float:
        """On the general route, which serves all large levels: the matrix, and the tangents at the points."""
        cell_dofs = self._dim * size.cell_nodes
        tangents = _TANGENT_COPIES * len(size.rule[1]) * self._dim**4
        return size.cells * (_BYTES_PER_CELL_ENTRY * cell_dofs * (cell_dofs + 1) / 2 + 8 * tangents)

    def _seconds(self, size: Discretisation) -> float:
        # Fitted to the batched route: a load step has about one factorisation and four iterations.
        dim, points = self._dim, len(size.rule[1])
        if size.is_simplex and size.degree == 1 and size.evaluation == "midpoint":
            points = 1
        cell_dofs, separator = dim * size.cell_nodes, dim * size.nodes ** (1 - 1 / dim)
        point_seconds = (2e-8 if self._plane == "stress" else 1e-8) + 3e-11 * dim * cell_dofs**2
        cell_seconds = points * point_seconds + 1e-9 * cell_dofs**2
        step_seconds = size.cells * cell_seconds + 1.2e-9 * separator**3
        steps = max(size.load_steps or _DEFAULT_LOAD_STEPS, self.stepping.records)
        return (20 + 0.8 * steps) * step_seconds
