"""The cheapest level that behaves like the finer ones, on which a pilot can explore."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fenicsuq.model import Array, Index
from fenicsuq.notes import places
from fenicsuq.runtime.pilot import Pilot
from fenicsuq.wrapper import diagonal, random_batch

_SAMPLES = 16  # enough to tell a correlation of 0.99 from one of 0.9
_LOOK_AHEAD = 2  # two differences are the fewest that show a rate
_CONSTANT = 1e-12  # an output whose range is this share of its size varies only by round-off


class PilotLevel(NamedTuple):
    level: int
    means: list[float]
    stds: list[float]
    """Of the output on the pilot level and the levels just above it, from the same few samples."""


def first_level(pilot_level: int, top: Index) -> int:
    """Coarser levels than the pilot level help little, but the bias is judged from three."""
    return max(min(pilot_level, max(top) - _LOOK_AHEAD), 0)


def choose_pilot_level(
    pilot: Pilot, top: Index, misfit: float, rng: np.random.Generator, stretch: float = np.inf
) -> PilotLevel:
    """The first level that predicts the next two, but for `misfit` times their standard deviation.

    Its own standard deviation may differ from theirs by the factor `stretch`.
    """
    levels = diagonal(top)
    for level in range(len(levels)):
        pilot.activity = f"comparing {places([levels[level]])} with finer ones"
        group = levels[level : level + _LOOK_AHEAD + 1][::-1]
        if len(group) == 1:
            break
        values = pilot.solve(group, random_batch(pilot.model, group[0], _SAMPLES, rng))[::-1]
        values = values[:, np.isfinite(values).all(axis=0)]
        if values.shape[1] >= _SAMPLES // 4 and _misfit(values[0], values[1:]) <= misfit:
            stds = values.std(axis=1)
            if stds.min() >= stds.max() / stretch or np.ptp(values[0]) <= _CONSTANT * np.abs(values[0]).max():
                return PilotLevel(level, values.mean(axis=1).tolist(), stds.tolist())
    return PilotLevel(len(levels) - 1, [0.0], [0.0])


def _misfit(coarse: Array, finer: Sequence[Array] | Array) -> float:
    varies = [np.ptp(values) > _CONSTANT * np.abs(values).max() for values in (coarse, *finer)]
    if not all(varies):
        return float(any(varies))
    return float(np.sqrt(1 - np.clip(np.corrcoef(coarse, finer)[0, 1:].min(), 0, 1) ** 2))
