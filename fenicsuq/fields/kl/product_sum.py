"""Sums of thousands of products of one-dimensional modes, at very many points.

The terms fill a hyperbolic cross: each has a high rank on one axis at most. Those on one arm of the
cross that agree in their other ranks add up to one function of that axis. These few functions are
summed on a fine line and interpolated, to about 1e-8 of the field.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fenicsuq.fields.kl.basis import Eigenbasis
from fenicsuq.model import Array

_NODES_PER_HALF_WAVE = 6  # with the stencil, gives the accuracy above
_STENCIL = 8
_POINTS_PER_BLOCK = 2048  # stay in the processor's cache


class Arm:
    """The terms whose highest rank is on `axis`. `ranks` is (terms, dim) and `points` is (n, dim)."""

    def __init__(self, axes: Sequence[Eigenbasis], ranks: np.ndarray, axis: int, points: Array):
        self._axes, self._axis, self._points = axes, axis, points
        self._terms = np.flatnonzero(ranks.argmax(axis=1) == axis)
        self._ranks = ranks[self._terms, axis]
        others = ranks[self._terms] * (np.arange(len(axes)) != axis)
        self._other_ranks, self._functions = np.unique(others, axis=0, return_inverse=True)
        highest = int(self._ranks.max()) + 1
        x = points[:, axis]
        spacing = axes[axis].total_variance / (_NODES_PER_HALF_WAVE * max(highest, 64))
        places = (x - x.min()) / spacing
        line = x.min() + spacing * (np.arange(int(places.max()) + _STENCIL) - _STENCIL // 2 + 1)
        self._modes = axes[axis].modes(line[:, None], highest)
        starts = range(0, len(points), _POINTS_PER_BLOCK)
        blocks = (slice(start, start + _POINTS_PER_BLOCK) for start in starts)
        self._blocks = [(block, _interpolation(places[block], len(line))) for block in blocks]

    def add(self, xi: Array, values: Array) -> None:
        """Add its part of the field to `values` (samples, n), for as many terms as xi has columns."""
        kept = self._terms < xi.shape[1]
        coefficients = np.zeros((len(xi), len(self._modes), len(self._other_ranks)))
        coefficients[:, self._ranks[kept], self._functions[kept]] = xi[:, self._terms[kept]]
        on_line = self._modes.T @ coefficients
        for block, interpolation in self._blocks:
            factors = self._other_factors(self._points[block])
            for sample, functions in zip(values, on_line, strict=True):
                sample[block] += np.einsum("pf,pf->p", interpolation @ functions, factors)

    def _other_factors(self, points: Array) -> Array:
        factors = np.ones((len(points), len(self._other_ranks)))
        for axis, (basis, ranks) in enumerate(zip(self._axes, self._other_ranks.T, strict=True)):
            if axis != self._axis:
                factors *= basis.modes(points[:, [axis]], ranks.max() + 1)[ranks].T
        return factors


def _interpolation(places: Array, nodes: int) -> sparse.csr_array:
    """Lagrange interpolation, to places counted in nodes from the middle of the first stencil."""
    first = places.astype(int)
    stencil = np.arange(_STENCIL) - _STENCIL // 2 + 1.0
    weights = np.vander(places - first, _STENCIL) @ np.linalg.inv(np.vander(stencil))
    columns = first[:, None] + np.arange(_STENCIL)
    starts = _STENCIL * np.arange(len(places) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(places), nodes))
