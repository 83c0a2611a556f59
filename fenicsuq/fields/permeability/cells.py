"""What every format is read into, and the checks of the grid that they share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fenicsuq.errors import InputError
from fenicsuq.model import Array

type Shape = tuple[int, ...]


@dataclass
class GridValues:
    """A file's values as it gives them, before they are checked.

    values: (nx, ny, nz, 3), or (nx, ny, nz, 1) if isotropic.
    place: the file and line that gave the value at (i, j, k, component).
    inactive: (nx, ny, nz), the cells that the file leaves out of the domain.
    allows_zero: whether the format has zero as a permeability, rather than as a slip.
    is_downward: whether the first layer is the top; None if the file does not say.
    """

    values: Array
    place: Callable[[Shape], str]
    notes: list[str] = field(default_factory=list)
    inactive: NDArray[np.bool_] | None = None
    allows_zero: bool = False
    is_downward: bool | None = None


def agreed_grid(path: str, asked: Shape | None, declared: Shape | None = None) -> Shape:
    if declared and min(declared) < 1:
        raise InputError(f"{path} declares a grid of {declared}, which has no cells")
    if declared and asked and declared != asked:
        raise InputError(f"{path} declares a grid of {declared}, but {asked} was asked for")
    if grid := asked or declared:
        return grid
    raise InputError(f"{path} does not state its grid; give grid=(nx, ny, nz)")


def check_count(
    place: str, count: int, grid: Shape, per_cell: Sequence[int] = (1,), what: str = "values"
) -> None:
    expected = [math.prod(grid) * each for each in per_cell]
    if count not in expected:
        raise InputError(
            f"{place} has {count} {what}, but a grid of {' x '.join(map(str, grid))} cells needs "
            f"{' or '.join(map(str, expected))}; check the file and the grid"
        )
