"""Finding what makes a mesh another domain than its user has in mind.

The number of cells that cover a point changes only across the boundary, or across a facet whose cells do not
lie on opposite sides of it. So one pass over the facets, and probes on both sides of the boundary, find all
overlaps. A probe just outside that lies in a cell shows parts that touch and are not joined.
"""

from collections.abc import Iterator

import numpy as np

from fenicsuq.cache import Arrays, cached_arrays
from fenicsuq.geometry.geometry import Geometry, area_vectors, point_text, reference_corners, shape_values
from fenicsuq.geometry.locating import cells_holding, inverses
from fenicsuq.geometry.topology import local_entities

_METHOD_VERSION = 1
_LEAST_CELLS_TO_CACHE = 10_000  # fewer are checked as fast as a file is read
_PROBE_DEPTH = 1e-4  # of the cell's least width
_TOWARDS_A_CORNER = 0.95  # from the middle of a facet; at the corner itself a probe would meet neighbours
_HOW_TO_JOIN = "In gmsh, BooleanFragments or Coherence joins parts."


def find_faults(mesh: Geometry) -> Iterator[str]:
    key = (_METHOD_VERSION, mesh.cell_type, mesh.points, mesh.cells, mesh.curved)
    is_large = len(mesh.cells) >= _LEAST_CELLS_TO_CACHE
    places = cached_arrays("faults", key, lambda: _places(mesh)) if is_large else _places(mesh)
    if len(touching := places["touching"]):
        yield (
            f"Parts of the mesh touch without sharing nodes, as at {point_text(touching[0])}, so "
            f"nothing passes between them there. That is right only for a crack. {_HOW_TO_JOIN}"
        )
    if len(overlaps := places["overlaps"]):
        yield (
            f"Cells of the mesh overlap, as at {point_text(overlaps[0])}, so a region counts twice, "
            f"and its cells are not joined to each other. {_HOW_TO_JOIN}"
        )
    if "boundary" in mesh.facet_groups:
        named = mesh.topology.find(mesh.facet_groups["boundary"])
        if len(missing := np.setdiff1d(mesh.topology.exterior, named)):
            where = point_text(mesh.points[mesh.topology.facets[missing[0]]].mean(axis=0))
            yield (
                f"The mesh's own group 'boundary' is not the whole boundary: it lacks {where}, for one. "
                "The name means that group; rename the group, and the name means the whole boundary."
            )


def _places(mesh: Geometry) -> Arrays:
    """The points at which parts touch without being joined, and those at which cells overlap."""
    origin = mesh.bounds[0]  # Far from it, rounding would swallow the depth of a probe.
    nodes = (mesh.points[mesh.cells] if mesh.curved is None else mesh.curved) - origin
    on_boundary, is_covered_inside, is_covered_outside = _probe(mesh, nodes)
    return {
        "touching": origin + on_boundary[is_covered_outside & ~is_covered_inside],
        "overlaps": np.concatenate([origin + on_boundary[is_covered_inside], _folds(mesh, nodes)]),
    }


def _reference_facets(cell_type: str) -> tuple[np.ndarray, np.ndarray]:
    """Their corners, (facets, corners, dim), and for each the sign that turns its area vector outwards."""
    corners = reference_corners(cell_type)
    facets = corners[local_entities(cell_type, corners.shape[1] - 1)]
    return facets, np.sign(np.sum(area_vectors(facets) * (facets[:, 0] - corners.mean(axis=0)), axis=1))


def _probe(mesh: Geometry, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points on the boundary, and whether another cell lies just inside of each, and just outside."""
    facets, signs = _reference_facets(mesh.cell_type)
    centres = facets.mean(axis=1, keepdims=True)
    reference = np.hstack([centres, centres + _TOWARDS_A_CORNER * (facets - centres)])
    table = shape_values(mesh.cell_type, nodes.shape[1], reference, 1)
    cells, places = mesh.topology.sides(mesh.topology.exterior)
    points, *tangents = table[:, places] @ nodes[cells]
    inverse = inverses(np.stack(tangents, axis=-1))
    normals = np.einsum("fa,fpad->fpd", (signs[:, None] * area_vectors(facets))[places], inverse)
    widths = 1 / np.linalg.norm(inverse, axis=(2, 3))
    steps = normals * (_PROBE_DEPTH * widths / np.linalg.norm(normals, axis=2))[..., None]
    is_regular = np.isfinite(widths)
    points, steps, owners = points[is_regular], steps[is_regular], cells[np.nonzero(is_regular)[0]]
    probes = np.concatenate([points - steps, points + steps])
    is_covered = cells_holding(mesh.cell_type, nodes, probes, np.tile(owners, 2)) >= 0
    return points, *is_covered.reshape(2, -1)


def _folds(mesh: Geometry, nodes: np.ndarray) -> np.ndarray:
    """The centres of the facets that have two cells on one side."""
    centre = reference_corners(mesh.cell_type).mean(axis=0)
    handedness = np.sign(np.linalg.det(shape_values(mesh.cell_type, nodes.shape[1], centre, 1)[1:] @ nodes))
    vectors = area_vectors(mesh.points[mesh.topology.facets])
    local, signs = local_entities(mesh.cell_type, mesh.dim - 1), _reference_facets(mesh.cell_type)[1]
    sides = np.empty(mesh.topology.cell_facets.shape)
    for place, facets in enumerate(mesh.topology.cell_facets.T):
        own = area_vectors(mesh.points[mesh.cells[:, local[place]]])
        sides[:, place] = handedness * signs[place] * np.einsum("cd,cd->c", own, vectors[facets])
    ahead, behind = (np.bincount(mesh.topology.cell_facets[is_on]) for is_on in (sides > 0, sides < 0))
    folded = np.concatenate([np.flatnonzero(ahead > 1), np.flatnonzero(behind > 1)])
    return mesh.points[mesh.topology.facets[folded]].mean(axis=1)
