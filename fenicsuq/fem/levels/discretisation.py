"""What a level consists of, and how large it is, without building it."""

import math
from dataclasses import dataclass
from functools import cache
from weakref import WeakKeyDictionary

import basix
import numpy as np

from fenicsuq.geometry.mesh import Mesh
from fenicsuq.geometry.topology import local_entities, number_sets
from fenicsuq.model import Array

EVALUATIONS = ("quadrature", "nested", "midpoint")

# Row d: the vertices, edges, faces and volumes that halving leaves inside an entity of dimension d.
_SIMPLEX_SPLIT = np.array([[1, 0, 0, 0], [1, 2, 0, 0], [0, 3, 4, 0], [0, 1, 8, 8]])
_CUBE_SPLIT = np.array([[1, 0, 0, 0], [1, 2, 0, 0], [1, 4, 4, 0], [1, 6, 12, 8]])


@cache
def quadrature_rule(cell_type: str, degree: int) -> tuple[Array, Array]:
    """Basix's default rule: points (n, dim) and weights (n,)."""
    points, weights = basix.make_quadrature(basix.CellType[cell_type], degree)
    return np.asarray(points), np.asarray(weights)


@cache
def nested_points(cell_type: str, rules: tuple[int, ...]) -> Array:
    """For each point of the first rule, its substitute among those of the next, and so on to the last.

    Blondeel et al. (2020), Algorithm 2. Its nearest points and its planar reordering are one
    assignment problem here, which holds in any dimension.
    """
    from scipy.optimize import linear_sum_assignment

    own = quadrature_rule(cell_type, rules[0])[0]
    if len(rules) == 1:
        return own
    finer = nested_points(cell_type, rules[1:])
    distances = np.sum((own[:, None] - finer) ** 2, axis=2)
    return finer[linear_sum_assignment(distances.round(12))[1]]


@dataclass(frozen=True)
class Discretisation:
    """A mesh, refined some times, with elements of one degree."""

    base: Mesh
    refinements: int
    degree: int

    quadrature: int
    """The degree of the quadrature rule."""

    evaluation: str
    finer_rules: tuple[int, ...] = ()
    """The rules of the higher degrees, among whose points the nested scheme chooses."""

    load_steps: int | None = None

    @property
    def mesh(self) -> Mesh:
        return self.base.refined(self.refinements)

    @property
    def cells(self) -> int:
        return len(self.base.cells) << (self.base.dim * self.refinements)

    @property
    def is_simplex(self) -> bool:
        return self.base.cells.shape[1] == self.base.dim + 1

    @property
    def entities(self) -> tuple[int, ...]:
        """The number of vertices, edges, faces and volumes, as far as there are any."""
        split = (_SIMPLEX_SPLIT if self.is_simplex else _CUBE_SPLIT)[: self.base.dim + 1, : self.base.dim + 1]
        counts = _count_entities(self.base) @ np.linalg.matrix_power(split, self.refinements)
        return tuple(counts.tolist())

    @property
    def nodes(self) -> int:
        """The unknowns of a scalar Lagrange space."""
        inside = math.comb if self.is_simplex else pow
        return sum(count * inside(self.degree - 1, dim) for dim, count in enumerate(self.entities))

    @property
    def cell_nodes(self) -> int:
        """The nodes of one Lagrange element."""
        dim = self.base.dim
        return math.comb(self.degree + dim, dim) if self.is_simplex else (self.degree + 1) ** dim

    @property
    def rule(self) -> tuple[Array, Array]:
        return quadrature_rule(self.base.cell_type, self.quadrature)

    @property
    def field_points(self) -> Array:
        """(points, dim): where on the reference cell the fields are evaluated."""
        if self.evaluation == "midpoint":
            return np.mean(basix.geometry(basix.CellType[self.base.cell_type]), axis=0, keepdims=True)
        if self.finer_rules:
            return nested_points(self.base.cell_type, (self.quadrature, *self.finer_rules))
        return self.rule[0]


_entity_counts: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()


def _count_entities(mesh: Mesh) -> np.ndarray:
    if mesh not in _entity_counts:
        corners = [local_entities(mesh.cell_type, dim) for dim in range(mesh.dim)]
        counts = [len(number_sets(mesh.cells[:, local].reshape(-1, local.shape[1]))[0]) for local in corners]
        _entity_counts[mesh] = np.array([*counts, len(mesh.cells)])
    return _entity_counts[mesh]
