"""Reading XDMF meshes with their tags, as DOLFINx, meshio and ParaView write them."""

import xml.etree.ElementTree as ET
from collections import defaultdict
from pathlib import Path

import numpy as np

from fenicsuq.cache import Arrays
from fenicsuq.errors import InputError
from fenicsuq.geometry.geometry import reference_corners
from fenicsuq.geometry.processes import read_apart
from fenicsuq.geometry.raw_mesh import DIMENSIONS, RawMesh, listing
from fenicsuq.geometry.topology import Numbers
from fenicsuq.geometry.vtk_cells import VtkCells, add_cell_data, joined_pieces, parsed_xml, raw_mesh

_XDMF_TYPES = {name: name for name in DIMENSIONS} | {"polyline": "interval", "edge": "interval"}
_XDMF_TYPES |= {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_XDMF_TYPES |= {"polyvertex": "point", "wedge": "prism"}
_ON_CELLS = "Attribute[@Center='Cell']"

# In a mixed topology: a cell's code -> its type and number of nodes. After 1 and 2 comes that number too.
_MIXED = {1: ("point", 1), 2: ("interval", 2), 4: ("triangle", 3), 5: ("quadrilateral", 4)}
_MIXED |= {6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8)}
_MIXED |= {34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6), 37: ("quadrilateral", 8)}
_MIXED |= {38: ("tetrahedron", 10), 39: ("pyramid", 13), 40: ("prism", 15), 41: ("prism", 18)}
_MIXED |= {48: ("hexahedron", 20), 50: ("hexahedron", 27)}


def read_xdmf(file: Path, content: bytes) -> RawMesh:
    """Each whole-number value of a tag is a group named by it."""
    root = parsed_xml(content, "XDMF")
    try:
        return _read_grids(file, root)
    except InputError:
        raise
    except (ValueError, LookupError, SyntaxError) as error:
        raise InputError(f"it is not a sound XDMF mesh ({error})") from None


def _read_grids(file: Path, root: ET.Element) -> RawMesh:
    """The mesh is the first grid, or all of a spatial collection. Other grids give tags on its points."""
    for item in root.iterfind(".//*[@Reference]"):
        path = (item.text or "").strip() if item.attrib["Reference"] == "XML" else item.attrib["Reference"]
        if (target := root.find(path.removeprefix("/Xdmf/"))) is not None:
            item.attrib, item.text, item[:] = dict(target.attrib), target.text, list(target)
    grids = [grid for grid in root.iter("Grid") if _has_cells(grid)]
    if not grids or grids[0].find("Geometry") is None:
        raise InputError("it has no grid with a topology and a geometry")
    owner = next(parent for parent in root.iter() if grids[0] in parent)
    is_spatial = owner.tag == "Grid" and owner.get("CollectionType", "Spatial") == "Spatial"
    pieces = [grid for grid in grids if grid in owner] if is_spatial else grids[:1]
    heavy = _heavy_data(file, grids, pieces)
    layouts = [_topology(heavy, grid) for grid in pieces]
    points, nodes = joined_pieces(
        [_points(heavy, grid.findall("Geometry")[0]) for grid in pieces],
        [np.concatenate([part.nodes.ravel() for part in parts]) for parts in layouts],
    )
    for parts, stream in zip(layouts, nodes, strict=True):
        for part, some in zip(
            parts, np.split(stream, np.cumsum([p.nodes.size for p in parts])), strict=False
        ):
            part.nodes[:] = some.reshape(part.nodes.shape)
    raw = raw_mesh(points, [part for parts in layouts for part in parts])
    _add_tags(raw, heavy, list(zip(pieces, layouts, strict=True)))
    others = [grid for grid in grids if grid not in pieces]
    for grid in others if len(pieces) == 1 else ():
        if grid.find(_ON_CELLS) is not None:
            _add_tags(raw, heavy, [(grid, _topology(heavy, grid))])
    if unused := [grid.get("Name", "") for grid in others if len(pieces) > 1 or grid.find(_ON_CELLS) is None]:
        raw.notes.append(f"The mesh is the first in its file, and leaves out these grids: {listing(unused)}.")
    return raw


def _has_cells(grid: ET.Element) -> bool:
    """The XDMF library gives a collection a topology too, which is empty."""
    return any("NoTopology" not in topology.attrib.values() for topology in grid.iterfind("Topology"))


