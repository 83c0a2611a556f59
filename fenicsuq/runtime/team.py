"""Who computes which samples. Rank 0 leads: it decides, keeps the samples, and computes like the rest."""

from collections.abc import Callable, Sequence
from typing import Protocol

from fenicsuq.estimators.samples import Block
from fenicsuq.runtime.tasks import Evaluator, Task


class Team(Protocol):
    def run[T](self, lead: Callable[[], T]) -> T:
        """Call `lead` on the leader while the others serve it. All get its result, or its exception."""

    def compute(
        self,
        tasks: Sequence[Task],
        group_size: int,
        receive: Callable[[Block], None],
        must_stop: Callable[[], bool],
    ) -> bool:
        """On the leader: have each task done by `group_size` ranks. False if any rank was asked to stop."""


class Solo:
    """A team of one, which needs no MPI."""

    def __init__(self, evaluate: Evaluator):
        self._evaluate = evaluate

    def run[T](self, lead: Callable[[], T]) -> T:
        return lead()

    def compute(
        self,
        tasks: Sequence[Task],
        group_size: int,
        receive: Callable[[Block], None],
        must_stop: Callable[[], bool],
    ) -> bool:
        for task in tasks:
            if must_stop():
                return False
            for block in self._evaluate(task):
                receive(block)
        return True
