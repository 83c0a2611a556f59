"""Taking UFL expressions apart."""

from collections.abc import Callable
from functools import cache, reduce
from operator import mul

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Expr

from fenicsuq.fem.internals.of_ufl import Scalars, with_operands

type Polynomial = dict[tuple[Expr, ...], Expr]
"""The atoms of each product -> its coefficient."""

UFL_ONE = ufl.as_ufl(1.0)


class Unservable(Exception):
    """The batched route cannot serve a problem. The message says why."""


def in_scalars(expression: Expr) -> Expr:
    """A scalar expression as arithmetic on single components of functions and of their gradients.

    A restriction to one side of a facet ends up on those components.
    """
    scalars = ufl.as_ufl(Scalars().visit(remove_complex_nodes(expand_derivatives(ufl.as_ufl(expression)))))

    @cache
    def restricted(node: Expr, side: str | None) -> Expr:
        if isinstance(node, classes.Restricted):
            return restricted(node.ufl_operands[0], node.side())
        if (terminal := terminal_of(node)) is None:
            return with_operands(node, [restricted(operand, side) for operand in node.ufl_operands])
        is_uniform = isinstance(terminal, classes.ConstantValue | classes.Constant)
        return node if side is None or is_uniform else node(side)

    return restricted(scalars, None) if extract_type(scalars, classes.Restricted) else scalars


def components(expression: Expr) -> list[Expr]:
    """Each of them `in_scalars`."""
    return [in_scalars(expression[c] if c else expression) for c in np.ndindex(expression.ufl_shape)]


def side_of(leaf: Expr) -> tuple[int, Expr]:
    """1 for a component on the side "-" of a facet and otherwise 0, and the component without its side."""
    if isinstance(leaf, classes.Restricted):
        return int(leaf.side() == "-"), leaf.ufl_operands[0]
    return 0, leaf


def terminal_of(node: Expr) -> classes.Terminal | None:
    """The function of which a node is a component or a derivative; None for any other operator."""
    while isinstance(node, classes.Indexed | classes.Grad | classes.Restricted):
        node = node.ufl_operands[0]
    return node if isinstance(node, classes.Terminal) else None


def product(atoms: tuple[Expr, ...]) -> Expr:
    return reduce(mul, atoms, UFL_ONE)


def separate(expression: Expr, is_variable: Callable[[Expr], bool], *, expand: bool) -> Polynomial:
    """An expression from `in_scalars` as a sum of products of atoms with coefficients free of variables.

    An atom is a part that holds a variable and cannot be taken apart, such as exp(k) or 1 / k. Unless
    `expand` is set, so is a sum of unlike terms.
    """
    ranks: dict[Expr, int] = {}

    def atom(node: Expr) -> Polynomial:
        ranks.setdefault(node, len(ranks))
        return {(node,): UFL_ONE}

    def times(left: Polynomial, right: Polynomial) -> Polynomial:
        pairs = [(a + b, left[a] * right[b]) for a in left for b in right]
        return _collected([(tuple(sorted(atoms, key=ranks.__getitem__)), factor) for atoms, factor in pairs])

    @cache
    def visit(node: Expr) -> Polynomial:
        if (terminal := terminal_of(node)) is not None:
            return atom(node) if is_variable(terminal) else {(): node}
        parts = [visit(operand) for operand in node.ufl_operands]
        if all(list(part) == [()] for part in parts):
            return {(): node}
        if isinstance(node, classes.Sum):
            total = _collected([*parts[0].items(), *parts[1].items()])
            return total if expand or len(total) == 1 else atom(node)
        if isinstance(node, classes.Product):
            return times(*parts)
        if isinstance(node, classes.Division) and len(parts[1]) == 1:
            ((atoms, factor),) = parts[1].items()
            return times(
                times(parts[0], {(): 1 / factor}), atom(1 / product(atoms)) if atoms else {(): UFL_ONE}
            )
        if isinstance(node, classes.Conditional) and list(parts[0]) == [()] and expand:
            condition, (_, true, false) = node.ufl_operands[0], parts
            return {
                key: ufl.conditional(condition, true.get(key, 0), false.get(key, 0)) for key in true | false
            }
        return atom(node)

    return {
        atoms: factor for atoms, factor in visit(expression).items() if not isinstance(factor, classes.Zero)
    }


def _collected(terms: list[tuple[tuple[Expr, ...], Expr]]) -> Polynomial:
    total: Polynomial = {}
    for atoms, factor in terms:
        total[atoms] = total[atoms] + factor if atoms in total else factor
    return total


def linearised(expression: Expr, function: ufl.Coefficient) -> Expr | None:
    """The expression with a test function in place of `function`; None unless it is linear in that."""
    test = ufl.TestFunction(function.ufl_function_space())
    replaced = ufl.replace(expression, {function: test})
    return replaced if is_linear(replaced, (test,)) else None


def is_bilinear_form(form: object) -> bool:
    """Whether it is a form in one test and one trial function."""
    return isinstance(form, ufl.Form) and [argument.number() for argument in form.arguments()] == [0, 1]


def is_linear(expression: Expr, arguments: tuple[Expr, ...]) -> bool:
    """Whether every term is linear in each of the arguments, and holds no other."""
    expanded = remove_complex_nodes(expand_derivatives(expression))
    try:
        check_integrand_arity(expanded, arguments)
    except ArityMismatch:
        return isinstance(expanded, classes.Zero)
    return True
