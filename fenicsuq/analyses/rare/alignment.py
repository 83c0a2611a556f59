"""How the output differs from level to level where the structure fails.

A small probability is so steep in the output that it can differ by powers of ten between levels. So each
coarse level gets a limit of its own, at which it fails about as often as a fine one. What that hides of the
bias is given back to the driver as a constant on each level, which adds no variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fenicsuq.analyses.rare.demand import Demand
from fenicsuq.analyses.rare.subset_simulation import Population
from fenicsuq.model import Array, Index

_MOST_SAMPLES, _SAMPLES = 64, 8  # in whole lanes of the batched route; a mean of differences needs few
_LEAST_SAMPLES = 3  # of those that solve, for a mean and a scatter


class Alignment(NamedTuple):
    means: Array
    """For the first few levels, the mean of their output less the pilot level's."""
    scatter: float
    """The standard deviation of that difference on the last of them."""

    @property
    def offsets(self) -> Array:
        """Each level's output less that of the last but one. From that one on, no limit is moved."""
        return self.means[:-2] - self.means[-2] if len(self.means) > 2 else np.empty(0)


def align(
    demand: Demand,
    levels: Sequence[Index],
    population: Population,
    resolution: float,
    budget: float,
    rng: np.random.Generator,
) -> Alignment:
    """Solve some of a population on ever finer levels, until they change by less than `resolution`.

    A level gets more than the least number of samples as far as `budget` pays for them.
    """
    solved = population.chosen(np.isfinite(population.outputs))
    chosen = solved.chosen(rng.permutation(len(solved.outputs))[:_MOST_SAMPLES])
    seeds, points, space = rng.integers(2**63, size=len(chosen.outputs)), chosen.points, demand.space
    means: list[float] = []
    scatter = 0.0
    for number, index in enumerate(levels):
        count = max(int(budget / demand.model.cost(index)) // _SAMPLES, 1) * _SAMPLES
        seeds, points, on_pilot_level = seeds[:count], points[:count], chosen.outputs[: len(points[:count])]
        if index > space:  # The inputs that a finer level adds are ordinary samples.
            wider = replace(demand, space=index)
            fresh = rng.standard_normal((len(points), wider.dimension))
            fresh[:, wider.columns(space)], points, space = points, fresh, index
        values = replace(demand, space=space)(levels[max(number - 1, 0) : number + 1][::-1], points, seeds)
        usable = np.isfinite(values).all(axis=0)
        if usable.sum() < _LEAST_SAMPLES:
            break
        change = float(np.mean(values[0, usable] - (values[1] if number else on_pilot_level)[usable]))
        means.append(change + (means[-1] if means else 0.0))
        if index >= demand.space:
            scatter = float(np.std(values[0, usable] - on_pilot_level[usable], ddof=1))
        if index > demand.space and abs(change) < resolution:
            break
    return Alignment(np.array(means or [0.0]), scatter)