def _add_tags(raw: RawMesh, heavy: Arrays, grids: list[tuple[ET.Element, list[VtkCells]]]) -> None:
    data = defaultdict[str, list[tuple[VtkCells, np.ndarray]]](list)
    for grid, parts in grids:
        for attribute in grid.iterfind(_ON_CELLS):
            values = _data(heavy, attribute)[0].ravel()
            if 0 < len(values) == sum(len(part.nodes) for part in parts):
                data[str(attribute.get("Name"))] += [(part, values[part.places]) for part in parts]
    for label, pairs in data.items():
        add_cell_data(raw, label, pairs)


def _points(heavy: Arrays, geometry: ET.Element) -> np.ndarray:
    layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    items = _data(heavy, geometry)
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([item.ravel() for item in items])
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry is of type {layout}; write it as XY, XYZ or X_Y_Z")
    return items[0] if items[0].ndim == 2 and items[0].shape[1] > 1 else items[0].reshape(-1, len(layout))


def _topology(heavy: Arrays, grid: ET.Element) -> list[VtkCells]:
    topology = grid.find("Topology")
    assert topology is not None
    name = topology.get("TopologyType") or topology.get("Type") or "unknown"
    family, _, width = name.lower().partition("_")
    if family != "mixed" and family not in _XDMF_TYPES:
        raise InputError(f"it has cells of type {name}; write cells of the types {', '.join(DIMENSIONS)}")
    nodes, first = _data(heavy, topology)[0].astype(np.int64), int(topology.get("BaseOffset", 0))
    if family == "mixed":
        return _mixed(nodes.ravel(), first)
    cell_type = _XDMF_TYPES[family]
    if nodes.ndim == 1:
        count = int(topology.get("NumberOfElements") or topology.get("Dimensions", "0").split()[0])
        usual = int(width or topology.get("NodesPerElement") or len(reference_corners(cell_type)))
        nodes = nodes.reshape(count, -1) if count else nodes.reshape(-1, usual)
    return [VtkCells(cell_type, nodes - first, np.arange(len(nodes)))]


def _mixed(stream: Numbers, first: int) -> list[VtkCells]:
    numbers, place, codes, starts = stream.tolist(), 0, [], []
    while place < len(numbers):
        code = numbers[place]
        if code not in _MIXED or (code <= 2 and numbers[place + 1] != code):
            raise InputError(f"its mixed topology has a polygon, a polyline or another cell of code {code}")
        codes.append(code)
        starts.append(place + (2 if code <= 2 else 1))
        place = starts[-1] + _MIXED[code][1]
    rows = {_MIXED[code]: np.flatnonzero(np.equal(codes, code)) for code in dict.fromkeys(codes)}
    return [
        VtkCells(cell_type, stream[np.take(starts, some)[:, None] + np.arange(width)] - first, some)
        for (cell_type, width), some in rows.items()
    ]


def _data(heavy: Arrays, parent: ET.Element) -> list[np.ndarray]:
    arrays = []
    for item in parent.iterfind("DataItem"):
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        storage = "a function or slab of others" if item.find("DataItem") is not None else storage
        if storage not in ("XML", "HDF"):
            raise InputError(f"its data are stored as {storage}; write them as HDF or XML")
        values = heavy[text] if storage == "HDF" else np.array(text.split(), dtype=float)
        arrays.append(values.reshape([int(size) for size in item.attrib["Dimensions"].split()]))
    if not arrays:
        raise InputError("a topology, geometry or attribute has no DataItem")
    return arrays


def _heavy_data(file: Path, grids: list[ET.Element], pieces: list[ET.Element]) -> Arrays:
    """The arrays of the mesh and its tags that lie in HDF5 files, by the text that points to them."""
    parents = [grid.find("Geometry") for grid in pieces]
    for grid in grids:
        parents += [grid.find("Topology"), *grid.iterfind(_ON_CELLS)]
    items = [item for parent in parents if parent is not None for item in parent.iterfind("DataItem")]
    texts = {(item.text or "").strip() for item in items if item.get("Format") == "HDF"}
    places = {text: str(file.parent / text) for text in texts}
    arrays = read_apart("hdf", list(places.values())) if places else {}
    return {text: arrays[place] for text, place in places.items()}
