"""The pilot of a small probability: it explores a cheap level, and plans how to sample what it has found."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from fenicsuq.analyses.pilot_level import PilotLevel, choose_pilot_level
from fenicsuq.analyses.rare.design_points import Mode, descend, mode_along
from fenicsuq.analyses.rare.exploration import Exploration
from fenicsuq.analyses.rare.lines import ImportantDirections
from fenicsuq.analyses.rare.plan import Failure, LinePlan, ProbabilityPlan, Question, Sampling, StagePlan
from fenicsuq.analyses.rare.samplers import STAGE_RATIO
from fenicsuq.analyses.rare.search import lines_per_sample
from fenicsuq.analyses.rare.subset_simulation import BOUND_OF_PLAIN_SAMPLES
from fenicsuq.analyses.study import Study
from fenicsuq.errors import InputError
from fenicsuq.model import Array, Index, Simulator
from fenicsuq.notes import Note, remark
from fenicsuq.report.cell_maps import CellMaps
from fenicsuq.runtime.pilot import Pilot

_PILOT_MISFIT, _PILOT_STRETCH = 0.15, 1.3  # strict, since a small probability is steep in the output

# Changes of the logarithm of the probability.
_WIDE_SCATTER, _HOPELESS_SCATTER = 1.0, 2.0  # weights then vary by factors of e and of e^2
_SPAN_OF_LINES, _SPAN_OF_SUBSETS = 0.6, 1.0  # to the outer of three limits; it covers the pilot's error

_NEGLIGIBLE_MODE = 1e-5  # a share of the probability far below the least rtol
_GRADIENTS_OF_A_CORRECTION = 3  # as a rule enough from the design point of a coarser level
_CORRECTED_COSINE = 0.97  # a correction that turns a direction further has found another mode


def make_plan(study: Study, asked: ProbabilityPlan, pilot: Pilot) -> ProbabilityPlan:
    question = asked.question
    found = _explore(study, pilot, question)
    plan = replace(asked, noise_grids=found.demand.noise_grids, notes=_failed_solves(found))
    if not len(found.failing.points):
        return replace(plan, bound=_bound(found))

    bundle = lines_per_sample(_weights(found)) if found.search.is_complete else None
    limits, probability = _limits(found, question, is_sharp=bundle == 1)
    if bundle:
        kept = _notable_modes(found)
        space, modes = _corrected(pilot, found, [found.search.modes[number] for number in kept])
        lines, stages = LinePlan(ImportantDirections.of(modes), found.trial.places[kept], bundle), None
    else:
        space, modes, lines, stages = found.pilot_index, found.search.modes, None, _stage_plan(found)
    sampling = Sampling(
        pilot_index=found.pilot_index,
        space=space,
        first_level=found.first_level,
        has_noise=found.has_noise,
        limits=limits,
        pilot_offset=-float(found.alignment.means[-1]),
        offsets=found.alignment.offsets,
        probability=probability,
        density=probability * found.decay,
        lines=lines,
        stages=stages,
    )
    pilot.activity = "the most likely failure"
    failure = _with_picture(study.model, plan, _failure(found, space, modes, float(np.median(limits))))
    doubt = _doubt(found, has_lines=bool(bundle))
    return replace(plan, sampling=sampling, failure=failure, doubt=doubt)


def _explore(study: Study, pilot: Pilot, question: Question) -> Exploration:
    """On the first level that is a good pilot level where the structure fails too."""
    rng = study.rng()
    first = choose_pilot_level(pilot, study.top, _PILOT_MISFIT, rng, _PILOT_STRETCH)
    limit = _first_limit(first, question)
    for level in range(first.level, max(study.top) + 1):
        found = Exploration(pilot, study.top, question, level, limit, rng)
        is_close = found.scatter < _WIDE_SCATTER or found.has_free_noise
        if found.is_settled and is_close and not found.lacks_a_mode():
            break
        limit = np.inf if question.limit is None else question.limit
    return found


def _first_limit(first: PilotLevel, question: Question) -> float:
    """As many standard deviations from the pilot level's mean as the user's is from a finer level's."""
    sign, limit = question.sign, question.limit
    if limit is None:
        return np.inf
    if (first.means[0], first.stds[0]) == (first.means[-1], first.stds[-1]):
        return limit
    scale = first.stds[0] / first.stds[-1] if min(first.stds) > 0 else 1.0
    return sign * first.means[0] + scale * (limit - sign * first.means[-1])


def _weights(found: Exploration) -> Array:
    """Noise that the pilot level lacks multiplies the weight of each line by a lognormal factor."""
    if not found.has_noise:
        return found.weights
    normals = ndtri((np.arange(len(found.weights)) + 0.5) / max(len(found.weights), 1))
    return found.weights * np.exp(found.scatter * normals + found.scatter**2 / 2)


def _failed_solves(found: Exploration) -> list[Note]:
    if (unsolved := np.isinf(found.failing.outputs)).any():
        words = "In the pilot, {share:.0%} of the failures were solves that failed."
        return [remark("failed-solves-of-pilot", words, share=unsolved.mean())]
    if count := found.unsolved_wide_samples:
        words = "{count} trial solves failed, far out in the tails. The search took them for failures."
        return [remark("failed-trial-solves", words, count=count)]
    return []


