"""Internal forces and tangent matrices of a block of lanes, from tabulated gradients of the basis."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsuq.linalg.dense import TILE, Four, scatter
from fenicsuq.linalg.lanes import (
    WIDE,
    Lanes,
    LanesPointer,
    any_positive,
    call_loop,
    filled,
    inlined,
    lanes_of,
    numbers_of,
    subroutine,
)
from fenicsuq.model import Array

STIFFNESS_FLOOR = 1e-9
"""This share of the elastic stiffness is added to tangents, which are singular at an apex."""


class CellGeometry(NamedTuple):
    """What is the same for all samples."""

    axes: tuple[int, ...]
    """As long as there are dimensions, so that their number is known when compiling."""
    unknowns: NDArray[np.int64]
    """(cells, nodes x dim): places in a vector of the free dofs in elimination order, then the rest."""
    gradients: Array
    """(cells + spare ones for tiles to run over, points, dim, nodes)"""
    weights: Array
    """(cells, points)"""
    stress_loop: int
    tangent_loop: int


class PointData(NamedTuple):
    """The arrays of a block of lanes. The last axis of each is LANES."""

    parameters: Array
    """(cells, points, parameters)"""
    states: Array
    """(2, cells, points, slots): after the last load step, and after this one, in turns."""
    floor: Array
    """(cells,): what is added to the tangent's diagonal."""
    signature: Array
    """(cells,): a sum over the tangents from which the cell's matrix was last made."""
    matrices: Array
    """(cells, entries of a lower triangle)"""
    scratch: Array
    """(3, room for a tangent at every point of a cell, or for a column of its matrix)"""


@inlined
def _plus(sums: Four, table: tuple, value: Lanes) -> Four:
    return (
        sums[0] + table[0] * value,
        sums[1] + table[1] * value,
        sums[2] + table[2] * value,
        sums[3] + table[3] * value,
    )


@inlined
def _multiply(
    out: LanesPointer, table: Array, steps: tuple[int, ...], values: LanesPointer, shape: tuple[int, ...]
) -> None:
    """out = table @ values, for `shape` (rows, depth, columns). `steps` lead down and across the table."""
    (down, across), (rows, depth, columns) = steps, shape
    zero = filled(out, 0.0)
    for row in range(0, rows, TILE):
        for pair in range(0, columns, 2):
            column = min(pair, columns - 2)
            left = right = zero, zero, zero, zero
            for k in range(depth):
                at = row * down + k * across
                entries = table[at], table[at + down], table[at + 2 * down], table[at + 3 * down]
                left = _plus(left, entries, values[k * columns + column])
                right = _plus(right, entries, values[k * columns + column + 1])
            scatter(out + (row * columns + column), columns, left)
            scatter(out + (row * columns + column + 1), columns, right)


@inlined
def _law_inputs(
    cells: CellGeometry, points: PointData, cell: int, turn: int, u: LanesPointer
) -> tuple[LanesPointer, LanesPointer, LanesPointer]:
    """The displacement gradients, in the first scratch row, then the parameters and the state of a cell."""
    dim, (_, count, _, nodes) = len(cells.axes), cells.gradients.shape
    gradient, nodal = lanes_of(points.scratch[0], WIDE), lanes_of(points.scratch[1], WIDE)
    unknowns = numbers_of(cells.unknowns[cell])
    for a in range(nodes * dim):
        nodal[a] = u[unknowns[a]]
    _multiply(gradient, numbers_of(cells.gradients[cell]), (nodes, 1), nodal, (count * dim, nodes, dim))
    return gradient, lanes_of(points.parameters[cell], WIDE), lanes_of(points.states[turn, cell], WIDE)


@subroutine
def add_internal_forces(
    cells: CellGeometry, points: PointData, turn: int, u: LanesPointer, forces: LanesPointer
) -> None:
    """Integrate stress : grad v, and write the state that goes with `u` to the other turn."""
    dim, (_, count, _, nodes) = len(cells.axes), cells.gradients.shape
    stress, nodal = lanes_of(points.scratch[2], WIDE), lanes_of(points.scratch[1], WIDE)
    for cell in range(len(cells.weights)):
        gradient, parameters, state = _law_inputs(cells, points, cell, turn, u)
        new_state = lanes_of(points.states[1 - turn, cell], WIDE)
        call_loop(cells.stress_loop, count, (gradient, parameters, state, stress, new_state))
        weights, unknowns = numbers_of(cells.weights[cell]), numbers_of(cells.unknowns[cell])
        for q in range(count):
            weight = weights[q]
            for entry in range(dim * dim):
                stress[q * dim * dim + entry] *= weight
        _multiply(nodal, numbers_of(cells.gradients[cell]), (1, nodes), stress, (nodes, count * dim, dim))
        for a in range(nodes * dim):
            forces[unknowns[a]] += nodal[a]


@inlined
def _cell_matrix(cells: CellGeometry, points: PointData, cell: int, tangent: LanesPointer) -> None:
    """Integrate grad v : tangent : grad u, for the trial functions of one node at a time."""
    dim, (_, count, _, nodes) = len(cells.axes), cells.gradients.shape
    table, weights = numbers_of(cells.gradients[cell]), numbers_of(cells.weights[cell])
    stresses, blocks = lanes_of(points.scratch[0], WIDE), lanes_of(points.scratch[1], WIDE)
    matrix, cube = lanes_of(points.matrices[cell], WIDE), dim * dim * dim
    for node in range(nodes):
        for q in range(count):
            at, weight = q * dim * nodes + node, weights[q]
            x, y = weight * table[at], weight * table[at + nodes]
            z = weight * table[at + (dim - 1) * nodes]
            for entry in range(cube):
                row = tangent + (q * cube + entry) * dim
                plane = row[0] * x + row[1] * y
                stresses[q * cube + entry] = plane + row[2] * z if dim == 3 else plane
        _multiply(blocks, table, (1, nodes), stresses, (node + 1, count * dim, dim * dim))
        # By symmetry these columns are also the node's rows, which lie side by side in memory.
        for j in range(dim):
            dof = node * dim + j
            for other in range(dof + 1):
                matrix[dof * (dof + 1) // 2 + other] = blocks[other * dim + j]


@subroutine
def update_matrices(cells: CellGeometry, points: PointData, turn: int, u: LanesPointer, first: bool) -> None:
    """Make the tangent matrices at `u`. A cell that has stayed elastic in all lanes keeps its matrix."""
    dim, count = len(cells.axes), cells.gradients.shape[1]
    side = dim * dim
    tangent = lanes_of(points.scratch[2], WIDE)
    floor, signatures = lanes_of(points.floor, WIDE), lanes_of(points.signature, WIDE)
    for cell in range(len(cells.weights)):
        gradient, parameters, state = _law_inputs(cells, points, cell, turn, u)
        call_loop(cells.tangent_loop, count, (gradient, parameters, state, tangent))
        if first:
            floor[cell] = STIFFNESS_FLOOR * tangent[0]
        signature = filled(u, 0.0)
        for q in range(count):
            own = tangent + q * side * side
            signature += own[0] + own[1] + own[side * side - 1]
            for entry in range(side):
                own[entry * (side + 1)] += floor[cell]
        if first or _any_differ(signature, signatures[cell]):
            signatures[cell] = signature
            _cell_matrix(cells, points, cell, tangent)


@inlined
def _any_differ(left: Lanes, right: Lanes) -> bool:
    return any_positive((left - right) * (left - right))
