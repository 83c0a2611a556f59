"""The rows of a text file or a workbook, however it was saved."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from fenicsuq.errors import InputError, require_choice
from fenicsuq.fields.site.cells import BRACKETED, Cell, is_numeric, readings

DELIMITERS = (";", "\t", ",", "|", " ")

_SPACED_CELL = re.compile(rf'"(?:[^"\s][^"]*)?"|(?:[<>]=? *)?[^\s(\[]+(?:{BRACKETED})*|\S+')
_MOST_SPLITTINGS = 32  # each doubtful quote doubles them


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    has_label: bool = False
    """Whether its first cell is quoted and others are not, as R writes the name of a row."""

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Those that are not blank. The delimiter " " stands for any run of blanks.

    Where quotes leave a row in doubt, it gets as many cells as the header has.
    """
    text, start, line, width = f"{text}\n", 0, 1, 0
    while start < len(text):
        end = text.index("\n", start)
        if delimiter == " ":
            cells = [_unquoted(word) for word in _SPACED_CELL.findall(text, start, end)]
        elif '"' in text[start:end]:
            ways = islice(_splittings(text, start, delimiter), _MOST_SPLITTINGS)
            cells, end = max(ways, key=lambda way: len(way[0]) == width)
        else:
            cells = [cell.strip() for cell in text[start:end].split(delimiter)]
        if any(cells):
            has_label = text[start] == '"' and text.count('"', start, end) < 2 * len(cells)
            yield Row(line, [*cells], has_label)
        if len(cells) > width or (len(cells) > 1 and not any(map(is_numeric, cells))):
            width = len(cells)
        start, line = end + 1, line + text.count("\n", start, end + 1)


def _splittings(text: str, start: int, delimiter: str) -> Iterator[tuple[list[str], int]]:
    """The ways to read a row that has quotes, the likeliest first: its cells, and where it ends.

    The csv module would take a ditto mark to open a cell, and another or an inch mark to close it.
    """
    mark = re.escape(delimiter)
    quoted, bare = re.compile(rf' *"([^"]*+(?:""[^"]*+)*+)" *(?=[{mark}\n])'), re.compile(rf"[^{mark}\n]*")
    pending: list[tuple[list[str], int]] = [([], start)]
    while pending:
        cells, start = pending.pop()
        if cells and text[start - 1] == "\n":
            yield cells, start - 1
            continue
        found = quoted.match(text, start)
        may_be_one, may_be_several = _meanings(found[1], delimiter) if found else (False, True)
        if may_be_several and (alone := bare.match(text, start)):
            pending.append(([*cells, _unquoted(alone[0].strip())], alone.end() + 1))
        if may_be_one and found:
            pending.append(([*cells, _unquoted(found[1].replace('""', '"').strip())], found.end() + 1))


def _meanings(content: str, delimiter: str) -> tuple[bool, bool]:
    """Whether what stands between two quotes may be one cell, and whether it may be several."""
    pieces = [piece.strip() for piece in content.replace("\n", delimiter).split(delimiter)]
    if len(pieces) > 1 and not pieces[0]:
        return len(pieces) == 2 and bool(pieces[1]), True
    if len(pieces) == 1 or (pieces[-1] and readings(content)):
        return True, False
    has_number = any(map(is_numeric, pieces))
    if "\n" in content:
        return not (has_number and delimiter in content), True
    return True, not pieces[-1] or (has_number and len(pieces) > 2)


def _unquoted(cell: str) -> str:
    return cell if cell == '"' else cell.strip('"')


def sheet_rows(path: str, content: bytes, wanted: str | None) -> Iterator[tuple[str, list[Row]]]:
    """For each sheet, or the wanted one: its name in messages, and its rows that are not blank."""
    import openpyxl  # slow to import

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and drawings that it does not know
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:  # openpyxl passes on whatever its XML and ZIP readers raise
        raise InputError(f"{path} is no .xlsx workbook ({error}); save it as .xlsx or as CSV") from None
    if wanted is not None:
        require_choice("sheet", wanted, [sheet.title for sheet in book.worksheets])
    for sheet in book.worksheets:
        if wanted not in (None, sheet.title):
            continue
        rows = [[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        for merged in sheet.merged_cells.ranges:  # such as a borehole's place beside all its depths
            for row in rows[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
        name = f"{path}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else path
        yield name, [Row(n, cells) for n, cells in enumerate(rows, start=1) if any(c != "" for c in cells)]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
