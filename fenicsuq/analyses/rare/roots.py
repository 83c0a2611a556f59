"""Where each of many lines passes from safe to failing, found for all of them at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.model import Array, Columns

TOLERANCE = 1e-3
"""Of the last secant step, in standard deviations. The root's own error is far smaller."""

_NARROWEST_BRACKET = 1e-4  # where the output jumps; the probability is then right to 1e-3
_NEAR = 0.05  # the longest secant that is trusted as a slope
_FIRST_REACH = 1.5  # of a step without a bracket; it doubles each time
_SECANT_STEPS = 6  # after these every other step bisects, which guarantees convergence
_MOST_STEPS = 60  # more than bisection needs from the widest bracket


class Crossings(NamedTuple):
    places: Array
    """The lower end for a line that fails there, and infinite for one that is safe at the upper end."""
    slopes: Array
    unsolved: Array
    """Just beyond a crossing that is due to a failed solve and not to the limit; elsewhere NaN."""


def crossings(
    excess: Callable[[Columns, Array], Array], start: Array, slope: ArrayLike, low: ArrayLike, high: ArrayLike
) -> Crossings:
    """Secant steps, kept safe by bisection. `excess(lines, places)` is positive where they fail."""
    count = len(start)
    low, high, slopes = (np.broadcast_to(np.asarray(x, float), count).copy() for x in (low, high, slope))
    safe, failing = np.full(count, -np.inf), np.full(count, np.inf)
    at_safe, at_failing, before, at_before, unsolved = np.full((5, count), np.nan)
    roots, places = np.full(count, np.inf), np.clip(start, low, high)
    lines = np.flatnonzero(low < high)
    for step in range(_MOST_STEPS):
        if not len(lines):
            break
        t = places[lines]
        value = excess(lines, t)
        fails = value > 0
        failing[lines[fails]], at_failing[lines[fails]] = t[fails], value[fails]
        safe[lines[~fails]], at_safe[lines[~fails]] = t[~fails], value[~fails]
        a, b = safe[lines], failing[lines]
        with np.errstate(all="ignore"):
            secant = (value - at_before[lines]) / (t - before[lines]) if step else slopes[lines]
            is_rising = np.isfinite(secant) & (secant > 0) & np.isfinite(value)
            # A secant to a far point, or across a jump, can feign a small step.
            is_local = (np.abs(t - before[lines]) < _NEAR) & (np.abs(np.log2(secant / slopes[lines])) < 1)
            is_steady = is_rising & is_local & (value != 0)
            reach = _FIRST_REACH * 2.0**step
            length = np.where(is_rising, np.minimum(np.abs(value / secant), reach), reach)
            share = np.nan_to_num(at_safe[lines] / (at_safe[lines] - at_failing[lines]))
            between, middle = a + share * (b - a), (a + b) / 2
        heading = np.where(fails, -1.0, 1.0)
        slopes[lines[is_rising]], before[lines], at_before[lines] = secant[is_rising], t, value

        is_found, is_narrow = is_steady & (length < TOLERANCE), b - a < _NARROWEST_BRACKET
        at_low, at_high = fails & (t <= low[lines]), ~fails & (t >= high[lines])
        found = np.clip(t + heading * length, np.maximum(a, low[lines]), b)
        roots[lines] = np.select([at_low, at_high, is_found, is_narrow], [t, np.inf, found, between], b)
        is_unsolved = (at_low | is_narrow) & np.isinf(at_failing[lines])
        unsolved[lines[is_unsolved]] = b[is_unsolved]

        proposed = t + heading * np.maximum(length, _NARROWEST_BRACKET / 2)
        is_slow = step >= _SECANT_STEPS and step % 2 == 0
        must_halve = np.isfinite(b - a) & ((proposed <= a) | (proposed >= b) | is_slow)
        places[lines] = np.clip(np.where(must_halve, middle, proposed), low[lines], high[lines])
        lines = lines[~(at_low | at_high | is_found | is_narrow)]
    return Crossings(roots, slopes, unsolved)
