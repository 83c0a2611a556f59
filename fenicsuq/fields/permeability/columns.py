"""Tables with a row for each cell and a name for each column: CSV and its kin, and GSLIB."""

import csv
import itertools
import math
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsuq.errors import InputError
from fenicsuq.fields.permeability import headers
from fenicsuq.fields.permeability.cells import GridValues, Shape, agreed_grid, check_count
from fenicsuq.fields.permeability.headers import Column
from fenicsuq.fields.permeability.number_text import COMMENT
from fenicsuq.fields.site.cells import decimal_mark, readings
from fenicsuq.model import Array

_MOST_HEADER_LINES = 500  # so that a long plain list is not searched to its end
_LONGEST_HEADER = 10_000  # characters; a longer line holds data
_SAME_COORDINATE = 1e-7  # of the extent, which is the rounding of single precision
_EVEN_STEPS = 0.05  # of the mean step, since coordinates are printed with few digits
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+]?[.,]?\d""")
_HAS_NUMBER = re.compile(r"""(?:^|[\s"',;|])[-+]?\.?\d[\d.eEdD+-]*(?:$|[\s"',;|])""")
_QUOTING_ROW = re.compile(r"""(?m)^(?:[^"\n]*+(?<![^\s,;|])(?:"[^"]*+")++(?![^\s,;|]))++[^"\n]*+$""")
_IS_FILLED = re.compile(r"""[^\s"',;|`]""")


@dataclass
class _CellTable:
    """Rows of words, each with the number of its line."""

    path: str
    columns: list[Column]
    rows: list[list[str]]
    lines: list[int]

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def numbers(self, wanted: list[int]) -> Array:
        """(rows, wanted columns). They are read together, so that all agree on the decimal mark."""
        words = [row[column].strip() for row in self.rows for column in wanted]
        with suppress(ValueError):
            return np.array(words, dtype=float).reshape(-1, len(wanted))
        mark, values = decimal_mark(words), np.empty((len(self.rows), len(wanted)))
        for (row, column), word in zip(np.ndindex(values.shape), words, strict=True):
            found = readings(word)
            if not word:
                raise InputError(f"{self.place(row)}: {self.columns[wanted[column]].name} is empty")
            if not mark and "," in word and len(found) > 1:
                raise InputError(
                    f"{self.place(row)}: the comma in {word} may mark decimals or thousands; use points"
                )
            try:
                values[row, column] = found[mark or "."] if (mark or ".") in found else float(word)
            except ValueError:
                raise InputError(f"{self.place(row)}: {word[:30]!r} is not a number") from None
        return values

    def axes(self, role: str) -> dict[str, int]:
        """The column of each axis."""
        found: dict[str, int] = {}
        for place, column in enumerate(self.columns):
            is_repeated = column.role == role and found.setdefault(column.axis, place) != place
            if is_repeated and role == "permeability":
                other = self.columns[found[column.axis]].name
                raise InputError(f"{self.path}: the columns {other} and {column.name} compete; keep one")
        return found


def read_table(path: str, text: str, grid: Shape | None) -> GridValues | None:
    """None unless a line above the numbers names their columns, with a permeability among them."""
    if '"' in text:  # a quoted cell may hold line breaks, which move to the end of its row
        text = _QUOTING_ROW.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
    head = text.split("\n", _MOST_HEADER_LINES)[:_MOST_HEADER_LINES]
    bare = [COMMENT.sub("", line) for line in head]
    end = next((n for n, line in enumerate(bare) if _STARTS_WITH_NUMBER.match(line)), len(head))
    for above in reversed(range(end)):
        below = [n for n in range(above + 1, len(head)) if _HAS_NUMBER.search(bare[n])]
        if not below or len(head[above]) > _LONGEST_HEADER:
            continue
        choices = _readings(head[above], is_comment=not bare[above].strip())
        # The second row counts too, so that a fault in the first is named as one.
        for columns, line in itertools.product(choices, [bare[n] for n in below[:2]]):
            for mark in (headers.delimiter(head[above]), headers.delimiter(line), None):
                row = _split([line], mark)[0]
                has_row_numbers = row[0] == '"1"' and len(row) == len(columns) + 1  # R gives them no name
                named = [Column("")] * has_row_numbers + columns
                if len(named) == 1 and (named[0].role == "permeability" or len(line.split()) > 1):
                    continue  # a title above a plain list
                if len(row) >= sum(bool(column.name) for column in named) and _fits(row, named):
                    return _cells(_table(path, text, below[0], named, mark), grid)
    return None


def _readings(line: str, is_comment: bool) -> list[list[Column]]:
    """The ways to split a line into names that find a permeability."""
    splits = [headers.split_header(line, mark) for mark in (headers.delimiter(line), None)]
    choices = [headers.understand(names) for names in splits]
    is_sentence = not is_comment and not re.search(r"(?i)log|\bln", line)  # "Values of kx, ky and kz"
    if is_sentence:
        names = re.findall(r"(?i)\b(?:k|perm)_?[xyz]\b", line)[-3:]
        choices += [headers.understand(names)] * (len(names) == 3)
    return [each for each in choices if any(c.role in ("permeability", "logarithm") for c in each)]


def read_gslib(path: str, text: str, grid: Shape | None) -> GridValues | None:
    """A title, the number of variables and perhaps the grid, a line for each name, and then the rows."""
    start = re.match(r"(.*)\n[ \t]*([1-9]\d{0,2})([ \t][^/\n\"]*|[,;]*)\n", text)
    if not start:
        return None
    count = int(start[2])
    *names, data = text[start.end() :].split("\n", count)
    are_names = all(re.match(r"""(?i)[\s"']*(?!nan\b|inf\b)[^\W\d]""", name) for name in names)
    if len(names) < count or not are_names or "/" in data or not _STARTS_WITH_NUMBER.match(data):
        return None
    stated = re.match(r"\s+(\d+)\s+(\d+)\s+(\d+)\b", start[3]) or re.search(
        r"\((\d+)x(\d+)x(\d+)\)", start[1]
    )
    if stated:
        grid = agreed_grid(path, grid, tuple(map(int, stated.groups())))
    columns, notes = headers.understand([name.strip(" \t,;") for name in names]), []
    others = [place for place, column in enumerate(columns) if column.role == "other"]
    if len(others) == 1 and not any(column.role in ("permeability", "logarithm") for column in columns):
        name = columns[others[0]].name
        columns[others[0]] = Column(name, "permeability")
        notes.append(f"its variable {name!r} is taken as the permeability.")
    row = data.lstrip("\n").partition("\n")[0]
    mark = None if len(row.split()) == count else headers.delimiter(row)
    cells = _cells(_table(path, text, count + 2, columns, mark), grid)
    cells.notes += notes
    cells.is_downward = bool(cells.is_downward)  # GSLIB counts from the lowest layer.
    return cells


def _split(lines: list[str], mark: str | None) -> list[list[str]]:
    if mark is None:
        return [re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split() for line in lines]
    # Line by line, so that a stray quote cannot swallow the rows below it.
    return [
        next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True))
        if '"' in line
        else line.split(mark)
        for line in lines
    ]


