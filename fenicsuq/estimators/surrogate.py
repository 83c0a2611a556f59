"""A control variate for the distribution: a polynomial of the output's linear term, whose law is known.

The scaled samples of a mirrored pair differ by the linear term, and the cubature gives its variance. With
normal inputs it is normal, so any function of it can be integrated without a solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import ndtri

from fenicsuq.estimators.control import Control
from fenicsuq.model import Array

_QUANTILES = 2**16
_FITTED_DEGREE = 3

_MOST_UNEXPLAINED = 0.1
"""Of the variance. A looser fit gains too little on a step function."""


class Surrogate(NamedTuple):
    values: Array
    """(samples, 1): at the first samples of the coarsest term."""
    law: Array
    """(many, 1): at evenly spread quantiles of the linear term."""

    def errors(self, function: Callable[[Array], Array], count: int) -> Array:
        """(count, 1): terms of mean zero that move with `function` of the first samples."""
        found = function(self.values) - function(self.law).mean(axis=0)
        return np.pad(found, ((0, count - len(found)), (0, 0)))


def surrogate(control: Control, columns: slice, outputs: Array) -> Surrogate | None:
    """For the `outputs` (samples, 1) of a term that is no difference. None if it would explain too little."""
    scaled, cubature = (held.values[0, :, columns] for held in (control.scaled, control.cubature))
    count = min(len(scaled), len(outputs))
    count -= count % (2 * control.shifts)
    spread = np.sqrt(np.mean((cubature[: len(cubature) - 1 : 2] - cubature[1::2]) ** 2))
    if not (count and spread > 0 and len(cubature) == control.cubature.seen and np.isfinite(outputs).all()):
        return None
    pairs = scaled[:count].reshape(-1, 2, control.shifts)
    linear = (pairs - pairs[:, ::-1]).ravel() / spread
    fit = polynomial.polyfit(linear, outputs[:count, 0], _FITTED_DEGREE)
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    found = Surrogate(*(polynomial.polyval(z, fit)[:, None] for z in (linear, quantiles)))
    return found if np.var(outputs[:count] - found.values) < _MOST_UNEXPLAINED * np.var(outputs) else None
