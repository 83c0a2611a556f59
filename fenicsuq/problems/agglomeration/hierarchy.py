"""A hierarchy whose coarse levels are agglomerates of one fine mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fenicsuq.errors import InputError, require_count
from fenicsuq.fem.hierarchy import Hierarchy, Levels, h_hierarchy
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.users_mesh import AnyMesh
from fenicsuq.fem.problem import Solver, Statement, Work
from fenicsuq.fields.field import Sites
from fenicsuq.fields.region import cell_extents, part_of
from fenicsuq.geometry.mesh import Mesh
from fenicsuq.geometry.topology import Numbers
from fenicsuq.handle import behind
from fenicsuq.model import Index
from fenicsuq.notes import remark
from fenicsuq.problems.agglomeration.levels import CoarseLevels
from fenicsuq.problems.agglomeration.metis import method_name
from fenicsuq.problems.agglomeration.partition import agglomerate, cell_graph, contract
from fenicsuq.problems.mixed.problem import Mixed
from fenicsuq.problems.mixed.work import solve_seconds

# An agglomerate has several times the fluxes of a cell, so a first level must be far coarser to pay.
_FIRST_FACTOR = {2: 16, 3: 256}
_LARGE_MESH = 500_000  # cells; beyond it the first level's factorisation would cost a fine solve
_TYPICAL_FLUXES = {2: 12, 3: 40}  # of an agglomerate, for its cost before it is built
_FEWEST_AGGLOMERATES = 2

_NO_BIAS = remark(
    "agglomerates",
    "The finest level is the given mesh, and the estimate is of the mean on it: the agglomerates add no "
    "bias. The error is the sampling error, not that mesh's own discretisation error.",
)


def agglomerated_hierarchy(
    mesh: AnyMesh, levels: int = 3, *, factors: Sequence[float] | None = None
) -> Hierarchy:
    """Levels for a `MixedProblem` from one fine mesh, made by grouping its cells.

    Args:
        mesh: the finest level.
        levels: how many there are in all.
        factors: how many cells make one of the next coarser level, from fine to coarse. By default they
            are 256, 8, 8, ... in 3D and 16, 4, 4, ... in 2D: smaller where the mesh has too few cells, and
            with the first doubled for a very large one.
    """
    fine = behind(h_hierarchy(mesh, 1, evaluation="midpoint")).sizes[0,]
    mesh = fine.base
    require_count("levels", levels)
    if mesh.dim == 1:
        raise InputError("agglomeration needs a mesh in 2D or 3D")
    if levels - 1 > max(math.log2(len(mesh.cells) / _FEWEST_AGGLOMERATES), 0):
        raise InputError(f"a mesh of {len(mesh.cells)} cells is too small for {levels} levels; ask for fewer")
    if factors is None:
        factors = _default_factors(mesh, levels - 1)
    elif (
        np.shape(factors) != (levels - 1,)
        or not all(f >= 2 for f in factors)
        or math.prod(factors) > len(mesh.cells)
    ):
        raise InputError(
            f"factors must be {levels - 1} numbers of at least 2 with a product of at most "
            f"{len(mesh.cells)}, not {factors!r}"
        )
    counts = tuple(round(len(mesh.cells) / math.prod(factors[:n])) for n in range(levels))
    sizes: dict[Index, Discretisation] = {(number,): fine for number in range(levels)}
    return Hierarchy(AgglomeratedLevels(sizes, ("mesh",), (method_name(), counts), True, (_NO_BIAS,), counts))


def _default_factors(mesh: Mesh, count: int) -> list[float]:
    """Each is at least 2. What they want beyond that shrinks alike until the mesh has room for it."""
    first = _FIRST_FACTOR[mesh.dim] * (2 if len(mesh.cells) > _LARGE_MESH else 1)
    wanted = np.log2([first, *[2**mesh.dim] * count][:count]) - 1  # in doublings
    room = math.log2(len(mesh.cells) / _FEWEST_AGGLOMERATES) - count
    return list(2 ** (1 + wanted * min(1, room / max(wanted.sum(), 1))))


@dataclass(frozen=True, eq=False, repr=False)
class AgglomeratedLevels(Levels):
    """A level's depth is how many times the mesh is agglomerated for it."""

    counts: tuple[int, ...] = ()
    """By depth, the number of cells that is asked of the partitioner."""

    has_routes = False

    @property
    def _mesh(self) -> Mesh:
        return self.sizes[0,].base

    def _depth(self, index: Index) -> int:
        return len(self.counts) - 1 - index[0]

    @cached_property
    def labels(self) -> list[Numbers]:
        """By depth, the agglomerate of each cell of the mesh."""
        graph, labels = cell_graph(self._mesh), [np.arange(len(self._mesh.cells))]
        for count in self.counts[1:]:
            groups = agglomerate(graph, count)
            graph = contract(graph, groups)
            labels.append(groups[labels[-1]])
        return labels

    def is_shared(self, index: Index) -> bool:
        return self._depth(index) == 0

    def solver(self, index: Index, statement: Statement, route: str) -> Solver:
        if not isinstance(statement, Mixed) or len(statement.chain) > 1:
            raise InputError("an agglomerated hierarchy serves a MixedProblem only, without earlier stages")
        level, depth = statement.level, self._depth(index)
        if level.comm.size > 1:
            return statement.solver("batched")
        if self not in level.kept:
            level.kept[self] = CoarseLevels(statement)
        return level.kept[self].solver(self.labels[1 : depth + 1]) if depth else level.kept[self].route

    def sites(self, index: Index, subdomain: str | None) -> Sites | None:
        if self._depth(index) == 0:
            return None
        mesh = self._mesh
        rows = slice(None) if subdomain is None else mesh.cells_in(subdomain)
        groups = np.unique(self.labels[self._depth(index)][rows], return_inverse=True)[1]
        volumes = mesh.volumes[rows]
        moments = [np.bincount(groups, volumes * x) for x in mesh.midpoints[rows].T]
        centroids = np.column_stack(moments) / np.bincount(groups, volumes)[:, None]
        cells = part_of(mesh, subdomain)
        # An SPDE's grid of a third of the agglomerates' width costs little and follows their outlines.
        width = (volumes.sum() / len(centroids)) ** (1 / mesh.dim)
        spacing = np.maximum(width / 3, cell_extents(mesh).mean(axis=0))
        return Sites(centroids, cells, groups=groups, spacing=spacing)

    def work(self, index: Index, size: Discretisation, statement: Statement) -> Work:
        depth, dim = self._depth(index), self._mesh.dim
        if depth == 0:
            return super().work(index, size, statement)
        cells, fluxes = self.counts[depth], _TYPICAL_FLUXES[dim]
        built = statement.level.kept[self].spaces if self in statement.level.kept else []
        unknowns = built[depth].system.size if depth < len(built) else cells * (1 + fluxes // 2)
        return Work(unknowns, solve_seconds(cells, fluxes, dim))

    def field_points(self, index: Index) -> int:
        return self.counts[self._depth(index)]

    def describe(self, index: Index) -> str:
        depth = self._depth(index)
        return f"{self.labels[depth].max() + 1:,} agglomerates" if depth else super().describe(index)