def _fits(row: list[str], columns: list[Column]) -> bool:
    """Spreadsheets pad rows with empty cells."""
    if len(row) == len(columns):
        return True
    return not any(word.strip() for word in row[len(columns) :]) and not any(
        c.name for c in columns[len(row) :]
    )


def _table(path: str, text: str, first: int, columns: list[Column], mark: str | None) -> _CellTable:
    whole, lines = text.split("\n"), COMMENT.sub("", text).split("\n")
    filled = [n for n in range(first, len(lines)) if _IS_FILLED.search(lines[n])]
    table = _CellTable(path, columns, _split([lines[n] for n in filled], mark), [n + 1 for n in filled])
    for n, row in zip(filled, table.rows, strict=True):
        if not _fits(row, columns):
            # A cell may hold a comment's mark, as "well #2" does; or the row has another separator.
            others = _split([whole[n]], mark)[0], re.findall(r"[^\s,;]+", lines[n])
            if not (fitting := [other for other in others if len(other) == len(columns)]):
                raise InputError(f"{path}, line {n + 1} has {len(row)} values under {len(columns)} names")
            row[:] = fitting[0]
    return table


def _cells(table: _CellTable, grid: Shape | None) -> GridValues:
    notes: list[str] = []
    components = _components(table, notes)
    grid, order, positions = _arrangement(table, grid, notes)
    flags = list(table.axes("active").values())
    used = {*components, *positions, *flags}
    if unused := [column.name for n, column in enumerate(table.columns) if n not in used and column.name]:
        notes.append(f"these columns are not used: {', '.join(unused)}.")
    inactive = table.numbers(flags)[order, 0] == 0 if flags else None
    cells = GridValues(
        table.numbers(components)[order], lambda entry: table.place(order[entry[:3]]), notes, inactive
    )
    with suppress(KeyError, InputError):  # Beside columns of indices, the heights may be anything.
        cells.is_downward = _is_downward(table, table.axes("coordinate")["z"], order)
    return cells


