"""The solvers of a mixed problem on its agglomerated levels."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fenicsuq.errors import InputError
from fenicsuq.fem.agglomeration.coarsening import Space, coarsen
from fenicsuq.fem.agglomeration.partition import facet_marks
from fenicsuq.fem.coefficients import Values
from fenicsuq.fem.level import Level
from fenicsuq.fem.mixed.hybrid import HybridSolver
from fenicsuq.fem.mixed.problem import MixedProblem, MixedSolver
from fenicsuq.fem.mixed.system import CellSystem, weighted_sum
from fenicsuq.fem.problem import Solver
from fenicsuq.fem.topology import Numbers
from fenicsuq.model import Array


@dataclass(frozen=True)
class _Depth:
    space: Space

    labels: Numbers
    """The agglomerate of each cell of the mesh."""

    outputs: scipy.sparse.csr_array
    """(outputs, dofs)"""


class CoarseLevels:
    """Builds each level from the next finer one, when it is first asked for."""

    def __init__(self, level: Level, problem: MixedProblem):
        self._level, self._rtol = level, problem._rtol
        self._fine = problem._solver(level, "batched")
        self._depths: list[_Depth] = []

    def unknowns(self, depth: int) -> int | None:
        return self._depths[depth].space.system.size if depth < len(self._depths) else None

    def solver(self, labels: list[Numbers]) -> Solver:
        """The solver of the last of the groupings `labels` of the mesh's cells; without any, the mesh's."""
        if not labels:
            return self._fine
        if not self._depths:
            self._depths.append(self._finest())
        for coarse in labels[len(self._depths) :]:
            self._depths.append(self._coarsened(self._depths[-1], coarse))
        depth = self._depths[len(labels) - 1]
        return _CoarseSolver(
            self._fine,
            HybridSolver(depth.space.system, self._rtol),
            depth.outputs,
            self._places(depth.labels),
        )

    def _places(self, labels: Numbers) -> dict[str, np.ndarray]:
        """For each field on a subdomain, which cells of a level it covers."""
        places = {}
        for name, field in self._level._fields.items():
            if field.subdomain is not None:
                inside = labels[self._level._size.mesh.cells_in(field.subdomain)]
                places[name] = np.bincount(inside, minlength=labels.max() + 1) > 0
        return places

    def _medians(self, labels: Numbers) -> Values:
        places = self._places(labels)
        everywhere = np.ones(labels.max() + 1)
        return {
            n: f.median * places.get(n, everywhere)[None, :, None] for n, f in self._level._fields.items()
        }

    def _finest(self) -> _Depth:
        mesh, order, outputs = self._level._size.mesh, self._level._cell_numbers, self._fine.outputs
        if others := outputs._given.keys() - outputs._matrices.keys():
            raise InputError(
                f"on agglomerates an output must be linear in u and p and free of fields; {min(others)!r} is not"
            )
        system, labels = self._fine.hybrid.system, np.argsort(order)
        _require_plain_divergence(system)
        facets, dofs = mesh.topology.cell_facets[order], system.dofs[:, :-1]
        outwards = (
            np.where(mesh.topology.facet_cells[facets, 0] == order[:, None], 1, -1) * system.signs[:, :-1]
        )
        constants, marks = np.zeros((system.size, mesh.dim)), np.full(system.size, -1)
        constants[dofs], marks[dofs] = (
            outwards[..., None] * mesh.facet_vectors()[facets],
            facet_marks(mesh)[facets],
        )
        # With the flow at the fields' medians among the targets, every level is exact for that flow,
        # however rough the background permeability (Aarnes 2004).
        flows = np.nan_to_num(self._fine.dofs(self._medians(labels), 1))
        matrix = scipy.sparse.vstack([outputs._matrices[name] for name in outputs._given], format="csr")
        return _Depth(Space(system, mesh.volumes[order], marks, constants, flows), labels, matrix)

    def _coarsened(self, fine: _Depth, labels: Numbers) -> _Depth:
        system = fine.space.system
        groups = np.empty(len(system.dofs), dtype=np.int64)
        groups[fine.labels] = labels
        cells, n = system.coupling.shape
        energy = weighted_sum(system.mass, self._fine.weights(self._medians(fine.labels)), (cells, n, n, 1))
        wanted = np.bincount(fine.outputs.indices, minlength=system.size) > 0
        space, prolongation = coarsen(fine.space, groups, energy[..., 0], wanted)
        return _Depth(space, labels, fine.outputs @ prolongation)


def _require_plain_divergence(system: CellSystem) -> None:
    if np.ptp(system.coupling) > 1e-9 * np.abs(system.coupling).max():
        raise InputError("on agglomerates the term p * div(v) cannot have a factor that varies in space")


@dataclass(frozen=True)
class _CoarseSolver:
    """Assembles a sample from the level's stored matrices (Osborn et al. 2017, equation 3.5)."""

    fine: MixedSolver
    hybrid: HybridSolver
    outputs: scipy.sparse.csr_array
    places: dict[str, np.ndarray]

    def solve(self, values: Values, samples: int) -> Array:
        everywhere = dict(values)
        for name, inside in self.places.items():
            everywhere[name] = np.zeros((samples, len(inside), 1))
            everywhere[name][:, inside] = values[name]
        return (self.outputs @ self.hybrid.solve(self.fine.weights(everywhere), samples)).T
