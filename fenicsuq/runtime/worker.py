"""A rank of a team that takes its tasks from rank 0."""

from collections import deque
from collections.abc import Callable, Sequence

from fenicsuq.estimators.samples import Block
from fenicsuq.runtime.orders import Assignment, End, FormGroups, Recall, Report
from fenicsuq.runtime.rank import Rank, form_groups, portable
from fenicsuq.runtime.tasks import Task


class Worker:
    def __init__(self, rank: Rank, interrupted: Callable[[], bool]):
        self._rank, self._interrupted = rank, interrupted
        self._queue: deque[Task] = deque()
        self._group_size = 1
        self._has_ended = False

    def serve(self) -> None:
        while True:
            self._rank.wait(self._has_orders)
            if self._has_ended:
                return
            speaks = self._rank.comm.rank % self._group_size == 0
            if speaks and (self._rank.error or self._interrupted()):
                self._report(returned=self._give_back(0))
            else:
                self._work()

    def _has_orders(self) -> bool:
        for _, order in self._rank.mail.receive():
            match order:
                case Assignment(tasks, group_size):
                    self._queue += tasks
                    self._group_size = group_size
                case Recall(keep):
                    self._report(returned=self._give_back(keep), answers_recall=True)
                case FormGroups(size):
                    form_groups(self._rank.comm, size)
                case End():
                    self._has_ended = True
                case _:
                    self._rank.mail.send(None, 0)
        return self._has_ended or bool(self._queue)

    def _work(self) -> None:
        task = self._queue.popleft()
        try:
            blocks = self._rank.solve(task, self._group_size)
        except BaseException as error:
            self._rank.fail(error)
            self._report([], error=portable(error, self._rank.comm.rank))
            return
        if blocks is None:
            self._queue.appendleft(task)
        else:
            self._report(blocks)

    def _give_back(self, keep: int) -> list[Task]:
        return [self._queue.pop() for _ in range(len(self._queue) - keep)][::-1]

    def _report(
        self,
        finished: Sequence[Block] | None = None,
        returned: Sequence[Task] = (),
        answers_recall: bool = False,
        error: BaseException | None = None,
    ) -> None:
        self._rank.mail.send(Report(finished, returned, answers_recall, self._interrupted(), error), 0)
