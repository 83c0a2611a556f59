"""Where a Dirichlet condition holds: on named groups, at points, or where a function of x says."""

import numbers
from collections.abc import Iterator, Sequence

import numpy as np

from fenicsuq.errors import InputError, require_choice
from fenicsuq.geometry.marking import Marker, marked_entities, require_vertices_at, vertices_at
from fenicsuq.geometry.mesh import Mesh, warn
from fenicsuq.geometry.parts import MeshPart
from fenicsuq.geometry.topology import Numbers

type Place = str | float | Marker | np.ndarray | Sequence[Place]

_LOOSE_MARKER = (
    "np.isclose is that loose on a tiny mesh or far from the origin, unless you give it rtol=0 and an atol "
    'to suit the mesh; the whole boundary is called "boundary"'
)


def entities_of(part: MeshPart, place: Place) -> Iterator[tuple[int, Numbers]]:
    """Dimensions, and the corners of the part's entities of that dimension."""
    if callable(place):
        yield from enumerate(_marked(part, place))
    elif (point := _as_point(part, place)) is not None:
        yield 0, require_vertices_at(part, point)[:, None]
    elif isinstance(place, list | tuple | np.ndarray):
        if not len(place):
            raise InputError("a boundary condition needs the name of at least one group")
        for one in place:
            yield from entities_of(part, one)
    else:
        yield _group(part.mesh, str(place))


def _group_names(mesh: Mesh) -> list[str]:
    return list(dict.fromkeys([*mesh.point_groups, *mesh.facet_groups, "boundary", *mesh.cell_groups]))


def _group(mesh: Mesh, name: str) -> tuple[int, Numbers]:
    require_choice("group", name, _group_names(mesh))
    if name in mesh.facet_groups or name == "boundary":
        return mesh.dim - 1, mesh.facets_in(name)
    if name in mesh.point_groups:
        return 0, mesh.point_groups[name][:, None]
    return mesh.dim, mesh.cells[mesh.cells_in(name)]


def _as_point(part: MeshPart, place: Place) -> np.ndarray | None:
    """Whole numbers may also be the names of groups. They are, in a list or if the mesh has such groups."""
    mesh = part.base
    entries = list(place) if isinstance(place, list | tuple | np.ndarray) else [place]
    if not entries or not all(isinstance(entry, numbers.Real) for entry in entries):
        return None
    point = np.array(entries, dtype=float)
    fits = mesh.dim <= len(point) <= 3 and np.isfinite(point).all() and not point[mesh.dim :].any()
    if all(isinstance(entry, numbers.Integral) for entry in entries):
        are_groups = [str(entry) in _group_names(mesh) for entry in entries]
        if not fits or isinstance(place, numbers.Real) or (isinstance(place, list) and any(are_groups)):
            return None
        if all(are_groups) and len(set(entries)) == len(entries):
            if any(part.gather(len(vertices_at(part, point[: mesh.dim])))):
                warn([f"{place!r} is taken as groups; for the point, write {tuple(point.tolist())}."])
            return None
    if not fits:
        raise InputError(f"a point of this mesh needs {mesh.dim} finite coordinates, not {place!r}")
    return point[: mesh.dim]


def _marked(part: MeshPart, marker: Marker) -> list[Numbers]:
    entities = marked_entities(part, marker)
    counts = len(entities[0]), len(entities[-1]), len(part.mesh.cells)
    vertices, cells, all_cells = np.sum(part.gather(counts), axis=0)
    if not vertices:
        raise InputError("the marker of a boundary condition is true at no vertex of the mesh")
    if cells == all_cells:
        raise InputError(f"the marker of a boundary condition is true on the whole mesh. {_LOOSE_MARKER}")
    if cells:
        warn([f"The marker of a boundary condition holds whole cells, which it fixes too. {_LOOSE_MARKER}."])
    return entities
