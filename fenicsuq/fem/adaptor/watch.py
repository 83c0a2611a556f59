"""Noticing that something has changed which a model's function, or a function in its fields, reads."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import ufl
from dolfinx import fem

from fenicsuq.fem.levels.built import level_domains
from fenicsuq.fem.levels.symbols import array_of
from fenicsuq.fingerprints.snapshots import Snapshot
from fenicsuq.handle import Handle
from fenicsuq.model import Model

_OPAQUE_PACKAGES = "dolfinx.", "ufl.", "basix.", "mpi4py.", "petsc4py.", "fenicsuq.fem."


class Watch:
    """What the model's code changes itself, such as a log or a buffer, does not count."""

    def __init__(self, callables: list[object]):
        self._callables, self._snapshot = callables, Snapshot(callables, _contents)
        self._has_changed = self._is_working = False
        self._traceless: set[Hashable] = set()

    def has_changed(self) -> bool:
        self._has_changed = self._has_changed or self._differs()
        return self._has_changed

    @contextmanager
    def working(self, task: Hashable, on_change: Callable[[], None]) -> Iterator[None]:
        """Around the model's own code. A task that has once left no trace is not watched again."""
        if self._is_working or task in self._traceless:
            yield
            return
        self._is_working = True
        try:
            if self._differs():
                self._has_changed = True
                on_change()
            yield
        finally:
            self._is_working, has_left_trace = False, self._differs()
        if not has_left_trace:
            self._traceless.add(task)

    def _differs(self) -> bool:
        before, self._snapshot = self._snapshot, Snapshot(self._callables, _contents)
        return self._snapshot.checksum != before.checksum


def _contents(item: object) -> object:
    """Our handles and the objects of DOLFINx fill caches as they are used, so only their identity counts."""
    if isinstance(item, fem.Function | fem.Constant):
        return None if ufl.domain.extract_unique_domain(item) in level_domains else array_of(item)
    is_opaque = isinstance(item, Handle | Model) or str(type(item).__module__).startswith(_OPAQUE_PACKAGES)
    return None if is_opaque else NotImplemented
