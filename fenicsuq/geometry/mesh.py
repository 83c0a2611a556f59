"""A mesh, its uniform refinement, and the mesh of a box."""

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from weakref import WeakSet

import numpy as np

from fenicsuq.errors import InputError, require_choice, require_count, require_finite
from fenicsuq.geometry.faults import find_faults
from fenicsuq.geometry.geometry import CELL_DIMENSIONS, Geometry, MeshArrays, reference_corners
from fenicsuq.geometry.refinement import number_nodes, reference_split
from fenicsuq.geometry.topology import Numbers, local_entities
from fenicsuq.handle import Handle
from fenicsuq.machine import memory_bytes

_CELL_OF_A_BOX = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
_BOX_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
_BYTES_PER_CELL = 1000  # about the least that a mesh and any solve on it take


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(MeshArrays, Handle[Geometry]):
    """Cells of one type. It holds no MPI communicator: every rank that makes one has all of it.

    Args:
        points: the coordinates of the vertices, (vertices, dim).
        cells: the vertices of each cell, (cells, corners), in Basix's order. For a quadrilateral that is a Z
            and not a circle.
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        cell_groups: the numbers of the cells in each group, by the group's name.
        facet_groups: the vertices of the facets in each group, (facets, corners), by the group's name.
        point_groups: the numbers of the vertices in each group, by the group's name.
        curved: for curved cells, where the nodes of Basix's equally spaced Lagrange element lie in each,
            (cells, nodes, dim).
        notes: sentences that every result on this mesh is to carry.
    """

    notes: tuple[str, ...] = field(default=(), kw_only=True)
    """What was changed or dropped in reading it. Every result on the mesh repeats these and its `faults`."""

    def __post_init__(self) -> None:
        names = [part.name for part in fields(MeshArrays)]
        geometry = Geometry(**{name: getattr(self, name) for name in names})
        notes = (self.notes,) if isinstance(self.notes, str) else tuple(self.notes)
        vars(self).update({name: getattr(geometry, name) for name in names}, notes=notes, _inner=geometry)

    @property
    def midpoints(self) -> np.ndarray:
        """(cells, dim): the images of the reference cell's centre."""
        return self._inner.midpoints

    @property
    def volumes(self) -> np.ndarray:
        """(cells,): lengths, areas or volumes."""
        return self._inner.volumes

    def cells_in(self, name: str) -> Numbers:
        """The cell numbers of a group.

        Args:
            name: the name of a group of cells.
        """
        return self._inner.cells_in(name)

    def facets_in(self, name: str) -> Numbers:
        """(facets, corners): the vertices of a group. Every mesh has the group "boundary".

        Args:
            name: the name of a group of facets.
        """
        return self._inner.facets_in(name)

    def area(self, name: str) -> float:
        """The area of a group of facets, or in 2D its length, with curved facets taken as straight.

        Args:
            name: the name of the group.
        """
        vectors = self._inner.facet_vectors(self._inner.topology.find(self.facets_in(name)))
        return float(np.linalg.norm(vectors, axis=1).sum())

    @cached_property
    def faults(self) -> tuple[str, ...]:
        """A sentence each for parts that are not joined, cells that overlap, and a partial "boundary"."""
        return tuple(find_faults(self._inner))

    def __repr__(self) -> str:
        groups = ", ".join({**self.cell_groups, **self.facet_groups, **self.point_groups}) or "none"
        return f"<Mesh of {len(self.cells)} {self.cell_type} cells; groups: {groups}>"

    def refined(self, times: int = 1) -> "Mesh":
        """The mesh with every edge halved.

        Groups carry over, vertices keep their numbers, and child j of cell c is cell c * 2**dim + j.

        Args:
            times: how often to halve the edges.
        """
        require_refinable(self, times)
        return self if times == 0 else self._halved.refined(times - 1)

    @cached_property
    def _halved(self) -> "Mesh":
        split = reference_split(self.cell_type)
        nodes = number_nodes(self.cells, len(self.points), split)
        points = np.empty((max(int(nodes.max()) + 1, len(self.points)), self.dim))
        if self.curved is None:  # means of corners keep a plane side exactly in its plane
            corners = self.points[self.cells]
            points[nodes] = np.hstack([_midway(corners[:, entity]) for entity in split.entities])
        else:
            points[nodes] = self._inner.map_points(split.nodes)
        points[: len(self.points)] = self.points
        children = np.arange(len(self.cells) * len(split.children)).reshape(len(self.cells), -1)

        def split_facets(vertices: Numbers) -> Numbers:
            cells, places = self._inner.topology.sides(self._inner.topology.find(vertices))
            return nodes[cells[:, None, None], split.facet_children[places]].reshape(-1, vertices.shape[1])

        curved = None
        if self.curved is not None:
            child_nodes = self._inner.node_weights @ split.nodes[split.children]
            curved = self._inner.map_points(child_nodes).reshape(-1, *self.curved.shape[1:])
        halved = Mesh(
            points,
            nodes[:, split.children].reshape(-1, self.cells.shape[1]),
            self.cell_type,
            cell_groups={name: children[cells].ravel() for name, cells in self.cell_groups.items()},
            facet_groups={name: split_facets(vertices) for name, vertices in self.facet_groups.items()},
            point_groups=self.point_groups,
            curved=curved,
            notes=self.notes,
        )
        return with_known_faults(halved, self.faults)


