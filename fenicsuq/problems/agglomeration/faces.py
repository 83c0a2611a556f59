"""The coarse flux basis on the faces of agglomerates, for all faces at once.

A face is all that two agglomerates share, or that one has of one part of the boundary.
"""

from dataclasses import dataclass

import numpy as np

from fenicsuq.geometry.topology import Numbers
from fenicsuq.model import Array
from fenicsuq.problems.agglomeration.space import Space

# A face gets a further trace when the earlier ones miss more than this share of a target's norm.
CONSTANT_MISSED = 1e-10  # Constant flows are held to round-off.
_FLOW_MISSED = 1e-3  # far below the change of a flow from sample to sample
_CHEAPEST_MISSED = 0.95  # The trace of least energy is added only where hardly any flow could pass.


@dataclass(frozen=True)
class Faces:
    """One row for each fine flux that lies on a face. A face points out of its first agglomerate."""

    row: Numbers
    """(fine dofs,): -1 for those on no face."""

    first: Numbers
    """(rows,): the first agglomerate."""

    traces: Array
    """(rows, columns): fine coefficients of the coarse basis functions. Column 0 carries the net flux."""

    coarse_dofs: Numbers
    """(rows, columns): their numbers, or -1."""

    weights: Array
    """(rows,): of the inner product in which they are orthogonal."""


def find_faces(fine: Space, labels: Numbers, energy: Array) -> Faces:
    system = fine.system
    cell, place = np.nonzero(system.dofs[:, :-1] >= 0)
    dof = system.dofs[cell, place]
    first, second = np.full(system.size, labels.max() + 1), np.full(system.size, -1)
    np.minimum.at(first, dof, labels[cell])
    np.maximum.at(second, dof, labels[cell])
    on_boundary = (np.bincount(dof, minlength=system.size) == 1) & (fine.marks >= 0)
    second[on_boundary] = -1
    dofs = np.flatnonzero(on_boundary | (first < second))

    keys = np.array([first[dofs], second[dofs] + 1, fine.marks[dofs], system.closed[dofs]])
    faces = np.unique(np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1), return_inverse=True)[1]
    outward = -(system.coupling[cell, place] * system.signs[cell, place]) * (labels[cell] == first[dof])
    flux, weights = np.bincount(dof, outward)[dofs], np.bincount(dof, energy[cell, place, place])[dofs]
    traces = _face_traces(faces, weights, flux, fine.constants[dofs], fine.flows[dofs])

    used = np.column_stack([np.bincount(faces, column != 0) > 0 for column in traces.T])
    numbers = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
    row = np.full(system.size, -1)
    row[dofs] = np.arange(len(dofs))
    return Faces(row, first[dofs], traces, numbers[faces], weights)


def _face_traces(faces: Numbers, weights: Array, flux: Array, constants: Array, flows: Array) -> Array:
    """A basis, (dofs, columns), for the traces of `constants` and `flows`, (dofs, any), on each face.

    `faces` is the face of each fine dof, and `flux` what each fine basis function carries through it.
    The basis is orthogonal in the inner product with the diagonal `weights`. On each face its first column
    carries a net flux of one and the others none. A column is zero where a face does not need it.
    """

    def dot(x: Array, y: Array) -> Array:
        return np.bincount(faces, weights * x * y)[faces]

    # Where the targets pass almost along a face, the trace of least energy lets flow through it.
    cheapest = flux / weights
    bars = [CONSTANT_MISSED**2 * sum(dot(constant, constant) for constant in constants.T)] * constants.shape[
        1
    ]
    for square in (dot(flow, flow) for flow in flows.T):
        bars.append(_FLOW_MISSED**2 * np.maximum(square, _FLOW_MISSED**2 * square.mean()))
    bars += [_CHEAPEST_MISSED**2 * dot(cheapest, cheapest)]
    columns: list[Array] = []
    for candidate, bar in zip([*constants.T, *flows.T, cheapest], bars, strict=True):
        for column in 2 * columns:  # Gram-Schmidt is accurate the second time round
            candidate = candidate - column * dot(column, candidate)
        square = dot(candidate, candidate)
        columns.append(candidate / np.sqrt(np.where(square > bar, square, np.inf)))
    basis = np.column_stack(columns)

    # A Householder reflection gathers the net flux in one column and leaves zero columns zero.
    net = np.column_stack([np.bincount(faces, flux * column) for column in columns])
    rows, carrier, total = np.arange(len(net)), np.abs(net).argmax(axis=1), np.linalg.norm(net, axis=1)
    mirror, sign = net.copy(), np.sign(net[rows, carrier])
    mirror[rows, carrier] += sign * total
    mirror /= np.linalg.norm(mirror, axis=1, keepdims=True)
    basis -= 2 * np.einsum("dt,dt->d", basis, mirror[faces])[:, None] * mirror[faces]
    basis /= (-sign * total)[faces, None]
    order = np.argsort(np.arange(net.shape[1]) != carrier[:, None], axis=1, kind="stable")
    return np.take_along_axis(basis, order[faces], axis=1)
