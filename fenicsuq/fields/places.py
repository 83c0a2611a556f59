"""Where points lie in a mesh: in which cell, and nearest to which point of some facets."""

import numpy as np
from numpy.typing import NDArray

from fenicsuq.errors import InputError
from fenicsuq.fields.region import (
    Box,
    MeshLike,
    Region,
    Submesh,
    bounding_box,
    midpoints,
    round_off,
    sides_of,
)
from fenicsuq.model import Array

_FACET_TYPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}
_FIRST_CANDIDATES = 4  # the nearest facet is usually among them
_FACET_PAIRS_AT_A_TIME = 2**17  # bounds the memory


def text_of(point: Array) -> str:
    """With enough digits for map coordinates."""
    return f"({', '.join(f'{coordinate + 0.0:.10g}' for coordinate in point)})"


def holding_cells(mesh: MeshLike, points: Array) -> NDArray[np.integer]:
    """For each point a cell that holds it, or -1. A subdomain's cells have their numbers in the whole."""
    from fenicsuq.geometry.locating import cells_holding  # needs Basix, which fields on a box do without

    whole, rows = _within_whole(mesh)
    curved = getattr(whole, "curved", None)
    nodes = mesh.points[mesh.cells] if curved is None else curved[rows]
    found = cells_holding(mesh.cell_type, nodes, points)
    return np.where(found >= 0, rows[found], -1)


def nearest_cells(mesh: MeshLike, points: Array) -> NDArray[np.integer]:
    """As `holding_cells`, but a point outside gets the cell with the nearest midpoint."""
    from scipy.spatial import KDTree

    found = holding_cells(mesh, points)
    if (outside := found < 0).any():
        found[outside] = _within_whole(mesh)[1][KDTree(midpoints(mesh)).query(points[outside])[1]]
    return found


def lie_in(region: Region, points: Array) -> NDArray[np.bool_]:
    if isinstance(region, Box):
        return (
            np.abs((points - region.lower) / sides_of(region) - 0.5) <= 0.5 + 1e-9 + round_off(region)
        ).all(axis=1)
    return holding_cells(region, points) >= 0


def _within_whole(mesh: MeshLike) -> tuple[MeshLike, NDArray[np.integer]]:
    if isinstance(mesh, Submesh) and mesh.whole is not None and mesh.rows is not None:
        return mesh.whole, mesh.rows
    return mesh, np.arange(len(mesh.cells))


class Facets:
    """A named group of a mesh's facets, taken as straight."""

    def __init__(self, mesh: Region, name: str):
        if not hasattr(mesh, "facets_in") or isinstance(mesh, Box) or mesh.points.shape[1] == 1:
            raise InputError(f"a field on the facets {name!r} needs a Mesh in 2D or 3D that has this group")
        vertices = mesh.facets_in(name)
        if not len(vertices):
            raise InputError(f"the group {name!r} has no facets")
        self.cells = Submesh(mesh.points, vertices, _FACET_TYPES[vertices.shape[1]])
        if vertices.shape[1] == 4:
            vertices = np.vstack([vertices[:, :3], vertices[:, 1:]])
        self._origin = np.array(bounding_box(mesh).lower)
        self._corners = mesh.points[vertices] - self._origin

    def nearest(self, points: Array) -> Array:
        """(n, dim): the points of the facets that are nearest to these."""
        from scipy.spatial import KDTree

        points, centres = points - self._origin, self._corners.mean(axis=1)
        radius = np.linalg.norm(self._corners - centres[:, None], axis=2).max()
        tree, nearest = KDTree(centres), np.empty_like(points)
        pending, count = np.arange(len(points)), _FIRST_CANDIDATES
        while len(pending):
            count, doubtful = min(count, len(centres)), []
            for rows in np.array_split(pending, 1 + len(pending) * count // _FACET_PAIRS_AT_A_TIME):
                reach, candidates = tree.query(points[rows], range(1, count + 1))
                nearest[rows] = _nearest_of(
                    points[rows], _on_simplices(points[rows], self._corners[candidates])
                )
                distances = np.linalg.norm(nearest[rows] - points[rows], axis=1)
                # No point of a facet that was not tried is nearer than its centre less the radius.
                doubtful.append(rows[(reach[:, -1] - radius < distances) & (count < len(centres))])
            pending, count = np.concatenate(doubtful), 4 * count
        return nearest + self._origin


def _nearest_of(points: Array, candidates: Array) -> Array:
    """(n, dim) from candidates (n, k, dim)."""
    squares = np.square(candidates - points[:, None]).sum(axis=2)
    return candidates[np.arange(len(points)), squares.argmin(axis=1)]


def _on_simplices(points: Array, corners: Array) -> Array:
    """Points (n, m, dim) of segments or triangles (n, k, corners, dim), among which are the nearest."""
    points = points[:, None]
    found = []
    for first, second in [(0, 1), (1, 2), (2, 0)][: 1 if corners.shape[2] == 2 else 3]:
        start, edge = corners[:, :, first], corners[:, :, second] - corners[:, :, first]
        along = np.vecdot(points - start, edge) / np.vecdot(edge, edge)
        found.append(start + np.clip(along, 0, 1)[..., None] * edge)
    if corners.shape[2] == 3:
        edges = corners[:, :, 1:] - corners[:, :, :1]
        weights = np.linalg.solve(edges @ edges.mT, edges @ (points - corners[:, :, 0])[..., None])
        is_inside = (weights.min(axis=2) >= 0) & (weights.sum(axis=2) <= 1)
        found.append(np.where(is_inside, corners[:, :, 0] + (weights * edges).sum(axis=2), found[0]))
    return np.concatenate(found, axis=1)
