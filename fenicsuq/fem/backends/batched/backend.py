"""The batched back end: tables in place of assembly, and factorisations in SIMD lanes."""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.fem.backends.batched.forms import Loads, TabulatedForm
from fenicsuq.fem.backends.batched.nodal import nodal_values
from fenicsuq.fem.backends.seam import Backend, Conditions, Kind, Options, Solve, System, Vectors
from fenicsuq.fem.expressions.loads import Loading
from fenicsuq.fem.expressions.memory import require_room
from fenicsuq.fem.expressions.symbolic import Unservable
from fenicsuq.fem.expressions.tabulation import (
    condition_sources,
    dof_count,
    fixed_values,
    perturbed,
    require_agreement,
)
from fenicsuq.fem.internals.of_dolfinx import compiled_object
from fenicsuq.fem.levels.state import State
from fenicsuq.linalg import LANES, BatchedProduct, BatchedSystem
from fenicsuq.model import Array

_MOST_UNKNOWNS = 1_000_000  # the factors of more would not fit, and planning them takes long

_INDEFINITE = (
    "the matrix of a sample is not positive definite, though that of the median is. Most likely a "
    "coefficient has gone negative, as a Gaussian one can. Such samples give huge outliers, and the mean "
    "may not exist; give the coefficient a positive marginal, such as LogNormal or Gamma"
)


class BatchedBackend(Backend):
    is_batched, chunk = True, sys.maxsize

    def admit(self, space: fem.FunctionSpace, options: Options) -> None:
        """Refuse what no solver in lanes can serve, before any work is spent on it."""
        if options is not None:
            raise Unservable("it has petsc_options")
        if self.level.comm.size > 1:
            raise Unservable("its level is spread over several ranks")
        if dof_count(space) > _MOST_UNKNOWNS:
            raise Unservable("its level is too large")
        require_room(
            "its cell matrices", 4 * LANES * len(space.dofmap.list) * space.element.space_dimension**2
        )

    def limit(self, chunk: int) -> None:
        """A solver takes at most `chunk` samples at a time: whole blocks of lanes, or one."""
        self.chunk = min(self.chunk, chunk)
        self.block = min(self.chunk, LANES)

    def system(self, form: ufl.Form, bcs: Conditions, options: Options, *, kind: Kind = "any") -> System:
        self.admit(form.arguments()[0].ufl_function_space(), options)
        return _SystemInLanes(self, form, bcs, kind)

    def product(self, form: ufl.Form) -> Callable[[State], Callable[[Array], Array]]:
        tabulated = TabulatedForm(self.level, form)
        example = perturbed(self.level, self.example)
        self.check(form, tabulated, example, tabulated.matrices(example))
        product = BatchedProduct(tabulated.blocks, tabulated.size, symmetric=tabulated.is_symmetric)
        return self.once_if_steady(form, lambda state: product.of(tabulated.matrices(state)))

    def check(self, form: ufl.Form, tabulated: TabulatedForm, example: State, matrices: list[Array]) -> None:
        """The example's matrices times a random vector must be what DOLFINx assembles."""
        level, w = self.level, fem.Function(form.arguments()[1].ufl_function_space())
        w.x.array[:] = probe = np.random.default_rng(0).uniform(-1, 1, len(w.x.array))
        level.assign(example)
        assembled = fem.assemble_vector(level.compile(ufl.action(form, w))).array
        # Each row is held to its own size, since the parts of a mixed space may differ in units.
        sizes = tabulated.times([np.abs(array) for array in matrices], np.abs(probe))
        sizes[sizes == 0] = 1.0
        require_agreement(level, tabulated.times(matrices, probe) / sizes, assembled / sizes)

    def once_if_steady[T](self, form: ufl.Form, make: Callable[[State], T]) -> Callable[[State], T]:
        """What is made of a form that is the same in all samples is made once, and serves them all."""
        if self.level.varies(form):
            return make
        made = make(self.example)
        return lambda _: made

    def vectors(self, load: Loading, space: fem.FunctionSpace) -> Vectors:
        return Loads(self, space, load)

    def boundary_values(self, bcs: Conditions, space: fem.FunctionSpace) -> Vectors:
        level, steady = self.level, fixed_values(space, bcs)[1][:, None]
        symbols = [*(field.symbol for field in level.fields.values()), *level.unknowns, *level.numbers]
        if any(bc.g is compiled_object(symbol) for bc in bcs for symbol in symbols):
            return self.one_by_one(lambda: fixed_values(space, bcs)[1])
        moving, holders = [], np.full(len(steady), -1)
        for number, bc in enumerate(bcs):
            holders[bc.dof_indices()[0]] = number  # the last condition holds
        for number, bc in enumerate(bcs):
            for function in (f for f in level.moving if bc.g is compiled_object(f)):
                held = holders[bc.dof_indices()[0]] == number
                sources = np.asarray(condition_sources(bc))[held]
                moving.append((bc.dof_indices()[0][held], nodal_values(self, function, sources)))

        def values(state: State) -> Array:
            parts = [(dofs, part(state)) for dofs, part in moving]
            vectors = np.repeat(steady, max(array.shape[1] for _, array in parts), axis=1)
            for dofs, array in parts:
                vectors[dofs] = array
            return vectors

        return values if moving else lambda _: steady

    def values_of(self, function: fem.Function) -> Vectors:
        return nodal_values(self, function, np.arange(len(function.x.array)))


class _SystemInLanes:
    def __init__(self, backend: BatchedBackend, form: ufl.Form, bcs: Conditions, kind: Kind):
        self._backend, self._kind, example = backend, kind, perturbed(backend.level, backend.example)
        # Planning the factors is slow, so first tabulate, which is where most refusals arise.
        self._form = TabulatedForm(backend.level, form, None if kind == "any" else example)
        self.fixed = fixed_values(form.arguments()[0].ufl_function_space(), bcs)[0]
        matrices = self._form.matrices(example)
        if kind != "jacobian":
            backend.check(form, self._form, example, matrices)
        self._lanes = None if kind == "definite" else self._planned(matrices)
        self._steady: Solve | None = None
        if self._lanes and not backend.level.varies(form):
            self._steady = self.factorise(example, sys.maxsize)

    def _planned(self, example: list[Array]) -> BatchedSystem | None:
        """None if the matrix should be definite and is not."""
        form = self._form
        lanes = BatchedSystem(
            form.blocks,
            form.size,
            self.fixed,
            example,
            symmetric=form.is_symmetric,
            stays_definite=self._kind != "jacobian",
            admit=partial(require_room, "its factors"),
        )
        if self._kind == "definite" and not lanes.is_definite:
            return None
        if lanes.is_singular:
            raise Unservable("its matrix is singular, as it is if a pressure or a motion is fixed nowhere")
        self._backend.limit(lanes.chunk)
        return lanes

    def factorise(self, state: State, solves: int = 1) -> Solve:
        self._lanes = lanes = self._lanes or self._planned(self._form.matrices(state.take(slice(1))))
        if self._steady or not lanes:
            return self._steady or (lambda loads, _: np.nan * loads)
        factors = lanes.factorise(self._form.matrices(state), solves=solves)

        def solve(loads: Array, boundary: Array | None) -> Array:
            if boundary is not None and boundary.shape[1] == 1 and not boundary[self.fixed].any():
                boundary = None
            solutions = factors.solve(loads, boundary)
            if (
                self._kind == "any"
                and lanes.is_definite
                and (np.isnan(solutions[0]) & np.isfinite(loads[0])).any()
            ):
                self._backend.trouble = _INDEFINITE
            return solutions

        return solve
