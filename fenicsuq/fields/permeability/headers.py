"""What the names above a table's columns mean."""

import csv
import re
from dataclasses import dataclass

_UNIT = (
    r"(?:milli)?darc(?:y|ys|ies)|(?:m ?)?d|[cmnuµμ]?m(?:\^|\*\*)?[2²]|(?:c?m|ft)(?:/|_|_?per_?)?(?:s|d|day)"
)
_BRACKETED_UNIT = r"\s*[(\[]([^)\]]*)[)\]]"
_QUANTITY = r"k|perm|perme?abilit[yé]|perméabilité|(?:hydraulic[ _]?)?conductivity"
_AXES = {
    **dict.fromkeys(["x", "xx", "i", "11"], "x"),
    **dict.fromkeys(["y", "yy", "j", "22"], "y"),
    **dict.fromkeys(["z", "zz", "k", "33", "v", "vert", "vertical"], "z"),
    **dict.fromkeys(["h", "hor", "horizontal"], "h"),
}
_AXIS = "|".join(_AXES)
_PERMEABILITY_NAME = re.compile(
    rf"(?P<log>(?:log(?:10)?|ln|lg)[ _.]?)?(?:(?P<before>{_AXIS})[ _.-]?(?=[pch]))?(?:{_QUANTITY})"
    rf"(?:[ _.-]?(?P<after>{_AXIS}))?(?:[ _./,-]*(?:in )?(?P<unit>{_UNIT}))?\.?"
)
_INDICES = {"i": 0, "j": 1, "k": 2, "ix": 0, "iy": 1, "iz": 2, "layer": 2}
_COORDINATES = {"x": 0, "y": 1, "z": 2, "east": 0, "north": 1, "easting": 0, "northing": 1, "depth": 2}


@dataclass(frozen=True)
class Column:
    """Its role is "permeability", "logarithm", "index", "coordinate", "active" or "other".

    The axis is x, y or z; of a permeability it may also be h for horizontal, or empty for all.
    """

    name: str
    role: str = "other"
    axis: str = ""
    unit: str = ""
    is_depth: bool = False


def delimiter(line: str) -> str | None:
    """None stands for any run of blanks."""
    return next((mark for mark in ";|\t," if mark in re.sub(r'"[^"]*"', "", line).strip()), None)


def split_header(line: str, mark: str | None) -> list[str]:
    """The names in a line, which may be a comment. A unit stays with its name."""
    line = re.sub(r"(?i)^ *(?:[#%!]+|--+|//)? *(?:(?:columns?|fields|variables) *[:=] *)?", "", line)
    if mark:
        return [name.strip() for name in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])]
    word = rf"""(?i)"[^"]*"|[^\s(\[]+(?:{_BRACKETED_UNIT}|\s+(?:in |/ )?(?!d\b)(?:{_UNIT})(?!\S))*"""
    return [match[0].strip('"') for match in re.finditer(word, line)]


def understand(names: list[str]) -> list[Column]:
    columns = [_column(name) for name in names]
    # A bare k is the third index if it comes after i and j, and is not the only permeability.
    has_indices = any(column.role == "index" for column in columns)
    bare = [place for place, name in enumerate(names) if name.lower() == "k"]
    if has_indices and bare and sum(column.role in ("permeability", "logarithm") for column in columns) > 1:
        columns[bare[0]] = Column(names[bare[0]], "index", "z")
    return columns


def _column(name: str) -> Column:
    plain = " ".join(name.lower().strip("'\" ").split())
    plain = re.sub(r"^(log|log10|ln|lg) ?\((\w+)\)", r"\1 \2", plain)
    plain = re.sub(rf" ?\(({_AXIS})\)", r"\1", plain) if re.match(_QUANTITY, plain) else plain
    unit = "".join(re.findall(_BRACKETED_UNIT, plain))
    plain = re.sub(_BRACKETED_UNIT, "", plain).strip("_ ")
    if match := _PERMEABILITY_NAME.fullmatch(plain):
        role = "logarithm" if match["log"] or re.search(r"log|\bln", unit) else "permeability"
        return Column(name, role, _AXES.get(match["before"] or match["after"], ""), match["unit"] or unit)
    stem = re.sub(r"[ _-]?(index|idx|coord|coordinate|cent(re|er))$|[ _](m|ft|km)$|^cell[ _]", "", plain)
    if stem in _INDICES:
        return Column(name, "index", "xyz"[_INDICES[stem]])
    if stem in _COORDINATES:
        return Column(name, "coordinate", "xyz"[_COORDINATES[stem]], is_depth=stem == "depth")
    return Column(name, "active" if plain in ("actnum", "active") else "other")
