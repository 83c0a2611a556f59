"""Telling whether a global, a dictionary, an attribute or an array that a user's code reads has changed.

A fingerprint must be the same in every process, so it passes over much. A snapshot is compared within one
process only, and takes in all that it can reach.
"""

import dis
import inspect
import pickle
import site
import sys
import sysconfig
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from itertools import takewhile
from random import Random
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fenicsuq.fingerprints.syntax import closure_of, nested_code

type Contents = Callable[[object], object]
"""What to compare of an object in place of its attributes, or NotImplemented."""

# To draw from one of these changes nothing that a model has stated.
_STREAMS = Iterator, Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator
_WRAPPED_FUNCTIONS = {property: "fget", staticmethod: "__func__", classmethod: "__func__"}
_MISSING = object()
_FRAMEWORKS = {"fenicsuq", "dolfinx", "ufl", "basix", "ffcx", "mpi4py", "petsc4py", "numpy", "scipy"}
"""They hold no setting of a user's, wherever they are installed."""


class Snapshot:
    """Of all that the `callables` read. It keeps alive what it knows by identity, so that no id is reused."""

    def __init__(self, callables: list[object], contents: Contents):
        functions = (getattr(c, "__func__", c) for c in (getattr(c, "func", c) for c in callables))
        homes = set(map(_package, functions)) - _FRAMEWORKS - sys.stdlib_module_names
        self.checksum, self._pickler = 0, _Pickler(self, homes, contents)
        try:
            self._pickler.dump(callables)
        except (pickle.PicklingError, RuntimeError):  # too deep, or changing under our hands
            self.checksum = id(self)
        self._known = self._pickler.known
        del self._pickler

    def write(self, data: Any) -> None:
        content = data.raw() if isinstance(data, pickle.PickleBuffer) else data
        self.checksum = zlib.crc32(content, self.checksum)


def users_callables(holder: object) -> list[object]:
    """The user's functions and objects that one of our objects holds, such as the mean of a field."""
    found: list[object] = []

    def collect(item: object) -> object:
        if not _is_library(_package(item)):
            found.append(item)
            return None
        return closure_of(item) if isinstance(item, FunctionType) else NotImplemented

    Snapshot([holder], collect)
    return found


class _Pickler(pickle.Pickler):
    """Pickle goes quickly through containers and arrays, and knows how to open the objects of any library."""

    def __init__(self, sink: Snapshot, homes: set[str], contents: Contents):
        super().__init__(sink, protocol=5)
        self._homes, self._contents = homes, contents
        self.known: list[object] = []
        self._methods: dict[object, _BoundMethod] = {}

    def reducer_override(self, item: Any) -> Any:
        if item is list:
            return NotImplemented
        if (parts := self._contents(item)) is NotImplemented:
            parts = self._parts(item)
        if parts is NotImplemented:
            with suppress(Exception):  # Anything may be raised by what cannot be pickled.
                if isinstance(recipe := item.__reduce_ex__(5), tuple):
                    return recipe
            parts = getattr(item, "__dict__", None) if self._is_users(item) else None
        if not isinstance(item, MethodType | _BoundMethod):  # These are made anew for each look.
            self.known.append(item)
            parts = id(item), parts
        return list, (), None, iter([parts])

    def _is_users(self, item: object) -> bool:
        return (package := _package(item)) in self._homes or not _is_library(package)

    def _parts(self, item: Any) -> object:
        if isinstance(item, _BoundMethod):
            return item.function, [self.along(item.owner, path) for path in item.paths()]
        if isinstance(item, MethodType):
            is_open = isinstance(item.__func__, FunctionType) and self._is_users(item.__func__)
            return self._method(item.__func__, item.__self__) if is_open else (item.__func__, item.__self__)
        if type(item) in _WRAPPED_FUNCTIONS:
            return getattr(item, _WRAPPED_FUNCTIONS[type(item)])
        if isinstance(item, FunctionType) and self._is_users(item):
            return self._read_by(item), item.__code__, item.__defaults__, item.__kwdefaults__
        if isinstance(item, type | ModuleType) and self._is_users(item):
            members = {name: v for name, v in vars(item).items() if name[:2] != "__" or callable(v)}
            return members, getattr(item, "__bases__", None)
        if isinstance(item, FunctionType):  # What a library's decorator wraps may be the user's.
            return vars(item).get("__wrapped__")
        return None if isinstance(item, (type, ModuleType, *_STREAMS)) else NotImplemented

    def _read_by(self, function: FunctionType) -> list[object]:
        scopes = {"global": function.__globals__, "local": closure_of(function), "module": sys.modules}
        return [
            self.along(scopes[scope][name], path)
            for scope, name, *path in _paths(function.__code__)
            if name in scopes[scope]
        ]

    def along(self, item: Any, path: Any) -> object:
        """As far along these attributes as no code decides what they are. A log beside them is left out."""
        for name in path:
            if _package(item) in _FRAMEWORKS or not (isinstance(item, ModuleType) or self._is_users(item)):
                break
            member = inspect.getattr_static(item, name, _MISSING)
            if not isinstance(member, FunctionType):
                if member is _MISSING or hasattr(type(member), "__get__"):
                    break
            elif not isinstance(item, type | ModuleType) and name not in getattr(item, "__dict__", ()):
                return self._method(member, item)
            item = member
        return item

    def _method(self, function: Callable, owner: object) -> "_BoundMethod":
        """The same object each time, by which pickle ends a recursion."""
        return self._methods.setdefault((function, id(owner)), _BoundMethod(function, owner))


class _BoundMethod:
    def __init__(self, function: Callable, owner: object):
        self.function, self.owner = function, owner

    def paths(self) -> list[tuple[str, ...]]:
        """What it reads of its owner."""
        code = self.function.__code__
        if not code.co_argcount or "__class__" in code.co_freevars:  # A decorator's, or one with super().
            return [()]
        return [path[2:] for path in _paths(code) if path[:2] == ("local", code.co_varnames[0])]


@lru_cache(maxsize=1024)
def _paths(code: CodeType) -> list[tuple[str, ...]]:
    """For each variable that the code loads: its scope, its name, and the attributes that are taken of it."""
    paths = set()
    for part in nested_code(code):
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        for number, step in enumerate(steps):
            later = takewhile(lambda step: step.opname == "LOAD_ATTR", steps[number + 1 : number + 9])
            attributes = [step.argval for step in later]
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                paths.add(("global", step.argval, *attributes))
            elif step.opname == "IMPORT_NAME":
                paths.add(("module", step.argval))
            elif "LOAD_FAST" in step.opname or step.opname == "LOAD_DEREF":
                *earlier, last = step.argval if isinstance(step.argval, tuple) else [step.argval]
                paths |= {("local", last, *attributes), *(("local", name) for name in earlier)}
    return sorted(paths)


def _package(item: object) -> str:
    if isinstance(item, FunctionType):
        name = item.__globals__.get("__name__")
    elif isinstance(item, ModuleType):
        name = item.__name__
    else:
        name = (item if isinstance(item, type) else type(item)).__module__
    return str(name).partition(".")[0]


@cache
def _is_library(package: str) -> bool:
    file = str(getattr(sys.modules.get(package), "__file__", ""))
    folders = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")
    return package in _FRAMEWORKS or package in sys.builtin_module_names or file.startswith(folders)
