"""All that the pilot level can show of where the structure fails."""

from dataclasses import replace
from functools import partial

import numpy as np

from fenicsuq.analyses.noise import noisy_groups
from fenicsuq.analyses.pilot_level import first_level
from fenicsuq.analyses.rare.alignment import Alignment, align
from fenicsuq.analyses.rare.demand import Demand
from fenicsuq.analyses.rare.lines import ImportantDirections
from fenicsuq.analyses.rare.plan import Question
from fenicsuq.analyses.rare.search import LineTrial, Search
from fenicsuq.analyses.rare.subset_simulation import Output, Population, Score, SubsetSimulation
from fenicsuq.errors import InputError
from fenicsuq.model import Index
from fenicsuq.notes import places
from fenicsuq.runtime.pilot import Pilot
from fenicsuq.wrapper import diagonal

_MOST_ROUNDS = 6  # a limit that still moves after so many will not settle
_SHARE_OF_ALIGNING = 0.02  # of the pilot's cost, on each finer level
_LEVELS_AHEAD, _SOLVES_OF_A_CHECK = 3, 128  # how far above the pilot level other modes are sought, if cheap
_SMALL_CHANGE, _LARGE_CHANGE = 0.1, 1.0  # of the log of the probability: the usual rtol, and a factor of e


