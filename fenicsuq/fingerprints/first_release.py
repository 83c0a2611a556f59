"""How the first release knew callables. Its stores hold digests of this, so nothing here may change.

It serves only to recognise such a store, which is then given today's fingerprints.
"""

import dis
import inspect
from collections.abc import Callable
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import NamedTuple

import numpy as np

from fenicsuq.fingerprints.syntax import closure_of

_KNOWN_BY_VALUE = (bool, int, float, complex, str, bytes, np.ndarray, np.generic, type(None))


class Recipe(NamedTuple):
    content: object
    is_portable: bool
    """Whether every version of Python gives this content."""


def of_function_model(function: object) -> Recipe:
    met: list[FunctionType] = []

    def definition(thing: object, depth: int = 3) -> object:
        if isinstance(thing, _KNOWN_BY_VALUE):
            return thing
        if isinstance(thing, tuple):
            return [definition(item, depth) for item in thing]
        if isinstance(thing, partial):
            return definition((thing.func, thing.args, tuple(thing.keywords.items())), depth)
        if not inspect.isfunction(thing) or not depth:
            return type(thing).__name__
        met.append(thing)
        try:
            source: object = inspect.getsource(thing).strip()
        except OSError:
            source = (thing.__code__.co_code, definition(thing.__code__.co_consts))
        found = inspect.getclosurevars(thing)
        values = {**found.globals, **found.nonlocals, **(thing.__kwdefaults__ or {})}
        counters = {step.argval for step in dis.get_instructions(thing) if step.opname.startswith("STORE_")}
        own = {
            name: value
            for name, value in values.items()
            if name not in counters
            and (not inspect.isfunction(value) or value.__module__ == thing.__module__)
        }
        return source, definition((thing.__defaults__, tuple(sorted(own.items()))), depth - 1)

    try:
        return Recipe(definition(function), all(map(_is_seen_alike, met)))
    except Exception:  # Then the release could write no store for it either.
        return Recipe(None, True)


def _is_seen_alike(function: FunctionType) -> bool:
    """Some Pythons keep no source of typed code, and some take an attribute for the global of its name."""
    read = {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}
    namesakes = function.__globals__.keys() & set(function.__code__.co_names) - read
    return not namesakes and not function.__code__.co_filename.startswith("<")


def of_output(output: object, known_by: Callable[[object], object]) -> Recipe:
    """Of a function among a problem's outputs."""
    seen: set[int] = set()

    def definition(function: object) -> object:
        if id(function) in seen:
            return None
        seen.add(id(function))
        if isinstance(function, partial):
            code, used = None, [function.func, *function.args, *function.keywords.values()]
        elif isinstance(function, FunctionType):
            code, used = bytecode(function.__code__), _used_by(function)
        else:
            method = function if isinstance(function, MethodType) else type(function).__call__
            method = getattr(method, "__func__", method)
            code = definition(method) if isinstance(method, FunctionType) else None
            code = code or getattr(function, "__name__", None)
            used = list(getattr(getattr(function, "__self__", function), "__dict__", {}).values())
        return code, [held(value) for value in used]

    def held(value: object) -> object:
        if isinstance(value, tuple):
            return [held(entry) for entry in value]
        return definition(value) if isinstance(value, FunctionType | partial) else known_by(value)

    return Recipe(definition(output), False)


def _used_by(function: FunctionType) -> list[object]:
    names, module = _names(function.__code__), function.__globals__
    used = [module[name] for name in names if name in module]
    used += closure_of(function).values()
    used += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return [value for value in used if not isinstance(value, FunctionType) or value.__globals__ is module]


def _names(code: CodeType) -> list[str]:
    return [*code.co_names, *(name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c))]


def bytecode(item: object) -> object:
    if isinstance(item, CodeType):
        return item.co_code, item.co_names, [bytecode(constant) for constant in item.co_consts]
    return sorted(map(repr, item)) if isinstance(item, frozenset) else item
