"""The unit of work that a rank is given, and how a rank works through one."""

import math
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from threadpoolctl import ThreadpoolController

from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Batch, Comm, Simulator

_MOST_INPUTS_PER_BATCH = 2**20  # 8 MB
_TASKS_TO_COME, _MOST_BATCHES_PER_TASK = 512, 16  # enough to balance the ranks, and few enough to deal
_MOMENT = 0.02  # seconds, which no time limit notices


@dataclass(frozen=True)
class Task:
    term: Term
    samples: range
    ranks: int = 1
    """How many solve each sample together."""
    inputs: Batch | None = field(default=None, compare=False)
    """Those of a pilot, which chooses them itself. A run's follow from the term and the samples' numbers."""

    def part(self, samples: range) -> "Task":
        rows = self.inputs and self.inputs.rows(samples.start - self.samples.start, len(samples))
        return replace(self, samples=samples, inputs=rows)


def split(model: Simulator, term: Term, gap: range, planned: int, ranks: int = 1) -> Iterator[Task]:
    """Tasks that depend on neither the number of ranks nor the clock, so that neither can change a digit.

    A task is one batch. While very many are to come it is several, so that one leader can serve many ranks.
    """
    size = 1 if ranks > 1 else batch_size(model, term)
    if is_untimed := model.batch_size(term.finest) is None:
        size = min(size, math.isqrt(planned - 1) + 1)
    most = 1 if is_untimed or size == 1 else _MOST_BATCHES_PER_TASK  # A lone sample may take hours.
    while gap:
        count = size * min(max((planned - gap.start) // (size * _TASKS_TO_COME), 1), most)
        yield Task(term, gap[:count], ranks)
        gap = gap[count:]


def batch_size(model: Simulator, term: Term) -> int:
    """The most samples that the model is given at a time."""
    fitting = max(_MOST_INPUTS_PER_BATCH // max(model.dimension(term.finest), 1), 1)
    return min(model.batch_size(term.finest) or fitting, fitting)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Searched anew only after imports, which may have brought another BLAS."""
    return ThreadpoolController()


class Evaluator(ABC):
    """Solves tasks on one rank, or on one group of ranks."""

    def __init__(self, model: Simulator):
        self.model, self.deadline = model, math.inf
        self.before_set_up: Callable[[Term], None] = lambda term: None
        self._prepared: set[tuple[Term, int]] = set()
        self._seconds_a_sample: dict[Term, float] = {}
        self._thread_limits = ExitStack()

    @abstractmethod
    def solve(self, task: Task, comm: Comm | None) -> list[Block]:
        """One batch."""

    def close(self) -> None:
        self._thread_limits.close()

    def __call__(self, task: Task, comm: Comm | None = None) -> list[Block]:
        """All samples of the task, in one block if they have one shape; at the deadline, only the first."""
        self._prepare(task.term, comm)
        blocks: list[Block] = []
        rest, most = task.samples, 1 if task.ranks > 1 else batch_size(self.model, task.term)
        while rest and (size := min(self._fitting(task.term, len(rest), not blocks), most)):
            started, part = time.perf_counter(), rest[:size]
            solved = self.solve(task if part == task.samples else task.part(part), comm)
            seconds, was_timed = time.perf_counter() - started, task.term in self._seconds_a_sample
            self._seconds_a_sample[task.term] = seconds / len(part)
            # A quick sample that only showed its speed is solved again in its batch, for the same digits.
            if was_timed or seconds > _MOMENT or len(part) == min(len(rest), most):
                blocks, rest = blocks + solved, rest[size:]
        if len(blocks) == 1 or len({block.values.shape[2] for block in blocks}) > 1:
            return blocks
        values, seconds = np.hstack([b.values for b in blocks]), sum(b.seconds for b in blocks)
        return [blocks[-1]._replace(start=task.samples.start, values=values, seconds=seconds)]

    def _fitting(self, term: Term, wanted: int, is_first: bool) -> int:
        """How many samples to begin before the deadline, if the model cannot tell how long they take."""
        if self.deadline == math.inf or self.model.has_short_batches:
            return wanted
        if (each := self._seconds_a_sample.get(term)) is None:
            return 1
        if wanted * each < _MOMENT:
            return wanted
        return max(math.ceil((self.deadline - time.perf_counter()) / each), int(is_first))

    def _prepare(self, term: Term, comm: Comm | None) -> None:
        if (key := (term.own, 1 if comm is None else comm.size)) not in self._prepared:
            self.before_set_up(term)
            self.model.prepare(term.indices, comm)
            self._prepared.add(key)
            # Small products gain nothing from more threads, and ranks would fight for cores.
            self._thread_limits.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
