"""From sample numbers to checked outputs, on one rank or one group of ranks."""

import math
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from fenicsuq.errors import InputError, SampleError, WrappedSampleError
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.settings import Settings
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Array, Batch, Comm, Simulator
from fenicsuq.sampling.points import PointSet, Stream

_MOST_INPUTS_PER_BATCH = 2**20
_TASKS_TO_COME, _MOST_BATCHES_PER_TASK = 512, 16
_LARGEST_OUTPUT = 1e70  # Its fourth power, which the kurtosis needs, is still finite.


class Task(NamedTuple):
    term: Term
    samples: range


def split(model: Simulator, term: Term, gap: range, planned: int, shared: bool) -> Iterator[Task]:
    """Tasks that depend on neither the ranks nor the clock, so that neither can change a digit.

    A task is one batch. While very many are to come it is several, so that one leader can serve many ranks.
    """
    size = 1 if shared else _batch_size(model, term)
    if is_untimed := model.batch_size(term.finest) is None:
        size = min(size, math.isqrt(planned - 1) + 1)
    most = 1 if is_untimed or size == 1 else _MOST_BATCHES_PER_TASK  # A lone sample may take hours.
    while gap:
        count = size * min(max((planned - gap.start) // (size * _TASKS_TO_COME), 1), most)
        yield Task(term, gap[:count])
        gap = gap[count:]


def _batch_size(model: Simulator, term: Term) -> int:
    """The most samples that the model is given at a time."""
    fitting = max(_MOST_INPUTS_PER_BATCH // max(model.dimension(term.finest), 1), 1)
    return min(model.batch_size(term.finest) or fitting, fitting)


def _spelled(value: float) -> str:
    if math.isfinite(value):
        return f"{value:.0e}, which is too large"
    return "NaN" if math.isnan(value) else "infinity"


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Searched anew only after imports, which may have brought another BLAS."""
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Small products gain nothing from more, and ranks would fight for cores."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


class Evaluator:
    def __init__(self, model: Simulator, settings: Settings, points: PointSet):
        self._model, self._settings, self._points = model, settings, points
        self._prepared: set[tuple[Term, int]] = set()
        self._thread_limits = ExitStack()
        self.before_set_up: Callable[[Term], None] = lambda term: None

    def close(self) -> None:
        self._thread_limits.close()

    def batch(self, task: Task, comm: Comm | None = None) -> Batch:
        """A pure function of the seed, the term and the sample numbers."""
        key = tuple(level for index in task.term.indices for level in index)
        stream = Stream(self._settings.seed, key, self._settings.shifts)
        law, dimension = self._model.inputs, self._model.dimension(task.term.finest)

        def inputs(samples: range) -> Array:
            return self._points.inputs(law, stream, samples, dimension)

        xi = task.term.probe.inputs(task.samples, law, stream, inputs)
        return Batch(xi, None if task.term.is_probe else lambda row: stream.noise(task.samples[row]), comm)

    def __call__(self, task: Task, comm: Comm | None = None) -> list[Block]:
        """One block, or several if a batch as a whole raised."""
        self._prepare(task.term, comm)
        size = _batch_size(self._model, task.term)
        batches = [task.samples[start : start + size] for start in range(0, len(task.samples), size)]
        blocks = [block for samples in batches for block in self._solve(Task(task.term, samples), comm)]
        if len(blocks) == 1 or len(blocks) > len(batches) or len({b.values.shape[2] for b in blocks}) > 1:
            return blocks
        values, seconds = np.hstack([b.values for b in blocks]), sum(b.seconds for b in blocks)
        return [blocks[-1]._replace(start=task.samples.start, values=values, seconds=seconds)]

    def _solve(self, task: Task, comm: Comm | None) -> list[Block]:
        started = time.perf_counter()
        batch = self.batch(task, comm)
        try:
            values = self._model.evaluate(task.term.indices, batch)
        except (InputError, MemoryError, WrappedSampleError):
            raise
        except Exception as error:
            return self._after_exception(task, batch, error)
        if not (usable := np.abs(values) < _LARGEST_OUTPUT).all():
            failed = ~usable.all(axis=(0, 2))
            row = int(failed.argmax())
            if not self._may_fail(task.term):
                cause = f"it returned {_spelled(values[:, row][~usable[:, row]][0])}"
                raise self.failure(task.term, task.samples[row], cause, batch.xi[row])
            values = np.where(failed[:, None], np.nan, values)
        findings = tuple(self._model.finding(index, comm) for index in task.term.indices)
        return [Block(task.term, task.samples.start, values, time.perf_counter() - started, findings)]

    def _may_fail(self, term: Term) -> bool:
        """A probe that fails only costs its term the control variate."""
        return self._settings.skip_failures or term.is_probe

    def _prepare(self, term: Term, comm: Comm | None) -> None:
        if (key := (term.own, 1 if comm is None else comm.size)) not in self._prepared:
            self.before_set_up(term)
            self._model.prepare(term.indices, comm)
            self._prepared.add(key)
            self._thread_limits.enter_context(one_thread())

    def _after_exception(self, task: Task, batch: Batch, error: Exception) -> list[Block]:
        cause = traceback.format_exception_only(error)[-1].strip()
        skip = self._may_fail(task.term)
        if len(task.samples) > 1:
            blocks = [block for s in task.samples for block in self(Task(task.term, range(s, s + 1)))]
            if skip:
                return blocks
            cause += f" (in a batch of {len(task.samples)} samples, none of which fails alone)"
        # The other ranks of a group may be waiting inside the model, so a group cannot carry on.
        elif skip and batch.comm is None:
            return [Block(task.term, task.samples.start, np.empty((len(task.term.indices), 1, 0)), 0.0)]
        raise self.failure(task.term, task.samples[0], cause, batch.xi[0]) from error

    def failure(self, term: Term, sample: int, cause: str, inputs: Array | None = None) -> SampleError:
        settings = self._settings
        if term.is_probe:
            place = f"a solve for the control variate failed on index {term.finest}"
            return SampleError(f"{place}: {cause}\nRun again with control_variate=False.", term.finest)
        method, layout = settings.method, settings.layout(self._model.max_index)
        if term.is_plain and any(term.finest):
            method = "mc"
        elif layout.single_level:
            method = "mlmc"
        options = {"method": method, "points": settings.points.split()[0], "seed": settings.seed}
        if settings.shifts > 1:
            options["shifts"] = settings.shifts
        call = ", ".join(f"{name}={value!r}" for name, value in options.items())
        if len(term.indices) == 2 and term != layout.difference(layout.position(term.finest)):
            call += f", partner={term.indices[1]}"
            options["partner"] = ",".join(map(str, term.indices[1]))
        index = ",".join(map(str, term.finest))
        flags = " ".join(f"--{name} {value}" for name, value in options.items())
        shown = (
            "" if inputs is None else f"Its inputs: {np.array2string(inputs, threshold=12, precision=6)}\n"
        )
        return SampleError(
            f"sample {sample} on index {term.finest} failed: {cause}\n{shown}"
            f"Replay it with fenicsuq.replay(model, {term.finest}, {sample}, {call})\n"
            f"or with: fenicsuq solve MODEL --index {index} --sample {sample} {flags}",
            term.finest,
            sample,
            inputs,
        )
