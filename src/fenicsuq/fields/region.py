"""Where a field lives: a box, or the cells of a mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, require_count
from fenicsuq.model import Array

# Every cell as a line, square or cube, some of whose corners may coincide.
_CUBE_CORNERS = {
    "interval": [0, 1],
    "triangle": [0, 1, 2, 2],
    "quadrilateral": [0, 1, 2, 3],
    "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3],
    "hexahedron": [0, 1, 2, 3, 4, 5, 6, 7],
}
_POINTS_AT_A_TIME = 100_000


@dataclass(frozen=True, init=False)
class Box:
    """The interval, rectangle or brick between the corners `low` and `high`."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def __init__(self, low: ArrayLike, high: ArrayLike):
        try:
            corners = np.array([low, high], dtype=float).reshape(2, -1)
        except (TypeError, ValueError):
            raise InputError(f"a box needs two corners of one dimension, not {low!r} and {high!r}") from None
        if not (
            1 <= corners.shape[1] <= 3 and np.isfinite(corners).all() and (corners[0] < corners[1]).all()
        ):
            raise InputError(f"a box needs low < high on each of 1 to 3 axes, not {low!r} and {high!r}")
        object.__setattr__(self, "low", tuple(corners[0].tolist()))
        object.__setattr__(self, "high", tuple(corners[1].tolist()))

    @property
    def _sides(self) -> Array:
        return np.subtract(self.high, self.low)

    def _holds(self, points: ArrayLike) -> bool:
        fractions = np.subtract(points, self.low) / self._sides
        return bool((np.abs(fractions - 0.5) <= 0.5 + 1e-9).all())


class MeshLike(Protocol):
    """Vertices (n, dim), and cells (cells, corners) in the vertex order of Basix."""

    @property
    def points(self) -> Array: ...
    @property
    def cells(self) -> NDArray[Any]: ...
    @property
    def cell_type(self) -> str: ...


@dataclass(frozen=True, eq=False)
class Cells:
    """A part of a mesh, such as a subdomain or the share of one rank."""

    points: Array
    cells: NDArray[Any]
    cell_type: str


type Region = Box | MeshLike


def require_region(region: Any) -> None:
    if not (isinstance(region, Box) or getattr(region, "cell_type", None) in _CUBE_CORNERS):
        raise InputError(f"a field lives on a Box or a Mesh, not on a {type(region).__name__}")


def require_box(box: Any) -> None:
    if not isinstance(box, Box | None):
        raise InputError(f"box must be a Box(low, high), not {box!r}")


def require_shape(name: str, counts: Any, dims: Sequence[int]) -> tuple[int, ...]:
    """The cells per axis of a grid, as a tuple."""
    if np.ndim(counts) != 1 or len(counts) not in dims:
        raise InputError(f"{name} must be {' or '.join(map(str, dims))} counts of cells, not {counts!r}")
    for count in counts:
        require_count(f"each entry of {name}", count)
    return tuple(map(int, counts))


def bounding_box(region: Region) -> Box:
    if isinstance(region, Box):
        return region
    used = np.zeros(len(region.points), dtype=bool)
    used[region.cells] = True
    return Box(region.points[used].min(axis=0), region.points[used].max(axis=0))


def enclosing(box: Box, region: Region) -> Box:
    """`box`, after a check that it holds the region."""
    inner = bounding_box(region)
    if len(inner.low) != len(box.low) or not box._holds([inner.low, inner.high]):
        raise InputError(f"the field's {box} must enclose the region from {inner.low} to {inner.high}")
    return box


def region_digest(region: Region) -> str:
    return digest(region if isinstance(region, Box) else (region.points, region.cells.astype(np.int64)))


def midpoints(mesh: MeshLike) -> Array:
    return reduce(np.add, (mesh.points[corner] for corner in mesh.cells.T)) / mesh.cells.shape[1]


def cell_extents(mesh: MeshLike) -> Array:
    """(cells, dim): the sides of each cell's bounding box."""
    lowest = reduce(np.minimum, (mesh.points[corner] for corner in mesh.cells.T))
    return reduce(np.maximum, (mesh.points[corner] for corner in mesh.cells.T)) - lowest


def tensor_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """(points, dim): all combinations of the coordinates, the last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def quadrature(mesh: MeshLike, per_axis: int) -> Iterator[tuple[Array, Array]]:
    """Gauss points (n, dim) and weights (n,) on the mesh, some cells at a time."""
    dim = mesh.points.shape[1]
    nodes, weights = np.polynomial.legendre.leggauss(per_axis)
    reference = tensor_points([nodes] * dim)
    weights = tensor_points([weights] * dim).prod(axis=1)
    signs = tensor_points([np.array([-1.0, 1.0])] * dim)[:, ::-1]
    factors = (1 + reference[:, None] * signs) / 2
    shapes = factors.prod(axis=2)
    slopes = shapes[:, :, None] / factors * signs / 2
    chunk = max(1, _POINTS_AT_A_TIME // len(weights))
    for start in range(0, len(mesh.cells), chunk):
        corners = mesh.points[mesh.cells[start : start + chunk, _CUBE_CORNERS[mesh.cell_type]]]
        jacobians = np.einsum("qka,ckb->cqab", slopes, corners, optimize=True)
        yield (shapes @ corners).reshape(-1, dim), (np.abs(np.linalg.det(jacobians)) * weights).ravel()


def volume(region: Region) -> float:
    if isinstance(region, Box):
        return float(region._sides.prod())
    return float(sum(weights.sum() for _, weights in quadrature(region, 2)))
