"""The model of the mean differences along one line of levels, and what it says of those beyond the last.

The error of level l is a n^-order + b n^-(order + gap), where n is 2^l, or the square of a degree, and
the signs may alternate. Each difference scatters about that law and is seen through its sampling noise.
The amplitudes a and b and the scatter are normal with a common scale, and are integrated out exactly.
The scale, the law and the relative sizes of b and of the scatter are summed over a grid. This extends
the geometric model of Collier et al. (2015, section 3).
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from fenicsuq.estimators import tuning
from fenicsuq.model import Array

# The grids of the sum. Its axes are (size of b, gap, law, scale and scatter).
_ORDERS = (np.arange(6, 35) / 12) ** 2
_USUAL_ORDERS = 0.5, 4.0
_GAPS = np.array([0.5, 1.0, 3.0])
_SHARES = np.geomspace(tuning.LEAST_SCATTER, 1, 3)
_SCALE = np.tile(3.0 ** np.arange(-2, 2), len(_SHARES))
_SCATTER = _SCALE * np.repeat(_SHARES, 4)
_SIZE_OF_B = _SCALE * _SHARES[:, None, None, None]


class _Laws(NamedTuple):
    """All relative to the last difference of the leading term."""

    order: Array
    """(laws,)"""
    odds: Array
    """Of its family and its place in the grid."""
    log_jacobian: Array
    """Of dividing the differences by the law."""
    leading: Array
    """(laws, levels)"""
    second: Array
    """(laws, gaps, levels), relative to the leading term on each level."""
    leading_tail: Array
    second_tail: Array
    """(gaps, laws)"""
    squares_tail: Array
    """The sum of the squares of all later differences."""


@cache
def _laws(last: int, count: int) -> _Laws:
    """For the `count` differences up to level `last`."""
    levels = np.arange(last - count, last + 64) - last
    families = [
        (_ORDERS, 2.0**levels, 1, 1.0),
        (np.sqrt(2) ** np.arange(-2, 7), (1 + levels / (last + 1)) ** 2, 1, 1.0),
        (_ORDERS[:19:2], 2.0**levels, (-1.0) ** levels, tuning.ODDS_OF_ALTERNATION),
    ]
    weights, errors = [], []
    for orders, sizes, signs, odds in families:
        weights.append(odds * np.gradient(np.log(orders)))
        errors.append(signs * sizes ** -np.add.outer([0, *_GAPS], orders)[..., None])
    error = np.concatenate(errors, axis=1)
    steps = np.diff(error)
    tails = -error[..., count] / steps[..., count - 1]
    steps /= steps[..., count - 1 : count]
    leading = steps[0, :, :count]
    return _Laws(
        np.concatenate([orders for orders, *_ in families]),
        np.concatenate(weights),
        -np.log(np.abs(leading)).sum(axis=1),
        leading,
        np.moveaxis(steps[1:, :, :count] / leading, 0, 1),
        tails[0],
        tails[1:],
        (steps[0, :, count:] ** 2).sum(axis=1),
    )


def remainder(
    means: Array,
    errors: Array,
    squares: Array,
    last: int,
    shared: Array | None = None,
    most_typical: Array | float = math.inf,
) -> Array:
    """The posterior mean and variance, (2, columns), of the sum of all differences beyond level `last`.

    means, errors: (levels, columns), the differences up to that level and their standard errors.
    squares: the mean squares of their samples, whose decay is known far better than that of the means.
    shared: from `shared_law`, for the columns whose differences change sign and so hide their own law.
    most_typical: an order that the line is not expected to beat.
    """
    means, errors, squares = (rows[-tuning.WINDOW :] for rows in (means, errors, squares))
    typical = np.minimum(_typical_order(squares), most_typical)
    prior, (evidence, mean, square) = _prior(typical, last, len(means)), _fits(means, errors, last)
    if shared is not None:
        borrowed = tuning.SHARE_OF_OWN_PRIOR * prior + (1 - tuning.SHARE_OF_OWN_PRIOR) * shared
        prior = np.where(_changes_sign(means, errors)[:, None], borrowed, prior)
    mean, square = (np.average(moment, axis=1, weights=prior * evidence) for moment in (mean, square))
    # A further term of the typical order may hide in the noise, if it is small beside the samples too.
    most = tuning.LARGEST_HIDDEN_TERM * np.sqrt(squares[-2:].mean(axis=0))
    hidden = np.minimum(errors[-1], most) / (2**typical - 1)
    return np.array([mean, np.maximum(square - mean**2, 0) + hidden**2])


def shared_law(means: Array, errors: Array, squares: Array, last: int) -> Array | None:
    """The average posterior of the laws, over the outputs whose differences clearly keep their sign."""
    means, errors, squares = (rows[-tuning.WINDOW :] for rows in (means, errors, squares))
    is_steady = _is_steady(means, errors)
    if not (is_steady.any() and _changes_sign(means, errors).any()):
        return None
    means, errors, squares = (rows[:, is_steady] for rows in (means, errors, squares))
    weights = _prior(_typical_order(squares), last, len(means)) * _fits(means, errors, last)[0]
    return (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)


def clear_order(means: Array, errors: Array) -> Array:
    """(columns,): the order that differences of one sign show, and infinite for any others."""
    means, errors = (rows[-tuning.WINDOW :] for rows in (means, errors))
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.log2(np.abs(means[:-1].sum(axis=0) / means[1:].sum(axis=0)))
    return np.where(_is_steady(means, errors) & (len(means) > 1), np.maximum(order, _USUAL_ORDERS[0]), np.inf)


def _is_steady(means: Array, errors: Array) -> np.ndarray:
    return (means * np.sign(means[0]) > 2 * errors).all(axis=0)


def _changes_sign(means: Array, errors: Array) -> np.ndarray:
    return (means > 2 * errors).any(axis=0) & (means < -2 * errors).any(axis=0)


def _typical_order(squares: Array) -> Array:
    """(columns,): the median of the prior, which the decay of the mean squares may lower or raise."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # A ratio of sums finds that decay even where some levels have missed their rare, large values.
        most = 2 * np.log2(squares[:-1].sum(axis=0) / squares[1:].sum(axis=0))
        # No mean is larger than the root mean square, so in the end the means fall at least as fast.
        least = np.log2(squares[:-1] / squares[1:]).min(axis=0) / 2 if len(squares) > 2 else 0
    return np.clip(np.fmax(np.fmin(most, tuning.TYPICAL_ORDER), least), *_USUAL_ORDERS)


