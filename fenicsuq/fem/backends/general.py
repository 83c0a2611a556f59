"""The general back end: DOLFINx assembles and PETSc solves, one sample at a time, on any communicator."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_type

from fenicsuq.fem.backends.petsc import LinearSolver
from fenicsuq.fem.backends.seam import Backend, Conditions, Kind, Options, Solve, SolveError, System, Vectors
from fenicsuq.fem.expressions.loads import Load, Loading
from fenicsuq.fem.expressions.tabulation import fixed_values
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.state import State
from fenicsuq.fem.levels.symbols import contents_of
from fenicsuq.model import Array
from fenicsuq.notes import warning


class GeneralBackend(Backend):
    is_batched, chunk = False, 1

    def __init__(self, level: BuiltLevel):
        super().__init__(level)
        self.systems: list[GeneralSystem] = []

    def system(self, form: ufl.Form, bcs: Conditions, options: Options, *, kind: Kind = "any") -> System:
        self.systems.append(GeneralSystem(self, form, bcs, options, kind))
        return self.systems[-1]

    def product(self, form: ufl.Form) -> Callable[[State], Callable[[Array], Array]]:
        return _Matrix(self.level, form, ()).multiplier

    def vectors(self, load: Loading, space: fem.FunctionSpace) -> Vectors:
        return self.one_by_one(Load(self.level, space, load).vector)

    def boundary_values(self, bcs: Conditions, space: fem.FunctionSpace) -> Vectors:
        return self.one_by_one(lambda: fixed_values(space, bcs)[1])


class _Matrix:
    """A form's PETSc matrix. It is assembled and factorised anew only if a coefficient has changed."""

    def __init__(self, level: BuiltLevel, form: ufl.Form, bcs: Conditions):
        from dolfinx.fem import petsc

        self._level, self._space = level, form.arguments()[0].ufl_function_space()
        self._form, self._bcs = level.compile(form), list(bcs)
        self._assemble: Callable[..., object] = petsc.assemble_matrix
        self._matrix = petsc.create_matrix(self._form)
        self._terminals, self._seen = list(extract_type(form, (ufl.Coefficient, ufl.Constant))), [b"unset"]
        dofmap = self._space.dofmap
        self._rhs, self._solution = (la.vector(dofmap.index_map, dofmap.index_map_bs) for _ in range(2))

    def _update(self, state: State) -> None:
        self._level.assign(state)
        present = contents_of(self._terminals)
        if self._level.total(np.array(present != self._seen, dtype=float)):
            self._seen = [b"unset"]
            self._matrix.zeroEntries()
            self._assemble(self._matrix, self._form, bcs=self._bcs)
            self._matrix.assemble()
            self._seen = present

    def multiplier(self, state: State) -> Callable[[Array], Array]:
        self._update(state)
        return self._multiply

    def _multiply(self, vectors: Array) -> Array:
        self._solution.array[:], self._rhs.array[:] = vectors[:, 0], 0.0
        self._matrix.mult(self._solution.petsc_vec, self._rhs.petsc_vec)
        return self._rhs.array[:, None].copy()


class GeneralSystem(_Matrix):
    """Its solver is made once. A load may be this rank's share of one."""

    def __init__(self, backend: Backend, form: ufl.Form, bcs: Conditions, options: Options, kind: Kind):
        super().__init__(backend.level, form, bcs)
        self._backend, self.fixed = backend, fixed_values(self._space, bcs)[0]
        self._solver = LinearSolver(self._matrix, options, _zero_fields(backend.level, form), kind)

    def factorise(self, state: State, solves: int = 1) -> Solve:
        self._update(state)
        return self._solve

    def _solve(self, loads: Array, boundary: Array | None) -> Array:
        rhs, values = self._rhs.array, np.zeros(len(loads)) if boundary is None else boundary[:, 0]
        rhs[:] = loads[:, 0]
        if values[self.fixed].any():  # DOLFINx lifts the conditions' own values less x0
            offset = fixed_values(self._space, self._bcs)[1] - values
            fem.apply_lifting(rhs, [self._form], [self._bcs], x0=[offset])
        self._rhs.scatter_reverse(la.InsertMode.add)
        rhs[self.fixed] = values[self.fixed]
        self._rhs.petsc_vec.stateIncrease()  # or PETSc would remember the norm of an earlier load
        try:
            self._solver.solve(self._rhs.petsc_vec, self._solution.petsc_vec)
        except SolveError as error:
            self._backend.trouble = str(error)
            return np.full((len(rhs), 1), np.nan)
        if unused := self._solver.unused_options():
            words = "PETSc's linear solver has no use for the options {options}."
            self._backend.level.notes.add(warning("unused-options", words, options=unused))
        return self._with_ghosts(self._solution.petsc_vec.array)

    def null_vector(self) -> list[Array]:
        """If the last matrix was singular: a column that it takes to zero, and another of like size."""
        return [self._with_ghosts(owned) for owned in self._solver.null_vector() or ()]

    def _with_ghosts(self, owned: Array) -> Array:
        self._solution.array[: len(owned)] = owned
        self._solution.scatter_forward()
        return self._solution.array[:, None].copy()


def _zero_fields(level: BuiltLevel, form: ufl.Form) -> str:
    subdomains = {name: level.fields[name].subdomain for name in level.fields.random_in(form)}
    return "".join(
        f" The field {name} is zero outside {group!r}, so the other cells need a coefficient of their own."
        for name, group in subdomains.items()
        if group is not None
    )
