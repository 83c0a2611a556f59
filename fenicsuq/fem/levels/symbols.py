"""The symbols of random inputs, which refuse to give a number before a sample has been drawn."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError


class ReadGuard:
    """Says whether the symbols of a level may be read as numbers."""

    def __init__(self) -> None:
        self._is_allowed = True
        self._refusal = ""

    @contextmanager
    def reading(self, *, is_allowed: bool) -> Iterator[None]:
        was_allowed, self._is_allowed = self._is_allowed, is_allowed
        try:
            yield
        except TypeError as error:  # what UFL makes of a refusal inside an expression, as in float(2 * k)
            if self._refusal:
                raise InputError(self._refusal) from error
            raise
        finally:
            self._is_allowed, self._refusal = was_allowed, ""

    def admit(self, name: str) -> None:
        if not self._is_allowed:
            why = "changes" if name == "level.time" else "is random"
            self._refusal = (
                f"{name} {why}, so it is no number while the model is built; "
                f"write it in UFL, as in ufl.exp({name}) or ufl.max_value(0, {name})"
            )
            raise InputError(self._refusal)


class LevelConstant(fem.Constant):
    """A constant that brings the boundary values made from it up to date when it is assigned to."""

    def __init__(self, mesh: Mesh, value: np.ndarray):
        super().__init__(mesh, value)
        self.listeners: list[Callable[[], None]] = []
        self.array = super().value

    @property
    def value(self) -> np.ndarray:
        self._note_reading()
        return self.array

    @value.setter
    def value(self, value: ArrayLike) -> None:
        np.copyto(self.array, np.asarray(value))
        for listener in self.listeners:
            listener()

    def _note_reading(self) -> None:
        pass


class ParameterSymbol(LevelConstant):
    """A random parameter, or the time. `reads` counts how often a user's code has asked for its value."""

    def __init__(self, mesh: Mesh, name: str, guard: ReadGuard):
        super().__init__(mesh, np.zeros(()))
        self._input, self._guard, self.reads = name, guard, 0

    def _note_reading(self) -> None:
        self._guard.admit(self._input)
        self.reads += 1

    def evaluate(self, *arguments: object, **options: object) -> float:
        self._guard.admit(self._input)
        return super().evaluate(*arguments, **options)


class FieldSymbol(fem.Function):
    def __init__(self, space: fem.FunctionSpace, name: str, guard: ReadGuard):
        super().__init__(space)
        self._input, self._guard = name, guard

    def __float__(self) -> float:
        self._guard.admit(self._input)
        return super().__float__()

    def evaluate(self, *arguments: object, **options: object) -> float:
        self._guard.admit(self._input)
        return super().evaluate(*arguments, **options)


def array_of(terminal: fem.Constant | fem.Function) -> np.ndarray:
    """Its values, for the toolkit's own use."""
    if isinstance(terminal, fem.Function):
        return terminal.x.array
    return terminal.array if isinstance(terminal, LevelConstant) else terminal.value


def contents_of(terminals: Iterable[fem.Constant | fem.Function]) -> list[bytes]:
    """Their present values, in a form that can be compared."""
    return [array_of(t).tobytes() for t in terminals]
