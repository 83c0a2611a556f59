"""The functions that run a model."""

from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import Any, Literal

import numpy as np

from fenicsuq.errors import InputError, require_count
from fenicsuq.estimators import settings as choices
from fenicsuq.estimators.diagnosis import diagnose
from fenicsuq.estimators.index_sets import IndexSet
from fenicsuq.estimators.settings import Points, Settings
from fenicsuq.estimators.targets import Target
from fenicsuq.estimators.terms import Term
from fenicsuq.failed_solves import choose_output
from fenicsuq.model import Array, Batch, Comm, Index, Model, Simulator, output_names, simulator_of
from fenicsuq.result import Check, Result
from fenicsuq.runtime.evaluation import SampleEvaluator
from fenicsuq.runtime.executor import Execution, Executor
from fenicsuq.runtime.session import drive
from fenicsuq.runtime.store import Store
from fenicsuq.runtime.tasks import Task
from fenicsuq.sampling.points import PointSet
from fenicsuq.wrapper import Selection


def estimate(
    model: Model,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    output: str | None = None,
    method: str | None = None,
    points: Points = None,
    seed: int = 0,
    target: Target | None = None,
    index: Sequence[int] | int | None = None,
    samples: int | None = None,
    index_set: IndexSet | str | None = None,
    shifts: int | None = None,
    growth: float | None = None,
    continuation: float = 2.0,
    warmup: int | None = None,
    cost: Callable[[Index], float] | Literal["measured"] | None = None,
    max_seconds: float | None = None,
    max_samples: int | None = None,
    skip_failures: bool = False,
    control_variate: bool | None = None,
    extrapolate: bool | None = None,
    store: str | PathLike[str] | None = None,
    comm: Comm | None = None,
    ranks_per_sample: Sequence[int] | int = 1,
    progress: bool | None = None,
) -> Result:
    """Estimate the statistics of a model's outputs. Under MPI, every rank calls it and gets the result.

    Give `tol`, `rtol` or both, or else a fixed number of `samples`. With both, the looser one counts.

    Args:
        model: a model from `ufl_model`, `FunctionModel` or `built_in`.
        tol: the root mean square error allowed on every output, in its own units and with the bias included.
        rtol: the error allowed as a share of each output's size.
        output: the name of the one output to estimate. By default all are.
        method: "mc", "qmc", "mlmc", "mlqmc", "mimc", "miqmc", "adaptive-mimc" or "adaptive-miqmc". The
            default is "mlqmc". With several directions it is that or "adaptive-miqmc", whichever proves
            cheaper.
        points: "random", "lattice", "tent", "sobol", "sobol2", "sobol3", a `Lattice` or a `Sobol`. The
            default is "tent" for a QMC method, which is usually the fastest.
        seed: fixes the result, on any number of ranks.
        target: `StandardDeviation()` or `Exceedance(limit)`, to aim the tolerance at that and not the mean.
        index: seek the answer on this index, so that the error is the sampling error alone.
        samples: in place of a tolerance, take this many samples on each index up to `index`. "mc" and "qmc"
            take them on that index alone.
        index_set: the shape of the set for "mimc" and "miqmc": `TotalDegree()`, which is the default,
            `FullTensor()` or `HyperbolicCross()`.
        shifts: how many random shifts a QMC rule gets. The default is 16.
        growth: the factor by which a QMC rule grows, 1.2 by default. Higher-order rules always double.
        continuation: the run meets a series of looser tolerances on its way, each this many times the next.
        warmup: the number of first samples on each index. By default the coarsest gets 128, and those that
            cost more get fewer.
        cost: a function that gives the cost of a solve on an index, in place of the model's own. With
            "measured" the clock decides, and the seed no longer fixes the result.
        max_seconds: stop after this much wall time, with the estimate so far.
        max_samples: stop after this many samples, with the estimate so far.
        skip_failures: count and leave out the samples that fail, which biases the result.
        control_variate: False keeps the run from subtracting the outputs' quadratic term, which it does where
            that saves work. That needs tent points and at least 16 shifts.
        extrapolate: False keeps the run from adding the well-known part of the bias to the answer.
        store: a file that keeps every sample, and from which the same call resumes. If you leave out
            `points`, `shifts`, `growth`, `control_variate` or `extrapolate`, they stay as the store has them.
        comm: the MPI communicator whose ranks share the samples. By default all ranks do.
        ranks_per_sample: how many ranks solve one sample together, as one number or one for each level.
        progress: whether to show progress on standard error. By default it is shown if that is a terminal.
    """
    simulator = simulator_of(model)
    if output is not None:
        simulator = Selection(simulator, *choose_output(simulator, output))
    settings_given = partial(
        choose_settings,
        simulator,
        tol=tol,
        rtol=rtol,
        method=method,
        points=points,
        seed=seed,
        target=target,
        index=index,
        samples=samples,
        index_set=index_set,
        shifts=shifts,
        growth=growth,
        continuation=continuation,
        warmup=warmup,
        cost=cost,
        max_seconds=max_seconds,
        max_samples=max_samples,
        skip_failures=skip_failures,
        control_variate=control_variate,
        extrapolate=extrapolate,
    )
    settings_given(None)  # A slip is refused before it can leave an empty store behind.
    how = Execution.checked(simulator, store, comm, ranks_per_sample, progress, max_seconds)
    with Executor(how) as executor:
        return Result(drive(executor, simulator, *settings_given(executor.read(Store.settings))))


