"""The coarse basis inside one agglomerate, and the local arrays that go with it."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from fenicsuq.geometry.topology import Numbers
from fenicsuq.model import Array
from fenicsuq.problems.agglomeration.faces import CONSTANT_MISSED, Faces
from fenicsuq.problems.agglomeration.space import Space

type Reading = tuple[Hashable, Numbers, Array, Array]
"""A term's key, some outputs, and their factors of the fluxes (outputs, functions) and of (pressure, 1)."""

_DIVERGENCE_ERROR = 1e-13  # relative; beyond round-off, a step of refinement follows


class Agglomerate:
    """Its flux basis is the outward functions of its faces, then its bubbles, numbered from `first_bubble`.

    Each trace is extended inwards with the least energy and a constant divergence. Bubbles, which have
    neither trace nor divergence, supply what is then still missing of the constant vector fields.
    """

    def __init__(
        self, fine: Space, faces: Faces, label: int, cells: Numbers, energy: Array, first_bubble: int
    ):
        self._fine = fine
        self._cells = cells
        self._energy = energy[cells]
        self._coupling = fine.system.coupling[cells]
        self._shares = fine.volumes[cells] / fine.volumes[cells].sum()
        dofs = fine.system.dofs[cells, :-1]
        self._signs = fine.system.signs[cells, :-1] * (dofs >= 0)
        self._fine_dofs = np.unique(dofs[dofs >= 0])
        self._places = np.searchsorted(self._fine_dofs, dofs)
        self._is_inner = faces.row[self._fine_dofs] < 0

        traces, dofs, signs, coupling = self._traces(faces, label)
        constants = fine.constants[self._fine_dofs]
        on_faces = self._in_cells(np.hstack([traces, constants * ~self._is_inner[:, None]]))
        sources = np.outer(self._shares, np.append(coupling, np.zeros(constants.shape[1])))
        sources -= np.einsum("ci,cij->cj", self._coupling, on_faces)
        extended = on_faces + self._solve(-self._energy @ on_faces, sources)
        constants = self._in_cells(constants)
        bubbles, self.bubble_constants = self._bubbles(constants - extended[..., len(dofs) :], constants)

        count = bubbles.shape[2]
        # (cells, n, functions)
        self._functions = np.concatenate([extended[..., : len(dofs)], bubbles], axis=2)
        self.dofs = np.append(dofs, first_bubble + np.arange(count))
        self.signs = np.append(signs, np.ones(count))
        self.coupling = np.append(coupling, np.zeros(count))

    def _traces(self, faces: Faces, label: int) -> tuple[Array, Numbers, Array, Array]:
        """The outward traces (fine dofs, traces), with their numbers, signs and coupling to the pressure."""
        outer = np.flatnonzero(~self._is_inner)
        rows = faces.row[self._fine_dofs[outer]]
        entry, column = np.nonzero(faces.coarse_dofs[rows] >= 0)
        dofs, place = np.unique(faces.coarse_dofs[rows[entry], column], return_inverse=True)
        signs, coupling = np.empty((2, len(dofs)))
        signs[place] = np.where(faces.first[rows[entry]] == label, 1, -1)
        coupling[place] = -1.0 * (column == 0)
        traces = np.zeros((len(self._fine_dofs), len(dofs)))
        traces[outer[entry], place] = faces.traces[rows[entry], column] * signs[place]
        return traces, dofs, signs, coupling

    def _in_cells(self, vectors: Array) -> Array:
        """(cells, n, columns) from (fine dofs, columns)."""
        return vectors[self._places] * self._signs[..., None]

    @cached_property
    def _local_problem(self) -> tuple[scipy.sparse.csr_array, Array, scipy.sparse.linalg.SuperLU]:
        """The mixed problem with the faces closed and the first cell's pressure fixed.

        Both blocks are scaled to about one, so that pivoting sees through the permeability's contrast.
        """
        numbers, inner = (np.cumsum(self._is_inner) - 1)[self._places], int(self._is_inner.sum())
        signs = self._signs * self._is_inner[self._places]
        diagonal = np.bincount(self._places.ravel(), (np.einsum("cii->ci", self._energy) * signs**2).ravel())
        scale = signs / np.sqrt(np.where(signs != 0, diagonal[self._places], 1.0))
        mass = self._energy * scale[:, :, None] * scale[:, None]
        divergence = (self._coupling * scale)[1:]
        row_scale = 1 / np.linalg.norm(divergence, axis=1, keepdims=True)

        cell, i, j = np.nonzero(mass)
        row, k = np.nonzero(divergence)
        constraints, fluxes = (divergence * row_scale)[row, k], numbers[1:][row, k]
        places = np.r_[numbers[cell, i], inner + row, fluxes], np.r_[numbers[cell, j], fluxes, inner + row]
        matrix = scipy.sparse.csc_array((np.r_[mass[cell, i, j], constraints, constraints], places))
        used = np.flatnonzero(scale)
        gather = scipy.sparse.csr_array((scale.flat[used], (numbers.flat[used], used)), (inner, scale.size))
        return gather, row_scale, splu(matrix)

    def _solve(self, forces: Array, sources: Array) -> Array:
        """Fluxes without traces, for `forces` (cells, n, columns) and `sources` (cells, columns)."""
        if not (self._is_inner.any() and forces.size):
            return np.zeros_like(forces)
        gather, row_scale, factors = self._local_problem
        rhs = np.vstack([gather @ forces.reshape(gather.shape[1], -1), sources[1:] * row_scale])
        fluxes = (gather.T @ factors.solve(rhs)[: gather.shape[0]]).reshape(forces.shape)
        # A high contrast costs the divergence some digits, which one step of refinement brings back.
        missing = sources - np.einsum("ci,cij->cj", self._coupling, fluxes)
        size = np.abs(self._coupling).max() * np.abs(fluxes).max(axis=(0, 1))
        rough = np.abs(missing[1:]).max(axis=0, initial=0) > _DIVERGENCE_ERROR * size
        if rough.any():
            rhs = np.vstack([np.zeros((gather.shape[0], rough.sum())), missing[1:, rough] * row_scale])
            correction = gather.T @ factors.solve(rhs)[: gather.shape[0]]
            fluxes[..., rough] += correction.reshape(*forces.shape[:2], -1)
        return fluxes

    def _bubbles(self, missing: Array, constants: Array) -> tuple[Array, Array]:
        """A basis (cells, n, bubbles) for the `missing` fields, and their coefficients (bubbles, dim)."""
        scale = np.sqrt(np.einsum("cii->ci", self._energy))[..., None]
        _, values, right = np.linalg.svd((scale * missing).reshape(scale.size, -1), full_matrices=False)
        needed = values > CONSTANT_MISSED * np.linalg.norm(scale * constants)
        # Normalising magnifies the round-off in the divergence, which a projection takes out again.
        rough = missing @ (right[needed].T / values[needed])
        bubbles = self._solve(self._energy @ rough, np.zeros((len(scale), needed.sum())))
        return bubbles, values[needed, None] * right[needed]

    def mass(self, term: Array, tests: Array | None = None) -> Array:
        """The Galerkin product (Osborn et al. 2017, equation 3.4) of the fine cells' matrices."""
        tests = self._functions if tests is None else tests
        return np.tensordot(tests, term[self._cells] @ self._functions, ((0, 1), (0, 1)))

    def load(self, term: Array, tests: Array | None = None) -> Array:
        return np.tensordot(term[self._cells, :-1], self._functions if tests is None else tests, 2)

    def readings(self) -> list[Reading]:
        found = []
        for key, readings in self._fine.readings.items():
            rows, cells = readings.rows_in(self._cells)
            if len(rows) == 0:
                continue
            outputs, place = np.unique(readings.outputs[rows], return_inverse=True)
            factors = np.zeros((len(outputs), len(self._cells), readings.factors.shape[1]))
            np.add.at(factors, (place, cells), readings.factors[rows])
            of_fluxes = np.tensordot(factors[..., :-2], self._functions, 2)
            found.append((key, outputs, of_fluxes, factors[..., -2:].sum(axis=1)))
            reads_pressure = factors[..., -2].any(axis=1)
            if reads_pressure.any():
                found += self._pressure_detail(outputs[reads_pressure], factors[reads_pressure, :, -2].T)
        return found

    def _pressure_detail(self, outputs: Numbers, of_cells: Array) -> list[Reading]:
        """What the fine pressures, read with the factors `of_cells`, differ from their mean.

        Darcy's law, tested with a flux z whose divergence is those factors, gives it as z (load - mass u).
        """
        sources = of_cells - np.outer(self._shares, of_cells.sum(axis=0))
        tests = self._solve(np.zeros((*self._coupling.shape, len(outputs))), sources)
        system, none = self._fine.system, np.zeros((len(outputs), len(self.dofs)))
        found: list[Reading] = []
        for key, term in system.mass.items():
            found.append((key, outputs, -self.mass(term, tests), np.zeros((len(outputs), 2))))
        for key, term in system.loads.items():
            found.append((key, outputs, none, np.outer(self.load(term, tests), (0, 1))))
        return [entry for entry in found if entry[2].any() or entry[3].any()]
