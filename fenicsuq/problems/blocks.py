"""Block forms and `ufl.MixedFunctionSpace`, rewritten as one form on a mixed element."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from fenicsuq.errors import InputError
from fenicsuq.fem.backends.seam import Conditions
from fenicsuq.fem.expressions.loads import Loading, split_load
from fenicsuq.fem.expressions.points import Sum
from fenicsuq.fem.expressions.tabulation import cell_dofs, condition_sources, dof_count
from fenicsuq.fem.internals.of_dolfinx import compiled_object, condition_on_part
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

type Matrix = ufl.Form | Sequence[Sequence[ufl.Form | None]]
type Vector = Loading | Sequence[Loading]


class Blocks:
    """`parts` are the functions that the user sees, and `whole` is the one that is solved for."""

    def __init__(self, parts: Sequence[fem.Function]):
        if not all(isinstance(part, fem.Function) for part in parts):
            raise InputError("u must be a dolfinx.fem.Function, or a list of them with one for each block")
        self.parts, self._spaces = list(parts), [part.function_space for part in parts]
        element = basix.ufl.mixed_element([space.ufl_element() for space in self._spaces])
        self.space = fem.functionspace(self._spaces[0].mesh, element)
        self.whole, self._places = fem.Function(self.space), []
        ends = np.cumsum([space.element.space_dimension for space in self._spaces])[:-1]
        for part, dofs in zip(parts, np.hsplit(cell_dofs(self.space), ends), strict=True):
            self._places.append(np.empty(dof_count(part.function_space), dtype=np.int32))
            self._places[-1][cell_dofs(part.function_space)] = dofs
            self.whole.x.array[self._places[-1]] = part.x.array

    @classmethod
    def of(cls, matrix: object) -> "Blocks | None":
        """None for an ordinary form."""
        spaces: dict[int, fem.FunctionSpace] = {}
        for form, places in _entries(matrix, 2):
            for argument in extract_type(form, ufl.Argument) if isinstance(form, ufl.Form) else ():
                place = places[argument.number()] if places else argument.part()
                space = argument.ufl_function_space()
                if place is not None and spaces.setdefault(place, space) != space:
                    raise InputError(f"all blocks in row and column {place} must use one space")
        if missing := set(range(max(spaces, default=0))) - spaces.keys():
            raise InputError(f"no block holds the trial or test function of space {min(missing)}")
        return cls([fem.Function(spaces[place]) for place in sorted(spaces)]) if spaces else None

    def joined(self, blocks: object, rank: int) -> Loading:
        """The sum of all blocks, in the arguments and the function of the mixed space."""
        if isinstance(blocks, list | tuple) and len(blocks) != len(self.parts):
            raise InputError(f"each list of forms needs an entry for each of the {len(self.parts)} spaces")
        total, points = ufl.Form([]), []
        for entry, places in _entries(blocks, rank):
            form, own_points = split_load(entry, "each block")
            total += self._replaced(form, places)
            points += [replace(p, expression=self._replaced(p.expression, places)) for p in own_points]
        return Sum(total, *points) if points else total

    def _replaced[T](self, item: T, places: tuple[int, ...]) -> T:
        replacements = dict(zip(self.parts, ufl.split(self.whole), strict=True))
        for argument in extract_type(item, ufl.Argument):
            number, space = argument.number(), argument.ufl_function_space()
            place = places[number] if number < len(places) else argument.part()
            if place is None or self._spaces[place] != space:
                raise InputError("a form's trial or test function is not of the space of its row or column")
            replacements[argument] = ufl.split(ufl.Argument(self.space, number))[place]
        return ufl.replace(item, replacements)

    def conditions(self, bcs: object) -> Conditions:
        moved = []
        for bc in as_conditions(bcs):
            owners = [n for n, s in enumerate(self._spaces) if compiled_object(s).contains(bc.function_space)]
            if len(owners) != 1:
                raise InputError(
                    "each boundary condition must be on the space of exactly one block; give its space=, "
                    "and let two blocks with one element have a space each, as from space.clone()"
                )
            space, dofs = self.space.sub(owners[0]), self._places[owners[0]][bc.dof_indices()[0]]
            for component in bc.function_space.component():
                space = space.sub(component)
            moved.append(condition_on_part(bc, dofs, condition_sources(bc), space))
        return moved

    def gathered(self, state: State, start: Array) -> Array:
        """The `start` of the whole, with those parts that a state already holds."""
        whole = np.repeat(start, state.count // start.shape[1], axis=1)
        for part, places in zip(self.parts, self._places, strict=True):
            whole[places] = state.unknowns.get(part, whole[places])
        return whole

    def scattered(self, state: State) -> State:
        for part, places in zip(self.parts, self._places, strict=True):
            state = state.holding(part, state.unknowns[self.whole][places])
        return state


def _entries(
    blocks: object, rank: int, places: tuple[int, ...] = ()
) -> list[tuple[Loading, tuple[int, ...]]]:
    if not isinstance(blocks, list | tuple):
        if 0 < len(places) < rank:
            raise InputError("a block matrix must be a list of rows, each a list of forms or None")
        return [(cast(Loading, blocks), places)]
    return [entry for n, block in enumerate(blocks) for entry in _entries(block, rank, (*places, n))]


def whole_matrix(blocks: Blocks | None, matrix: object) -> ufl.Form:
    """One form, whether or not it was given in blocks. It is yet to be checked."""
    return cast(ufl.Form, blocks.joined(matrix, 2) if blocks else matrix)


def whole_vector(blocks: Blocks | None, vector: object) -> Loading:
    return cast(Loading, blocks.joined(vector, 1) if blocks else vector)


def as_conditions(bcs: object) -> Conditions:
    listed = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    if others := [bc for bc in listed if not isinstance(bc, fem.DirichletBC)]:
        raise InputError(f"bcs must be a list of conditions from level.dirichlet, not {others[0]!r}")
    return cast(Conditions, listed)
