"""A random field as a truncated Karhunen-Loève expansion on a region."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.fields.covariance import Covariance, Stationary
from fenicsuq.fields.field import BoundField, Sites, ranking
from fenicsuq.fields.kl.basis import Basis, Truncation
from fenicsuq.fields.kl.nystrom import VERSION, NystromBasis, term_limit
from fenicsuq.fields.kl.sampler import Sampler, summing_seconds
from fenicsuq.fields.kl.separable import ProductBasis, axis_factor
from fenicsuq.fields.marginals import Marginal
from fenicsuq.fields.region import Box, Region, bounding_box, region_digest, volume
from fenicsuq.model import Array, Batch

_SECONDS_PER_TRANSFORM = 4e-9


class Expansion(BoundField):
    """marginal(sum of sqrt(eigenvalue) eigenfunction(x) xi), with one basis for all levels."""

    _dim: int

    def __init__(
        self,
        covariance: Covariance,
        marginal: Marginal,
        region: Region,
        terms: Sequence[int],
        share: float,
        cell_average: int,
    ):
        self._marginal, self._covariance, self._cell_average = marginal, covariance, cell_average
        self._truncation = Truncation(terms[-1]) if terms else Truncation(share=share)
        box = bounding_box(region)
        self._dim = len(box.low)
        fills_box = math.isclose(volume(region), volume(box), rel_tol=1e-9)
        # Only a box has the structure that thousands of terms need. The field's law is the same on both.
        many = isinstance(covariance, Stationary) and 2 * max(terms, default=0) > term_limit(
            covariance, region
        )
        self._moved_to_box = many and not fills_box
        self._region = box if fills_box or many else region
        self._basis = self._make_basis()
        self._terms = tuple(terms) or (len(self._basis.eigenvalues),)
        self._steps = len(self._terms)

    def _make_basis(self) -> Basis:
        if isinstance(self._region, Box):
            lengths = self._covariance._lengths(len(self._region.low))
            if factor := axis_factor(self._covariance, len(lengths)):
                return ProductBasis(factor, lengths, self._region, self._truncation)
        return NystromBasis(self._covariance, self._region, self._truncation)

    @property
    def eigenvalues(self) -> Array:
        """One for each term, falling."""
        return self._basis.eigenvalues.copy()

    @property
    def variance_share(self) -> float:
        """The part of the Gaussian field's variance, averaged over the region, that the terms hold."""
        return min(1.0, self._basis.share)

    @property
    def negative_share(self) -> float:
        """The size of the dropped negative eigenvalues over the sum of the positive ones."""
        return self._basis.negative_share

    def inputs(self, step: int = 0) -> int:
        return self._terms[step]

    def importance(self, step: int = 0) -> Array:
        return ranking(
            self._basis.eigenvalues[: self._terms[step]] / self._basis.total_variance, self._marginal
        )

    def cost(self, sites: int, step: int = 0) -> float:
        points_per_site = self._cell_average**self._dim
        summing = summing_seconds(self._basis, sites, self._terms[step], points_per_site)
        return summing + sites * _SECONDS_PER_TRANSFORM

    def sampler(self, sites: Sites, comm: Any = None) -> Sampler:
        costly = isinstance(self._basis, NystromBasis)
        return Sampler(self._basis, sites, self._cell_average, self._basis_digest if costly else None)

    def _passing_sampler(self, sites: Sites) -> Sampler:
        return Sampler(self._basis, sites, self._cell_average, None)

    def draw(self, members: Sequence[tuple[Any, int]], batch: Batch, stream: int = 0) -> list[Array]:
        values = {
            (sampler, step): self._marginal._transform(sampler.gaussian(batch.xi[:, : self._terms[step]]))
            for sampler, step in dict.fromkeys(members)
        }
        return [values[sampler, step] for sampler, step in members]

    def describe(self, step: int = 0) -> str:
        return f"{self._terms[step]} term{'s' * (self._terms[step] > 1)}"

    def notes(self) -> tuple[str, ...]:
        where = " on the bounding box" if self._moved_to_box else ""
        hold = "hold" if self._terms[-1] > 1 else "holds"
        notes = [f"{self.describe(-1)} {hold} {100 * self.variance_share:.1f} % of the variance{where}."]
        if self.negative_share > 1e-9:
            positive = np.count_nonzero(self._basis.eigenvalues)
            left = f", which leaves {positive} terms" if positive < self._terms[-1] else ""
            notes.append(
                "The kernel is not positive definite: negative eigenvalues worth "
                f"{100 * self.negative_share:.2g} % of the variance were dropped{left}."
            )
        return tuple(notes)

    @cached_property
    def _basis_digest(self) -> str:
        kernel = self._covariance._identity(bounding_box(self._region))
        return digest(VERSION, kernel, region_digest(self._region), self._truncation)

    def fingerprint(self) -> str:
        return digest(self._basis_digest, self._terms, self._marginal, self._cell_average)
