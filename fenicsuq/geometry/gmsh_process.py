"""A script that turns a gmsh file into arrays: python gmsh_process.py TARGET.npz, fed the request as JSON.

gmsh has a process of its own because it takes over signal handlers, keeps one global model that may be
the user's, and can crash on a damaged file. This file imports nothing of the package, so it starts no MPI.
"""

import json
import re
import sys
from collections.abc import Iterable
from types import ModuleType

import numpy as np

_CELL_TYPES = {"Line": "interval", "Triangle": "triangle", "Quadrilateral": "quadrilateral"}
_CELL_TYPES |= {
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
    "Prism": "prism",
    "Pyramid": "pyramid",
}
_UNREAD_MED_CELLS = {"POE": "polyhedra", "POG": "polygons", "PO2": "polygons", "O12": "hexagonal prisms"}
_UNREAD_MED_CELLS |= {"TR7": "triangles of 7 nodes", "P18": "prisms of 18 nodes"}

type Entity = tuple[int, int]
"""A dimension and a tag."""


def _open(gmsh: ModuleType, source: str, parameters: dict[str, float]) -> None:
    if parameters:
        gmsh.open(source)
        known = gmsh.parser.getNames()
        for name in parameters.keys() - set(known):
            raise ValueError(f"it has no parameter {name!r}; its variables are: {', '.join(known) or 'none'}")
        gmsh.clear()
        gmsh.parser.clear()
    for name, value in parameters.items():
        gmsh.parser.setNumber(name, [value])
    gmsh.merge(source)
    for name, value in parameters.items():
        if list(gmsh.parser.getNumber(name)) != [value]:
            raise ValueError(f"it overwrites {name!r}; write DefineConstant[ {name} = ... ]; there instead")


def _saved_entities(gmsh: ModuleType, notes: list[str], warnings: list[str]) -> list[Entity]:
    """Those of a script's highest dimension whose cells gmsh would save, after meshing them if need be."""
    model = gmsh.model
    top = max(model.getDimension(), 1)
    entities = model.getEntities(top)
    if model.getPhysicalGroups() and not gmsh.option.getNumber("Mesh.SaveAll"):
        named = [entity for entity in entities if len(model.getPhysicalGroupsForEntity(*entity))]
        skin = model.getBoundary(entities, oriented=False)
        if not named and top == 3 and all(len(model.getPhysicalGroupsForEntity(*side)) for side in skin):
            raise ValueError(
                "its physical groups hold a closed surface and no volume, so gmsh would save only that "
                "surface, and shells are not supported; to mesh the body, put it in a Physical Volume"
            )
        if not named:  # In 3D the groups may have been meant as a shell.
            note = f"No physical group of the mesh has {top}D cells, so all its parts were kept."
            (warnings if top == 3 else notes).append(note)
        entities = named or entities
    if not all(len(model.mesh.getElementTypes(*entity)) for entity in entities):
        model.mesh.generate(top)
    return entities


def _choose_med_mesh(gmsh: ModuleType, source: str, warnings: list[str]) -> None:
    """The last of the highest dimension. gmsh passes over some types of cell without a word."""
    import h5py

    model, dimensions = gmsh.model, {}
    for name in model.list()[:0:-1]:
        model.setCurrent(name)
        dimensions[name] = model.getDimension()
    model.setCurrent(name := max(dimensions, key=dimensions.__getitem__))
    if len(dimensions) > 1:
        warnings.append(f"The mesh is {name!r}, one of {len(dimensions)} in its file.")
    paths: list[str] = []
    with h5py.File(source, "r") as file:
        file["ENS_MAA"].get(name, file["ENS_MAA"]).visit(paths.append)
    for code, kind in _UNREAD_MED_CELLS.items():
        if any(path.endswith(f"MAI/{code}") for path in paths):
            raise ValueError(f"it has {kind}, which are not supported; in Salome, convert or split them")


