"""Reading a store, whatever kind of run it holds."""

from dataclasses import replace
from os import PathLike

import numpy as np

from fenicsuq.analyses.rare.plan import ProbabilityPlan
from fenicsuq.analyses.rare.result import Probability, ProbabilityAnswer
from fenicsuq.analyses.record import decode
from fenicsuq.analyses.sobol.pick_freeze import SensitivityPlan
from fenicsuq.analyses.sobol.result import Sensitivity, SensitivityAnswer
from fenicsuq.result import Result
from fenicsuq.runtime.store import Store


def load(store: str | PathLike[str]) -> Result | Probability | Sensitivity:
    """Read the result in a store, with all its samples. This needs neither the model nor DOLFINx.

    Args:
        store: the file that was given to `estimate`, `probability` or `sensitivity` as its `store`.
    """
    with Store(store, write=False) as opened:
        run = opened.load(np.inf)
    if not run.model.analysis:
        return Result(run)
    kinds: list[type[ProbabilityPlan | SensitivityPlan]] = [ProbabilityPlan, SensitivityPlan]
    plan = decode(kinds, run.model.analysis, store)
    if not run.model.origin:  # Format 2 has the first level in the plan alone.
        levels = plan.sampling if isinstance(plan, ProbabilityPlan) else plan
        run.model = replace(run.model, origin=(levels.first_level if levels else 0,))
    if isinstance(plan, ProbabilityPlan):
        return Probability(ProbabilityAnswer(plan, Result(run)))
    return Sensitivity(SensitivityAnswer(plan, Result(run)))
