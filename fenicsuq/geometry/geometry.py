"""Cells as plain arrays: where they lie, how large they are, and their named groups."""

import atexit
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from functools import cache, cached_property

import basix
import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, require_choice
from fenicsuq.geometry.topology import (
    Numbers,
    Topology,
    count_lone_facets,
    find_sets,
    local_entities,
    number_sets,
)

CELL_DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_CELLS_TO_INSPECT = 100  # for the order of their corners
_CELLS_TO_TABULATE = 2000  # so that their tables stay in the cache


@cache
def shape_functions(cell_type: str, nodes: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with this many equally spaced nodes."""
    for degree in range(1, 11):
        element = basix.create_element(
            basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant.equispaced
        )
        if element.dim == nodes:
            return element
    raise InputError(f"no Lagrange element on a {cell_type} has {nodes} nodes")


# This module may outlive Basix, which would then print a warning of leaked elements.
atexit.register(shape_functions.cache_clear)


class SurfaceName(str):
    """The name of a group that is a *Surface of Abaqus, and no set."""


@dataclass(frozen=True, eq=False, repr=False)
class MeshArrays:
    """What a `Mesh` and the `Geometry` behind it both hold."""

    points: np.ndarray
    """(vertices, dim)"""

    cells: Numbers
    """(cells, corners): vertices in Basix's order, which for quadrilaterals is a Z and not a circle."""

    cell_type: str

    _: KW_ONLY

    cell_groups: Mapping[str, Numbers] = field(default_factory=dict)
    """Name -> cell numbers."""

    facet_groups: Mapping[str, Numbers] = field(default_factory=dict)
    """Name -> (facets, corners) vertex numbers."""

    point_groups: Mapping[str, Numbers] = field(default_factory=dict)
    """Name -> vertex numbers."""

    curved: np.ndarray | None = None
    """(cells, nodes, dim): for curved cells, where the nodes of an equally spaced Lagrange element lie."""

    @property
    def dim(self) -> int:
        """The dimension: 1, 2 or 3."""
        return CELL_DIMENSIONS[self.cell_type]

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, dim): the lower and the upper corner of the bounding box."""
        points = self.points if self.curved is None else self.curved.reshape(-1, self.dim)
        return _read_only([points.min(axis=0), points.max(axis=0)], np.float64)


@dataclass(frozen=True, eq=False, repr=False)
class Geometry(MeshArrays):
    """Checked arrays, and all that is computed from them once."""

    def __post_init__(self) -> None:
        require_choice("cell type", self.cell_type, CELL_DIMENSIONS)
        corners = len(local_entities(self.cell_type, 0))
        self._set("points", _coordinates("points", self.points, ("vertices", self.dim)))
        self._set("cells", _numbers("the cells", self.cells, (corners,), "vertices", len(self.points)))
        if len(self.cells) == 0:
            raise InputError("a mesh needs at least one cell")
        if self.curved is not None:
            self._set("curved", _coordinates("curved", self.curved, (len(self.cells), "nodes", self.dim)))
        facet_corners = local_entities(self.cell_type, self.dim - 1).shape[1:]
        self._set_groups("cell_groups", (), "cells", len(self.cells))
        self._set_groups("facet_groups", facet_corners, "vertices", len(self.points))
        self._set_groups("point_groups", (), "vertices", len(self.points))
        self._require_facets()
        if is_twisted(self.points, self.cells, self.cell_type):
            raise InputError(
                f"the {self.cell_type} cells are twisted; their corners must be in Basix's order, "
                "which is a Z and not a circle: (0, 0), (1, 0), (0, 1), (1, 1)"
            )

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _set_groups(self, kind: str, row: tuple[int, ...], entities: str, count: int) -> None:
        groups = {}
        for name, rows in getattr(self, kind).items():
            numbers = _numbers(f"the group {name!r}", rows, row, entities, count)
            groups[name if isinstance(name, SurfaceName) else str(name)] = (
                numbers if row else _read_only(np.unique(numbers), np.int64)
            )
        self._set(kind, groups)

    def _require_facets(self) -> None:
        if not self.facet_groups:
            return
        local = local_entities(self.cell_type, self.dim - 1)
        is_used = np.zeros(len(self.points), dtype=bool)
        is_used[np.concatenate(list(self.facet_groups.values()))] = True
        near = self.cells[is_used[self.cells].any(axis=1)]
        facets = near[:, local].reshape(-1, local.shape[1])
        for name, rows in self.facet_groups.items():
            if len(strays := rows[find_sets(facets, rows) < 0]):
                raise InputError(
                    f"the vertices {strays[0].tolist()} in the group {name!r} are no cell's facet"
                )

    @property
    def degree(self) -> int:
        return 1 if self.curved is None else shape_functions(self.cell_type, self.curved.shape[1]).degree

    @cached_property
    def topology(self) -> Topology:
        return Topology(self.cells, self.cell_type, self.dim)

    @cached_property
    def digest(self) -> str:
        groups = self.cell_groups, self.facet_groups, self.point_groups
        return digest(self.points, self.cells, self.cell_type, groups, self.curved)

    @cached_property
    def fingerprint(self) -> str:
        """Stores of format 2 know a mesh without its surfaces. A form is known by those that it uses."""
        groups = [
            {name: members for name, members in some.items() if not isinstance(name, SurfaceName)}
            for some in (self.cell_groups, self.facet_groups, self.point_groups)
        ]
        return digest(self.points, self.cells, self.cell_type, groups, self.curved)

    @cached_property
    def exterior_count(self) -> int:
        """The facets of the boundary, counted without the memory that `topology` takes."""
        if "topology" in vars(self) or len(self.cells) < _CELLS_TO_TABULATE:
            return len(self.topology.exterior)
        return count_lone_facets(self.cells, local_entities(self.cell_type, self.dim - 1))

    def _tabulate(self, reference: np.ndarray) -> np.ndarray:
        """Shape functions and their derivatives, (1 + dim, points, nodes)."""
        nodes = (self.cells if self.curved is None else self.curved).shape[1]
        return shape_values(self.cell_type, nodes, np.reshape(reference, (-1, self.dim)), 1)

    def _nodes(self, rows: Numbers | None = None) -> Iterator[np.ndarray]:
        """(cells, nodes, dim), for a few cells at a time."""
        rows = np.arange(len(self.cells)) if rows is None else rows
        for some in np.array_split(rows, 1 + len(rows) // _CELLS_TO_TABULATE):
            yield self.points[self.cells[some]] if self.curved is None else self.curved[some]

    @property
    def node_weights(self) -> np.ndarray:
        """(nodes, corners): the nodes of a curved cell as means of its corners, were it straight."""
        assert self.curved is not None
        nodes = shape_functions(self.cell_type, self.curved.shape[1]).points
        return shape_values(self.cell_type, self.cells.shape[1], nodes)[0]

    def with_nodes(self) -> tuple[np.ndarray, Numbers]:
        """The points and cells with the further nodes of curved cells, each numbered once."""
        if self.curved is None:
            return self.points, self.cells
        # A node is known, in every cell that shares it, by the vertices it is a mean of and their weights.
        weights = np.rint(self.node_weights * self.degree**self.dim).astype(np.int64)
        marks = (self.cells[:, None] * (weights.max() + 1) + weights) * (weights > 0)
        first, numbers = number_sets(marks.reshape(-1, self.cells.shape[1]))
        return self.curved.reshape(-1, self.dim)[first], numbers.reshape(len(self.cells), -1)

    def map_points(self, reference: np.ndarray, rows: Numbers | None = None) -> np.ndarray:
        """(cells, points, dim): where points (points, dim) of the reference cell lie in all cells or some."""
        values = self._tabulate(reference)[0]
        return np.concatenate([values @ nodes for nodes in self._nodes(rows)])

    @cached_property
    def midpoints(self) -> np.ndarray:
        centre = reference_corners(self.cell_type).mean(axis=0)
        return _read_only(self.map_points(centre)[:, 0], np.float64)

    @cached_property
    def volumes(self) -> np.ndarray:
        degree = (3 if self.cell_type == "hexahedron" else 1) if self.curved is None else 8
        points, weights = basix.make_quadrature(basix.CellType[self.cell_type], degree)
        table = self._tabulate(np.asarray(points))
        volumes = []
        for some in self._nodes():
            jacobians = np.tensordot(table[1:], some.T, (2, 1)).transpose(0, 2, 1, 3)
            volumes.append(np.asarray(weights) @ _determinant(jacobians))
        return _read_only(np.abs(np.concatenate(volumes)), np.float64)

    def facet_vectors(self, facets: Numbers | slice = slice(None)) -> np.ndarray:
        """(facets, dim): normal times area of the straight facets of `topology`, out of their first cell."""
        corners = self.points[self.topology.facets[facets]]
        vectors = area_vectors(corners)
        outwards = corners.mean(axis=1) - self.midpoints[self.topology.facet_cells[facets, 0]]
        return vectors * np.sign(np.einsum("fd,fd->f", vectors, outwards))[:, None]

    def _require_group(self, kind: str, name: str, groups: Sequence[str]) -> None:
        everything = {"cell": self.cell_groups, "facet": self.facet_groups, "point": self.point_groups}
        found = [other for other, named in everything.items() if name in named]
        if found and name not in groups:
            listing = ", ".join(groups) or "none"
            raise InputError(f"{name!r} is a group of {found[0]}s; the mesh's {kind}s are: {listing}")
        require_choice(kind, name, groups)

    def cells_in(self, name: str) -> Numbers:
        self._require_group("cell group", name, list(self.cell_groups))
        return self.cell_groups[name]

    def facets_in(self, name: str) -> Numbers:
        self._require_group("facet group", name, self.facet_group_names)
        if name in self.facet_groups:
            return self.facet_groups[name]
        return self.topology.facets[self.topology.exterior]

    @property
    def facet_group_names(self) -> list[str]:
        return list(dict.fromkeys([*self.facet_groups, "boundary"]))

    def vertices_in(self, name: str) -> Numbers:
        """The vertices of a group of points, facets or cells."""
        require_choice("group", name, [*self.point_groups, *self.facet_group_names, *self.cell_groups])
        if name in self.point_groups:
            return np.unique(self.point_groups[name])
        facets = name in self.facet_group_names
        return np.unique(self.facets_in(name) if facets else self.cells[self.cell_groups[name]])


def is_twisted(points: np.ndarray, cells: Numbers, cell_type: str) -> bool:
    """Whether most cells turn inside out. A wrong order of corners is wrong throughout, so a few tell."""
    if cells.shape[1] == points.shape[1] + 1:
        return False
    derivatives = shape_values(cell_type, cells.shape[1], reference_corners(cell_type), 1)[1:]
    corners = points[cells[:: 1 + len(cells) // _CELLS_TO_INSPECT]]
    signs = np.sign(_determinant(np.einsum("apn,cnd->adcp", derivatives, corners)))
    return bool(np.mean(np.ptp(signs, axis=1) == 2) > 0.5)


def reference_corners(cell_type: str) -> np.ndarray:
    """(corners, dim)"""
    return np.asarray(basix.geometry(basix.CellType[cell_type]))


def lagrange_nodes(cell_type: str, degree: int) -> np.ndarray:
    """(nodes, dim): equally spaced points of the reference cell, in Basix's order."""
    cell, variant = basix.CellType[cell_type], basix.LagrangeVariant.equispaced
    return np.asarray(basix.create_element(basix.ElementFamily.P, cell, degree, variant).points)


