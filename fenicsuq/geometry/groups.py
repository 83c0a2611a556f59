"""Finding the members of a file's groups among the cells that were kept."""

import itertools

import numpy as np

from fenicsuq.geometry.geometry import MeshArrays, area_vectors, point_text
from fenicsuq.geometry.raw_mesh import CellBlock, RawMesh, listing
from fenicsuq.geometry.splitting import triangles_of
from fenicsuq.geometry.topology import Numbers, entities_among, find_sets, joined, local_entities, number_sets

_MEMBERS = ("points", "edges", "faces", "cells")
_SMOOTH = 0.49  # the cosine between the normals of one side, so that a hexagon still counts as a circle


class Groups:
    """`tags` are those of the vertices of `mesh`, and `parents` holds each cell's row among the `blocks`.

    A group of edges in 3D becomes one of points. `losses` tells of members that lie off the cells.
    """

    def __init__(
        self, raw: RawMesh, tags: Numbers, mesh: MeshArrays, blocks: list[CellBlock], parents: Numbers
    ):
        self._raw, self._tags, self._mesh, self._blocks, self._parents = raw, tags, mesh, blocks, parents
        self.of_cells: dict[str, Numbers] = {}
        self.of_facets: dict[str, Numbers] = {}
        self.of_points: dict[str, Numbers] = {}
        self.losses: list[str] = []
        self._doubtful: list[str] = []
        for (dim, name), members in raw.groups.items():
            self._add(dim, name, members)
        for name, nodes in raw.node_sets.items():
            if len(nodes):
                self._add(0, name, [nodes[:, None]])
                self._add_side(name)
        if self._doubtful:
            self.losses.append(
                f"The nodes of the mesh's sets {listing(self._doubtful)} do not tell which facets are meant: "
                "a side that is one cell wide has all its nodes on others. Such sides are included; "
                "to be sure, name a surface or a group of faces instead."
            )

    def _add(self, dim: int, name: str, members: list[Numbers]) -> None:
        if dim == self._mesh.dim:
            groups, find = self.of_cells, self._cells
        elif dim == self._mesh.dim - 1:
            groups, find = self.of_facets, self._facets
        else:
            groups, find = self.of_points, self._points
        # What is no vertex gets a number that no cell has.
        stray, tags = len(self._mesh.points), self._tags
        found = [find(np.where(np.isin(rows, tags), np.searchsorted(tags, rows), stray)) for rows in members]
        kept = np.concatenate([entities for entities, _ in found])
        if len(kept):
            kept = np.concatenate([groups.get(name, kept[:0]), kept])
            groups[name] = np.unique(kept) if kept.ndim == 1 else kept[number_sets(kept)[0]]
        lost = [
            rows[~is_found] for rows, (_, is_found) in zip(members, found, strict=True) if not is_found.all()
        ]
        if lost:
            self.losses.append(self._loss(dim, name, members, lost))

    def _cells(self, vertices: Numbers) -> tuple[Numbers, np.ndarray]:
        """This and the next two give what the mesh has of some members, and which of them it has."""
        found, start = np.full(len(vertices), -1), 0
        for block in self._blocks:
            if block.corners.shape[1] == vertices.shape[1]:
                rows = find_sets(block.corners, vertices)
                found = np.where(rows >= 0, start + rows, found)
            start += len(block.corners)
        return np.flatnonzero(np.isin(self._parents, found)), found >= 0

    def _facets(self, vertices: Numbers) -> tuple[Numbers, np.ndarray]:
        facets, pieces = self._facets_among(vertices), vertices[:, None]
        if vertices.shape[1] > facets.shape[1]:
            pieces = vertices[np.arange(len(vertices))[:, None, None], triangles_of(vertices)]
        if pieces.shape[2] != facets.shape[1]:
            return facets[:0], np.zeros(len(vertices), dtype=bool)
        found = find_sets(facets, pieces.reshape(-1, facets.shape[1])).reshape(len(vertices), -1)
        return facets[found[found >= 0]], (found >= 0).all(axis=1)

    def _points(self, vertices: Numbers) -> tuple[Numbers, np.ndarray]:
        is_found = (vertices < len(self._mesh.points)).all(axis=1)
        return vertices[is_found].ravel(), is_found

    def _facets_among(self, vertices: Numbers) -> Numbers:
        """A facet is listed once for each of its cells."""
        local = local_entities(self._mesh.cell_type, self._mesh.dim - 1)
        cells, places = entities_among(self._mesh.cells, local, vertices)
        return self._mesh.cells[cells[:, None], local[places]]

    def _add_side(self, name: str) -> None:
        """A condition on the nodes of a side must hold between them too, on finer levels."""
        if name in self.of_points and name not in self.of_facets:
            facets = self._facets_among(self.of_points[name])
            first, numbers = number_sets(facets)
            exterior = facets[first[np.bincount(numbers) == 1]]
            gaps = self._raw.gaps.get(name)
            if gaps is not None and len(gaps) and len(exterior) and self._mesh.dim > 1:
                pairs = exterior[:, list(itertools.combinations(range(exterior.shape[1]), 2))]
                found = find_sets(np.searchsorted(self._tags, gaps), pairs.reshape(-1, 2))
                exterior = exterior[(found.reshape(len(exterior), -1) < 0).all(axis=1)]
            if np.array_equal(np.unique(exterior), self.of_points[name]):
                self.of_facets[name] = exterior
                if gaps is None and name not in self._raw.bodies and self._has_a_spare_side(exterior):
                    self._doubtful.append(name)

    def _has_a_spare_side(self, facets: Numbers) -> bool:
        """Whether the vertices would be the same without one of the smooth sides that the facets form."""
        if self._mesh.dim == 1:
            return False
        normals = area_vectors(self._mesh.points[facets])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        shape = {2: "interval", 3: "triangle", 4: "quadrilateral"}[facets.shape[1]]
        local = local_entities(shape, self._mesh.dim - 2)
        first, ridges = number_sets(facets[:, local].reshape(-1, local.shape[1]))
        pairs = np.column_stack([first[ridges], np.arange(len(ridges))]) // len(local)
        sides = joined(len(facets), pairs[np.abs(normals[pairs].prod(axis=1).sum(axis=1)) > _SMOOTH])
        side, vertex = np.unique([sides.repeat(facets.shape[1]), facets.ravel()], axis=1)
        return len(set(side[np.bincount(vertex)[vertex] == 1])) < len(set(side))

    def _loss(self, dim: int, name: str, members: list[Numbers], lost: list[Numbers]) -> str:
        amount = f"{sum(map(len, lost)):,} of its {sum(map(len, members)):,} {_MEMBERS[dim]}"
        if dim in (1, 2):
            part, whole = (sum(self._size(dim, rows) for rows in some) for some in (lost, members))
            amount += f" ({('a length', 'an area')[dim - 1]} of {part:.4g} out of {whole:.4g})"
        where = point_text(self._raw.coordinates(lost[0][0]).mean(axis=0))
        return (
            f"The mesh's group {name!r} loses {amount}, as at {where}, because they are part of no cell. "
            "In gmsh, BooleanFragments or an embedding with `In` joins them to the cells."
        )

    def _size(self, dim: int, members: Numbers) -> float:
        corners = self._raw.coordinates(members)
        corners = np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])])
        vectors = area_vectors(corners) if dim == 2 else corners[:, 1] - corners[:, 0]
        return float(np.linalg.norm(vectors, axis=1).sum())
