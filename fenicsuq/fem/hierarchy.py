"""Hierarchies of meshes and degrees."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Any

from mpi4py import MPI

import numpy as np

from fenicsuq.errors import InputError, require_choice, require_count
from fenicsuq.fem.levels.discretisation import EVALUATIONS, Discretisation
from fenicsuq.fem.levels.users_mesh import AnyMesh, as_mesh
from fenicsuq.fem.problem import Solver, Statement, Work
from fenicsuq.fields.field import Sites
from fenicsuq.geometry.mesh import Mesh, require_refinable
from fenicsuq.handle import Handle, behind
from fenicsuq.model import Index
from fenicsuq.notes import Note

type Quadrature = int | Sequence[int] | Callable[[int], int] | None

_MOST_COUNTS = 1000  # read from an iterable, which may be endless
_MAX_DEGREE = {1: 30, 2: 20, 3: 8}  # beyond these FFCx takes hours over one form
_MAX_QUADRATURE = {1: 200, 2: 80, 3: 40}  # ample for those degrees
_BOUNDS_MISMATCH = 0.4  # of the domain's size: a coarse mesh may fall well short of a curved boundary


@dataclass(frozen=True, eq=False)
class Levels:
    """A discretisation for each index. Nothing is built until a model needs it."""

    sizes: Mapping[Index, Discretisation]
    directions: tuple[str, ...]

    key: object = None
    """What else decides its levels, for the fingerprint."""

    finest_is_target: bool = False
    notes: tuple[Note | str, ...] = ()
    has_routes = True

    def solver(self, index: Index, statement: Statement, route: str) -> Solver:
        return statement.solver(route)

    def is_shared(self, index: Index) -> bool:
        """Whether the ranks that share a sample share this level. If not, each has all of it."""
        return True

    def sites(self, index: Index, subdomain: str | None) -> Sites | None:
        """Where the solver needs a field, if that is not at the level's own field points."""
        return None

    def work(self, index: Index, size: Discretisation, statement: Statement) -> Work:
        return statement.whole_work(size)

    def field_points(self, index: Index) -> int:
        return self.sizes[index].cells * len(self.sizes[index].field_points)

    def describe(self, index: Index) -> str:
        size = self.sizes[index]
        words = {"mesh": f"{size.cells:,} cells", "degree": f"degree {size.degree}"}
        return ", ".join(words[direction] for direction in self.directions)


class Hierarchy(Handle[Levels]):
    """The meshes and degrees on which a model is solved."""

    def __repr__(self) -> str:
        levels = self._inner
        return (
            f"<Hierarchy from {levels.describe(min(levels.sizes))} to {levels.describe(max(levels.sizes))}>"
        )


def h_hierarchy(
    mesh: AnyMesh,
    levels: int = 4,
    *,
    degree: int = 1,
    evaluation: str = "quadrature",
    quadrature: Quadrature = None,
) -> Hierarchy:
    """A mesh and its uniform refinements.

    Args:
        mesh: a `Mesh`, or what `from_dolfinx` takes, with any tags in a tuple after the mesh.
        levels: how many meshes there are in all.
        degree: of the elements.
        evaluation: where fields are evaluated, as for `p_hierarchy`.
        quadrature: the degree of the rule, as for `p_hierarchy`.
    """
    both = hp_hierarchy(mesh, levels, [degree], evaluation=evaluation, quadrature=quadrature)
    return Hierarchy(Levels({index[:1]: size for index, size in behind(both).sizes.items()}, ("mesh",)))


def p_hierarchy(
    mesh: AnyMesh, degrees: Iterable[int], *, evaluation: str = "quadrature", quadrature: Quadrature = None
) -> Hierarchy:
    """Elements of rising degree on one mesh.

    Args:
        mesh: a `Mesh`, or what `from_dolfinx` takes, with any tags in a tuple after the mesh.
        degrees: of the elements, one for each level, rising.
        evaluation: where fields are evaluated: at each level's "quadrature" points, at "nested" subsets
            of the finest level's, or at each cell's "midpoint".
        quadrature: the degree of the rule: a number, one for each degree, or a function of the degree.
            By default it is twice the degree.
    """
    sizes = _sizes(as_mesh(mesh), degrees, evaluation, quadrature)
    return Hierarchy(Levels({(p,): size for p, size in enumerate(sizes)}, ("degree",)))