def shape_values(cell_type: str, nodes: int, reference: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """(values and derivatives, ..., nodes): the shape functions at reference points, (..., dim)."""
    points = np.ascontiguousarray(reference, dtype=np.float64).reshape(-1, reference.shape[-1])
    table = shape_functions(cell_type, nodes).tabulate(derivatives, points)
    return table.reshape(len(table), *reference.shape[:-1], nodes)


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """(facets, dim): normal times area of straight facets, (facets, corners, dim), to either side."""
    if corners.shape[2] == 3:  # half the product of the diagonals, or of two sides of a triangle
        return np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2
    if corners.shape[2] == 2:
        return (corners[:, 1] - corners[:, 0])[:, ::-1] * (1, -1)
    return np.ones((len(corners), 1))


def rounding(points: np.ndarray, axis: int = 0) -> np.ndarray:
    """How far rounding may have moved each coordinate of some points. It grows away from the origin."""
    return 8 * np.finfo(float).eps * np.abs(points).max(axis=axis)


def point_text(point: np.ndarray) -> str:
    """With enough digits for map coordinates."""
    return f"({', '.join(f'{coordinate + 0.0:.10g}' for coordinate in point)})"


def _read_only(values: ArrayLike, dtype: type) -> np.ndarray:
    """A copy. Much is computed from a mesh once, which a later change would leave stale."""
    array: np.ndarray = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def _coordinates(what: str, values: ArrayLike, shape: tuple[int | str, ...]) -> np.ndarray:
    """An axis of `shape` that has a name may have any length."""
    with suppress(TypeError, ValueError):
        array = _read_only(values, np.float64)
        fits = [isinstance(n, str) or n == length for n, length in zip(shape, array.shape, strict=True)]
        if all(fits) and np.isfinite(array).all():
            return array
    raise InputError(f"this mesh's {what} must be finite, and of shape ({', '.join(map(str, shape))})")


def _numbers(what: str, values: ArrayLike, row: tuple[int, ...], entities: str, count: int) -> Numbers:
    """Rows of the shape `row`, with numbers below `count`."""
    with suppress(TypeError, ValueError):
        array = np.asarray(values) if np.size(values) else np.empty((0, *row), dtype=np.int64)
        fits = array.dtype.kind in "iu" and array.ndim and array.shape[1:] == row
        if fits and array.min(initial=0) >= 0 and array.max(initial=0) < count:
            return _read_only(array, np.int64)
    rows = f", {row[0]} in each row" if row else "; of a mask take np.flatnonzero"
    raise InputError(f"{what} must list {entities} by whole numbers from 0 to {count - 1}{rows}")


def _determinant(matrices: np.ndarray) -> np.ndarray:
    """Over the first two axes, by cofactors, which for such small matrices is far faster than LAPACK."""
    if len(matrices) == 1:
        return matrices[0, 0]
    minors = (_determinant(np.delete(matrices[1:], j, axis=1)) for j in range(len(matrices)))
    return np.sum([(-1) ** j * matrices[0, j] * minor for j, minor in enumerate(minors)], axis=0)
