"""One level of a hierarchy in DOLFINx's hands: its mesh, spaces, measures and coefficients."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.internals.of_ffcx import with_one_point_rules_apart
from fenicsuq.fem.levels.coefficients import Coefficients, quadrature_space
from fenicsuq.fem.levels.compilation import compile_form
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.dolfinx_mesh import DolfinxMesh
from fenicsuq.fem.levels.measures import NamedMeasure
from fenicsuq.fem.levels.rules import with_rules
from fenicsuq.fem.levels.state import State
from fenicsuq.fem.levels.symbols import ParameterSymbol, array_of
from fenicsuq.model import Array
from fenicsuq.notes import Note

_MEASURE_NAMES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_being_posed: ContextVar["BuiltLevel | None"] = ContextVar("level", default=None)
level_domains: WeakSet[object] = WeakSet()
"""The UFL domains of all levels, by which their functions are told from a user's own."""


def level_being_posed() -> "BuiltLevel":
    if (level := _being_posed.get()) is None:
        raise InputError("a problem must be made while the model's function runs, and outside an own loop")
    return level


class BuiltLevel:
    """What stands behind a `Level`."""

    def __init__(self, size: Discretisation, comm: MPI.Comm | None = None):
        self.size, self.degree = size, size.degree
        self.groups = DolfinxMesh(size.base, comm, size.refinements)
        self.mesh, self.cell_numbers = self.groups.mesh, self.groups.cell_numbers
        self.comm = self.mesh.comm
        level_domains.add(self.mesh.ufl_domain())
        self.fields = Coefficients(self.groups, size)
        self.constants: list[fem.Constant] = []
        self.unknowns: dict[fem.Function, Array] = {}
        """The functions that its problems solve for, with the values that they start from."""
        self.time = ParameterSymbol(self.mesh, "level.time", self.fields.guard)
        self.numbers: set[fem.Constant] = {self.time}
        """The constants that its problems set. Where a state lacks one, that is zero."""
        self.aliases: dict[Expr, str] = {self.time: "time"}
        """What tells apart, in a fingerprint, those of its symbols that are all zero before a solve."""
        self.problems: list[Any] = []
        self.moving: dict[fem.Function, Expr | Callable] = {}
        """The boundary and initial values that follow the samples or the time, with their sources."""
        self.timed_code: list[Callable] = []
        """Those functions of x among them that read the time."""
        self.after_solves: list[Callable[[], None]] = []
        """Each updates a boundary value that is made from a solution."""
        self.stale_checks: list[Callable[[], bool]] = []
        """Each says whether a boundary value has missed a change of what it is made from."""
        self.is_live = False
        """Whether a user's loop may change any coefficient at any time."""
        self.sources: WeakKeyDictionary[fem.Form, ufl.Form] = WeakKeyDictionary()
        """The UFL of each compiled form, for fingerprints."""
        self.notes: set[Note | str] = set()
        """What a result must say, as found while the level is in use."""
        self.uses_load_steps = False
        self.kept: dict[object, Any] = {}
        """What others have made for this level, and may go when it does."""

    @property
    def is_being_posed(self) -> bool:
        return _being_posed.get() is self

    @contextmanager
    def being_posed(self) -> Iterator[None]:
        """While a user's code states its problem here, before any sample has been drawn."""
        token = _being_posed.set(self)
        try:
            with self.fields.guard.reading(is_allowed=False):
                yield
        finally:
            _being_posed.reset(token)

    @cached_property
    def space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", self.degree))

    @cached_property
    def vector_space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", self.degree, (self.size.base.dim,)))

    @cached_property
    def mixed_space(self) -> fem.FunctionSpace:
        cell = self.mesh.basix_cell()
        parts = [basix.ufl.element("RT", cell, self.degree), basix.ufl.element("DG", cell, self.degree - 1)]
        return fem.functionspace(self.mesh, basix.ufl.mixed_element(parts))

    @cached_property
    def dx(self) -> ufl.Measure:
        return NamedMeasure(self.groups.dx, self.groups.cell_tags, self.size.quadrature)

    @cached_property
    def ds(self) -> ufl.Measure:
        return NamedMeasure(self.groups.ds, self.groups.facet_tags, self.size.quadrature)

    @cached_property
    def dS(self) -> ufl.Measure:
        return NamedMeasure(self.groups.dS, self.groups.interior_facet_tags, self.size.quadrature)

    def quadrature_function(self, shape: tuple[int, ...] = ()) -> fem.Function:
        """A function whose array is (cells, points of the rule, *shape)."""
        return fem.Function(quadrature_space(self.mesh, self.size, shape))

    def assign(self, state: State, row: int = 0) -> None:
        """Give DOLFINx's coefficients the values of one sample."""
        for function, values in state.unknowns.items():
            function.x.array[:] = values[:, row]
        self.fields.assign(state.fields, row)
        for constant in self.numbers:
            values = state.numbers.get(constant, np.zeros(1))
            if array_of(constant) != (value := values[row % len(values)]):
                constant.value = value
        for refresh in self.after_solves:
            refresh()

    def present(self) -> State:
        """The values that the coefficients have now."""
        fields = {name: field.array[None].copy() for name, field in self.fields.items()}
        numbers = {constant: array_of(constant).ravel().copy() for constant in self.numbers}
        return State(1, fields, {u: u.x.array[:, None].copy() for u in self.unknowns}, numbers)

    def reset(self) -> None:
        """Put every unknown back to its start, and the time to zero."""
        self.assign(State(1, {}, {function: start[:, None] for function, start in self.unknowns.items()}))

    def holds_solution(self, expression: Expr | ufl.Form | ufl.Integral) -> bool:
        """Whether it holds an unknown, or a part of one from `Function.sub`."""
        arrays = [f.x.array for f in extract_coefficients(expression) if isinstance(f, fem.Function)]
        is_view = any(np.may_share_memory(array, u.x.array) for array in arrays for u in self.unknowns)
        return is_view or bool(self.unknowns_in(expression))

    def holds_time(self, expression: Expr | ufl.Form) -> bool:
        return self.time in extract_type(expression, ufl.Constant)

    def unknowns_in(self, expression: Expr | ufl.Form | ufl.Integral) -> list[fem.Function]:
        return [function for function in extract_coefficients(expression) if function in self.unknowns]

    def varies(self, expression: Expr | ufl.Form | ufl.Integral) -> bool:
        """Whether it holds anything that a `State` sets."""
        has_number = not self.numbers.isdisjoint(extract_type(expression, ufl.Constant))
        return bool(has_number or self.fields.random_in(expression) or self.holds_solution(expression))

    def failed(self, state: State) -> np.ndarray:
        """(samples,) bool, alike on all ranks: where a solve has failed."""
        failures = sum(
            (np.isnan(array[:1]).sum(axis=0) for array in state.unknowns.values()), np.zeros(state.count)
        )
        return self.total(failures) > 0

    def total(self, shares: Array) -> Array:
        """The sum over the ranks that share the level."""
        return self.comm.allreduce(shares) if self.comm.size > 1 else shares

    def compile(self, form: ufl.Form) -> fem.Form:
        compiled = compile_form(with_one_point_rules_apart(self.prepared(form)))
        self.sources[compiled] = form
        return compiled

    def prepared(self, form: ufl.Form) -> ufl.Form:
        """With its rules stated, so that it may be taken apart, and with fields that are valid under them."""
        return with_rules(ufl.Form([*map(self._with_groups, form.integrals())]), self.fields, self.notes)

    def _with_groups(self, integral: ufl.Integral) -> ufl.Integral:
        """DOLFINx wants the same `subdomain_data` in all integrals of a kind, and a plain ufl.dx has none."""
        if (
            integral.subdomain_data() is not None
            or (name := _MEASURE_NAMES.get(integral.integral_type())) is None
        ):
            return integral
        if integral.subdomain_id() != "everywhere":
            raise InputError(f'name a part of the mesh as level.{name}("name")')
        return integral.reconstruct(subdomain_data=getattr(self, name).subdomain_data())