def _prior(typical: Array, last: int, count: int) -> Array:
    """(columns, laws): lognormal in the order."""
    laws = _laws(last, count)
    prior = laws.odds * np.exp(
        -((np.log(laws.order / typical[:, None]) / math.log(tuning.ORDER_SPREAD)) ** 2) / 2
    )
    return prior / prior.sum(axis=1, keepdims=True)


def _fits(means: Array, errors: Array, last: int) -> Array:
    """(3, columns, laws): the evidence for each law, and the remainder's mean and mean square under it."""
    # Errors count only to a few percent, so that a line without new samples is found in the cache.
    with np.errstate(divide="ignore"):
        errors = 2 ** (np.ceil(16 * np.log2(np.maximum(errors, 1e-15 * np.abs(means).max(axis=0)))) / 16)
    columns = zip(means.T.tolist(), errors.T.tolist(), strict=True)
    return np.stack([_fit(tuple(mean), tuple(error), last) for mean, error in columns], axis=1)


@lru_cache(maxsize=8192)
def _fit(means: tuple[float, ...], errors: tuple[float, ...], last: int) -> Array:
    count, laws = len(means), _laws(last, len(means))
    if not (unit := max(map(math.hypot, means, errors))):
        return np.outer([1, 0, 0], np.ones_like(laws.order))
    # Divided by a law, the differences of all levels are of the size of the scale.
    seen, noise = np.divide([means, errors], unit)[:, None] / laws.leading
    clear = (np.abs(seen) - 2 * np.abs(noise))[:, -2:].max(axis=1)
    centre = np.maximum(clear, np.sort(np.hypot(seen, noise))[:, (count - 1) // 2])[:, None]
    seen, noise = seen / centre, noise / centre
    age = np.arange(count, 0, -1)[:, None]
    weights = 1 / (noise[:, :, None] ** 2 + age * _SCATTER**2)

    # The normal equations of a and b, [[aa, ab], [ab, bb]] (a, b) = (ay, by), with a eliminated.
    seen, second = seen[:, None], laws.second
    products = np.concatenate([np.ones_like(seen), seen, seen**2, second, second * seen, second**2], axis=1)
    sums = np.ascontiguousarray((products @ weights).swapaxes(0, 1))
    aa, ay, yy = sums[0] + _SCALE**-2, sums[1], sums[2]
    ab, by, bb = sums[3:].reshape(3, len(_GAPS), *aa.shape)
    slope = ab / aa
    variance_of_b = 1 / (bb - ab * slope + _SIZE_OF_B**-2)
    by = by - slope * ay
    b = by * variance_of_b

    misfit = yy - ay**2 / aa + np.log(aa * _SCALE**2 / weights.prod(axis=1))
    log_weight = by / 2 * b + (laws.log_jacobian[:, None] - count * np.log(centre) - misfit / 2)
    weight = np.exp(np.maximum(log_weight - log_weight.max(), -200)) * np.sqrt(variance_of_b) / _SIZE_OF_B

    of_a = centre * laws.leading_tail[:, None]
    of_b = centre * laws.second_tail[:, :, None] - of_a * slope
    mean = of_a * ay / aa + of_b * b
    spread = of_b**2 * variance_of_b + (of_a**2 / aa + (centre * _SCATTER) ** 2 * laws.squares_tail[:, None])
    evidence = np.einsum("bgls->l", weight)
    first, square = (np.einsum("bgls,bgls->l", weight, moment) for moment in (mean, mean**2 + spread))
    return np.array([evidence, unit * (first / evidence), unit**2 * (square / evidence)])
