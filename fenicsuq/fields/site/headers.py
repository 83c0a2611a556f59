"""Finding the tables in a text file or a workbook, so that each row stands under its own header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from fenicsuq.errors import InputError
from fenicsuq.fields.site.cells import as_text, is_ditto, is_numeric, is_word, plain, stem, unit
from fenicsuq.fields.site.rows import Row
from fenicsuq.fields.site.tables import Account, Columns, NamedTable, Request, missing_column

_COMMENT_MARK = re.compile(r"\s*(?:#(?![A-Z/]+[!?]|N/A)|%|//|!)+")
_ELSEWHERE = "as part of a title, or of a table that lacks the columns"
_USUAL_TITLE_LINES = 200
"""A header is sought among these first, which spares a look at every cell of a long sounding."""


def find_tables(ways: Sequence[NamedTable], request: Request, account: Account) -> list[NamedTable]:
    """Those that have the columns. `ways` are a file's rows for each delimiter or sheet, without names."""
    for reach in _USUAL_TITLE_LINES, None:
        named = [(way, header) for way in ways for header in _headers(way, request.value, reach)]
        if complete := [(way, header) for way, header in named if request.fits(header)]:
            break
    if not named:
        raise missing_column(ways[0].path, request.value, _likely_names(ways))
    if len(sheets := dict.fromkeys(way.path for way, _ in complete)) > 1:
        raise InputError(
            f"the column {request.value!r} is in {' and in '.join(sheets)}; choose one with sheet="
        )
    # A title may hold the same words as the names, but few rows below it then fit.
    way, header = max(complete or named, key=lambda pair: _fit(*pair))
    request.columns(header)
    tables = [table for table in _split(way, request, account) if table.rows] or [header]
    return [_without_comments(_with_labels(table), request, account) for table in tables]


def _as_header(way: NamedTable, row: Row) -> NamedTable:
    names = [as_text(cell) for cell in row.cells]
    if mark := _comment_mark(way, row):
        names[0] = names[0][mark.end() :].strip()
        names = names[1:] if way.delimiter == " " and not names[0] else names
    return replace(way, line=row.line, names=names, rows=[])


def _comment_mark(table: NamedTable, row: Row) -> re.Match[str] | None:
    return _COMMENT_MARK.match(str(row.cells[0])) if table.delimiter else None


def _headers(way: NamedTable, name: str, reach: int | None) -> Iterator[NamedTable]:
    wanted = plain(name)
    for row in way.rows[:reach]:
        if wanted in plain(" ".join(map(as_text, row.cells))):
            header = _as_header(way, row)
            if any(wanted in (plain(own), stem(own), stem(own).removesuffix("'")) for own in header.names):
                yield header


def _fit(way: NamedTable, header: NamedTable) -> tuple[bool, int]:
    """Whether rows fit a header by another delimiter than blanks, which remarks hold too; and how many do."""
    below = islice((row for row in way.rows if row.line > header.line), _USUAL_TITLE_LINES)
    count = sum(
        len(row.cells) - len(header.names) in (0, row.has_label) and any(map(is_numeric, row.cells))
        for row in below
    )
    return count > 0 and way.delimiter != " ", count


def _likely_names(ways: Sequence[NamedTable]) -> list[str]:
    """The row with the most words, for a message."""

    def rank(way: NamedTable, row: Row) -> tuple[bool, int]:
        words = sum(bool(re.match(r"\s*[^\W\d]", str(cell))) for cell in row.cells)
        return words > 1 and way.delimiter != " ", words

    pairs = [(way, row) for way in ways for row in way.rows[:_USUAL_TITLE_LINES]]
    return [as_text(cell) for cell in max(pairs, key=lambda pair: rank(*pair))[1].cells] if pairs else []


def _split(way: NamedTable, request: Request, account: Account) -> list[NamedTable]:
    """Gives each row to the header above it, or to the account if that lacks the columns."""
    tables: list[NamedTable] = []
    columns, wanted = None, plain(request.value)
    for number, row in enumerate(way.rows):
        if columns and all(is_numeric(row.at(column)) for column in columns.of_numbers):
            tables[-1].rows.append(row)
        elif wanted in plain(" ".join(map(as_text, row.cells))) and request.fits(_as_header(way, row)):
            tables.append(_as_header(way, row))
            columns = request.columns(tables[-1])
        elif columns and not _is_other_header(way, number, tables[-1], columns):
            tables[-1].rows.append(row)
        else:
            columns = None
            if tables or any(map(is_numeric, row.cells)):
                account.left_out(way.path, row.line, _ELSEWHERE)
    return tables


def _is_other_header(way: NamedTable, number: int, table: NamedTable, columns: Columns) -> bool:
    """Whether a row ends a table. It may instead be a remark, a row of units or a row with gaps."""
    row, after = way.rows[number], way.rows[min(number + 1, len(way.rows) - 1)]
    header, is_comment = _as_header(way, row), bool(_comment_mark(way, row))
    names = Row(row.line, [*header.names])
    if any(is_numeric(names.at(column)) for column in columns.of_place):
        return False
    if (is_comment or way.delimiter == " ") and len(header.names) != len(after.cells) - after.has_label:
        return False
    is_set_apart = row.line > way.rows[number - 1].line + 1
    known = {stem(table.names[column]) for column in columns.of_numbers}
    shared = sum(stem(name) in known for name in header.names)
    if is_comment:
        own = next(above for above in way.rows if above.line == table.line)
        return 2 * shared >= min(len(known), len(header.names)) or (
            is_set_apart and bool(_comment_mark(way, own))
        )
    if shared:
        return True
    is_under_numbers = any(is_numeric(cell) for above in table.rows for cell in above.cells)
    names_a_place = any(is_word(row.at(column)) for column in columns.of_place)
    is_unit = bool(unit(f"value {row.at(columns.value)}")) and not any(map(is_numeric, row.cells))
    return (
        is_under_numbers
        and is_word(row.at(columns.value))
        and (
            names_a_place
            or is_unit
            or (is_set_apart and any(row.cells[1:]) and not any(map(is_numeric, row.cells)))
        )
    )


def _with_labels(table: NamedTable) -> NamedTable:
    """R gives the names of its rows no header."""
    is_labelled = all(row.has_label and len(row.cells) == len(table.names) + 1 for row in table.rows)
    return replace(table, names=["", *table.names]) if is_labelled else table


def _without_comments(table: NamedTable, request: Request, account: Account) -> NamedTable:
    """A row that is commented out stays without its cells, so that no entry is carried down across it."""
    may_be_name = 0 not in request.columns(table).of_numbers
    firsts = [str(row.cells[0]) for row in table.rows if any(map(is_numeric, row.cells))]
    is_always_marked = all(first.startswith("#") or is_ditto(first) for first in firsts if first)
    rows = []
    for row in table.rows:
        first = str(row.cells[0])
        is_name = re.match(r"# ?\d", first) or (is_always_marked and re.match(r"#\S", first))
        fits = len(row.cells) == len(table.names) if table.delimiter == " " else len(row.cells) > 1
        if not _comment_mark(table, row) or (may_be_name and is_name and fits):
            rows.append(row)
        elif any(map(is_numeric, row.cells)):
            account.left_out(table.path, row.line, "as a comment")
            rows.append(Row(row.line, []))
    return replace(table, rows=rows)
