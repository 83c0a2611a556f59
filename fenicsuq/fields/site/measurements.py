"""From the rows of a table to numbers. Each row gives a measurement, an entry in the account, or an error."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from fenicsuq.errors import InputError
from fenicsuq.fields.site.cells import (
    Cell,
    as_text,
    decimal_mark,
    ends,
    is_empty,
    is_numeric,
    is_word,
    number_in,
    plain,
    readings,
)
from fenicsuq.fields.site.logs import hole_column, written_out
from fenicsuq.fields.site.rows import Row
from fenicsuq.fields.site.tables import Account, Columns, NamedTable

_SUMMARY = re.compile(
    r"(grand |sub ?-?)?totals?( .*)?|sum|mean|average|avg|median|(min|max)(imum)?|st\.? ?d(ev)?"
)
_BOUND = re.compile(r"\s*([<>\u2264\u2265])=?(.*)")
_STOPPED_BLOW_COUNT = re.compile(r"(\d+) ?(?:\+|(?:/|for) ?[\d.]+ ?(?:mm|cm|in|\")?)")
_NINES = re.compile(r"-?9{3,}(?:\.9+)?")
_VOIDS = (-999.25, -32768.0)  # of well logs, and of 16-bit grids
_LEAST_HUGE_VOID = 1e30  # as Surfer's 1.70141e38


class Measurement(NamedTuple):
    path: str
    line: int
    hole: str
    summands: list[list[float]]
    """Of each coordinate."""
    value: float
    noise: float


class TableReader:
    """`noise`, `limits` and `decimal` are those of `read_observations`."""

    def __init__(
        self,
        table: NamedTable,
        columns: Columns,
        account: Account,
        noise: float,
        limits: str,
        decimal: str | None,
    ):
        self._table, self._columns, self._account = table, columns, account
        self._noise, self._limits, self._stated_mark = noise, limits, decimal
        cells = (cell for row in table.rows for cell in row.cells)
        self._mark = decimal or ("." if table.is_standard else decimal_mark(cells))
        self.rows = self._rows_of_data()

    def _leave(self, row: Row, why: str) -> None:
        self._account.left_out(self._table.path, row.line, why)

    def _rows_of_data(self) -> list[Row]:
        table, count, rows = self._table, len(self._table.names), []
        widths = {row.line: len(row.cells) for row in table.rows}
        for row in written_out(table, self._columns, self._account):
            # Between blanks, an empty cell would move the others.
            is_short = table.delimiter == " " and widths[row.line] < count
            if not table.is_standard and not any(map(is_numeric, row.cells)):
                self._leave(row, "as text without numbers")
            elif is_short or any(cell != "" for cell in row.cells[count:]):
                if any(is_numeric(row.cells[column]) for column in self._columns.of_place):
                    raise InputError(
                        f"{table.path}, line {row.line} has {widths[row.line]} cells under {count} names; "
                        "give each column a name and each row a cell, and quote a number that holds a comma"
                    )
                self._leave(row, "for want of coordinates")
            else:
                rows.append(row)
        labels = {row.line: next(cell for cell in [*row.cells, 0.0] if cell != "") for row in rows}
        totals = {
            line for line, label in labels.items() if is_word(label) and _SUMMARY.fullmatch(plain(label))
        }
        if table.is_standard or 2 * len(totals) >= len(rows):
            return rows
        for line in totals:
            self._account.left_out(table.path, line, "as a total or a mean of other rows")
        return [row for row in rows if row.line not in totals]

    def entries(self, place: int) -> list[Cell]:
        """Under the column of one of the conditions of `where`."""
        return [row.cells[list(self._columns.where)[place]] for row in self.rows]

    def measurements(self) -> Iterator[Measurement]:
        table, columns = self._table, self._columns
        rows, hole = self.rows, hole_column(table, columns)
        for column, wanted in columns.where.items():
            matches = matching([row.cells[column] for row in self.rows], wanted)
            for row in rows:
                if row.cells[column] == "" and "" not in matches:
                    self._leave(row, f"for want of an entry under {table.names[column]}")
            rows = [row for row in rows if row.cells[column] in matches]
        voids = _voids({row.cells[columns.value] for row in self.rows})
        for row in rows:
            entry, place = row.cells[columns.value], [row.cells[column] for column in columns.of_place]
            has_digits = re.search(r"(?i)\d|^[-+]?inf", str(entry))
            if entry in voids or not has_digits or (table.is_standard and not _is_reading(entry)):
                self._leave(row, "for want of a value")
            elif not self._has_place(place):
                self._leave(row, "for want of coordinates")
            elif measured := self._value_and_noise(row):
                summands = [[factor * self._middle(row, c) for factor, c in axis] for axis in columns.axes]
                yield Measurement(
                    table.path, row.line, "" if hole is None else plain(row.cells[hole]), summands, *measured
                )

    def _has_place(self, cells: list[Cell]) -> bool:
        """In a typed table, a row with only some of its coordinates is a mistake, and is refused later."""
        # A site's own grid may well reach -999.
        if any(number < -999 and _is_void(number) for number in map(number_in, cells)):
            return False
        if self._table.is_standard:
            return all(map(is_numeric, cells))
        return any(re.match(r"[\s'+\-\u2212.,]*\d", str(cell)) for cell in cells)

    def _middle(self, row: Row, column: int) -> float:
        if len(limits := ends(row.cells[column])) > 1:
            how = f"a range under {self._table.names[column]} was taken at its middle"
            self._account.changed(self._table.path, row.line, how)
        return sum(self._number(row, column, limit) for limit in limits) / len(limits)

    def _value_and_noise(self, row: Row) -> tuple[float, float] | None:
        path, column, noise = self._table.path, self._columns.value, self._noise
        if self._columns.noise is not None:
            noise = self._number(row, self._columns.noise, row.cells[self._columns.noise])
        if noise < 0:
            raise InputError(f"{path}, line {row.line}: the noise cannot be {noise:g}")
        if not (bound := _bound(entry := row.cells[column])):
            return self._number(row, column, entry), noise
        if self._limits == "skip":
            self._leave(row, "as beyond a limit")
            return None
        limit = self._number(row, column, bound[1])
        if self._limits == "limit":
            self._account.changed(path, row.line, "values beyond a limit were taken as that limit")
            return limit, noise
        if bound[0] not in "<\u2264" or limit <= 0:
            raise InputError(
                f'{path}, line {row.line}: {entry!r} is only a bound; give limits="limit" or "skip"'
            )
        how = "values below a limit were taken as half of it, give or take 29 % of it"
        self._account.changed(path, row.line, how)
        return limit / 2, math.hypot(noise, limit / math.sqrt(12))

    def _number(self, row: Row, column: int, cell: Cell) -> float:
        found = {mark: number for mark, number in readings(cell).items() if self._stated_mark in (None, mark)}
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        place = f"{self._table.path}, line {row.line}: {str(cell)[:40]!r} under {self._table.names[column]}"
        if not found:
            raise InputError(f"{place} is {'empty; fill it in' if is_empty(cell) else 'not a number'}")
        # Those who write 1.234 for a thousand separate their cells with semicolons.
        usual = "." if "." in str(cell) and self._table.delimiter != ";" else None
        if mark := self._mark or usual:
            return found[mark]
        raise InputError(f'{place} may be {found["."]:g} or {found[","]:g}; give decimal="." or decimal=","')


def matching(entries: list[Cell], wanted: Cell) -> set[Cell]:
    """Those that equal an entry of `where`. A text that stands there is no number: hole 1.10 is not 1.1."""
    distinct = set(entries)
    same = {entry for entry in distinct if plain(entry) == plain(wanted)}
    if same and isinstance(wanted, str):
        return same
    return same | {entry for entry in distinct if _exactly(entry) == _exactly(as_text(wanted))}


def _exactly(cell: Cell) -> float:
    """A whole number may have more digits than a float."""
    return int(cell) if isinstance(cell, str) and re.fullmatch("[0-9]{1,99}", cell) else number_in(cell)


def _bound(cell: Cell) -> tuple[str, str] | None:
    """The sign and the limit of "<0.5", or of a blow count such as "50/75mm"."""
    if stopped := _STOPPED_BLOW_COUNT.fullmatch(str(cell)):
        return ">", stopped[1]
    found = _BOUND.fullmatch(str(cell))
    return (found[1], found[2]) if found else None


def _is_reading(cell: Cell) -> bool:
    return bool(readings(bound[1] if (bound := _bound(cell)) else cell))


def _is_void(number: float) -> bool:
    return number in _VOIDS or abs(number) >= _LEAST_HUGE_VOID or bool(_NINES.fullmatch(as_text(number)))


def _voids(cells: set[Cell]) -> set[Cell]:
    """The codes for a missing value. Positive nines may be a measurement, unless they dwarf all others."""
    codes = {cell: number for cell in cells for number in readings(cell).values() if _is_void(number)}
    largest = max((abs(number_in(cell)) for cell in cells - codes.keys() if readings(cell)), default=math.inf)
    return {cell for cell, number in codes.items() if number < 0 or number > 10 * largest}
