"""What a result says besides its figures. A note travels as data, and becomes a sentence when it is shown.

    yield warning("heavy-tails", "A few samples hold most variance on {where}.", where=[(0,), (2,)])
    yield remark("truncation", "{terms} terms hold {share:.1%} of the variance.", terms=100, share=0.995)

Code may ask for a note's kind, severity and facts, and never for its words.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

type Fact = str | int | float | tuple[Fact, ...]

_FIELD = re.compile(r"\{(\w+)(?:\[(\d+)\])?(?::([^{}]*))?\}")


class Severity(IntEnum):
    REMARK = 0
    """Worth knowing, but no reason to doubt the answer."""
    WARNING = 1
    """The answer may be further off than its error says."""
    CRITICAL = 2
    """The error is known not to hold, so the run does not count as converged."""


@dataclass(frozen=True, order=True)
class Note:
    kind: str
    severity: Severity
    template: str
    """The sentence. It shows a fact as {name}, {name:format} or {name[entry]}; other braces are text."""
    facts: tuple[tuple[str, Fact], ...] = ()
    """The one named `where` lists indices, which read as "level 0" or "index (0, 1)"."""

    def __getitem__(self, name: str) -> Any:
        return dict(self.facts)[name]

    def __str__(self) -> str:
        return _FIELD.sub(self._fill, self.template)

    def _fill(self, field: re.Match[str]) -> str:
        name, entry, style = field.groups("")
        if name not in dict(self.facts):
            return field[0]
        facts = [self[name][int(entry)]] if entry else self[name]
        if name == "where":
            return places(facts)
        return ", ".join(
            format(one, style) for one in (facts if isinstance(facts, tuple | list) else [facts])
        )


def remark(kind: str, template: str, /, **facts: object) -> Note:
    return Note(kind, Severity.REMARK, template, _frozen(facts.items()))


def warning(kind: str, template: str, /, **facts: object) -> Note:
    return Note(kind, Severity.WARNING, template, _frozen(facts.items()))


def critical(kind: str, template: str, /, **facts: object) -> Note:
    return Note(kind, Severity.CRITICAL, template, _frozen(facts.items()))


def as_note(given: Note | str | Mapping[str, Any]) -> Note:
    """Also from a plain sentence, which is a remark, and from a note's `asdict` as JSON gives it back."""
    if isinstance(given, Mapping):
        return Note(given["kind"], Severity(given["severity"]), given["template"], _frozen(given["facts"]))
    return given if isinstance(given, Note) else remark("sentence", str(given))


def prefixed(prefix: str, note: Note | str) -> Note:
    """The same note, after words such as "Field k: "."""
    return replace(as_note(note), template=prefix + as_note(note).template)


def gravest_first(notes: Iterable[Note | str]) -> tuple[Note, ...]:
    """Without repeats, and otherwise in their own order."""
    return tuple(sorted(dict.fromkeys(map(as_note, notes)), key=lambda note: -note.severity))


def sentences(notes: Iterable[Note | str]) -> tuple[str, ...]:
    """What a public `notes` gives."""
    return tuple(map(str, gravest_first(notes)))


def places(indices: Sequence[Sequence[int]]) -> str:
    """Such as "level 0", "levels 1, 2" or, with several directions, "index (0, 1)"."""
    several = len(indices) > 1
    if all(len(index) == 1 for index in indices):
        return f"level{'s' * several} {', '.join(str(level) for (level,) in indices)}"
    return f"{'indices' if several else 'index'} {', '.join(str(tuple(index)) for index in indices)}"


def _frozen(value: Any) -> Any:
    """In tuples and Python's own numbers, which can be hashed, sent and stored. A path becomes its text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | int | float):
        return value
    return tuple(map(_frozen, value)) if isinstance(value, Iterable) else str(value)
