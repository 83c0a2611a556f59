"""A refined mesh in parts, so that none of the ranks that share it ever holds the whole."""

from dataclasses import dataclass

import numpy as np

from fenicsuq.geometry.geometry import lagrange_nodes, shape_values
from fenicsuq.geometry.mesh import Mesh, with_known_faults
from fenicsuq.geometry.refinement import reference_split
from fenicsuq.geometry.topology import Numbers, cells_beside, local_entities, number_sets
from fenicsuq.handle import behind
from fenicsuq.model import Comm

_PRIME = 1_000_003  # spreads numbers of a regular pattern evenly over the ranks


@dataclass(frozen=True, eq=False)
class MeshPart:
    """What a rank holds of `base.refined(refinements)`."""

    base: Mesh
    refinements: int

    mesh: Mesh
    """Its groups are the whole mesh's, as far as they lie in it. That goes for "boundary" too."""

    numbers: Numbers | None = None
    """Of its cells in the whole mesh, rising. None if it is the whole."""

    comm: Comm | None = None
    """The ranks that hold the other parts."""

    @classmethod
    def whole(cls, base: Mesh, refinements: int) -> "MeshPart":
        return cls(base, refinements, base.refined(refinements))

    @classmethod
    def of(cls, base: Mesh, refinements: int, cells: Numbers, comm: Comm) -> "MeshPart":
        """With these cells of the whole. Only their ancestors are refined."""
        cells = np.union1d(cells, [0]).astype(np.int64)  # A mesh cannot be empty.
        mesh, numbers, children = base, np.arange(len(base.cells)), 2**base.dim
        for still_to_do in range(refinements, -1, -1):
            ancestors = np.unique(cells // children**still_to_do)
            mesh = _some_cells(mesh, np.searchsorted(numbers, ancestors))
            if still_to_do:
                mesh, numbers = mesh.refined(), (children * ancestors[:, None] + np.arange(children)).ravel()
        return cls(base, refinements, mesh, cells, comm)

    def rows(self, cells: Numbers) -> Numbers:
        """Where in `mesh` these cells of the whole are, or -1."""
        if self.numbers is None:
            return cells
        rows = np.searchsorted(self.numbers[:-1], cells)
        return np.where(self.numbers[rows] == cells, rows, -1)

    def gather[T](self, finding: T) -> list[T]:
        """One for each part."""
        return [finding] if self.comm is None else self.comm.allgather(finding)


def share_of_arrays(base: Mesh, refinements: int, comm: Comm) -> tuple[np.ndarray, Numbers]:
    """This rank's run of the refined mesh's nodes and of its cells, which hold the nodes' global numbers."""
    count = len(base.cells) << (base.dim * refinements)
    own = np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
    part = MeshPart.of(base, refinements, own, comm)
    points, cells = behind(part.mesh).with_nodes()
    cells = cells[part.rows(own)]
    nodes, first, local = np.unique(cells, return_index=True, return_inverse=True)
    rows, places = np.divmod(first, cells.shape[1])
    own_points, numbers = _number_across(_marks(base, refinements, own[rows], places), points[nodes], comm)
    return own_points, numbers[local].reshape(cells.shape)


def _some_cells(mesh: Mesh, rows: Numbers) -> Mesh:
    vertices, cells = np.unique(mesh.cells[rows], return_inverse=True)
    cells, local = cells.reshape(len(rows), -1), local_entities(mesh.cell_type, mesh.dim - 1)

    def kept(members: Numbers, among: Numbers) -> Numbers:
        is_here = np.isin(members, among).all(axis=tuple(range(1, members.ndim)))
        return np.searchsorted(among, members[is_here])

    facets = {name: kept(mesh.facets_in(name), vertices) for name in behind(mesh).facet_group_names}
    some = Mesh(
        mesh.points[vertices],
        cells,
        mesh.cell_type,
        cell_groups={name: kept(members, rows) for name, members in mesh.cell_groups.items()},
        facet_groups={name: found[cells_beside(cells, local, found) > 0] for name, found in facets.items()},
        point_groups={name: kept(members, vertices) for name, members in mesh.point_groups.items()},
        curved=None if mesh.curved is None else mesh.curved[rows],
    )
    return with_known_faults(some, ())


def _marks(base: Mesh, refinements: int, cells: Numbers, places: Numbers) -> Numbers:
    """(nodes, corners): the vertices of the base that each node is a mean of, with their weights.

    The nodes are at these `places` of these fine `cells`. All cells that share one give it the same set.
    """
    split, corners, degree = reference_split(base.cell_type), base.cells.shape[1], behind(base).degree
    weights = shape_values(base.cell_type, corners, lagrange_nodes(base.cell_type, degree))[0][places]
    in_parent = shape_values(base.cell_type, corners, split.nodes[split.children])[0]
    for _ in range(refinements):
        cells, children = np.divmod(cells, len(in_parent))
        for child, matrix in enumerate(in_parent):
            weights[children == child] @= matrix
    unit = (degree << refinements) ** base.dim
    whole_weights = np.rint(unit * weights).astype(np.int64)
    return (base.cells[cells] * (unit + 1) + whole_weights) * (whole_weights > 0)


def _number_across(marks: Numbers, points: np.ndarray, comm: Comm) -> tuple[np.ndarray, Numbers]:
    """Each node goes to a rank that numbers it. Returns the points numbered here, and the marks' numbers."""
    homes = marks.sum(axis=1) % _PRIME % comm.size
    bound_for = [np.flatnonzero(homes == rank) for rank in range(comm.size)]
    their_marks, their_points = zip(*comm.alltoall([(marks[s], points[s]) for s in bound_for]), strict=True)
    first, numbers = number_sets(np.concatenate(their_marks))
    numbers += comm.exscan(len(first)) or 0
    answers = comm.alltoall(np.split(numbers, np.cumsum([*map(len, their_marks)])[:-1]))
    found = np.empty(len(marks), dtype=np.int64)
    found[np.concatenate(bound_for)] = np.concatenate(answers)
    return np.concatenate(their_points)[first], found
