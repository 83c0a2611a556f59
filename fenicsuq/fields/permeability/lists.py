"""Files whose numbers follow one another in a fixed order: SPE10's layout, and rasters."""

import math
import re

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.permeability.cells import GridValues, Shape, agreed_grid, check_count
from fenicsuq.fields.permeability.number_text import COMMENT, NumberText

_TITLES = re.compile(r"(?i)(?:[ \t,;\"]*(?:(?!nan\b|inf\b)[^\W\d].*)?\n)*")
_RASTER_SETTING = re.compile(r"""(?m)^[ \t"]*(\w+)[ \t:=,;"]+([^\s;"]*[^\s,;"])""")


def _titles_and_rest(text: str) -> tuple[str, str]:
    text = COMMENT.sub("", text)
    titles = next(_TITLES.finditer(text))[0]
    return titles, text[len(titles) :]


def read_list(path: str, text: str, grid: Shape | None) -> GridValues:
    """All kx, then all ky, then all kz, with x fastest; or kx alone."""
    grid = agreed_grid(path, grid)
    count = math.prod(grid)
    titles, rest = _titles_and_rest(text)
    numbers = NumberText.cleaned(path, rest, titles.count("\n") + 1, (count, 3 * count))
    values, repeats = numbers.parse()
    widths = [width for line in numbers.text.split("\n") if (width := len(line.split()))]
    is_table = len(set(widths)) == 1 and len(values) == repeats.sum()
    if is_table and len(widths) == count > 1 and widths[0] > 1:
        raise InputError(
            f"{path} has {'three' if widths[0] == 3 else widths[0]} values on each line: if they are one "
            "cell's, name every column in a header such as 'kx ky kz'; or else write one value to a line"
        )
    check_count(path, repeats.sum(), grid, (1, 3))
    notes = _doubts_of_order(path, len(widths), widths[0], grid) if is_table else []
    table = np.repeat(values, repeats).reshape((*grid, -1), order="F")
    return GridValues(
        table,
        lambda entry: numbers.place_of_value(int(np.ravel_multi_index(entry, table.shape, order="F"))),
        notes,
    )


def _doubts_of_order(path: str, rows: int, width: int, grid: Shape) -> list[str]:
    """Lines as long as a later axis suggest that it runs fastest, as NumPy would save it."""
    first, *later = [count for count in grid if count > 1] or [1]
    if width % first == 0 and (len(later) > 1 or width == first):
        return []
    if later == [width]:
        raise InputError(
            f"{path} has {rows} lines of {width} values, which is the transpose of the grid {grid}; "
            f"transpose it so that a line has {first} values, or else write one value to a line"
        )
    if later and width in (*later, math.prod(later)):
        return [f"it is read with x fastest, though its lines of {width} values would also fit a transpose."]
    return []


def read_raster(path: str, text: str, grid: Shape | None) -> GridValues | None:
    """ESRI's and GRASS's ASCII rasters, whose first row is the northern one."""
    if not re.search(r"""(?im)^[ \t"]*(ncols\b|north:)""", text[:10_000]):
        return None
    header, rest = _titles_and_rest(text)
    settings = dict(_RASTER_SETTING.findall(header.lower()))
    try:
        declared = *(int(float(settings.get(f"n{key}") or settings[key])) for key in ("cols", "rows")), 1
        missing = settings.get("nodata_value") or settings.get("nodata") or settings.get("null") or "-9999"
        no_data = math.nan if missing == "*" else float(missing.replace(",", "."))
        factor = float(settings.get("multiplier", 1))
    except (KeyError, ValueError, OverflowError):
        raise InputError(
            f"{path}: a raster's header needs numbers for ncols, nrows and NODATA_value"
        ) from None
    is_section = grid in ((declared[0], 1, declared[1]), (1, *declared[:2]))
    shape = grid if grid and is_section else agreed_grid(path, grid, declared)
    rest = re.sub(r"(?<!\S)\*(?!\S)", str(no_data), rest)
    numbers = NumberText.cleaned(path, rest, header.count("\n") + 1, (math.prod(shape),))
    values, repeats = numbers.parse()
    check_count(path, repeats.sum(), shape)
    order = np.arange(math.prod(shape)).reshape(declared[1], declared[0])[::-1].T.reshape(*shape, 1)
    table = np.repeat(values, repeats)[order]
    # Rasters are often of single precision, whose least number is printed in several ways.
    inactive = np.isclose(table[..., 0], no_data, rtol=1e-6, atol=0, equal_nan=True)
    return GridValues(
        factor * table,
        lambda entry: numbers.place_of_value(order[entry]),
        inactive=inactive,
        is_downward=False,
    )
