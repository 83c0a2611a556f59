"""Rank 0 of a team, which hands out the tasks of each round and takes in their samples."""

import time
from collections.abc import Callable, Sequence
from itertools import batched
from typing import cast

from fenicsuq.estimators.samples import Block
from fenicsuq.runtime.dealer import Dealer, Pace
from fenicsuq.runtime.mail import nap_until
from fenicsuq.runtime.orders import Assignment, End, FormGroups, Recall, Report
from fenicsuq.runtime.rank import Rank, form_groups
from fenicsuq.runtime.tasks import Task

MOST_GROUPS_WITH_A_COMPUTING_LEADER = 64
"""With more, prompt answers to the others are worth more than the leader's own samples."""

_TASKS_AN_ORDER = 32  # so short a message is sent at once, whatever its receiver is doing
_SENDING_SECONDS = 0.01  # two of a waiting worker's longest naps


class Leader:
    def __init__(self, rank: Rank):
        self.rank, self.pace = rank, Pace()
        self.was_interrupted = False
        """Whether some worker has had a signal."""
        self._group_sizes = {1}

    def lead[T](self, work: Callable[["Leader"], T]) -> T | BaseException:
        self._greet()
        try:
            return work(self)
        except BaseException as error:
            return error
        finally:
            self._tell_all(End())

    def _greet(self) -> None:
        """MPI connects two ranks at their first message, which takes calls at both ends."""
        self._tell_all(None)
        answers: list[object] = []

        def have_all_answered() -> bool:
            answers.extend(self.rank.mail.receive())
            return len(answers) == self.rank.comm.size - 1

        nap_until(have_all_answered)

    def _tell_all(self, order: object) -> None:
        for worker in range(1, self.rank.comm.size):
            self.rank.mail.send(order, worker)

    def compute(
        self,
        tasks: Sequence[Task],
        group_size: int,
        receive: Callable[[Block], None],
        must_stop: Callable[[], bool],
    ) -> bool:
        """Have each task done by `group_size` ranks. False if any rank was asked to stop."""
        if group_size not in self._group_sizes:
            self._group_sizes.add(group_size)
            self._tell_all(FormGroups(group_size))
            form_groups(self.rank.comm, group_size)
        return _Dispatch(self, tasks, group_size, receive, must_stop).run()


class _Dispatch:
    """The leader's side of one call of `compute`. It ends when no message is under way."""

    def __init__(
        self,
        leader: Leader,
        tasks: Sequence[Task],
        group_size: int,
        receive: Callable[[Block], None],
        must_stop: Callable[[], bool],
    ):
        self._leader, self._rank, self._mail = leader, leader.rank, leader.rank.mail
        self._group_size, self._receive, self._must_stop = group_size, receive, must_stop
        speakers = range(0, self._rank.comm.size, group_size)
        computes = len(speakers) <= MOST_GROUPS_WITH_A_COMPUTING_LEADER
        self._dealer = Dealer(tasks, speakers[1:], computes, leader.pace)
        self._recalled: set[int] = set()
        self._owed_by_followers = 0
        self._is_stopping = False
        self._errors: list[BaseException] = []

    def run(self) -> bool:
        while not self._is_over():
            try:
                self._rank.wait(self._step)
            except BaseException as error:
                self._rank.fail(error)
        failure = self._rank.error or next(iter(self._errors), None)
        self._rank.recover()
        if failure:
            raise failure
        return not self._dealer.has_tasks

    def _is_over(self) -> bool:
        is_under_way = self._dealer.is_waiting or self._recalled or self._owed_by_followers
        return not is_under_way and (self._is_stopping or not self._dealer.has_tasks)

    def _step(self) -> bool:
        """Whether there was anything to do."""
        has_news = False
        for sender, report in self._mail.receive():
            has_news = True
            self._read(sender, cast(Report, report))
        has_failed = bool(self._rank.error or self._errors)
        if self._is_stopping or has_failed or self._leader.was_interrupted or self._must_stop():
            self._is_stopping = True
            self._recall(self._dealer.holding(2), keep=0)
            return has_news or self._is_over()
        dealt, own = self._dealer.deal()
        for worker, tasks in dealt.items():
            for some in batched(tasks, _TASKS_AN_ORDER):
                self._mail.send(Assignment(some, self._group_size), worker)
        if own is None:
            self._recall(self._dealer.overloaded() if has_news else [], keep=1)
            return has_news
        if dealt and own.inputs:  # So long a message moves only while the leader calls MPI.
            until = time.perf_counter() + _SENDING_SECONDS
            nap_until(lambda: self._mail.is_sent() or time.perf_counter() > until)
        self._owed_by_followers += len(self._rank.followers(0, self._group_size))
        if (blocks := self._rank.solve(own, self._group_size)) is None:
            self._dealer.put_back([own])
            return True
        self._keep(blocks)
        self._leader.pace.known_to_leader.add(own.term)
        self._recall(self._dealer.overloaded(), keep=1)
        return True

    def _recall(self, workers: Sequence[int], keep: int) -> None:
        for worker in set(workers) - self._recalled:
            self._recalled.add(worker)
            self._mail.send(Recall(keep), worker)

    def _read(self, sender: int, report: Report) -> None:
        self._leader.was_interrupted |= report.interrupted
        if report.error:
            self._errors.append(report.error)
        if sender % self._group_size:
            self._owed_by_followers -= 1
            return
        self._dealer.settle(sender, report.finished is not None, report.returned)
        if report.answers_recall:
            self._recalled.remove(sender)
        if report.finished is not None:
            self._owed_by_followers += len(self._rank.followers(sender, self._group_size))
            self._keep(report.finished)

    def _keep(self, blocks: Sequence[Block]) -> None:
        for block in () if self._rank.error else blocks:
            self._leader.pace.learn(block)
            self._receive(block)
