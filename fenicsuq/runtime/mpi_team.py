"""A team of MPI ranks. Rank 0 sends tasks and the others send back samples, in plain messages.

No rank needs another to call MPI while that computes, and no thread passes messages. `mpi4py.futures` needs
a thread on rank 0, which starves while a kernel holds the GIL, or else a rank 0 that never computes.
"""

from collections.abc import Callable
from typing import cast

from mpi4py import MPI

from fenicsuq.runtime.leader import Leader
from fenicsuq.runtime.lifeline import lifeline
from fenicsuq.runtime.mail import Mail, broadcast, nap_until
from fenicsuq.runtime.rank import Rank, portable
from fenicsuq.runtime.tasks import Evaluator
from fenicsuq.runtime.worker import Worker


def as_team[T](
    given: MPI.Intracomm, evaluate: Evaluator, interrupted: Callable[[], bool], work: Callable[[Leader], T]
) -> T:
    """Rank 0 does `work` while the others serve its leader. All get its result, or its exception."""
    comm, request = given.Idup()
    nap_until(request.Test)
    rank = Rank(given, Mail(comm), evaluate)
    outcome: T | BaseException | None = None
    with lifeline(comm):
        if comm.rank == 0:
            outcome = Leader(rank).lead(work)
        else:
            Worker(rank, interrupted).serve()
        rank.wait(rank.mail.is_sent)
        rank.wait(comm.Ibarrier().Test)
        shared = portable(outcome, 0) if isinstance(outcome, BaseException) else outcome
        shared = cast(T | BaseException, broadcast(comm, shared))
    comm.Free()
    result = shared if outcome is None else outcome
    if isinstance(result, BaseException):
        raise result
    return result
