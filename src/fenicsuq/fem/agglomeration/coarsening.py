"""Coarse Raviart-Thomas spaces from local solves (Lashuk and Vassilevski 2014; Osborn et al. 2017, 3.1).

A face is all that two agglomerates share, or that one has of a part of the boundary. Each trace on it
is extended inwards with the least energy and a constant divergence. Bubbles, which have neither trace
nor divergence, then supply what is still missing of the constant vector fields.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from fenicsuq.fem.agglomeration.traces import ROUND_OFF, face_traces
from fenicsuq.fem.mixed.system import CellSystem
from fenicsuq.fem.topology import Numbers
from fenicsuq.model import Array


@dataclass(frozen=True)
class Space:
    """A level's system, with what it takes to coarsen it."""

    system: CellSystem
    volumes: Array
    """(cells,)"""

    marks: Numbers
    """(dofs,): fluxes with different marks never share a face. Bubbles and pressures have -1."""

    constants: Array
    """(dofs, dim): the constant vector fields, which the coarse space will contain."""

    flows: Array
    """(dofs, any): further fields whose traces it will approximate."""


@dataclass(frozen=True)
class _Faces:
    """The fine fluxes that lie on faces. A face's direction is out of its first agglomerate."""

    row: Numbers
    """(fine dofs,): the row of `traces` and `coarse_dofs`, or -1."""

    first: Numbers
    """(rows,): the first agglomerate."""

    traces: Array
    """(rows, columns): fine coefficients of the coarse basis functions. Column 0 carries the net flux."""

    coarse_dofs: Numbers
    """(rows, columns): their numbers, or -1."""

    weights: Array
    """(rows,): of the inner product in which they are orthogonal."""


@dataclass(frozen=True)
class _Basis:
    """The coarse flux basis in one agglomerate: the outward functions of its faces, then its bubbles."""

    dofs: Numbers
    signs: Array
    coupling: Array
    fine_dofs: Numbers
    functions: Array
    """(fine dofs, functions)"""

    bubble_constants: Array
    """(bubbles, dim): the bubbles' coefficients in the constant vector fields."""


def coarsen(
    fine: Space, labels: Numbers, energy: Array, rows: np.ndarray
) -> tuple[Space, scipy.sparse.csr_array]:
    """The space on the agglomerates `labels` (cells,), and its prolongation, (fine dofs, coarse dofs).

    `energy`, (cells, n, n), holds the mass matrices of the local solves. The whole prolongation can be far
    larger than the fine system, so only the `rows` that are marked true are filled in.
    """
    faces = _find_faces(fine, labels, energy)
    count, free = labels.max() + 1, faces.coarse_dofs.max() + 1
    cells = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    pieces: dict[tuple, list] = {}
    bubble_constants, entries = [], []
    for label, members in enumerate(cells):
        patch = _Patch(fine.system, members)
        basis = _local_basis(fine, patch, faces, label, energy, free)
        free += len(basis.bubble_constants)
        bubble_constants.append(basis.bubble_constants)
        for key, piece in _galerkin(fine.system, patch, basis).items():
            pieces.setdefault(key, []).append(piece)
        on_face = faces.row[patch.dofs]
        wanted = np.flatnonzero(rows[patch.dofs] & ((on_face < 0) | (faces.first[on_face] == label)))
        block = scipy.sparse.coo_array(basis.functions[wanted] * basis.signs)
        entries.append((block.data, patch.dofs[wanted][block.row], basis.dofs[block.col]))
    pressures = fine.system.dofs[:, -1]
    wanted = np.flatnonzero(rows[pressures])
    entries.append((np.ones(len(wanted)), pressures[wanted], free + labels[wanted]))
    values, fine_dofs, coarse_dofs = map(np.concatenate, zip(*entries, strict=True))
    prolongation = scipy.sparse.csr_array(
        (values, (fine_dofs, coarse_dofs)), (fine.system.size, free + count)
    )
    return _coarse_space(fine, labels, faces, pieces, np.concatenate(bubble_constants), free), prolongation


