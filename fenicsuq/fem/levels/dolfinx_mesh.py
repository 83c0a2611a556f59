"""A mesh in DOLFINx's hands, with its groups."""

import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fenicsuq.errors import InputError
from fenicsuq.geometry.mesh import Mesh
from fenicsuq.geometry.parts import MeshPart, share_of_arrays
from fenicsuq.geometry.topology import cells_beside, find_sets, local_entities, number_sets
from fenicsuq.handle import behind

# PETSc has just taken over this signal, and would abort with a page of advice when `head` closes a pipe.
with suppress(AttributeError, TypeError, ValueError):  # Windows; a handler from C; not the main thread
    signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))

type _Choice = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The facets of a group, and those of the boundary -> the facets that a measure covers."""


class DolfinxMesh:
    """`mesh` is the DOLFINx mesh of `base.refined(refinements)`, and `part` what this rank holds of that.

    For each cell of this rank, `cell_numbers` has its row in the whole mesh, and `rows` that in the part.
    DOLFINx renumbers cells and vertices, but keeps the order of a cell's corners.
    """

    def __init__(self, base: Mesh, comm: MPI.Comm | None = None, refinements: int = 0):
        comm = cast(MPI.Intracomm, MPI.COMM_SELF if comm is None else comm)
        is_in_parts = comm.size > 1 and refinements > 0
        if is_in_parts:
            points, cells = share_of_arrays(base, refinements, comm)
        else:
            whole = behind(base.refined(refinements)).with_nodes()
            points, cells = (np.array_split(rows, comm.size)[comm.rank] for rows in whole)
        degree = behind(base).degree
        variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
        element = basix.ufl.element("Lagrange", base.cell_type, degree, variant, shape=(base.dim,))
        partitioner = None
        if comm.size > 1:
            partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)  # type: ignore[call-arg]
        self.mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
        self.cell_numbers = numbers = np.asarray(self.mesh.topology.original_cell_index)
        self.part = (
            MeshPart.of(base, refinements, numbers, comm)
            if is_in_parts
            else MeshPart.whole(base, refinements)
        )
        self.rows, self.source, self._base = self.part.rows(numbers), self.part.mesh, base

    def cells(self, name: str) -> np.ndarray:
        return np.flatnonzero(np.isin(self.rows, self.source.cells_in(name))).astype(np.int32)

    def facets(self, name: str) -> np.ndarray:
        return self.entities(self.source.dim - 1, self.source.facets_in(name))

    def vertices(self, name: str) -> np.ndarray:
        return self.entities(0, behind(self.source).vertices_in(name)[:, None])

    def entities(self, dim: int, vertices: np.ndarray) -> np.ndarray:
        """This rank's numbers of the entities with these vertices."""
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim, dim)
        topology.create_connectivity(dim, topology.dim)
        local = local_entities(self.source.cell_type, dim)
        corners = self.source.cells[self.rows]
        near = np.flatnonzero(np.isin(corners, vertices).any(axis=1))
        found = find_sets(corners[near][:, local].reshape(-1, local.shape[1]), vertices)
        numbers = topology.connectivity(topology.dim, dim).array.reshape(-1, len(local))[near].ravel()
        return np.unique(numbers[found[found >= 0]]).astype(np.int32)

    def cell_tags(self, names: Sequence[str]) -> tuple[int, ...]:
        _require_apart(names, [self._base.cells_in(name) for name in names])
        return tuple(1 + list(self.source.cell_groups).index(name) for name in names)

    def facet_tags(self, names: Sequence[str]) -> tuple[int, ...]:
        complaint = "lies on the boundary, which is all that `ds` covers; `dS` covers the others"
        return self._facet_tags(names, 1, complaint)

    def interior_facet_tags(self, names: Sequence[str]) -> tuple[int, ...]:
        complaint = "lies between cells, which is all that `dS` covers; `ds` covers the boundary"
        return self._facet_tags(names, 2, complaint)

    def _facet_tags(self, names: Sequence[str], sides: int, complaint: str) -> tuple[int, ...]:
        """Of a measure that covers the facets with this many cells."""
        source, local = self._base, local_entities(self.source.cell_type, self.source.dim - 1)
        groups = [
            rows[cells_beside(source.cells, local, rows) == sides] for rows in map(source.facets_in, names)
        ]
        for name, facets in zip(names, groups, strict=True):
            if not len(facets):
                raise InputError(f"no facet of {name!r} {complaint}")
        numbers = number_sets(np.concatenate([local[:0], *groups]))[1]
        ends = np.cumsum([len(rows) for rows in groups], dtype=int)
        _require_apart(names, [np.unique(some) for some in np.split(numbers, ends[:-1])])
        return tuple(1 + behind(self.source).facet_group_names.index(name) for name in names)

    @cached_property
    def dx(self) -> ufl.Measure:
        """The measure of the cells; `dx(cell_tags([name]))` is that of a group."""
        owned = self.mesh.topology.index_map(self.source.dim).size_local
        groups = [self.cells(name) for name in self.source.cell_groups]
        domains = [(tag, cells[cells < owned]) for tag, cells in enumerate(groups, start=1)]
        return ufl.Measure("dx", domain=self.mesh, subdomain_data=domains or None)

    @cached_property
    def ds(self) -> ufl.Measure:
        """The measure of the boundary; `ds(facet_tags([name]))` is that of a group."""
        return self._facet_measure("ds", dolfinx.fem.IntegralType.exterior_facet, np.intersect1d)

    @cached_property
    def dS(self) -> ufl.Measure:
        """The measure of the facets between cells; `dS(interior_facet_tags([name]))` is that of a group."""
        return self._facet_measure("dS", dolfinx.fem.IntegralType.interior_facet, np.setdiff1d)

    def _facet_measure(self, symbol: str, kind: Any, choose: _Choice) -> ufl.Measure:
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        exterior = dolfinx.mesh.exterior_facet_indices(topology)
        domains = []
        for tag, name in enumerate(behind(self.source).facet_group_names, start=1):
            is_whole_boundary = name not in self._base.facet_groups  # which would take a search of all cells
            facets = choose(exterior if is_whole_boundary else self.facets(name), exterior).astype(np.int32)
            domains.append((tag, dolfinx.fem.compute_integration_domains(kind, topology, facets)))
        return ufl.Measure(symbol, domain=self.mesh, subdomain_data=domains)


def _require_apart(names: Sequence[str], groups: list[np.ndarray]) -> None:
    if not names:
        raise InputError("a measure needs the name of at least one group")
    if len(groups) > 1 and np.bincount(np.concatenate(groups)).max(initial=0) > 1:
        raise InputError(
            f"the groups {', '.join(names)} overlap, so a part would count twice; to have that, add them"
        )
