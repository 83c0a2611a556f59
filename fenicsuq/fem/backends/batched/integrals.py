"""One integral of a form, as a table times the values of a few random factors at its points.

An integrand is a sum of terms  factor(fields) * coefficient(x) * operator(v) * operator(u).  All but the
factors is the same in every sample, and FFCx tabulates it once.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.cache import cached_array
from fenicsuq.fem.backends.batched.cell_tables import CellTables, in_slabs, padded
from fenicsuq.fem.backends.batched.operators import CellProducts, Operators, matrix_entries
from fenicsuq.fem.expressions.fingerprint import fingerprint
from fenicsuq.fem.expressions.memory import MOST_BYTES_OF_A_TABLE, require_room
from fenicsuq.fem.expressions.patches import Patch
from fenicsuq.fem.expressions.pointwise import Formulas
from fenicsuq.fem.expressions.symbolic import UFL_ONE, Unservable, in_scalars, product, separate, terminal_of
from fenicsuq.fem.expressions.tabulation import congruent_cells
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.state import State
from fenicsuq.handle import behind
from fenicsuq.model import Array

type ByOperators = dict[tuple[int, ...], Expr]
"""The numbers of the operators, one for each argument -> coefficient."""

type ByFactor = dict[Expr, ByOperators]

_TABLE_VERSION = 2  # of the tables' layout in the cache
_NUMBERS_OF_A_PIECE = 2**22  # bounds the memory of tabulating
_SYMMETRY = 1e-13  # the round-off of steady coefficients, relative to each
# Coefficients that hold an unknown are long formulas, which lose more, and some of them cancel to noise.
_SYMMETRY_AT_EXAMPLE, _CANCELLATION = 1e-9, 1e-15


class TabulatedIntegral:
    """It is taken apart when it is made, and `tabulate` finishes the set-up.

    Whether a matrix that depends on an unknown is symmetric can rarely be proved. Given an `example`, it
    counts as symmetric if it is so there.
    """

    def __init__(
        self,
        level: BuiltLevel,
        patch: Patch,
        integrand: Expr,
        space: fem.FunctionSpace,
        example: State | None,
    ):
        self._level, self.patch, self._test = level, patch, ufl.TestFunction(space)
        self._unknowns = len(patch.sides) * space.element.space_dimension
        self._operators, coefficients = _by_operators(in_scalars(integrand), self._test)
        self._rank = len(next(iter(coefficients)))
        if level.unknowns_in(integrand):
            terms = _one_by_one(self._mirrored(coefficients, example) if example else coefficients)
        else:
            terms = _by_factors(coefficients, level.varies)
        self._factors = Formulas(level, patch, list(terms))
        self._widths = [len(patch.weights) if varies else 1 for varies in self._factors.is_pointwise]
        places = [(factor, *numbers) for factor, term in enumerate(terms.values()) for numbers in term]
        self._steady = [coefficient for term in terms.values() for coefficient in term.values()]
        arrays = (array[0] for array in Formulas(level, patch, self._steady)(State(1, {})))
        self._coefficients = dict(zip(places, arrays, strict=True))
        self.is_symmetric = self._rank == 2 and all(
            _agree(array, self._coefficients.get((factor, *numbers[::-1]), 0.0), _SYMMETRY)
            for (factor, *numbers), array in self._coefficients.items()
        )

    def tabulate(self, places: np.ndarray, is_symmetric: bool) -> None:
        """`places` are the rows of the elements in `put`'s array. A symmetric matrix is a lower triangle."""
        self._places, self._tables = places.astype(np.int64), self._tabulate(is_symmetric)
        self._coefficients.clear()

    def put(self, out: Array, state: State, *, add: bool) -> None:
        """Put or add the element tensors in `out` (elements, padded entries, samples)."""
        self._tables.multiply(self._factors(state), out, self._places, add=add)

    def _mirrored(self, coefficients: ByOperators, example: State) -> ByOperators:
        """With one expression for each pair of mirrored coefficients, if all pairs agree."""
        formulas = Formulas(self._level, self.patch, list(coefficients.values()))
        arrays = dict(zip(coefficients, formulas(example), strict=True))
        noise = _CANCELLATION * max(np.abs(array).max() for array in arrays.values())
        if not all(
            _agree(array, arrays.get(key[::-1], 0.0), _SYMMETRY_AT_EXAMPLE, noise)
            for key, array in arrays.items()
        ):
            return coefficients
        return {key: coefficients[min(key, key[::-1])] for key in coefficients if key[::-1] in coefficients}

    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        """Elements that have the same table."""
        level, patch, geometry = self._level, self.patch, self._level.mesh.geometry
        arrays = [array for array in self._coefficients.values() if len(array) > 1]
        topology, origins = level.mesh.topology, geometry.x[geometry.dofmaps[0][patch.cells, :1]]
        for side in patch.sides:
            if side.entities.ndim == 2:
                topology.create_entity_permutations()
                turns = topology.get_facet_permutations().reshape(len(level.cell_numbers), -1)
                nodes = geometry.x[geometry.dofmaps[0][side.cells]] - origins
                arrays += [side.entities[:, 1], turns[*side.entities.T], nodes]
            if self._test.ufl_function_space().element.needs_dof_transformations:
                topology.create_entity_permutations()
                arrays.append(topology.get_cell_permutation_info()[side.cells])
        return congruent_cells(level, *arrays, cells=patch.cells)

    def _tabulate(self, is_symmetric: bool) -> CellTables | CellProducts:
        level, patch, (first, classes) = self._level, self.patch, self._classes()
        n, points = self._unknowns, len(first) * len(patch.weights)
        entries = matrix_entries(n, is_symmetric)
        size = 8 * len(first) * padded(len(entries) if self._rank == 2 else n) * sum(self._widths)
        if self._rank == 1:
            require_room("its tables", size, MOST_BYTES_OF_A_TABLE)
        elif size > MOST_BYTES_OF_A_TABLE:
            operators = len(self._operators)
            require_room("its tables", 8 * points * operators * (n + len(self._widths) * operators))
            return CellProducts(self._at_points(first), self._widths, classes, entries)

        def compute() -> Array:
            pieces = np.array_split(first, min(len(first), 1 + points * n**2 // _NUMBERS_OF_A_PIECE))
            return np.concatenate(
                [in_slabs(self._at_points(rows).tables(self._widths, entries)) for rows in pieces]
            )

        integrand = (
            fingerprint(level, [self._operators, self._steady]),
            list(self._coefficients),
            self._widths,
        )
        where = level.cell_numbers[patch.cells[first]], patch.entities[first], patch.points
        key = _TABLE_VERSION, integrand, is_symmetric, behind(level.size.mesh).digest, where
        return CellTables(cached_array("tables", key, compute), self._widths, classes)

    def _at_points(self, rows: np.ndarray) -> Operators:
        patch = self.patch.take(rows)
        weights = patch.point_weights(self._level)
        shape = len(rows), len(self._widths), len(patch.weights), *(len(self._operators),) * self._rank
        materials = np.zeros(shape)
        for (factor, *numbers), array in self._coefficients.items():
            place: tuple = slice(None), factor, slice(None), *numbers
            materials[place] = weights * (array[rows] if len(array) > 1 else array)
        return Operators(patch.operators(self._level, self._operators), materials)


def _by_operators(integrand: Expr, test: Expr) -> tuple[list[Expr], ByOperators]:
    """The components and derivatives of the arguments, and the coefficient of each product of them."""
    numbers: dict[Expr, int] = {}
    coefficients = {}
    for atoms, coefficient in separate(integrand, lambda t: isinstance(t, ufl.Argument), expand=True).items():
        if any(terminal_of(atom) is None for atom in atoms):
            raise Unservable("its trial or test function stands inside an operator that cannot be tabulated")
        ordered = sorted(atoms, key=lambda atom: cast(ufl.Argument, terminal_of(atom)).number())
        operators = [ufl.replace(atom, {terminal_of(atom): test}) for atom in ordered]
        key = tuple(numbers.setdefault(operator, len(numbers)) for operator in operators)
        coefficients[key] = coefficient
    if not coefficients:
        raise Unservable("one of its integrals is zero")
    return list(numbers), coefficients


def _by_factors(coefficients: ByOperators, is_random: Callable[[Expr], bool]) -> ByFactor:
    terms: ByFactor = {}
    for numbers, whole in coefficients.items():
        for atoms, coefficient in separate(whole, is_random, expand=False).items():
            term = terms.setdefault(product(atoms), {})
            term[numbers] = term.get(numbers, 0) + coefficient
    return terms


def _one_by_one(coefficients: ByOperators) -> ByFactor:
    """A factor for each operator or pair of them: multiplied out, there would be many more."""
    terms: ByFactor = {}
    for numbers, whole in coefficients.items():
        terms.setdefault(whole, {})[numbers] = UFL_ONE
    return terms


def _agree(one: Array, other: Array | float, share: float, noise: float = 0.0) -> bool:
    return bool(np.abs(one - other).max() <= share * np.abs(one).max() + noise)
