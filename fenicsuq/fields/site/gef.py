"""A cone penetration test in the Geotechnical Exchange Format (GEF-CPT-Report 1.1.2, Deltares 2006).

The package pygef drops rows without a word and keeps no line numbers, where each must be accounted for here.
"""

import math
import re
from collections import defaultdict

from fenicsuq.errors import InputError
from fenicsuq.fields.site.cells import Cell, number_in
from fenicsuq.fields.site.rows import Row
from fenicsuq.fields.site.tables import Account, NamedTable

_KEYWORD = re.compile(r"(?m)^ *# *([A-Za-z]+) *=(.*)")
_END_OF_HEADER = re.compile(r"(?mi)^ *# *EOH\b.*")
_LENGTH, _INCLINATION, _DEPTH = 1, 8, 11
_QUANTITIES = {
    _LENGTH: "length",
    2: "qc",
    3: "fs",
    4: "rf",
    5: "u1",
    6: "u2",
    7: "u3",
    13: "qt",
    14: "qn",
    15: "bq",
}
_PREDRILLED = 13
"""The number of the MEASUREMENTVAR that gives the depth to which the hole was dug."""
_GEOGRAPHIC = (4258, 4326)  # the EPSG codes of ETRS89 and WGS 84, in degrees


def is_gef(text: str) -> bool:
    return bool(re.search(r"(?mi)^ *# *(?:GEFID|COLUMNINFO) *=", text))


def gef_table(path: str, text: str, account: Account) -> NamedTable:
    """Its columns go by their own descriptions, and by the usual symbols of their quantities."""
    if not (end := _END_OF_HEADER.search(text)):
        raise InputError(
            f"{path} is a GEF file without the line #EOH= that ends its header; is it cut short?"
        )
    header = _Header(text[: end.start()])
    first_line = text.count("\n", 0, end.start()) + 1
    described = {number: info for number, info in header.numbered("COLUMNINFO").items() if len(info) > 2}
    if not described or header.text("DATAFORMAT").upper().startswith("BIN"):
        raise InputError(f"{path} is a GEF file that is binary or lacks #COLUMNINFO; export it again as text")
    count = max(described)
    names = [
        f"{', '.join(described[n][1:-1])} ({described[n][0].partition(' (')[0]})" if n in described else ""
        for n in range(1, count + 1)
    ]
    columns = {number_in(info[-1]): number - 1 for number, info in described.items()}
    code = (header.text("REPORTCODE") or header.text("PROCEDURECODE") or "CPT").upper()
    if "CPT" not in code or not columns.keys() & {_LENGTH, _DEPTH}:
        raise InputError(
            f"{path} is a GEF file, but no cone test with a penetration length; export it as CSV"
        )
    rows = _rows(path, text[end.end() :], first_line, header, count, account)
    if (promised := number_in(header.text("LASTSCAN"))) > len(rows):
        how = f"the header promises {promised:.0f} rows, but {len(rows)} could be read"
        account.changed(path, first_line, how)

    system, x, y = [*header.values("XYID"), "", "", ""][:3]
    place = [header.text("TESTID"), x, y, [*header.values("ZID"), "", ""][1]]
    predrilled = number_in([*header.numbered("MEASUREMENTVAR").get(_PREDRILLED, []), ""][0])
    kept = []
    for (line, cells, _), depth in zip(rows, _depths(rows, columns), strict=True):
        if abs(number_in(cells[columns.get(_LENGTH, columns.get(_DEPTH, 0))])) < predrilled:
            account.left_out(path, line, f"as above the depth of {predrilled:g} to which the hole was dug")
        else:
            kept.append(Row(line, [*cells, *place, "" if math.isnan(depth) else depth]))
    usual = ["hole", "x", "y", "ground", "depth"]
    aliases = {symbol: columns[quantity] for quantity, symbol in _QUANTITIES.items() if quantity in columns}
    aliases |= {name: count + number for number, name in enumerate(usual)}
    if number_in(system) in _GEOGRAPHIC:
        usual[1:3] = "longitude", "latitude"
    return NamedTable(path, first_line, [*names, *usual], kept, ",", is_standard=True, aliases=aliases)


class _Header:
    def __init__(self, text: str):
        self._entries: dict[str, list[str]] = defaultdict(list)
        for keyword, entry in _KEYWORD.findall(text):
            self._entries[keyword.upper()].append(entry.strip())

    def text(self, keyword: str) -> str:
        return "".join(self._entries[keyword][:1])

    def values(self, keyword: str) -> list[str]:
        return [value.strip() for value in self.text(keyword).split(",")]

    def numbered(self, keyword: str) -> dict[int, list[str]]:
        """Of a keyword that is repeated, each time with a number and some values."""
        entries = [[value.strip() for value in entry.split(",")] for entry in self._entries[keyword]]
        return {int(first): rest for first, *rest in entries if re.fullmatch("[1-9][0-9]{0,2}", first)}


def _rows(path: str, data: str, first_line: int, header: _Header, count: int, account: Account) -> list[Row]:
    """With blanks for the voids."""
    separator, ending = header.text("COLUMNSEPARATOR"), header.text("RECORDSEPARATOR") or "\n"
    voids = {number - 1: number_in(void[0]) for number, void in header.numbered("COLUMNVOID").items() if void}
    most = math.inf if header.text("COLUMNTEXT") else max(count, number_in(header.text("COLUMN")))
    rows = []
    for line, text in enumerate(data.split("\n"), start=first_line):
        for record in filter(str.strip, text.split(ending)):
            words = record.strip().removesuffix(separator).split(separator or None)
            if not count <= len(words) <= most:
                account.left_out(path, line, f"for want of one cell in each of the {count} columns")
                continue
            cells: list[Cell] = [word.strip() for word in words[:count]]
            rows.append(Row(line, [_unless_void(cell, voids.get(n)) for n, cell in enumerate(cells)]))
    return rows


def _unless_void(cell: Cell, void: float | None) -> Cell:
    try:
        return "" if float(cell) == void else float(cell)
    except ValueError:
        return "" if number_in(cell) == void else cell


def _depths(rows: list[Row], columns: dict[float, int]) -> list[float]:
    """The file's corrected depths, or else the lengths along the rod, corrected for its inclination."""
    lengths = [abs(number_in(row.cells[columns.get(_DEPTH, columns.get(_LENGTH, 0))])) for row in rows]
    if _DEPTH in columns or _INCLINATION not in columns:
        return lengths
    depths, shortfall, previous = [], 0.0, math.nan
    for row, length in zip(rows, lengths, strict=True):
        step = (length - previous) * (1 - math.cos(math.radians(number_in(row.cells[columns[_INCLINATION]]))))
        shortfall += 0.0 if math.isnan(step) else step
        previous = previous if math.isnan(length) else length
        depths.append(length - shortfall)
    return depths