def choose_settings(
    model: Simulator,
    stored: Settings | None,
    *,
    method: str | None = None,
    points: Points = None,
    shifts: int | None = None,
    growth: float | None = None,
    control_variate: bool | None = None,
    extrapolate: bool | None = None,
    index: Sequence[int] | int | None = None,
    index_set: IndexSet | str | None = None,
    **others: Any,
) -> tuple[Settings, PointSet]:
    """From the arguments of `estimate`, and the settings of the run that is being resumed."""
    finest = model.max_index
    rule, sampling = choices.choose_sampling(
        method, points, shifts, growth, finest, control_variate, extrapolate, stored
    )
    if index is None and (others.get("samples") is not None or model.finest_is_target):
        index = finest
    settings = Settings(
        **sampling,
        **others,
        index=None if index is None else choices.choose_index(index, finest),
        index_set=choices.choose_index_set(index_set, finest),
        may_take_diagonal=method is None and index is None and sum(map(bool, finest)) > 1,
    )
    return settings, rule


def solve(model: Model, index: Sequence[int] | int | None = None) -> dict[str, float]:
    """Solve once with all inputs 0, and return the outputs by name.

    Args:
        model: a model from `ufl_model`, `FunctionModel` or `built_in`.
        index: the level or index to solve on. The default is the finest.
    """
    simulator = simulator_of(model)
    chosen = choices.choose_index(model.max_index if index is None else index, model.max_index)
    values = simulator.evaluate([chosen], Batch(np.zeros((1, simulator.dimension(chosen)))))[0, 0]
    return dict(zip(output_names(simulator.output_names(), len(values)), values.tolist(), strict=True))


def replay(
    model: Model,
    index: Sequence[int] | int,
    sample: int,
    *,
    method: str | None = None,
    points: Points = None,
    seed: int = 0,
    shifts: int | None = None,
    partner: Sequence[int] | int | None = None,
) -> dict[Index, Array]:
    """Solve one sample of a run again, and let any exception of the model through.

    It returns the outputs on `index` and on each coarser index that the sample was also solved on.

    Args:
        model: the model of the run.
        index: the sample's index, as a `SampleError` gives it.
        sample: the sample's number, as a `SampleError` gives it.
        method: the method that was given to `estimate`, if any.
        points: the points that were given to `estimate`, if any.
        seed: the seed of the run.
        shifts: the number of shifts that was given to `estimate`, if any.
        partner: the coarser index of the sample, if the message of the `SampleError` names one.
    """
    simulator = simulator_of(model)
    require_count("sample", sample, least=0)
    rule, sampling = choices.choose_sampling(method, points, shifts, None, model.max_index)
    settings = Settings(**sampling, seed=seed, samples=1)
    layout, finest = settings.layout(model.max_index), choices.choose_index(index, model.max_index)
    term = layout.difference(layout.position(finest))
    if partner is not None:
        term = Term((finest, choices.choose_index(partner, model.max_index)), (1, -1))
    elif layout.single_level:
        term = Term.plain(finest)
    elif term.finest != finest:
        raise InputError(f"{settings.method} never visits the index {finest}; name the method of the run")
    batch = SampleEvaluator(simulator, settings, rule).batch(Task(term, range(sample, sample + 1)))
    return dict(zip(term.indices, simulator.evaluate(term.indices, batch)[:, 0], strict=True))


def check(
    model: Model,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    samples: int = 64,
    index: Sequence[int] | int | None = None,
    seed: int = 0,
    comm: Comm | None = None,
) -> Check:
    """A short pilot for a new model: do its levels converge and couple, and what would each method cost?

    Args:
        model: a model from `ufl_model`, `FunctionModel` or `built_in`.
        tol: the tolerance for which the costs are projected, in the outputs' units.
        rtol: that tolerance as a share of each output's size. With neither, it is 1e-3.
        samples: how many samples to take on each index, at least 32.
        index: the finest index to try. By default the pilot tries four levels, or three in each of several
            directions.
        seed: fixes the samples.
        comm: the MPI communicator whose ranks share the samples. By default all ranks do.
    """
    simulator = simulator_of(model)
    require_count("samples", samples, least=32)
    if tol is None and rtol is None:
        rtol = 1e-3
    wanted = Settings("mlmc", "random", 1, tol=tol, rtol=rtol)
    is_multi_index = len(model.max_index) > 1
    if index is None:
        index = [min(most, 2 if is_multi_index else 3) for most in model.max_index]
    # Eight shifts: the same samples then show both the variance and what a lattice gains on it.
    method = "miqmc" if is_multi_index else "mlqmc"
    pilot = estimate(
        model, method=method, points="lattice", index=index, samples=samples, shifts=8, seed=seed, comm=comm
    )
    return Check(**vars(diagnose(pilot, wanted, simulator)))
