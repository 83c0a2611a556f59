"""What an analysis was asked and what its pilot has found, in the form that a store keeps."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from typing import Any, ClassVar, Self

from fenicsuq.errors import InputError
from fenicsuq.notes import Note, as_note

_OF_FORMAT_2: dict[str, Any] = {"is_finished": True, "along_diagonal": True}


@dataclass(frozen=True)
class Subject:
    """What an analysis is about. A store serves only the same."""

    output: str
    index: list[int] | None
    seed: int


@dataclass(frozen=True, kw_only=True)
class Record(ABC):
    """Its fields are plain values, arrays and dataclasses of those."""

    KIND: ClassVar[str]

    subject: Subject
    tol: float | None = None
    rtol: float | None = None
    is_finished: bool = False
    """If not, the pilot was stopped, and this holds only the question."""
    cost: float = 0.0
    notes: Sequence[Note] = ()
    along_diagonal: bool = False
    """Its run has one direction, however many the model has."""

    @abstractmethod
    def asked(self) -> object:
        """Equal for records that can serve each other's calls."""

    @classmethod
    def restore(cls, values: dict[str, Any]) -> Self:
        """From JSON. A subclass first restores its own dataclasses and arrays."""
        own: dict[str, Any] = {
            "subject": Subject(**values["subject"]),
            "notes": [*map(as_note, values["notes"])],
        }
        return cls(**_OF_FORMAT_2 | values | own)


def encode(record: Record) -> str:
    return json.dumps({"kind": record.KIND, **asdict(record)}, default=lambda array: array.tolist())


def decode[R: Record](kinds: Sequence[type[R]], text: str, store: str | PathLike[str]) -> R:
    try:
        values = json.loads(text or '{"kind": "estimate"}')
        if kind := {kind.KIND: kind for kind in kinds}.get(found := values.pop("kind")):
            return kind.restore(values)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"the store {store} is damaged ({error}); choose a new file") from None
    raise InputError(f"the store {store} holds a run of {found}, not of {kinds[0].KIND}; choose a new file")
