"""What a pilot run says about a model: whether its levels couple and converge, and what methods cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fenicsuq.estimators.allocation import LIKELY_QMC_RATE
from fenicsuq.estimators.index_sets import TotalDegree, fill
from fenicsuq.estimators.settings import Settings
from fenicsuq.estimators.summary import Estimate, FinishedRun, Summary, squeeze
from fenicsuq.estimators.terms import Layout, Term
from fenicsuq.estimators.truncation import truncation_bias
from fenicsuq.handle import behind
from fenicsuq.model import Array, Index, Simulator
from fenicsuq.notes import places

_INCONSISTENT = 4.0
"""Standard errors, which chance hardly gives even among many outputs."""

_UNCOUPLED = 0.5
"""The share of the output's variance above which a difference, at two solves a sample, saves nothing."""

_SLOW_RATE = 0.25
"""Half of the slowest usual order of convergence."""

_ONE_OUTLIER = 0.6
"""A kurtosis over the number of samples. It is 1 if one sample holds all the variance, and 1/2 for two."""


@dataclass(frozen=True)
class Diagnosis:
    pilot: Summary
    consistency: dict[Index, float]
    """For each index, by how many standard errors the differences up to it miss the mean on it."""
    problems: tuple[str, ...]
    """What is wrong, in words. Empty for a sound model."""
    finest: Index
    """The index that the tolerance is projected to need."""
    seconds: dict[str, float]
    """The projected time of each method on one core."""
    truncation: dict[str, Estimate]
    """For each field with a fixed number of terms, roughly what the missing ones would add to each mean."""


