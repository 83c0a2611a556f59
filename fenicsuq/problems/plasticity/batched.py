"""The batched route through a load path."""

import numpy as np

from fenicsuq.fem.backends.batched.backend import BatchedBackend
from fenicsuq.fem.levels.state import State
from fenicsuq.linalg import LANES, aligned_empty
from fenicsuq.model import Array
from fenicsuq.problems.form_equations import FormEquations
from fenicsuq.problems.plasticity.block import SampleBlock, zeros
from fenicsuq.problems.plasticity.law import PointLaw
from fenicsuq.problems.plasticity.load_path import UPDATES, Vectors, follow_path
from fenicsuq.problems.plasticity.parameters import checked_parameters, parameters
from fenicsuq.problems.plasticity.stepping import Stepping


class BatchedPath:
    """Solves a block of lanes at a time, with a kernel of its own."""

    def __init__(self, backend: BatchedBackend, problem: FormEquations, law: PointLaw, stepping: Stepping):
        self._level = level = backend.level
        self._u, self._law, self._stepping, space = problem.u, law, stepping, problem.space
        backend.admit(space, problem.options)
        is_uniform = all(array.shape[2] == 1 for array in parameters(law.material, level, backend.example))
        self.block = SampleBlock(backend, problem.bcs, law, is_uniform=is_uniform, vectors=3 * UPDATES)
        size = len(self.block.order)
        self._vectors = Vectors(
            load=zeros(size),
            imposed=zeros(size),
            u=zeros(size),
            previous=zeros(size),
            residual=zeros(size),
            moves=zeros(UPDATES, size),
            changes=zeros(UPDATES, size),
            coefficients=zeros(2, UPDATES),
            factor=self.block.factor,
            work=self.block.work,
        )
        self._loads = backend.vectors(problem.load, space)
        self._boundary = backend.boundary_values(problem.bcs, space)
        self._follow(np.zeros(0), np.zeros(0, dtype=bool), zeros(0, size))  # loads the kernel
        self.iterations = 0
        """So far, of blocks."""

    def _follow(self, fractions: Array, recorded: np.ndarray, out: Array) -> int:
        arrays = self.block.fronts, self.block.cells, self.block.points, self._vectors
        return follow_path(*arrays, fractions, recorded, float(self._stepping.rtol), out)

    def __call__(self, state: State) -> list[State]:
        """A displacement is NaN from the step on in which a sample failed."""
        block = self.block
        for position, array in enumerate(checked_parameters(self._law.material, self._level, state)):
            block.set_parameter(position, array)
        block.points.states[0] = self._law.initial_state[:, None]
        self._vectors.load[:] = self._loads(state)[block.order]
        self._vectors.imposed[:] = self._boundary(state)[block.order]
        out = aligned_empty(self._stepping.records, len(block.order), LANES)
        self.iterations += self._follow(*self._stepping.schedule, out)
        return [state.holding(self._u, u) for u in out[:, block.place]]
