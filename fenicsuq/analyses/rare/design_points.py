"""From a point that fails to the most likely one near it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fenicsuq.analyses.rare.roots import Crossings, crossings
from fenicsuq.analyses.rare.subset_simulation import Output, Population, Score, adapted
from fenicsuq.model import Array

FARTHEST = 9.0
"""In standard deviations. Nothing beyond has a probability that counts."""

_FARTHEST_MODE = 100.0  # ends the search along a ray that never fails
_DIFFERENCE, _DIFFERENCE_OF_GAUGES = 2e-3, 0.1  # steps well above the noise of a solve, and of a root
_ROWS_AT_A_TIME = 512  # bounds the memory of a gradient
_MOST_ITERATIONS = 15  # it converges superlinearly, or circles about a corner
_STEP_LENGTHS = np.array([0.5, 0.2, 0.08, 0.03])  # of the line search, solved as one batch
_ALIGNED, _ON_THE_LIMIT = 0.02, 0.02  # lines need only a rough direction
_JUMP = 0.1  # an output this far from the limit at a crossing is not continuous there
_SAME_COSINE, _PARALLEL_COSINE = 0.95, 0.98  # of design points and of gradients that one line serves
_CHAINS, _CHAIN_STEPS = 8, 300  # enough to drift from the far tail to the likely part of a region


class Mode(NamedTuple):
    """One way to fail. Its design point is `distance` along the unit vector `direction`."""

    direction: Array
    distance: float
    slope: float
    """Of the output along that direction."""


def alike(modes: Sequence[Mode], vector: Array, cosine: float = _SAME_COSINE) -> Mode | None:
    least = cosine * np.linalg.norm(vector)
    return next((mode for mode in modes if mode.direction @ vector > least), None)


def along_rays(excess: Output, ends: Array) -> Crossings:
    """The share of the way from the origin to each failing point at which failure begins."""
    return crossings(lambda rows, t: excess(t[:, None] * ends[rows]), np.full(len(ends), 0.8), np.nan, 0, 1)


def mode_along(excess: Output, vector: Array, start: float, slope: float = np.nan) -> Mode | None:
    direction = vector / np.linalg.norm(vector)
    found = crossings(
        lambda _, t: excess(t[:, None] * direction), np.array([start]), slope, -FARTHEST, _FARTHEST_MODE
    )
    distance = float(found.places[0])
    return Mode(direction, distance, float(found.slopes[0])) if -FARTHEST < distance < np.inf else None


def gradient(excess: Output, point: Array, value: float, difference: float) -> Array:
    parts = []
    for start in range(0, len(point), _ROWS_AT_A_TIME):
        steps = np.eye(min(_ROWS_AT_A_TIME, len(point) - start), len(point), start)
        parts.append(excess(point + difference * steps))
    return (np.concatenate(parts) - value) / difference


def descend(
    excess: Output,
    point: Array,
    known: Sequence[Mode],
    *,
    is_on_limit: bool = True,
    difference: float = _DIFFERENCE,
) -> Mode | None:
    """The mode to which a point on the limit leads, which may be a known one. None if it has no gradient.

    Sequential quadratic programming on |x|^2 / 2. Without its updates of the curvature, which make it
    converge on curved limits too, it is the iteration of Hasofer, Lind, Rackwitz and Fiessler.
    """
    (value,) = excess(point[None])
    updates: list[tuple[Array, Array]] = []
    last: tuple[Array, Array, float] | None = None
    for _ in range(_MOST_ITERATIONS):
        if (
            not np.isfinite(value)
            or not np.isfinite(slopes := gradient(excess, point, value, difference)).all()
        ):
            return None
        size = float(np.linalg.norm(slopes))
        if size == 0 or (is_on_limit and last is None and abs(value) > _JUMP * size):
            return None
        if same := alike(known, slopes, _PARALLEL_COSINE):
            return same
        along = float(point @ slopes) / size
        is_aligned = np.linalg.norm(point - along * slopes / size) < _ALIGNED * max(abs(along), 1)
        if is_aligned and abs(value) < _ON_THE_LIMIT * size:
            return alike(known, slopes) or mode_along(excess, slopes, along, size)
        if last is not None:
            move = point - last[0]
            change = move - last[2] * (slopes - last[1])
            if move @ change > 0.2 * move @ move:
                updates.append((move, change))
        pull, push = _times_inverse(updates, point), _times_inverse(updates, slopes)
        multiplier = (slopes @ pull - value) / (slopes @ push)
        penalty = 2 * max(abs(multiplier), 1 / size)
        if (better := _line_search(excess, point, value, multiplier * push - pull, penalty)) is None:
            break
        last, (point, value) = (point, slopes, multiplier), better
        if abs(value) < size and (same := alike(known, point)):
            return same
    # At a corner of the limit the iteration never settles, but it comes near.
    distance = float(np.linalg.norm(point))
    return alike(known, point) or (mode_along(excess, point, distance) if distance > 0 else None)


def descend_by_distances(excess: Output, point: Array, known: Sequence[Mode]) -> Mode | None:
    """The same where the output jumps at the limit: the distance to the limit along rays has a gradient."""

    def gauge(points: Array) -> Array:
        found = crossings(
            lambda rows, t: excess(t[:, None] * points[rows]), np.ones(len(points)), np.nan, 0.1, 4
        )
        return 1 / found.places - 1

    mode = descend(gauge, point, known, difference=_DIFFERENCE_OF_GAUGES)
    return mode and (alike(known, mode.direction) or mode_along(excess, mode.direction, mode.distance))


def _times_inverse(updates: Sequence[tuple[Array, Array]], vector: Array) -> Array:
    """By the inverse Hessian of BFGS, begun from the identity (Nocedal and Wright 2006, algorithm 7.4)."""
    shares = []
    for move, change in reversed(updates):
        shares.append(move @ vector / (move @ change))
        vector = vector - shares[-1] * change
    for (move, change), share in zip(updates, reversed(shares), strict=True):
        vector = vector + (share - change @ vector / (move @ change)) * move
    return vector


def _line_search(
    excess: Output, point: Array, value: float, step: Array, penalty: float
) -> tuple[Array, float] | None:
    merit = point @ point / 2 + penalty * abs(value)
    for lengths in (np.ones(1), _STEP_LENGTHS):
        trials = point + lengths[:, None] * step
        values = excess(trials)
        merits = (trials**2).sum(axis=1) / 2 + penalty * np.abs(values)
        if merits[best := merits.argmin()] < merit:
            return trials[best], values[best]
    return None


def burn_in(excess: Output, point: Array, rng: np.random.Generator) -> Array:
    """Samples that start at a failing point and move at random, but only where they fail.

    They drift to the likely part of that region, with no need of a gradient.
    """
    population, step = Population(np.tile(point, (_CHAINS, 1)), *np.ones((2, _CHAINS))), 0.3
    for _ in range(_CHAIN_STEPS):
        moved = population.moved(
            excess, Score.plain(), 0.0, step, rng.standard_normal(population.points.shape)
        )
        population, step = moved, adapted(step, population, moved)
    return population.points
