"""The incremental solution of a block of lanes, in one kernel.

A step starts from the extrapolated path and factorises the tangent there. BFGS updates improve that
factor (Matthies and Strang 1979), a line search guards them, and a slow step goes over to full Newton.
All decisions are taken lane by lane or by the count of iterations, so that no sample depends on its batch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsuq.linalg.fronts import Fronts
from fenicsuq.linalg.lanes import (
    WIDE,
    Lanes,
    LanesPointer,
    any_positive,
    filled,
    inlined,
    kernel,
    lanes_of,
    subroutine,
    where_less,
)
from fenicsuq.linalg.multifrontal import factorise, substitute
from fenicsuq.model import Array
from fenicsuq.problems.plasticity.cell_kernels import (
    CellGeometry,
    PointData,
    add_internal_forces,
    update_matrices,
)

UPDATES = 10
"""Iterations that one factor serves: more than an ordinary step takes."""

MOST_BACKTRACKS = 6  # They can shorten a move by four orders of magnitude.
LEAST_SHARE_KEPT = 0.2
"""Of a move, each time that the line search shortens it: the secant alone may cut it to nothing."""

_FULL_NEWTON_FROM = 2 * UPDATES  # A step that two factors have not ended is too rough for BFGS.
_MOST_BFGS_ITERATIONS = 50  # After these the general route takes over, which can halve the step.


class Vectors(NamedTuple):
    """Arrays (dofs, LANES) unless said otherwise, with dofs as in `CellGeometry.unknowns`."""

    load: Array
    imposed: Array
    """The displacement under the full load at the fixed dofs, and zero at the free ones."""
    u: Array
    previous: Array
    """The displacement one load step earlier."""
    residual: Array
    moves: Array
    """(UPDATES, dofs, LANES): the corrections since the last factorisation."""
    changes: Array
    """(UPDATES, dofs, LANES): the residual before each correction, and then its drop."""
    coefficients: Array
    """(2, UPDATES, LANES): of the BFGS recursion."""
    factor: Array
    work: Array


@subroutine
def _dot(left: LanesPointer, right: LanesPointer, count: int) -> Lanes:
    even = odd = filled(left, 0.0)
    for i in range(0, count - 1, 2):
        even, odd = even + left[i] * right[i], odd + left[i + 1] * right[i + 1]
    return even + odd + left[count - 1] * right[count - 1] if count % 2 else even + odd


@subroutine
def _add(target: LanesPointer, scale: Lanes, source: LanesPointer, count: int) -> None:
    for i in range(count):
        target[i] += scale * source[i]


@inlined
def _balance(cells: CellGeometry, points: PointData, vectors: Vectors, turn: int, fraction: float) -> None:
    """Set the residual: internal less external forces."""
    residual, load = lanes_of(vectors.residual, WIDE), lanes_of(vectors.load, WIDE)
    for i in range(len(vectors.u)):
        residual[i] = -fraction * load[i]
    add_internal_forces(cells, points, turn, lanes_of(vectors.u, WIDE), residual)


@subroutine
def _next_move(fronts: Fronts, vectors: Vectors, age: int, active: Lanes) -> None:
    """The two-loop recursion of BFGS (Nocedal 1980) around the factor. Resting lanes get zero."""
    free, residual = len(fronts.order), lanes_of(vectors.residual, WIDE)
    curvature, weight = lanes_of(vectors.coefficients[0], WIDE), lanes_of(vectors.coefficients[1], WIDE)
    move, before = lanes_of(vectors.moves[age], WIDE), lanes_of(vectors.changes[age], WIDE)
    for i in range(free):
        move[i], before[i] = -1.0 * residual[i], residual[i]
    for k in range(age - 1, -1, -1):
        old_move, change = lanes_of(vectors.moves[k], WIDE), lanes_of(vectors.changes[k], WIDE)
        if k == age - 1:
            for i in range(free):
                change[i] = residual[i] - change[i]
            product = _dot(old_move, change, free)
            curvature[k] = where_less(0.0, product, 1.0 / product, 0.0)
        weight[k] = curvature[k] * _dot(old_move, move, free)
        _add(move, -1.0 * weight[k], change, free)
    substitute(fronts, lanes_of(vectors.factor, WIDE), move)
    for k in range(age):
        old_move, change = lanes_of(vectors.moves[k], WIDE), lanes_of(vectors.changes[k], WIDE)
        _add(move, weight[k] - curvature[k] * _dot(change, move, free), old_move, free)
    for i in range(free):
        move[i] = where_less(0.0, active, move[i], 0.0)


@inlined
def _search(
    cells: CellGeometry,
    points: PointData,
    vectors: Vectors,
    turn: int,
    fraction: float,
    move: Lanes,
    free: int,
) -> None:
    """Make the move, and shorten it in the lanes where it goes far beyond the least energy along it."""
    u, residual = lanes_of(vectors.u, WIDE), lanes_of(vectors.residual, WIDE)
    descent = -1.0 * _dot(move, residual, free)
    _add(u, filled(u, 1.0), move, free)
    for attempt in range(MOST_BACKTRACKS + 1):
        _balance(cells, points, vectors, turn, fraction)
        ascent = _dot(move, residual, free)
        if attempt == MOST_BACKTRACKS or not any_positive(ascent - descent):
            break
        secant = descent / (descent + ascent)
        shortened = where_less(secant, LEAST_SHARE_KEPT, LEAST_SHARE_KEPT, secant)
        kept = where_less(descent, ascent, shortened, 1.0)
        descent *= kept
        for i in range(free):
            u[i], move[i] = u[i] + (kept - 1.0) * move[i], kept * move[i]


@kernel
def follow_path(
    fronts: Fronts,
    cells: CellGeometry,
    points: PointData,
    vectors: Vectors,
    fractions: Array,
    recorded: NDArray[np.int64],
    rtol: float,
    out: Array,
) -> int:
    """Write the displacements at the `recorded` load `fractions` to `out`, NaN where a step failed.

    Returns the number of iterations.
    """
    dofs, free = len(vectors.u), len(fronts.order)
    u, previous = lanes_of(vectors.u, WIDE), lanes_of(vectors.previous, WIDE)
    load, imposed = lanes_of(vectors.load, WIDE), lanes_of(vectors.imposed, WIDE)
    residual, results = lanes_of(vectors.residual, WIDE), lanes_of(out, WIDE)
    factor, work = lanes_of(vectors.factor, WIDE), lanes_of(vectors.work, WIDE)
    matrices, entries = lanes_of(points.matrices, WIDE), points.matrices.shape[1]
    full_load, is_driven = _dot(load, load, free), where_less(0.0, _dot(imposed, imposed, dofs), 1.0, 0.0)
    for i in range(dofs):
        u[i], previous[i] = 0.0, -1.0 * imposed[i]
    reached, last_increment = 0.0, 1.0
    iterations = 0
    for step, fraction in enumerate(fractions):
        turn, ratio = step % 2, (fraction - reached) / last_increment
        reached, last_increment = fraction, fraction - reached
        # Linear extrapolation is exact while the body is elastic.
        for i in range(dofs):
            u[i], previous[i] = u[i] + ratio * (u[i] - previous[i]), u[i]
        for i in range(free, dofs):
            u[i] = fraction * imposed[i]
        _balance(cells, points, vectors, turn, fraction)
        for iteration in range(_MOST_BFGS_ITERATIONS + 1):
            forces = fraction**2 * full_load + is_driven * _dot(residual + free, residual + free, dofs - free)
            # Unrecorded steps too: a looser residual there takes the recorded ones' error beyond `rtol`.
            excess = _dot(residual, residual, free) - rtol**2 * forces
            if iteration == _MOST_BFGS_ITERATIONS or not any_positive(excess):
                break
            age = iteration % UPDATES if iteration < _FULL_NEWTON_FROM else 0
            # Each step factorises anew, since a factor kept over steps would tie a sample to its batch.
            if age == 0:
                update_matrices(cells, points, turn, u, iterations == 0)
                factorise(fronts, matrices, entries, np.intp(1), factor, work)
            _next_move(fronts, vectors, age, excess)
            _search(cells, points, vectors, turn, fraction, lanes_of(vectors.moves[age], WIDE), free)
            iterations += 1
        # NaN marks a lane that has failed, which then rests for the remaining steps.
        verdict = where_less(excess, 1e-300, 0.0, np.nan)
        for i in range(dofs):
            u[i] += verdict
        if recorded[step]:
            for i in range(dofs):
                results[i] = u[i]
            results = results + dofs
    return iterations
