"""From the numbers of a run's samples to their checked outputs."""

import math
import time

import numpy as np

from fenicsuq.errors import SampleError
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.settings import Settings
from fenicsuq.estimators.terms import Term
from fenicsuq.failed_solves import FATAL, LARGEST_OUTPUT, NEVER_SKIPPED, PROGRAMMING_ERRORS, describe, shown
from fenicsuq.model import Array, Batch, Comm, Simulator
from fenicsuq.notes import places
from fenicsuq.runtime.tasks import Evaluator, Task
from fenicsuq.sampling.points import PointSet, Stream


def _spelled(value: float) -> str:
    if math.isfinite(value):
        return f"{value:.0e}, which is too large"
    return "NaN" if math.isnan(value) else "infinity"


class SampleEvaluator(Evaluator):
    def __init__(self, model: Simulator, settings: Settings, points: PointSet):
        super().__init__(model)
        self._settings, self._points = settings, points

    def batch(self, task: Task, comm: Comm | None = None) -> Batch:
        """A pure function of the seed, the term and the sample numbers."""
        key = tuple(level for index in task.term.indices for level in index)
        stream = Stream(self._settings.seed, key, self._settings.shifts)
        law, dimension = self.model.inputs, self.model.dimension(task.term.finest)

        def inputs(samples: range) -> Array:
            return self._points.inputs(law, stream, samples, dimension)

        xi = task.term.probe.inputs(task.samples, law, stream, inputs)
        return Batch(xi, None if task.term.is_probe else lambda row: stream.noise(task.samples[row]), comm)

    def solve(self, task: Task, comm: Comm | None) -> list[Block]:
        """One block, or one for each sample if the batch as a whole raised."""
        started = time.perf_counter()
        batch = self.batch(task, comm)
        try:
            values = self.model.evaluate(task.term.indices, batch)
        except FATAL:
            raise
        except Exception as error:
            return self._after_exception(task, batch, error)
        if not (usable := np.abs(values) < LARGEST_OUTPUT).all():
            failed = ~usable.all(axis=(0, 2))
            row = int(failed.argmax())
            if not self._may_fail(task.term):
                cause = f"it returned {_spelled(values[:, row][~usable[:, row]][0])}"
                raise self.failure(task.term, task.samples[row], cause, batch.xi[row])
            values = np.where(failed[:, None], np.nan, values)
        findings = tuple(self.model.finding(index, comm) for index in task.term.indices)
        return [Block(task.term, task.samples.start, values, time.perf_counter() - started, findings)]

    def _may_fail(self, term: Term) -> bool:
        """A probe that fails only costs its term the control variate."""
        return self._settings.skip_failures or term.is_probe

    def _after_exception(self, task: Task, batch: Batch, error: Exception) -> list[Block]:
        cause, skip = describe(error), self._may_fail(task.term)
        if len(task.samples) > 1:
            blocks = [block for s in task.samples for block in self.solve(task.part(range(s, s + 1)), None)]
            if skip:
                return blocks
            cause += f" (in a batch of {len(task.samples)} samples, none of which fails alone)"
        elif isinstance(error, PROGRAMMING_ERRORS):
            cause += f"\n{NEVER_SKIPPED}" * skip
        # The other ranks of a group may be waiting inside the model, so a group cannot carry on.
        elif skip and batch.comm is None:
            return [Block(task.term, task.samples.start, np.empty((len(task.term.indices), 1, 0)), 0.0)]
        raise self.failure(task.term, task.samples[0], cause, batch.xi[0]) from error

    def failure(self, term: Term, sample: int, cause: str, inputs: Array | None = None) -> SampleError:
        settings = self._settings
        if term.is_probe:
            place = f"a solve for the control variate failed on {places([term.finest])}"
            return SampleError(f"{place}: {cause}\nRun again with control_variate=False.", term.finest)
        method, layout = settings.method, settings.layout(self.model.max_index)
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
        given = "" if inputs is None else f"{shown(inputs)}\n"
        return SampleError(
            f"sample {sample} on {places([term.finest])} failed: {cause}\n{given}"
            f"Replay it with fenicsuq.replay(model, {term.finest}, {sample}, {call})\n"
            f"or with: fenicsuq solve MODEL --index {index} --sample {sample} {flags}",
            term.finest,
            sample,
            inputs,
        )
