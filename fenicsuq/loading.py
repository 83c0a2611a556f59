"""Reading a store, whatever kind of run it holds."""

from os import PathLike

import numpy as np

from fenicsuq.analyses.rare.plan import ProbabilityPlan
from fenicsuq.analyses.rare.result import Probability, ProbabilityAnswer
from fenicsuq.analyses.sobol.pick_freeze import SensitivityPlan
from fenicsuq.analyses.sobol.result import Sensitivity, SensitivityAnswer
from fenicsuq.analyses.study import decode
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
    record = decode(kinds, run.model.analysis, store)
    if isinstance(record, ProbabilityPlan):
        return Probability(ProbabilityAnswer(run.model.name, record, Result(run), run.seconds))
    return Sensitivity(SensitivityAnswer(run.model.name, record, Result(run), run.seconds))