def hp_hierarchy(
    mesh: AnyMesh,
    levels: int,
    degrees: Iterable[int],
    *,
    evaluation: str = "quadrature",
    quadrature: Quadrature = None,
) -> Hierarchy:
    """Finer meshes and higher degrees, as two directions.

    Args:
        mesh: a `Mesh`, or what `from_dolfinx` takes, with any tags in a tuple after the mesh.
        levels: how many meshes there are in all.
        degrees: of the elements, rising.
        evaluation: where fields are evaluated, as for `p_hierarchy`.
        quadrature: the degree of the rule, as for `p_hierarchy`.
    """
    mesh = as_mesh(mesh)
    sizes = _sizes(mesh, degrees, evaluation, quadrature)
    require_count("levels", levels)
    require_refinable(mesh, levels - 1, MPI.COMM_WORLD.size)
    grid: dict[Index, Discretisation] = {
        (h, p): replace(size, refinements=h) for h in range(levels) for p, size in enumerate(sizes)
    }
    return Hierarchy(Levels(grid, ("mesh", "degree")))


def mesh_hierarchy(
    meshes: Iterable[AnyMesh],
    *,
    degree: int = 1,
    evaluation: str = "quadrature",
    quadrature: Quadrature = None,
    finest_is_target: bool = False,
) -> Hierarchy:
    """Meshes of one domain, nested or not.

    Args:
        meshes: from coarse to fine.
        degree: of the elements.
        evaluation: where fields are evaluated, as for `p_hierarchy`.
        quadrature: the degree of the rule, as for `p_hierarchy`.
        finest_is_target: seek the answer on the last mesh, and not the limit of ever finer ones.
    """
    if not isinstance(meshes, Iterable):
        raise InputError(f"mesh_hierarchy needs a list of meshes, not {meshes!r}")
    sizes = [_sizes(as_mesh(mesh), [degree], evaluation, quadrature)[0] for mesh in meshes]
    counts = [size.cells for size in sizes]
    if not sizes or any(coarse >= fine for coarse, fine in pairwise(counts)):
        raise InputError(f"the meshes must go from coarse to fine, but their numbers of cells are {counts}")
    if len({size.base.dim for size in sizes}) > 1:
        raise InputError("the meshes must all have the same dimension")
    boxes = np.array([size.base.bounds for size in sizes])
    if np.abs(boxes - boxes[-1]).max() > _BOUNDS_MISMATCH * np.ptp(boxes[-1], axis=0).max():
        raise InputError(
            f"the meshes must be of one domain, in one unit, but their bounds are {boxes.tolist()}"
        )
    return Hierarchy(
        Levels({(h,): size for h, size in enumerate(sizes)}, ("mesh",), finest_is_target=finest_is_target)
    )


def rising(name: str, counts: Any) -> list[int]:
    """The counts as a list, after a check that each is above the last."""
    listed = list(islice(counts, _MOST_COUNTS)) if isinstance(counts, Iterable) else []
    for count in listed:
        require_count(f"each of the {name}", count)
    if not listed or any(low >= high for low, high in pairwise(listed)):
        raise InputError(f"the {name} must be a rising list of whole numbers, not {counts!r}")
    return [int(count) for count in listed]


def _sizes(mesh: Mesh, degrees: Any, evaluation: str, quadrature: Quadrature) -> list[Discretisation]:
    require_choice("evaluation", evaluation, EVALUATIONS)
    degrees = rising("degrees", degrees)
    if degrees[-1] > _MAX_DEGREE[mesh.dim]:
        raise InputError(
            f"degree {degrees[-1]} is too high; in {mesh.dim}D the most is {_MAX_DEGREE[mesh.dim]}"
        )
    rules = _rules(degrees, quadrature, _MAX_QUADRATURE[mesh.dim])
    sizes = [Discretisation(mesh, 0, *pair, evaluation) for pair in zip(degrees, rules, strict=True)]
    if evaluation != "nested":
        return sizes
    if any(len(low.rule[1]) > len(high.rule[1]) for low, high in pairwise(sizes)):
        raise InputError(f"nested evaluation needs rules with ever more points, not those of degrees {rules}")
    return [replace(size, finer_rules=tuple(rules[p + 1 :])) for p, size in enumerate(sizes)]


def _rules(degrees: list[int], quadrature: Quadrature, most: int) -> list[int]:
    if quadrature is None:
        rules = [2 * degree for degree in degrees]
    elif callable(quadrature):
        rules = [quadrature(degree) for degree in degrees]
    else:
        rules = list(quadrature) if isinstance(quadrature, Iterable) else [quadrature] * len(degrees)
    if len(rules) != len(degrees):
        raise InputError(f"quadrature has {len(rules)} entries for {len(degrees)} degrees")
    for rule in rules:
        require_count("the degree of a quadrature rule", rule, least=0)
        if rule > most:
            raise InputError(f"a quadrature rule of degree {rule} is too large; the most is {most}")
    return [int(rule) for rule in rules]
