"""`probability`: a pilot, and then one run by lines or by subset simulation."""

import math
from dataclasses import replace
from functools import partial
from typing import Unpack

from fenicsuq.analyses.rare.pilot import make_plan
from fenicsuq.analyses.rare.plan import ProbabilityPlan, Question
from fenicsuq.analyses.rare.result import ROOT_ERROR, Probability, ProbabilityAnswer
from fenicsuq.analyses.rare.samplers import LineSampler, SubsetSampler
from fenicsuq.analyses.rare.subset_simulation import LEAST_PROBABILITY
from fenicsuq.analyses.study import Options, Study
from fenicsuq.errors import InputError, require_finite
from fenicsuq.model import Model
from fenicsuq.notes import remark

_SHARE_BESIDE_INTERPOLATION = 0.9  # of the tolerance, where a limit is interpolated between three
_LEAST_RTOL = 5e-4  # just above what the roots along the lines may leave


def probability(
    model: Model,
    above: float | None = None,
    output: str | None = None,
    rtol: float | None = 0.1,
    seed: int = 0,
    *,
    below: float | None = None,
    above_with: float | None = None,
    below_with: float | None = None,
    tol: float | None = None,
    count_failed_solves: bool = False,
    **options: Unpack[Options],
) -> Probability:
    """The probability of failure, however small, with an error that includes the bias of the mesh.

    Give one of `above`, `below`, `above_with` and `below_with`. Under MPI, every rank calls it.

    Args:
        model: a model from `ufl_model`, `FunctionModel` or `built_in`.
        above: the structure fails if the output is above this limit.
        output: the name of the output, if the model has several.
        rtol: the root mean square error allowed, as a share of the probability.
        seed: fixes the result, on any number of ranks.
        below: the structure fails if the output is below this limit.
        above_with: seek the limit above which the output lies with this probability.
        below_with: seek the limit below which the output lies with this probability.
        tol: an absolute error that will also do. Of the two tolerances, the looser counts.
        count_failed_solves: a sample whose solve fails is a failure of the structure, as where it collapses.
            Otherwise such a sample raises a `SampleError`.
        options: as for `estimate`: `index`, `method`, `points`, `index_set`, `shifts`, `growth`,
            `continuation`, `warmup`, `cost`, `max_seconds`, `max_samples`, `control_variate`, `store`,
            `comm`, `ranks_per_sample` and `progress`.
    """
    question = _question(above, below, above_with, below_with, bool(count_failed_solves))
    study = Study(model, output, seed, tol, rtol, **options)
    if rtol is not None and not _LEAST_RTOL <= rtol < 1:
        raise InputError(f"rtol must be at least {_LEAST_RTOL:g} and below 1, such as 0.1, not {rtol:g}")
    with study:
        asked = ProbabilityPlan(subject=study.subject, question=question)
        plan = study.settle(asked, partial(make_plan, study, asked))
        if (sampling := plan.sampling) is None:
            return Probability(ProbabilityAnswer(plan, study.without_samples(plan)))
        share = 1.0 if question.probability is None else _SHARE_BESIDE_INTERPOLATION
        aims = tol and share * tol, rtol and share * math.sqrt(rtol**2 - ROOT_ERROR**2)
        # The pilot has aligned the levels along the diagonal, so other indices fail at very different rates.
        method = options.get("method") or "mlqmc"
        if sampling.lines:
            run = study.run(LineSampler(study, plan, sampling, sampling.lines), *aims, method=method)
        else:
            assert sampling.stages is not None
            sampler = SubsetSampler(study, plan, sampling, sampling.stages)
            run = study.run(sampler, *aims, method=method.replace("qmc", "mc"), points="random")
            if "qmc" in (options.get("method") or "") or options.get("points") not in (None, "random"):
                note = remark("random-points", "Subset simulation takes random points, and no QMC rule.")
                plan = replace(plan, notes=[*plan.notes, note])
    return Probability(ProbabilityAnswer(plan, run))


def _question(
    above: float | None, below: float | None, above_with: float | None, below_with: float | None, counts: bool
) -> Question:
    stated = {"above": above, "below": below, "above_with": above_with, "below_with": below_with}
    given = {name: number for name, number in stated.items() if number is not None}
    if len(given) != 1:
        raise InputError(
            "say what failure is with one of above=LIMIT and below=LIMIT, or seek the limit with one of "
            "above_with=PROBABILITY and below_with=PROBABILITY"
        )
    ((name, number),) = given.items()
    require_finite(name, number)
    sign = 1.0 if name.startswith("above") else -1.0
    if not name.endswith("with"):
        return Question(sign, sign * float(number), None, counts)
    if not (least := 1000 * LEAST_PROBABILITY) * 0.999 <= number <= 0.5:
        raise InputError(f"{name} must be a probability from {least:g} to 0.5, not {number:g}")
    return Question(sign, None, float(number), counts)
