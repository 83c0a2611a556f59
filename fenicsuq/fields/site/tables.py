"""A table of named columns, the columns that a user asks of it, and what became of its rows."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fenicsuq.errors import InputError
from fenicsuq.fields.observations import listed
from fenicsuq.fields.site.cells import Cell, is_numeric, plain, stem, unit
from fenicsuq.fields.site.rows import Row
from fenicsuq.notes import Note, remark

LEVEL = "ground - depth"
"""The vertical coordinate in AGS and GEF files."""

_USUAL_NAMES = (("x", "easting", "east"), ("y", "northing", "north"), ("z",))
_DEGREES = re.compile(r"(lat(itude)?|lon(g|gitude)?|lng)\b")
_SIGN = re.compile("([-+\u2212\u2013])")


def missing_column(path: str, name: str, names: Sequence[str]) -> InputError:
    close = difflib.get_close_matches(name, names, n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    known = ", ".join(" ".join(own.split())[:30] for own in names[:30] if own) or "none"
    return InputError(f"{path} has no column {name!r}{guess}; its columns seem to be: {known}")


@dataclass(frozen=True)
class NamedTable:
    path: str
    """With the sheet, if there are several."""
    line: int
    names: list[str]
    rows: list[Row] = field(default_factory=list)
    delimiter: str = ""
    is_standard: bool = False
    """Whether it is of AGS or GEF, where a blank is a missing value and never stands for the entry above."""
    aliases: Mapping[str, int] = field(default_factory=dict)
    """Further plain names of columns."""

    def find(self, name: str) -> int | None:
        """The number of a column. Its unit may be left out of `name`, and so may a prime."""
        if (wanted := plain(name)) in self.aliases:
            return self.aliases[wanted]
        named = [(column, own) for column, own in enumerate(self.names) if own]
        if len(wanted.rstrip("'")) == 1:  # A modulus E and a void ratio e differ in their capitals alone.
            alike = [(column, own) for column, own in named if stem(own) == wanted]
            named = [(column, own) for column, own in alike if own[0] == name.strip()[0]] or named
        for simplify, key in (plain, wanted), (stem, wanted), (stem, f"{wanted}'"):
            found = [column for column, own in named if key and simplify(own) == key]
            if len(found) > 1:
                both = " and ".join(repr(self.names[column]) for column in found)
                raise InputError(f"{self.path}, line {self.line}: {both} both fit {name!r}; name one of them")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        if (column := self.find(name)) is None:
            raise missing_column(self.path, name.strip(), [*self.aliases, *self.names])
        return column

    def unit(self, column: int) -> str:
        """From the name of a column, or from a row of units under it."""
        has_units = self.rows and not any(map(is_numeric, self.rows[0].cells))
        below = plain(self.rows[0].at(column)).strip("()[]") if has_units else ""
        return re.sub(r"\b([km])n/m\^?2", r"\1pa", unit(self.names[column]) or below)


class Summand(NamedTuple):
    """A coordinate is a sum of these."""

    factor: float
    column: int


class Columns(NamedTuple):
    value: int
    axes: list[list[Summand]]
    noise: int | None
    where: dict[int, Cell]

    @property
    def of_place(self) -> list[int]:
        return list(dict.fromkeys(term.column for axis in self.axes for term in axis))

    @property
    def of_numbers(self) -> list[int]:
        return [self.value, *self.of_place, *([] if self.noise is None else [self.noise])]


@dataclass(frozen=True)
class Request:
    """The columns that the user has named."""

    value: str
    coordinates: Sequence[str] | None
    noise: str | None
    where: Mapping[str, Cell]

    def columns(self, table: NamedTable) -> Columns:
        value = table.column(self.value)
        axes = [_summands(table, name) for name in self.coordinates or _usual_coordinates(table, value)]
        noise = None if self.noise is None else table.column(self.noise)
        found = Columns(value, axes, noise, {table.column(name): entry for name, entry in self.where.items()})
        distinct = {frozenset(term.column for term in axis) for axis in axes}
        if value in found.of_place or not len(distinct) == len(axes) <= 3:
            raise InputError("the value and 1 to 3 coordinates must each have a column of their own")
        if degrees := [table.names[c] for c in found.of_place if _DEGREES.match(plain(table.names[c]))]:
            raise InputError(
                f"{table.path}: {degrees[0]} is in degrees; project it to a map grid such as UTM"
            )
        return found

    def fits(self, table: NamedTable) -> bool:
        try:
            self.columns(table)
        except InputError:
            return False
        return True


def _usual_coordinates(table: NamedTable, value: int) -> list[str]:
    if table.is_standard:
        return ["x", "y", LEVEL]
    found = [[name for name in names if table.find(name) not in (None, value)] for names in _USUAL_NAMES]
    if not any(found):
        raise InputError(
            f"{table.path}: name the columns of the coordinates with coordinates=; it has "
            f"{', '.join(filter(None, table.names))}"
        )
    return [names[0] for names in found if names]


def _summands(table: NamedTable, text: str) -> list[Summand]:
    """Of a text such as "ground - top..base". A column's own name may hold a hyphen, so the longest wins."""
    pieces = _SIGN.split(text.strip())
    pieces = ["+", *pieces] if pieces[0] else pieces[1:]
    found = []
    while pieces:
        for end in range(len(pieces), 0, -2):
            name = "".join(pieces[1:end])
            limits = [name] if table.find(name) is not None else name.split("..")
            if all(table.find(limit) is not None for limit in limits):
                break
        sign = 1.0 if pieces[0] == "+" else -1.0
        found += [Summand(sign / len(limits), table.column(limit)) for limit in limits]
        pieces = pieces[end:]
    return found


class Account:
    """The lines that were left out or changed, and why."""

    def __init__(self) -> None:
        self._lines: dict[tuple[str, str, str], list[int]] = defaultdict(list)

    def left_out(self, path: str, line: int, why: str) -> None:
        self._lines["rows-left-out", path, f"left out {why}"].append(line)

    def changed(self, path: str, line: int, how: str) -> None:
        self._lines["rows-changed", path, how].append(line)

    def notes(self) -> Iterator[Note]:
        """Every line that was left out is named, however many there are."""
        for (kind, path, what), lines in self._lines.items():
            named = listed("line", sorted(set(lines)), is_whole=kind == "rows-left-out")
            yield remark(kind, "{path}, {lines}: {what}.", path=path, lines=named, what=what)
