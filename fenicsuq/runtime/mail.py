"""Messages between ranks that never make their sender wait, and waiting that sleeps."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator

from mpi4py import MPI

_SHORTEST_NAP, _LONGEST_NAP = 1e-4, 5e-3  # seconds; the longest is a tenth of a usual batch
_NAP_SHARE = 0.1  # of the wait so far, which bounds what sleeping adds to it
_TEXT_BYTES, _PIECE_BYTES = 256, 2**30  # a host's name fits the first; MPI counts bytes in 31 bits


class Mail:
    """A long message moves only while both ends call MPI, so neither end blocks on one."""

    def __init__(self, comm: MPI.Intracomm):
        self._comm, self._status = comm, MPI.Status()
        self._sending: deque[MPI.Request] = deque()
        self._arriving: dict[int, deque[tuple[MPI.Request, bytearray]]] = {}

    def send(self, message: object, rank: int) -> None:
        self._sending.append(self._comm.Isend(pickle.dumps(message, pickle.HIGHEST_PROTOCOL), rank))
        self.is_sent()

    def is_sent(self) -> bool:
        while self._sending and self._sending[0].Test():
            self._sending.popleft()
        return not self._sending

    def receive(self) -> Iterator[tuple[int, object]]:
        """What has arrived whole, with its sender. Each sender's messages keep their order."""
        self.is_sent()
        # A probe that finds nothing may be the very call that fetches a message from the network.
        while found := self._probe() or self._probe():
            content = bytearray(self._status.Get_count())
            self._arriving.setdefault(self._status.source, deque()).append((found.Irecv(content), content))
        for rank, queue in list(self._arriving.items()):
            while queue and queue[0][0].Test():
                yield rank, pickle.loads(queue.popleft()[1])
            if not queue:
                del self._arriving[rank]

    def _probe(self) -> MPI.Message | None:
        return self._comm.Improbe(status=self._status)


def nap_until(is_done: Callable[[], object], longest: float = _LONGEST_NAP) -> None:
    """MPI's own waiting spins, which slows the ranks that share a core with this one."""
    started = time.perf_counter()
    while not is_done():
        time.sleep(min(max(_NAP_SHARE * (time.perf_counter() - started), _SHORTEST_NAP), longest))


def meet(comm: MPI.Comm) -> None:
    """A barrier that sleeps. A collective call that follows it has no long wait to spin through."""
    nap_until(comm.Ibarrier().Test)


def all_say(comm: MPI.Comm, words: str) -> list[str]:
    """An allgather of short texts that sleeps."""
    own, heard = words.encode().ljust(_TEXT_BYTES)[:_TEXT_BYTES], bytearray(_TEXT_BYTES * comm.size)
    nap_until(comm.Iallgather(own, heard).Test)
    return [
        heard[start : start + _TEXT_BYTES].decode().rstrip() for start in range(0, len(heard), _TEXT_BYTES)
    ]


def broadcast(comm: MPI.Comm, content: object) -> object:
    """From rank 0, asleep, and in pieces, since a message holds under 2 GB."""
    pickled = pickle.dumps(content, pickle.HIGHEST_PROTOCOL)
    size = int(all_say(comm, str(len(pickled)))[0])
    whole = memoryview(bytearray(size) if comm.rank else pickled)
    for start in range(0, size, _PIECE_BYTES):
        nap_until(comm.Ibcast(whole[start : start + _PIECE_BYTES]).Test, longest=_LONGEST_NAP / 5)
    return pickle.loads(whole) if comm.rank else content
