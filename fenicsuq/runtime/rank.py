"""What every rank of a team does: solve a task, alone or in its group, and give up cleanly."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import cast

from mpi4py import MPI

from fenicsuq.errors import InputError, SampleError, StoreError
from fenicsuq.estimators.samples import Block
from fenicsuq.runtime.interrupts import unless_about_to_be_killed
from fenicsuq.runtime.launch import abort
from fenicsuq.runtime.mail import Mail, meet, nap_until
from fenicsuq.runtime.orders import Assignment
from fenicsuq.runtime.tasks import Evaluator, Task

_GRACE_SECONDS = 3.0  # after a failure, for the other ranks to finish an ordinary batch
_GROUPS = MPI.Comm.Create_keyval()


class Rank:
    """What the leader and the workers do alike. A group's first rank speaks for it."""

    def __init__(self, comm: MPI.Intracomm, mail: Mail, evaluate: Evaluator):
        self.comm, self.mail, self._evaluate = comm, mail, evaluate
        self.error: BaseException | None = None
        self._deadline = float("inf")

    def followers(self, speaker: int, group_size: int) -> range:
        return range(speaker + 1, min(speaker + group_size, self.comm.size))

    def solve(self, task: Task, group_size: int) -> list[Block] | None:
        """None if a signal left no time for it."""
        if group_size == 1:
            return unless_about_to_be_killed(partial(self._evaluate, task))
        group = _group(self.comm, group_size)
        for follower in self.followers(self.comm.rank, group_size) if group.rank == 0 else ():
            self.mail.send(Assignment([task], group_size), follower)
        meet(group)
        blocks = self._evaluate(task, group if group.size > 1 else None)
        return blocks if group.rank == 0 else []

    def fail(self, error: BaseException) -> None:
        if self.error is None:
            self.error, self._deadline = error, time.monotonic() + _GRACE_SECONDS

    def recover(self) -> None:
        self.error, self._deadline = None, float("inf")

    def wait(self, is_done: Callable[[], object]) -> None:
        """After a failure here, end all processes if some rank is too deep in a sample to notice soon."""
        nap_until(lambda: is_done() or time.monotonic() > self._deadline)
        if self.error is not None and time.monotonic() > self._deadline:
            trace = traceback.format_exception(self.error)
            print(f"rank {self.comm.rank} failed:", *trace, sep="\n", file=sys.stderr)
            abort(self.comm, 2 if isinstance(self.error, InputError) else 1)


def form_groups(comm: MPI.Intracomm, size: int) -> None:
    """Of `size` neighbours. They are kept with `comm`, because models keep their meshes on them."""
    groups = cast(dict[int, MPI.Intracomm] | None, comm.Get_attr(_GROUPS))
    if groups is None:
        comm.Set_attr(_GROUPS, groups := {})
    if size not in groups:
        meet(comm)
        groups[size] = cast(MPI.Intracomm, comm.Split(comm.rank // size))


def _group(comm: MPI.Intracomm, size: int) -> MPI.Intracomm:
    return cast(dict[int, MPI.Intracomm], comm.Get_attr(_GROUPS))[size]


def portable(error: BaseException, rank: int) -> BaseException:
    """A copy that another rank can raise, with this rank's traceback as a note."""
    if getattr(error, "from_rank", None) is not None:
        return error
    is_ours = isinstance(error, InputError | SampleError | StoreError | KeyboardInterrupt)
    copy = pickle.loads(pickle.dumps(error)) if is_ours else RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(
        f"On rank {rank}:\n{''.join(traceback.format_exception(error.__cause__ or error))}".rstrip()
    )
    copy.from_rank = rank  # type: ignore[union-attr]
    return copy
