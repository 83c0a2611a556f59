"""Cells whose nodes are in VTK's order, which XDMF shares, and Abaqus nearly."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Iterable
from typing import NamedTuple

import basix
import numpy as np
from scipy.spatial import KDTree

from fenicsuq.errors import InputError
from fenicsuq.geometry.geometry import lagrange_nodes, reference_corners, rounding, shape_values
from fenicsuq.geometry.raw_mesh import DIMENSIONS, CellBlock, RawMesh
from fenicsuq.geometry.topology import Numbers, joined, local_entities
from fenicsuq.text_files import decode

_MOST_GROUPS = 1000  # more values are labels of cells, and not of regions
_SHARED_POINT = 1e-10  # of the extent, for pieces whose points were computed apart

# The nodes of first- and second-order cells in the file's order, each as its reference coordinates times 2.
_REFERENCE_NODES = {
    "interval": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quadrilateral": "00 20 22 02 10 21 12 01 11",
    "tetrahedron": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111",
    "prism": "000 200 020 002 202 022 100 110 010 102 112 012 001 201 021 101 111 011",
    "pyramid": "000 200 220 020 002 100 210 120 010 001 101 111 011 110",
}
_WITHOUT_FACE_NODES = {"quadrilateral": 8, "hexahedron": 20, "prism": 15, "pyramid": 13}


class VtkCells(NamedTuple):
    """Of one type and order. `nodes`, (cells, nodes), holds rows of the points; `places` are the file's."""

    cell_type: str
    nodes: Numbers
    places: Numbers

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.cell_type]

    @property
    def corners(self) -> Numbers:
        """In Basix's order, which sorts them by z, y and x."""
        if not self.dim:
            return self.nodes.reshape(-1, 1)
        reference, count = _reference_nodes(self.cell_type), len(reference_corners(self.cell_type))
        if self.nodes.shape[1] not in (count, len(reference), _WITHOUT_FACE_NODES.get(self.cell_type)):
            raise InputError(
                f"its {self.cell_type} cells have {self.nodes.shape[1]} nodes; "
                "save a mesh above second order as .msh"
            )
        return self.nodes[:, np.lexsort(reference[:count].T)]


def parsed_xml(content: bytes, kind: str) -> ET.Element:
    """Whatever encoding it declares, which an editor may have changed."""
    try:
        return ET.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", decode(content)))
    except ET.ParseError as error:
        error.__traceback__ = None  # Python 3.12.1 crashes at its exit if a parser is still alive
        raise InputError(f"it is not a sound {kind} mesh ({error}); it may be damaged or cut short") from None


def joined_pieces(points: list[np.ndarray], nodes: list[Numbers]) -> tuple[np.ndarray, list[Numbers]]:
    """The points of all pieces, and each one's nodes among them. Pieces share the points that coincide."""
    if any(
        some.size and not 0 <= some.min() <= some.max() < len(own)
        for own, some in zip(points, nodes, strict=True)
    ):
        raise InputError("a cell refers to a node that is not in the file")
    if len(points) == 1:
        return points[0], nodes
    whole, counts = np.concatenate(points).astype(float), [*map(len, points)]
    tolerance = _SHARED_POINT * np.ptp(whole, axis=0).max() + rounding(whole).max()
    pairs = KDTree(whole).query_pairs(tolerance, output_type="ndarray")
    owners = np.arange(len(points)).repeat(counts)[pairs]
    same = joined(len(whole), pairs[owners[:, 0] != owners[:, 1]])  # Within a piece they may be a crack.
    return whole, [same[start + some] for start, some in zip(np.cumsum([0, *counts]), nodes, strict=False)]


def cells_by_type(types: np.ndarray, ends: Numbers, nodes: Numbers) -> list[VtkCells]:
    """From the type of each cell, and where its nodes end in the list of all. A type keeps its order."""
    sizes, parts = np.diff(ends, prepend=0), []
    for first in np.sort(np.unique(types, return_index=True)[1]):
        alike = np.flatnonzero(types == types[first])
        for run in np.split(alike, 1 + np.flatnonzero(np.diff(sizes[alike]))):
            parts.append(
                VtkCells(str(types[first]), nodes[ends[run, None] + np.arange(-sizes[run[0]], 0)], run)
            )
    return parts


