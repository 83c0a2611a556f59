"""Whether points lie in cells, which may be curved."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from fenicsuq.geometry.geometry import reference_corners, shape_values
from fenicsuq.geometry.topology import Numbers

_PAIRS_TO_TEST = 200_000  # of a cell and a point, to bound the memory
_NEWTON_STEPS = 8  # from the centre; a valid cell needs about half as many
_LAST_STEP = 1e-6  # in the reference cell; the error is then about its square
_BULGE = 0.1  # how far a curved cell may reach beyond its nodes, as a share of their extent
_SLACK = 1e-9  # in the reference cell, so that a point between two cells is in both


def cells_holding(
    cell_type: str, nodes: np.ndarray, points: np.ndarray, besides: Numbers | None = None
) -> Numbers:
    """For each point a cell besides the given one that holds it, or -1. `nodes` is (cells, nodes, dim)."""
    lower, upper = nodes.min(axis=1), nodes.max(axis=1)
    margin = (upper - lower) * (_BULGE if nodes.shape[1] > len(reference_corners(cell_type)) else _SLACK)
    found = np.full(len(points), -1)
    for cells, rows in _in_boxes(lower - margin, upper + margin, points):
        is_open = (found[rows] < 0) & (True if besides is None else cells != besides[rows])
        if is_open.any():
            cells, rows = cells[is_open], rows[is_open]
            is_inside = _contain(cell_type, nodes[cells], points[rows])
            found[rows[is_inside]] = cells[is_inside]
    return found


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Over the last two axes; NaN for a singular matrix."""
    is_regular = (np.linalg.det(matrices) != 0)[..., None, None]
    regular = np.where(is_regular, matrices, np.eye(matrices.shape[-1]))
    return np.where(is_regular, np.linalg.inv(regular), np.nan)


def _in_boxes(lower: np.ndarray, upper: np.ndarray, points: np.ndarray) -> Iterator[tuple[Numbers, Numbers]]:
    """In batches, all pairs of a box and a point in it."""
    # In this unit the boxes are about cubes, which is what the tree can search.
    unit = np.mean(upper - lower, axis=0)
    unit[unit == 0] = 1
    tree = KDTree(points / unit, balanced_tree=False)
    centres, radii = (lower + upper) / (2 * unit), np.max((upper - lower) / (2 * unit), axis=1)
    counts = tree.query_ball_point(centres, radii, p=np.inf, return_length=True)
    occupied = np.flatnonzero(counts)
    batches = np.cumsum(counts[occupied]) // _PAIRS_TO_TEST
    for some in np.split(occupied, 1 + np.flatnonzero(np.diff(batches))) if len(occupied) else ():
        rows = np.concatenate(tree.query_ball_point(centres[some], radii[some], np.inf, return_sorted=False))
        boxes = np.repeat(some, counts[some])
        is_inside = ((lower[boxes] <= points[rows]) & (points[rows] <= upper[boxes])).all(axis=1)
        yield boxes[is_inside], rows[is_inside]


def _contain(cell_type: str, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each cell holds its point, by Newton's method for the point's reference coordinates."""
    corners, dim = reference_corners(cell_type), points.shape[1]
    is_affine = nodes.shape[1] == dim + 1
    offsets = nodes - points[:, None]
    reference = np.tile(corners.mean(axis=0), (len(points), 1))
    for _ in range(1 if is_affine else _NEWTON_STEPS):
        mapped = shape_values(cell_type, nodes.shape[1], reference, 1).transpose(1, 0, 2) @ offsets
        step = np.nan_to_num(np.einsum("pd,pda->pa", mapped[:, 0], inverses(mapped[:, 1:])), nan=np.inf)
        reference = np.clip(reference - step, -0.5, 1.5)
    has_converged = is_affine or np.abs(step).max(axis=1) < _LAST_STEP
    farthest = reference.sum(axis=1) if len(corners) == dim + 1 else reference.max(axis=1)
    return has_converged & (reference.min(axis=1) >= -_SLACK) & (farthest <= 1 + _SLACK)
