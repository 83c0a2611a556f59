"""Whether an output grows without a limit as its mesh or degree is refined.

With N unknowns, its change for each doubling of N is like N^-rate. A singular peak grows like log N or a
power of N, so its rate is at most 0. One with a limit has a rate of at least 1/6, that of h^(1/2) in 3D.
"""

import numpy as np
from scipy.special import stdtrit

from fenicsuq.model import Array

_LEAST_RATE = 1 / 6
_CONFIDENCE = 0.95

FITTED_DIFFERENCES = 4
"""Enough to show their scatter, and few enough to leave out the levels on which no law holds yet."""


def diverges(unknowns: Array, means: Array, errors: Array, value: Array) -> np.ndarray:
    """(outputs,): from the differences (levels - 1, outputs) between levels, and their standard errors.

    The fitted rate must be nearer to 0 than to 1/6, and Student's test must reject 1/6. Two differences leave
    that test no freedom. The `value` must then itself be growing, at least half as fast as log N does.
    """
    doublings = np.log2(unknowns)
    changes = means / np.diff(doublings)[:, None]
    is_steady = (means * np.sign(means[-1]) > 2 * errors + 1e-6 * np.abs(value)).all(axis=0)
    y = np.log2(np.abs(changes), out=np.zeros_like(changes), where=is_steady)
    x = (doublings[1:] + doublings[:-1]) / 2
    x -= x.mean()
    rate = -x @ y / (x @ x)
    if freedom := len(x) - 2:
        scatter = np.sum((y - y.mean(axis=0) + np.outer(x, rate)) ** 2, axis=0) / freedom
        is_sure = rate + stdtrit(freedom, _CONFIDENCE) * np.sqrt(scatter / (x @ x)) < _LEAST_RATE
    else:
        is_sure = changes[-1] * np.sign(value) > np.abs(value) / doublings[-1] / 2
    return is_steady & is_sure & (rate < _LEAST_RATE / 2)
