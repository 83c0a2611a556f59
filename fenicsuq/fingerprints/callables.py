"""The fingerprint of a user's Python callable: its code, and the values and helpers that it uses."""

import dis
import sys
import sysconfig
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import FunctionType, MethodType

from fenicsuq.cache import digest
from fenicsuq.fingerprints.digests import Fingerprint
from fenicsuq.fingerprints.first_release import Recipe, bytecode
from fenicsuq.fingerprints.syntax import closure_of, nested_code, syntax_of


def callable_fingerprint(
    function: object, known_by: Callable[[object], object], released: Recipe, *, opens_objects: bool
) -> Fingerprint:
    """`known_by` gives what to digest of a value that is neither a function nor a tuple.

    It should pass over lists, dictionaries and the like: they may be logs, which grow. With `opens_objects`,
    a method or a callable object is known by its code and its attributes, and not only through `known_by`.
    """
    walk = _Walk(known_by, opens_objects)
    text = digest(walk.callable(function))
    return Fingerprint(text, released.content, walk.is_portable, released.is_portable)


@dataclass
class _Walk:
    known_by: Callable[[object], object]
    opens_objects: bool
    is_portable: bool = True
    seen: dict[object, int] = field(default_factory=dict)

    def callable(self, thing: object) -> object:
        if isinstance(thing, partial):
            return self.callable(thing.func), self.value(thing.args), self.named(thing.keywords)
        if isinstance(thing, FunctionType):
            return self.function(thing)
        if not self.opens_objects:
            return self.known_by(thing)
        method = thing if isinstance(thing, MethodType) else type(thing).__call__
        method = getattr(method, "__func__", method)
        code = self.function(method) if isinstance(method, FunctionType) else getattr(thing, "__name__", None)
        return code, self.named(getattr(getattr(thing, "__self__", thing), "__dict__", {}))

    def function(self, function: FunctionType) -> object:
        if function in self.seen:
            return "as before", self.seen[function]
        self.seen[function] = len(self.seen)
        if _is_pythons_own(function):
            # Its code changes with Python. What it wraps, if it is a decorator's, is the user's.
            return function.__qualname__, self.value(getattr(function, "__wrapped__", None))
        code: object
        if hasattr(function, "__wrapped__") and _home(function) != function.__module__:
            code = "wrapper"  # A library may rewrite its decorator. What that wraps is among the variables.
        elif (code := syntax_of(function)) is None:
            code, self.is_portable = bytecode(function.__code__), False
        defaults = self.value(function.__defaults__), self.named(function.__kwdefaults__ or {})
        return code, defaults, self.named(_variables(function))

    def named(self, values: dict[str, object]) -> object:
        return [(name, self.value(values[name])) for name in sorted(values)]

    def value(self, value: object) -> object:
        if isinstance(value, tuple):
            return [self.value(entry) for entry in value]
        return self.callable(value) if isinstance(value, FunctionType | partial) else self.known_by(value)


def _home(function: FunctionType) -> str:
    """The module that holds its code. A decorator's wrapper has the `__module__` of what it wraps."""
    return str(function.__globals__.get("__name__"))


def _is_pythons_own(function: FunctionType) -> bool:
    """The name alone will not do: a user's `profile.py` has that of a standard module."""
    is_there = function.__code__.co_filename.startswith((sysconfig.get_path("stdlib"), "<frozen"))
    return is_there and _home(function).partition(".")[0] in sys.stdlib_module_names


def _variables(function: FunctionType) -> dict[str, object]:
    """Those that it reads from outside, except counters, which it writes, and other modules' functions."""
    code, module = function.__code__, function.__globals__
    steps = [step for part in nested_code(code) for step in dis.get_instructions(part)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    values = {name: module[name] for name in read if name in module} | closure_of(function)
    own = _home(function), function.__module__
    return {
        name: value
        for name, value in values.items()
        if name not in written and (not isinstance(value, FunctionType) or value.__module__ in own)
    }