def _require_one_order(gmsh: ModuleType) -> None:
    """gmsh overruns its arrays if the cells of one shape in an entity differ in their number of nodes."""
    mesh = gmsh.model.mesh
    for kind, tag in ((k, t) for dim, t in gmsh.model.getEntities() for k in mesh.getElementTypes(dim, t)):
        # These are sums over the nodes, and over the corners. A cell about the origin tells nothing.
        whole, corners = (mesh.getBarycenters(kind, tag, True, only).reshape(-1, 3) for only in (False, True))
        has_more = (whole != corners).any(axis=1)[np.abs(corners).max(axis=1) > 1e-6 * np.ptp(corners)]
        if has_more.any() and not has_more.all():
            raise ValueError(
                "it mixes cells of first and second order; convert all to one, or save it as .unv"
            )


def _complaints(gmsh: ModuleType) -> list[str]:
    """gmsh goes on after these with no more than a line in its log."""
    log = "\n".join(gmsh.logger.get())
    if missing := re.search(r"Unable to open file .*", log):
        raise ValueError(missing[0])
    losses = dict.fromkeys(re.findall(r"(?im)^Warning: *(.*unknown .* physical.*)", log))
    return [f"A group of the mesh loses a member. gmsh says: {loss}." for loss in losses]


def _corners(gmsh: ModuleType, kind: int, nodes: np.ndarray) -> np.ndarray:
    """The node tags of the elements' corners in Basix's order, which sorts them by z, y and x."""
    _, dim, _, count, reference, corners = gmsh.model.mesh.getElementProperties(kind)
    order = np.lexsort(reference.reshape(count, -1)[:corners].T) if dim else [0]
    return nodes.reshape(-1, count)[:, order].astype(np.int64)


def _curved_nodes(gmsh: ModuleType, kind: int, tag: int, cell_type: str, order: int) -> np.ndarray:
    import basix

    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], order, basix.LagrangeVariant.equispaced
    )
    nodes = np.asarray(element.points)
    reference = np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])])
    # Along these axes gmsh's reference cell runs from -1 to 1, and its pyramid's apex is over the centre.
    axes = {
        "interval": [0],
        "quadrilateral": [0, 1],
        "hexahedron": [0, 1, 2],
        "prism": [2],
        "pyramid": [0, 1],
    }
    for axis in axes.get(cell_type, ()):
        reference[:, axis] = 2 * reference[:, axis] - 1 + (reference[:, 2] if cell_type == "pyramid" else 0)
    return gmsh.model.mesh.getJacobians(kind, reference.ravel(), tag)[2].reshape(-1, element.dim, 3)


def _cells(gmsh: ModuleType, entities: list[Entity], scale: float) -> dict[str, np.ndarray]:
    """Under "cells TYPE" the node tags of their corners, and under "curved TYPE" all nodes' coordinates."""
    mesh = gmsh.model.mesh
    parts = [(kind, tag) for dim, tag in entities for kind in mesh.getElementTypes(dim, tag)]
    if not parts:
        raise ValueError("it holds no cells; mesh the geometry before saving")
    order = max(mesh.getElementProperties(kind)[2] for kind, _ in parts)
    blocks: dict[str, list[np.ndarray]] = {}
    for kind, tag in parts:
        name = mesh.getElementProperties(kind)[0]
        if (cell_type := _CELL_TYPES.get(name.split()[0])) is None:
            raise ValueError(f"it has cells of type {name}; use the types {', '.join(_CELL_TYPES.values())}")
        corners = _corners(gmsh, kind, mesh.getElementsByType(kind, tag)[1])
        blocks.setdefault(f"cells {cell_type}", []).append(corners)
        if order > 1:
            nodes = _curved_nodes(gmsh, kind, tag, cell_type, order)
            blocks.setdefault(f"curved {cell_type}", []).append(scale * nodes)
    return {key: np.concatenate(arrays) for key, arrays in blocks.items()}


