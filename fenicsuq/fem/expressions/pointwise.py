"""Scalar UFL expressions, evaluated with NumPy at the quadrature points of many samples at once."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse, special
from ufl import classes
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions.fusion import FusedSteps, Step
from fenicsuq.fem.expressions.memory import MOST_BYTES_OF_A_TABLE, require_room
from fenicsuq.fem.expressions.patches import CellPoints, Patch
from fenicsuq.fem.expressions.symbolic import Unservable, in_scalars, side_of, terminal_of
from fenicsuq.fem.expressions.tabulation import cell_dofs, dof_count
from fenicsuq.fem.internals.of_ufl import handler_name
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.coefficients import FieldCoefficient
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

_SAME_NAMES = "abs power sqrt exp cos sin tan cosh sinh tanh acos asin atan atan2"
_FUNCTIONS: dict[str, Callable[..., Array]] = {name: getattr(np, name) for name in _SAME_NAMES.split()}
_FUNCTIONS |= {"sum": np.add, "product": np.multiply, "division": np.divide, "ln": np.log, "erf": special.erf}
# As in FFCx's C: a minimum or a maximum passes over NaN, and NaN is unequal to everything.
_FUNCTIONS |= {"min_value": np.fmin, "max_value": np.fmax, "ne": lambda x, y: np.logical_not(np.equal(x, y))}
_FUNCTIONS |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_FUNCTIONS |= {"eq": np.equal, "not_condition": np.logical_not, "conditional": np.where}
_FUNCTIONS |= {"and_condition": np.logical_and, "or_condition": np.logical_or}

type _Variable = Callable[[State], Array]
"""Its result broadcasts to (samples, entities, points)."""

_MOST_STEPS_IN_NUMPY = 5  # fewer would not repay the copying of their inputs


class Formulas:
    """Expressions from `in_scalars` on a patch. All that is the same in every sample is computed once.

    Their variables are all that a `State` sets. `is_pointwise` says for each expression
    whether it can vary within a cell.
    """

    def __init__(self, level: BuiltLevel, patch: CellPoints, expressions: Sequence[Expr]):
        nodes = list(dict.fromkeys(node for e in expressions for node in _operands_first(e)))
        slots = {node: slot for slot, node in enumerate(nodes)}
        leaves = [node for node in nodes if terminal_of(node) is not None]
        variables: dict[Expr, _Variable] = {}
        known: dict[Expr, Array | float] = {}
        for number, side in enumerate(patch.sides if isinstance(patch, Patch) else [patch]):
            own = {leaf: side_of(leaf)[1] for leaf in leaves if side_of(leaf)[0] == number}
            plain = list(dict.fromkeys(own.values()))
            varying = _fields(level, side, plain) | _unknowns(level, side, plain) | _numbers(level, plain)
            steady = _steady_values(level, side, [leaf for leaf in plain if leaf not in varying])
            variables |= {leaf: varying[bare] for leaf, bare in own.items() if bare in varying}
            known |= {leaf: steady[bare] for leaf, bare in own.items() if bare in steady}
        steps = [
            (slots[node], _function(node), [slots[operand] for operand in node.ufl_operands])
            for node in nodes
            if terminal_of(node) is None
        ]
        self._variables = {slots[leaf]: variable for leaf, variable in variables.items()}
        self._holds_unknowns = any(terminal_of(leaf) in level.unknowns for leaf in variables)
        self._results = [slots[expression] for expression in expressions]
        self._slots = [known.get(node) for node in nodes]
        self._steps = _run(steps, self._slots)

        uniform = {field.symbol for field in level.fields.values() if field.points == 1} | level.numbers
        pointwise = {slots[leaf] for leaf in variables if side_of(leaf)[1] not in uniform}
        pointwise |= {slots[leaf] for leaf, value in known.items() if np.ndim(value)}
        for slot, _, operands in steps:
            if not pointwise.isdisjoint(operands):
                pointwise.add(slot)
        self._pointwise, self.is_pointwise = pointwise, [slot in pointwise for slot in self._results]

    def __call__(self, state: State) -> list[Array]:
        """For each expression, an array that broadcasts to (samples, entities, points)."""
        slots = list(self._slots)
        for slot, variable in self._variables.items():
            slots[slot] = variable(state)
        if self._fused:
            self._fused.run(slots)
        else:
            _run(self._steps, slots)
        return [np.array(slots[slot], dtype=np.float64, ndmin=3, copy=None) for slot in self._results]

    @cached_property
    def _fused(self) -> FusedSteps | None:
        """Long formulas, such as an energy's derivatives, are compiled if they can be."""
        if len(self._steps) > _MOST_STEPS_IN_NUMPY:
            axes = (1, 2, 0) if self._holds_unknowns else (0, 1, 2)
            with suppress(InputError):
                return FusedSteps(self._steps, self._slots, self._results, self._pointwise, axes)
        return None


def _fields(level: BuiltLevel, patch: CellPoints, leaves: list[Expr]) -> dict[Expr, _Variable]:
    cells = slice(None) if np.array_equal(patch.cells, np.arange(len(level.cell_numbers))) else patch.cells
    variables: dict[Expr, _Variable] = {}
    for name, field in level.fields.items():
        if field.symbol in set(leaves):
            variables[field.symbol] = partial(_at_rule, name, slice(None) if field.is_scalar else cells)
        for leaf, basis in _bases(level, patch, leaves, field.polynomial).items():
            variables[leaf] = partial(_off_rule, name, cells, field, basis)
    return variables


