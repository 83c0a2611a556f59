"""The solves of a pilot, which chooses its inputs from the outputs that it has seen.

A pilot is a pure function of its seed and of those outputs. So one that was stopped is simply run again: the
store answers for every solve that it has, and the pilot goes on where they end.
"""

import pickle
import time
from collections.abc import Sequence

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.estimators.run import Stop
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.terms import Term
from fenicsuq.failed_solves import OneOutput
from fenicsuq.model import Array, Batch, Comm, Index, Simulator
from fenicsuq.runtime import confirmation
from fenicsuq.runtime.executor import Executor
from fenicsuq.runtime.progress import StatusLine
from fenicsuq.runtime.tasks import Evaluator, Task, batch_size

_ROWS_OF_A_TASK = 64  # at most, so that many ranks share a thousand


class Stopped(Exception):
    def __init__(self, stop: Stop):
        super().__init__(stop)
        self.stop = stop


class PilotEvaluator(Evaluator):
    def __init__(self, model: Simulator, column: int):
        super().__init__(model)
        self._solve = OneOutput(model, column)

    def solve(self, task: Task, comm: Comm | None) -> list[Block]:
        assert task.inputs is not None
        started = time.perf_counter()
        values = self._solve(task.term.indices, task.inputs)[:, :, None]
        return [Block(task.term, task.samples.start, values, time.perf_counter() - started)]


class Pilot:
    """On the leading rank. It counts the solves that the store answers too, so a stop changes no decision."""

    def __init__(self, executor: Executor, model: Simulator, line: StatusLine):
        self.model, self.activity = model, "setting up"
        self.solves, self.cost = 0, 0.0
        self._executor, self._line = executor, line

    def solve(self, indices: Sequence[Index], batch: Batch) -> Array:
        """The output, (indices, samples), with NaN where a solve failed. Raises `Stopped`."""
        whole, store = _task(indices, batch), self._executor.store
        key = self._key(whole) if store else ""
        values, is_known = np.empty((len(indices), len(batch.xi))), np.zeros(len(batch.xi), dtype=bool)

        def take(block: Block) -> None:
            values[:, block.start : block.stop] = block.values[:, :, 0]
            is_known[block.start : block.stop] = True
            self.solves += block.values.size
            self._line.draw(lambda: f"pilot | {self.solves:,} solves | {self.activity}")

        def keep(block: Block) -> None:
            if store:
                store.add(block, pilot=key)
            take(block)

        for block in store.pilot_blocks(key, whole.term) if store else ():
            take(block)
        size = min(batch_size(self.model, whole.term), _ROWS_OF_A_TASK)
        gaps = np.flatnonzero(np.diff(is_known, prepend=True, append=True)).reshape(-1, 2).tolist()
        parts = [
            range(start, min(start + size, end)) for first, end in gaps for start in range(first, end, size)
        ]
        if stop := self._executor.compute([*map(whole.part, parts)], keep):
            raise Stopped(stop)
        self.cost += len(batch.xi) * sum(map(self.model.cost, indices))
        return values

    def confirm(self, indices: Sequence[Index], batch: Batch) -> None:
        """Refuse the store if it has these solves, and they now come out differently."""
        whole, store = _task(indices, batch), self._executor.store
        assert store is not None
        stored = store.pilot_blocks(self._key(whole), whole.term)
        samples = [one for block in stored for one in confirmation.one_by_one(block)]
        chosen = confirmation.affordable(samples, self._executor.how.max_seconds)
        tasks = [whole.part(range(block.start, block.stop)) for block in chosen]
        confirmation.require_reproduced(self._executor, chosen, tasks)

    def _key(self, task: Task) -> str:
        """The pickle is only hashed. It is the one form that also covers the generators of the noise."""
        levels = [str(self.model.index_fingerprint(index)) for index in task.term.indices]
        return digest(task.term.indices, levels, np.frombuffer(pickle.dumps(task.inputs, 5), np.uint8))


def _task(indices: Sequence[Index], batch: Batch) -> Task:
    return Task(Term(tuple(indices), ()), range(len(batch.xi)), inputs=batch)
