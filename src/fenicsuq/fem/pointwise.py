"""Scalar UFL expressions, evaluated with NumPy at the quadrature points of many samples at once."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes

from fenicsuq.fem.coefficients import Values
from fenicsuq.fem.level import Level
from fenicsuq.fem.symbolic import Unservable, in_scalars, terminal_of
from fenicsuq.fem.tabulation import Patch
from fenicsuq.model import Array

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.add,
    "product": np.multiply,
    "division": np.divide,
    "power": np.power,
    "ln": np.log,
    "erf": special.erf,
    "min_value": np.minimum,
    "max_value": np.maximum,
    "conditional": np.where,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and_condition": np.logical_and,
    "or_condition": np.logical_or,
    "not_condition": np.logical_not,
} | {
    name: getattr(np, name)
    for name in (
        "abs",
        "sqrt",
        "exp",
        "cos",
        "sin",
        "tan",
        "cosh",
        "sinh",
        "tanh",
        "acos",
        "asin",
        "atan",
        "atan2",
    )
}


class Formulas:
    """Expressions from `in_scalars` on a patch. All that is the same in every sample is computed once.

    Their variables are the level's fields and `solution`, of which `operators` lists the components and
    derivatives that they use. `is_pointwise` says for each whether it can vary within a cell.
    """

    def __init__(self, level: Level, patch: Patch, expressions: Sequence[Any], solution: Any = None):
        self.operators: list[Any] = []
        self._slots: list[Any] = []
        self._fields: list[tuple[int, str]] = []
        self._operator_slots: list[int] = []
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        self._cells = (
            None if np.array_equal(patch.cells, np.arange(len(level._cell_numbers))) else patch.cells
        )
        symbols = {field.symbol: name for name, field in level._fields.items()}
        tabulated: list[tuple[int, Any]] = []
        pointwise: set[int] = set()

        @cache
        def place(node: Any) -> int:
            terminal = terminal_of(node)
            operands = [place(operand) for operand in node.ufl_operands] if terminal is None else []
            slot = len(self._slots)
            self._slots.append(None)
            if terminal is None:
                if node._ufl_handler_name_ not in _FUNCTIONS:
                    raise Unservable(f"NumPy has no counterpart of {type(node).__name__}")
                self._steps.append((slot, _FUNCTIONS[node._ufl_handler_name_], operands))
                varies = not pointwise.isdisjoint(operands)
            elif node in symbols:
                self._fields.append((slot, symbols[node]))
                varies = level._fields[symbols[node]].points > 1
            elif level._random_in(node):
                raise Unservable("a field is differentiated, or stands in an integral over facets")
            elif varies := terminal is solution:
                self.operators.append(node)
                self._operator_slots.append(slot)
            elif varies := not isinstance(terminal, classes.ConstantValue | classes.Constant):
                tabulated.append((slot, node))
            else:
                self._slots[slot] = _number(node)
            if varies:
                pointwise.add(slot)
            return slot

        self._results = [place(expression) for expression in expressions]
        self.is_pointwise = [slot in pointwise for slot in self._results]
        del place  # it refers to itself, and so would keep the level alive
        if tabulated:
            table = patch.tabulate(level, ufl.as_vector([node for _, node in tabulated]))
            for column, (slot, _) in enumerate(tabulated):
                self._slots[slot] = table[None, :, :, column]
        self._steps = _run(self._steps, self._slots)

    def __call__(self, values: Values, operators: Sequence[Array] = ()) -> list[Array]:
        """For each expression, an array that broadcasts to (samples, entities, points)."""
        slots = list(self._slots)
        for slot, name in self._fields:
            array = values[name]
            slots[slot] = array if self._cells is None or array.shape[1] == 1 else array[:, self._cells]
        for slot, array in zip(self._operator_slots, operators, strict=True):
            slots[slot] = array
        _run(self._steps, slots)
        return [np.array(slots[slot], dtype=np.float64, ndmin=3, copy=None) for slot in self._results]


def _number(node: Any) -> float:
    terminal = terminal_of(node)
    component = tuple(map(int, node.ufl_operands[1])) if node is not terminal else ()
    if isinstance(terminal, classes.Constant):
        return float(terminal.value[component])
    return float(terminal[component] if component else terminal)


def _run(steps: list[Any], slots: list[Any]) -> list[Any]:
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


def evaluate(expression: Any, level: Level, values: Values) -> Array:
    """A number or a scalar UFL expression, as an array that broadcasts to (samples, cells, points)."""
    expression = ufl.as_ufl(expression)
    if expression not in level._formulas:
        level._formulas[expression] = Formulas(level, Patch.of_cells(level), [in_scalars(expression)])
    return level._formulas[expression](values)[0]
