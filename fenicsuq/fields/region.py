"""Where a field lives: a box, or the cells of a mesh."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol, TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, require_count
from fenicsuq.model import Array, Comm

# Every cell as a line, square or cube, some of whose corners may coincide.
_CUBE_CORNERS = {
    "interval": [0, 1],
    "triangle": [0, 1, 2, 2],
    "quadrilateral": [0, 1, 2, 3],
    "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3],
    "hexahedron": [0, 1, 2, 3, 4, 5, 6, 7],
}
_GAUSS_POINTS_AT_A_TIME = 100_000  # bounds the memory
_MOST_GAUSS_POINTS_ON_FACETS = 32
"""More are spread evenly, since a long facet may need thousands, which take minutes to find."""


@dataclass(frozen=True, init=False)
class Box:
    """The interval, rectangle or brick between two corners.

    Args:
        lower: the corner with the least coordinates; for an interval, a number.
        upper: the opposite corner.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __init__(self, lower: ArrayLike, upper: ArrayLike):
        given = f"{lower!r} and {upper!r}"
        try:
            low, high = corners = np.array([lower, upper], dtype=float).reshape(2, -1)
        except (TypeError, ValueError):
            raise InputError(f"a box needs two corners of one dimension, not {given}") from None
        if not (1 <= len(low) <= 3 and np.isfinite(corners).all() and (low < high).all()):
            raise InputError(f"a box needs lower < upper on each of 1 to 3 axes, not {given}")
        # Adding zero turns -0.0 into 0.0, which must not differ in a fingerprint.
        object.__setattr__(self, "lower", tuple((low + 0.0).tolist()))
        object.__setattr__(self, "upper", tuple((high + 0.0).tolist()))


def sides_of(box: Box) -> Array:
    return np.subtract(box.upper, box.lower)


def round_off(box: Box) -> float:
    """The share of a side to which coordinates far from the origin, such as a map's, are uncertain.

    Tolerances add it. It is zero within some thousand widths of the origin, where they are wide enough.
    """
    share = float(np.max(4 * np.spacing(np.abs([box.lower, box.upper])) / sides_of(box)))
    return share if share > 1e-12 else 0.0


def equalised(values: Array, share: float) -> Array:
    """Each value is replaced by the first that it equals to this share, lest round-off decide their order."""
    return values[np.isclose(values[:, None], values, rtol=2 * share, atol=0).argmax(axis=1)]


def holds(box: Box, points: ArrayLike, slack: float = 1e-9) -> bool:
    """`slack` is a share of the sides."""
    fractions = np.subtract(points, box.lower) / sides_of(box)
    return bool((np.abs(fractions - 0.5) <= 0.5 + slack + round_off(box)).all())


class MeshLike(Protocol):
    """Vertices (n, dim), and cells (cells, corners) in the vertex order of Basix."""

    @property
    def points(self) -> Array: ...
    @property
    def cells(self) -> NDArray[np.integer]: ...
    @property
    def cell_type(self) -> str: ...


@dataclass(frozen=True, eq=False)
class Submesh:
    """A part of a mesh, such as a subdomain, some facets or the share of one rank."""

    points: Array
    cells: NDArray[np.integer]
    cell_type: str

    whole: MeshLike | None = None
    """The mesh of which it is a subdomain."""

    rows: NDArray[np.integer] | None = None
    """The numbers of its cells in that."""


type Region = Box | MeshLike


def is_mesh(region: object) -> TypeGuard[MeshLike]:
    return getattr(region, "cell_type", None) in _CUBE_CORNERS


def part_of[R: Region](region: R, subdomain: str | None) -> R | Submesh:
    """The cells of a mesh's group, or with None the whole region."""
    if not (isinstance(region, Box) or is_mesh(region)):
        raise InputError(f"a field lives on a Box or a Mesh, not on a {type(region).__name__}")
    if subdomain is None:
        return region
    rows, mesh = cells_in(region, subdomain), cast(MeshLike, region)
    return Submesh(mesh.points, mesh.cells[rows], mesh.cell_type, mesh, rows)


def whole_of(region: Region) -> Region:
    return getattr(region, "whole", None) or region


def cell_dimension(mesh: MeshLike) -> int:
    """For facets it is less than that of their points."""
    return len(_CUBE_CORNERS[mesh.cell_type]).bit_length() - 1


