"""One level of a hierarchy, as the user's function sees it."""

import gc
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakSet

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import extract_coefficients, extract_type

from fenicsuq.errors import InputError
from fenicsuq.fem.boundary import dirichlet_condition, with_shape
from fenicsuq.fem.coefficients import FieldCoefficient, Outline, Values
from fenicsuq.fem.compilation import compile_expression, compile_form, exact_reprs
from fenicsuq.fem.discretisation import Discretisation
from fenicsuq.fem.meshes.mesh import Mesh

_living: WeakSet["Level"] = WeakSet()
_LEVELS_BEFORE_COLLECTING = 24


class Level:
    """The mesh, spaces and measures on which a model states its problem. A hierarchy makes these."""

    def __init__(self, size: Discretisation, comm: Any = None):
        # MPI has about 2000 communicators and a level takes dozens, which dead ones must give back.
        if len(_living) >= _LEVELS_BEFORE_COLLECTING:
            gc.collect()
        _living.add(self)
        self._size = size
        self._dolfinx = size.mesh._to_dolfinx(comm)
        self._cell_numbers = self._dolfinx.cell_numbers
        self._fields: dict[str, FieldCoefficient] = {}
        self._refreshers: list[Callable[[], None]] = []
        self._constants: list[Any] = []
        self._formulas: dict[Any, Any] = {}
        self.mesh = self._dolfinx.mesh
        self.comm = self.mesh.comm
        self.degree = size.degree
        self.load_steps = size.load_steps
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.normal = ufl.FacetNormal(self.mesh)

    def function_space(self, element: Any) -> Any:
        """The space of any element that `dolfinx.fem.functionspace` takes."""
        return fem.functionspace(self.mesh, element)

    @cached_property
    def space(self) -> Any:
        """Scalar Lagrange elements of the level's degree."""
        return self.function_space(("Lagrange", self.degree))

    @cached_property
    def vector_space(self) -> Any:
        """Lagrange elements with one component for each axis."""
        return self.function_space(("Lagrange", self.degree, (self._size.base.dim,)))

    @cached_property
    def mixed_space(self) -> Any:
        """Raviart-Thomas fluxes and discontinuous pressures; degree 1 is the lowest order."""
        cell = self.mesh.basix_cell()
        parts = [basix.ufl.element("RT", cell, self.degree), basix.ufl.element("DG", cell, self.degree - 1)]
        return self.function_space(basix.ufl.mixed_element(parts))

    @cached_property
    def dx(self) -> Any:
        """The cells, with the level's quadrature rule. `dx("name")` is a group of them."""
        return _NamedMeasure(self._dolfinx.dx, self._dolfinx.cell_tag, self._size.quadrature)

    @cached_property
    def ds(self) -> Any:
        """The boundary. `ds("name")` is a group of its facets."""
        return _NamedMeasure(self._dolfinx.ds, self._dolfinx.facet_tag, self._size.quadrature)

    def dirichlet(
        self, group: str | Sequence[str], value: Any, space: Any = None, component: int | None = None
    ) -> Any:
        """The condition that the solution equals `value` on the named facets or points.

        Args:
            value: a number, a tuple, a function of x, or a UFL expression, which may be random.
            space: by default `space` for a scalar value, and `vector_space` for a vector or a component.
            component: the one component to fix, as on a roller.
        """
        value, shape = with_shape(value, self._size.base.bounds)
        if space is None:
            space = self.vector_space if shape or component is not None else self.space
        return dirichlet_condition(self._dolfinx, group, value, shape, space, component, self._interpolated)

    def constant(self, value: ArrayLike) -> Any:
        """A number or an array that is not compiled into the form. Only a model's own loop may change it."""
        self._constants.append(fem.Constant(self.mesh, np.array(value, dtype=np.float64)))
        return self._constants[-1]

    def cell_data(self, values: ArrayLike | Callable[[Mesh], ArrayLike]) -> Any:
        """A function that is constant on each cell.

        `values` is (cells, ...) in the order of the level's `Mesh`, or makes such an array from that mesh.
        """
        array = np.asarray(values(self._size.mesh) if callable(values) else values, dtype=np.float64)
        if array.shape[:1] != (self._size.cells,):
            raise InputError(f"cell_data needs a row for each of {self._size.cells} cells, not {array.shape}")
        function = fem.Function(self.function_space(("DG", 0, array.shape[1:] or None)))
        function.x.array[:] = array[self._cell_numbers].ravel()
        return function

    def compile(self, form: Any) -> Any:
        """`dolfinx.fem.form`, with fields valid on facets, and safe under mpirun and after a kill."""
        return compile_form(self._prepared(form))

    def _quadrature_function(self, shape: tuple[int, ...] = ()) -> Any:
        """A function whose array is (cells, points of the rule, *shape)."""
        if shape:
            return fem.Function(self._quadrature_space_of(shape))
        return fem.Function(self._quadrature_space)

    def _quadrature_space_of(self, shape: tuple[int, ...]) -> Any:
        with exact_reprs():
            element = basix.ufl.quadrature_element(
                self.mesh.basix_cell(), shape, degree=self._size.quadrature
            )
        return self.function_space(element)

    @cached_property
    def _quadrature_space(self) -> Any:
        return self._quadrature_space_of(())

    def _add_field(self, name: str, outline: Outline) -> Any:
        if outline.is_scalar:
            symbol = fem.Constant(self.mesh, np.float64(0))
        elif self._size.evaluation == "midpoint":
            symbol = fem.Function(self.function_space(("DG", 0)))
        else:
            symbol = self._quadrature_function()
        self._fields[name] = FieldCoefficient(symbol, self._size, outline)
        return symbol

    def _assign(self, values: Values, row: int) -> None:
        """Give the fields, and the boundary values made from them, the values of one sample."""
        for name, array in values.items():
            self._fields[name].assign(array[row])
        for refresh in self._refreshers:
            refresh()

    def _interpolated(self, value: Any, space: Any) -> Any:
        """A boundary value as a function, which follows the samples if the value is random."""
        function = fem.Function(space)
        if isinstance(value, np.ndarray):
            if value.any():
                function.interpolate(lambda x: np.repeat(value.reshape(-1, 1), x.shape[1], axis=1))
            return function
        is_ufl = isinstance(value, ufl.core.expr.Expr)
        if isinstance(value, fem.Function) and value.function_space == space and not self._random_in(value):
            return value  # the user may go on changing it
        source = (
            compile_expression(self._everywhere(value), space.element.interpolation_points)
            if is_ufl
            else value
        )

        def refresh() -> None:
            function.interpolate(source)
            function.x.scatter_forward()

        refresh()
        if self._random_in(value) if is_ufl else self._may_be_random(function):
            self._refreshers.append(refresh)
        return function

    def _may_be_random(self, interpolated: Any) -> bool:
        """A Python function that reads a field finds NaN now, but a comparison with a parameter hides it."""
        has_parameters = any(isinstance(field.symbol, fem.Constant) for field in self._fields.values())
        return has_parameters or self.comm.allreduce(np.isnan(interpolated.x.array).sum()) > 0

    def _constant_values(self) -> list[bytes]:
        return [constant.value.tobytes() for constant in self._constants]

    def _example(self) -> Values:
        """One plausible sample, the same every time."""
        generator = np.random.default_rng(0)
        return {name: field.example(generator) for name, field in self._fields.items()}

    def _random_in(self, expression: Any) -> list[str]:
        """The fields and parameters that a form or an expression holds."""
        present = extract_type(expression, (ufl.Coefficient, ufl.Constant))
        return [
            name
            for name, field in self._fields.items()
            if field.symbol in present or (field.polynomial is not None and field.polynomial in present)
        ]

    def _everywhere(self, expression: Any) -> Any:
        """The expression with fields that have values off the quadrature points too."""
        fields = [self._fields[name] for name in self._random_in(expression)]
        return ufl.replace(expression, {f.symbol: f.everywhere() for f in fields if f.is_pointwise})

    def _prepared(self, form: Any) -> Any:
        return ufl.Form([self._prepared_integral(integral) for integral in form.integrals()])

    def _prepared_integral(self, integral: Any) -> Any:
        kind, integrand = integral.integral_type(), integral.integrand()
        if integral.subdomain_data() is None and kind in ("cell", "exterior_facet"):
            if integral.subdomain_id() != "everywhere":
                raise InputError('name a part of the mesh as level.dx("name") or level.ds("name")')
            measure = self.dx if kind == "cell" else self.ds
            integral = integral.reconstruct(subdomain_data=measure.subdomain_data())
        pointwise = {field.symbol for field in self._fields.values() if field.is_pointwise}
        if pointwise.isdisjoint(extract_coefficients(integrand)):
            return integral
        derivatives = extract_type(integrand, ufl.classes.CompoundDerivative)
        if kind != "cell" or any(pointwise.intersection(extract_coefficients(d)) for d in derivatives):
            return integral.reconstruct(self._everywhere(integrand))
        return integral.reconstruct(metadata=self.dx.metadata())


class _NamedMeasure(ufl.Measure):
    def __init__(self, measure: Any, tag: Callable[[str], int], degree: int):
        super().__init__(
            measure.integral_type(),
            domain=measure.ufl_domain(),
            metadata={"quadrature_degree": degree},
            subdomain_data=measure.subdomain_data(),
        )
        self._tag = tag

    def __call__(self, group: Any = None, **options: Any) -> Any:
        if group is None:
            return super().__call__(**options)
        names = group if isinstance(group, list | tuple) else [group]
        return super().__call__(tuple(self._tag(str(name)) for name in names), **options)
