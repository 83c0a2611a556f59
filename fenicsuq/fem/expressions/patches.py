"""CellPoints on the cells or facets of a level, and UFL expressions tabulated at them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from fenicsuq.fem.expressions.symbolic import Unservable, side_of
from fenicsuq.fem.internals.of_ffcx import library_that_raised
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.compilation import compile_expression
from fenicsuq.fem.levels.discretisation import quadrature_rule
from fenicsuq.model import Array

_ENTITY_SHAPES = {"cell": (), "exterior_facet": (2,), "interior_facet": (4,)}


class CellPoints(Protocol):
    """Places in the cells of a level."""

    @property
    def cells(self) -> np.ndarray: ...

    def tabulate(self, level: BuiltLevel, expression: Expr) -> Array: ...


@dataclass(frozen=True, eq=False)
class Patch:
    """Cells or facets, with the same reference points on each."""

    entities: np.ndarray
    """(n,) cells; (n, 2) cells and the places of facets in them; or (n, 4), those on both sides of facets."""

    points: Array
    weights: Array

    @classmethod
    def of_cells(cls, level: BuiltLevel) -> "Patch":
        return cls(np.arange(len(level.cell_numbers)), *level.size.rule)

    @classmethod
    def of_integral(cls, level: BuiltLevel, integral: ufl.Integral, degree: int) -> "Patch":
        topology, tag, kind = level.mesh.topology, integral.subdomain_id(), integral.integral_type()
        if tag != "everywhere":
            entities = dict(integral.subdomain_data())[tag]
        elif kind == "cell":
            entities = np.arange(len(level.cell_numbers))
        else:
            facets = mesh.exterior_facet_indices(topology)
            if kind == "interior_facet":
                every = np.arange(topology.index_map(topology.dim - 1).size_local, dtype=np.int32)
                facets = np.setdiff1d(every, facets)
            entities = fem.compute_integration_domains(fem.IntegralType[kind], topology, facets)
        shape = level.size.base.cell_type if kind == "cell" else facet_type(level)
        rule = (np.zeros((1, 0)), np.ones(1)) if shape == "point" else quadrature_rule(shape, degree)
        return cls(np.reshape(entities, (-1, *_ENTITY_SHAPES[kind])), *rule)

    @property
    def cells(self) -> np.ndarray:
        return self.entities if self.entities.ndim == 1 else self.entities[:, 0]

    @property
    def sides(self) -> list["Patch"]:
        """The facets as seen from "+" and from "-", if they lie between cells; else the patch itself."""
        if self.entities.shape[1:] != (4,):
            return [self]
        return [replace(self, entities=side) for side in np.hsplit(self.entities, 2)]

    def take(self, rows: np.ndarray) -> "Patch":
        return replace(self, entities=self.entities[rows])

    def tabulate(self, level: BuiltLevel, expression: Expr) -> Array:
        """(entities, points, *shape), and then the cell's dofs if the expression holds an argument."""
        return self.evaluator(level, expression)()

    def evaluator(self, level: BuiltLevel, expression: Expr) -> Callable[[], Array]:
        """It tabulates for the present values of the coefficients."""
        if self.entities.ndim == 2:
            level.mesh.topology.create_entity_permutations()
        if not self.points.shape[1]:
            return self._at_ends(level, expression)
        try:
            compiled = compile_expression(expression, self.points)
        except (RuntimeError, ValueError, KeyError, AssertionError) as error:  # it knows more in forms
            if not library_that_raised(error):
                raise
            raise Unservable(f"FFCx cannot tabulate a part of it ({error})") from error
        return lambda: compiled.eval(level.mesh, np.ascontiguousarray(self.entities, dtype=np.int32))

    def _at_ends(self, level: BuiltLevel, expression: Expr) -> Callable[[], Array]:
        """FFCx has no expressions on the facets of intervals, so they are taken as points of the cells."""
        normal, area, ends = ufl.FacetNormal(level.mesh), ufl.FacetArea(level.mesh), []
        for end in (0, 1):
            outward = ufl.as_vector([(2 * end - 1) * ufl.sign(ufl.Jacobian(level.mesh)[0, 0])])
            point = Patch(self.cells, np.full((1, 1), float(end)), np.ones(1))
            ends.append(point.evaluator(level, ufl.replace(expression, {normal: outward, area: 1.0})))
        return lambda: np.array([end() for end in ends])[self.entities[:, 1], np.arange(len(self.cells))]

    def operators(self, level: BuiltLevel, operators: Sequence[Expr]) -> Array:
        """(entities, points, operators, dofs) for parts of an argument. The dofs are those of all sides."""
        table = None
        for number, side in enumerate(self.sides):
            if own := {place: side_of(o)[1] for place, o in enumerate(operators) if side_of(o)[0] == number}:
                part = side.tabulate(level, ufl.as_vector(list(own.values())))
                if table is None:
                    table = np.zeros((*part.shape[:2], len(operators), len(self.sides), part.shape[3]))
                table[:, :, :, number][:, :, list(own)] = part
        assert table is not None
        return table.reshape(*table.shape[:3], -1)

    def point_weights(self, level: BuiltLevel) -> Array:
        """(entities, points): the rule's weights on each of the actual cells or facets."""
        if not self.points.shape[1]:
            return np.ones((len(self.cells), 1))
        if self.entities.ndim == 1 and level.mesh.geometry.dim == level.mesh.topology.dim:
            return np.abs(np.linalg.det(self._jacobians(level))) * self.weights
        scale = ufl.JacobianDeterminant if self.entities.ndim == 1 else ufl.classes.FacetJacobianDeterminant
        return np.abs(self.sides[0].tabulate(level, scale(level.mesh))) * self.weights

    def _jacobians(self, level: BuiltLevel) -> Array:
        """(cells, points, dim, dim), from Basix, which needs no compiling."""
        geometry, domain = level.mesh.geometry, level.mesh.ufl_domain()
        assert domain is not None
        element = domain.ufl_coordinate_element().basix_element
        nodes = geometry.x[geometry.dofmaps[0][self.cells], : geometry.dim]
        slopes = element.tabulate(1, self.points)[1:, :, :, 0].swapaxes(0, 1)
        return slopes @ (nodes - nodes[:, :1])[:, None]


def facet_type(level: BuiltLevel) -> str:
    return basix.cell.subentity_types(level.mesh.basix_cell())[-2][0].name


def by_patch(level: BuiltLevel, form: ufl.Form) -> list[tuple[Patch, Expr]]:
    """The integrands, summed where they have the same cells or facets and the same rule."""
    groups: dict[tuple, list[ufl.Integral]] = {}
    for integral in level.prepared(form).integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        if kind not in _ENTITY_SHAPES or metadata.keys() - {"quadrature_degree"}:
            raise Unservable("it has an integral with a special measure or rule")
        if not isinstance(integral.subdomain_data(), list | None):
            raise Unservable("it has an integral over mesh tags of its own")
        if not isinstance(ufl.algorithms.expand_derivatives(integral.integrand()), ufl.classes.Zero):
            groups.setdefault((kind, integral.subdomain_id(), metadata["quadrature_degree"]), []).append(
                integral
            )
    patches = [(Patch.of_integral(level, group[0], key[2]), group) for key, group in groups.items()]
    return [
        (patch, sum((i.integrand() for i in group), ufl.zero()))
        for patch, group in patches
        if len(patch.cells)
    ]
