"""A team of MPI ranks. Rank 0 sends tasks and the others send back samples, in plain messages.

No rank needs another to call MPI while that computes, and no thread passes messages. `mpi4py.futures` needs
a thread on rank 0, which starves while a kernel holds the GIL, or else a rank 0 that never computes.
"""

from collections.abc import Callable, Sequence
from typing import cast

from mpi4py import MPI

from fenicsuq.estimators.samples import Block
from fenicsuq.runtime.leader import Leader
from fenicsuq.runtime.lifeline import lifeline
from fenicsuq.runtime.mail import Mail, broadcast, nap_until
from fenicsuq.runtime.rank import Rank, portable
from fenicsuq.runtime.tasks import Evaluator, Task
from fenicsuq.runtime.worker import Worker


class MpiTeam:
    def __init__(self, comm: MPI.Intracomm, evaluate: Evaluator, interrupted: Callable[[], bool]):
        self._given, self._evaluate, self._interrupted = comm, evaluate, interrupted

    def run[T](self, lead: Callable[[], T]) -> T:
        comm, request = self._given.Idup()
        nap_until(request.Test)
        rank = Rank(self._given, Mail(comm), self._evaluate)
        outcome: T | BaseException | None = None
        with lifeline(comm):
            if comm.rank == 0:
                self._leader = Leader(rank)
                outcome = self._leader.lead(lead)
            else:
                Worker(rank, self._interrupted).serve()
            rank.wait(rank.mail.is_sent)
            rank.wait(comm.Ibarrier().Test)
            shared = portable(outcome, 0) if isinstance(outcome, BaseException) else outcome
            shared = cast(T | BaseException, broadcast(comm, shared))
        comm.Free()
        result = shared if outcome is None else outcome
        if isinstance(result, BaseException):
            raise result
        return result

    def compute(
        self,
        tasks: Sequence[Task],
        group_size: int,
        receive: Callable[[Block], None],
        must_stop: Callable[[], bool],
    ) -> bool:
        return self._leader.compute(tasks, group_size, receive, must_stop)
