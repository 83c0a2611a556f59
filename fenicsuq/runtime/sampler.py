"""Filling a plan: what the store lacks is computed, checked and kept."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fenicsuq.estimators.run import Run, Stop
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Simulator
from fenicsuq.runtime.evaluation import Evaluator, Task, split
from fenicsuq.runtime.progress import Progress
from fenicsuq.runtime.store import Store
from fenicsuq.runtime.team import Team


@dataclass
class Sampler:
    model: Simulator
    run: Run
    team: Team
    evaluator: Evaluator
    store: Store | None
    progress: Progress
    interrupted: Callable[[], bool]
    ranks_per_sample: Sequence[int]
    started: float
    _shapeless: list[Block] = field(default_factory=list)
    """Skipped samples that came before any that showed the number of outputs."""

    def __call__(self) -> Stop | None:
        if self.store:
            self.store.save(self.run)
        tasks = self._tasks()
        self.progress.begin_round(sum(self._work(task) for group in tasks.values() for task in group))
        for group_size, group in sorted(tasks.items()):
            if not self.team.compute(group, group_size, self._receive, self._must_stop):
                return "max_seconds" if self._is_late() else "interrupted"
        if self._shapeless:
            first = self._shapeless[0]
            raise self.evaluator.failure(
                first.term, first.start, "the model raised, as for every other sample"
            )
        return None

    def solve_again(self, blocks: Sequence[Block]) -> list[Block]:
        """What the model gives now for the samples of stored batches. None of it is kept."""
        tasks: dict[int, list[Task]] = defaultdict(list)
        for block in blocks:
            size = min(self._ranks(block.term), self.team.size)
            tasks[size].append(Task(block.term, range(block.start, block.stop)))
        solved: list[Block] = []
        for group_size, group in sorted(tasks.items()):
            if not self.team.compute(group, group_size, solved.append, self.interrupted):
                raise KeyboardInterrupt  # There is no estimate yet that is known to be this model's.
        return solved

    def _tasks(self) -> dict[int, list[Task]]:
        """By the number of ranks that share a sample."""
        run = self.run
        tasks: dict[int, list[Task]] = defaultdict(list)
        # Costly batches first, so that the ranks finish together; but a first estimate needs the cheap ones.
        order = -1 if run.sampled_positions() else 1
        for term in sorted(run.plan.counts, key=lambda term: (order * run.terms[term].cost, term)):
            count, ranks = run.plan.counts[term], self._ranks(term)
            for gap in run.samples.gaps(term, count):
                if gap:
                    tasks[min(ranks, self.team.size)] += split(self.model, term, gap, count, ranks > 1)
        if self.team.size > 1:
            # One batch of each new term goes first, so that the ranks set up different levels at once. Each
            # then finds in the cache what the others have compiled and tabulated.
            for group in tasks.values():
                group.sort(key=lambda task: task.samples.start > 0 or task.term.is_probe)
        return tasks

    def _ranks(self, term: Term) -> int:
        return self.ranks_per_sample[min(term.finest[0], len(self.ranks_per_sample) - 1)]

    def _work(self, task: Task) -> float:
        return self.run.terms[task.term].cost * len(task.samples)

    def _is_late(self) -> bool:
        limit = self.run.settings.max_seconds
        return limit is not None and time.perf_counter() - self.started > limit and bool(self.run.samples)

    def _must_stop(self) -> bool:
        return self.interrupted() or self._is_late()

    def _receive(self, block: Block) -> None:
        outputs, known = block.values.shape[2], self.run.samples.outputs
        if outputs and known and outputs != known:
            raise self.evaluator.failure(
                block.term, block.start, f"it has {outputs} outputs, the others {known}"
            )
        if outputs:
            self._keep(block)
        else:
            self._shapeless.append(block)
        while self._shapeless and self.run.samples.outputs:
            skipped = self._shapeless.pop()
            shape = *skipped.values.shape[:2], self.run.samples.outputs
            self._keep(skipped._replace(values=np.full(shape, np.nan)))

    def _keep(self, block: Block) -> None:
        if self.store:
            self.store.add(block)
        self.run.samples.add(block)
        self.run.learn(zip(block.term.indices, block.findings, strict=False))
        self.progress.advance(block, self._work(Task(block.term, range(block.start, block.stop))))