def _find_faces(fine: Space, labels: Numbers, energy: Array) -> _Faces:
    system = fine.system
    cell, place = np.nonzero(system.dofs[:, :-1] >= 0)
    dof = system.dofs[cell, place]
    first, second = np.full(system.size, labels.max() + 1), np.full(system.size, -1)
    np.minimum.at(first, dof, labels[cell])
    np.maximum.at(second, dof, labels[cell])
    sharers = np.bincount(dof, minlength=system.size)
    on_boundary = (sharers == 1) & (fine.marks >= 0)
    second[on_boundary] = -1
    dofs = np.flatnonzero(on_boundary | (first < second))

    keys = np.column_stack([first[dofs], second[dofs], fine.marks[dofs], system.closed[dofs]])
    shifted = (keys - keys.min(axis=0)).T
    faces = np.unique(np.ravel_multi_index(tuple(shifted), shifted.max(axis=1) + 1), return_inverse=True)[1]
    outward = -(system.coupling[cell, place] * system.signs[cell, place]) * (labels[cell] == first[dof])
    flux, weights = np.bincount(dof, outward)[dofs], np.bincount(dof, energy[cell, place, place])[dofs]
    traces = face_traces(faces, weights, flux, fine.constants[dofs], fine.flows[dofs])

    used = np.column_stack([np.bincount(faces, column != 0) > 0 for column in traces.T])
    numbers = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
    row = np.full(system.size, -1)
    row[dofs] = np.arange(len(dofs))
    return _Faces(row, first[dofs], traces, numbers[faces], weights)


class _Patch:
    """Assembles the matrices of some cells on their own fluxes, `dofs`."""

    def __init__(self, system: CellSystem, cells: Numbers):
        self.cells = cells
        dofs = system.dofs[cells, :-1]
        self._present = dofs >= 0
        self.dofs = np.unique(dofs[self._present])
        self._places = np.searchsorted(self.dofs, dofs)
        self._signs = system.signs[cells, :-1] * self._present

    def matrix(self, local: Array) -> scipy.sparse.csr_array:
        values = local[self.cells] * self._signs[:, :, None] * self._signs[:, None]
        cell, row, column = np.nonzero(values)
        entries = values[cell, row, column], (self._places[cell, row], self._places[cell, column])
        return scipy.sparse.csr_array(entries, shape=(len(self.dofs),) * 2)

    def rows(self, local: Array) -> scipy.sparse.csr_array:
        """(cells, dofs): one row for each cell's vector."""
        cell, place = np.nonzero(self._present)
        entries = (local[self.cells] * self._signs)[cell, place], (cell, self._places[cell, place])
        return scipy.sparse.csr_array(entries, shape=(len(self.cells), len(self.dofs)))


def _local_basis(fine: Space, patch: _Patch, faces: _Faces, label: int, energy: Array, free: int) -> _Basis:
    """Bubbles get the numbers from `free` on."""
    outer, inner = np.flatnonzero(faces.row[patch.dofs] >= 0), np.flatnonzero(faces.row[patch.dofs] < 0)
    rows = faces.row[patch.dofs[outer]]
    row, column = np.nonzero(faces.coarse_dofs[rows] >= 0)
    dofs, place = np.unique(faces.coarse_dofs[rows[row], column], return_inverse=True)
    signs, coupling = np.empty(len(dofs)), np.empty(len(dofs))
    signs[place], coupling[place] = np.where(faces.first[rows[row]] == label, 1, -1), -1.0 * (column == 0)

    # The last columns extend the constants' traces.
    dim = fine.constants.shape[1]
    functions = np.zeros((len(patch.dofs), len(dofs) + dim))
    functions[outer[row], place] = faces.traces[rows[row], column] * signs[place]
    functions[outer, len(dofs) :] = fine.constants[patch.dofs[outer]]
    bubbles, coefficients = np.zeros((len(patch.dofs), 0)), np.zeros((0, dim))
    if len(inner):
        mass, divergence = patch.matrix(energy), patch.rows(fine.system.coupling)
        problem = _LocalProblem(mass, divergence, inner)
        shares = fine.volumes[patch.cells] / fine.volumes[patch.cells].sum()
        sources = np.outer(shares, np.append(coupling, np.zeros(dim)))
        functions += problem.solve(-(mass @ functions), sources - divergence @ functions)
        constants = fine.constants[patch.dofs]
        bubbles, coefficients = _bubbles(problem, constants - functions[:, len(dofs) :], constants)
    count = len(coefficients)
    return _Basis(
        np.append(dofs, free + np.arange(count)),
        np.append(signs, np.ones(count)),
        np.append(coupling, np.zeros(count)),
        patch.dofs,
        np.hstack([functions[:, : len(dofs)], bubbles]),
        coefficients,
    )


