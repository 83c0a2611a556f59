"""The mean and the variance of a SciPy distribution's quantile function at a normal variable.

Gauss-Hermite rules fail on these. The function has a jump at each gap or atom and a kink at each edge of a
histogram's bins, and some distributions compute nonsense in their far tails. So the rule is composite
Gauss-Legendre, with an edge at each jump and kink, and it ends where the quantiles can no longer be trusted.
"""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special

from fenicsuq.model import Array

type Map = Callable[[Array], Array]

_TAIL = np.arange(5.0, 37.5, 0.25)
"""Normal values, up to where their probability underflows."""
_PLAUSIBLE_GROWTH = 10.0
"""Of a quantile from one of those values to the next, if the distribution function cannot confirm it."""
_NEGLIGIBLE_TAIL = 1e-14  # its share of the variance
_DIVERGENT_SHARE = 0.01
"""A moment is infinite if the outermost panels hold more of it than this."""
_PANEL_ERROR = 1e-10  # of a panel's integral, over the spread of the values
_POINTS_PER_PANEL = 8  # integrate the density over one standard deviation to round-off
_MOST_ROUGH_PANELS = 5000
"""That are halved at a time. Beyond that the jumps are too many to matter one by one."""
_QUANTILES_AT_A_TIME = 2**20  # bounds the memory


def trusted_range(quantile: Map, below: Map, above: Map) -> tuple[float, float]:
    """The normal values between which `quantile` is sound, by the probabilities `below` and `above` it."""
    median, spread, ends = quantile(np.zeros(1))[0], _spread(quantile), []
    for sign, beyond in (-1, below), (1, above):
        end, previous = _TAIL[0], 0.0
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for normal in _TAIL:
                try:
                    distance = sign * (quantile(np.array([sign * normal]))[0] - median)
                    is_confirmed = beyond(median + sign * distance * (1 - 1e-6)) >= special.ndtr(-normal) / 2
                except (ValueError, RuntimeError, OverflowError):  # of a search for a root
                    break
                is_plausible = distance <= _PLAUSIBLE_GROWTH * previous
                # Some versions of SciPy cap their quantiles at 1e100.
                if not (previous <= distance < 1e99 and (is_confirmed or is_plausible)):
                    break
                end, previous = normal, distance
                if normal >= 12 and special.ndtr(-normal) * distance**2 < _NEGLIGIBLE_TAIL * spread**2:
                    break
        ends.append(float(sign * end))
    return ends[0], ends[1]


def _spread(quantile: Map) -> float:
    return float(np.ptp(quantile(np.array([-2.0, 2.0])))) or float(np.ptp(quantile(np.array([-5.0, 5.0]))))


class PanelRule:
    """For a `quantile` of normal values, which is sound within `reach`."""

    def __init__(self, quantile: Map, reach: tuple[float, float]):
        self._quantile, self._reach = quantile, reach
        self._breaks = self._jumps_and_kinks()
        far = 6 * 1.25 ** np.arange(1 + np.log(max(-reach[0], reach[1], 8) / 6) // np.log(1.25))
        self._edges = np.concatenate([-far[::-1], np.arange(-5.0, 6.0), far])
        """In standard deviations of the variable."""

    def _at(self, normals: Array) -> Array:
        return self._quantile(np.clip(normals, *self._reach))

    def _jumps_and_kinks(self) -> Array:
        """Panels are halved until polynomials fit. They lie in the last panels that had to be halved."""
        # Several coefficients are looked at, since equal jumps may cancel in one or two.
        nodes = chebyshev.chebpts2(_POINTS_PER_PANEL + 4)
        last_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))[
            _POINTS_PER_PANEL - 1 :
        ]
        spread, radius, breaks = _spread(self._at), 0.125, []
        centres = np.arange(-6 + radius, 6, 2 * radius)
        parents = np.empty(0)
        while 0 < len(centres) <= 2 * _MOST_ROUGH_PANELS:
            values = self._at(centres[:, None] + radius * nodes)
            errors = radius * np.abs((values - values[:, :1]) @ last_coefficients.T).max(axis=1)
            is_rough = errors > _PANEL_ERROR * (spread + np.ptp(values, axis=1))
            if len(parents):
                breaks.append(parents[~is_rough.reshape(-1, 2).any(axis=1)])
            parents, radius = centres[is_rough], radius / 2
            centres = (parents[:, None] + [-radius, radius]).ravel()
        return np.concatenate([*breaks, parents])

    def moments(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the values, for each normal variable."""
        laws, labels = np.unique(np.column_stack([means, np.sqrt(variances)]), axis=0, return_inverse=True)
        size = len(laws) * (len(self._edges) + len(self._breaks)) * _POINTS_PER_PANEL
        parts = np.array_split(laws, 1 + size // _QUANTILES_AT_A_TIME)
        mean, std = np.hstack([self._integrate(part[:, :1], part[:, 1:]) for part in parts])[:, labels]
        return mean, std

    def _integrate(self, means: Array, stds: Array) -> Array:
        limits = (np.array(self._reach) - means) / np.maximum(stds, 1e-100)
        breaks = (self._breaks - means) / np.maximum(stds, 1e-100)
        edges = np.hstack([np.tile(self._edges, (len(means), 1)), breaks])
        edges = np.sort(np.clip(edges, self._edges[0], self._edges[-1]))
        nodes, weights = legendre.leggauss(_POINTS_PER_PANEL)
        widths = np.diff(edges)[..., None] / 2
        normals = edges[:, :-1, None] + widths * (1 + nodes)
        weights = widths * weights * np.exp(-(normals**2) / 2) / np.sqrt(2 * np.pi)
        medians = self._at(means.copy())
        departures = self._at(means[..., None] + stds[..., None] * normals) - medians[..., None]
        first, second = (np.einsum("spn,spn->s", weights, departures**power) for power in (1, 2))
        found = np.array([medians[:, 0] + first, np.sqrt(np.maximum(second - first**2, 0.0))])
        low, high = np.maximum(limits[:, :1], self._edges[0]), np.minimum(limits[:, 1:], self._edges[-1])
        is_outermost = (np.abs(normals) > 6) & (
            (normals < 0.8 * low[..., None]) | (normals > 0.8 * high[..., None])
        )
        for moment in 0, 1:
            parts = weights * np.abs(departures) ** (moment + 1)
            diverges = (parts * is_outermost).sum(axis=(1, 2)) > _DIVERGENT_SHARE * parts.sum(axis=(1, 2))
            found[moment, diverges] = np.inf if moment else np.nan
        return found
