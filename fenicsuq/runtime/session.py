"""One run: the driver, joined to the executor, its store and a line of progress."""

import platform
import sys
from contextlib import closing
from dataclasses import replace
from functools import cache
from importlib import metadata

import numpy as np

from fenicsuq.estimators.driver import Driver
from fenicsuq.estimators.run import ModelCard, Run
from fenicsuq.estimators.samples import KEPT_BYTES, Samples
from fenicsuq.estimators.settings import Settings
from fenicsuq.model import Simulator
from fenicsuq.runtime.evaluation import SampleEvaluator
from fenicsuq.runtime.executor import Executor
from fenicsuq.runtime.progress import Progress
from fenicsuq.runtime.sampler import PlanSampler
from fenicsuq.sampling.points import PointSet


def drive(
    executor: Executor,
    model: Simulator,
    settings: Settings,
    points: PointSet,
    *,
    is_stored: bool = True,
    share_of_time: float = 1.0,
) -> Run:
    """Every rank calls this, and gets the run."""
    evaluator = SampleEvaluator(model, settings, points)

    def lead() -> Run:
        run, store, notes = new_run(executor, model, settings), executor.store if is_stored else None, []
        if settings.target and run.model.outputs:
            run.columns(settings.target.output)
        with closing(Progress(run, executor.how.progress)) as progress:
            evaluator.before_set_up = progress.begin_set_up
            sampler = PlanSampler(run, executor, evaluator, store, progress)
            if store:
                store.resume(run, model)
                notes = sampler.confirm(store.blocks(run), store.doubt) if run.samples else []
            Driver(model, run, sampler).drive(progress.observe)

        run.seconds = executor.seconds
        card = ModelCard.of(model)  # Its notes may have grown with the levels that it built.
        run.model = replace(card, notes=(*card.notes, *notes))
        if callable(run.settings.cost):
            run.settings = replace(run.settings, cost="user")
        if store:
            store.save(run)
        return run

    return executor.lead(evaluator, lead, share_of_time)


def new_run(executor: Executor, model: Simulator, settings: Settings) -> Run:
    # Another target than the mean is judged from the values themselves, so it needs them all.
    samples = Samples(settings.shifts, np.inf if settings.target else KEPT_BYTES)
    return Run(ModelCard.of(model), settings, samples, environment=_environment(executor.ranks))


@cache
def own_version() -> str:
    return metadata.version("fenicsuq")


def _environment(ranks: int) -> dict[str, str]:
    loaded = {
        name: sys.modules.get(name) for name in ("numpy", "scipy", "numba", "dolfinx", "petsc4py", "mpi4py")
    }
    versions = {name: str(module.__version__) for name, module in loaded.items() if module}
    return {"fenicsuq": own_version(), "python": platform.python_version(), **versions, "ranks": str(ranks)}
