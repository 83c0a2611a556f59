"""Splitting cells of any type into triangles or tetrahedra that fit together.

A quadrilateral face is cut through its vertex of least number, so the cells on both sides of it agree. A cell
is then the cone over its faces from its own least vertex (Dompierre et al. 1999, "How to subdivide pyramids,
prisms and hexahedra into tetrahedra"), or from its centre if it is too distorted for that.
"""

import basix
import numpy as np

from fenicsuq.geometry.geometry import lagrange_nodes, reference_corners, shape_functions, shape_values
from fenicsuq.geometry.raw_mesh import DIMENSIONS, CellBlock
from fenicsuq.geometry.topology import Numbers

# A quadrilateral, whose corners form a Z, cut from corner 0 to 3 or from 1 to 2.
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])
_LEAST_SHARE = 1e-3  # of a cell's volume, for each of its tetrahedra


def triangles_of(faces: Numbers) -> Numbers:
    """(faces, 1 or 2, 3): the corners, from 0 to 3, of the triangles of faces with three or four vertices."""
    if faces.shape[1] == 3:
        return np.tile(np.arange(3), (len(faces), 1, 1))
    return _HALVES[np.isin(faces.argmin(axis=1), (1, 2)).astype(int)]


def split_into_simplices(
    points: np.ndarray, blocks: list[CellBlock]
) -> tuple[np.ndarray, CellBlock, Numbers]:
    """The points with any new ones last, the simplices, and each one's cell, counted through the blocks."""
    dim = DIMENSIONS[blocks[0].cell_type]
    simplex = ("interval", "triangle", "tetrahedron")[dim - 1]
    degree = max(shape_functions(block.cell_type, _nodes(points, block).shape[1]).degree for block in blocks)
    weights = shape_values(simplex, dim + 1, lagrange_nodes(simplex, degree))[0]
    simplices, curved, parents, start = [], [], [], 0
    for block in blocks:
        nodes, reference = _nodes(points, block), _with_centre(reference_corners(block.cell_type))
        cells, local = _pieces(block, points[block.corners])
        centred = np.unique(cells[(local == len(reference) - 1).any(axis=1)])
        vertices = np.column_stack([block.corners, np.full(len(nodes), -1)])
        vertices[centred, -1] = len(points) + np.arange(len(centred))
        centres = shape_values(block.cell_type, nodes.shape[1], reference[-1])[0] @ nodes[centred]
        points = np.concatenate([points, centres])
        # Some programs write a triangle or a prism as a quadrilateral or a hexahedron that repeats vertices.
        ends = points[vertices[cells[:, None], local]]
        is_proper = (ends[:, :, None] == ends[:, None]).all(axis=3).sum(axis=(1, 2)) == dim + 1
        cells, local = cells[is_proper], local[is_proper]
        simplices.append(vertices[cells[:, None], local])
        parents.append(start + cells)
        start += len(nodes)
        if degree > 1:
            shapes, which = np.unique(local, axis=0, return_inverse=True)
            table = shape_values(block.cell_type, nodes.shape[1], weights @ reference[shapes])[0]
            curved.append(table[which] @ nodes[cells])
    whole = CellBlock(simplex, np.concatenate(simplices), np.concatenate(curved) if curved else None)
    return points, whole, np.concatenate(parents)


def _nodes(points: np.ndarray, block: CellBlock) -> np.ndarray:
    return points[block.corners] if block.curved is None else block.curved


def _with_centre(corners: np.ndarray) -> np.ndarray:
    return np.concatenate([corners, corners.mean(axis=-2, keepdims=True)], axis=-2)


def _pieces(block: CellBlock, corners: np.ndarray) -> tuple[Numbers, Numbers]:
    """The cell of each simplex, and its corners in that cell. The corner after the last is the centre."""
    count, width, dim = corners.shape
    cells = np.arange(count)
    if width == dim + 1:
        return cells, np.tile(np.arange(width), (count, 1))
    if dim == 2:  # Either diagonal fits the neighbours, and only one may lie inside.
        areas = _signed_sizes(corners[:, _HALVES])
        return cells.repeat(2), _HALVES[areas.prod(axis=2).argmax(axis=1)].reshape(-1, 3)
    faces = map(np.array, basix.topology(basix.CellType[block.cell_type])[2])
    triangles = np.hstack([face[triangles_of(block.corners[:, face])] for face in faces])

    def cones(apexes: Numbers) -> tuple[Numbers, Numbers]:
        rows, columns = np.nonzero((triangles != apexes[:, None, None]).all(axis=2))
        return rows, np.column_stack([apexes[rows], triangles[rows, columns]])

    apexes = block.corners.argmin(axis=1)
    rows, local = cones(apexes)
    signs = np.sign(_signed_sizes(reference_corners(block.cell_type)[local]))
    sizes = signs * _signed_sizes(corners[rows[:, None], local])
    totals = np.bincount(rows, sizes)[rows]
    apexes[rows[sizes * totals <= _LEAST_SHARE * totals**2]] = width
    return cones(apexes)


def _signed_sizes(simplices: np.ndarray) -> np.ndarray:
    return np.linalg.det(simplices[..., 1:, :] - simplices[..., :1, :])
