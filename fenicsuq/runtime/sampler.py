"""Filling a plan: what the store lacks is computed, checked and kept."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fenicsuq.estimators.run import Run, Stop
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.terms import Term
from fenicsuq.notes import Note, remark
from fenicsuq.runtime import confirmation
from fenicsuq.runtime.evaluation import SampleEvaluator
from fenicsuq.runtime.executor import Executor
from fenicsuq.runtime.progress import Progress
from fenicsuq.runtime.store import Store
from fenicsuq.runtime.tasks import Task, split


@dataclass
class PlanSampler:
    run: Run
    executor: Executor
    evaluator: SampleEvaluator
    store: Store | None
    progress: Progress
    _shapeless: list[Block] = field(default_factory=list)
    """Skipped samples that came before any that showed the number of outputs."""

    def __call__(self) -> Stop | None:
        if self.store:
            self.store.save(self.run)
        tasks = self._tasks()
        self.progress.begin_round(sum(map(self._work, tasks)))
        if stop := self.executor.compute(tasks, self._receive):
            return stop
        if self._shapeless:
            first = self._shapeless[0]
            raise self.evaluator.failure(
                first.term, first.start, "the model raised, as for every other sample"
            )
        return None

    def confirm(self, stored: Iterable[Block], doubt: str) -> list[Note]:
        """Refuse the store if its most extreme samples come out differently when they are solved again."""
        blocks = confirmation.extreme_samples(stored, self.run.samples)
        blocks = blocks if doubt else confirmation.affordable(blocks, self.executor.how.max_seconds)
        tasks = [Task(one.term, range(one.start, one.stop), self._ranks(one.term)) for one in blocks]
        count = confirmation.require_reproduced(self.executor, blocks, tasks, doubt)
        words = (
            "The store {doubt}. It was resumed because {count:,} of its samples, from every level, were "
            "solved again and agree to six digits. A change of the model that leaves those samples alone "
            "would have gone unnoticed."
        )
        return [remark("store-by-samples", words, doubt=doubt, count=count)] if doubt else []

    def _tasks(self) -> list[Task]:
        run = self.run
        # Costly batches first, so that the ranks finish together; but a first estimate needs the cheap ones.
        order = -1 if run.sampled_positions() else 1
        tasks = [
            task
            for term in sorted(run.plan.counts, key=lambda term: (order * run.terms[term].cost, term))
            for gap in run.samples.gaps(term, run.plan.counts[term])
            for task in split(self.evaluator.model, term, gap, run.plan.counts[term], self._ranks(term))
        ]
        if self.executor.ranks > 1:
            # One batch of each new term goes first, so that the ranks set up different levels at once. Each
            # then finds in the cache what the others have compiled and tabulated.
            tasks.sort(key=lambda task: task.samples.start > 0 or task.term.is_probe)
        return tasks

    def _ranks(self, term: Term) -> int:
        by_level = self.executor.how.ranks_per_sample
        level = min(self.run.model.label(term.finest)[0], len(by_level) - 1)
        return by_level[level] if self.evaluator.model.can_share_samples else 1

    def _work(self, task: Task) -> float:
        return self.run.terms[task.term].cost * len(task.samples)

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
