"""Kernels that are a product over the axes: on a box, so are their eigenpairs."""

from collections.abc import Callable

import numpy as np

from fenicsuq.fields.covariance import Covariance, Stationary
from fenicsuq.fields.kl.basis import MAX_TERMS, Eigenbasis, Truncation, falling_order
from fenicsuq.fields.kl.nystrom import NystromBasis
from fenicsuq.fields.region import Box, round_off, volume
from fenicsuq.model import Array

type Factor = Callable[[float, Box, int], Eigenbasis]
"""(length, interval, terms) -> the basis along one axis, of at most that many terms."""

_LONGEST_ARM = 2000
"""The memory for an arm of the hyperbolic cross grows with its square; this one takes 200 MB."""


def axis_factor(covariance: Covariance, dim: int) -> Factor | None:
    """None if the kernel is no product."""
    if not isinstance(covariance, Stationary):
        return None
    if covariance.smoothness == np.inf:
        return _squared_exponential_factor
    return ExponentialBasis if covariance.smoothness == 0.5 and (dim == 1 or covariance.norm == 1) else None


def _squared_exponential_factor(length: float, interval: Box, terms: int) -> Eigenbasis:
    above_round_off = 20 + int(3 * volume(interval) / length)
    return NystromBasis(Stationary(length, np.inf), interval, Truncation(min(terms, above_round_off)))


class ExponentialBasis(Eigenbasis):
    """The eigenpairs of exp(-|x - y| / length) on an interval (Ghanem and Spanos 1991, section 2.3.3)."""

    method = "analytic 1"

    def __init__(self, length: float, interval: Box, terms: int):
        self.total_variance = side = volume(interval)
        self.width = terms
        self._start = interval.lower[0]
        # The frequencies solve w side + 2 atan(w length) = n pi. That is concave, so Newton rises to them.
        multiples = np.pi * np.arange(1, terms + 1)
        frequencies = (multiples - np.pi) / side
        for _ in range(100):
            self.eigenvalues = 2 * length / (1 + (length * frequencies) ** 2)
            self._phases = np.arctan(length * frequencies)
            step = (multiples - frequencies * side - 2 * self._phases) / (side + self.eigenvalues)
            if (step <= 1e-15 * frequencies).all():
                break
            frequencies += step
        self._frequencies = frequencies
        self._amplitudes = np.sqrt(2 * self.eigenvalues / (side + self.eigenvalues))

    def _modes(self, points: Array, terms: int) -> Array:
        angles = self._frequencies[:terms, None] * (points[:, 0] - self._start) + self._phases[:terms, None]
        return self._amplitudes[:terms, None] * np.sin(angles)


class ProductBasis(Eigenbasis):
    def __init__(self, factor: Factor, lengths: Array, box: Box, truncation: Truncation):
        self.total_variance, self._box, self._lengths = volume(box), box, lengths
        intervals = [Box(low, high) for low, high in zip(box.lower, box.upper, strict=True)]
        tried = truncation.terms or 256
        while True:
            self._axes = [factor(lengths[axis], interval, tried) for axis, interval in enumerate(intervals)]
            eigenvalues, ranks = _largest_products([a.eigenvalues for a in self._axes], tried, round_off(box))
            terms = truncation.count(eigenvalues / self.total_variance)
            if terms <= tried:
                break
            if tried == MAX_TERMS:
                raise truncation.refusal(MAX_TERMS, "that an expansion can have")
            tried = min(4 * tried, MAX_TERMS)
        self.eigenvalues = np.pad(eigenvalues[:terms], (0, max(0, terms - len(eigenvalues))))
        self._ranks = ranks[:terms]  # (terms, dim): each term's eigenfunction on each axis
        self.width = terms
        self.share = float(self.eigenvalues.sum() / self.total_variance)
        self.method = [axis.method for axis in self._axes]

    def _modes(self, points: Array, terms: int) -> Array:
        modes = np.zeros((terms, len(points)))
        nonzero = modes[: len(self._ranks)]
        nonzero[:] = 1.0
        for axis, ranks, x in zip(self._axes, self._ranks[:terms].T, points.T, strict=True):
            nonzero *= axis.modes(x[:, None], ranks.max() + 1)[ranks]
        return modes

    def modes_anywhere(self, points: Array) -> Array:
        if not isinstance(self._axes[0], ExponentialBasis):
            return super().modes_anywhere(points)
        # The sines hold within the box only. The field is Markovian, so beyond it they fade as the kernel.
        nearest = np.clip(points, self._box.lower, self._box.upper)
        return super().modes_anywhere(nearest) * np.exp(-np.abs(points - nearest) @ (1 / self._lengths))

    def summation(self, points: Array) -> Callable[[Array], Array]:
        if not self._has_short_arms:
            return super().summation(points)
        from fenicsuq.fields.kl.product_sum import Arm  # SciPy's sparse matrices are slow to import

        arms = [Arm(self._axes, self._ranks, axis, points) for axis in np.unique(self._ranks.argmax(axis=1))]

        def by_arms(xi: Array) -> Array:
            values = np.zeros((len(xi), len(points)))
            for arm in arms:
                arm.add(xi, values)
            return values

        return by_arms

    @property
    def _has_short_arms(self) -> bool:
        return self._ranks.max() < _LONGEST_ARM

    def summation_seconds(self, points: int) -> float:
        dim = len(self._axes)
        by_arms = points * dim * self.width ** (1 - 1 / dim) * 4e-9
        return by_arms if self._has_short_arms else super().summation_seconds(points)


def _largest_products(factors: list[Array], count: int, round_off: float) -> tuple[Array, np.ndarray]:
    """The `count` largest products of one entry from each falling list, and those entries' ranks."""
    products, ranks = np.ones(1), np.zeros((1, 0), dtype=int)
    for factor in factors:
        # The pair of ranks (i, j) has (i + 1)(j + 1) - 1 others before it.
        partners = np.minimum(count // np.arange(1, len(products) + 1), len(factor))
        old = np.repeat(np.arange(len(products)), partners)
        new = np.arange(len(old)) - np.repeat(np.cumsum(partners) - partners, partners)
        candidates = products[old] * factor[new]
        best = falling_order(candidates, round_off)[:count]
        products, ranks = candidates[best], np.column_stack([ranks[old[best]], new[best]])
    return products, ranks