def diagnose(pilot: Summary, wanted: Settings, model: Simulator) -> Diagnosis:
    found = behind(pilot)
    consistency = {position: _inconsistency(found, position) for position in found.mean.differences}
    tolerance = wanted.goal(found.mean.value)
    finest, unreachable = _needed_index(pilot, tolerance, model)
    problems = [*_coupling_problems(pilot, consistency), *_rate_problems(pilot, model)]
    problems += [f"The finest level may be too coarse: {model.how_to_refine(d)}." for d in unreachable]
    index, settings = found.run.layout.max_index, found.run.settings
    truncation = {}
    for name, terms in () if model.is_weighted else model.fixed_terms(index).items():
        value, error = truncation_bias(model, terms, index, pilot.indices[0].samples // 2, settings.seed)
        truncation[name] = Estimate(squeeze(value), squeeze(error))
        worst = int(np.argmax(excess := (np.abs(value) - 2 * error) / tolerance))
        if excess[worst] > 1:
            problems.append(
                f"The terms left out of {name} would change the mean of {pilot.outputs[worst]} by about "
                f'{value[worst]:.1e}, more than the tolerance. With terms="auto" the error covers them.'
            )
    seconds = _projected_seconds(pilot, tolerance, finest, model)
    return Diagnosis(pilot, consistency, tuple(problems), finest, seconds, truncation)


def _inconsistency(pilot: FinishedRun, position: Index) -> float:
    """Each coarser member of a term must have the mean that it has as the finest of its own."""
    samples, term, worst = pilot.estimator.samples, pilot.mean.differences[position], 0.0
    for member, index in enumerate(term.indices[1:], start=1):
        here, there = samples[term].values[member], samples[pilot.mean.differences[index]].values[0]
        error = np.sqrt(here.var(axis=0) / len(here) + there.var(axis=0) / len(there))
        gap = np.abs(here.mean(axis=0) - there.mean(axis=0))
        worst = max(worst, (gap / (error + 1e-9 * np.abs(there).max(axis=0) + 1e-300)).max())
    return float(worst)


def _coupling_problems(pilot: Summary, consistency: dict[Index, float]) -> Iterator[str]:
    if broken := [index for index, score in consistency.items() if score > _INCONSISTENT]:
        yield (
            f"The sum does not telescope at {places(broken)}: a level gives another mean as the coarse "
            "partner than on its own. Its output must depend on its index and its inputs alone."
        )
    column = int(np.argmax(np.atleast_1d(pilot.indices[0].variance)))
    differences = pilot.indices[1:]
    loose = [
        row.index
        for row in differences
        if np.atleast_1d(row.variance)[column] > _UNCOUPLED * np.atleast_1d(row.output_variance)[column] > 0
    ]
    if loose:
        yield (
            f"The levels are badly coupled at {places(loose)}: the difference varies about as much as the "
            "output, so the coarser level saves nothing. Either the levels do not use the same inputs in the "
            "same way (draw no random numbers of your own), or the coarser one is too coarse: then start "
            "from a finer one."
        )
    if heavy := [row.index for row in pilot.indices if np.max(row.kurtosis) > _ONE_OUTLIER * row.samples]:
        yield f"One or two samples hold most of the variance at {places(heavy)}; give runs a larger warmup."


def _rate_problems(pilot: Summary, model: Simulator) -> Iterator[str]:
    for name, alpha, beta in zip(model.direction_names(), *np.atleast_1d(*pilot.rates[:2]), strict=True):
        if alpha < _SLOW_RATE and not beta > 2 * _SLOW_RATE:
            yield f"The differences hardly shrink with the {name} (alpha {alpha:.2f}): it may not converge."


def _needed_index(pilot: Summary, tolerance: Array, model: Simulator) -> tuple[Index, list[int]]:
    """By the pilot's bias and rates; and the directions that end too soon."""
    if model.finest_is_target:
        return model.max_index, []
    needed, unreachable = [], []
    allowed = tolerance / math.sqrt(2) / len(model.max_index)
    for d, (alpha, most) in enumerate(zip(np.atleast_1d(pilot.rates.alpha), model.max_index, strict=True)):
        bias = sum(
            omission.size
            for omission in behind(pilot).mean.discretisation.omissions
            if omission.direction == d
        )
        steps = math.log2(max(np.max(bias / allowed), 1e-9)) / (np.clip(alpha, 0.5, 4) if alpha > 0 else 1)
        level = max(behind(pilot).run.layout.limit[d] + math.ceil(steps), min(most, 2))
        needed.append(min(level, most))
        unreachable += [d] * (level > most > 0)
    return tuple(needed), unreachable


def _projected_seconds(pilot: Summary, tolerance: Array, finest: Index, model: Simulator) -> dict[str, float]:
    """For half the squared tolerance. Indices beyond the pilot follow its rates and the model's costs."""
    run = behind(pilot).run
    layout = Layout(finest, multi_index=True, single_level=False)
    beta = np.clip(np.nan_to_num(np.atleast_1d(pilot.rates.beta), nan=1.0), 0, 8)

    def project(index: Index, plain: bool) -> tuple[float, float, float]:
        """Variance over its budget for random points and for the lattice, and seconds, of one sample."""
        near = tuple(map(min, index, run.layout.limit))
        term = behind(pilot).mean.differences[near]
        held = behind(pilot).estimator.samples[term]
        moments = held.finest if plain else held.difference
        decay = 1.0 if plain else 2.0 ** -np.dot(beta, np.subtract(index, near))
        random = np.max(2 * moments.variance / tolerance**2) * decay
        lattice = np.max(2 * moments.variance_of_mean / tolerance**2) * decay * held.seen**LIKELY_QMC_RATE
        work = _work(Term.plain(index) if plain else layout.difference(index), model) / _work(term, model)
        return random, lattice, run.samples[term].seconds / held.seen * work

    def total(terms: list[tuple[float, float, float]], kind: int) -> float:
        rate = (1.0, LIKELY_QMC_RATE)[kind]
        variances, costs = np.array(terms)[:, kind], np.array(terms)[:, 2]
        shape = (variances / costs) ** (1 / (rate + 1))
        return float(costs @ np.maximum(shape * (shape @ costs) ** (1 / rate), 4))

    simplex = fill([(0,) * len(finest)], TotalDegree([1 / max(most, 1) for most in finest]), 1, finest)
    single, several = [project(finest, plain=True)], [project(index, plain=False) for index in simplex]
    family = "ml" if len(finest) == 1 else "mi"
    return {
        "mc": total(single, 0),
        "qmc": total(single, 1),
        f"{family}mc": total(several, 0),
        f"{family}qmc": total(several, 1),
    }


def _work(term: Term, model: Simulator) -> float:
    return sum(map(model.cost, term.indices))
