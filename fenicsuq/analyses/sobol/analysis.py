"""`sensitivity`: a pilot, the maps, and then the run for the indices."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from fenicsuq.analyses.crew import CutShort
from fenicsuq.analyses.pilot_level import choose_pilot_level, diagonal, first_level
from fenicsuq.analyses.sobol.groups import Groups, StatedGroups, choose_groups, noise_by_group
from fenicsuq.analyses.sobol.maps import correlation_maps
from fenicsuq.analyses.sobol.pick_freeze import (
    PickFreeze,
    PickFreezeDesign,
    Scales,
    SensitivityPlan,
    parts_and_variances,
)
from fenicsuq.analyses.sobol.result import Sensitivity, SensitivityAnswer
from fenicsuq.analyses.solves import seeded_noise
from fenicsuq.analyses.study import Options, Study
from fenicsuq.errors import InputError
from fenicsuq.estimators.settings import point_set
from fenicsuq.model import Batch, Model
from fenicsuq.sampling.inputs import from_uniform
from fenicsuq.sampling.points import Stream

_POINTS = "sobol"
"""On these products of outputs they leave half the error of a lattice."""
_PILOT_MISFIT = 0.3  # loose, since a poor guess of an index costs samples and no accuracy
_PILOT_SAMPLES = (128, 2048)
"""The second is for an output that hardly varied in the first."""
_LEAST_DIFFERENT = 16  # pairs of outputs, for a variance to divide by
_MARGIN = 0.92
"""For the pilot's error in the variance, by which the driver's errors are divided."""
_WEIGHT_PER_DOUBT, _LEAST_WEIGHT = 4, 0.1  # the variance matters as far as a guess may be off: four errors
_MOST_RUNS = 4  # a variance that keeps growing with the samples may be infinite


def sensitivity(
    model: Model,
    output: str | None = None,
    tol: float = 0.01,
    groups: StatedGroups | None = None,
    seed: int = 0,
    *,
    maps: bool = True,
    skip_failures: bool = False,
    **options: Unpack[Options],
) -> Sensitivity:
    """The share of an output's variance that each input causes. Under MPI, every rank calls it.

    Args:
        model: a model from `ufl_model`, `FunctionModel` or `built_in`.
        output: the name of the output, if the model has several.
        tol: the root mean square error allowed on every Sobol' index, with the bias included.
        groups: by a name of your choice, the columns of `xi` that count as one input, or the names of
            fields and parameters. By default each field and parameter is a group, or else each column.
        seed: fixes the result, on any number of ranks.
        maps: whether to estimate each field's correlation with the output, over the mesh.
        skip_failures: count and leave out the samples that fail, which biases the result.
        options: as for `estimate`: `index`, `method`, `points`, `shifts`, `growth`, `warmup`, `cost`,
            `max_seconds`, `max_samples`, `store`, `comm`, `ranks_per_sample` and `progress`.
    """
    if options.get("points") is None and options.get("method") is None:
        options["points"] = _POINTS
    study = Study(model, output, seed, tol, None, **options)
    chosen = choose_groups(study.model, groups)
    plan = study.stored(
        SensitivityPlan, lambda stored: (stored.subject, stored.groups) == (study.subject, chosen)
    )
    try:
        plan = plan or study.crew.lead(partial(_pilot, study, groups, chosen, skip_failures))
        if maps and plan.maps is None and (canvas := study.model.canvas()):
            found, note, cost = correlation_maps(study, canvas, plan.first_level, plan.scales)
            plan = replace(plan, maps=found, note_on_maps=note, cost=plan.cost + cost)
    except CutShort as cause:
        unknown = SensitivityPlan(study.subject, chosen, {}, 0, Scales(0, [], []), [np.nan] * 2 * len(chosen))
        return Sensitivity(SensitivityAnswer(model.name, unknown, None, study.seconds, str(cause)))

    plan = replace(plan, tol=tol)
    swaps, aim = PickFreeze(study.model, study.column, study.top, plan, skip_failures), _MARGIN * tol
    for _ in range(_MOST_RUNS):
        run = study.run(swaps, aim, skip_failures=skip_failures)
        answer = SensitivityAnswer(model.name, plan, run, study.seconds)
        if answer.converged or not run.converged:
            break
        aim *= max(_MARGIN * tol / answer.errors.max(), 0.1)
    return Sensitivity(answer)


def _pilot(study: Study, stated: StatedGroups | None, groups: Groups, skip_failures: bool) -> SensitivityPlan:
    model, crew, rng = study.model, study.crew, study.rng()
    noise = noise_by_group(model, stated, groups)
    pilot = choose_pilot_level(crew, study.top, _PILOT_MISFIT, rng)
    index, swap = diagonal(study.top)[pilot.level], PickFreezeDesign(model, groups, noise, skip_failures)
    crew.activity = "first guesses of the indices"
    for count in _PILOT_SAMPLES:
        stream = Stream(study.subject.seed, ())
        xi = from_uniform(
            model.inputs, point_set(_POINTS).uniform(stream, range(count), 2 * model.dimension(index))
        )
        (outputs,) = swap(crew.solve, [index], Batch(xi, seeded_noise(rng.integers(2**63, size=count))))
        outputs = outputs[np.isfinite(outputs).all(axis=1)]
        different = np.sum(np.abs(outputs[:, 0] - outputs[:, 1]) > 1e-12 * np.abs(outputs[:, 0]))
        if different >= _LEAST_DIFFERENT:
            break
    else:
        raise InputError(
            f"the output {study.subject.output!r} varied in only {different} of {count:,} pairs of samples, "
            "so it has no variance to share out; choose an output that depends on the inputs"
        )
    mean, std = float(outputs.mean()), float(outputs.std())
    parts, variances = parts_and_variances((outputs - mean) / std)
    guesses = np.clip(parts.mean(axis=0) / np.maximum(variances.mean(axis=0), 1e-12), 0, 1)
    doubt = (parts - guesses * variances).std(axis=0).max() / len(outputs) ** 0.5
    weight = float(np.clip(_WEIGHT_PER_DOUBT * doubt, _LEAST_WEIGHT, 1))
    ratios = np.divide(pilot.stds, pilot.stds[0]) if min(pilot.stds) > 0 else np.ones(len(pilot.stds))
    means = np.add(pilot.means, ratios * (mean - pilot.means[0]))
    scales = Scales(pilot.level, means.tolist(), (ratios * std).tolist())
    first = first_level(pilot.level, study.top)
    notes = _notes(groups, model.dimension(model.max_index))
    return SensitivityPlan(
        study.subject, groups, noise, first, scales, guesses.tolist(), weight, crew.cost, notes=notes
    )


def _notes(groups: Groups, inputs: int) -> list[str]:
    covered, notes = len(set().union(*groups.values())), []
    if covered < inputs:
        notes.append(
            f"{inputs - covered:,} of the {inputs:,} inputs are in no group. They vary all the same."
        )
    if covered < sum(map(len, groups.values())):
        notes.append("Some groups share inputs, so their first-order indices may add up to more than 1.")
    return notes
