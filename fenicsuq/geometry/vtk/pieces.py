"""What VTK's two syntaxes have in common: pieces of points and cells, some of which may be hidden."""

from dataclasses import dataclass, field

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.raw_mesh import RawMesh
from fenicsuq.geometry.topology import Numbers
from fenicsuq.geometry.vtk_cells import add_cell_data, cells_by_type, joined_pieces, raw_mesh

CELL_SECTIONS = {"cells": 0, "verts": 2, "lines": 4, "polys": 7, "strips": 6}
"""In the order of their cells, with the code of each. The first has a list of codes instead."""

_CODES = {
    "point": (1, 2),
    "interval": (3, 4, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_TYPES = {code: name for name, codes in _CODES.items() for code in codes}
_EMPTY, _POLYLINE, _STRIP, _POLYGON, _PIXEL, _VOXEL, _WEDGE, _LAGRANGE_HEXAHEDRON = 0, 4, 6, 7, 8, 11, 13, 72
_REORDERED = {_PIXEL: [0, 1, 3, 2], _VOXEL: [0, 1, 3, 2, 4, 5, 7, 6], _WEDGE: [0, 2, 1, 3, 5, 4]}
_CORNERS = {3: 2, 5: 3, 9: 4, 10: 4, 12: 8, 13: 6, 14: 5}  # of linear cells; VTK ignores further nodes
_UNSUPPORTED = {_POLYLINE: "polylines", _STRIP: "triangle strips", _POLYGON: "polygons", 42: "polyhedra"}
_HIDDEN_CELL, _HIDDEN_POINT = 1 | 8 | 32, 2  # bits of vtkGhostType; a cell is duplicate, refined or hidden


@dataclass
class Piece:
    """Of each cell, `codes` has VTK's type, and `sizes` the number of its entries in `nodes`."""

    points: np.ndarray
    codes: Numbers
    sizes: Numbers
    nodes: Numbers
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    point_ghosts: np.ndarray | None = None

    @property
    def is_shown(self) -> np.ndarray:
        ghosts = self.cell_data.get("vtkGhostType", np.zeros(len(self.codes))).astype(int) & _HIDDEN_CELL
        if self.point_ghosts is not None:
            is_hidden = self.point_ghosts.astype(int)[self.nodes] & _HIDDEN_POINT > 0
            ghosts[np.arange(len(ghosts)).repeat(self.sizes)[is_hidden]] = 1
        return (ghosts == 0) & (self.cell_data.get("vtkGhostLevels", 0) == 0) & (self.codes != _EMPTY)


def grid_points(axes: list[np.ndarray]) -> np.ndarray:
    """With x fastest."""
    return np.column_stack([axis.ravel(order="F") for axis in np.meshgrid(*axes, indexing="ij")])


def unstructured(points: np.ndarray, sections: list[tuple[Numbers, Numbers, Numbers]]) -> Piece:
    """From the codes, the sizes and the nodes of the cells of each section."""
    codes, sizes, nodes = (np.concatenate(arrays).astype(np.int64) for arrays in zip(*sections, strict=True))
    return Piece(points, codes, sizes, nodes)


def structured(points: np.ndarray, shape: list[int]) -> Piece:
    """The cells between the points of a grid, with x fastest."""
    counts = [count for count in shape if count > 1]
    grid = np.arange(len(points)).reshape(counts, order="F")
    origins = grid[(slice(-1),) * len(counts)].ravel(order="F")
    steps = grid[(slice(2),) * len(counts)].ravel(order="F")
    code = (1, 3, _PIXEL, _VOXEL)[len(counts)]
    return Piece(
        points,
        np.full(len(origins), code),
        np.full(len(origins), len(steps)),
        np.add.outer(origins, steps).ravel(),
    )


def raw_mesh_of(pieces: list[Piece]) -> RawMesh:
    """Each whole-number value of the cells' data is a group named by it."""
    if not (pieces := [piece for piece in pieces if len(piece.codes)]):
        raise InputError("it holds no cells")
    points, lists = joined_pieces([piece.points for piece in pieces], [piece.nodes for piece in pieces])
    codes, sizes, is_shown = map(
        np.concatenate, zip(*((p.codes, p.sizes, p.is_shown) for p in pieces), strict=True)
    )
    if len(codes) != len(sizes) or sizes.sum() != len(nodes := np.concatenate(lists)):
        raise InputError("its lists of the cells' types, offsets and nodes differ in length")
    codes, sizes, nodes = codes[is_shown].astype(int), sizes[is_shown], nodes[is_shown.repeat(sizes)]
    if not len(codes):
        raise InputError("all its cells are hidden or empty")
    codes[(codes == _POLYGON) & (sizes == 4)] = 9
    codes[np.isin(codes, (_POLYGON, _STRIP)) & (sizes == 3)] = 5
    distinct, which = np.unique(codes, return_inverse=True)
    for code in distinct.tolist():
        if code not in _TYPES or (code == _POLYLINE and sizes[codes == code].max() > 2):
            kind = _UNSUPPORTED.get(code, "cells")
            raise InputError(f"it has {kind} of VTK's type {code}; apply ParaView's Tetrahedralize first")
    if (sizes[codes == _LAGRANGE_HEXAHEDRON] > 8).any():
        raise InputError("the order of a Lagrange hexahedron's nodes varies; save the mesh as .msh or .xdmf")
    kept = np.minimum(sizes, np.array([_CORNERS.get(code, sizes.max()) for code in distinct])[which])
    if (kept < sizes).any():
        nodes = nodes[np.arange(len(nodes)) < (np.cumsum(sizes) - sizes + kept).repeat(sizes)]
    ends = np.cumsum(sizes := kept)
    for code, order in _REORDERED.items():
        starts = (ends - sizes)[codes == code, None]
        nodes[starts + np.arange(len(order))] = nodes[starts + order]
    parts = cells_by_type(np.array([_TYPES[code] for code in distinct])[which], ends, nodes)
    raw = raw_mesh(points, parts)
    for label in pieces[0].cell_data:
        if all(len(piece.cell_data.get(label, ())) == len(piece.codes) for piece in pieces):
            values = np.concatenate([piece.cell_data[label] for piece in pieces])[is_shown]
            add_cell_data(raw, label, [(part, values[part.places]) for part in parts])
    if not is_shown.all():
        raw.notes.append(f"The mesh leaves out {np.sum(~is_shown):,} cells that its file hides or repeats.")
    return raw
