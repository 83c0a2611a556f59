"""Reading a store, whatever kind of run it holds."""

from dataclasses import replace
from os import PathLike

import numpy as np

from fenicsuq.analyses.rare.plan import Plan
from fenicsuq.analyses.rare.result import Probability, Risk
from fenicsuq.analyses.sobol.result import Indices, Sensitivity
from fenicsuq.analyses.sobol.swaps import Survey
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
    kinds: list[type[Plan | Survey]] = [Plan, Survey]
    record = decode(kinds, run.model.analysis, store)
    if not run.model.origin:  # Older stores have the first level in their record alone.
        levels = record.sampling if isinstance(record, Plan) else record
        run.model = replace(run.model, origin=(levels.first_level if levels else 0,))
    if isinstance(record, Plan):
        return Probability(Risk(run.model.name, record, Result(run), run.seconds))
    return Sensitivity(Indices(run.model.name, record, Result(run), run.seconds))
