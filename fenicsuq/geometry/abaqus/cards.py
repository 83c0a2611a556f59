"""The syntax of Abaqus input: keywords with their options and data lines, through all included files."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fenicsuq.errors import InputError
from fenicsuq.text_files import read_text

_DATA_FIELD = re.compile(r'((?:"[^"]*"|[^,])*+),')
_OPTION = re.compile(r"(?i)\s*(?:[a-z ]+=|(?:generate|internal|unsorted)\s*(?:,|$))")
_WITH_FILES = ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET")
_OPERATORS: dict[type, Callable[..., float]] = {ast.Add: operator.add, ast.Sub: operator.sub}
_OPERATORS |= {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: math.pow, ast.USub: operator.neg}
_FUNCTIONS: dict[str, Callable[..., float]] = {"abs": abs, "int": int, "float": float, "pow": math.pow}
_FUNCTIONS |= {name: vars(math)[name] for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sqrt")}


@dataclass
class Card:
    """A keyword in capitals and without blanks, as are the names of its options."""

    keyword: str
    options: dict[str, str]
    place: str
    lines: list[str] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)

    def option(self, name: str, default: str = "") -> str:
        return self._filled(self.options.get(name, default)).strip('"')

    def rows(self) -> Iterator[list[str]]:
        """The fields of each line. A comma at the end of a line leaves an empty one."""
        return (_fields(self._filled(line)) for line in self.lines)

    def _filled(self, text: str) -> str:
        return re.sub(r"<(\w+)>", lambda name: str(self._value(name[1])), text) if "<" in text else text

    def _value(self, name: str) -> float:
        if name not in self.parameters:
            raise InputError(f"its parameter <{name}> is not defined by plain arithmetic; write the value")
        return self.parameters[name]


def number(word: str) -> float:
    """In Fortran's notation too. An empty field is zero."""
    return float(word.lower().replace("d", "e") or 0)


def numbers(row: list[str], count: int) -> list[float]:
    return [number(word) for word in row[:count]] + [0.0] * (count - len(row))


def read_cards(file: Path, text: str, notes: list[str]) -> list[Card]:
    cards: list[Card] = []
    _add_cards(cards, [file], text, notes)
    parameters: dict[str, float] = {}
    for card in cards:
        card.parameters = parameters
        for line in card.lines if card.keyword == "PARAMETER" else ():
            name, _, formula = map(str.strip, line.partition("="))
            try:
                parameters[name] = _evaluate(ast.parse(formula, mode="eval").body, parameters)
            except (SyntaxError, ValueError, TypeError, LookupError, ArithmeticError):
                parameters.pop(name, None)  # It matters only if the mesh uses it.
    return cards


def _fields(line: str) -> list[str]:
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    return [word.strip() for word in _DATA_FIELD.findall(f"{line},")]


def _add_cards(cards: list[Card], files: list[Path], text: str, notes: list[str]) -> None:
    lines = [(n, line) for n, line in enumerate(map(str.strip, text.split("\n")), 1) if line]
    lines = [(n, line) for n, line in reversed(lines) if not line.startswith("**")]
    while lines:
        line_number, line = lines.pop()
        if not line.startswith("*"):
            if cards:
                cards[-1].lines.append(line)
            continue
        while line.endswith(",") and lines and _OPTION.match(lines[-1][1]):
            line += lines.pop()[1]
        pairs = [word.partition("=") for word in _fields(line[1:])]
        (keyword, _), *options = [("".join(key.upper().split()), value.strip()) for key, _, value in pairs]
        card = Card(keyword, dict(options), f"line {line_number} of {files[-1].name}")
        if keyword != "INCLUDE":
            cards.append(card)
        if keyword not in _WITH_FILES or not (name := card.option("INPUT") or card.option("FILE")):
            continue
        if other := _find(name, files):
            if any(map(other.samefile, files)):
                raise InputError(f"{card.place} includes {name} in a circle; no file may include itself")
            _add_cards(cards, [*files, other], read_text(other), notes)
        elif any(earlier.keyword in ("ENDASSEMBLY", "STEP") for earlier in cards):
            notes.append(f"The mesh's file includes {name}, which is missing; it comes after all elements.")
        else:
            raise InputError(f"{card.place} includes {name}, but there is no such file")


def _find(name: str, files: list[Path]) -> Path | None:
    """From the main file's folder or the including file's. Names written on Windows may differ in case."""
    for folder in (files[0].parent, files[-1].parent):
        path = folder / name.replace("\\", "/")
        alike = [other for other in path.parent.glob("*") if other.name.lower() == path.name.lower()]
        if found := next(filter(Path.is_file, [path, *sorted(alike)]), None):
            return found
    return None


def _evaluate(formula: ast.expr, known: dict[str, float]) -> float:
    """The arithmetic of *Parameter, which is Python's, without running the file as a program."""
    match formula:
        case ast.Constant(int() | float() as value):
            return value
        case ast.Name(name):
            return ({"pi": math.pi} | known)[name]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_evaluate(operand, known))
        case ast.BinOp(left, sign, right):
            a, b = _evaluate(left, known), _evaluate(right, known)
            if isinstance(sign, ast.Div) and isinstance(a + b, int) and a % b:
                raise ValueError("whether this quotient is rounded down depends on the version of Abaqus")
            return _OPERATORS[type(sign)](a, b)
        case ast.Call(ast.Name(name), arguments):
            return _FUNCTIONS[name](*(_evaluate(argument, known) for argument in arguments))
    raise ValueError(formula)