def raw_mesh(points: np.ndarray, parts: Iterable[VtkCells]) -> RawMesh:
    """Without groups."""
    parts = [part for part in parts if len(part.nodes)]
    top = max((part.dim for part in parts), default=0)
    if top == 0:
        raise InputError("it holds no cells, or only points")
    raw = RawMesh(np.arange(len(points)), np.asarray(points, dtype=float), [])
    for cell_type in dict.fromkeys(part.cell_type for part in parts if part.dim == top):
        alike = [part for part in parts if part.cell_type == cell_type]
        corners, curved = np.concatenate([part.corners for part in alike]), None
        if any(part.nodes.shape[1] > corners.shape[1] for part in alike):
            curved = np.concatenate(
                [
                    _to_quadratic(cell_type, part.nodes.shape[1]) @ raw.coordinates(part.nodes)
                    for part in alike
                ]
            )
        raw.blocks.append(CellBlock(cell_type, corners, curved))
    return raw


def add_cell_data(raw: RawMesh, label: str, data: list[tuple[VtkCells, np.ndarray]]) -> None:
    """As groups, if they are a few whole numbers, and not the bookkeeping of VTK or of gmsh."""
    distinct = np.unique(np.concatenate([values for _, values in data]))
    is_whole = np.isfinite(distinct).all() and not (distinct % 1).any()
    if label.startswith("vtk") or label == "gmsh:geometrical" or not is_whole:
        return
    if len(distinct) > _MOST_GROUPS:
        raw.notes.append(f"The mesh's data {label!r} have over {_MOST_GROUPS} values, and give no groups.")
    else:  # A cell of points may have several.
        raw.add_tags(label, [(p.dim, p.corners, v.repeat(len(p.corners) // len(v))) for p, v in data])


def add_node_set(raw: RawMesh, name: str, nodes: Numbers, parts: list[VtkCells]) -> None:
    """Its corners, and what its middle nodes tell of the edges between them."""
    corners, gaps = (nodes := np.unique(nodes)), []
    for cell_type, cells, _ in (part for part in parts if part.dim):
        reference, count = _reference_nodes(cell_type), len(reference_corners(cell_type))
        if cells.shape[1] > count and len(cells := cells[np.isin(cells, nodes).any(axis=1)]):
            corners = np.setdiff1d(corners, cells[:, count:])
            ends = reference_corners(cell_type)[local_entities(cell_type, 1)]
            points = np.concatenate([ends, ends.mean(axis=1, keepdims=True)], axis=1)
            edges = cells[:, (points[:, :, None] == reference).all(axis=3).argmax(axis=2)]
            gaps.append(edges[(np.isin(edges, nodes) == (True, True, False)).all(axis=2), :2])
    raw.node_sets[name] = corners
    if len(corners) < len(nodes):
        raw.gaps[name] = np.concatenate(gaps)


def _reference_nodes(cell_type: str) -> np.ndarray:
    return np.array([[int(digit) / 2 for digit in node] for node in _REFERENCE_NODES[cell_type].split()])


def _to_quadratic(cell_type: str, count: int) -> np.ndarray:
    """(Lagrange nodes, the file's nodes): interpolation, from cells without edge or face nodes too."""
    nodes, wanted = _reference_nodes(cell_type), lagrange_nodes(cell_type, 2)
    if count != _WITHOUT_FACE_NODES.get(cell_type):
        here, there = (shape_values(cell_type, count, points)[0] for points in (nodes[:count], wanted))
    elif cell_type in ("prism", "pyramid"):
        return _to_quadratic(cell_type, len(nodes)) @ _with_face_nodes(
            cell_type, nodes[:count], nodes[count:]
        )
    else:
        variants = basix.LagrangeVariant.equispaced, basix.DPCVariant.simplex_equispaced
        element = basix.create_element(
            basix.ElementFamily.serendipity, basix.CellType[cell_type], 2, *variants
        )
        here, there = (np.asarray(element.tabulate(0, x))[0, ..., 0] for x in (nodes[:count], wanted))
    return there @ np.linalg.inv(here)


def _with_face_nodes(cell_type: str, given: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Basix has no serendipity prism or pyramid. A face's centre is edge nodes / 2 - corners / 4."""
    rows = np.zeros((len(centres), len(given)))
    for face in basix.topology(basix.CellType[cell_type])[2]:
        if len(face) == 4:
            corners = reference_corners(cell_type)[face]
            edges = corners[[[0, 1], [0, 2], [1, 3], [2, 3]]].mean(axis=1)
            weights = (given[:, None] == np.vstack([edges, corners])).all(axis=2) @ np.repeat([0.5, -0.25], 4)
            rows[(centres == corners.mean(axis=0)).all(axis=1)] = weights
    return np.vstack([np.eye(len(given)), rows])
