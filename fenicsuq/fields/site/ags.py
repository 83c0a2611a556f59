"""The groups of an AGS file, of version 4 or 3, in which ground investigations are handed over.

The package python-ags4 passes over lines that it does not know, where each must be accounted for here.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from fenicsuq.errors import InputError, require_choice
from fenicsuq.fields.site.cells import Cell, number_in, plain
from fenicsuq.fields.site.rows import Row
from fenicsuq.fields.site.tables import Account, NamedTable, missing_column

_OPENING = re.compile(
    r'(?m)^ *"?(?:GROUP"? *([,;\t]).*\s+"?HEADING|\*\*\??[A-Z]{4}"?([,;\t]*)\s+"?\*\??[A-Z])'
)
_DESCRIPTOR = re.compile(r' *"?(?:GROUP|HEADING|UNIT|TYPE|DATA)\b')


@dataclass
class _AgsGroup:
    name: str
    line: int
    headings: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    broken: list[int] = field(default_factory=list)
    """The lines that do not have a cell under each heading."""

    def add(self, line: int, cells: list[str]) -> None:
        if len(cells) < len(self.headings) or any(cells[len(self.headings) :]):
            self.broken.append(line)
        else:
            self.rows.append((line, cells))

    def records(self) -> Iterator[tuple[int, dict[str, str]]]:
        return ((line, dict(zip(self.headings, cells, strict=False))) for line, cells in self.rows)

    def names(self) -> dict[str, str]:
        """Each heading with its unit."""
        units = dict(zip(self.headings, self.units, strict=False))
        return {name: f"{name} ({units[name]})" if units.get(name) else name for name in self.headings}


def is_ags(text: str) -> bool:
    return bool(_OPENING.search(text))


def ags_tables(path: str, text: str, value: str, wanted: str | None, account: Account) -> list[NamedTable]:
    """Of the group that has the heading `value`, with the entries of each row's hole and layer beside it."""
    opening = _OPENING.search(text)
    assert opening
    groups = list(_version_4(text, opening[1]) if opening[1] else _version_3(text, opening[2][:1] or ","))
    if wanted is not None:
        require_choice("group", wanted, [group.name for group in groups])
    chosen = [
        group
        for group in groups
        if wanted in (None, group.name)
        and plain(value) in map(plain, [*group.headings, *group.names().values()])
    ]
    if not chosen:
        alike = [h for group in groups if group.name == value[:4].upper() for h in group.headings]
        raise missing_column(path, value, alike or [f"{group.name}_..." for group in groups if group.name])
    if len(names := dict.fromkeys(group.name for group in chosen)) > 1:
        raise InputError(f"{path}: {value!r} is in the groups {', '.join(names)}; choose one with sheet=")
    for line in (line for group in chosen for line in group.broken):
        account.left_out(path, line, "for want of one cell under each heading")
    return [_joined(path, group, groups) for group in chosen]


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _version_4(text: str, delimiter: str) -> Iterator[_AgsGroup]:
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        if lines and lines[-1][1].count('"') % 2 and not _DESCRIPTOR.match(line):  # a break within a cell
            lines[-1] = lines[-1][0], f"{lines[-1][1]} {line}"
        elif line.strip(f' "{delimiter}'):
            lines.append((number, line))
    group = _AgsGroup("", 0)
    for number, line in lines:
        first, *cells = _cells(line, delimiter)
        descriptor = first.upper()
        if descriptor == "GROUP" or (descriptor == "HEADING" and group.headings):
            yield group
            group = _AgsGroup("".join(cells[:1])[:4], number)
        if descriptor == "HEADING":
            group.headings = list(filter(None, cells))
        elif descriptor == "UNIT":
            group.units = cells
        elif descriptor == "DATA":
            group.add(number, cells)
        elif descriptor not in ("GROUP", "TYPE"):
            group.broken.append(number)
    yield group


def _version_3(text: str, delimiter: str) -> Iterator[_AgsGroup]:
    """Headings and units may run over several lines, and <CONT> continues the cells of a row."""
    group = _AgsGroup("", 0)
    for number, line in enumerate(text.split("\n"), start=1):
        if not any(cells := _cells(line, delimiter)) and not group.units:
            continue
        own = cells[: len(cells) - line.rstrip().endswith(delimiter)]
        if line.lstrip(' "').startswith("**"):
            yield group
            group = _AgsGroup(cells[0].lstrip("*?"), number)
        elif line.lstrip(' "').startswith("*") and not group.rows:
            group.headings += [cell.lstrip("*?") for cell in cells if cell]
        elif cells[:1] == ["<UNITS>"]:
            group.units = ["", *own[1:]]
        elif 0 < len(group.units) < len(group.headings) and len(own) < len(group.headings):
            group.units += own
        elif cells[:1] == ["<CONT>"] and group.rows and group.rows[-1][0] > max(group.broken, default=0):
            for column, cell in enumerate(cells[1 : len(group.headings)], start=1):
                group.rows[-1][1][column] += cell
        elif any(cells):
            group.add(number, cells)
    yield group


def _joined(path: str, group: _AgsGroup, groups: list[_AgsGroup]) -> NamedTable:
    site = "HOLE" if "HOLE_ID" in group.headings else "LOCA"
    names, by_hole = group.names(), defaultdict(list)
    for other in groups:
        if other.name in (site, "GEOL"):
            names |= {heading: name for heading, name in other.names().items() if heading not in names}
            for _, record in other.records():
                by_hole[other.name, record.get(f"{site}_ID")].append(record)
    holes = [record for (name, _), records in by_hole.items() if name == site for record in records]
    axes = ("NATE", "NATN") if any(hole.get(f"{site}_NATE") for hole in holes) else ("LOCX", "LOCY")
    ground = "GL" if any(hole.get(f"{site}_GL") for hole in holes) else "LOCZ"
    places = [f"{site}_{ending}" for ending in ("ID", *axes, ground)]
    rows = []
    for line, own in group.records():
        hole, limits = own.get(f"{site}_ID"), _depths(group.name, own)
        depth = sum(map(number_in, limits)) / len(limits)
        layers = [
            layer
            for layer in by_hole["GEOL", hole]
            if number_in(layer.get("GEOL_TOP", "")) <= depth <= number_in(layer.get("GEOL_BASE", ""))
        ]
        # A test that starts on a boundary is in the lower layer.
        record = max(layers, key=lambda layer: number_in(layer["GEOL_TOP"]), default={})
        record = record | next(iter(by_hole[site, hole]), {}) | own
        cells: list[Cell] = [record.get(heading, "") for heading in places]
        rows.append(Row(line, [*cells, " to ".join(limits), *(record.get(heading, "") for heading in names)]))
    usual = ["hole", "x", "y", "ground", "depth"]
    return NamedTable(path, group.line, [*usual, *names.values()], rows, ",", is_standard=True)


def _depths(group: str, record: dict[str, str]) -> list[str]:
    """The depth of a test, or the top and base of the stretch that it describes."""
    if own := record.get(f"{group}_DPTH"):
        return [own]
    if top := record.get(f"{group}_TOP"):
        return [top, *filter(None, [record.get(f"{group}_BASE") or record.get(f"{group}_BOT")])]
    # Some laboratories count a specimen's depth from the top of its sample.
    sample, specimen = record.get("SAMP_TOP", ""), record.get("SPEC_DPTH", "")
    return [sample if not specimen or number_in(specimen) < number_in(sample) else specimen]
