"""Quadrature nodes for Nyström's method, evenly spread in units of the correlation length."""

import numpy as np

from fenicsuq.fields.region import (
    Box,
    MeshLike,
    Region,
    Submesh,
    bounding_box,
    cell_dimension,
    cell_extents,
    equalised,
    quadrature,
    round_off,
    sides_of,
    tensor_points,
    volume,
)
from fenicsuq.model import Array


def grid_shape(box: Box, lengths: Array, nodes: float) -> np.ndarray:
    """Even counts per axis, of about `nodes` in all. An axis too thin for its share still gets a few."""
    sides = equalised(sides_of(box) / lengths, round_off(box))
    shape = np.empty(len(sides), dtype=int)
    for done, axis in enumerate(np.argsort(sides)):
        remaining = np.sort(sides)[done:]
        count = sides[axis] * (nodes / remaining.prod()) ** (1 / len(remaining))
        shape[axis] = max(4, 2 * np.ceil(count / 2 * (1 - round_off(box)) - 1e-6))
        nodes /= shape[axis]
    return shape


def box_nodes(box: Box, shape: np.ndarray) -> tuple[Array, Array]:
    """The midpoint rule: nodes (n, dim) and weights (n,)."""
    fractions = tensor_points([(np.arange(count) + 0.5) / count for count in shape])
    return box.lower + fractions * sides_of(box), np.full(len(fractions), volume(box) / len(fractions))


def region_nodes(region: Region, lengths: Array, count: int) -> tuple[Array, Array]:
    """About `count` nodes (n, dim), and their weights (n,)."""
    if isinstance(region, Box):
        return box_nodes(region, grid_shape(region, lengths, count))
    return mesh_nodes(region, lengths, count)


def mesh_nodes(mesh: MeshLike, lengths: Array, nodes: int) -> tuple[Array, Array]:
    """About `nodes` nodes, however fine the mesh: its volume and centroid within each cell of a grid."""
    box = bounding_box(mesh)
    grid_cells = nodes * volume(box) / volume(mesh)
    if cell_dimension(mesh) < len(lengths):
        grid_cells = (2 * nodes) ** (len(lengths) / cell_dimension(mesh))
    while True:
        points, weights = _lumped(mesh, box, grid_shape(box, lengths, grid_cells))
        if len(weights) <= 1.25 * nodes:
            return points, weights
        grid_cells *= nodes / len(weights)  # a thin region cuts more cells than its volume suggests


def _lumped(mesh: MeshLike, box: Box, shape: np.ndarray) -> tuple[Array, Array]:
    spacing = sides_of(box) / shape
    crossed = (cell_extents(mesh) / spacing).max(axis=1)
    orders = np.clip(np.ceil(3 * crossed), 2, 2e6 ** (1 / cell_dimension(mesh)) // 8).astype(int)
    bins, moments = [], []
    for order in np.unique(orders):
        for points, weights in quadrature(
            Submesh(mesh.points, mesh.cells[orders == order], mesh.cell_type), order
        ):
            place = np.ravel_multi_index(
                tuple(((points - box.lower) / spacing).astype(int).T), shape, mode="clip"
            )
            used, sums = _sum_by(place, np.vstack([weights, weights * points.T]))
            bins.append(used)
            moments.append(sums)
    sums = _sum_by(np.concatenate(bins), np.hstack(moments))[1]
    sums = sums[:, sums[0] > 0]
    return (sums[1:] / sums[0]).T.copy(), sums[0]


def _sum_by(labels: np.ndarray, rows: Array) -> tuple[np.ndarray, Array]:
    used, inverse = np.unique(labels, return_inverse=True)
    return used, np.array([np.bincount(inverse, row) for row in rows])
