"""`sensitivity`: a pilot, the maps, and then the run for the indices."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from fenicsuq.analyses.pilot_level import choose_pilot_level, first_level
from fenicsuq.analyses.sobol.groups import Groups, StatedGroups, choose_groups, noise_by_group
from fenicsuq.analyses.sobol.maps import with_maps
from fenicsuq.analyses.sobol.pick_freeze import (
    POINTS,
    PickFreeze,
    PickFreezeDesign,
    Scales,
    SensitivityPlan,
    parts_and_variances,
)
from fenicsuq.analyses.sobol.result import Sensitivity, SensitivityAnswer
from fenicsuq.analyses.study import Options, Study
from fenicsuq.errors import InputError
from fenicsuq.estimators.settings import point_set
from fenicsuq.model import Batch, Model
from fenicsuq.notes import Note, remark
from fenicsuq.runtime.pilot import Pilot
from fenicsuq.sampling.inputs import from_uniform
from fenicsuq.sampling.points import Stream
from fenicsuq.wrapper import diagonal, seeded_noise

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
    tol: float | None = 0.01,
    groups: StatedGroups | None = None,
    seed: int = 0,
    *,
    rtol: float | None = None,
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
        rtol: an error that will also do, as a share of each index. Of the two tolerances, the looser counts.
        maps: whether to estimate each field's correlation with the output, over the mesh.
        skip_failures: count and leave out the samples that fail, which biases the result.
        options: as for `estimate`: `index`, `method`, `points`, `index_set`, `shifts`, `growth`,
            `continuation`, `warmup`, `cost`, `max_seconds`, `max_samples`, `control_variate`, `store`,
            `comm`, `ranks_per_sample` and `progress`.
    """
    with Study(model, output, seed, tol, rtol, **options) as study:
        asked = SensitivityPlan(subject=study.subject, groups=choose_groups(study.model, groups))
        plan = study.settle(asked, partial(_make_plan, study, asked, groups, skip_failures))
        if not plan.is_finished:
            return Sensitivity(SensitivityAnswer(plan, study.without_samples(plan)))
        if maps and (plan.maps is None or plan.are_maps_stopped) and (canvas := study.model.canvas()):
            plan = with_maps(study, plan, canvas)
        products, share = PickFreeze(study, plan, skip_failures), _MARGIN
        for _ in range(_MOST_RUNS):
            aims = tol and share * tol, rtol and share * rtol
            run = study.run(products, *aims, usual_points=POINTS, skip_failures=skip_failures)
            answer = SensitivityAnswer(plan, run)
            if answer.converged or not run.converged:
                break
            share *= max(_MARGIN / answer.worst, 0.1)
    return Sensitivity(answer)


def _make_plan(
    study: Study, asked: SensitivityPlan, stated: StatedGroups | None, skip_failures: bool, pilot: Pilot
) -> SensitivityPlan:
    model, groups, rng = study.model, asked.groups, study.rng()
    noise = noise_by_group(model, stated, groups)
    first = choose_pilot_level(pilot, study.top, _PILOT_MISFIT, rng)
    index, design = diagonal(study.top)[first.level], PickFreezeDesign(model, groups, noise, skip_failures)
    pilot.activity = "first guesses of the indices"
    for count in _PILOT_SAMPLES:
        stream = Stream(study.subject.seed, ())
        xi = from_uniform(
            model.inputs, point_set(POINTS).uniform(stream, range(count), 2 * model.dimension(index))
        )
        (outputs,) = design(pilot.solve, [index], Batch(xi, seeded_noise(rng.integers(2**63, size=count))))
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
    ratios = np.divide(first.stds, first.stds[0]) if min(first.stds) > 0 else np.ones(len(first.stds))
    means = np.add(first.means, ratios * (mean - first.means[0]))
    return replace(
        asked,
        noise=noise,
        first_level=first_level(first.level, study.top),
        scales=Scales(first.level, means.tolist(), (ratios * std).tolist()),
        guesses=guesses.tolist(),
        variance_weight=weight,
        notes=[*_notes(groups, model.dimension(model.max_index))],
    )


def _notes(groups: Groups, inputs: int) -> Iterator[Note]:
    if (covered := len(set().union(*groups.values()))) < inputs:
        words = "{left:,} of the {inputs:,} inputs are in no group. They vary all the same."
        yield remark("ungrouped-inputs", words, left=inputs - covered, inputs=inputs)
    if covered < sum(map(len, groups.values())):
        words = "Some groups share inputs, so their first-order indices may add up to more than 1."
        yield remark("overlapping-groups", words)
