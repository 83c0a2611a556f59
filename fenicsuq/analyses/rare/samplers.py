"""The two models whose mean is a small probability: by lines, and by subset simulation."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, ndtr, ndtri

from fenicsuq.analyses.rare.demand import Demand
from fenicsuq.analyses.rare.lines import Lines
from fenicsuq.analyses.rare.plan import LinePlan, ProbabilityPlan, Sampling, StagePlan
from fenicsuq.analyses.rare.roots import TOLERANCE
from fenicsuq.analyses.rare.subset_simulation import Population, step_of_move
from fenicsuq.analyses.study import AnalysisModel, Study
from fenicsuq.model import Array, Batch, Columns, Comm, Finding, Index
from fenicsuq.notes import remark
from fenicsuq.sampling.inputs import NormalInputs

STAGE_RATIO = 5
"""Each stage of a subset simulation is this much rarer than the last, and its chains are this long."""

_SOLVES_OF_A_LINE = 4  # three for its root, and one beyond
_ROWS_OF_A_FUNCTION = 512  # at a time, for a model that names no batch size
_INPUTS_AT_A_TIME = 2**21  # 16 MB
_NEGLIGIBLE_LINE = 1e-4  # its share of the probability, well below the least rtol
_CHAINS_PER_STAGE, _LEAST_CHAINS = 4, 4  # in proportion to the stages, which keeps the variance bounded
_CHECKED_SHARE, _LEAST_CHECKED_SHARE = 0.4, 0.05  # of the points that other levels solve: near and far
_SMOOTHING = 0.15
"""The width of a smoothed step, in lengths over which the probability falls by the factor e."""


class ProbabilitySampler(AnalysisModel):
    """Its outputs are the probabilities of exceeding each limit."""

    def __init__(self, study: Study, plan: ProbabilityPlan, sampling: Sampling):
        super().__init__(study, plan, sampling.first_level)
        self.inputs, self.sampling, self.has_counted_failed_solves = NormalInputs(), sampling, False
        sign, counts = plan.question.sign, plan.question.counts_failed_solves
        self._demand = Demand(self.model, sign, counts, self.solve, sampling.space, plan.noise_grids)

    def demand(self, finest: Index, comm: Comm | None = None) -> Demand:
        return replace(self._demand, space=tuple(map(max, finest, self.sampling.space)), comm=comm)

    def output_names(self) -> Sequence[str]:
        sides = [""] if len(self.sampling.limits) == 1 else [" at a nearer limit", "", " at a farther limit"]
        return [f"the probability{side}" for side in sides]

    def outputs(self, indices: Sequence[Index], batch: Batch) -> Array:
        known, levels = self.sampling.offsets, [max(index) - self.first for index in indices]
        offsets = np.array([[known[level] if level < len(known) else 0.0] for level in levels])
        found = self.probabilities(indices, self.sampling.limits + offsets, batch)
        return found + self.sampling.density * offsets[:, None]

    @abstractmethod
    def probabilities(self, indices: Sequence[Index], limits: Array, batch: Batch) -> Array:
        """(indices, samples, limits), for limits (indices, limits)."""

    def finding(self, index: Index, comm: Comm | None = None) -> Finding:
        route, notes = super().finding(index, comm)
        words = "Some solves failed, and were counted as failures of the structure."
        words += " They lie too far out to change the result." * (not self._demand.counts_failed_solves)
        return Finding(route, (*notes, *[remark("failed-solves", words)] * self.has_counted_failed_solves))


def _generators(batch: Batch) -> list[np.random.Generator]:
    assert batch.noise is not None
    return [batch.noise(row) for row in range(len(batch.xi))]


class LineSampler(ProbabilitySampler):
    def __init__(self, study: Study, plan: ProbabilityPlan, sampling: Sampling, lines: LinePlan):
        super().__init__(study, plan, sampling)
        self._plan, self._lines_per_sample = lines, lines.bundle * len(lines.places)
        self.solves_per_sample = _SOLVES_OF_A_LINE * self._lines_per_sample * len(sampling.limits)

    def dimension(self, index: Index) -> int:
        return self._plan.bundle * self.demand(self.inner(index)).dimension

    def batch_size(self, index: Index) -> int:
        fitting = _INPUTS_AT_A_TIME // self.demand(self.inner(index)).dimension
        return max(
            min(super().batch_size(index) or _ROWS_OF_A_FUNCTION, fitting) // self._lines_per_sample, 1
        )

    def probabilities(self, indices: Sequence[Index], limits: Array, batch: Batch) -> Array:
        plan, demand, count = self._plan, self.demand(indices[0], batch.comm), len(batch.xi)
        important = replace(
            plan.important, directions=demand.widened(plan.important.directions, self.sampling.space)
        )
        points = batch.xi.reshape(count, -1, plan.bundle).swapaxes(1, 2).reshape(count * plan.bundle, -1)
        lines, places, modes = important.all_lines(points)
        seeds = None
        if self.sampling.has_noise and batch.noise:  # The control variate's solves have none.
            seeds = np.concatenate(
                [rng.integers(2**63, size=self._lines_per_sample) for rng in _generators(batch)]
            )

        def solve(member: int, limit: float, rows: Columns, at: Array, is_trial: bool = True) -> Array:
            if seeds is None:
                return demand([indices[member]], at, is_trial=is_trial)[0] - limit
            # Only within a group do the levels share their noise.
            return demand(indices, at, seeds[rows], is_trial=is_trial)[member] - limit

        found = np.empty((*limits.shape, len(modes)))
        starts, slopes = np.tile(plan.places[modes], (limits.shape[1], 1)), important.slopes[modes]
        for member in reversed(range(len(indices))):  # The cheap roots are the starts for the costly ones.
            for number, limit in enumerate(limits[member]):
                excess = partial(solve, member, limit)
                roots, slopes, unsolved = lines.cross(excess, starts[number], slopes)
                starts[number] = np.where(np.isfinite(roots), roots, starts[number] + 1)
                found[member, number] = self._beyond(excess, lines, roots, unsolved, ndtr(places))
        return found.reshape(*limits.shape, count, -1).sum(axis=3).swapaxes(1, 2) / plan.bundle

    def _beyond(
        self, excess: partial[Array], lines: Lines, roots: Array, unsolved: Array, uniform: Array
    ) -> Array:
        """The probability beyond each root. One random point there tells if the line turns safe again."""
        masses = ndtr(-roots)
        matters = masses > _NEGLIGIBLE_LINE * self.sampling.probability
        rows = np.flatnonzero(matters)
        probes = np.maximum(-ndtri(masses[rows] * np.maximum(uniform[rows], 1e-12)), roots[rows] + TOLERANCE)
        if not self._demand.counts_failed_solves:  # The probe then raises, for the nearest solve that failed.
            probes = np.where(np.isnan(unsolved[rows]), probes, unsolved[rows])
        values = excess(rows, lines.at(rows, probes), is_trial=False)
        masses[rows] *= values > 0
        self.has_counted_failed_solves |= bool(np.isfinite(unsolved).any() or np.isinf(values).any())
        return masses


class SubsetSampler(ProbabilitySampler):
    """A sample is one small subset simulation on the pilot level, unbiased since its thresholds are fixed.

    Its points and their weights cover all of space. Other levels solve a random choice of them, mostly near
    the limit, and so correct its count without bias (selective refinement, Elfverson et al. 2016).
    """

    def __init__(self, study: Study, plan: ProbabilityPlan, sampling: Sampling, stages: StagePlan):
        super().__init__(study, plan, sampling)
        self._plan, self._chains = stages, max(_CHAINS_PER_STAGE * len(stages.thresholds), _LEAST_CHAINS)
        self._width = sampling.density and _SMOOTHING * sampling.probability / sampling.density
        self._size = STAGE_RATIO * self._chains
        self._solves_of_pilot_level = self._size + (self._size - self._chains) * len(stages.thresholds)

    def dimension(self, index: Index) -> int:
        return 1

    def cost(self, index: Index) -> float:
        own = _CHECKED_SHARE * self._size * self.model.cost(self.inner(index))
        return self._solves_of_pilot_level * self.model.cost(self.sampling.pilot_index) + own

    def batch_size(self, index: Index) -> int:
        rows = self.model.batch_size(self.sampling.pilot_index) or 4 * _ROWS_OF_A_FUNCTION
        fitting = _INPUTS_AT_A_TIME // (self.demand(self.inner(index)).dimension * self._size)
        return max(min(rows // self._chains, fitting, 4 if index[0] else 32), 1)

    def probabilities(self, indices: Sequence[Index], limits: Array, batch: Batch) -> Array:
        sampling, generators = self.sampling, _generators(batch)
        own_limits = sampling.limits + sampling.pilot_offset
        is_pilot_level_alone = list(indices) == [sampling.pilot_index] and not sampling.has_noise
        found = np.zeros((len(generators), len(indices), len(own_limits)))
        checked = []
        for stage, (runs, weights, population) in enumerate(self._simulate(generators, batch.comm)):
            counts = 1.0 * (population.outputs[:, None, None] > own_limits)
            if is_pilot_level_alone:
                counts += self._changes(population.outputs[None], limits, population.outputs)
            else:
                chances = self._chances(stage, population.outputs, own_limits)
                draws = [rng.random(np.sum(runs == run)) for run, rng in enumerate(generators)]
                chosen = np.concatenate(draws) < chances
                checked.append((runs[chosen], (weights / chances)[chosen], *population.chosen(chosen)[:2]))
            np.add.at(found, runs, weights[:, None, None] * counts)
        if checked:
            runs, weights, points, on_pilot_level = map(np.concatenate, zip(*checked, strict=True))
            values = self._solve_again(indices, points, runs, generators, batch.comm)
            np.add.at(found, runs, weights[:, None, None] * self._changes(values, limits, on_pilot_level))
        return found.swapaxes(0, 1)

    def _solve_again(
        self,
        indices: Sequence[Index],
        points: Array,
        runs: Columns,
        generators: Sequence[np.random.Generator],
        comm: Comm | None,
    ) -> Array:
        """Points of the pilot level on other levels, whose further inputs and noise are ordinary samples."""
        demand = self.demand(indices[0], comm)
        wide, seeds = np.empty((len(runs), demand.dimension)), np.empty(len(runs), dtype=np.int64)
        for run, rng in enumerate(generators):
            count = int(np.sum(runs == run))
            wide[runs == run] = rng.standard_normal((count, demand.dimension))
            seeds[runs == run] = rng.integers(2**63, size=count)
        wide[:, demand.columns(self.sampling.pilot_index)] = points
        values = demand(indices, wide, seeds)
        self.has_counted_failed_solves |= bool(np.isinf(values).any())
        return values

    def _changes(self, values: Array, limits: Array, on_pilot_level: Array) -> Array:
        """(points, indices, limits): how much more each level fails than the pilot level.

        A step at the limit would make the small differences of fine levels too noisy to show the bias, so it
        is smoothed here. That changes a level's difference from the pilot level by a few per cent of itself.
        """
        own_limits = self.sampling.limits + self.sampling.pilot_offset
        excess, own_excess = values.T[:, :, None] - limits, on_pilot_level[:, None, None] - own_limits
        if not self._width:
            return 1.0 * (excess > 0) - (own_excess > 0)
        return np.sinc(_SMOOTHING) * (expit(excess / self._width) - expit(own_excess / self._width))

    def _chances(self, stage: int, outputs: Array, limits: Array) -> Array:
        """Of being solved on other levels: by a point's weight, and by how likely they are to disagree."""
        below_top = len(self._plan.thresholds) - stage
        gaps = np.nan_to_num(np.abs(outputs[:, None] - limits).min(axis=1), posinf=0.0)
        by_scatter = np.sqrt(2 * ndtr(-gaps / max(1.5 * self._plan.scatter, 1e-100)))
        doubt = np.maximum(by_scatter, np.exp(-gaps / max(2 * self._width, 1e-100)))
        floor = _LEAST_CHECKED_SHARE / 2.0**below_top
        return np.clip(_CHECKED_SHARE * STAGE_RATIO**below_top * doubt + floor, 0, 1)

    def _simulate(
        self, generators: Sequence[np.random.Generator], comm: Comm | None
    ) -> Iterator[tuple[Columns, Array, Population]]:
        """For each stage, the points that it leaves behind, with their simulations and their weights."""
        plan, index, size = self._plan, self.sampling.pilot_index, self._size
        demand = self.demand(index, comm)

        def output(points: Array) -> Array:
            (values,) = demand([index], points)
            self.has_counted_failed_solves |= bool(np.isinf(values).any())
            return values

        def normals(count: int) -> Array:
            return np.concatenate(
                [generators[run].standard_normal((count, demand.dimension)) for run in alive.tolist()]
            )

        alive, masses = np.arange(len(generators)), np.ones(len(generators))
        outputs = output(points := normals(size))
        population = Population(points, outputs, plan.score(points, outputs))
        for threshold, step in zip([*plan.thresholds, np.inf], [*plan.steps, 0.0], strict=True):
            passes, runs = population.scores > threshold, np.repeat(alive, size)
            yield runs[~passes], masses[runs[~passes]] / size, population.chosen(~passes)
            masses[alive] *= passes.reshape(-1, size).mean(axis=1)
            starts = []
            for run in (alive := alive[masses[alive] > 0]).tolist():
                passed = np.flatnonzero(passes & (runs == run))
                spread = (np.arange(self._chains) + generators[run].random()) / self._chains
                starts.append(passed[(spread * len(passed)).astype(int)])
            if not starts:
                return
            states = [population.chosen(np.concatenate(starts))]
            for move in range(STAGE_RATIO - 1):
                length = step_of_move(move, step)
                states.append(states[-1].moved(output, plan.score, threshold, length, normals(self._chains)))
            by_chain = (np.stack(parts, axis=1) for parts in zip(*states, strict=True))
            population = Population(*(part.reshape(-1, *part.shape[2:]) for part in by_chain))
