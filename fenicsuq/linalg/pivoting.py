"""Scales and an order of pivots, both chosen once from an example of the matrices."""

import numpy as np
from scipy import sparse

from fenicsuq.linalg.fronts import Fronts, Integers
from fenicsuq.model import Array

_LEAST_ON_DIAGONAL, _LEAST_OFF_DIAGONAL = 0.02, 0.2
"""A pivot's least share of the largest entry in its column."""

_BALANCED, _MOST_SWEEPS = 0.15, 300  # the greatest logarithm of a row's sum; pivots need only rough scales


def equilibrate(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Scales of the rows and columns, after which the magnitudes in each sum to about 1 (Sinkhorn 1964).

    A saddle point looks balanced even where its first block is scaled to nothing. So the sweeps start from
    scales that no choice of units can mislead: the diagonal, and where that is zero its Schur complement.
    """
    sizes = abs(matrix)
    diagonal = sizes.diagonal()
    inverse = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    if not diagonal.all():
        diagonal = np.where(diagonal > 0, diagonal, sizes.multiply(sizes.T) @ inverse)
    rows = columns = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    transposed = sizes.T
    for _ in range(_MOST_SWEEPS):
        sums = np.array([rows * (sizes @ columns), columns * (transposed @ rows)])
        sums[sums == 0] = 1.0
        if np.abs(np.log(sums)).max(initial=0.0) < _BALANCED:
            break
        rows, columns = rows / np.sqrt(sums[0]), columns / np.sqrt(sums[1])
    return rows, columns


def _eliminate(front: Array, summed: int, overdue: int) -> tuple[Integers, Integers, int, Array]:
    """Take the sound pivots among the first `summed` rows and columns, by Crout's method.

    Pivots on the diagonal keep a matrix symmetric and suit other samples best, so only the first `overdue`
    columns may take another. Returns the orders of the rows and columns with the pivots first, their
    number, and the Schur complement.
    """
    lower, upper = np.empty((2, summed, len(front)))
    row_of = np.arange(len(front))
    waiting = np.argsort(-np.abs(front.diagonal()[:summed]), kind="stable").tolist()
    taken: list[int] = []
    is_stuck = False
    while waiting:
        before = len(taken)
        for j in [j for j in waiting if j < overdue or not is_stuck]:
            done = len(taken)
            column = front[:, j] - upper[:done, j] @ lower[:done]
            sizes = np.abs(column)
            partner, least = j, _LEAST_ON_DIAGONAL * sizes.max()
            if is_stuck and sizes[row_of[j]] <= least:
                partner, least = waiting[sizes[row_of[waiting]].argmax()], _LEAST_OFF_DIAGONAL * sizes.max()
            i = row_of[partner]
            if sizes[i] > least:
                row_of[partner], row_of[j] = row_of[j], i
                lower[done], upper[done] = column / column[i], front[i] - lower[:done, i] @ upper[:done]
                taken.append(j)
                waiting.remove(j)
        if is_stuck and len(taken) == before:
            break
        is_stuck = len(taken) == before
    done, columns = len(taken), np.array([*taken, *waiting, *range(summed, len(front))])
    rows = row_of[columns]
    left_rows, left_columns = rows[done:], columns[done:]
    square = front[left_rows[:, None], left_columns] - lower[:done, left_rows].T @ upper[:done, left_columns]
    return rows, columns, done, square


def plan_pivots(fronts: Fronts, matrix: sparse.csr_array) -> dict[str, Integers]:
    """Factorise an equilibrated matrix of the unknowns, and delay weak pivots (Duff and Reid 1983).

    Returns the unknowns of the pivots' `rows` and `columns`, and how many `pivots` each front took.
    """
    entries = matrix.tocoo()
    earlier = np.minimum(entries.row, entries.col)
    by_front = np.argsort(earlier, kind="stable")
    starts = np.searchsorted(earlier[by_front], np.cumsum([0, *fronts.pivots]))
    row_place, column_place = np.zeros_like(fronts.order), np.zeros_like(fronts.order)
    passed: dict[int, tuple[Integers, Array]] = {}
    chosen = []
    for f in range(len(fronts.pivots)):
        children = fronts.children[fronts.child_start[f] : fronts.child_start[f + 1]].tolist()
        own = fronts.rows[fronts.row_start[f] : fronts.row_start[f + 1]]
        delayed = [passed[c][0][:, : len(passed[c][1]) - fronts.rest[c]] for c in children]
        rows, columns = np.hstack([*delayed, np.array([own, own])])
        row_place[rows] = column_place[columns] = np.arange(len(rows))
        front, part = np.zeros((len(rows), len(rows))), by_front[starts[f] : starts[f + 1]]
        front[row_place[entries.row[part]], column_place[entries.col[part]]] = entries.data[part]
        for unknowns, square in map(passed.pop, children):
            front[row_place[unknowns[0, :, None]], column_place[unknowns[1]]] += square
        summed, is_root = len(rows) - fronts.rest[f], not fronts.rest[f]
        overdue = summed if is_root else len(rows) - len(own)
        row_order, column_order, done, square = _eliminate(front, summed, overdue)
        if is_root:
            done, square = summed, square[:0, :0]  # only a singular matrix has pivots left
        unknowns = np.array([rows[row_order], columns[column_order]])
        chosen.append(unknowns[:, :done])
        passed[f] = unknowns[:, done:], square
    rows, columns = np.hstack(chosen)
    return {"rows": rows, "columns": columns, "pivots": np.array([part.shape[1] for part in chosen])}


def remaining_tree(fronts: Fronts, pivots: Integers) -> tuple[Integers, list[list[int]]]:
    """The pivots and children of the fronts that took any; the others hand their children on."""
    roots: list[list[int]] = []
    children: list[list[int]] = []
    for f, count in enumerate(pivots):
        below = fronts.children[fronts.child_start[f] : fronts.child_start[f + 1]]
        roots.append([root for child in below for root in roots[child]])
        if count:
            children.append(roots[f])
            roots[f] = [len(children) - 1]
    return pivots[pivots > 0], children