def _groups(gmsh: ModuleType, members: Iterable[tuple[str, Entity]]) -> dict[str, np.ndarray]:
    """Under "group DIM CORNERS NAME", the node tags of the corners of each group's elements."""
    blocks: dict[str, list[np.ndarray]] = {}
    for name, (dim, tag) in members:
        kinds, _, nodes = gmsh.model.mesh.getElements(dim, tag)
        for corners in (_corners(gmsh, *block) for block in zip(kinds, nodes, strict=True)):
            blocks.setdefault(f"group {dim} {corners.shape[1]} {name}", []).append(corners)
    return {key: np.concatenate(arrays) for key, arrays in blocks.items()}


def _members(gmsh: ModuleType, source: str, tags_by_element: bool) -> list[tuple[str, Entity]]:
    """The name of a group for each of its entities."""
    model = gmsh.model
    names = {group: model.getPhysicalName(*group) or str(group[1]) for group in model.getPhysicalGroups()}
    if source.endswith(".med"):  # whose names are padded
        names = {group: name.strip() for group, name in names.items()}
    if not tags_by_element:
        entities = model.getEntitiesForPhysicalGroup
        return [(name, (dim, tag)) for (dim, group), name in names.items() for tag in entities(dim, group)]
    # gmsh gives an entity every group that one of its elements has. So read again, with groups as entities.
    gmsh.clear()
    gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.merge(source)
    present = set(model.getEntities())
    return [(name, group) for group, name in names.items() if group in present]


def _elements(gmsh: ModuleType) -> dict[str, np.ndarray]:
    """Under "elements DIM CORNERS" all their tags and corners, and under "between" their other nodes."""
    blocks: dict[str, list[np.ndarray]] = {"between": []}
    for kind, tags, nodes in zip(*gmsh.model.mesh.getElements(), strict=True):
        corners = _corners(gmsh, kind, nodes)
        key = f"elements {gmsh.model.mesh.getElementProperties(kind)[1]} {corners.shape[1]}"
        blocks.setdefault(key, []).append(np.column_stack([tags.astype(np.int64), corners]))
        blocks["between"].append(np.setdiff1d(nodes.astype(np.int64), corners))
    return {key: np.concatenate(arrays) for key, arrays in blocks.items()}


def _read(gmsh: ModuleType, source: str, tags_by_element: bool) -> dict[str, np.ndarray]:
    model, notes, warnings, scale = gmsh.model, list[str](), list[str](), 1.0
    if source.endswith(".geo"):
        entities, scale = _saved_entities(gmsh, notes, warnings), gmsh.option.getNumber("Mesh.ScalingFactor")
    else:
        if source.endswith(".med"):
            _choose_med_mesh(gmsh, source, warnings)
        _require_one_order(gmsh)
        top = max(
            (model.mesh.getElementProperties(kind)[1] for kind in model.mesh.getElementTypes()), default=0
        )
        if top and model.getDimension() > top and model.getPhysicalGroups():
            raise ValueError(
                f"its {model.getDimension()}D cells were not saved; put them in a physical group too"
            )
        entities = model.getEntities(top) if top else []
    tags, coordinates, _ = model.mesh.getNodes()
    arrays = {"tags": tags.astype(np.int64), "points": scale * coordinates.reshape(-1, 3)}
    arrays |= {
        "notes": np.array(notes, dtype=str),
        "warnings": np.array(warnings + _complaints(gmsh), dtype=str),
    }
    arrays |= _cells(gmsh, entities, scale)
    if source.endswith((".med", ".unv")):
        arrays |= _elements(gmsh)
    if source.endswith(".unv"):
        return arrays
    return arrays | _groups(gmsh, _members(gmsh, source, tags_by_element))


def main(target: str, source: str, parameters: dict[str, float], tags_by_element: bool) -> None:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MedImportGroupsOfNodes", 1)
        gmsh.logger.start()
        _open(gmsh, source, parameters)
        arrays = _read(gmsh, source, tags_by_element)
    except Exception as error:  # gmsh raises nothing narrower
        sys.exit(" ".join(str(error).split()) or "gmsh finds it damaged")
    # Names may hold anything, which the keys of an archive may not.
    np.savez(target, *arrays.values(), names=list(arrays))


if __name__ == "__main__":
    main(sys.argv[1], **json.load(sys.stdin))
