"""VTK's XML format for unstructured grids."""

import base64
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem, io, plot
from scipy.spatial import KDTree

from fenicsuq.fem.levels.dolfinx_mesh import DolfinxMesh
from fenicsuq.files import writing
from fenicsuq.geometry.geometry import lagrange_nodes, shape_values
from fenicsuq.geometry.topology import Numbers
from fenicsuq.model import Array

_LAGRANGE_HEXAHEDRON = 72  # VTK's number for that type of cell


def reference_nodes(space: fem.FunctionSpace) -> Array:
    """Where VTK has a cell's nodes: equally spaced, which from degree 3 those of the space are not."""
    return lagrange_nodes(space.mesh.topology.cell_type.name, space.ufl_element().degree)


def point_numbers(mesh: DolfinxMesh, space: fem.FunctionSpace) -> Numbers:
    """(cells, nodes) among a file's points: the `Mesh`'s vertices in their order, then the other nodes."""
    vertices, dofs = mesh.source.cells[mesh.rows], space.dofmap.list
    others = dofs[:, vertices.shape[1] :]
    ranks = np.unique(others, return_inverse=True)[1].reshape(others.shape)
    return np.hstack([vertices, len(mesh.source.points) + ranks]).astype(np.int64)


def write_vtu(
    path: Path,
    mesh: DolfinxMesh,
    space: fem.FunctionSpace,
    at_nodes: Mapping[str, Array],
    on_cells: Mapping[str, Array],
) -> None:
    """Arrays (points, ...) and (cells, ...), with the nodes of a scalar Lagrange space as the points.

    Those have the `point_numbers`, and lie at `reference_nodes`. The cells are in DOLFINx's order.
    """
    points, nodes = _grid(mesh.source.points, space, point_numbers(mesh, space))
    types = plot.vtk_mesh(space)[1]  # type: ignore[arg-type]
    # Higher-order hexahedra have DOLFINx's node order only from version 2.2, which some readers refuse.
    version = "2.2" if types[0] == _LAGRANGE_HEXAHEDRON else "1.0"
    root = ElementTree.Element(
        "VTKFile", type="UnstructuredGrid", version=version, byte_order="LittleEndian", header_type="UInt64"
    )
    grid = ElementTree.SubElement(root, "UnstructuredGrid")
    piece = ElementTree.SubElement(
        grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(len(types))
    )
    offsets = nodes.shape[1] * np.arange(1, len(nodes) + 1)
    sections = {
        "Points": {"points": points},
        "Cells": {"connectivity": nodes.ravel(), "offsets": offsets, "types": types.astype(np.uint8)},
        "PointData": at_nodes,
        "CellData": on_cells,
    }
    for title, arrays in sections.items():
        section = ElementTree.SubElement(piece, title)
        for name, array in arrays.items():
            _add_array(section, name, array)
    with writing(path) as file:
        ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def _grid(vertices: Array, space: fem.FunctionSpace, nodes: Numbers) -> tuple[Array, Numbers]:
    """The points, and each cell's nodes in VTK's order. VTK counts a mirrored cell's volume as negative."""
    mesh, reference = space.mesh, reference_nodes(space)
    cell_type, dim = mesh.topology.cell_type, mesh.topology.dim
    geometry = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    origins, offsets = geometry[:, :1], geometry - geometry[:, :1]
    points = np.zeros((max(int(nodes.max()) + 1, len(vertices)), 3))
    points[nodes] = origins + shape_values(cell_type.name, geometry.shape[1], reference)[0] @ offsets
    points[: len(vertices), :dim] = vertices
    if dim > 1:
        tangents = shape_values(cell_type.name, geometry.shape[1], reference.mean(axis=0), 1)[1:] @ offsets
        is_mirrored = np.linalg.det(tangents[..., :dim]) < 0
        mirror = KDTree(reference).query(reference[:, [1, 0, 2][:dim]])[1]
        nodes[is_mirrored] = nodes[is_mirrored][:, mirror]
    return points, nodes[:, np.argsort(io.utils.cell_perm_vtk(cell_type, len(reference)))]


def _add_array(section: ElementTree.Element, name: str, array: np.ndarray) -> None:
    # ParaView takes only three components for a vector.
    padding = [(0, 0), *((0, 3 - length if length < 3 else 0) for length in array.shape[1:])]
    rows = np.pad(array, padding).reshape(len(array), -1)
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[rows.dtype.kind] + str(8 * rows.itemsize)
    element = ElementTree.SubElement(section, "DataArray", type=kind, Name=name, format="binary")
    if array.ndim > 1:
        element.set("NumberOfComponents", str(rows.shape[1]))
    content = rows.astype(rows.dtype.newbyteorder("<")).tobytes()
    element.text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
