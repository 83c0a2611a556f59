"""The soil's body on each route, with the few operations that the continuation needs."""

from abc import ABC, abstractmethod

import numpy as np
from dolfinx import fem

from fenicsuq.fem.backends.batched.backend import BatchedBackend
from fenicsuq.fem.backends.seam import Backend, Conditions
from fenicsuq.fem.expressions.patches import Patch
from fenicsuq.model import Array
from fenicsuq.problems.collapse.point_step import PARAMETERS, point_step
from fenicsuq.problems.plasticity.block import SampleBlock
from fenicsuq.problems.plasticity.forms import PointForms

_VECTORS = 12


class Body(ABC):
    """Vectors are (dofs, samples), in its own order. Arrays at points are (points, entries, samples)."""

    volumes: Array
    """(points,): the weights of the quadrature."""
    parameters: Array
    state: Array
    stepped: Array
    """The state after a whole step, as of the last `forces`."""

    def __init__(self, backend: Backend, u: fem.Function):
        self.level, self.law = backend.level, point_step(len(u))
        self.count = self.level.size.cells * len(self.level.size.rule[1])
        """Of the points on all ranks."""
        topology = self.level.mesh.topology
        self._owned = topology.index_map(topology.dim).size_local * len(self.level.size.rule[1])
        self.order = len(u) * (len(u) - 1)
        """Of a point's margins together."""
        numbers = self.law.unpack(range(len(self.law.initial_state)))
        self._slots = {name: slice(np.min(slots), np.max(slots) + 1) for name, slots in numbers.items()}

    @abstractmethod
    def forces(self, velocity: Array) -> Array:
        """The internal forces after a step that ends at this velocity."""

    @abstractmethod
    def factorise(self) -> None:
        """Their derivative by the velocity, as of the last `forces`."""

    @abstractmethod
    def solve(self, load: Array) -> Array:
        """It is zero at the fixed dofs."""

    def set(self, **values: Array | float) -> None:
        """Parameters by name, which broadcast to (points, samples)."""
        for name, value in values.items():
            self.parameters[:, PARAMETERS.index(name)] = value

    def mean(self, values: Array) -> Array:
        """(samples,), from (points, samples)."""
        return self.level.total(np.einsum("ij->j", values[: self._owned])) / self.count

    def greatest(self, values: Array) -> Array:
        own = values.max(axis=0, initial=0.0)
        return np.max(self.level.comm.allgather(own), axis=0) if self.level.comm.size > 1 else own

    def part(self, name: str) -> Array:
        """(points, entries, samples): a view of a part of `state`."""
        return self.state[:, self._slots[name]]

    def measure(self, name: str) -> Array:
        """(points, samples): an entry of `stepped`."""
        return self.stepped[:, self._slots[name].start]

    def advance(self, name: str, share: Array) -> None:
        """Take a share of the step in a part of the state. A sample with none keeps its state exactly."""
        before = self.part(name)
        np.add(before, share * (self.stepped[:, self._slots[name]] - before), out=before, where=share > 0)

    def dots(self, left: Array, right: Array) -> Array:
        return np.einsum("ij,ij->j", left, right)

    def inward(self, vectors: Array) -> Array:
        """From the order of the space."""
        return vectors

    def outward(self, vectors: Array) -> Array:
        return vectors


class LanesBody(Body):
    def __init__(self, backend: BatchedBackend, u: fem.Function, bcs: Conditions):
        super().__init__(backend, u)
        backend.admit(u.function_space, None)
        self._block = block = SampleBlock(backend, bcs, self.law, is_uniform=False, vectors=_VECTORS)
        self.volumes = block.cells.weights.ravel()
        self.parameters, self.state, self.stepped = (
            array.reshape(-1, *array.shape[2:]) for array in (block.points.parameters, *block.points.states)
        )

    def forces(self, velocity: Array) -> Array:
        self._velocity = np.ascontiguousarray(velocity)
        return self._block.internal_forces(self._velocity)

    def factorise(self) -> None:
        self._block.factorise(self._velocity)

    def solve(self, load: Array) -> Array:
        return self._block.solve(load)

    def inward(self, vectors: Array) -> Array:
        return vectors[self._block.order]

    def outward(self, vectors: Array) -> Array:
        return vectors[self._block.place]


class FormsBody(Body):
    """One sample, on any communicator. The ghosts of a force are zero."""

    def __init__(self, backend: Backend, u: fem.Function, bcs: Conditions):
        super().__init__(backend, u)
        self._backend, self._u, self._forms = backend, u, PointForms(backend, u, bcs, None, "rough")
        self.volumes = Patch.of_cells(self.level).point_weights(self.level).ravel()
        self.parameters = np.zeros((len(self.volumes), len(PARAMETERS), 1))
        self.state, self.stepped = np.zeros((2, len(self.volumes), len(self.law.initial_state), 1))

    def forces(self, velocity: Array) -> Array:
        self._u.x.array[:] = velocity[:, 0]
        inputs = self._forms.gradients(), self.parameters[..., 0], self.state[..., 0]
        stress, tangent, self.stepped[..., 0] = self.law.evaluate(*inputs)
        self._forms.assign(stress, tangent)
        return self._forms.internal.vector()[:, None]

    def factorise(self) -> None:
        self._solve = self._forms.system.factorise(self.level.present())

    def solve(self, load: Array) -> Array:
        return self._solve(load, None)

    def dots(self, left: Array, right: Array) -> Array:
        return self._backend.dots(self._u.function_space, left, right)
