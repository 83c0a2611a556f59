"""The search for every way to fail, and the test of whether lines along those find all that fails.

It has two sources of points that fail. Subset simulation has them in proportion to their probability, but
goes only where the output rises. Wide samples, whose inputs have a larger variance, need no such warning.
A failure is *abrupt* if the output *lags* on the way to it: it stays far safer than a linear one would.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from fenicsuq.analyses.rare.design_points import (
    Mode,
    alike,
    along_rays,
    burn_in,
    descend,
    descend_by_distances,
)
from fenicsuq.analyses.rare.lines import ImportantDirections
from fenicsuq.analyses.rare.roots import TOLERANCE
from fenicsuq.analyses.rare.subset_simulation import LEAST_PROBABILITY, Output, SubsetSimulation
from fenicsuq.model import Array, Columns

# Bounds on the work of a search. Beyond them, subset simulation is cheaper than lines.
MOST_MODES = 16
_MOST_INPUTS_OF_A_GRADIENT, _MOST_INPUTS_OF_DISTANCES = 5000, 1000
_SOLVES_OF_FRUITLESS_STARTS, _LEAST_FRUITLESS_STARTS, _MOST_FRUITLESS_STARTS = 500, 2, 12
_MOST_SOLVES_OF_GRADIENTS = 60_000
_MOST_SLOW_SEARCHES = 12
_JUST_BEYOND = 1.01  # times a point on the limit, so that a chain starts where it surely fails

_WIDE_SAMPLES, _FOLLOWED_WIDE_SAMPLES, _WIDE_SAMPLES_OF_A_FINER_LEVEL = 256, 192, 64
_DISTANCES_OF_THE_LIMIT = (2.4, 1.7, 1.1)  # in standard deviations of the wide samples: 1 to 14 % cross it
_COMMON = 0.05  # a probability so large that ordinary samples show every way to fail

# In standard deviations of the inputs.
_UNEXPLAINED = -0.5  # a failure this far short of every known plane belongs to another mode
_LAG = 1.0  # a failure whose output lags by this much is abrupt
_FAR_FROM_FAILURE = 1.0  # a pilot level that is this safe where a finer one fails may lack a mode
_DISAGREEMENT = 0.5  # it does lack one, if it is still safe this far beyond the finer design point

_PARTS_OF_THE_WAY = np.array([[0.7], [0.9]])  # to the limit, at which the lag is measured
_MINOR_MODE = 1e-3  # a share of the probability that no tolerance notices

_TESTED_FAILURES, _FAILURES_FOR_LAGS, _TRIAL_LINES = 192, 8, 64  # the first show patches of 1 % or more
_SUSPECT_WEIGHT = 15  # times the mean: a line so heavy suggests a mode that is not yet known
_HOPELESS_WEIGHT = 3000  # no bundle of lines averages that out
_FIRST_SAMPLES = 128  # of a run, which judge its variance
_UNSEEN_SHARE, _VARIANCE_OF_A_SAMPLE = 0.06, 2.0  # what those may miss, and the relative variance allowed
_BUNDLES = (1, 2, 4, 8, 16)


class LineTrial(NamedTuple):
    """What a few lines show of each mode."""

    probabilities: Array
    places: Array


class Search:
    """`excess` is the output less the limit, and infinite where the solve fails."""

    def __init__(self, output: Output, limit: float, subsets: SubsetSimulation, rng: np.random.Generator):
        self.excess: Output = lambda points: output(points) - limit
        self.modes: list[Mode] = []
        self.is_complete = True
        """False if it gave up while points failed that no mode explains."""
        self.has_unexplained_jump = False
        self._output, self._limit, self._rng = output, limit, rng
        self._dimension = subsets.population.points.shape[1]
        self._own_score = subsets.with_planes(limit, *np.empty((2, 0)))
        self._index = subsets.reliability_index(limit)
        self._most_fruitless = np.clip(
            _SOLVES_OF_FRUITLESS_STARTS // self._dimension, _LEAST_FRUITLESS_STARTS, _MOST_FRUITLESS_STARTS
        )
        self._slow_searches, self._usual_lags = 0, np.zeros((2, 1))
        self._has_failures = bool(len(subsets.failing(limit).points))

    def _add(self, mode: Mode | None) -> bool:
        is_new = mode is not None and not alike(self.modes, mode.direction)
        self.modes += [mode] if mode and is_new else []
        return is_new

    def _descend(self, point: Array) -> Mode | None:
        if self._dimension > _MOST_INPUTS_OF_A_GRADIENT:
            return None
        return descend(self.excess, point, self.modes)

    def _has_room(self) -> bool:
        most = min(MOST_MODES, _MOST_SOLVES_OF_GRADIENTS // (4 * self._dimension))
        self.is_complete &= len(self.modes) < max(most, 1)
        return self.is_complete

    def explain_population(self, subsets: SubsetSimulation) -> Array:
        """Add modes until lines serve the population. Returns the weights of `weights`."""
        failing = subsets.failing(self._limit).points
        failures = failing[self._rng.permutation(len(failing))[:_TESTED_FAILURES]]
        if len(failures) and self._has_failures and not self.modes:
            # With many inputs that each matter a little, the output lags along every ray.
            lags = self._raw_lags(self._edges(failures[:_FAILURES_FOR_LAGS]), np.array(self._index))
            self._usual_lags = np.maximum(np.quantile(lags, 0.25, axis=1, keepdims=True), 0)
        probability, fruitless = subsets.probability(self._limit), 0
        weights, tried = self.weights(failures, probability), np.zeros(len(failures), dtype=bool)
        while fruitless < self._most_fruitless and (suspect := (weights > _SUSPECT_WEIGHT) & ~tried).any():
            if not self._has_room():
                break
            worst = int(np.argmax(np.where(suspect, weights, 0)))
            tried[worst] = True
            if self._add(self._descend(self._edges(failures[worst, None])[0])):
                weights, fruitless = self.weights(failures, probability), 0
            else:
                fruitless += 1
        return weights

    def weights(self, failures: Array, probability: float) -> Array:
        """What the line through each failing point adds, over the mean; infinite if it misses the point.

        The points are drawn in proportion to that, so they show the rare heavy lines that samples miss.
        """
        if not self.modes or not len(failures):
            return np.full(len(failures), np.inf)
        important = ImportantDirections.of(self.modes)
        modes = important.margins(failures).argmax(axis=1)
        lines, places = important.lines(failures, modes)
        roots = lines.cross(
            lambda _, at: self.excess(at), important.distances[modes], important.slopes[modes]
        ).places
        return np.where(places > roots - 5 * TOLERANCE, ndtr(-roots) / probability, np.inf)

    def explain_wide_samples(self) -> int:
        """Add the modes that wide samples find. Returns how many of their solves failed."""
        if ndtr(-self._index) > _COMMON:
            return 0
        ends, unsolved = self._failing_wide_samples()
        edges = self._edges(ends)
        lags = self._lags(edges, np.array(self._index))
        waiting, fruitless = np.ones(len(edges), dtype=bool), 0
        while (waiting := waiting & ((margins := self._margins(edges)) < _UNEXPLAINED)).any():
            is_abrupt = waiting & ((lags > _LAG) | (not self._has_failures))
            if fruitless >= self._most_fruitless + 2 * is_abrupt.any() or not (
                is_abrupt.any() or self._has_room()
            ):
                break
            # In turn: the one that gave the least warning, and the one farthest from all known modes.
            by_lag = is_abrupt.any() and (fruitless % 2 == 0 or not self.is_complete)
            next_one = int(np.argmax(np.where(waiting, lags if by_lag else -margins, -np.inf)))
            waiting[next_one] = False
            if len(self.modes) >= 2 * MOST_MODES or self._slow_searches >= _MOST_SLOW_SEARCHES:
                self.has_unexplained_jump |= bool(is_abrupt.any())
                self.is_complete = False
                break
            mode = self._descend(edges[next_one])
            if mode is None and is_abrupt[next_one]:
                mode = self._without_gradient(edges[next_one])
            fruitless = 0 if self._add(mode) else fruitless + 1
        return unsolved

    def _failing_wide_samples(self) -> tuple[Array, int]:
        """Those that the known modes explain least."""
        failing, margins, unsolved = [], [], 0
        for distance in _DISTANCES_OF_THE_LIMIT:
            spread = self._spread(distance)
            wide = spread * self._rng.standard_normal((_WIDE_SAMPLES, self._dimension))
            values = self.excess(wide)
            failing.append(wide[values > 0])
            margins.append(self._margins(failing[-1]) / spread)
            unsolved += int(np.isinf(values).sum())
        unexplained = np.concatenate(margins)
        order = np.argsort(unexplained, kind="stable")[:_FOLLOWED_WIDE_SAMPLES]
        return np.concatenate(failing)[order[unexplained[order] < 0]], unsolved

    def _margins(self, points: Array) -> Array:
        return (
            ImportantDirections.of(self.modes).margins(points).max(axis=1)
            if self.modes
            else np.full(len(points), -1.0)
        )

    def _lags(self, edges: Array, distances: Array) -> Array:
        """By how many standard deviations the output understates the way to these points on the limit."""
        return (self._raw_lags(edges, distances) - self._usual_lags).max(axis=0)

    def _raw_lags(self, edges: Array, distances: Array) -> Array:
        seen = [self._own_score.margin(self._output(part * edges)) for part in _PARTS_OF_THE_WAY[:, 0]]
        return -(1 - _PARTS_OF_THE_WAY) * distances - np.array(seen)

    def _edges(self, points: Array) -> Array:
        """Where the ray to each failing point begins to fail, or the point itself if the origin fails too."""
        shares = along_rays(self.excess, points).places
        return points * np.where((shares > 0) & (shares < 1), shares, 1)[:, None]

    def _without_gradient(self, edge: Array) -> Mode | None:
        self._slow_searches += 1
        is_small = self._dimension <= _MOST_INPUTS_OF_DISTANCES
        if is_small and (mode := descend_by_distances(self.excess, edge, self.modes)):
            return mode
        # Most abrupt failures are only due to the wide spread, and fade once a point is free to move.
        settled = burn_in(self.excess, _JUST_BEYOND * edge, self._rng)
        is_likely = np.median((settled**2).sum(axis=1)) < chdtri(self._dimension, LEAST_PROBABILITY)
        lags = self._lags(self._edges(settled), np.array(self._index))
        self.has_unexplained_jump |= bool(is_likely and np.median(lags) > _LAG)
        return None

    def lacks_a_mode_of(self, finer: Output, columns: Columns, dimension: int, may_descend: bool) -> bool:
        """Whether a finer level has a way to fail that this one lacks, as a coarse mesh may lack a peak.

        `finer` is the excess on that level, among whose `dimension` inputs those of this one are `columns`.
        """
        if ndtr(-self._index) > _COMMON:
            return False
        wide = self._spread(_DISTANCES_OF_THE_LIMIT[-1]) * self._rng.standard_normal(
            (_WIDE_SAMPLES_OF_A_FINER_LEVEL, dimension)
        )
        wide = wide[finer(wide) > 0]
        margins = self._own_score.margin(self._output(wide[:, columns]))
        suspects = wide[np.argsort(margins, kind="stable")[: np.sum(margins < -_FAR_FROM_FAILURE)]]
        if not may_descend:
            return len(suspects) > _WIDE_SAMPLES_OF_A_FINER_LEVEL * _COMMON
        nearest = min([self._index, *(mode.distance for mode in self.modes)])
        for suspect in suspects[:_LEAST_FRUITLESS_STARTS]:
            edge = suspect * along_rays(finer, suspect[None]).places.clip(0, 1)
            mode = descend(finer, edge, []) or descend_by_distances(finer, edge, [])
            if mode and ndtr(-mode.distance) > _MINOR_MODE * ndtr(-nearest):
                well_beyond = (mode.distance + _DISAGREEMENT) * mode.direction
                if self.excess(well_beyond[None, columns])[0] <= 0:
                    return True
        return False

    def _spread(self, distance: float) -> float:
        return max(min(self._index, 7) / distance, 1.2)

    def trial(self) -> LineTrial:
        if not self.modes:
            return LineTrial(*np.empty((2, 0)))
        important = ImportantDirections.of(self.modes)
        half = self._rng.standard_normal((_TRIAL_LINES // 2, self._dimension))
        lines, _, modes = important.all_lines(np.vstack([half, -half]))
        roots = lines.cross(
            lambda _, at: self.excess(at), important.distances[modes], important.slopes[modes]
        ).places
        roots = roots.reshape(_TRIAL_LINES, -1)
        typical = np.quantile(roots, 0.4, axis=0, method="lower")
        return LineTrial(
            ndtr(-roots).mean(axis=0), np.where(np.isfinite(typical), typical, important.distances)
        )

    def hidden(self, subsets: SubsetSimulation, probabilities: Array) -> tuple[np.ndarray, np.ndarray]:
        """For each mode, whether the output gives little warning of it, and whether `subsets` missed it."""
        important, failing = ImportantDirections.of(self.modes), subsets.failing(self._limit).points
        shares = probabilities / max(probabilities.sum(), subsets.probability(self._limit), 1e-300)
        found = np.bincount(important.margins(failing).argmax(axis=1), minlength=len(shares)) / max(
            len(failing), 1
        )
        is_quiet = self._lags(important.distances[:, None] * important.directions, important.distances) > _LAG
        return is_quiet & (shares > 1e-3), (found < 0.02 * shares) & (shares > 0.3)


def lines_per_sample(weights: Array) -> int | None:
    """Enough that the first samples of a run see all but a small share of the failures. None if too many."""
    if not len(weights) or weights.max() > _HOPELESS_WEIGHT:
        return None
    # The chance that a line is at least as heavy as that through each failure.
    chances = np.cumsum(1 / np.maximum(np.sort(weights)[::-1], 1e-9)) / len(weights)
    for count in _BUNDLES:
        unseen = np.mean(chances < 1 / (_FIRST_SAMPLES * count))
        if unseen <= _UNSEEN_SHARE and weights.mean() - 1 <= _VARIANCE_OF_A_SAMPLE * count:
            return count
    return None
