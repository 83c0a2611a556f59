"""The batched route through a load path: the arrays that its kernel works on."""

import numpy as np
from numpy.typing import NDArray

from fenicsuq.fem.batched_solver import LANES, BatchedSolver, aligned_empty
from fenicsuq.fem.batched_solver.dense import TILE
from fenicsuq.fem.plasticity.cell_kernels import Cells, Points
from fenicsuq.fem.plasticity.law import PointLaw
from fenicsuq.fem.plasticity.load_path import UPDATES, Vectors, follow_path
from fenicsuq.fem.plasticity.stepping import Stepping
from fenicsuq.model import Array


def _zeros(*shape: int) -> Array:
    array = aligned_empty(*shape, LANES)
    array.fill(0.0)
    return array


class BatchedPath:
    """Follows the load paths of many samples, a block of lanes at a time.

    `gradients` of the scalar basis are (cells, points, dim, nodes), `weights` (cells, points), and
    `cell_dofs` (cells, nodes x dim).
    """

    def __init__(
        self,
        law: PointLaw,
        gradients: Array,
        weights: Array,
        cell_dofs: NDArray[np.integer],
        solver: BatchedSolver,
    ):
        cells, points, dim, nodes = gradients.shape
        self._law, self._fronts = law, solver.fronts
        self._order = np.r_[solver.fronts.order, np.setdiff1d(np.arange(solver.size), solver.fronts.order)]
        self._place = np.argsort(self._order)
        self._cells = Cells(
            axes=(0,) * dim,
            unknowns=self._place[cell_dofs],
            gradients=np.ascontiguousarray(np.concatenate([gradients, np.zeros((TILE, points, dim, nodes))])),
            weights=np.ascontiguousarray(weights),
            stress_loop=law.stress_loop.address,
            tangent_loop=law.symmetric_tangent_loop.address,
        )
        self._points = Points(
            parameters=_zeros(cells, points, len(law.parameters)),
            states=_zeros(2, cells, points, len(law.initial_state)),
            floor=_zeros(cells),
            signature=_zeros(cells),
            matrices=_zeros(cells, nodes * dim * (nodes * dim + 1) // 2),
            scratch=_zeros(3, max(points * dim**2, nodes) * dim**2 + TILE * dim**2 + 1),
        )
        self._vectors = Vectors(
            *_zeros(5, solver.size),
            *_zeros(2, UPDATES, solver.size),
            coefficients=_zeros(2, UPDATES),
            factor=_zeros(solver.fronts.panel[-1]),
            work=_zeros(solver.fronts.square[-1]),
        )
        self.factorisations = self.iterations = 0
        """Counted over all blocks so far."""

    def follow(self, stepping: Stepping, parameters: list[Array], load: Array, imposed: Array) -> Array:
        """Displacements (records, dofs, LANES) of one block, NaN from the step on in which a sample failed.

        Each of `parameters` broadcasts to (LANES, cells, points); `load` and `imposed` to (dofs, LANES).
        """
        for position, values in enumerate(parameters):
            np.moveaxis(self._points.parameters[:, :, position], -1, 0)[...] = values
        self._points.states[0] = self._law.initial_state[:, None]
        self._vectors.load[...], self._vectors.imposed[...] = load[self._order], imposed[self._order]
        out = aligned_empty(stepping.records, len(self._order), LANES)
        factorisations, iterations = follow_path(
            self._fronts,
            self._cells,
            self._points,
            self._vectors,
            *stepping.schedule,
            stepping.tolerance,
            out,
        )
        self.factorisations += factorisations
        self.iterations += iterations
        return out[:, self._place]
