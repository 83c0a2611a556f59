"""Observations from tables of measurements."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError, as_list, require_choice, require_finite, require_positive
from fenicsuq.fields.covariance import turned_axes
from fenicsuq.fields.observations import Observations, observations_of
from fenicsuq.fields.site.ags import ags_tables, is_ags
from fenicsuq.fields.site.averaging import averaged
from fenicsuq.fields.site.cells import plain, stem
from fenicsuq.fields.site.gef import gef_table, is_gef
from fenicsuq.fields.site.headers import find_tables
from fenicsuq.fields.site.measurements import Measurement, TableReader, matching
from fenicsuq.fields.site.rows import DELIMITERS, sheet_rows, text_rows
from fenicsuq.fields.site.tables import Account, NamedTable, Request
from fenicsuq.handle import behind
from fenicsuq.model import Array
from fenicsuq.text_files import decode, read_bytes


def read_observations(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    value: str,
    coordinates: Sequence[str] | None = None,
    *,
    noise: float | str = 0.0,
    scale: float = 1.0,
    origin: ArrayLike | None = None,
    angle: float = 0.0,
    section: bool = False,
    where: Mapping[str, str | float] | None = None,
    average: float | None = None,
    limits: str = "half",
    sheet: str | None = None,
    decimal: str | None = None,
) -> Observations:
    """Measurements from text tables, .xlsx workbooks, AGS files or GEF files, by the names of their columns.

    Whatever is changed or left out is told with its line, in a warning and in the notes of a result.

    Args:
        path: the file, or a list of files.
        value: the name of the column of values. Capitals do not matter, and a unit may be left out.
        coordinates: the column for each axis of the mesh. A minus turns one over, as in "-depth". A level may
            be "ground - depth", and "top..base" is the middle of two columns. By default they are x or
            easting, y or northing, and z, as far as the file has them.
        noise: the standard deviation of the measurement error in the file's units, or the name of its column.
        scale: multiplies the values and the noise, such as 1000 from kPa to Pa.
        origin: the file's coordinates of the mesh's origin.
        angle: the degrees by which the mesh's x axis is turned anticlockwise from the file's.
        section: the mesh is a vertical section along its x axis, so the second of three coordinates goes.
        where: keep only the rows that have these entries, such as `{"layer": "clay"}`.
        average: replace the readings of each sounding by their means over intervals of this depth.
        limits: how to take "<0.5". "half" makes it 0.25 with the noise of a value anywhere from 0 to 0.5,
            "limit" makes it 0.5, and "skip" leaves it out. Only the last two serve for ">50".
        sheet: the name of a workbook's sheet or an AGS file's group; by default the one that has the columns.
        decimal: "." or ",", for a file whose numbers leave it open.
    """
    names = None if coordinates is None else as_list(coordinates)
    if not all(isinstance(name, str) and name.strip() for name in [value, *(names or ())]):
        raise InputError('value and coordinates must be names of columns, as in "su", ["x", "-depth"]')
    column_of_noise, fixed_noise = (noise, 0.0) if isinstance(noise, str) else (None, noise)
    require_positive("noise", fixed_noise, or_zero=True)
    require_positive("scale", scale)
    require_finite("angle", angle)
    if average is not None:
        require_positive("average", average)
    require_choice("choice for limits", limits, ["half", "limit", "skip"])
    if decimal not in (None, ".", ",") or not isinstance(where, Mapping | None):
        raise InputError('decimal must be "." or ",", and where a dictionary such as {"layer": "clay"}')
    if not (paths := [str(one) for one in (path if isinstance(path, list | tuple) else [path])]):
        raise InputError("the list of files is empty")

    request, account = Request(value, names, column_of_noise, where or {}), Account()
    tables = [table for one in paths for table in _tables(one, request, sheet, account)]
    _require_alike(tables, request, account)
    readers = [
        TableReader(t, request.columns(t), account, float(fixed_noise), limits, decimal) for t in tables
    ]
    for place, (name, wanted) in enumerate(request.where.items()):
        if not matching(entries := [entry for reader in readers for entry in reader.entries(place)], wanted):
            require_choice(
                f"entry under {name}", plain(wanted), filter(None, dict.fromkeys(map(plain, entries)))
            )
    found = [measurement for reader in readers for measurement in reader.measurements()]
    if not found:
        cure = "" if tables[0].delimiter else " If they are formulas, open the workbook and save it."
        if tables[0].is_standard and names is None:
            cure = ' If the holes have no place or level, give coordinates=["-depth"].'
        reasons = "".join(f" {str(note)[:200]}" for note in account.notes())
        raise InputError(f"{tables[0].path} has no values under {value!r} with coordinates.{cure}{reasons}")
    if average is not None:
        found = _averaged(found, average, tables[0], request, account)

    points = _in_mesh(np.array([list(map(sum, one.summands)) for one in found]), origin, angle, section)
    values, errors = scale * np.array([(one.value, one.noise) for one in found]).T
    data = behind(Observations(points, values, errors))
    _, labels, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    for row in np.flatnonzero(counts[labels] > 1):
        how = "points that are repeated. A field takes the mean of exact values at one point"
        account.changed(found[row].path, found[row].line, how)
    for note in (notes := tuple(account.notes())):
        warnings.warn(str(note), stacklevel=2)
    return observations_of(replace(data, sources=tuple((one.path, one.line) for one in found), notes=notes))


def _tables(path: str, request: Request, sheet: str | None, account: Account) -> list[NamedTable]:
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        sheets = [NamedTable(name, 0, [], rows) for name, rows in sheet_rows(path, content, sheet)]
        return find_tables(sheets, request, account)
    if is_ags(text := decode(content).rstrip("\0")):
        return ags_tables(path, text, request.value, sheet, account)
    if sheet is not None:
        raise InputError(f"{path} is no .xlsx workbook, so it has no sheet {sheet!r}")
    if is_gef(text):
        return [gef_table(path, text, account)]
    if "\0" in text:
        raise InputError(f"{path} is neither text nor an .xlsx workbook; save it as one of these")
    marks = [mark for mark in DELIMITERS if mark in text] or [" "]
    ways = [NamedTable(path, 0, [], list(text_rows(text, mark)), mark) for mark in marks]
    return find_tables(ways, request, account)


def _require_alike(tables: Sequence[NamedTable], request: Request, account: Account) -> None:
    """Tables are joined only if their columns mean the same."""
    first, stated = request.columns(tables[0]), dict[tuple[str, int], tuple[str, str]]()
    for table in tables:
        columns = request.columns(table)
        if len(columns.axes) != len(first.axes):
            raise InputError(
                f"{tables[0].path}, line {tables[0].line} and {table.path}, line {table.line} head tables of "
                "different coordinates; name them with coordinates="
            )
        for place, column in enumerate(columns.of_numbers):
            own = f"{table.names[column]!r} in {table.path}, line {table.line}"
            is_primed = stem(table.names[column]).endswith("'")
            for fault, feature in ("units", table.unit(column)), ("primes", str(is_primed)):
                if feature and (other := stated.setdefault((fault, place), (feature, own)))[0] != feature:
                    raise InputError(
                        f"{other[1]} and {own} differ in their {fault}; make them alike, or put the tables "
                        "in files of their own and read each by itself"
                    )
    for table in tables:
        if ("units", 0) in stated and not table.unit(request.columns(table).value):
            account.changed(
                table.path, table.line, f"no unit is stated, so it is taken as in {stated['units', 0][1]}"
            )


def _averaged(
    found: list[Measurement], interval: float, table: NamedTable, request: Request, account: Account
) -> list[Measurement]:
    """Along the coordinate that has a column of depths, or else the last."""
    axes = request.columns(table).axes
    is_depth = [any("depth" in plain(table.names[term.column]) for term in axis) for axis in axes]
    axis = is_depth.index(True) if any(is_depth) else len(axes) - 1
    terms = round(1 / abs(axes[axis][-1].factor))
    means = list(averaged(found, interval, axis, terms))
    if len(means) == len(found):
        how = f"nothing was averaged, since no interval of {interval:g} holds two readings at one place"
        account.changed(found[0].path, found[0].line, how)
    return means


def _in_mesh(points: Array, origin: ArrayLike | None, angle: float, section: bool) -> Array:
    dim = points.shape[1]
    if origin is not None:
        if len(corner := as_list(origin)) != dim:
            raise InputError(f"origin needs a number for each of the {dim} coordinates, not {origin!r}")
        for coordinate in corner:
            require_finite("each entry of origin", coordinate)
        points = points - corner
    if (angle and dim < 2) or (section and dim < 3):
        raise InputError(f"an angle needs two coordinates and a section three, but there are {dim}")
    if (axes := turned_axes([angle])) is not None:
        points = np.column_stack([points[:, :2] @ axes.T, points[:, 2:]])
    return points[:, ::2] if section else points
