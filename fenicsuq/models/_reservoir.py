"""A reservoir's data, what a result should say about them, and their values on other grids."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

import fenicsuq as fq
from fenicsuq.models._parameters import require


def read_reservoir(path: str, grid: Sequence[int], inactive: float | None) -> tuple[np.ndarray, list[str]]:
    """The permeability (nx, ny, nz, 3), and notes on all that the reader filled in or left out."""
    require(inactive is None or inactive > 0, f"inactive must be positive, not {inactive}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = fq.read_permeability(path, grid, inactive=inactive)
        notes = [str(warning.message) for warning in caught]
        if notes:
            notes += _meaningless_outputs(fq.read_permeability(path, grid, inactive=0) > 0)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return data, notes


def _meaningless_outputs(is_open: np.ndarray) -> Iterator[str]:
    """From whether each cell lets flow pass along each axis, (nx, ny, nz, 3)."""
    # Cells stand at the odd places of a grid twice as fine, and their open faces between them.
    paths = np.zeros(2 * np.array(is_open.shape[:3]) + 1, dtype=bool)
    cells = (slice(1, None, 2),) * 3
    paths[cells] = True
    for axis in range(3):
        along = np.moveaxis(is_open[..., axis], axis, 0)
        faces = np.moveaxis(paths, axis, 0)[::2, 1::2, 1::2]
        faces[:] = np.concatenate([along[:1], along[:-1] & along[1:], along[-1:]])
    parts = ndimage.label(paths)[0]
    left, right = (set(np.unique(parts[side])) - {0} for side in (0, -1))
    if not left & right:
        yield "No open cells join the left side to the right, so the flux is only a leak through closed ones."
    centre = parts[cells][tuple(slice((count - 1) // 2, count // 2 + 1) for count in is_open.shape[:3])]
    if not set(centre.flat) <= left | right:
        yield "A cell at the centre is inactive or cut off, so its pressure follows only from leaks."


def upscaled(permeability: np.ndarray, box: fq.Mesh) -> np.ndarray:
    """Diagonal permeability (nx, ny, nz, 3) as (cells, 3) on a `box_mesh` of the same domain.

    It is the geometric mean of the bounds of Cardwell and Parsons (1945), and so exact for layers.
    """
    shape = [len(np.unique(coordinates)) - 1 for coordinates in box.points.T]

    def mean(values: np.ndarray, *axes: int) -> np.ndarray:
        for axis in axes:
            if values.shape[axis] != shape[axis]:
                shares = _overlaps(shape[axis], values.shape[axis])
                values = np.moveaxis(np.tensordot(shares, values, (1, axis)), 0, axis)
        return values

    columns = []
    for along in range(3):
        k, across = permeability[..., along], [axis for axis in range(3) if axis != along]
        lower, upper = mean(1 / mean(1 / k, along), *across), 1 / mean(1 / mean(k, *across), along)
        columns.append(np.sqrt(lower * upper).ravel(order="F"))
    return np.column_stack(columns)


def _overlaps(rows: int, columns: int) -> np.ndarray:
    """For two even divisions of one interval, the share of each part of the first in each of the second."""
    row, column = np.ogrid[:rows, :columns]
    common = np.minimum((row + 1) * columns, (column + 1) * rows) - np.maximum(row * columns, column * rows)
    return np.maximum(common, 0) / columns
