"""A costly function of one variable, replaced by piecewise polynomials wherever they match it."""

from collections.abc import Callable

import numpy as np

from fenicsuq.jit import cached_jit
from fenicsuq.model import Array

_PIECE_DEGREE = 5  # reaches round-off on a few hundred pieces of a smooth function
_PIECES = (256, 1024, 4096)  # tried in turn, since fewer stay in the processor's cache


class PiecewisePolynomial:
    """`exact` between `low` and `high`, to `rtol` times its size plus `atol`.

    Arguments outside that range, or on a piece that fails the check (a jump, a kink), go to `exact`.
    """

    def __init__(
        self, exact: Callable[[Array], Array], low: float, high: float, *, rtol: float = 0, atol: float = 0
    ):
        self._exact, self._low = exact, low
        nodes = (1 + np.polynomial.chebyshev.chebpts1(_PIECE_DEGREE + 1)) / 2
        checks = np.array([0.0, 0.5, 1.0])  # where the error of Chebyshev interpolation peaks
        for pieces in _PIECES:
            self._pieces_per_unit = pieces / (high - low)
            places = np.arange(pieces)[:, None] + np.concatenate([nodes, checks])
            with np.errstate(all="ignore"):
                at_nodes, at_checks = np.hsplit(exact(low + places / self._pieces_per_unit), [len(nodes)])
                self._coefficients = _interpolate(nodes, at_nodes)
                error = np.abs(
                    self._coefficients @ np.vander(checks, len(nodes), increasing=True).T - at_checks
                )
                good = error.max(axis=1) <= atol + rtol * np.abs(at_checks).max(axis=1)
            self._coefficients[~good] = np.nan
            if good.mean() > 0.98:
                break

    def overwrite(self, values: Array) -> Array:
        """Replace the entries of a C-contiguous array by the function of them."""
        flat = values.reshape(-1, copy=False)
        missed = np.empty(flat.size, dtype=np.intp)
        missed = missed[: _evaluate(flat, self._coefficients, self._low, self._pieces_per_unit, missed)]
        if missed.size:
            flat[missed] = self._exact(flat[missed])
        return values


def _interpolate(nodes: Array, values: Array) -> Array:
    """Monomial coefficients (pieces, degree + 1). Taking out the constant keeps round-off small."""
    offset = values[:, :1]
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), (values - offset).T).T.copy()
    coefficients[:, :1] += offset
    return coefficients


@cached_jit(fastmath={"contract"})
def _evaluate(
    values: Array, coefficients: Array, low: float, pieces_per_unit: float, missed: np.ndarray
) -> int:
    count = 0
    pieces = float(len(coefficients))
    for i in range(values.size):
        place = (values[i] - low) * pieces_per_unit
        if 0 <= place < pieces:
            piece = np.uint32(place)
            t = place - piece
            value = coefficients[piece, _PIECE_DEGREE]
            for power in range(_PIECE_DEGREE - 1, -1, -1):
                value = value * t + coefficients[piece, power]
            if not np.isnan(value):
                values[i] = value
                continue
        missed[count] = i
        count += 1
    return count
