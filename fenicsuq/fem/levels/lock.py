"""One thread at a time works on levels.

A level holds one sample in its coefficients and buffers. PETSc, FFCx's compiler and the counters of UFL
belong to the whole process and are not safe in threads, so the lock is one for all models.
"""

from collections.abc import Callable
from functools import cached_property, wraps
from threading import RLock
from types import FunctionType

_lock = RLock()


def locked[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with _lock:
            return function(*arguments, **options)

    return call


def with_locked_methods[T](cls: type[T]) -> type[T]:
    """Locks each public method and cached property that the class itself defines."""
    for name, member in vars(cls).items():
        if isinstance(member, cached_property):
            member.func = locked(member.func)
        elif isinstance(member, FunctionType) and not name.startswith("_"):
            setattr(cls, name, locked(member))
    return cls