def require_refinable(mesh: Mesh, times: int, ranks: int = 1) -> None:
    """Refuse so many refinements that the mesh would not fit in the memory of all ranks."""
    require_count("the number of refinements", times, least=0)
    _require_fit(
        math.log10(len(mesh.cells)) + times * mesh.dim * math.log10(2), f"{times} refinements", ranks
    )


def with_known_faults(mesh: Mesh, faults: tuple[str, ...]) -> Mesh:
    """Spares a large mesh the search."""
    vars(mesh)["faults"] = faults
    return mesh


_warned_of: WeakSet[Mesh] = WeakSet()


def warn_of_faults(mesh: Mesh) -> None:
    """Once for each mesh."""
    if mesh not in _warned_of:
        warn(mesh.faults)
        _warned_of.add(mesh)


def warn(sentences: Iterable[str]) -> None:
    """At the line of the user's script."""
    for sentence in sentences:
        warnings.warn(sentence, skip_file_prefixes=(f"{Path(__file__).parents[1]}{os.sep}",), stacklevel=2)


def _midway(corners: np.ndarray) -> np.ndarray:
    """The mean over axis 2 of 1, 2, 4 or 8 corners, by halving, which is exact where they agree."""
    while corners.shape[2] > 1:
        corners = (corners[:, :, ::2] + corners[:, :, 1::2]) / 2
    return corners[:, :, 0]


def _require_fit(log_cells: float, request: str, ranks: int = 1) -> None:
    memory = ranks * memory_bytes()
    if log_cells > math.log10(memory / _BYTES_PER_CELL):
        raise InputError(
            f"{request} would give about {10 ** (log_cells % 1):.1f}e{int(log_cells)} cells, "
            f"which cannot fit in {memory / 1e9:.0f} GB of memory; ask for a coarser mesh or fewer levels"
        )


def box_mesh(
    lower: Sequence[float], upper: Sequence[float], shape: Sequence[int], cell_type: str | None = None
) -> Mesh:
    """A box cut into `shape` equal boxes, numbered with x fastest, and those into simplices if asked.

    Its sides are "left" and "right" in x, "bottom" and "top" in the last direction, and in 3D
    "front" and "back" in y.

    Args:
        lower: the corner with the least coordinates, of 1, 2 or 3 entries.
        upper: the opposite corner.
        shape: the number of boxes along each axis.
        cell_type: "triangle" or "tetrahedron" for simplices. By default each box is one cell.
    """
    dim = np.size(shape)
    if dim not in _CELL_OF_A_BOX or not np.shape(lower) == np.shape(upper) == np.shape(shape) == (dim,):
        raise InputError("lower, upper and shape need one entry each for 1, 2 or 3 directions")
    for coordinate in (*lower, *upper):
        require_finite("each coordinate of a corner", coordinate)
    if not np.all(np.less(lower, upper)):
        raise InputError(f"the lower corner {tuple(lower)} must lie below the upper one {tuple(upper)}")
    for count in shape:
        require_count("the number of cells in a direction", count)
    cell_type = cell_type or _CELL_OF_A_BOX[dim]
    require_choice(f"{dim}D cell type", cell_type, [name for name, d in CELL_DIMENSIONS.items() if d == dim])
    _require_fit(sum(map(math.log10, shape)), f"the shape {tuple(shape)}")

    steps = np.indices([count + 1 for count in reversed(shape)]).reshape(dim, -1)[::-1].T
    points = np.column_stack([np.linspace(lower[a], upper[a], shape[a] + 1)[steps[:, a]] for a in range(dim)])
    strides = np.cumprod([1, *(count + 1 for count in shape[:-1])])
    if cell_type == _CELL_OF_A_BOX[dim]:
        offsets = [reference_corners(cell_type).astype(int) @ strides]
    else:  # Kuhn's simplices: one for each path along the edges from corner to corner
        offsets = [np.cumsum([0, *path]) for path in itertools.permutations(strides)]
    origins = np.flatnonzero((steps < shape).all(axis=1))
    cells = (origins[:, None, None] + np.array(offsets)).reshape(-1, len(offsets[0]))

    local, sides = local_entities(cell_type, dim - 1), {}
    for axis, names in enumerate(_BOX_SIDES[dim]):
        for name, step in zip(names, (0, shape[axis]), strict=True):
            on_side = steps[:, axis] == step
            facets = cells[on_side[cells].any(axis=1)][:, local]
            sides[name] = facets[on_side[facets].all(axis=2)]
    return with_known_faults(Mesh(points, cells, cell_type, facet_groups=sides), ())
