"""The mesh that Abaqus input amounts to, with its sets and surfaces as groups."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fenicsuq.errors import InputError
from fenicsuq.geometry.abaqus.assembly import assemble
from fenicsuq.geometry.abaqus.cards import read_cards
from fenicsuq.geometry.abaqus.definitions import Definitions, Key, NamedSet
from fenicsuq.geometry.abaqus.elements import FACES, MAY_BE_FLAT, SHAPES, in_vtk_order
from fenicsuq.geometry.geometry import SurfaceName
from fenicsuq.geometry.raw_mesh import DIMENSIONS, RawMesh, listing
from fenicsuq.geometry.topology import Numbers, joined
from fenicsuq.geometry.vtk_cells import VtkCells, add_node_set, cells_by_type, raw_mesh
from fenicsuq.text_files import decode

_FLAT = 1e-6  # of an element's width; Abaqus/CAE writes coordinates in single precision
_TIED = 1e-3  # of the least distance between the nodes of a tied surface
_CONSTRAINTS = {"EQUATION": "*Equation", "MPC": "*MPC", "EMBEDDEDELEMENT": "*Embedded Element"}

type _Shapes = dict[int, tuple[str, list[int]]]
"""An element's tag -> its type of cell, and its rows of the points in VTK's order."""


def read_abaqus(file: Path, content: bytes) -> RawMesh:
    notes, warnings = list[str](), list[str]()
    cards = read_cards(file, decode(content), notes)
    model = assemble(cards, notes)
    if not model.elements:
        raise InputError("it has no *Element; of the formats that end in .inp, only Abaqus's is read")
    points, rows = np.reshape(list(model.nodes.values()), (-1, 3)), {t: n for n, t in enumerate(model.nodes)}
    shapes = _shapes(model, points, rows, warnings)
    if model.ties:
        same = _tied_nodes(model, shapes, points, rows, warnings)
        rows = {tag: same[row] for tag, row in rows.items()}
        shapes = {tag: (shape, [same[row] for row in nodes]) for tag, (shape, nodes) in shapes.items()}
    types, nodes = zip(*shapes.values(), strict=True)
    parts = cells_by_type(np.array(types), np.cumsum([*map(len, nodes)]), np.concatenate(nodes))
    raw = raw_mesh(points, parts)
    raw.notes, raw.warnings = notes, warnings
    used = set(np.concatenate(nodes).tolist())
    if unused := [model.label(tag) for tag, row in rows.items() if row not in used]:
        notes.append(f"The mesh leaves out nodes of no cell, such as reference points: {listing(unused)}.")
    if constraints := sorted({_CONSTRAINTS[card.keyword] for card in cards if card.keyword in _CONSTRAINTS}):
        notes.append(f"The constraints in the mesh's file ({', '.join(constraints)}) are not applied.")
    _add_groups(raw, model, parts, shapes, {tag: row for tag, row in rows.items() if row in used})
    return raw


def _shapes(model: Definitions, points: np.ndarray, rows: dict[int, int], warnings: list[str]) -> _Shapes:
    """The cells, and the elements of lower dimension that lie on them."""
    shapes: _Shapes = {}
    for tag, (name, dim, tags) in model.elements.items():
        if missing := [node for node in tags if node not in rows]:
            raise InputError(
                f"its element {model.label(tag)} has the node {model.label(missing[0])}, which is not defined"
            )
        nodes = [rows[node] for node in tags]
        if dim is not None and MAY_BE_FLAT.match(name):
            extents = np.linalg.svd(points[nodes] - points[nodes[0]], compute_uv=False)
            spanned = int(np.sum(extents > _FLAT * extents[0]))
            is_folded = len(np.unique(points[nodes], axis=0)) <= len(nodes) / 2  # both faces coincide
            dim = None if is_folded or spanned < dim else spanned
        if dim and (shape := SHAPES[dim].get(len(nodes))):
            shapes[tag] = shape, in_vtk_order(dim, nodes)
    if not shapes:
        raise InputError(f"its elements ({listing({e.name for e in model.elements.values()})}) fill no space")
    top = max(DIMENSIONS[shape] for shape, _ in shapes.values())
    on_cells = {row for shape, nodes in shapes.values() if DIMENSIONS[shape] == top for row in nodes}
    shapes = {tag: element for tag, element in shapes.items() if on_cells.issuperset(element[1])}
    if lost := Counter(element.name for tag, element in model.elements.items() if tag not in shapes):
        counts = ", ".join(f"{count:,} of type {name}" for name, count in lost.items())
        warnings.append(
            f"The mesh leaves out elements that are no {top}D cells and no sides of one: {counts}."
        )
    if own := {model.elements[tag].name for tag in shapes} & model.user_sizes.keys():
        warnings.append(f"User elements ({listing(own)}) are taken to number their nodes as Abaqus's own do.")
    return shapes


def _tied_nodes(
    model: Definitions, shapes: _Shapes, points: np.ndarray, rows: dict[int, int], warnings: list[str]
) -> list[int]:
    """The row that each point becomes, when tied surfaces are joined if the nodes of one all have a twin."""
    pairs = [np.empty((0, 2), dtype=int)]
    for name, keys in model.ties:
        sides = [_nodes_of(model.sets[key].members, shapes, rows) for key in keys if key in model.sets]
        if len(sides) == 2 and min(map(len, sides)) > 1:
            fewer, more = sorted(sides, key=len)
            tree = KDTree(points[more])
            distances, twins = tree.query(points[fewer])
            if distances.max() <= _TIED * tree.query(points[more], 2)[0][:, 1].min():
                pairs.append(np.column_stack([fewer, more[twins]]))
                continue
        warnings.append(
            f"The mesh's *Tie {name} is not applied, since the nodes of its surfaces do not match."
        )
    return joined(len(points), np.concatenate(pairs)).tolist()


def _nodes_of(surface: list[tuple[int, str]], shapes: _Shapes, rows: dict[int, int]) -> Numbers:
    """The corners of a surface's faces, or its own nodes."""
    nodes = [rows[tag] for tag, face in surface if face == "NODE" and tag in rows]
    return np.unique(nodes + [row for _, face in _faces(surface, shapes) for row in face]).astype(int)