def _is_downward(table: _CellTable, column: int, order: NDArray) -> bool | None:
    """Depths that are all negative are heights."""
    values = table.numbers([column])[order, 0]
    rise = np.mean(values[..., -1] - values[..., 0])
    return (
        bool(rise > 0) == bool(table.columns[column].is_depth and values.max() > 0) if abs(rise) > 0 else None
    )


def _components(table: _CellTable, notes: list[str]) -> list[int]:
    """The columns of kx, ky and kz."""
    found, names = table.axes("permeability"), [column.name for column in table.columns]
    if not found and (logarithms := list(table.axes("logarithm").values())):
        name = names[logarithms[0]]
        raise InputError(f"{table.path}: the column {name} holds logarithms; give the permeability itself")
    kx = next((found[axis] for axis in ("x", "h", "") if axis in found), None)
    if kx is None:
        raise InputError(f"{table.path}: none of the columns {', '.join(names)} is kx; name one so")
    components = [kx, found.get("y", found.get("h", kx)), found.get("z", kx)]
    if len({table.columns[column].unit for column in components} - {""}) > 1:
        listing = ", ".join(names[column] for column in dict.fromkeys(components))
        raise InputError(f"{table.path}: the columns {listing} differ in their units; convert them to one")
    given = {*found, "y"} if "h" in found else set(found)
    if list(found) != [""] and (missing := [f"k{axis}" for axis in "yz" if axis not in given]):
        notes.append(f"there is no {' or '.join(missing)}, so {names[kx]} is used instead.")
    return components


def _arrangement(table: _CellTable, grid: Shape | None, notes: list[str]) -> tuple[Shape, NDArray, list[int]]:
    """The grid, the row of each cell as (nx, ny, nz), and the columns that decided it."""
    if grid or not table.rows:
        check_count(table.path, len(table.rows), agreed_grid(table.path, grid), what="rows")
    positions = table.axes("coordinate") | table.axes("index")
    needed = [axis for axis, count in zip("xyz", grid or (2, 2, 1), strict=True) if count > 1]
    if not positions or len(set(needed) - set(positions)) > (grid is not None):
        grid = agreed_grid(table.path, grid)
        return grid, np.arange(len(table.rows)).reshape(grid, order="F"), []
    ranks = np.zeros((3, len(table.rows)), dtype=np.int64)
    for axis, column in positions.items():
        ranks["xyz".index(axis)] = _ranks(table, column, notes)
    for axis in set(needed) - set(positions):  # along one unnamed axis, the rows come in their order
        cell = np.asarray(np.ravel_multi_index(tuple(ranks), ranks.max(axis=1) + 1))
        by_cell = np.argsort(cell, kind="stable")
        ranks["xyz".index(axis), by_cell] = np.arange(len(cell)) - np.searchsorted(
            cell[by_cell], cell[by_cell]
        )
    spanned = tuple(int(count) for count in ranks.max(axis=1) + 1)
    names = ", ".join(table.columns[column].name for column in positions.values())
    if spanned != (grid or spanned) or math.prod(spanned) != len(table.rows):
        raise InputError(
            f"{table.path}: the columns {names} span a grid of {spanned}, which does not fit "
            f"{grid or f'{len(table.rows)} rows'}; correct them, or remove them if x runs fastest"
        )
    order = np.full(spanned, -1)
    order[*ranks] = np.arange(len(table.rows))
    if order.min() < 0:
        row = int(np.argmax(order[*ranks] != np.arange(len(table.rows))))
        raise InputError(f"{table.place(row)}: line {table.lines[order[*ranks[:, row]]]} gives the same cell")
    if np.any(np.diff(order.ravel(order="F")) < 0):
        notes.append(f"its rows are put in the order of rising {names}.")
    return spanned, order, list(positions.values())


def _ranks(table: _CellTable, column: int, notes: list[str]) -> NDArray[np.int64]:
    """The place of each row along an axis, from its index or its coordinate."""
    values, name = table.numbers([column])[:, 0], table.columns[column].name
    if not np.isfinite(values).all():
        raise InputError(f"{table.place(int(np.isfinite(values).argmin()))}: {name} is not finite")
    distinct = np.unique(values)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > _SAME_COORDINATE * np.ptp(distinct)]
    steps = np.diff(distinct)
    if len(steps) and np.ptp(steps) > _EVEN_STEPS * steps.mean():
        notes.append(f"{name} is unevenly spaced, but only its order is used.")
    return np.searchsorted(distinct, values, side="right") - 1
