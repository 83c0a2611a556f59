"""The coordinates in which a field is a plain one.

Dipping axes are a rotation, an infinite length drops an axis, and a field on facets takes each point to
the nearest of theirs. So the ways of drawing a field need to know none of these.
"""

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Covariance, Structure
from fenicsuq.fields.field import Sites
from fenicsuq.fields.places import Facets
from fenicsuq.fields.region import (
    Box,
    MeshLike,
    Region,
    Submesh,
    bounding_box,
    mean_extent,
    region_digest,
    round_off,
    sides_of,
    tensor_points,
    whole_of,
)
from fenicsuq.model import Array, Comm

_BOX_CELL_TYPES = {2: "quadrilateral", 3: "hexahedron"}


class Chart:
    def __init__(self, structure: Structure, region: Region, facets: str | None):
        box = bounding_box(region)
        dim = len(box.lower)
        self._is_finite = np.isfinite(structure.covariance.lengths(dim))
        self._axes = structure.axes
        self._centre = box.lower + sides_of(box) / 2
        self._facets = None if facets is None else Facets(whole_of(region), facets)
        own = self._facets.cells if self._facets else region
        corners = self._turned(_corners(own) if isinstance(own, Box) else own.points[np.unique(own.cells)])
        self._middle, extents = corners.mean(axis=0), np.ptp(corners, axis=0)
        self._kept = self._is_finite & (extents > (1e-9 + round_off(box)) * sides_of(box).max())
        if not self._kept.any():
            raise InputError(f"the field does not vary along the facets {facets!r}; use a RandomParameter")
        self.is_rigid = bool(self._facets is None and self._kept.all())
        """Whether cells keep their shapes."""
        self.region: Region = own
        if not self._is_finite.all():
            self.region = Box(corners.min(axis=0)[self._kept], corners.max(axis=0)[self._kept])
        elif self._axes is not None or self._facets:
            mesh = _as_cell(own) if isinstance(own, Box) else own
            self.region = Submesh(self._turned(mesh.points)[:, self._kept], mesh.cells, mesh.cell_type)

    def identity(self) -> object:
        axes = None if self._axes is None else np.round(self._axes, 9) + 0.0
        return axes, self._kept, self._facets and region_digest(self._facets.cells)

    def covariance(self, structure: Structure) -> Covariance:
        stated = structure.covariance
        return stated if self._kept.all() else stated.along(self._kept, self.restore)

    def points(self, points: Array) -> Array:
        return self._turned(self.on_facets(np.asarray(points, dtype=float)))[:, self._kept]

    def on_facets(self, points: Array) -> Array:
        """The nearest points of the field's facets, if it lives on some."""
        return self._facets.nearest(points) if self._facets else points

    def restore(self, points: Array) -> Array:
        """Points (..., dim) of space that have these coordinates."""
        whole = np.tile(self._middle, (*points.shape[:-1], 1))
        whole[..., self._kept] = points
        return whole if self._axes is None else whole @ self._axes + self._centre

    def box(self, box: Box | None) -> Box | None:
        """The least that holds a box of space."""
        if box is None:
            return None
        corners = self._turned(_corners(box))[:, self._kept]
        return Box(corners.min(axis=0), corners.max(axis=0))

    def sites(self, sites: Sites, comm: Comm | None) -> Sites:
        cells, spacing = sites.cells, sites.spacing
        if cells is not None and self.is_rigid and self._axes is not None:
            cells = Submesh(self._turned(cells.points), cells.cells, cells.cell_type)
        elif cells is not None and not self.is_rigid:
            spacing = mean_extent(cells, comm)[0] if spacing is None else spacing
            cells = None
        if spacing is not None:
            squares = np.square(np.broadcast_to(spacing, len(self._kept)))
            spacing = np.sqrt(squares if self._axes is None else self._axes**2 @ squares)[self._kept]
        return Sites(self.points(sites.points), cells, sites.groups, spacing)

    def _turned(self, points: Array) -> Array:
        return points if self._axes is None else (points - self._centre) @ self._axes.T


def _corners(box: Box) -> Array:
    """In the order of Basix."""
    return tensor_points([np.array(ends) for ends in zip(box.lower, box.upper, strict=True)][::-1])[:, ::-1]


def _as_cell(box: Box) -> MeshLike:
    corners = _corners(box)
    return Submesh(corners, np.arange(len(corners))[None], _BOX_CELL_TYPES[len(box.lower)])
