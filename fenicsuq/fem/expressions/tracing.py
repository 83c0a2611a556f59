"""Symbolic numbers that record what a NumPy function does, so that it can be differentiated and compiled."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.errors import InputError

type Term = Symbol | float

# The derivative of f(x), from x and f(x).
FUNCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "sqrt": lambda x, f: 0.5 / f,
    "exp": lambda x, f: f,
    "log": lambda x, f: 1 / x,
    "sin": lambda x, f: np.cos(x),
    "cos": lambda x, f: -np.sin(x),
    "tan": lambda x, f: 1 + f * f,
    "tanh": lambda x, f: 1 - f * f,
    "arcsin": lambda x, f: 1 / np.sqrt(1 - x * x),
    "arccos": lambda x, f: -1 / np.sqrt(1 - x * x),
    "arctan": lambda x, f: 1 / (1 + x * x),
}
_COMMUTATIVE = ("add", "multiply", "bitwise_and", "bitwise_or")
_PRIMITIVES = (*FUNCTIONS, *_COMMUTATIVE, "subtract", "divide", "power", "less", "less_equal", "invert")
_COMPOSITES: dict[str, Callable[..., Any]] = {
    "negative": lambda x: -1.0 * x,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "radians": lambda x: np.pi / 180 * x,
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "equal": lambda x, y: (x <= y) & (y <= x),
    "not_equal": lambda x, y: (x < y) | (y < x),
    "logical_and": lambda x, y: x & y,
    "logical_or": lambda x, y: x | y,
    "logical_not": lambda x: ~x,
    "maximum": lambda x, y: np.where(x < y, y, x),
    "minimum": lambda x, y: np.where(y < x, y, x),
    "fmax": lambda x, y: np.where(x < y, y, np.where(x <= x, x, y)),
    "fmin": lambda x, y: np.where(y < x, y, np.where(x <= x, x, y)),
    "absolute": lambda x: np.where(x < 0, -x, x),
    "sign": lambda x: np.where(x < 0, -1.0, np.where(x > 0, 1.0, 0.0)),
}


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """The result of one operation. Tensors are NumPy arrays of symbols and plain numbers."""

    __hash__ = object.__hash__
    # A symbol never changes, so `x += y` must make a new one.
    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = lambda self, other: NotImplemented

    def __init__(self, trace: "Trace", operation: str, operands: tuple[Any, ...]):
        self.trace, self.operation, self.operands = trace, operation, operands
        self.number = len(trace.symbols)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Any:
        name = ufunc.__name__
        if method != "__call__" or name not in (*_PRIMITIVES, *_COMPOSITES):
            known = ", ".join([*FUNCTIONS, "abs", "sign", "maximum", "minimum", "where"])
            raise InputError(f"a material law cannot use np.{name}; it can use arithmetic and {known}")
        result = _entrywise(_COMPOSITES.get(name) or (lambda *terms: self.trace.apply(name, *terms)), inputs)
        if out is not None:
            out[0][...] = result
        return result if out is None else out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where:
            raise InputError(f"a material law cannot apply np.{function.__name__} to a single number")
        return _entrywise(lambda *terms: self.trace.apply("where", *terms), arguments)

    def __bool__(self) -> bool:
        raise InputError("a material law cannot branch with if, min or max; use np.where or np.maximum")

    def __float__(self) -> float:
        raise InputError("a material law must use NumPy's functions, not math's, and arrays of dtype object")


def as_term(entry: Any) -> Term:
    if hasattr(entry, "ufl_shape"):
        raise InputError(
            "a material's UFL expressions must be plain attributes; make arrays of them within update"
        )
    return entry if isinstance(entry, Symbol) else float(entry)


def _entrywise(function: Callable[..., Any], inputs: Iterable[Any]) -> Any:
    def apply(*entries: Any) -> Any:
        return function(*map(as_term, entries))

    boxed = [np.asarray(item, dtype=object) for item in inputs]
    with np.errstate(all="ignore"):
        return np.frompyfunc(apply, len(boxed), 1)(*boxed)


def is_same(left: Term, right: Term) -> bool:
    """Whether two terms are one. On symbols, `==` would record a comparison."""
    return left is right if isinstance(left, Symbol) or isinstance(right, Symbol) else left == right


def frozen(term: Term) -> Term:
    """The same value, which differentiation takes for a constant."""
    return term.trace.record("frozen", term) if isinstance(term, Symbol) else term


def ancestors(terms: Iterable[Term]) -> list[Symbol]:
    """The symbols that these terms are made from, themselves included, operands first."""
    found: set[Symbol] = set()
    pending = list(terms)
    while pending:
        term = pending.pop()
        if isinstance(term, Symbol) and term not in found:
            found.add(term)
            pending += term.operands
    return sorted(found, key=lambda symbol: symbol.number)


def formula_digest(terms: list[Term]) -> str:
    """Of what the terms compute, whatever the order in which it was recorded. Fingerprints hold it."""
    digests: dict[Symbol, str] = {}

    def known(term: Term) -> str:
        # Without the last digits, in which a sine or an exponential differs between machines.
        return digests[term] if isinstance(term, Symbol) else f"{term + 0.0:.11e}"

    for symbol in ancestors(terms):
        if symbol.operation == "input":
            operands = list(symbol.operands)
        elif symbol.operation == "unknown":
            operands = []
        else:  # a root's slope, its fourth operand, follows from its residual
            operands = [known(term) for term in symbol.operands[:3]]
        if symbol.operation in _COMMUTATIVE:
            operands.sort()
        digests[symbol] = digest(symbol.operation, operands)
    return digest([known(term) for term in terms])


class Trace:
    """All the symbols of one function. Equal operations give one symbol, so nothing is computed twice."""

    def __init__(self) -> None:
        self.symbols: dict[tuple[Any, ...], Symbol] = {}

    def record(self, operation: str, *operands: Any) -> Symbol:
        key = operation, *operands
        if key not in self.symbols:
            self.symbols[key] = Symbol(self, operation, operands)
        return self.symbols[key]

    def input(self, array: str, position: int) -> Symbol:
        return self.record("input", array, position)

    def apply(self, operation: str, *terms: Any) -> Term:
        """Record an operation, unless its result is plain: that is what makes plane problems cheap."""
        if operation in _COMMUTATIVE:
            terms = tuple(sorted(terms, key=lambda term: getattr(term, "number", np.inf)))
        step: Any = operation, *terms
        match step:
            case ("add" | "subtract", x, float(0)) | ("multiply" | "divide" | "power", x, float(1)):
                return x
            case ("multiply", _, float(0)) | ("divide", float(0), _):
                return 0.0
            case "where", _, x, y if is_same(x, y):
                return x
            case "divide", x, float(y) if y:
                return x * (1 / y)
            case "power", x, float(0.5):
                return np.sqrt(x)
            case "power", x, float(2 | 3 | 4) as n:
                return x * x ** (n - 1)
        return self.record(operation, *terms)

    def root(self, function: Callable[[Symbol], Term], guess: Term) -> Symbol:
        unknown = self.record("unknown", len(self.symbols))
        residual = function(unknown)
        return self.record("root", unknown, guess, residual, *self.derivatives([residual], unknown))

    def derivatives(self, terms: list[Term], variable: Symbol) -> list[Term]:
        """By forward differentiation."""
        rates: dict[Any, Term] = {variable: 1.0}
        for symbol in ancestors(terms):
            if not all(is_same(rates.get(operand, 0.0), 0) for operand in symbol.operands):
                rates[symbol] = self._rate(symbol, [rates.get(x, 0.0) for x in symbol.operands])
        return [rates.get(term, 0.0) for term in terms]

    def _rate(self, symbol: Symbol, rates: list[Any]) -> Term:
        step: Any = symbol.operation, *symbol.operands
        match step:
            case "add", _, _:
                return rates[0] + rates[1]
            case "subtract", _, _:
                return rates[0] - rates[1]
            case "multiply", x, y:
                return rates[0] * y + x * rates[1]
            case "divide", _, y:
                return (rates[0] - symbol * rates[1]) * (1 / y)
            case "power", x, y:
                by_exponent = 0.0 if is_same(rates[1], 0) else symbol * np.log(x) * rates[1]
                return y * x ** (y - 1) * rates[0] + by_exponent
            case "where", condition, _, _:
                return self.apply("where", condition, rates[1], rates[2])
            case "root", unknown, _, _, slope:
                # The implicit function theorem.
                return self._substitute(rates[2] * (-1 / slope), unknown, symbol)
            case name, x if name in FUNCTIONS:
                return FUNCTIONS[name](x, symbol) * rates[0]
        return 0.0

    def _substitute(self, term: Term, old: Symbol, new: Symbol) -> Term:
        changed: dict[Any, Term] = {old: new}
        for symbol in ancestors([term]):
            if any(operand in changed for operand in symbol.operands):
                changed[symbol] = self.apply(symbol.operation, *(changed.get(x, x) for x in symbol.operands))
        return changed.get(term, term)
