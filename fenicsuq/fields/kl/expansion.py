"""A random field as a truncated Karhunen-Loève expansion on a region."""

from collections.abc import Sequence

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.fields.covariance import Covariance, Stationary
from fenicsuq.fields.field import BoundField, Law, Sites, Spectrum, later_half, ranking
from fenicsuq.fields.kl.basis import Eigenbasis, Truncation
from fenicsuq.fields.kl.nystrom import NystromBasis, term_limit
from fenicsuq.fields.kl.sampler import ExpansionSampler, summing_seconds
from fenicsuq.fields.kl.separable import ProductBasis, axis_factor
from fenicsuq.fields.marginals import Marginal
from fenicsuq.fields.region import Box, Region, bounding_box, fills_its_box, region_digest
from fenicsuq.model import Array, Batch, Comm, FixedTerms
from fenicsuq.notes import Note, remark, warning

AUTO_TERMS = (8, 16, 32, 64, 128, 256, 512, 1024)
"""For terms="auto", before it is fitted to the spectrum. An eigenproblem for the last takes seconds."""

_AUTO_PRODUCT_TERMS = 8192  # a product of one-dimensional modes needs no large eigenproblem
_SECONDS_PER_TRANSFORM = 4e-9


class Expansion(BoundField[ExpansionSampler]):
    """marginal(sum of sqrt(eigenvalue) eigenfunction(x) xi), with one basis for all levels."""

    def __init__(
        self,
        covariance: Covariance,
        marginal: Marginal,
        region: Region,
        terms: Sequence[int],
        share: float,
        cell_average: int,
        *,
        is_auto: bool = False,
        most: int | None = None,
    ):
        """`most` limits the terms that `share` or `is_auto` may choose."""
        self.covariance = covariance
        self._marginal = marginal
        self._cell_average = cell_average
        self.box = bounding_box(region)
        fills_box = fills_its_box(region)
        # Only a box has the structure that thousands of terms need. The field's law is the same on both.
        has_many_terms = 2 * max(terms, default=0) > term_limit(covariance, region)
        self._moved_to_box = has_many_terms and isinstance(covariance, Stationary) and not fills_box
        self._region = self.box if fills_box or self._moved_to_box else region
        self.basis = self._make_basis(Truncation(terms[-1]) if terms else Truncation(None, share, most))
        self.terms = tuple(terms) or (len(self.basis.eigenvalues),)
        if is_auto:
            self._fit_terms(most or _AUTO_PRODUCT_TERMS)

    def _fit_terms(self, most: int) -> None:
        """Start at half of the variance: before that, each step may add more than the last."""
        if isinstance(self.basis, ProductBasis):
            self.basis = self._make_basis(Truncation(most))
        shares = self.basis.eigenvalues / self.basis.total_variance
        first = min(max(Truncation(share=0.5).count(shares), 4), len(shares) // 8)
        self.terms = tuple(round(count) for count in np.geomspace(first, len(shares), len(self.terms)))

    def _make_basis(self, truncation: Truncation) -> Eigenbasis:
        dim = len(self.box.lower)
        if isinstance(self._region, Box) and (factor := axis_factor(self.covariance, dim)):
            return ProductBasis(factor, self.covariance.lengths(dim), self.box, truncation)
        return NystromBasis(self.covariance, self._region, truncation)

    @property
    def variance_share(self) -> float:
        return min(1.0, self.basis.share)

    def spectrum(self) -> Spectrum:
        return Spectrum(self.basis.eigenvalues, self.variance_share, self.basis.negative_share)

    def law(self, sites: Sites, place: int = 0) -> Law:
        return Law(self._marginal, np.zeros(len(sites.points)), self.covariance.variances(sites.points))

    def inputs(self, step: int = 0) -> int:
        return self.terms[step]

    def importance(self, step: int = 0) -> Array:
        shares = self.basis.eigenvalues[: self.terms[step]] / self.basis.total_variance
        return ranking(shares, self._marginal)

    def cost(self, sites: int, step: int = 0) -> float:
        points_per_site = self._cell_average ** len(self.box.lower)
        summing = summing_seconds(self.basis, sites, self.terms[step], points_per_site)
        return summing + sites * _SECONDS_PER_TRANSFORM

    def sampler(self, sites: Sites, comm: Comm | None = None) -> ExpansionSampler:
        cache_key = self.basis.cache_key if isinstance(self.basis, NystromBasis) else None
        return ExpansionSampler(self.basis, sites, self._cell_average, cache_key)

    def uncached_sampler(self, sites: Sites) -> ExpansionSampler:
        return ExpansionSampler(self.basis, sites, self._cell_average, None)

    def draw(
        self, members: Sequence[tuple[ExpansionSampler, int]], batch: Batch, stream: int = 0
    ) -> list[Array]:
        values = {
            (sampler, step): self._marginal.transform(sampler.gaussian(batch.xi[:, : self.terms[step]]))
            for sampler, step in dict.fromkeys(members)
        }
        return [values[sampler, step] for sampler, step in members]

    def describe(self, step: int = 0) -> str:
        return f"{self.terms[step]} term{'s' * (self.terms[step] > 1)}"

    def fixed_terms(self) -> FixedTerms:
        return later_half(self.basis.eigenvalues, self.variance_share)

    def notes(self) -> tuple[Note, ...]:
        where = " on the bounding box" if self._moved_to_box else ""
        hold = "hold" if self.terms[-1] > 1 else "holds"
        most = f"It has at most {self.describe(-1)}, which" if len(self.terms) > 1 else self.describe(-1)
        sentence = f"{most} {hold} {{percent:.1f}} % of the variance{where}."
        notes = [remark("truncation", sentence, terms=self.terms[-1], percent=100 * self.variance_share)]
        if self.basis.negative_share > 1e-9:
            positive = np.count_nonzero(self.basis.eigenvalues)
            sentence = (
                "The kernel is not positive definite: negative eigenvalues worth {percent:.2g} % of the "
                f"variance were dropped{f', which leaves {positive} terms' * int(positive < self.terms[-1])}."
            )
            notes.append(warning("negative-eigenvalues", sentence, percent=100 * self.basis.negative_share))
        return tuple(notes)

    def fingerprint(self) -> str:
        basis = self.covariance.identity(self.box), region_digest(self._region), self.basis.method
        return digest("expansion", basis, self.terms, self._marginal.identity(), self._cell_average)