def _at_rule(name: str, cells: slice | np.ndarray, state: State) -> Array:
    values = state.fields[name]
    return values if values.shape[1] == 1 else values[:, cells]


def _off_rule(
    name: str, cells: slice | np.ndarray, field: FieldCoefficient, basis: Array, state: State
) -> Array:
    return (field.fitted(state.fields[name][:, cells]).swapaxes(0, 1) @ basis.swapaxes(1, 2)).swapaxes(0, 1)


def _numbers(level: BuiltLevel, leaves: list[Expr]) -> dict[Expr, _Variable]:
    return {number: partial(_of_number, number) for number in level.numbers.intersection(leaves)}


def _of_number(constant: fem.Constant, state: State) -> Array:
    return state.numbers.get(constant, np.zeros(1))[:, None, None]


def _unknowns(level: BuiltLevel, patch: CellPoints, leaves: list[Expr]) -> dict[Expr, _Variable]:
    variables: dict[Expr, _Variable] = {}
    for function in level.unknowns:
        for leaf, basis in _bases(level, patch, leaves, function).items():
            space, (entity, point, place) = function.function_space, np.nonzero(basis)
            entries = entity * basis.shape[1] + point, cell_dofs(space)[patch.cells[entity], place]
            shape = basis.shape[0] * basis.shape[1], dof_count(space)
            matrix = sparse.csr_array((basis[entity, point, place], entries), shape=shape)
            variables[leaf] = partial(_of_unknown, function, matrix, basis.shape[:2])
    return variables


def _of_unknown(
    function: fem.Function, matrix: sparse.csr_array, shape: tuple[int, ...], state: State
) -> Array:
    return (matrix @ state.unknowns[function]).reshape(*shape, -1).transpose(2, 0, 1)


def _bases(
    level: BuiltLevel, patch: CellPoints, leaves: list[Expr], function: fem.Function | None
) -> dict[Expr, Array]:
    """(entities, points, cell dofs) for each leaf that is a component or a derivative of the function."""
    own = [leaf for leaf in leaves if terminal_of(leaf) is function]
    if function is None or not own:
        return {}
    space = function.function_space
    points = len(patch.cells) * len(level.size.rule[1])
    require_room("its tables", 8 * points * len(own) * space.element.space_dimension, MOST_BYTES_OF_A_TABLE)
    table = patch.tabulate(level, ufl.replace(ufl.as_vector(own), {function: ufl.TestFunction(space)}))
    return {leaf: table[:, :, column] for column, leaf in enumerate(own)}


def _operands_first(expression: Expr) -> list[Expr]:
    """The nodes of an expression, down to the components and derivatives of its terminals."""
    ordered: dict[Expr, None] = {}
    stack = [expression]
    while stack:
        node = stack[-1]
        operands = node.ufl_operands if terminal_of(node) is None else ()
        if missing := [operand for operand in operands if operand not in ordered]:
            stack += missing
        else:
            ordered[stack.pop()] = None
    return list(ordered)


def _function(node: Expr) -> Callable[..., Array]:
    if (name := handler_name(node)) not in _FUNCTIONS:
        raise Unservable(f"NumPy has no counterpart of {type(node).__name__}")
    return _FUNCTIONS[name]


def _steady_values(level: BuiltLevel, patch: CellPoints, leaves: list[Expr]) -> dict[Expr, Array | float]:
    """A number for each constant, and (1, entities, points) for each function of x."""
    if any(level.holds_solution(leaf) for leaf in leaves):
        raise Unservable("it holds a part of a solution from sub(); take that from ufl.split instead")
    if any(level.fields.random_in(leaf) for leaf in leaves):
        raise Unservable("a field that is constant on each cell is differentiated")
    constants = classes.ConstantValue | classes.Constant
    known: dict[Expr, Array | float] = {
        leaf: _number(leaf) for leaf in leaves if isinstance(terminal_of(leaf), constants)
    }
    if others := [leaf for leaf in leaves if leaf not in known]:
        table = patch.tabulate(level, ufl.as_vector(others))
        known |= {leaf: table[None, :, :, column] for column, leaf in enumerate(others)}
    return known


def _number(node: Expr) -> float:
    terminal = terminal_of(node)
    component = tuple(map(int, node.ufl_operands[1])) if node is not terminal else ()
    if isinstance(terminal, fem.Constant):
        return float(terminal.value[component])
    return float(node.ufl_operands[0][component] if component else node)


def _run(steps: list[Step], slots: list) -> list[Step]:
    """Do the steps whose operands are known, and return the others."""
    waiting = []
    with np.errstate(all="ignore"):  # as in C: a branch that is not taken may be undefined
        for step in steps:
            slot, function, operands = step
            if any(slots[operand] is None for operand in operands):
                waiting.append(step)
            else:
                slots[slot] = function(*(slots[operand] for operand in operands))
    return waiting


def evaluate(expression: Expr | float, level: BuiltLevel, state: State) -> Array:
    """A number or a scalar UFL expression, as an array that broadcasts to (samples, cells, points)."""
    if (key := ufl.as_ufl(expression)) not in level.kept or level.is_live:
        level.kept[key] = Formulas(level, Patch.of_cells(level), [in_scalars(key)])
    return level.kept[key](state)[0]
