"""Element matrices and load vectors of many samples at once."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.classes import Expr

from fenicsuq.fem.backends.batched.cell_tables import padded
from fenicsuq.fem.backends.batched.integrals import TabulatedIntegral
from fenicsuq.fem.backends.batched.operators import matrix_entries
from fenicsuq.fem.backends.seam import Backend
from fenicsuq.fem.expressions.loads import Load, Loading, split_load
from fenicsuq.fem.expressions.patches import by_patch
from fenicsuq.fem.expressions.points import Sum
from fenicsuq.fem.expressions.pointwise import evaluate
from fenicsuq.fem.expressions.symbolic import Unservable, in_scalars, product, separate
from fenicsuq.fem.expressions.tabulation import (
    cell_dofs,
    dof_count,
    perturbed,
    require_agreement,
)
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.state import State
from fenicsuq.linalg.lanes import LANES, aligned_empty
from fenicsuq.model import Array


class _Elements:
    """The tensors of the cells, which take in the boundary's facets, or those of the interior facets."""

    def __init__(
        self,
        integrals: list[TabulatedIntegral],
        space: fem.FunctionSpace,
        entries: Callable[[int], int],
        is_symmetric: bool,
    ):
        self._integrals = sorted(integrals, key=lambda integral: -len(integral.patch.cells))
        patches, self.dofs = [integral.patch for integral in self._integrals], cell_dofs(space)
        places = [patch.cells for patch in patches]
        if len(patches[0].sides) == 2:
            pairs = np.concatenate([patch.entities[:, ::2] for patch in patches])
            pairs, numbers = np.unique(pairs, axis=0, return_inverse=True)
            places = np.split(numbers, np.cumsum([len(cells) for cells in places])[:-1])
            self.dofs = self.dofs[pairs].reshape(len(pairs), -1)
        for integral, own in zip(self._integrals, places, strict=True):
            integral.tabulate(own, is_symmetric)
        self._first_covers = np.array_equal(np.sort(places[0]), np.arange(len(self.dofs)))
        self.entries, self._memory = entries(self.dofs.shape[1]), aligned_empty(0)

    def tensors(self, state: State) -> Array:
        """(elements, padded entries, samples), which the next call overwrites."""
        shape = len(self.dofs), padded(self.entries), state.count
        if self._memory.size < (size := math.prod(shape)):
            self._memory = aligned_empty(size)
        out = self._memory[:size].reshape(shape)
        if not self._first_covers:
            out.fill(0.0)
        for number, integral in enumerate(self._integrals):
            integral.put(out, state, add=number > 0 or not self._first_covers)
        return out


class TabulatedForm:
    """A linear or bilinear form. `example` is as for a `TabulatedIntegral`."""

    def __init__(self, level: BuiltLevel, form: ufl.Form, example: State | None = None):
        space, is_matrix = form.arguments()[0].ufl_function_space(), len(form.arguments()) == 2
        integrals = [TabulatedIntegral(level, *part, space, example) for part in by_patch(level, form)]
        if not integrals:
            raise Unservable("one of its forms is empty")
        self.size, self.is_symmetric = dof_count(space), all(integral.is_symmetric for integral in integrals)

        def entries(n: int) -> int:
            return len(matrix_entries(n, self.is_symmetric)) if is_matrix else n

        groups = ([i for i in integrals if len(i.patch.sides) == sides] for sides in (1, 2))
        self._groups = [_Elements(group, space, entries, self.is_symmetric) for group in groups if group]
        self.blocks = [group.dofs for group in self._groups]

    def matrices(self, state: State) -> list[Array]:
        """(elements, entries, samples) for each of the `blocks`, which the next call overwrites."""
        return [group.tensors(state)[:, : group.entries] for group in self._groups]

    def times(self, matrices: list[Array], vector: Array) -> Array:
        """The product of one sample's `matrices` with a vector, element by element, which needs no set-up."""
        total = np.zeros(self.size)
        for dofs, packed in zip(self.blocks, matrices, strict=True):
            n = dofs.shape[1]
            places = np.zeros((n, n), dtype=np.intp)
            places.flat[matrix_entries(n, self.is_symmetric)] = np.arange(packed.shape[1])
            whole = packed[:, :, 0].take(np.maximum(places, places.T * self.is_symmetric), axis=1)
            total += np.bincount(dofs.ravel(), (whole @ vector[dofs, None]).ravel(), self.size)
        return total

    def vectors(self, state: State) -> Array:
        """(dofs, samples)."""
        pairs = zip(self._scatters, self._groups, strict=True)
        return reduce(
            np.add, (scatter @ group.tensors(state).reshape(-1, state.count) for scatter, group in pairs)
        )

    @cached_property
    def _scatters(self) -> list[sparse.csr_array]:
        scatters = []
        for dofs in self.blocks:
            elements, n = dofs.shape
            columns = (padded(n) * np.arange(elements)[:, None] + np.arange(n)).ravel()
            shape = self.size, elements * padded(n)
            scatters.append(sparse.csr_array((np.ones(dofs.size), (dofs.ravel(), columns)), shape=shape))
        return scatters


def _tabulated_vector(level: BuiltLevel, form: ufl.Form, example: State) -> TabulatedForm:
    tabulated, example = TabulatedForm(level, form), perturbed(level, example)
    level.assign(example)
    assembled = fem.assemble_vector(level.compile(form)).array
    require_agreement(level, tabulated.vectors(example.padded(LANES))[:, 0], assembled)
    return tabulated


class Loads:
    """The vectors of a load, each part of it in the quickest way that serves."""

    def __init__(self, backend: Backend, space: fem.FunctionSpace, load: Loading):
        level, (form, points) = backend.level, split_load(load)
        self._level, self._tabulated, form = level, None, level.prepared(form)
        random = ufl.Form([integral for integral in form.integrals() if level.varies(integral)])
        steady = ufl.Form([integral for integral in form.integrals() if not level.varies(integral)])
        self._steady = Load(level, space, steady).vector()[:, None]
        if not random.empty():
            with suppress(Unservable):
                self._tabulated, random = _tabulated_vector(level, random, backend.example), ufl.Form([])
        self._scaled: list[tuple[Expr, Array]] = []
        others: Loading = random
        for point in points:
            terms = _by_parameters(level, point.expression)
            if terms is None:
                others = Sum(point, others)
            for factor, expression in terms or ():
                vector = Load(level, space, replace(point, expression=expression)).vector()[:, None]
                if level.varies(factor):
                    self._scaled.append((factor, vector))
                else:
                    self._steady = self._steady + vector
        is_done = others is random and random.empty()
        self._others = None if is_done else backend.one_by_one(Load(level, space, others).vector)

    def __call__(self, state: State) -> Array:
        total = self._steady
        for factor, vector in self._scaled:
            total = total + vector * evaluate(factor, self._level, state).ravel()
        if self._tabulated is not None:
            total = total + self._tabulated.vectors(state)
        if self._others is not None:
            total = total + self._others(state)
        return total


def _by_parameters(level: BuiltLevel, expression: Expr) -> list[tuple[Expr, Expr]] | None:
    """A point load as functions of random parameters times steady loads; None if it is no such sum."""
    terms = separate(in_scalars(expression), level.varies, expand=True)
    varying = ufl.Coefficient, ufl.Argument, ufl.classes.GeometricQuantity
    if any(ufl.algorithms.extract_type(atom, varying) for atoms in terms for atom in atoms):
        return None
    return [(product(atoms), steady) for atoms, steady in terms.items()]
