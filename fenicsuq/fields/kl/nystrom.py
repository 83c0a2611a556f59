"""Eigenpairs of a covariance on quadrature nodes, extended to any point by the covariance itself.

Nyström's method, as in Blondeel et al. 2020, section 2.5. A stationary kernel on a box is unchanged
by a mirror in each axis, so every eigenfunction is even or odd in each. That splits the eigenproblem
into 2^dim small ones, one for each parity, on the nodes of one corner.
"""

from collections.abc import Callable

import numpy as np

from fenicsuq.cache import Arrays, cached_arrays, digest
from fenicsuq.fields.covariance import Covariance, Stationary
from fenicsuq.fields.kl.basis import Eigenbasis, Truncation, falling_order, tie_labels
from fenicsuq.fields.kl.nodes import box_nodes, grid_shape, region_nodes
from fenicsuq.fields.region import (
    Box,
    Region,
    bounding_box,
    holds,
    region_digest,
    round_off,
    sides_of,
    tensor_points,
)
from fenicsuq.model import Array

_METHOD = "nystrom 1"
"""A change to the modes needs a new number here, which makes users' stored runs refuse to resume."""

_CACHE_LAYOUT = 2
"""A change to the cached arrays alone needs a new number here, which no user notices."""

_FIRST_NODES = 400  # for each parity, doubled until they suffice
_CHECK_POINTS = 911  # few of which fall on a node
_LARGEST_MATRIX = 6000  # its eigenproblem takes minutes
_LARGEST_QUICK_MATRIX = 1600  # its eigenproblem takes seconds
_EIGENVALUE_FLOOR = 1e-13  # of the largest; those below are round-off
_SHARE_GAP = 0.004  # of the variance that may be lacking between the nodes


def term_limit(covariance: Covariance, region: Region) -> int:
    """The most terms that leave two nodes to each."""
    return _LARGEST_MATRIX * _mirror_count(covariance, region) // 2


def _nodes_needed(terms: int, mirrors: int) -> int:
    """Four to a term, and down to two where that would take minutes."""
    return max(2 * terms, min(4 * terms, 2 * _LARGEST_QUICK_MATRIX * mirrors))


def _mirror_count(covariance: Covariance, region: Region) -> int:
    return 2 ** len(region.lower) if isinstance(region, Box) and isinstance(covariance, Stationary) else 1


class NystromBasis(Eigenbasis):
    def __init__(self, covariance: Covariance, region: Region, truncation: Truncation):
        self._covariance, self._region = covariance, region
        kernel = covariance.identity(bounding_box(region))
        self.cache_key = digest(_METHOD, _CACHE_LAYOUT, kernel, region_digest(region), truncation.identity)
        self._adopt(cached_arrays("kl", self.cache_key, lambda: self._solve_finely_enough(truncation)))
        self.method = _METHOD, self.width

    def _adopt(self, arrays: Arrays) -> None:
        self.eigenvalues = arrays["eigenvalues"]
        self.total_variance, self.negative_share, self.share = map(float, arrays["totals"])
        self._nodes = arrays["nodes"]  # (mirrors, n, dim)
        self._parities = arrays["parities"]  # (terms,)
        self._coefficients = arrays["coefficients"]  # (terms, n)
        self.width = self._nodes[..., 0].size

    def _solve_finely_enough(self, truncation: Truncation) -> Arrays:
        """Add nodes until the field holds between them what the eigenvalues promise, while that is quick."""
        mirrors = _mirror_count(self._covariance, self._region)
        limit = term_limit(self._covariance, self._region)
        terms = truncation.terms or 1
        count = _FIRST_NODES * max(2, mirrors)
        while terms <= limit:
            count = min(max(count, _nodes_needed(terms, mirrors)), 2 * limit)
            arrays = _solve(self._covariance, self._region, count, truncation)
            terms = len(arrays["eigenvalues"])
            if terms > 0.8 * truncation.share * count and 4 * count > limit and not truncation.most:
                break  # the spectrum is still flat: the nodes do not even resolve the correlation length
            if terms <= limit and count >= _nodes_needed(terms, mirrors):
                self._adopt(arrays)
                held = self._share_between_nodes()
                if self.share - held <= _SHARE_GAP:
                    return arrays
                if count >= _LARGEST_QUICK_MATRIX * mirrors:
                    arrays["totals"][2] = held
                    return arrays
            count *= 2
        raise truncation.refusal(limit, "that this kernel can have on this region")

    def _share_between_nodes(self) -> float:
        points, weights = _nodes(self._covariance, self._region, _CHECK_POINTS * len(self._nodes))
        variances = np.square(self.modes(points[0], len(self.eigenvalues))).sum(axis=0)
        return float(len(self._nodes) * variances @ weights / self.total_variance)

    def _modes(self, points: Array, terms: int) -> Array:
        modes = np.empty((terms, len(points)))
        for parity, kernel in enumerate(_kernels_by_parity(self._covariance, self._nodes, points)):
            chosen = np.flatnonzero(self._parities[:terms] == parity)
            modes[chosen] = self._coefficients[chosen] @ kernel
        return modes

    def _node_weights(self, xi: Array) -> Array:
        """(samples, mirrors * n): a realisation is the kernel around each node, times these."""
        parities = self._parities[: xi.shape[1]]
        chosen = (np.flatnonzero(parities == parity) for parity in range(len(self._nodes)))
        by_parity = np.stack([xi[:, terms] @ self._coefficients[terms] for terms in chosen], axis=1)
        return (_mirror_signs(len(self._nodes)) @ by_parity).reshape(len(xi), -1)

    def summation(self, points: Array) -> Callable[[Array], Array]:
        box, nodes = self._region, self._nodes.reshape(self.width, -1)
        if isinstance(box, Box) and len(self._nodes) > 1 and holds(box, points):
            from fenicsuq.fields.kl.convolution import Convolution  # slow to import

            convolution = Convolution(self._covariance, box, nodes, points, self._fine_cells(len(points)))
            return lambda xi: convolution(self._node_weights(xi))

        def in_blocks(xi: Array) -> Array:
            weights = self._node_weights(xi)
            return np.hstack(
                [weights @ self._covariance.matrix(nodes, points[b]) for b in self.blocks(points)]
            )

        return in_blocks

    def _fine_cells(self, points: int) -> int:
        return max(2 * points, 32 * self.width)

    def summation_seconds(self, points: int) -> float:
        by_fft = self._fine_cells(points) * len(self._nodes) * 2e-8
        return by_fft if len(self._nodes) > 1 else super().summation_seconds(points)


