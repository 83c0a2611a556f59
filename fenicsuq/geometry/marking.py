"""Parts of a mesh that are given by where they lie: at a point, or where a function of x is true."""

from collections.abc import Callable

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.geometry import point_text, reference_corners, rounding, shape_values
from fenicsuq.geometry.mesh import Mesh
from fenicsuq.geometry.parts import MeshPart
from fenicsuq.geometry.refinement import child_facets
from fenicsuq.geometry.topology import Numbers, entities_among, local_entities, number_sets

type Marker = Callable[[np.ndarray], np.ndarray]
"""Points as DOLFINx passes them, (3, points) -> whether each is meant."""

_NAMED_VERTEX = 1e-6  # of the mesh's extent, so that six digits name a vertex on every level


def vertices_at(part: MeshPart, point: np.ndarray) -> Numbers:
    """The vertex at a point, or on a crack all that are there. None if there is none in this part."""
    distances = _distances(part, point)
    return np.flatnonzero(distances <= min(_NAMED_VERTEX, min(part.gather(distances.min())) + 1e-12))


def require_vertices_at(part: MeshPart, point: np.ndarray) -> Numbers:
    if not any(part.gather(len(vertices := vertices_at(part, point)))):
        distances = _distances(part, point)
        _, nearest = min(part.gather((distances.min(), part.mesh.points[distances.argmin()].tolist())))
        raise InputError(
            f"the mesh has no vertex at {point_text(point)}; the nearest is at "
            f"{point_text(np.array(nearest))}. To name groups by their numbers, give them as strings"
        )
    return vertices


def _distances(part: MeshPart, point: np.ndarray) -> np.ndarray:
    """Of each vertex, beyond rounding, in shares of the mesh's extent along each axis."""
    bounds = part.base.bounds
    beyond_rounding = np.maximum(np.abs(part.mesh.points - point) - rounding(bounds), 0)
    return np.linalg.norm(beyond_rounding / np.ptp(bounds, axis=0), axis=1)


def marked_entities(part: MeshPart, marker: Marker) -> list[Numbers]:
    """By dimension, the corners of the part's entities whose corners and middle are all marked."""
    mesh = part.mesh
    vertices = np.flatnonzero(_is_marked(marker, mesh.points))
    entities = []
    for dim in range(mesh.dim + 1):
        local = local_entities(mesh.cell_type, dim)
        cells, places = entities_among(mesh.cells, local, vertices)
        corners = mesh.cells[cells[:, None], local[places]]
        entities.append(corners[_is_marked(marker, _middles(mesh, cells, local[places]))] if dim else corners)
    cells, places = _marked_sides(part.base, marker)
    for _ in range(part.refinements):
        cells, places = child_facets(mesh.cell_type, cells, places)
    rows = part.rows(cells)
    sides = mesh.cells[rows[:, None], local_entities(mesh.cell_type, mesh.dim - 1)[places]]
    entities[-2] = np.concatenate([entities[-2], sides[rows >= 0]])
    return entities


def _marked_sides(mesh: Mesh, marker: Marker) -> tuple[Numbers, Numbers]:
    """The marked facets of the boundary, as cells and places in them.

    The middle of a facet misses a curved wall that its corners lie on, as do the vertices of finer levels.
    So corners suffice, unless all belong to wholly marked facets: then the facet only joins marked sides.
    """
    local = local_entities(mesh.cell_type, mesh.dim - 1)
    cells, places = entities_among(mesh.cells, local, np.flatnonzero(_is_marked(marker, mesh.points)))
    corners = mesh.cells[cells[:, None], local[places]]
    numbers = number_sets(corners)[1]
    is_whole = _is_marked(marker, _middles(mesh, cells, local[places]))
    is_chord = ~np.isin(corners, corners[is_whole]).all(axis=1)
    is_meant = (np.bincount(numbers)[numbers] == 1) & (is_whole | is_chord)
    return cells[is_meant], places[is_meant]


def _middles(mesh: Mesh, cells: Numbers, local: Numbers) -> np.ndarray:
    """Of the entities with the corners `local` in these cells. Equal coordinates stay exactly equal."""
    corners = mesh.points[mesh.cells[cells[:, None], local]]
    if mesh.curved is None or not len(cells):
        return corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)
    reference = reference_corners(mesh.cell_type)[local].mean(axis=1)
    weights = shape_values(mesh.cell_type, mesh.curved.shape[1], reference)[0]
    return corners[:, 0] + np.einsum("en,end->ed", weights.round(14), mesh.curved[cells] - corners[:, :1])


def _is_marked(marker: Marker, points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.zeros(0, dtype=bool)
    marks = np.asarray(marker(np.pad(points.T, [(0, 3 - points.shape[1]), (0, 0)])))
    if marks.dtype != bool or marks.shape != (len(points),):
        raise InputError("a marker must give True or False for each column of x, like np.isclose(x[0], 0)")
    return marks
