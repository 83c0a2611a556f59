"""From what a reader found to a `Mesh`, with a word on everything that is changed or lost."""

from dataclasses import replace

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.geometry import (
    CELL_DIMENSIONS,
    is_twisted,
    point_text,
    rounding,
    shape_functions,
    shape_values,
)
from fenicsuq.geometry.groups import Groups
from fenicsuq.geometry.mesh import Mesh, warn, warn_of_faults
from fenicsuq.geometry.raw_mesh import DIMENSIONS, CellBlock, RawMesh, listing
from fenicsuq.geometry.splitting import split_into_simplices
from fenicsuq.geometry.topology import Numbers, number_sets

# Shares of the mesh's extent that the digits of a text file may be off by
_FLAT_EXTENT = 1e-10  # in a coordinate
_STRAIGHT = 1e-9  # in the place of a middle node


def tidy(raw: RawMesh) -> Mesh:
    """The mesh of one cell type, without unused nodes, repeated cells and constant coordinates."""
    blocks = [_without_repeats(block) for block in raw.blocks]
    tags = np.unique(np.concatenate([block.corners.ravel() for block in blocks]))
    points = raw.coordinates(tags)
    axes = _varying_axes(points, blocks[0].cell_type)
    points = points[:, axes]
    blocks = [_on_vertices(block, tags, points, axes) for block in blocks]

    whole, parents, notes = blocks[0], np.arange(len(blocks[0].corners)), list(raw.notes)
    if len(blocks) > 1 or whole.cell_type not in CELL_DIMENSIONS or _is_collapsed(points, whole):
        points, whole, parents = split_into_simplices(points, blocks)
        found = ", ".join(f"{len(block.corners):,} of type {block.cell_type}" for block in blocks)
        notes.append(
            f"The mesh's cells ({found}) were split into {len(parents):,} of type {whole.cell_type}."
        )
    if between := [name for name, nodes in raw.node_sets.items() if not len(nodes)]:
        notes.append(
            f"These sets hold only nodes between corners, so they are no groups: {listing(between)}."
        )
    plain = Mesh(points, whole.corners, whole.cell_type, curved=whole.curved)
    _require_volume(plain)

    groups = Groups(raw, tags, plain, blocks, parents)
    warnings = [*raw.warnings, *groups.losses]
    mesh = replace(
        plain,
        cell_groups=groups.of_cells,
        facet_groups=groups.of_facets,
        point_groups=groups.of_points,
        notes=(*notes, *warnings),
    )
    warn(warnings)
    warn_of_faults(mesh)
    return mesh


def _is_collapsed(points: np.ndarray, block: CellBlock) -> bool:
    """Whether the cells repeat vertices to stand for other shapes, and are of no use as they are."""
    return is_twisted(points, block.corners, block.cell_type) and not np.diff(np.sort(block.corners)).all()


def _without_repeats(block: CellBlock) -> CellBlock:
    """MSH 2.2 repeats a cell for each group that it is in."""
    kept = np.sort(number_sets(block.corners - block.corners.min())[0])
    return CellBlock(
        block.cell_type, block.corners[kept], None if block.curved is None else block.curved[kept]
    )


def _varying_axes(points: np.ndarray, cell_type: str) -> Numbers:
    extent, dim = np.ptp(points, axis=0), DIMENSIONS[cell_type]
    beyond_noise = extent - np.maximum(_FLAT_EXTENT * extent.max(), rounding(points))
    if (count := np.count_nonzero(beyond_noise > 0)) > dim or len(extent) < dim:
        raise InputError(
            f"its {cell_type} cells span {count} directions, and curves and shells are not supported; "
            "if they are the boundary of a body, mesh the body too, and in gmsh put it in a physical group"
        )
    return np.sort(np.argsort(-beyond_noise)[:dim])


def _on_vertices(block: CellBlock, tags: Numbers, points: np.ndarray, axes: Numbers) -> CellBlock:
    """With vertex numbers for tags, and curved only if it is so beyond rounding."""
    straight = CellBlock(block.cell_type, np.searchsorted(tags, block.corners))
    if block.curved is None:
        return straight
    curved = block.curved[..., axes]
    nodes = shape_functions(block.cell_type, curved.shape[1]).points
    bulge = (
        curved - shape_values(block.cell_type, block.corners.shape[1], nodes)[0] @ points[straight.corners]
    )
    noise = np.maximum(_STRAIGHT * np.ptp(points, axis=0).max(), rounding(points))
    return straight if (np.abs(bulge) < noise).all() else replace(straight, curved=curved)


def _require_volume(mesh: Mesh) -> None:
    """A cell has none if rounding its coordinates could change the volume of its box by as much."""
    corners = mesh.points[mesh.cells]
    extents, noise = np.ptp(corners, axis=1), rounding(corners, axis=1)
    least = sum(noise[:, a] * np.delete(extents, a, axis=1).prod(axis=1) for a in range(mesh.dim))
    if (flat := np.flatnonzero(mesh.volumes <= least)).size:
        raise InputError(f"the cell at {point_text(mesh.midpoints[flat[0]])} has no volume")