class _LocalProblem:
    """The mixed problem in an agglomerate with its boundary closed, and one pressure fixed."""

    def __init__(self, mass: scipy.sparse.csr_array, divergence: scipy.sparse.csr_array, inner: Numbers):
        self.mass, self._inner = mass, inner
        self.scale = np.sqrt(mass.diagonal())
        # Both blocks are scaled to about one, so that pivoting sees through the permeability's contrast.
        to_unit = scipy.sparse.diags_array(1 / self.scale[inner])
        constraints = divergence[1:, inner] @ to_unit
        self._row_scale = np.sqrt((constraints**2).sum(axis=1))
        constraints = scipy.sparse.diags_array(1 / self._row_scale) @ constraints
        blocks = [[to_unit @ mass[inner][:, inner] @ to_unit, constraints.T], [constraints, None]]
        self._factors = splu(scipy.sparse.block_array(blocks, format="csc"))

    def solve(self, forces: Array, sources: Array) -> Array:
        """The fluxes (dofs, columns) for `forces` (dofs, columns) and `sources` (cells, columns)."""
        inner, scale = self._inner, self.scale[self._inner, None]
        rhs = np.vstack([forces[inner] / scale, sources[1:] / self._row_scale[:, None]])
        fluxes = np.zeros_like(forces)
        fluxes[inner] = self._factors.solve(rhs)[: len(inner)] / scale
        return fluxes


def _bubbles(problem: _LocalProblem, missing: Array, constants: Array) -> tuple[Array, Array]:
    """A basis for the columns of `missing`, and their coefficients in it."""
    scale = problem.scale[:, None]
    left, values, right = np.linalg.svd(scale * missing, full_matrices=False)
    size = np.linalg.norm(scale * constants)
    needed = values > ROUND_OFF * size
    # Normalising magnifies the round-off in the divergence, which a projection takes out again.
    sources = np.zeros((len(problem._row_scale) + 1, needed.sum()))
    bubbles = problem.solve(problem.mass @ (left[:, needed] / scale), sources)
    return bubbles, values[needed, None] * right[needed]


def _galerkin(system: CellSystem, patch: _Patch, basis: _Basis) -> dict[tuple, Array]:
    """An agglomerate's local arrays (Osborn et al. 2017, equation 3.4), without the pressure's entry."""
    functions = basis.functions
    pieces = {("dofs",): basis.dofs, ("signs",): basis.signs, ("coupling",): basis.coupling}
    for key, mass in system.mass.items():
        pieces["mass", key] = functions.T @ (patch.matrix(mass) @ functions)
    for key, load in system.loads.items():
        pieces["load", key] = patch.rows(load[:, :-1]).sum(axis=0) @ functions
    return pieces


def _coarse_space(
    fine: Space,
    labels: Numbers,
    faces: _Faces,
    pieces: dict[tuple, list],
    bubble_constants: Array,
    fluxes: int,
) -> Space:
    count, n = labels.max() + 1, max(map(len, pieces["dofs",]))

    def stack(key: tuple, fill: float = 0.0) -> np.ndarray:
        arrays = pieces.pop(key)
        stacked = np.full((count, *(n,) * arrays[0].ndim), fill)
        for target, array in zip(stacked, arrays, strict=True):
            target[tuple(map(slice, array.shape))] = array
        return stacked

    fine_dofs, (row, column) = np.flatnonzero(faces.row >= 0), np.nonzero(faces.coarse_dofs >= 0)
    coarse, origin, size = faces.coarse_dofs[row, column], fine_dofs[row], fluxes + count
    closed, marks = np.zeros(size, dtype=bool), np.full(size, -1)
    closed[coarse], marks[coarse] = fine.system.closed[origin], fine.marks[origin]
    system = CellSystem(
        np.column_stack([stack(("dofs",), -1), fluxes + np.arange(count)]),
        np.column_stack([stack(("signs",)), np.ones(count)]),
        closed,
        stack(("coupling",)),
        {key: stack(("mass", key)) for key in fine.system.mass},
        {
            key: np.column_stack([stack(("load", key)), np.bincount(labels, load[:, -1])])
            for key, load in fine.system.loads.items()
        },
        {key: np.bincount(labels, storage) for key, storage in fine.system.storage.items()},
    )

    trace = faces.traces[row, column]
    weighted = faces.weights[row] * trace
    projection = scipy.sparse.csr_array(
        (weighted / np.bincount(coarse, weighted * trace)[coarse], (coarse, origin)), (size, fine.system.size)
    )
    constants = projection @ fine.constants
    constants[fluxes - len(bubble_constants) : fluxes] = bubble_constants
    return Space(system, np.bincount(labels, fine.volumes), marks, constants, projection @ fine.flows)
