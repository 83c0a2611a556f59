"""Random fields by Karhunen-Loève expansion, and random numbers beside them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, as_list, require_choice, require_count, require_positive
from fenicsuq.fields.covariance import StatedCovariance
from fenicsuq.fields.declaring import declared
from fenicsuq.fields.field import BoundField, Law, Sites, ranking
from fenicsuq.fields.kl.basis import MAX_TERMS, Truncation
from fenicsuq.fields.kl.expansion import AUTO_TERMS, Expansion
from fenicsuq.fields.marginals import Gaussian, Marginal, StatedMarginal, as_marginal, varies
from fenicsuq.fields.member import Declaration, Field, Member, Setting, field_member
from fenicsuq.fields.observations import Observations
from fenicsuq.fields.on_region import ExpansionOnRegion
from fenicsuq.fields.region import Box, Region, enclosing
from fenicsuq.model import Array, Batch, Comm

_DEFAULT_SHARE = 0.95
_MAX_CELL_AVERAGE = 10  # a thousand points in each solid cell


@dataclass(frozen=True)
class RandomField(Field):
    """A Gaussian field of this covariance, expanded in eigenfunctions and mapped to the marginal.

    Args:
        covariance: a built-in kernel such as `Matern`, a `Kernel` of your own, or a model of GSTools.
        marginal: `Gaussian`, `LogNormal`, `Gamma` or a SciPy distribution.
        observations: measured values, which every realisation then honours.
        terms: how many terms to keep. A rising list makes them a direction of the index, so that the error
            covers those left out. "auto" chooses such a list.
        share: in place of `terms`, the share of the variance to keep. With neither, it is 0.95.
        subdomain: the name of the cells on which the field lives; by default all.
        facets: in place of a subdomain, the name of the facets along which the field varies. Any other
            point has the value of the nearest point of these.
        box: expand on this box instead of the mesh.
        cell_average: where a cell takes one value, the Gaussian field's mean over this many Gauss points
            on each axis. 1 is the value at the midpoint.
    """

    covariance: StatedCovariance
    marginal: StatedMarginal = field(default_factory=Gaussian)
    _: KW_ONLY
    observations: Observations | None = None
    terms: int | Sequence[int] | Literal["auto"] | None = None
    share: float | None = None
    subdomain: str | None = None
    facets: str | None = None
    box: Box | None = None
    cell_average: int = 1

    def __post_init__(self) -> None:
        require_count("cell_average", self.cell_average)
        if self.cell_average > _MAX_CELL_AVERAGE:
            raise InputError(f"cell_average must be at most {_MAX_CELL_AVERAGE}, not {self.cell_average}")
        for terms in self._counts:
            require_count("terms", terms)
            if terms > MAX_TERMS:
                raise Truncation(terms).refusal(MAX_TERMS, "that an expansion can have")
        if self.terms is not None and (not self._counts or any(a >= b for a, b in pairwise(self._counts))):
            raise InputError(f"terms must be a number or a rising list of numbers, not {self.terms!r}")
        if self.share is not None:
            require_positive("share", self.share)
            if self.terms is not None:
                raise InputError("give either terms or share, not both")
            if self.share >= 1:
                raise InputError(f"share must lie between 0 and 1, such as 0.95, not {self.share}")
        member = field_member(
            *(self.covariance, self.marginal, self.observations),
            build=self._build,
            kind="RandomField",
            subdomain=self.subdomain,
            facets=self.facets,
            box=self.box,
            cell_average=int(self.cell_average),
            terms=tuple(self._counts),
        )
        object.__setattr__(self, "_inner", declared(member))

    @property
    def _counts(self) -> list[int]:
        if isinstance(self.terms, str):
            require_choice("word for terms", self.terms, ["auto"])
            return list(AUTO_TERMS)
        return [] if self.terms is None else as_list(self.terms)

    def on(self, region: Region) -> ExpansionOnRegion:
        """The expansion on a region, with its eigenvalues and realisations.

        Args:
            region: a `Box` or a `Mesh`.
        """
        return ExpansionOnRegion(self._inner, region)

    def _build(self, setting: Setting) -> Expansion:
        return Expansion(
            setting.covariance,
            setting.marginal,
            setting.region if setting.box is None else enclosing(setting.box, setting.region),
            [int(count) for count in self._counts],
            float(self.share or _DEFAULT_SHARE),
            1 if setting.is_joint else int(self.cell_average),
            is_auto=isinstance(self.terms, str),
            most=setting.most_terms,
        )


@dataclass(frozen=True)
class RandomParameter(Field):
    """One random number for each sample.

    Args:
        marginal: `Gaussian`, `LogNormal`, `Gamma` or a SciPy distribution.
    """

    marginal: StatedMarginal

    def __post_init__(self) -> None:
        if varies(self.marginal):
            raise InputError("a RandomParameter is one number, so its mean and std must be numbers too")
        as_marginal(self.marginal)
        member = Member(marginal=self.marginal, build=self._build, kind="RandomParameter")
        object.__setattr__(
            self, "_inner", Declaration(self.marginal, self._build, is_scalar=True, member=member)
        )

    def _build(self, place: Region | Setting) -> BoundField[None]:
        return _BoundParameter(as_marginal(self.marginal))


class _BoundParameter(BoundField[None]):
    def __init__(self, marginal: Marginal):
        self._marginal = marginal

    def inputs(self, step: int = 0) -> int:
        return 1

    def importance(self, step: int = 0) -> Array:
        return ranking(np.ones(1), self._marginal)

    def sampler(self, sites: Sites, comm: Comm | None = None) -> None:
        return None

    def cost(self, sites: int, step: int = 0) -> float:
        return 0.0

    def draw(self, members: Sequence[tuple[None, int]], batch: Batch, stream: int = 0) -> list[Array]:
        return [self._marginal.transform(np.array(batch.xi[:, :1], dtype=float))] * len(members)

    def law(self, sites: Sites, place: int = 0) -> Law:
        return Law(self._marginal, np.zeros(len(sites.points)), np.ones(len(sites.points)))

    def fingerprint(self) -> str:
        return digest("parameter", self._marginal.identity())
