"""The one place through which the solves of a call go: it shares them among ranks, and stops them in time."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from os import PathLike
from types import TracebackType
from typing import TYPE_CHECKING, Self, cast

from fenicsuq.errors import InputError, require_count
from fenicsuq.estimators.run import Stop
from fenicsuq.estimators.samples import Block
from fenicsuq.model import Comm, Simulator
from fenicsuq.runtime.interrupts import watch_interrupts
from fenicsuq.runtime.launch import checked_world
from fenicsuq.runtime.store import Store
from fenicsuq.runtime.tasks import Evaluator, Task

if TYPE_CHECKING:
    from fenicsuq.runtime.leader import Leader


@dataclass(frozen=True)
class Execution:
    """The arguments of a run that do not change its samples."""

    store: str | PathLike[str] | None
    comm: Comm | None
    ranks_per_sample: Sequence[int]
    progress: bool | None
    max_seconds: float | None

    @classmethod
    def checked(
        cls,
        model: Simulator,
        store: str | PathLike[str] | None = None,
        comm: Comm | None = None,
        ranks_per_sample: Sequence[int] | int = 1,
        progress: bool | None = None,
        max_seconds: float | None = None,
    ) -> Self:
        groups = list(ranks_per_sample) if isinstance(ranks_per_sample, Sequence) else [ranks_per_sample]
        for size in groups or [0]:
            require_count("ranks_per_sample", size)
        if max(groups) > 1 and not model.can_share_samples:
            raise InputError(
                f"the model {model.name!r} solves each sample on one rank; leave out ranks_per_sample"
            )
        if not (comm is None or hasattr(comm, "Dup")):
            raise InputError(f"comm must be a communicator of mpi4py, not {comm!r}")
        return cls(store, checked_world() if comm is None else comm, groups, progress, max_seconds)


class Executor:
    """Every rank holds one for a whole call, and passes through the same `read`s and `lead`s with it.

    The first rank keeps the store locked from the first of those until the end.
    """

    _leader: "Leader | None"
    _has_advanced: bool
    _evaluator: Evaluator

    def __init__(self, how: Execution):
        self.how, self.ranks = how, 1 if how.comm is None else how.comm.size
        self.store: Store | None = None
        self._started = time.perf_counter()

    def __enter__(self) -> Self:
        self._open = ExitStack()
        self._interrupted = self._open.enter_context(watch_interrupts(self.how.comm))
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._open.__exit__(kind, error, trace)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def _hold_store(self) -> None:
        if self.store is None and self.how.store is not None:
            self.store = self._open.enter_context(Store(self.how.store, write=True))

    def read[T](self, what: Callable[[Store], T]) -> T | None:
        """On every rank, what the first reads in the store. None if there is no store."""
        found: T | InputError | None = None
        if self.how.comm is None or self.how.comm.rank == 0:
            try:
                self._hold_store()
                found = what(self.store) if self.store else None
            except InputError as error:
                found = error
        if self.how.comm is not None and self.ranks > 1 and self.how.store is not None:
            from fenicsuq.runtime.mail import broadcast

            found = cast(T | InputError | None, broadcast(self.how.comm, found))
        if isinstance(found, InputError):
            raise found
        return found

    def lead[T](self, evaluator: Evaluator, work: Callable[[], T], share_of_time: float = 1.0) -> T:
        """The first rank does `work`, while all solve its tasks. Each gets what it returns or raises."""

        def with_store(leader: "Leader | None") -> T:
            self._evaluator, self._leader, self._has_advanced = evaluator, leader, False
            self._hold_store()
            outcome = work()
            if self.store:
                self.store.commit()  # Now, while all ranks can still be told of a full disk.
            return outcome

        left = (self.how.max_seconds or math.inf) - self.seconds
        evaluator.deadline = time.perf_counter() + share_of_time * left
        with closing(evaluator):
            if self.how.comm is None or self.ranks == 1:
                return with_store(None)
            from fenicsuq.runtime.mpi_team import as_team

            return as_team(self.how.comm, evaluator, self._interrupted, with_store)

    def compute(
        self, tasks: Sequence[Task], receive: Callable[[Block], None], *, is_new: bool = True
    ) -> Stop | None:
        """Within `lead`: have the tasks solved, and say why not all were.

        Time stops nothing before some new samples are done, so that a series of short calls advances.
        """
        missing, by_ranks = sum(len(task.samples) for task in tasks), defaultdict(list)

        def count(block: Block) -> None:
            nonlocal missing
            missing -= block.stop - block.start
            self._has_advanced |= is_new
            receive(block)

        def must_stop() -> bool:
            is_late = is_new and self._has_advanced and time.perf_counter() > self._evaluator.deadline
            return is_late or self._interrupted()

        def alone(task: Task) -> bool:
            if is_wanted := not must_stop():
                for block in self._evaluator(task):
                    count(block)
            return is_wanted

        for task in tasks:
            by_ranks[min(task.ranks, self.ranks)].append(task)
        for ranks, some in sorted(by_ranks.items()):
            # A pilot often asks for a single solve, which is not worth a message.
            leader = None if len(some) == 1 and some[0].inputs else self._leader
            if not (leader.compute(some, ranks, count, must_stop) if leader else all(map(alone, some))):
                is_late = time.perf_counter() > self._evaluator.deadline
                return "max_seconds" if is_late and not self._interrupted() else "interrupted"
        return "max_seconds" if missing else None