def _mirror_signs(mirrors: int) -> Array:
    """(parities, mirrors): the sign that a function of each parity takes in each mirror image."""
    return (-1.0) ** np.bitwise_count(np.arange(mirrors)[:, None] & np.arange(mirrors))


def _kernels_by_parity(covariance: Covariance, nodes: Array, points: Array) -> Array:
    """(parities, n, points): the covariances with the nodes, summed with signs over their mirror images."""
    kernel = covariance.matrix(nodes.reshape(-1, nodes.shape[2]), points)
    return (_mirror_signs(len(nodes)) @ kernel.reshape(len(nodes), -1)).reshape(len(nodes), -1, len(points))


def _nodes(covariance: Covariance, region: Region, count: int) -> tuple[Array, Array]:
    """Nodes (mirrors, n, dim) and their weights (n,)."""
    lengths = covariance.lengths(len(bounding_box(region).lower))
    if not isinstance(region, Box) or _mirror_count(covariance, region) == 1:
        nodes, weights = region_nodes(region, lengths, count)
        return nodes[None], weights
    shape = grid_shape(region, lengths, count)
    centre = region.lower + sides_of(region) / 2
    nodes, weights = box_nodes(Box(centre, region.upper), shape // 2)
    mirrors = tensor_points([np.array([1.0, -1.0])] * len(shape))
    return centre + mirrors[:, None] * (nodes - centre), weights


def _eigenpairs(covariance: Covariance, nodes: Array, weights: Array) -> tuple[Array, Array]:
    """Eigenvalues (parities, n), falling, and orthonormal eigenvectors (parities, n, n) as rows."""
    from scipy.linalg import eigh

    roots = np.sqrt(weights)
    matrices = np.empty((len(nodes), len(roots), len(roots)))
    for start in range(0, len(roots), 128):
        block = slice(start, start + 128)
        matrices[:, :, block] = _kernels_by_parity(covariance, nodes, nodes[0, block]) * roots[block]
    eigenvalues = np.empty(matrices.shape[:2])
    for parity, matrix in enumerate(matrices):
        matrix *= roots[:, None]
        values, vectors = eigh(matrix.T, overwrite_a=True, driver="evd")
        eigenvalues[parity], matrix[:] = values[::-1], vectors.T[::-1]
    return eigenvalues, matrices


def _solve(covariance: Covariance, region: Region, count: int, truncation: Truncation) -> Arrays:
    """Terms whose eigenvalue is negative or lost in round-off are zero, but keep their inputs."""
    nodes, weights = _nodes(covariance, region, count)
    eigenvalues, vectors = _eigenpairs(covariance, nodes, weights)
    significant = np.abs(eigenvalues) > _EIGENVALUE_FLOOR * eigenvalues.max()
    eigenvalues = np.where(significant, eigenvalues, 0.0)
    total = eigenvalues[eigenvalues > 0].sum()
    uncertainty = round_off(bounding_box(region))
    order = falling_order(eigenvalues.ravel(), uncertainty)
    order = order[: truncation.count(np.maximum(eigenvalues.flat[order], 0) / total)]
    parities, ranks = np.divmod(order, eigenvalues.shape[1])
    kept = np.maximum(eigenvalues[parities, ranks], 0.0)
    for parity, values in enumerate(eigenvalues):
        fix_rotations(values, vectors[parity], int(np.count_nonzero(kept[parities == parity])), uncertainty)
    coefficients = vectors[parities, ranks]
    coefficients *= np.sqrt(weights / len(vectors))
    coefficients /= np.sqrt(np.where(kept > 0, kept, np.inf))[:, None]
    totals = np.array([total, np.abs(eigenvalues[eigenvalues < 0]).sum() / total, kept.sum() / total])
    return {
        "nodes": nodes,
        "eigenvalues": kept,
        "parities": parities,
        "coefficients": coefficients,
        "totals": totals,
    }


def fix_rotations(eigenvalues: Array, vectors: Array, count: int, round_off: float) -> None:
    """Make the first `count` eigenvectors the same with every LAPACK.

    Their signs are free, and so is a rotation among those of equal eigenvalue. Both are fixed by
    Gram-Schmidt on the projections of some positive, irregular probe vectors.
    """
    labels = tie_labels(eigenvalues, round_off)
    squares = np.arange(1, vectors.shape[1] + 1)[:, None] ** 2
    for label in np.unique(labels[:count]):
        tied = np.flatnonzero(labels == label)
        probes = squares * np.sqrt(np.pi + np.arange(len(tied))) % 1
        rotation, triangle = np.linalg.qr(vectors[tied] @ probes)
        vectors[tied] = (rotation * np.copysign(1.0, triangle.diagonal())).T @ vectors[tied]
