"""What a user said about one field or parameter, apart from how its Gaussian field is drawn."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Covariance, StatedCovariance, Structure
from fenicsuq.fields.field import BoundField
from fenicsuq.fields.gstools_models import read_covariance
from fenicsuq.fields.marginals import Marginal, StatedMarginal, as_marginal, varies
from fenicsuq.fields.observations import Data, Observations
from fenicsuq.fields.region import Box, Region, require_place
from fenicsuq.handle import Handle, behind
from fenicsuq.model import Array
from fenicsuq.notes import Note


@dataclass(frozen=True, eq=False)
class Setting:
    """What a way of drawing is given: a plain field, in the coordinates of its chart."""

    covariance: Covariance
    marginal: Marginal
    region: Region
    box: Box | None = None

    restore: Callable[[Array], Array] = field(default=lambda points: points)
    """From those coordinates to the user's."""

    correlated_kernels: tuple[Covariance, ...] = ()
    """Of the fields that must have the same grid."""

    overhang: Array | float = 0.0
    """How far beyond the region, along each axis, values are needed too."""

    observations: int = 0
    """How many there are."""

    most_terms: int | None = None
    """For a count that the user has left open."""

    is_joint: bool = False
    """Whether the caller averages over cells itself."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Member:
    marginal: StatedMarginal
    structure: Structure | None = None
    """None for a parameter."""
    build: Callable[[Setting], BoundField[Any]]
    kind: str
    """The name of the user's class."""
    subdomain: str | None = None
    facets: str | None = None
    box: Box | None = None
    cell_average: int = 1
    terms: tuple[int, ...] = ()
    data: Data | None = None
    notes: tuple[Note, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether `build` alone gives the field."""
        is_simple = self.structure is None or self.structure.is_plain
        return is_simple and not (self.data or self.facets or self.notes or varies(self.marginal))


@dataclass(frozen=True, eq=False)
class Declaration:
    """What a model needs to know of a field before it has a region."""

    marginal: StatedMarginal
    bind: Callable[[Region], BoundField[Any]]
    """Takes a region that is already cut down to the subdomain."""
    subdomain: str | None = None
    steps: int = 1
    """The length of its list of `terms`. More than one makes a direction of the index."""
    is_scalar: bool = False
    """Whether a sample has one value for all sites."""
    needs_normal_inputs: bool = False
    member: Member | None = None
    """All that the user said, from which `correlated` makes a group."""
    group: object = None
    """Shared by the properties that are drawn together. They all bind alike."""
    place: int = 0
    """Its number among those."""


class Field(Handle[Declaration]):
    """Anything random that a model can take: a field or a parameter."""

    def _bind(self, region: Region) -> BoundField[Any]:
        return self._inner.bind(region)


def field_member(
    covariance: StatedCovariance,
    marginal: StatedMarginal,
    observations: Observations | None,
    **others: Any,
) -> Member:
    """Checks the arguments that all kinds of field share. `others` are further entries of a `Member`."""
    structure, marginal, notes = read_covariance(covariance, marginal)
    if not varies(marginal):
        as_marginal(marginal)
    if not isinstance(observations, Observations | None):
        raise InputError(
            "observations must be Observations(points, values) or come from read_observations, "
            f"not a {type(observations).__name__}"
        )
    data = None if observations is None else behind(observations)
    member = Member(marginal=marginal, structure=structure, data=data, notes=notes, **others)
    require_place(member.subdomain, member.facets, member.box)
    is_indefinite = getattr(covariance, "norm", 2) == 1 and getattr(covariance, "smoothness", 0) > 0.5
    if data and is_indefinite and np.shape(data.points)[1] > 1:
        raise InputError("a Matern kernel of the 1-norm is no true covariance; observations need norm=2")
    return member
