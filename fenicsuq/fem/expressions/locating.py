"""Finding points in the cells of a level.

DOLFINx's distances have absolute tolerances, so each cell is first moved to the point and scaled to size 1.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry

from fenicsuq.errors import InputError
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.model import Array

_NEARNESS = 1e-9  # as a share of the mesh's extent
_SAGITTA = 0.1  # of a cell's width: how far a curved boundary may bulge beyond a straight facet


def locate(level: BuiltLevel, points: Array, is_field: bool) -> tuple[np.ndarray, np.ndarray, Array]:
    """The rows of the points (n, dim) that this rank takes, their cells, and their reference coordinates."""
    dim, bounds = points.shape[1], level.size.base.bounds
    tolerance = max(_NEARNESS * np.ptp(bounds, axis=0).max(), 8 * np.spacing(np.abs(bounds).max()))
    padded = np.pad(points, ((0, 0), (0, 3 - dim)))
    cells, distances = _nearest_cells(level, padded, tolerance, tolerance)
    if (missed := _smallest(level.comm, distances) > 0).any():
        widest = level.mesh.h(dim, _owned_cells(level)).max(initial=0)
        cells[missed], distances[missed] = _nearest_cells(level, padded[missed], widest, tolerance)
    least = _smallest(level.comm, distances)
    # Where cells tie, their numbers in the Mesh decide, whatever the number of ranks.
    numbers = np.where(distances == least, np.append(level.cell_numbers, 0)[cells], np.inf)
    rows = np.flatnonzero((numbers == _smallest(level.comm, numbers)) & (cells >= 0))

    # A mesh may fall a little short of a curved boundary, and other meshes of the domain may not.
    beyond = np.abs(points - np.clip(points, *bounds)).max(axis=1) > tolerance
    widths = np.full(len(points), np.inf)
    widths[rows] = level.mesh.h(dim, cells[rows])
    widths = _smallest(level.comm, widths)
    outside = np.isinf(least) | (least > widths if is_field else beyond | (least > _SAGITTA * widths))
    if outside.any():
        low, high = (tuple(corner) for corner in bounds.tolist())
        point = tuple(points[outside][0].tolist())
        raise InputError(f"the point {point} lies outside the mesh, which reaches from {low} to {high}")
    pull_back, origin = level.mesh.geometry.cmaps[0].pull_back, np.zeros((1, dim))
    shapes = np.ascontiguousarray(_seen_from(level, padded[rows], cells[rows])[0][:, :, :dim])
    return rows, cells[rows], np.reshape([pull_back(origin, nodes) for nodes in shapes], (-1, dim))


def _owned_cells(level: BuiltLevel) -> np.ndarray:
    return np.arange(level.mesh.topology.index_map(level.size.base.dim).size_local, dtype=np.int32)


def _seen_from(level: BuiltLevel, points: Array, cells: np.ndarray) -> tuple[Array, Array]:
    """The nodes (n, nodes, 3) of each cell less its point, in a unit near its size, and those units."""
    nodes = level.mesh.geometry.x[level.mesh.geometry.dofmaps[0][cells]] - points[:, None]
    units = np.exp2(np.frexp(np.ptp(nodes, axis=1).max(axis=1))[1])  # powers of 2, which divide exactly
    return nodes / units[:, None, None], units


def _nearest_cells(
    level: BuiltLevel, points: Array, reach: float, tolerance: float
) -> tuple[np.ndarray, Array]:
    """For each point (n, 3) the nearest of this rank's cells within `reach`, or -1, and its distance."""
    cells, distances = np.full(len(points), -1, dtype=np.int32), np.full(len(points), np.inf)
    tree = geometry.bb_tree(level.mesh, level.size.base.dim, padding=reach, entities=_owned_cells(level))
    if not len(_owned_cells(level)):
        return cells, distances
    boxes = geometry.compute_collisions_points(tree, points)
    rows, candidates = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
    if len(rows):
        shapes, units = _seen_from(level, points[rows], candidates)
        gaps = geometry.compute_distances_gjk(list(shapes), np.zeros((1, 3)), 1).reshape(-1, 3)
        lengths = units * np.linalg.norm(gaps, axis=1)
        lengths[lengths <= tolerance] = 0.0
        order = np.lexsort((level.cell_numbers[candidates], lengths))[::-1]  # the last assignment holds
        cells[rows[order]], distances[rows[order]] = candidates[order], lengths[order]
    return cells, distances


def _smallest(comm: MPI.Comm, values: Array) -> Array:
    smallest = np.empty_like(values)
    comm.Allreduce(values, smallest, op=MPI.MIN)
    return smallest