def cells_in(region: Region, subdomain: str) -> NDArray[np.integer]:
    if not hasattr(region, "cells_in"):
        raise InputError(f"a field on the subdomain {subdomain!r} needs a Mesh that has this group")
    return region.cells_in(subdomain)


def require_place(subdomain: object, facets: object, box: object) -> None:
    if not isinstance(facets, str | None):
        raise InputError(f"facets must be the name of one group of facets, not {facets!r}")
    if facets is not None and subdomain is not None:
        raise InputError("a field lives either on a subdomain or on facets, not on both")
    if not isinstance(subdomain, str | None):
        raise InputError(f"subdomain must be the name of one group of cells, not {subdomain!r}")
    if not isinstance(box, Box | None):
        raise InputError(f"box must be a Box(lower, upper), not {box!r}")


def require_shape(name: str, counts: Sequence[int], dims: Sequence[int]) -> tuple[int, ...]:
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
    if len(inner.lower) != len(box.lower) or not holds(box, [inner.lower, inner.upper]):
        raise InputError(f"the field's {box} must enclose the region from {inner.lower} to {inner.upper}")
    return box


def region_digest(region: Region) -> str:
    if isinstance(region, Box):
        return digest(region.lower, region.upper)
    return digest(region.points, region.cells.astype(np.int64))


def midpoints(mesh: MeshLike) -> Array:
    return reduce(np.add, (mesh.points[corner] for corner in mesh.cells.T)) / mesh.cells.shape[1]


def cell_extents(mesh: MeshLike) -> Array:
    """(cells, dim): the sides of each cell's bounding box."""
    lowest = reduce(np.minimum, (mesh.points[corner] for corner in mesh.cells.T))
    return reduce(np.maximum, (mesh.points[corner] for corner in mesh.cells.T)) - lowest


def mean_extent(mesh: MeshLike, comm: Comm | None) -> tuple[Array, int]:
    """The mean size of the cells along each axis, and their number, over all ranks."""
    sums = np.append(cell_extents(mesh).sum(axis=0), len(mesh.cells))
    sums = comm.allreduce(sums) if comm else sums
    return sums[:-1] / sums[-1], int(sums[-1])


def tensor_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """(points, dim): all combinations of the coordinates, the last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def quadrature(mesh: MeshLike, per_axis: int) -> Iterator[tuple[Array, Array]]:
    """Gauss points (n, dim) and weights (n,) on the mesh, some cells at a time."""
    dim = cell_dimension(mesh)
    if dim < mesh.points.shape[1] and per_axis > _MOST_GAUSS_POINTS_ON_FACETS:
        nodes, weights = np.arange(1 - per_axis, per_axis, 2) / per_axis, np.full(per_axis, 2 / per_axis)
    else:
        nodes, weights = np.polynomial.legendre.leggauss(per_axis)
    reference = tensor_points([nodes] * dim)
    weights = tensor_points([weights] * dim).prod(axis=1)
    signs = tensor_points([np.array([-1.0, 1.0])] * dim)[:, ::-1]
    factors = (1 + reference[:, None] * signs) / 2
    shapes = factors.prod(axis=2)
    slopes = shapes[:, :, None] / factors * signs / 2
    chunk = max(1, _GAUSS_POINTS_AT_A_TIME // len(weights))
    for start in range(0, len(mesh.cells), chunk):
        corners = mesh.points[mesh.cells[start : start + chunk, _CUBE_CORNERS[mesh.cell_type]]]
        jacobians = np.einsum("qka,ckb->cqab", slopes, corners, optimize=True)
        if dim == corners.shape[2]:
            measures = np.abs(np.linalg.det(jacobians))
        else:
            measures = np.sqrt(np.abs(np.linalg.det(jacobians @ jacobians.mT)))
        yield (shapes @ corners).reshape(-1, corners.shape[2]), (measures * weights).ravel()


def probes(box: Box, count: int) -> Array:
    """(count, dim): points that spread evenly over the box, and follow no grid."""
    return box.lower + (
        np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5])[: len(box.lower)] % 1
    ) * sides_of(box)


def fills_its_box(region: Region) -> bool:
    box = bounding_box(region)
    is_solid = isinstance(region, Box) or cell_dimension(region) == len(box.lower)
    return is_solid and math.isclose(volume(region), volume(box), rel_tol=1e-9 + 3 * round_off(box))


def volume(region: Region) -> float:
    if isinstance(region, Box):
        return float(sides_of(region).prod())
    return float(sum(weights.sum() for _, weights in quadrature(region, 2)))
