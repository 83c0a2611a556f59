"""`probability`: a pilot, and then one run by lines or by subset simulation."""

import math
from dataclasses import replace
from typing import Unpack

from fenicsuq.analyses.crew import CutShort
from fenicsuq.analyses.rare.pilot import make_plan
from fenicsuq.analyses.rare.plan import ProbabilityPlan, Question
from fenicsuq.analyses.rare.result import ROOT_ERROR, Probability, ProbabilityAnswer
from fenicsuq.analyses.rare.samplers import LineSampler, SubsetSampler
from fenicsuq.analyses.rare.subset_simulation import LEAST_PROBABILITY
from fenicsuq.analyses.study import Options, Study
from fenicsuq.errors import InputError, require_finite
from fenicsuq.model import Model

_SHARE_BESIDE_INTERPOLATION = 0.9
_LEAST_RTOL = 5e-4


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
        options: as for `estimate`: `index`, `method`, `points`, `shifts`, `growth`, `warmup`, `cost`,
            `max_seconds`, `max_samples`, `store`, `comm`, `ranks_per_sample` and `progress`.
    """
    question = _question(above, below, above_with, below_with, bool(count_failed_solves))
    study = Study(model, output, seed, tol, rtol, **options)
    if rtol is not None and not _LEAST_RTOL <= rtol < 1:
        raise InputError(f"rtol must be at least {_LEAST_RTOL:g} and below 1, such as 0.1, not {rtol:g}")
    plan = study.stored(
        ProbabilityPlan, lambda stored: (stored.subject, stored.question) == (study.subject, question)
    )
    try:
        plan = plan or study.crew.lead(lambda: make_plan(study, question))
    except CutShort as cause:
        return Probability(
            ProbabilityAnswer(
                model.name, ProbabilityPlan(study.subject, question), None, study.seconds, str(cause)
            )
        )
    plan, run, sampling = replace(plan, tol=tol, rtol=rtol), None, plan.sampling
    if sampling is None and options.get("store") is not None:
        plan = replace(plan, notes=[*plan.notes, "No samples were needed, so no store was written."])
    if sampling is not None:
        share = 1.0 if question.probability is None else _SHARE_BESIDE_INTERPOLATION
        aims = tol and share * tol, rtol and share * math.sqrt(rtol**2 - ROOT_ERROR**2)
        parts = study.model, study.column, study.top, plan, sampling
        if sampling.lines:
            run = study.run(LineSampler(*parts, sampling.lines), *aims)
        elif sampling.stages:
            method = (options.get("method") or "mlmc").replace("qmc", "mc")
            run = study.run(SubsetSampler(*parts, sampling.stages), *aims, method=method, points="random")
            if "qmc" in (options.get("method") or "") or options.keys() & {"points", "shifts", "growth"}:
                plan = replace(
                    plan, notes=[*plan.notes, "Subset simulation takes random points, and no QMC rule."]
                )
    return Probability(ProbabilityAnswer(model.name, plan, run, study.seconds))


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
