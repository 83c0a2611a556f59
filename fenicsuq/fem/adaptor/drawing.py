"""Drawing a model's fields for the solver of one level."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.coefficients import FieldTraits
from fenicsuq.fields.field import BoundField, Sites
from fenicsuq.fields.member import Field
from fenicsuq.fields.region import Submesh, mean_extent, part_of
from fenicsuq.fields.varying import MarginalOnRegion
from fenicsuq.geometry.mesh import Mesh
from fenicsuq.handle import behind
from fenicsuq.model import Array

_FAR_TAIL = -5.9  # standard deviations, which one value in 500 million falls below


class ModelField:
    """A field or parameter of a model, on the region that all its levels share.

    Of those that are correlated, one draws for all. `places` has the names of what it draws, each with its
    place in the group, and is empty for the others.
    """

    def __init__(self, field: Field, coarsest: Mesh, places: Mapping[str, int]):
        self._field, self.places = behind(field), places
        self.label = "+".join(places)
        self.steps: int = self._field.steps if places else 1
        self.subdomain: str | None = None if self._field.is_scalar else self._field.subdomain
        self._region = part_of(coarsest, self._field.subdomain)
        self._share = len(self._region.cells) / len(coarsest.cells)

    @cached_property
    def bound(self) -> BoundField:
        return self._field.bind(self._region)

    @cached_property
    def outline(self) -> FieldTraits:
        marginal = MarginalOnRegion(self._field.marginal, self._region).typical
        lowest, median = marginal.transform(np.array([_FAR_TAIL, 0.0]))
        return FieldTraits(self._field.is_scalar, self.subdomain, float(median), bool(lowest > 0))

    def identity(self) -> object:
        places = [list(self.places.values())] if self._field.group else []
        return self.label, self._field.subdomain, self.bound.fingerprint(), *places

    def seconds(self, points: int, step: int) -> float:
        """To draw one sample on a level with this many field points, in and outside the subdomain."""
        return self.bound.cost(round(points * self._share), step)


def model_fields(fields: Mapping[str, Field], coarsest: Mesh) -> dict[str, ModelField]:
    groups: dict[object, list[str]] = {}
    for name, field in fields.items():
        groups.setdefault(behind(field).group or name, []).append(name)
    drawn = {}
    for names in groups.values():
        places = {name: behind(fields[name]).place for name in names}
        if len(set(places.values())) < len(names):
            raise InputError(f"some of {', '.join(names)} are the same correlated field; give it one name")
        drawn[min(names, key=lambda name: behind(fields[name]).is_scalar)] = places
    return {name: ModelField(field, coarsest, drawn.get(name, {})) for name, field in fields.items()}


class LevelField:
    """A field's sampler for one level. `sites` replaces the level's own field points."""

    def __init__(self, field: ModelField, level: BuiltLevel, sites: Sites | None):
        self._cells: np.ndarray | None = None
        self._shape = (-1, 1)
        if field.outline.is_scalar:
            sites = Sites(np.empty((0, level.size.base.dim)))
        elif sites is None:
            if field.subdomain is not None:
                self._cells = level.groups.cells(field.subdomain)
            self._shape = (len(level.cell_numbers), len(level.size.field_points))
            sites = _sites(level, np.arange(self._shape[0]) if self._cells is None else self._cells)
        comm = level.comm if level.comm.size > 1 else None
        self.sampler = field.bound.sampler(sites, comm) if field.places else None

    def arrange(self, drawn: Array) -> Array:
        """Values (samples, sites) as (samples, cells, points), with zeros outside a subdomain."""
        if self._cells is None:
            return drawn.reshape(len(drawn), *self._shape)
        values = np.zeros((len(drawn), *self._shape))
        values[:, self._cells] = drawn.reshape(len(drawn), len(self._cells), self._shape[1])
        return values


def _sites(level: BuiltLevel, cells: np.ndarray) -> Sites:
    """In some of this rank's cells."""
    mesh, reference, rows = level.groups.source, level.size.field_points, level.groups.rows[cells]
    points = behind(mesh).map_points(reference, rows).reshape(-1, mesh.dim)
    owners = mesh, rows.repeat(len(reference))
    # Each cell counts on one rank alone, so that the spacing is the same however many share the level.
    owned = level.mesh.topology.index_map(mesh.dim).size_local
    is_midpoint = level.size.evaluation == "midpoint"
    counted = rows[cells < owned] if is_midpoint else level.groups.rows[:owned]
    extent = mean_extent(Submesh(mesh.points, mesh.cells[np.sort(counted)], mesh.cell_type), level.comm)[0]
    spacing = extent / len(reference) ** (1 / mesh.dim)
    means_over = Submesh(mesh.points, mesh.cells[rows], mesh.cell_type) if is_midpoint else None
    return Sites(points, means_over, spacing=spacing, owners=owners)
