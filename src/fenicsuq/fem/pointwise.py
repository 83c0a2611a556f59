"""Scalar UFL expressions, evaluated with NumPy at the quadrature points of many samples at once."""

from collections.abc import Callable, Sequence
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

_SAME_NAMES = "abs power sqrt exp cos sin tan cosh sinh tanh acos asin atan atan2"
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAMES.split()}
_FUNCTIONS |= {"sum": np.add, "product": np.multiply, "division": np.divide, "ln": np.log, "erf": special.erf}
_FUNCTIONS |= {"min_value": np.minimum, "max_value": np.maximum, "conditional": np.where}
_FUNCTIONS |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_FUNCTIONS |= {"eq": np.equal, "ne": np.not_equal, "not_condition": np.logical_not}
_FUNCTIONS |= {"and_condition": np.logical_and, "or_condition": np.logical_or}


class Formulas:
    """Expressions from `in_scalars` on a patch. All that is the same in every sample is computed once.

    Their variables are the level's fields and `solution`, of which `operators` lists the components and
    derivatives that they use. `is_pointwise` says for each whether it can vary within a cell.
    """

    def __init__(self, level: Level, patch: Patch, expressions: Sequence[Any], solution: Any = None):
        nodes = list(dict.fromkeys(node for e in expressions for node in _operands_first(e)))
        slots = {node: slot for slot, node in enumerate(nodes)}
        symbols = {field.symbol: name for name, field in level._fields.items()}
        leaves = [node for node in nodes if terminal_of(node) is not None]
        self.operators = [leaf for leaf in leaves if terminal_of(leaf) is solution]
        self._operator_slots = [slots[operator] for operator in self.operators]
        self._fields = {slots[leaf]: symbols[leaf] for leaf in leaves if leaf in symbols}
        self._results = [slots[expression] for expression in expressions]
        covers_all = np.array_equal(patch.cells, np.arange(len(level._cell_numbers)))
        self._cells = None if covers_all else patch.cells

        steady = [leaf for leaf in leaves if leaf not in symbols and terminal_of(leaf) is not solution]
        known = _steady_values(level, patch, steady)
        self._slots = [known.get(node) for node in nodes]
        steps = [
            (slots[node], _function(node), [slots[operand] for operand in node.ufl_operands])
            for node in nodes
            if terminal_of(node) is None
        ]
        pointwise = {slot for slot, name in self._fields.items() if level._fields[name].points > 1}
        pointwise |= {*self._operator_slots, *(slots[leaf] for leaf in steady if np.ndim(known[leaf]))}
        for slot, _, operands in steps:
            if not pointwise.isdisjoint(operands):
                pointwise.add(slot)
        self.is_pointwise = [slot in pointwise for slot in self._results]
        self._steps = _run(steps, self._slots)

    def __call__(self, values: Values, operators: Sequence[Array] = ()) -> list[Array]:
        """For each expression, an array that broadcasts to (samples, entities, points)."""
        slots = list(self._slots)
        for slot, name in self._fields.items():
            array = values[name]
            slots[slot] = array if self._cells is None or array.shape[1] == 1 else array[:, self._cells]
        for slot, array in zip(self._operator_slots, operators, strict=True):
            slots[slot] = array
        _run(self._steps, slots)
        return [np.array(slots[slot], dtype=np.float64, ndmin=3, copy=None) for slot in self._results]


def _operands_first(expression: Any) -> list[Any]:
    """The nodes of an expression, down to the components and derivatives of its terminals."""
    ordered: dict[Any, None] = {}
    stack = [expression]
    while stack:
        node = stack[-1]
        operands = node.ufl_operands if terminal_of(node) is None else ()
        if missing := [operand for operand in operands if operand not in ordered]:
            stack += missing
        else:
            ordered[stack.pop()] = None
    return list(ordered)


def _function(node: Any) -> Callable[..., Any]:
    if node._ufl_handler_name_ not in _FUNCTIONS:
        raise Unservable(f"NumPy has no counterpart of {type(node).__name__}")
    return _FUNCTIONS[node._ufl_handler_name_]


def _steady_values(level: Level, patch: Patch, leaves: list[Any]) -> dict[Any, Any]:
    """A number for each constant, and (1, entities, points) for each function of x."""
    if any(level._random_in(leaf) for leaf in leaves):
        raise Unservable("a field is differentiated, or stands in an integral over facets")
    constants = classes.ConstantValue | classes.Constant
    known: dict[Any, Any] = {
        leaf: _number(leaf) for leaf in leaves if isinstance(terminal_of(leaf), constants)
    }
    if others := [leaf for leaf in leaves if leaf not in known]:
        table = patch.tabulate(level, ufl.as_vector(others))
        known |= {leaf: table[None, :, :, column] for column, leaf in enumerate(others)}
    return known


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
