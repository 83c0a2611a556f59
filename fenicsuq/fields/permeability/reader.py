"""Telling the formats apart, and what becomes of cells without flow."""

import io
import warnings
from collections.abc import Sequence
from os import PathLike

import numpy as np

from fenicsuq.errors import InputError, require_positive
from fenicsuq.fields.permeability import columns, eclipse, keywords, lists
from fenicsuq.fields.permeability.cells import GridValues, Shape, agreed_grid, check_count
from fenicsuq.fields.region import require_shape
from fenicsuq.model import Array
from fenicsuq.text_files import decode, read_bytes

_BARRIER = 1e-6  # of the least permeability, so that a leak is far below any tolerance
_LEAST_RATIO = 1e-12  # to the greatest, which leaves a solve about four digits there


def read_permeability(
    path: str | PathLike[str],
    grid: Sequence[int] | None = None,
    *,
    inactive: float | None = None,
    upward: bool = False,
) -> Array:
    """(nx, ny, nz, 3): kx, ky and kz of each cell, in the file's units. It may be gzipped.

    It reads Eclipse decks, SPE10's text layout, tables with named columns, GSLIB, ESRI and GRASS rasters,
    and .npy. Whatever is filled in or left out is told in a warning.

    Args:
        path: the file, whose format is told from its content.
        grid: (nx, ny, nz), needed unless the file states it.
        inactive: the permeability of inactive cells and of zeros, which any format may then hold.
            By default it is positive, so that a form can divide by it, and too small to carry flow.
        upward: put the lowest layer first, as a `box_mesh` does. Otherwise the layers are in the file's
            order, which in an Eclipse deck or under a column of depths begins at the top.
    """
    shape = None if grid is None else require_shape("grid", grid, (3,))
    if inactive is not None:
        require_positive("inactive", inactive, or_zero=True)
    try:
        cells = _read(str(path), read_bytes(path), shape)
        values = _usable_values(str(path), cells, inactive)
    except MemoryError:
        raise InputError(f"{path}: its grid does not fit in memory; check the file and the grid") from None
    if upward and cells.is_downward:
        values = values[:, :, ::-1].copy()
    if upward and cells.is_downward is None and values.shape[2] > 1:
        cells.notes.append(
            "it does not say which layer is the top, so the first is taken as the lowest; "
            "if it is the top, as in SPE10, take values[:, :, ::-1]."
        )
    for note in cells.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return values


def _read(path: str, content: bytes, grid: Shape | None) -> GridValues:
    if content.startswith(b"\x93NUMPY"):
        return _from_npy(path, content, grid)
    text = decode(content)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is a binary file; export it as text, such as GRDECL or CSV, or as .npy")
    if cells := lists.read_raster(path, text, grid) or columns.read_gslib(path, text, grid):
        return cells
    if keywords.is_deck(text):
        return eclipse.read_deck(path, text, grid)
    return columns.read_table(path, text, grid) or lists.read_list(path, text, grid)


def _from_npy(path: str, content: bytes, grid: Shape | None) -> GridValues:
    try:
        values = np.load(io.BytesIO(content), allow_pickle=False).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{path} holds no array of real numbers: {error}") from None
    grid = agreed_grid(path, grid, values.shape[:3] if grid is None and values.ndim >= 3 else None)
    if values.ndim == 1:
        check_count(path, values.size, grid, (1, 3))
        return GridValues(values.reshape(-1, *grid[::-1]).T, lambda _: path)
    if values.shape not in (grid, (*grid, 3)):
        raise InputError(f"{path} has the shape {values.shape}, but the grid needs {grid} or {(*grid, 3)}")
    return GridValues(values.reshape(*grid, -1), lambda _: path)


def _usable_values(path: str, cells: GridValues, inactive: float | None) -> Array:
    values = cells.values
    closed = (values == 0) & (cells.allows_zero or inactive is not None)
    if cells.inactive is not None:
        closed |= cells.inactive[..., None]
    usable = closed | (np.isfinite(values) & (values > 0))
    if not usable.all():
        raise _unusable(cells, tuple(map(int, np.unravel_index(usable.argmin(), values.shape))))
    if closed.all():
        raise InputError(f"{path}: every cell is inactive or has no permeability")
    if closed.any():
        barrier = _barrier(values[~closed]) if inactive is None else inactive
        values = np.where(closed, barrier, values)
        whole, partly = closed.all(axis=-1), closed.any(axis=-1)
        kinds = {"inactive or impermeable": whole, "impermeable along one or two axes": partly & ~whole}
        counts = [
            f"{mask.sum()} of {mask.size} cells are {kind}" for kind, mask in kinds.items() if mask.any()
        ]
        cells.notes.append(f"{', and '.join(counts)}; the permeability there is set to {barrier:.3g}.")
    return np.broadcast_to(values, (*values.shape[:3], 3)).copy()


def _barrier(open_values: Array) -> float:
    """Far below the least value, unless that makes a contrast which round-off would spoil."""
    least = open_values.min()
    return float(min(least, max(_BARRIER * least, open_values.max() * _LEAST_RATIO)))


def _unusable(cells: GridValues, entry: Shape) -> InputError:
    value, place = cells.values[entry], cells.place(entry)
    cell = ", ".join(str(number + 1) for number in entry[:3])
    component = f"k{'xyz'[entry[3]]}"
    what = "permeability" if ", line " in place or cells.values.shape[3] == 1 else component
    cure = (
        "; if zeros mark inactive cells, give inactive= a small permeability for them" if value == 0 else ""
    )
    return InputError(
        f"{place}: {what} of cell ({cell}), counted from 1, must be positive, not {value:g}{cure}"
    )
