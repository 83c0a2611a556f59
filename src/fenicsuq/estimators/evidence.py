"""Multilevel estimates of statistics other than the mean: each is the mean of a function of the output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.index_sets import is_within
from fenicsuq.estimators.moments import Moments
from fenicsuq.estimators.samples import Samples
from fenicsuq.estimators.terms import Layout, Term
from fenicsuq.model import Array, Index

_SMOOTHING = 0.3


@dataclass(frozen=True)
class Evidence:
    """The samples of a run, and how they add up."""

    layout: Layout
    positions: frozenset[Index]
    samples: Samples
    biased: bool
    columns: slice
    """The outputs of interest."""

    @cached_property
    def mean(self) -> Assessment:
        """Of all outputs."""
        return self.assess(self.samples.moments())

    def assess(self, moments: Mapping[Term, Moments]) -> Assessment:
        return Assessment(self.layout, self.positions, moments, self.biased)

    @cached_property
    def _aligned(self) -> dict[Term, Array]:
        """Every index's outputs, moved so that their mean is the estimated one.

        A constant for each index leaves the sum telescoping. It brings coupled samples far closer
        together, so that fewer of them fall on opposite sides of a limit.
        """
        differences = self.mean.differences
        means = {p: self.mean.moments[term].mean[self.columns] for p, term in differences.items()}
        zero = np.zeros_like(self.mean.value[self.columns])
        offsets = {
            self.layout.index(p): sum((mean for q, mean in means.items() if not is_within(q, p)), zero)
            for p in self.positions
        }
        return {
            term: self.samples[term].values[:, :, self.columns]
            + np.array([offsets[index] for index in term.indices])[:, None]
            for term in (*self.mean.summands, *differences.values())
        }

    def values(self, term: Term) -> Array:
        """(indices, samples, outputs)"""
        return self._aligned[term]

    def moments_of(self, function: Callable[[Array], Array], aligned: bool = True) -> dict[Term, Moments]:
        """The moments that the terms would have if the model returned `function(outputs)`."""
        moments = {}
        for term in self._aligned:
            values = self._aligned[term] if aligned else self.samples[term].values[:, :, self.columns]
            moments[term] = Moments(self.samples.shifts, values.shape[2])
            moments[term].add(np.where(np.isnan(values[0]), np.nan, term.combine(function(values))))
        return moments

    @cached_property
    def base_values(self) -> Array:
        """(samples, outputs) of the term that is no difference, without the failed ones."""
        values = self.values(self.mean.summands[0])[0]
        return values[~np.isnan(values[:, 0])]

    def variance(self) -> Assessment:
        centre = self.mean.value[self.columns]
        # Centring on an estimated mean loses that estimate's variance.
        lost = np.nan_to_num(self.mean.variances[self.mean.summands[0]][self.columns], posinf=0)
        return self.assess(self.moments_of(lambda values: (values - centre) ** 2 + lost))

    def standard_deviation(self) -> Assessment:
        """By the tangent to the square root at the estimated variance."""
        centre, variance = self.mean.value[self.columns], self.variance()
        root = np.sqrt(np.maximum(variance.value, np.nan_to_num(variance.rmse, posinf=0)))
        slope = np.divide(0.5, root, out=np.zeros_like(root), where=root > 0)
        return self.assess(self.moments_of(lambda values: root + slope * ((values - centre) ** 2 - root**2)))

    def exceedance(self, limit: float) -> Assessment:
        moments = self.moments_of(lambda values: (values > limit).astype(float))
        base = self.base_values
        # The density at the limit, from the distance within which the nearest samples lie.
        near = int(np.sqrt(len(base) - 1))
        reach = np.partition(np.abs(base - limit), near, axis=0)[near]
        density = (near + 1) / len(base) / np.maximum(2 * reach, 1e-100)
        for term, held in moments.items():
            # Indicators differ only where a difference straddles the limit, which few samples may all miss.
            straddles = density * np.nanmean(np.abs(term.combine(self.values(term))), axis=0)
            expected = np.ptp(base, axis=0) > 0 if term.is_plain else np.minimum(held.count * straddles, 1)
            held.unseen_variance = expected / held.count**2
        # Aligned levels hide the bias of the mean, and indicators are too noisy to show a small one.
        width = np.maximum(np.maximum(reach, _SMOOTHING * base.std(axis=0)), 1e-100)
        smooth = self.moments_of(lambda values: ndtr((values - limit) / width), aligned=False)
        return Assessment(self.layout, self.positions, moments, self.biased, witness=self.assess(smooth))
