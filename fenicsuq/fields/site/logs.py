"""What a typed log leaves unsaid: ditto marks, and holes and layers that are named once."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from fenicsuq.fields.site.cells import Cell, is_ditto, is_numeric, plain, stem
from fenicsuq.fields.site.rows import Row
from fenicsuq.fields.site.tables import Account, Columns, NamedTable

_HOLE = re.compile(
    r"(?:(?:bore|drill)? ?hole|bh|boring|sounding|cpt|well|loca(?:tion)?)(?: ?(?:id|no|name)\.?)?"
)
_LEAST_BLANK_SHARE = 0.4
"""Of a coordinate that is given once for each hole: about half, where each has only two readings."""


def hole_column(table: NamedTable, columns: Columns) -> int | None:
    """The one that names the holes: by its own name, or else a first column that does not change each row."""
    others = [column for column in range(len(table.names)) if column not in columns.of_numbers]
    if named := [column for column in others if _HOLE.fullmatch(stem(table.names[column]))]:
        return named[0]
    entries = [row.at(0) for row in table.rows]
    starts = [
        all(_is_written(row.at(column)) for column in columns.of_place)
        for row, above in zip(table.rows, ["", *entries], strict=False)
        if _is_written(row.at(0)) and row.at(0) != above
    ]
    return (
        0 if 0 in others and len(entries) > len(starts) and 2 * sum(starts) >= max(len(starts), 1) else None
    )


def written_out(table: NamedTable, columns: Columns, account: Account) -> list[Row]:
    """The rows with a cell under each name, and with the entries that they take from the row above."""
    padded = [Row(row.line, row.cells + [""] * (len(table.names) - len(row.cells))) for row in table.rows]
    if table.is_standard:
        return padded
    comments = {row.line for row in table.rows if not row.cells}
    rows = [row for row in padded if not _is_remark(row, columns)]
    log = _Log(rows, hole_column(table, columns))
    is_given_once = {column: log.is_place_given_once(column) for column in columns.of_place}
    is_given_once |= {column: log.is_named_once(column) for column in columns.where}
    above: list[Cell] = [""] * len(table.names)
    for (line, cells, _), is_new_hole in zip(rows, log.starts, strict=True):
        moves = any(cells[c] != above[c] and is_numeric(cells[c]) for c in columns.of_place)
        for column, entry in enumerate(above[: len(table.names)]):
            if is_ditto(cells[column]):
                cells[column] = entry
            elif cells[column] != "" or entry == "" or line in comments or column == columns.value:
                continue
            elif is_given_once.get(column):
                if column in columns.of_place:
                    holds = moves and not is_new_hole
                else:
                    holds = not (is_new_hole and log.holds_within_holes(column))
                if holds:
                    cells[column] = entry
                    how = f"a blank under {table.names[column]} was taken as the entry above it"
                    account.changed(table.path, line, how)
            elif column == log.hole:
                cells[column] = entry
        above = cells
    return [row for row in padded if row.line not in comments]


def _is_remark(row: Row, columns: Columns) -> bool:
    """Words on a line of their own, which name no hole and no layer."""
    if any(cell != "" for cell in row.cells[1:]):
        return False
    words = plain(row.cells[0])
    return " " in words and not (0 in columns.where or re.search(r"\d", words) or _HOLE.match(words))


class _Log:
    """How the typist has used each column."""

    def __init__(self, rows: Sequence[Row], hole: int | None):
        self._rows, self.hole = rows, hole
        self.starts, name = [], None
        """For each row, whether it begins a hole."""
        for row in rows:
            is_named = hole is not None and _is_written(row.cells[hole])
            own = plain(row.cells[hole or 0]) if is_named else name
            self.starts.append(own != name)
            name = own
        self._has_long_holes = not all(self.starts)

    def is_named_once(self, column: int) -> bool:
        """A typist who repeats an entry more often than not means a blank as a blank."""
        entries = [row.cells[column] for row in self._rows]
        pairs = zip(pairwise(entries), self.starts[1:], strict=False)
        repeats = sum(above == below and _is_written(below) and not start for (above, below), start in pairs)
        return column == self.hole or entries.count("") >= repeats

    def holds_within_holes(self, column: int) -> bool:
        """A layer does, unless it stands to the left of the holes, or each hole has but one row."""
        return self.hole is not None and column > self.hole and self._has_long_holes

    def is_place_given_once(self, column: int) -> bool:
        """Whether a blank coordinate is that of its hole, and is no gap."""
        entries, in_holes, hole = [row.cells[column] for row in self._rows], defaultdict(set), 0
        for entry, start in zip(entries, self.starts, strict=True):
            hole += start
            if is_numeric(entry):
                in_holes[hole].add(entry)
        is_constant = self.hole is not None and all(len(own) == 1 for own in in_holes.values())
        return is_constant or entries.count("") >= _LEAST_BLANK_SHARE * len(entries)


def _is_written(cell: Cell) -> bool:
    return cell != "" and not is_ditto(cell)
