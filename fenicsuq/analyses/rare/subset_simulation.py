"""Subset simulation (Au and Beck 2001): a population is led to failure through ever rarer sets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from fenicsuq.model import Array

type Output = Callable[[Array], Array]
"""Points (samples, inputs) -> (samples,)"""

LEAST_PROBABILITY = 1e-15  # far below what any design code asks
_BOUND_OF_THE_LEAST = 1e-12  # so many stages can be wrong by a factor of ten or more
_INDEX_OF_THE_UNREACHED = 8.5  # a reliability index just beyond that of the least probability

_CHAINS, _LENGTH = 128, 8  # a thousand samples a stage, each stage near the usual tenth of the last
BOUND_OF_PLAIN_SAMPLES = 3 / (_CHAINS * _LENGTH)  # the rule of three
_ACCEPTANCE = 0.4  # near the best rate of 0.44 (Papaioannou et al. 2015)
_LONG_STEP = 0.35  # of the chains' proposals, where 1 is an independent sample
_BELOW_FAILURE = -0.01  # the highest score that a plane can give, so that true failures rank above it


@dataclass(frozen=True)
class Score:
    """The driving variable: the output, or with planes the nearness to failure in standard deviations.

    Each plane is the linearised limit of a way to fail of which the output gives no warning.
    """

    outputs: Array
    margins: Array
    """The output's own nearness at each of `outputs`, rising to 0."""
    directions: Array
    distances: Array

    @classmethod
    def plain(cls) -> Self:
        return cls(*np.empty((4, 0)))

    def margin(self, outputs: Array) -> Array:
        return np.interp(outputs, self.outputs, self.margins)

    def __call__(self, points: Array, outputs: Array) -> Array:
        if not len(self.distances):
            return outputs
        by_planes = (points @ self.directions.T - self.distances).max(axis=-1)
        return np.maximum(self.margin(outputs), np.minimum(by_planes, _BELOW_FAILURE))


class Population(NamedTuple):
    points: Array
    outputs: Array
    scores: Array

    def chosen(self, rows: np.ndarray) -> "Population":
        return Population(*(part[rows] for part in self))

    def moved(
        self, output: Output, score: Score, threshold: float, step: float, normals: Array
    ) -> "Population":
        """One step that keeps the normal law above the threshold, in any dimension (Cotter et al. 2013)."""
        points = np.sqrt(1 - step**2) * self.points + step * normals
        outputs = output(points)
        scores = score(points, outputs)
        stay = scores <= threshold
        points[stay], outputs[stay], scores[stay] = self.chosen(stay)
        return Population(points, outputs, scores)


def step_of_move(move: int, step: float) -> float:
    """Every other move is long, or chains with short steps would be trapped on a local peak."""
    return max(step, _LONG_STEP) if move % 2 else step


def adapted(step: float, before: Population, after: Population) -> float:
    acceptance = np.mean(before.points[:, 0] != after.points[:, 0])
    return min(step * float(np.exp(acceptance - _ACCEPTANCE)), 1.0)


class Subset(NamedTuple):
    mass: float
    """The probability of the set that its samples fill."""
    step: float
    outputs: Array
    scores: Array
    """Of those samples that the next stage leaves behind."""


class SubsetSimulation:
    def __init__(self, output: Output, dimension: int, rng: np.random.Generator, score: Score):
        self._output, self._rng, self.score = output, rng, score
        points = rng.standard_normal((_CHAINS * _LENGTH, dimension))
        outputs = output(points)
        self.population, self.mass, self._step = Population(points, outputs, score(points, outputs)), 1.0, 1.0
        self._passed: list[Subset] = []

    def reach(self, limit: float = np.inf, probability: float = LEAST_PROBABILITY) -> None:
        """Add stages until much of the population is above the limit, is that rare, or can rise no more."""
        while np.mean(self.population.outputs > limit) < 1 / _LENGTH and self.mass > _LENGTH * probability:
            scores = self.population.scores
            if not len(below_top := scores[scores < scores.max()]):
                return
            self._advance(min(np.sort(scores)[-_CHAINS - 1], below_top.max()))

    def _advance(self, threshold: float) -> None:
        passes = self.population.scores > threshold
        self._passed.append(Subset(self.mass, self._step, *self.population.chosen(~passes)[1:]))
        self.mass *= float(passes.mean())
        states = [self.population.chosen(np.resize(np.flatnonzero(passes), _CHAINS))]
        for move in range(_LENGTH - 1):
            normals, step = self._rng.standard_normal(states[0].points.shape), step_of_move(move, self._step)
            states.append(states[-1].moved(self._output, self.score, threshold, step, normals))
            self._step = adapted(step, *states[-2:]) if step == self._step else self._step
        self.population = Population(*map(np.concatenate, zip(*states, strict=True)))

    @property
    def _stages(self) -> list[Subset]:
        return [*self._passed, Subset(self.mass, self._step, *self.population[1:])]

    def _tail(self, of: str) -> tuple[Array, Array]:
        """All outputs or scores, falling, and the probability of each or more."""
        values = np.concatenate([getattr(stage, of) for stage in self._stages])
        weights = np.concatenate([np.full(len(stage.scores), stage.mass) for stage in self._stages])
        order = np.argsort(-values, kind="stable")
        return values[order], np.cumsum(weights[order]) / len(self.population.points)

    def probability(self, limit: float) -> float:
        values, tail = self._tail("outputs")
        return min(float(tail[values > limit].max(initial=0.0)), 1.0)

    def exceeded_with(self, probabilities: Array, of: str = "outputs") -> Array:
        values, tail = self._tail(of)
        return values[np.minimum(np.searchsorted(tail, probabilities), len(values) - 1)]

    def steps_at(self, masses: Array) -> Array:
        stages = self._stages[::-1]
        return np.interp(np.log(masses), np.log([s.mass for s in stages]), [s.step for s in stages])

    def decay(self, limit: float) -> float:
        """The fall of the probability's logarithm per unit of the limit. It is 0 where it has no density."""
        probability = self.probability(limit)
        width = min(probability - self.probability(np.finfo(float).max), 1 - probability)
        upper, lower = self.exceeded_with(probability + width * np.array([-0.4, 0.65]))
        is_smooth = np.isfinite(upper) and upper > lower and width > 0.05 * min(probability, 1 - probability)
        is_smooth = is_smooth and self.probability(upper) > probability - 0.6 * width
        return float(1.05 * width / probability / (upper - lower)) if is_smooth else 0.0

    def failing(self, limit: float) -> Population:
        return self.population.chosen(self.population.outputs > limit)

    def bound(self) -> float:
        """On the probability of what the population never showed: the rule of three, for as many chains."""
        if not self._passed:
            return BOUND_OF_PLAIN_SAMPLES
        return max(self.mass * 10 / _CHAINS, _BOUND_OF_THE_LEAST)

    def reliability_index(self, limit: float) -> float:
        return float(np.clip(-ndtri(self.probability(limit)), -2, _INDEX_OF_THE_UNREACHED))

    def with_planes(self, limit: float, directions: Array, distances: Array) -> Score:
        top = self.reliability_index(limit)
        indices = np.arange(-2.25, top - 0.1, 0.25)
        outputs, first = np.unique(self.exceeded_with(ndtr(-indices)), return_index=True)
        is_safe = outputs <= limit
        outputs = np.append(outputs[is_safe], np.nextafter(limit, np.inf))
        return Score(outputs, np.append(indices[first][is_safe] - top, 0.0), directions, distances)