def _bound(found: Exploration) -> float:
    """An upper bound on the probability when subset simulation did not reach the limit."""
    if found.search.has_unexplained_jump or not found.is_settled:
        return BOUND_OF_PLAIN_SAMPLES
    return found.plain_subsets.bound() + 10 * float(found.trial.probabilities.sum())


def _doubt(found: Exploration, *, has_lines: bool) -> str:
    if found.search.has_unexplained_jump or (found.has_missed_a_mode and not has_lines):
        return "the output gives no warning of some ways to fail; give each of them an output of its own"
    if found.scatter > _HOPELESS_SCATTER:
        return "the noise of a field decides too much, and cannot be steered; give the field more modes="
    return "" if found.is_settled else "the pilot did not settle on a limit; try another seed"


def _limits(found: Exploration, question: Question, *, is_sharp: bool) -> tuple[Array, float]:
    """The limits to sample, and roughly the probability of the middle one. One that is sought needs three."""
    probability, wanted = found.subsets.probability(found.limit), question.probability
    if is_sharp and (by_lines := float(found.trial.probabilities.sum())) > probability / 3:
        probability = by_lines
    if found.has_free_noise:
        probability = min(probability * float(np.exp(min(found.scatter, _HOPELESS_SCATTER) ** 2 / 2)), 1.0)
    explored = found.limit + found.alignment.means[-1]
    if wanted is None:
        limits = np.array([question.limit])
        return limits, probability * float(np.exp(np.clip(found.decay * (explored - limits[0]), -2, 2)))
    if not found.decay:
        raise InputError(
            f"the output jumps near a probability of {wanted:g}, so no limit is exceeded just that often; "
            "ask for the probability of a limit instead"
        )
    span = (_SPAN_OF_LINES if is_sharp else _SPAN_OF_SUBSETS) * (1 - wanted)
    return explored + (np.log(probability / wanted) + span * np.array([-1, 0, 1])) / found.decay, wanted


def _notable_modes(found: Exploration) -> np.ndarray:
    by_form = ndtr(-ImportantDirections.of(found.search.modes).distances)
    probabilities = np.maximum(found.trial.probabilities, by_form)
    return np.flatnonzero(probabilities >= _NEGLIGIBLE_MODE * found.trial.probabilities.sum())


def _corrected(pilot: Pilot, found: Exploration, modes: list[Mode]) -> tuple[Index, list[Mode]]:
    """The modes on the finest level on which that costs less than half of the pilot so far."""
    pilot.activity = "correcting the design points on a finer level"

    def is_affordable(index: Index) -> bool:
        solves = _GRADIENTS_OF_A_CORRECTION * len(modes) * found.on(index).dimension
        return solves * pilot.model.cost(index) < pilot.cost / 2

    aligned = zip(found.aligned_levels, found.alignment.means, strict=True)
    if not (
        finer := [
            (index, mean) for index, mean in aligned if index > found.pilot_index and is_affordable(index)
        ]
    ):
        return found.pilot_index, modes
    index, mean = finer[-1]
    corrected = []
    for mode, direction in zip(
        modes,
        found.on(index).widened(ImportantDirections.of(modes).directions, found.pilot_index),
        strict=True,
    ):
        new = descend(
            found.excess(index, found.limit + mean), mode.distance * direction, [], is_on_limit=False
        )
        # One that has slid towards another mode would leave its own failures without a line.
        is_near = new is not None and new.direction @ direction > _CORRECTED_COSINE
        corrected.append(new if new and is_near else mode._replace(direction=direction))
    return index, corrected


def _stage_plan(found: Exploration) -> StagePlan:
    subsets = found.subsets
    count = round(-np.log(subsets.probability(found.limit)) / np.log(STAGE_RATIO) - 0.8)
    masses = float(STAGE_RATIO) ** -np.arange(1, max(count, 0) + 1)
    thresholds, first = np.unique(subsets.exceeded_with(masses, "scores"), return_index=True)
    is_passable, steps = thresholds < subsets.population.scores.max(), subsets.steps_at(masses[first])
    return StagePlan(subsets.score, thresholds[is_passable], steps[is_passable], found.alignment.scatter)


def _failure(found: Exploration, space: Index, modes: Sequence[Mode], limit: float) -> Failure:
    """On the finest level that the pilot has aligned."""
    index = max(found.aligned_levels[-1], space)
    demand = found.on(index)
    if nearest := min(modes, key=lambda mode: mode.distance, default=None):
        (direction,) = demand.widened(nearest.direction[None], space)
        nearest = mode_along(found.excess(index, limit), direction, nearest.distance, nearest.slope)
    if nearest:
        return Failure(index, nearest.distance * nearest.direction, nearest.distance)
    return Failure(index, demand.widened(found.failing.points[-1:], found.pilot_index)[0], None)


def _with_picture(model: Simulator, plan: ProbabilityPlan, failure: Failure) -> Failure:
    plan, fields = replace(plan, failure=failure), None
    if canvas := model.canvas():
        drawn = model.evaluate_with_fields([], plan.failing_sample(model, canvas.level), canvas.level)[1]
        fields = CellMaps.on(canvas, {name: values[0] for name, values in drawn.items()})
    return replace(failure, xi=plan.failing_sample(model, model.max_index).xi[0], fields=fields)
