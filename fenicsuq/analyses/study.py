"""One call of an analysis: its options, its pilot or what a store has kept of that, and its runs.

An analysis is a pilot that fills in a `Record`, and an `AnalysisModel` whose means give the answer:

    with Study(model, output, seed, tol, rtol, **options) as study:
        record = study.settle(MyRecord(subject=study.subject), explore)
        run = study.run(MyModel(study, record), tol, rtol)
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from copy import copy
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
from scipy.special import ndtr

from fenicsuq.analyses.record import Record, Subject, decode, encode
from fenicsuq.api import choose_settings
from fenicsuq.errors import InputError, require_choice, require_positive
from fenicsuq.estimators.index_sets import IndexSet
from fenicsuq.estimators.run import Run, Stop
from fenicsuq.estimators.settings import Points, choose_index
from fenicsuq.failed_solves import OneOutput, choose_output
from fenicsuq.model import Array, Batch, Comm, Index, Model, Simulator, simulator_of
from fenicsuq.notes import places
from fenicsuq.result import Result
from fenicsuq.runtime.executor import Execution, Executor
from fenicsuq.runtime.pilot import Pilot, PilotEvaluator, Stopped
from fenicsuq.runtime.progress import StatusLine
from fenicsuq.runtime.session import drive, new_run
from fenicsuq.runtime.store import Store
from fenicsuq.sampling.inputs import from_uniform
from fenicsuq.sampling.points import RANDOM_POINTS, Stream
from fenicsuq.wrapper import Wrapper

_WIDE_SAMPLES, _WIDE_RANGE = 32, 6.0  # each input is then beyond 3 standard deviations in a quarter of them
_OF_THE_EXECUTION = ("store", "comm", "ranks_per_sample", "progress")


class Options(TypedDict, total=False):
    """The arguments of `estimate` that an analysis takes too."""

    index: Sequence[int] | int | None
    method: str | None
    points: Points
    index_set: IndexSet | str | None
    shifts: int | None
    growth: float | None
    continuation: float
    warmup: int | None
    cost: Callable[[Index], float] | Literal["measured"] | None
    max_seconds: float | None
    max_samples: int | None
    control_variate: bool | None
    store: str | PathLike[str] | None
    comm: Comm | None
    ranks_per_sample: Sequence[int] | int
    progress: bool | None


class Study(Executor):
    def __init__(
        self,
        model: Model,
        output: str | None,
        seed: int,
        tol: float | None,
        rtol: float | None,
        **options: Unpack[Options],
    ):
        given: dict[str, Any] = dict(options)
        for name in given:
            require_choice("option", name, Options.__annotations__)
        if tol is None and rtol is None:
            raise InputError("an analysis needs a tolerance")
        self.model = simulator_of(model)
        self.tolerances: dict[str, Any] = {"tol": tol, "rtol": rtol}
        how = {name: given.pop(name) for name in _OF_THE_EXECUTION if name in given}
        self.options: dict[str, Any] = given | {"seed": seed}
        # Now, so that a slip is refused before the pilot.
        self._settings, _ = choose_settings(self.model, None, **self.options, **self.tolerances)
        super().__init__(Execution.checked(self.model, **how, max_seconds=options.get("max_seconds")))
        if callable(cost := options.get("cost")):
            self.model, self.options["cost"] = _with_cost(self.model, cost), None
        index, finest = options.get("index"), self.model.max_index
        self.top = finest if index is None else choose_index(index, finest)
        if not self.model.dimension(finest):
            raise InputError(f"the model {model.name!r} has no random input; give it a field or a parameter")
        self.column, name = choose_output(self.model, output)
        self.subject = Subject(name, None if index is None else list(self.top), seed)
        self._stop: Stop | None = None

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.subject.seed)

    def settle[R: Record](self, question: R, explore: Callable[[Pilot], R]) -> R:
        """What the pilot finds, or has found before. If it is stopped, that is the bare `question`."""
        question = replace(question, **self.tolerances)

        def lead() -> R | Stop:
            with closing(StatusLine(self.how.progress)) as line:
                try:
                    return self._explore(question, explore, Pilot(self, self.model, line))
                except Stopped as stopped:
                    return stopped.stop

        found = self.lead(PilotEvaluator(self.model, self.column), lead)
        if isinstance(found, str):
            self._stop = found
            return question
        return found

    def without_samples(self, record: Record) -> Result:
        """The run of an analysis that ends with its pilot."""
        return Result(self._empty_run(record))

    def _empty_run(self, record: Record) -> Run:
        run = new_run(self, _Analysed(self, record), self._settings)
        return replace(run, stop=self._stop or "unfinished", seconds=self.seconds)

    def _explore[R: Record](self, question: R, explore: Callable[[Pilot], R], pilot: Pilot) -> R:
        if self.store:
            stored = self._stored(self.store, question)
            self.store.claim(_Analysed(self, question))
            pilot.confirm(*(wide := self._wide_samples()))
            if stored and stored.is_finished:
                return replace(stored, **self.tolerances)
            self.store.save(self._empty_run(question))
            pilot.solve(*wide)
            pilot.cost = 0.0  # It steers the pilot, whose result must not depend on a store.
        found = replace(explore(pilot), cost=pilot.cost, is_finished=True, **self.tolerances)
        if self.store:
            self.store.save(self._empty_run(found))
        return found

    def _stored[R: Record](self, store: Store, question: R) -> R | None:
        if (text := store.analysis()) is None:
            return None
        if (record := decode([type(question)], text, store.path)).asked() != question.asked():
            raise InputError(
                f"the store {store.path} answers another question; ask with the same output, seed, index, "
                "and limit or groups, or choose a new file"
            )
        return record

    def _wide_samples(self) -> tuple[list[Index], Batch]:
        """A store is also known by these, since a way to fail can change where no stored sample lies."""
        zero = (0,) * len(self.top)
        uniform = RANDOM_POINTS.uniform(Stream(0, ()), range(_WIDE_SAMPLES), self.model.dimension(zero))
        return [zero], Batch(from_uniform(self.model.inputs, ndtr(_WIDE_RANGE * (2 * uniform - 1))))

    def run(
        self,
        wrapper: Wrapper,
        tol: float | None,
        rtol: float | None = None,
        *,
        usual_points: str | None = None,
        share_of_time: float = 1.0,
        **changes: Any,
    ) -> Result:
        """The mean of a wrapper's outputs, which is stored if it has an `analysis`.

        `changes` replace options. `usual_points` replace only the default of a new QMC run.
        """
        is_stored = bool(wrapper.analysis)
        stored, options = self.read(Store.settings) if is_stored else None, self.options | changes
        options["index"] = None if self.subject.index is None else wrapper.max_index
        if not (stored or options.get("points")) and "qmc" in (options.get("method") or "qmc"):
            options["points"] = usual_points
        # An analysis is no linear function of its wrapper's means, so their bias is judged but not removed.
        settings, points = choose_settings(wrapper, stored, tol=tol, rtol=rtol, extrapolate=False, **options)
        return Result(
            drive(self, wrapper, settings, points, is_stored=is_stored, share_of_time=share_of_time)
        )


class AnalysisModel(Wrapper):
    """The model whose means answer an analysis. `solve` gives the analysed output of the model inside."""

    def __init__(self, study: Study, record: Record, first: int = 0):
        super().__init__(study.model, study.top, first, along_diagonal=record.along_diagonal)
        self.analysis, self.solve = encode(record), OneOutput(study.model, study.column)


class _Analysed(AnalysisModel):
    """The analysed output itself, by which a store knows an analysis before its run begins."""

    def outputs(self, indices: Sequence[Index], batch: Batch) -> Array:
        return self.solve(indices, batch)[:, :, None]


def _with_cost(model: Simulator, cost: Callable[[Index], float]) -> Simulator:
    def checked(index: Index) -> float:
        require_positive(f"the cost of {places([index])}", value := cost(index))
        return float(value)

    priced = copy(model)
    priced.cost = checked  # type: ignore[method-assign]
    return priced
