"""The sum of an expansion at the sites of one level."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fenicsuq.cache import cached_array
from fenicsuq.fields.field import Sites
from fenicsuq.fields.kl.basis import KEPT_ENTRIES, SECONDS_PER_PRODUCT, Eigenbasis
from fenicsuq.fields.region import quadrature
from fenicsuq.model import Array


def summing_seconds(basis: Eigenbasis, sites: int, terms: int, points_per_site: int) -> float:
    fits = sites * terms <= KEPT_ENTRIES
    return sites * terms * SECONDS_PER_PRODUCT if fits else basis.summation_seconds(sites * points_per_site)


def averaging_points(sites: Sites, per_axis: int) -> tuple[Array, Array]:
    """The points (sites, n, dim) whose mean each site takes, and their weights (sites, n)."""
    count, dim = sites.points.shape
    points, weights = np.asarray(sites.points, dtype=float)[:, None], np.ones((count, 1))
    if per_axis > 1 and count and sites.cells is not None and sites.groups is None:
        points, weights = map(np.concatenate, zip(*quadrature(sites.cells, per_axis), strict=True))
        points, weights = points.reshape(count, -1, dim), weights.reshape(count, -1)
    return points, weights / weights.sum(axis=1, keepdims=True)


class ExpansionSampler:
    """Keeps the modes at its sites, as many as have been asked for, if they fit.

    A site that is a cell takes the mean over `per_axis` Gauss points on each axis. With a `cache_key`
    the modes are cached on disk.
    """

    def __init__(self, basis: Eigenbasis, sites: Sites, per_axis: int, cache_key: str | None):
        self._basis, self._cache_key = basis, cache_key
        self._points, self._weights = averaging_points(sites, per_axis)
        self._modes = np.empty((0, len(sites.points)))

    def gaussian(self, xi: Array) -> Array:
        """(samples, sites), from as many terms as xi has columns."""
        terms = xi.shape[1]
        if terms * len(self._points) > KEPT_ENTRIES:
            at_points = self._summation(xi).reshape(len(xi), *self._weights.shape)
            return np.einsum("snq,nq->sn", at_points, self._weights, order="C")
        if terms > len(self._modes):
            self._modes = self._load_modes(terms)
        return xi @ self._modes[:terms]

    @cached_property
    def _summation(self) -> Callable[[Array], Array]:
        return self._basis.summation(self._points.reshape(-1, self._points.shape[2]))

    def _load_modes(self, terms: int) -> Array:
        if self._cache_key is None:
            return self._mean_modes(terms)
        key = (self._cache_key, self._points, terms)
        return cached_array("kl-modes", key, lambda: self._mean_modes(terms))

    def _mean_modes(self, terms: int) -> Array:
        if self._points.shape[1] == 1:
            return self._basis.modes(self._points[:, 0], terms)
        total = np.zeros((terms, len(self._points)))
        for points, weights in zip(self._points.swapaxes(0, 1), self._weights.T, strict=True):
            for block in self._basis.blocks(points):
                total[:, block] += self._basis.modes(points[block], terms) * weights[block]
        return total