def _faces(surface: list[tuple[int, str]], shapes: _Shapes) -> list[tuple[int, tuple[int, ...]]]:
    """The dimension and the corners of each."""

    def sides(shape: str, nodes: list[int]) -> list[tuple[int, ...]]:
        return [tuple(nodes[int(digit) - 1] for digit in face) for face in FACES[shape].split()]

    top, faces = max(DIMENSIONS[shape] for shape in {shape for shape, _ in shapes.values()}), []
    cells = (e for e in shapes.values() if DIMENSIONS[e[0]] == top) if any(not f for _, f in surface) else ()
    uses = Counter(frozenset(face) for cell in cells for face in sides(*cell))
    for tag, label in surface:
        if label == "NODE" or tag not in shapes:
            continue
        shape, nodes = shapes[tag]
        dim, own = DIMENSIONS[shape], sides(shape, nodes)
        if label in ("SPOS", "SNEG") or (not label and dim < top):  # the shell or the beam itself
            faces.append((dim, tuple(nodes[n] for n in (0, 1, 3, 2) if n < len(own))))
        elif not label:
            faces += [(dim - 1, face) for face in own if uses[frozenset(face)] == 1]
        elif (place := label.lstrip("SEND")).isdecimal() and 0 < int(place) <= len(own):
            faces.append((dim - 1, own[int(place) - 1]))
        else:
            raise InputError(f"a *Surface names the face {label} of a {shape}, which is not supported")
    return faces


def _add_groups(
    raw: RawMesh, model: Definitions, parts: list[VtkCells], shapes: _Shapes, rows: dict[int, int]
) -> None:
    """`rows` has the nodes of the cells."""
    tags, emptied, reduced = np.array(list(shapes)), list[str](), list[str]()
    for key, name in _group_names(model).items():
        kind, members = key[0], model.sets[key].members
        nodes, elements = (members, []) if kind == "NSET" else ([], members)
        if kind == "SURFACE":
            nodes, elements = ([tag for tag, face in members if (face == "NODE") == b] for b in (True, False))
            if name in raw.node_sets and not np.array_equal(
                raw.node_sets[name], _nodes_of(members, shapes, rows)
            ):
                name = f"surface:{name}"
            name = name if name in raw.node_sets else SurfaceName(name)
            faces = defaultdict(list)
            for dim, face in _faces(members, shapes):
                faces[dim, len(face)].append(face)
            for (dim, _), corners in faces.items():
                raw.groups.setdefault((dim, name), []).append(np.array(corners))
        for part in parts if kind == "ELSET" else ():
            if (is_member := np.isin(tags[part.places], elements)).any():
                raw.groups.setdefault((part.dim, name), []).append(part.corners[is_member])
        kept = [rows[tag] for tag in nodes if tag in rows]
        if kept:
            add_node_set(raw, name, np.array(kept), parts)
        if key in model.bodies:
            raw.bodies.add(name)
        count = len(kept) + sum(tag in shapes for tag in elements)
        if count < max(len(members), 1):
            (reduced if count else emptied).append(name)
    if emptied:
        raw.notes.append(f"These sets or surfaces lie on no cell, so they are no groups: {listing(emptied)}.")
    if reduced:
        raw.notes.append(f"These groups leave out members that belong to no cell: {listing(reduced)}.")


def _group_names(model: Definitions) -> dict[Key, str]:
    """An instance's set is Instance.Set if another has its name. Each of several instances is a set too."""
    by_instance = defaultdict(list)
    for tag in model.elements:
        by_instance[model.instance_of(tag)].append(tag)
    by_instance.pop("", None)
    for instance, tags in by_instance.items() if len(by_instance) > 1 else ():
        model.sets.setdefault(("ELSET", "", instance.upper()), NamedSet(instance, tags))
    scopes, names = Counter((kind, name) for kind, _, name in model.sets), {}
    for key, named in sorted(model.sets.items(), key=lambda item: item[0][0] == "SURFACE"):
        kind, instance, capitals = key
        outer = model.sets.get((kind, "", capitals))
        is_repeated = outer and len(by_instance) == 1 and set(outer.members) == set(named.members)
        is_plain = not instance or is_repeated or scopes[kind, capitals] == 1
        names[key] = named.name if is_plain else f"{instance}.{named.name}"
    return names