class Exploration:
    """Subset simulation, the search for modes and the alignment of levels, until they agree on `limit`.

    That is the limit at which the pilot level fails about as often as a fine level does at the user's.
    """

    search: Search

    def __init__(
        self, pilot: Pilot, top: Index, question: Question, level: int, limit: float, rng: np.random.Generator
    ):
        self._model, self._pilot, self._question, self._rng = pilot.model, pilot, question, rng
        self._all_levels = diagonal(top)
        self.pilot_index, self.first_level = self._all_levels[level], first_level(level, top)
        self.has_noise = bool(noisy_groups(pilot.model))
        self.demand = Demand(
            pilot.model, question.sign, question.counts_failed_solves, pilot.solve, self.pilot_index
        )
        if self.has_noise:
            self.demand = self.demand.with_noise_of(self._all_levels[: level + 1])

        self.limit, self.decay = limit, 0.0
        self.alignment, self.trial = Alignment(np.zeros(1), 0.0), LineTrial(*np.empty((2, 0)))
        self.weights = np.empty(0)
        """Of the lines through some of the points that fail."""
        self.has_missed_a_mode = False
        self.unsolved_wide_samples = 0

        self.subsets = self.plain_subsets = self._simulate(Score.plain())
        if question.probability is not None:
            self.subsets.reach(probability=question.probability)
            self._seek_limit()
        self.is_settled = self._settle()

    @property
    def failing(self) -> Population:
        return self.subsets.failing(self.limit)

    @property
    def aligned_levels(self) -> list[Index]:
        return self._all_levels[self.first_level :][: len(self.alignment.means)]

    @property
    def scatter(self) -> float:
        """What the pilot level cannot foresee of a fine one, as a change of the log of the probability."""
        return self.decay * self.alignment.scatter

    @property
    def has_free_noise(self) -> bool:
        """Whether it has noise of which none could be made inputs. No finer level foresees more of that."""
        return self.has_noise and not self.demand.noise_grids

    def on(self, index: Index) -> Demand:
        return replace(self.demand, space=index)

    def excess(self, index: Index, limit: float) -> Output:
        """For trials, whose failed solves never raise."""
        return lambda points: self.on(index)([index], points, is_trial=True)[0] - limit

    def _simulate(self, score: Score) -> SubsetSimulation:
        self._pilot.activity = f"subset simulation on {places([self.pilot_index])}"
        subsets = SubsetSimulation(
            lambda points: self.demand([self.pilot_index], points)[0], self.demand.dimension, self._rng, score
        )
        if np.isfinite(self.limit):
            subsets.reach(self.limit)
        return subsets

    def _settle(self) -> bool:
        has_needed_planes = False
        for _ in range(_MOST_ROUNDS):
            limit = self.limit
            if (
                not has_needed_planes
            ):  # A population that misses a mode cannot tell where the limit should be.
                self._align()
            if self.limit == limit:
                self._search()
                has_needed_planes |= self.subsets is not self.plain_subsets
            if self.limit == limit and has_needed_planes:
                self._align()
            if self.limit == limit:
                return True
            if np.all(self.plain_subsets.population.outputs > self.limit):
                self.plain_subsets = self._simulate(Score.plain())
            self.subsets = self.plain_subsets
            self.subsets.reach(self.limit)
        limit = self.limit
        self._search()
        self.limit = limit
        return False

    def _seek_limit(self) -> None:
        wanted = self._question.probability
        self.limit = float(self.subsets.exceeded_with(np.array([wanted]))[0])
        if np.isinf(self.limit):
            raise InputError(f"solves fail more often than {wanted:g}, so no limit is as safe as that")

    def _align(self) -> None:
        """This may move the limit."""
        self._pilot.activity = "comparing the levels where the structure fails"
        levels, budget = self._all_levels[self.first_level :], _SHARE_OF_ALIGNING * self._pilot.cost
        compare = partial(align, self.demand, levels, budget=budget, rng=self._rng)
        failing, self.decay = self.failing, self.subsets.decay(self.limit)
        if not len(failing.points):
            gap = self.limit - float(self.subsets.population.outputs.max())
            self.alignment, allowed = compare(self.subsets.population, gap / 8), (-gap / 2, np.inf)
        elif self.decay:
            self.alignment = compare(failing, _SMALL_CHANGE / self.decay)
            allowed = -_LARGE_CHANGE / self.decay, _LARGE_CHANGE / self.decay
        else:  # Without a density, no mean tells where the limit should be.
            self.alignment = Alignment(np.zeros(1), compare(failing, np.inf).scatter)
            allowed = (-np.inf, np.inf)
        if self._question.limit is not None:
            better = self._question.limit - float(self.alignment.means[-1])
            self.limit = self.limit if allowed[0] <= better - self.limit <= allowed[1] else better

    def _search(self) -> None:
        """This may move a limit that is sought, if the first subset simulation has missed a way to fail."""
        self._pilot.activity = "searching for ways to fail"
        self.search = search = Search(self.excess(self.pilot_index, 0.0), self.limit, self.subsets, self._rng)
        self.weights, known = search.explain_population(self.subsets), len(search.modes)
        self.unsolved_wide_samples = search.explain_wide_samples()
        self.trial, self.has_missed_a_mode = search.trial(), False
        if not search.modes:
            return
        if (is_hidden := np.logical_or(*search.hidden(self.subsets, self.trial.probabilities))).any():
            important = ImportantDirections.of(search.modes)
            planes = (
                important.directions[is_hidden],
                np.minimum(important.distances, self.trial.places)[is_hidden],
            )
            self.subsets = self._simulate(self.subsets.with_planes(self.limit, *planes))
            self.has_missed_a_mode = bool(search.hidden(self.subsets, self.trial.probabilities)[1].any())
        if is_hidden.any() or len(search.modes) > known:
            self.weights = search.explain_population(self.subsets)
        if len(search.modes) > len(self.trial.places):
            self.trial = search.trial()
        wanted = self._question.probability
        if wanted and abs(np.log(self.subsets.probability(self.limit) / wanted + 1e-9)) > _LARGE_CHANGE:
            self._seek_limit()

    def lacks_a_mode(self) -> bool:
        """Whether the pilot level lacks a way to fail that the finest affordable level has."""
        self._pilot.activity = "searching a finer level for other ways to fail"
        cost, budget, means = self._model.cost, self._pilot.cost, self.alignment.means
        last = max(max(self.aligned_levels[-1]), max(self.pilot_index) + _LEVELS_AHEAD)
        if not (finer := self._all_levels[max(self.pilot_index) + 1 : last + 1]):
            return False
        index = max(finer[:1] + [index for index in finer if _SOLVES_OF_A_CHECK * cost(index) < budget])
        limit, demand = self.limit + means[min(max(index) - self.first_level, len(means) - 1)], self.on(index)
        may_descend = demand.dimension * cost(index) < 2 * budget
        columns = demand.columns(self.pilot_index)
        return self.search.lacks_a_mode_of(self.excess(index, limit), columns, demand.dimension, may_descend)
