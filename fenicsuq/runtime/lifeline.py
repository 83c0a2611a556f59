"""Ending a run soon after one of its hosts has gone silent.

MPI would wait for a quarter of an hour or for ever, and cannot tell such a host from one that is deep in a
sample. TCP's keepalive can, since the kernel answers it however busy the process is. So the ranks of a run
on several hosts form a ring of idle connections, and a rank whose connection breaks ends itself.
"""

import faulthandler
import os
import secrets
import selectors
import socket
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

from mpi4py import MPI

from fenicsuq.runtime.mail import all_say

SWITCH = "FENICSUQ_SILENT_SECONDS"
_SILENT_SECONDS = 30  # longer than a network's usual hiccups
_KEEPALIVES = 5  # within that time, so that one lost packet ends nothing
_CONNECTING_SECONDS = 5.0  # a firewall that drops packets must not hold up the run
_ABORTING_SECONDS = 2.0  # for MPI's own abort, before the process ends without it
_TOKEN_BYTES = 16
_GOODBYE, _ALARM = b".", b"!"


@contextmanager
def lifeline(comm: MPI.Intracomm) -> Iterator[None]:
    """Collective. On a single host it does nothing, and opens no port."""
    hosts = all_say(comm, socket.gethostname())
    with ExitStack() as stack:
        if len(set(hosts)) > 1 and (patience := _patience(all_say(comm, os.environ.get(SWITCH, ""))[0])):
            neighbours = _join_ring(comm, hosts, stack)
            for link in neighbours:
                _keep_alive(link, patience)
                stack.callback(_say, link, _GOODBYE)
            stack.enter_context(_watching(neighbours))
        yield


def _patience(given: str) -> int:
    if given and not given.isdecimal():
        warnings.warn(f"{SWITCH}={given} is ignored: it must be a whole number", RuntimeWarning, stacklevel=1)
    return int(given) if given.isdecimal() else _SILENT_SECONDS


def _join_ring(comm: MPI.Intracomm, hosts: list[str], stack: ExitStack) -> dict[socket.socket, str]:
    """The connections to the next rank and from the one before, each with that rank's name."""
    before, after = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
    links: dict[int, socket.socket] = {}
    token = secrets.token_hex(_TOKEN_BYTES // 2)
    with socket.create_server(("", 0)) as door:
        port, password = all_say(comm, f"{door.getsockname()[1]} {token}")[after].split()
        with suppress(OSError):
            host = "127.0.0.1" if hosts[after] == hosts[comm.rank] else hosts[after]
            links[1] = stack.enter_context(socket.create_connection((host, int(port)), _CONNECTING_SECONDS))
            links[1].sendall(password.encode())
        unreached = max(all_say(comm, "" if links else hosts[after]))
        if not unreached and (caller := _admit(door, token.encode())):
            links[-1] = stack.enter_context(caller)
    unreached = unreached or max(all_say(comm, "" if -1 in links else hosts[comm.rank]))
    if unreached and comm.rank == 0:
        warnings.warn(
            f"the host {unreached} cannot be reached by that name over TCP, so this run will hang if it "
            f"loses a host; set {SWITCH}=0 to do without the check",
            RuntimeWarning,
            stacklevel=1,
        )
    ranks = {} if unreached else {links[1]: after, links[-1]: before}
    return {link: f"rank {rank} on {hosts[rank]}" for link, rank in ranks.items()}


def _admit(door: socket.socket, token: bytes) -> socket.socket | None:
    """The first caller that knows the token."""
    deadline = time.monotonic() + _CONNECTING_SECONDS
    while (left := deadline - time.monotonic()) > 0:
        door.settimeout(left)
        with suppress(OSError), ExitStack() as stack:
            caller = stack.enter_context(door.accept()[0])
            caller.settimeout(min(left, 1.0))
            if caller.recv(_TOKEN_BYTES) == token:
                stack.pop_all()
                return caller
    return None


def _keep_alive(link: socket.socket, seconds: int) -> None:
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    interval = min(max(seconds // (_KEEPALIVES + 1), 1), 2**15 - 1)
    idle = getattr(socket, "TCP_KEEPIDLE", None) or getattr(socket, "TCP_KEEPALIVE")  # noqa: B009 (macOS)
    for option, value in (
        (idle, interval),
        (socket.TCP_KEEPINTVL, interval),
        (socket.TCP_KEEPCNT, _KEEPALIVES),
    ):
        link.setsockopt(socket.IPPROTO_TCP, option, value)


def _say(link: socket.socket, word: bytes) -> None:
    with suppress(OSError):
        link.sendall(word)


@contextmanager
def _watching(neighbours: dict[socket.socket, str]) -> Iterator[None]:
    """In a thread that sleeps until something happens."""
    bell, rope = socket.socketpair()

    def watch() -> None:
        while bell not in (ready := [key.fileobj for key, _ in selector.select()]):
            for link in filter(ready.__contains__, neighbours):
                word = b""
                with suppress(OSError):
                    word = link.recv(1)
                if word != _GOODBYE:
                    _end(neighbours, None if word else neighbours[link])
                selector.unregister(link)

    with bell, rope, selectors.DefaultSelector() as selector:
        for link in (bell, *neighbours):
            selector.register(link, selectors.EVENT_READ)
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            rope.sendall(_GOODBYE)
            watcher.join()


def _end(neighbours: dict[socket.socket, str], lost: str | None) -> NoReturn:
    if lost:
        message = f"fenicsuq: error: lost contact with {lost}. With a store, the same command resumes.\n"
        with suppress(OSError):
            os.write(2, message.encode())
        time.sleep(0.2)  # mpirun drops output that it has not passed on yet
    for link in neighbours:
        _say(link, _ALARM)
    # Only MPI_Abort keeps MPICH's launcher from waiting for the lost host, but on that host it never returns.
    if lost and MPI.Query_thread() == MPI.THREAD_MULTIPLE:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        faulthandler.dump_traceback_later(_ABORTING_SECONDS, exit=True, file=nowhere)  # It needs no GIL.
        MPI.COMM_WORLD.Abort(1)
    if not lost:
        time.sleep(_ABORTING_SECONDS)
    os._exit(1)
