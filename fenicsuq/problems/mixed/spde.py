"""The SPDE of a Matérn field in mixed form, solved by multigrid (Osborn et al. 2017, sections 4.2, 6.3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl

from fenicsuq.errors import InputError
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.level import Level
from fenicsuq.fields.region import sides_of
from fenicsuq.fields.spde.equation import Equation, SolutionMethod, StatedMethod
from fenicsuq.fields.spde.grid import Grid
from fenicsuq.fields.spde.noise import in_cells
from fenicsuq.geometry.mesh import box_mesh
from fenicsuq.model import Array
from fenicsuq.problems.mixed.hybrid import HybridSolver
from fenicsuq.problems.mixed.iterative import require_rtol
from fenicsuq.problems.mixed.tabulation import Tabulator
from fenicsuq.problems.mixed.work import iterative_seconds


@dataclass(frozen=True, kw_only=True)
class SPDEMultigrid(StatedMethod):
    """The `solver` of an `SPDEField` whose length varies in space, or whose box is to be spread over ranks.

    It hybridises the Raviart-Thomas system and runs CG with algebraic multigrid. The smoothness must be
    1, 3, ... in 2D and 1/2, 5/2, ... in 3D.

    Args:
        rtol: the relative residual at which CG stops.
    """

    rtol: float = 1e-8

    def __post_init__(self) -> None:
        require_rtol(self.rtol)
        object.__setattr__(self, "_inner", _Multigrid(float(self.rtol)))


@dataclass
class _Multigrid(SolutionMethod):
    error: float

    def check(self, equation: Equation) -> None:
        if not float(equation.power).is_integer():
            dim = len(equation.lengths)
            raise InputError(
                f"SPDEMultigrid needs a smoothness of {2 - dim / 2:g}, {4 - dim / 2:g}, ... in {dim}D, "
                f"not {equation.smoothness:g}; the default solver takes any"
            )

    def seconds(self, equation: Equation, cells: float) -> float:
        return equation.power * iterative_seconds(cells, 2 * len(equation.lengths))

    def solver(
        self, equation: Equation, grid: Grid, comm: MPI.Intracomm | None
    ) -> Callable[[Array, Array | None], Array]:
        return _BoxSolver(equation, grid, comm, self.error)


class _BoxSolver:
    """Each rank holds a part of the box's mesh and system, and receives the whole field."""

    def __init__(self, equation: Equation, grid: Grid, comm: MPI.Intracomm | None, rtol: float):
        self._shape = grid.shape
        self._comm = comm
        self._repeats = int(equation.power)
        sides = sides_of(grid.box) * equation.kappa
        mesh = box_mesh([0] * len(sides), list(sides), grid.shape)
        level = BuiltLevel(Discretisation(mesh, 0, 1, 2, "midpoint"), comm)
        grid_numbers = np.arange(grid.size).reshape(grid.shape).ravel(order="F")  # of the mesh's cells
        stretch = equation.stretch(grid.centres()[grid_numbers])

        (u, theta), (v, q) = ufl.TrialFunctions(level.mixed_space), ufl.TestFunctions(level.mixed_space)
        kappa = Level(level).cell_data(1 / stretch)
        form = (ufl.inner(u, v) + theta * ufl.div(v) + q * ufl.div(u) - kappa**2 * theta * q) * level.dx
        system = Tabulator(level, {None: form}, {"source": -q * level.dx}).system()

        self.hybrid = HybridSolver(system, rtol, "iterative")
        owned = level.cell_numbers[: len(system.dofs)]
        self._cells = grid_numbers[owned]
        self._field_dofs = system.dofs[:, -1]
        noise_scale = equation.amplitude / math.sqrt(sides.prod() / grid.size)
        self._amplitudes = noise_scale * stretch[owned] ** -equation.smoothness

    def __call__(self, noise: Array, coarse: Array | None) -> Array:
        samples = len(noise)
        field = (in_cells(noise.copy()).reshape(samples, -1)[:, self._cells] * self._amplitudes).T
        for repeat in range(1, self._repeats + 1):
            start = self._prolonged(coarse) if coarse is not None and repeat == self._repeats else None
            field = self.hybrid.solve({"source": field}, samples, start)[self._field_dofs]
        whole = np.zeros((samples, math.prod(self._shape)))
        whole[:, self._cells] = field.T
        return (self._comm.allreduce(whole) if self._comm else whole).reshape(noise.shape)

    def _prolonged(self, coarse: Array) -> Array:
        """(this rank's cells, samples)."""
        places = zip(np.unravel_index(self._cells, self._shape), coarse.shape[1:], self._shape, strict=True)
        return coarse[:, *(place * coarse_count // count for place, coarse_count, count in places)].T
