"""A body in a block of lanes: tables from UFL, the arrays that the kernels work on, and their entries."""

import numpy as np
import ufl

from fenicsuq.fem.backends.batched.backend import BatchedBackend
from fenicsuq.fem.backends.seam import Conditions
from fenicsuq.fem.expressions.memory import MOST_BYTES, require_room
from fenicsuq.fem.expressions.patches import Patch
from fenicsuq.fem.expressions.tabulation import cell_dofs, dof_count, fixed_values
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.linalg import LANES, BatchedSolver, aligned_empty
from fenicsuq.linalg.dense import TILE
from fenicsuq.linalg.fronts import Fronts
from fenicsuq.linalg.lanes import WIDE, kernel, lanes_of
from fenicsuq.linalg.multifrontal import factorise, substitute
from fenicsuq.model import Array
from fenicsuq.problems.plasticity.cell_kernels import (
    CellGeometry,
    PointData,
    add_internal_forces,
    update_matrices,
)
from fenicsuq.problems.plasticity.law import PointLaw


def fits_in_lanes(least_bytes: float) -> bool:
    """From the memory of one sample on the general route, of which a block takes about 12 times as much."""
    return 12 * least_bytes < MOST_BYTES


def zeros(*shape: int) -> Array:
    """With a last axis of lanes."""
    array = aligned_empty(*shape, LANES)
    array.fill(0.0)
    return array


class SampleBlock:
    """Its vectors hold the free dofs in the order of elimination, and then the fixed ones.

    `is_uniform` says that no parameter varies within a cell. `vectors` is how many the caller will keep.
    """

    def __init__(
        self, backend: BatchedBackend, bcs: Conditions, law: PointLaw, *, is_uniform: bool, vectors: int
    ):
        level, space = backend.level, backend.level.vector_space
        backend.limit(LANES)
        dofs, size = cell_dofs(space), dof_count(space)
        entries = dofs.shape[1] * (dofs.shape[1] + 1) // 2
        per_point = len(law.parameters) + 2 * len(law.initial_state) + dofs.shape[1] / LANES
        lane_bytes = 8 * (len(dofs) * (entries + len(level.size.rule[1]) * per_point) + vectors * size)
        require_room("a block of samples", LANES * lane_bytes)
        solver = BatchedSolver(dofs, size, fixed_values(space, bcs)[0], lanes=True)
        require_room("a block of samples", LANES * (lane_bytes + solver.bytes_per_sample))

        self.fronts = solver.fronts
        self.order = np.r_[solver.fronts.order, np.setdiff1d(np.arange(size), solver.fronts.order)]
        self.place = np.argsort(self.order)
        gradients, weights = _tables(level, is_uniform)
        cells, points, dim, nodes = gradients.shape
        self._loops = law.stress_loop, law.symmetric_tangent_loop  # Their addresses last as long as they do.
        self.cells = CellGeometry(
            axes=(0,) * dim,
            unknowns=self.place[dofs],
            gradients=np.ascontiguousarray(np.concatenate([gradients, np.zeros((TILE, points, dim, nodes))])),
            weights=np.ascontiguousarray(weights),
            stress_loop=law.stress_loop.address,
            tangent_loop=law.symmetric_tangent_loop.address,
        )
        self.points = PointData(
            parameters=zeros(cells, points, len(law.parameters)),
            states=zeros(2, cells, points, len(law.initial_state)),
            floor=zeros(cells),
            signature=zeros(cells),
            matrices=zeros(cells, entries),
            scratch=zeros(3, (max(points * dim**2, nodes) + TILE) * dim**2 + 1),
        )
        self.factor, self.work = zeros(solver.fronts.panel[-1]), zeros(solver.fronts.square[-1])

    def set_parameter(self, position: int, values: Array) -> None:
        """`values` broadcast to (samples, cells, points)."""
        np.moveaxis(self.points.parameters[:, :, position], -1, 0)[...] = values

    def internal_forces(self, u: Array) -> Array:
        """From the first of the two states. The second becomes the one that goes with `u`."""
        forces = np.zeros_like(u)
        _add_forces(self.cells, self.points, u, forces)
        return forces

    def factorise(self, u: Array) -> None:
        """The tangent at `u`, made anew in every cell and with no floor."""
        self.points.signature[:] = -1.0
        _factorise(self.fronts, self.cells, self.points, u, self.factor, self.work)

    def solve(self, load: Array) -> Array:
        solution = load.copy()
        solution[len(self.fronts.order) :] = 0.0
        _substitute(self.fronts, self.factor, solution)
        return solution


def _tables(level: BuiltLevel, is_uniform: bool) -> tuple[Array, Array]:
    """Gradients (cells, points, dim, nodes) of the scalar basis, and weights (cells, points)."""
    cells = Patch.of_cells(level)
    gradients = cells.tabulate(level, ufl.grad(ufl.TestFunction(level.space)))
    weights = cells.point_weights(level)
    if is_uniform and np.allclose(gradients, gradients[:, :1], rtol=0, atol=1e-13 * np.abs(gradients).max()):
        # With one strain and one material in a cell, all its points have the same history.
        return gradients[:, :1], weights.sum(axis=1, keepdims=True)
    return gradients, weights


@kernel
def _add_forces(cells: CellGeometry, points: PointData, u: Array, forces: Array) -> None:
    add_internal_forces(cells, points, np.intp(0), lanes_of(u, WIDE), lanes_of(forces, WIDE))


@kernel
def _factorise(
    fronts: Fronts, cells: CellGeometry, points: PointData, u: Array, factor: Array, work: Array
) -> None:
    update_matrices(cells, points, np.intp(0), lanes_of(u, WIDE), np.bool_(False))
    matrices, entries = lanes_of(points.matrices, WIDE), points.matrices.shape[1]
    factorise(fronts, matrices, entries, np.intp(1), lanes_of(factor, WIDE), lanes_of(work, WIDE))


@kernel
def _substitute(fronts: Fronts, factor: Array, vector: Array) -> None:
    substitute(fronts, lanes_of(factor, WIDE), lanes_of(vector, WIDE))
