"""The sum of the differences beyond the last level, from how the known ones decay.

Differences shrink geometrically under mesh refinement, but only algebraically in the degree where the
solution is singular, and their means are noisy. So both laws are fitted at many rates, and the tails
that they imply are averaged by how well each fits.
"""

from functools import cache

import numpy as np
from scipy.special import zeta

from fenicsuq.model import Array

_GEOMETRIC_RATES = np.geomspace(0.25, 6.0, 32)
_ALGEBRAIC_POWERS = np.geomspace(1.6, 16.0, 32)
_IS_ALGEBRAIC = np.repeat([False, True], 32)[:, None]

# How far the last four levels may stray from any law. The older ones may not be asymptotic yet.
_LEEWAY = np.array([0.6, 0.2, 0.07, 0.07])[:, None]
_SUDDEN_DROP, _QUICKENING = 0.3, 0.7
_STEEPEST_REAL_DROP = 0.005
_MOST_AFTER_DROP = 1.5
_SAFETY = 1.1


def tail(means: Array, errors: Array, is_last: bool) -> Array:
    """(levels 1 to L, outputs) means of differences and their standard errors -> (outputs,)

    is_last: the model has no level beyond L.
    """
    sizes = np.abs(means)
    estimate = _extrapolate(sizes, errors)
    if len(sizes) < 2:
        return estimate
    estimate = _steady_erratic_outputs(estimate, sizes, errors)
    estimate = np.maximum(estimate, _if_last_vanished_by_chance(sizes, errors, is_last))
    return np.where(_alternates(means, errors), np.minimum(estimate, sizes[-1] / 2), estimate)


def _alternates(means: Array, errors: Array) -> np.ndarray:
    """If the last four fall steadily with changing signs, the tail is below half the last."""
    last = means[-4:]
    ratios = np.divide(last[1:], last[:-1], out=np.zeros_like(last[1:]), where=last[:-1] != 0)
    is_steady = ((ratios > -1) & (ratios < 0.5 * ratios.min(axis=0))).all(axis=0) & (ratios < 0).all(axis=0)
    return is_steady & (np.abs(last) > 2 * errors[-4:]).all(axis=0) & (len(last) == 4)


def _steady_erratic_outputs(estimate: Array, sizes: Array, errors: Array) -> Array:
    """Differences that fall, rise and fall again, as point values' do, show no rate: borrow the others'."""
    rises = (sizes - 2 * errors)[1:] > (sizes + 2 * errors)[:-1]
    recent = sizes[-2:].max(axis=0)
    erratic = rises[-3:-1].any(axis=0) & ~rises[-1]
    regular = ~rises[-3:].any(axis=0) & (sizes[-1] > 0)
    if not (erratic.any() and regular.any()):
        return estimate
    typical = np.median(estimate[regular] / sizes[-1, regular])
    return np.where(erratic, np.minimum(estimate, max(typical, 1) * recent), estimate)


def _if_last_vanished_by_chance(sizes: Array, errors: Array, is_last: bool) -> Array | float:
    """The tail of each output whose last difference is small out of turn, taking that for a coincidence.

    While one more level can settle the matter, the last is assumed to have removed no bias. Where none
    can, it is assumed to have been as large as its predecessors suggest.
    """
    ratio = np.minimum(_ratio(sizes[-2], sizes[-3]), 0.5) if len(sizes) > 2 else 0.25
    least = sizes[-1] - 2 * errors[-1]
    dropped = (least < _SUDDEN_DROP * ratio * sizes[-2]) & (sizes[-2] > 2 * errors[-2])
    if not is_last and len(sizes) > 2:
        # Decay that speeds up is also how two errors of opposite signs look just before they cross.
        dropped |= (sizes[-1] + errors[-1] < _QUICKENING * ratio * sizes[-2]) & (sizes[-2] > 2 * errors[-2])
    if not dropped.any():
        return 0.0
    if is_last and len(sizes) > 2:
        estimate = _extrapolate(np.vstack([sizes[:-1], ratio * sizes[-2]]), errors)
    else:
        estimate = _extrapolate(sizes[:-1], errors[:-1])
    if is_last:
        # A steep drop to a value that is clearly not zero is what raising the degree usually gives.
        is_plausible = least > _STEEPEST_REAL_DROP * sizes[-2]
        estimate = np.where(is_plausible, np.minimum(estimate, sizes[-1] / _SUDDEN_DROP), estimate)
    return dropped * np.minimum(estimate, _MOST_AFTER_DROP * sizes[-2])


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.ones_like(above), where=below > 0)


@cache
def _laws(last: int) -> tuple[Array, Array]:
    """For each law, the last differences (laws, levels, 1) and the tail (laws, 1), if the last is 1."""
    levels = np.arange(max(last - len(_LEEWAY), 0), last) + 1.0
    rates, powers, centre = _GEOMETRIC_RATES[:, None], _ALGEBRAIC_POWERS[:, None], last + 0.5
    shapes = np.vstack([2 ** (rates * (last - levels)), ((levels + 0.5) / centre) ** -powers])
    tails = np.vstack([1 / (2**rates - 1), zeta(powers, centre + 1) * centre**powers])
    return shapes[:, :, None], tails


def _extrapolate(sizes: Array, errors: Array) -> Array:
    shapes, tails = _laws(len(sizes))
    sizes, errors = sizes[-len(_LEEWAY) :], errors[-len(_LEEWAY) :]
    scale = (sizes + errors).max(axis=0)
    sizes, errors = (np.divide(x, scale, out=np.zeros_like(x), where=scale > 0) for x in (sizes, errors))

    spread = np.hypot(errors, _LEEWAY[-len(sizes) :] * np.maximum(sizes, errors)) + 1e-15
    # A level below its successor is off the trend, and says little about it.
    spread[:-1] += 10 * np.maximum(sizes[1:] - errors[1:] - sizes[:-1], 0)
    design, data = shapes / spread, sizes / spread
    precision = (design**2).sum(axis=1)
    last = (design * data).sum(axis=1) / precision
    misfit = ((data - last[:, None] * design) ** 2).sum(axis=1) + _curvature_misfit(shapes, sizes, errors)

    weights = np.exp((misfit.min(axis=0) - misfit) / 2)
    # One standard error up, because a run stops when the last difference happens to look small.
    last = np.maximum(last + precision**-0.5, sizes[-1] - errors[-1])
    return _SAFETY * scale * np.sqrt((weights * (tails * last) ** 2).sum(axis=0) / weights.sum(axis=0))


def _curvature_misfit(shapes: Array, sizes: Array, errors: Array) -> Array | float:
    """Ratios of successive differences rise under an algebraic law, and not under a geometric one."""
    if len(sizes) < 3:
        return 0.0
    stencil = np.array([1.0, -2.0, 1.0])[:, None]
    known = np.maximum(sizes[-3:], 1e-30)
    seen = (stencil * np.log(known)).sum(axis=0)
    expected = (stencil * np.log(shapes[:, -3:])).sum(axis=1)
    doubt = 0.04**2 + ((stencil * errors[-3:] / known) ** 2).sum(axis=0)
    excess = np.where(_IS_ALGEBRAIC, expected - seen, seen)
    return np.minimum(np.maximum(excess, 0) ** 2 / doubt, 6.0)
