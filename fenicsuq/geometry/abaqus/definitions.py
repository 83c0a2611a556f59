"""The nodes, elements, sets and surfaces that the cards of Abaqus input define.

Numbers and names are local to the assembly or to one instance of a part. Here a number becomes a tag that is
unique in the model, by adding the offset of its scope.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.abaqus.cards import Card, numbers
from fenicsuq.geometry.abaqus.elements import dimension_and_size

_SCOPE_SIZE = 10**10  # Abaqus's numbers have at most nine digits.
_LONGEST_RANGE = 10**6  # A longer one is not written out, but searched for what exists.
_FIELDS_OF_A_LINE = 16  # the most that Abaqus allows

type Key = tuple[str, str, str]
"""The kind (NSET, ELSET or SURFACE), the instance, and the name in capitals, since case does not count."""


class Element(NamedTuple):
    """`dim` is None if it fills no space, and 0 if only its nodes can tell, as of a user's own."""

    name: str
    dim: int | None
    nodes: list[int]


@dataclass
class NamedSet:
    """A set of tags; or a surface, of elements' tags with the label of a face."""

    name: str
    members: list = field(default_factory=list)


@dataclass
class Definitions:
    """Those of a whole model, and the scope that is being read. The assembly is the instance ""."""

    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: dict[int, Element] = field(default_factory=dict)
    sets: dict[Key, NamedSet] = field(default_factory=dict)
    instances: list[str] = field(default_factory=lambda: [""])
    user_sizes: dict[str, int] = field(default_factory=dict)
    unsorted: set[Key] = field(default_factory=set)
    ties: list[tuple[str, list[Key]]] = field(default_factory=list)
    bodies: set[Key] = field(default_factory=set)
    """Sets of nodes that stand for a solid, and not for a side."""

    scope: int = 0
    system: np.ndarray | None = None
    """The origin and the axes of the coordinates of *Node, (4, 3)."""

    def tag(self, word: str, card: Card | None = None) -> int:
        if word.isdecimal() and not (card and "INSTANCE" in card.options):
            return self.scope * _SCOPE_SIZE + int(word)
        scope, label = self._resolve(word, card)
        return scope * _SCOPE_SIZE + int(label)

    def instance_of(self, tag: int) -> str:
        return self.instances[tag // _SCOPE_SIZE]

    def label(self, tag: int) -> str:
        """As Abaqus would name the node or element."""
        return f"{self.instance_of(tag)}.{tag % _SCOPE_SIZE}".lstrip(".")

    def _resolve(self, word: str, card: Card | None) -> tuple[int, str]:
        """The scope and the local part of a number or name, which may be written as Instance.local."""
        word, names = word.replace('"', ""), [name.upper() for name in self.instances]
        if card and (instance := card.option("INSTANCE")):
            if instance.upper() not in names:
                raise InputError(f"{card.place} names the instance {instance}, which is not defined")
            return names.index(instance.upper()), word
        for scope, name in enumerate(names):
            if match := name and re.match(rf"(?i)(?:assembly\.)?{re.escape(name)}\.", word):
                return scope, word[match.end() :]
        return self.scope, word

    def key(self, kind: str, word: str, card: Card | None = None) -> Key:
        scope, name = self._resolve(word, card)
        return kind, self.instances[scope], name.upper()

    def members(self, kind: str, word: str, card: Card | None = None) -> list:
        """Of a set, or the one that a number stands for."""
        if word.isdecimal():
            return [self.tag(word, card)]
        if (key := self.key(kind, word, card)) in self.sets:
            return list(self.sets[key].members)
        if not key[2].isdecimal():
            raise InputError(f"it lists {word!r}, which is no number and no set that is defined before it")
        return [self.tag(word, card)]

    def ordered_nodes(self, word: str) -> list[int]:
        """Abaqus sorts a set, unless it is told not to."""
        tags = list(dict.fromkeys(self.members("NSET", word)))
        return tags if self.key("NSET", word) in self.unsorted else sorted(tags)

    def add(self, kind: str, name: str, members: Iterable) -> None:
        if name:
            key = kind, self.instances[self.scope], name.upper()
            self.sets.setdefault(key, NamedSet(name)).members.extend(members)

    def read_nodes(self, card: Card) -> None:
        tags, system = [], card.option("SYSTEM", "R").upper()[:1]
        for label, *row in card.rows():
            if label or any(row):
                tags.append(self.tag(label))
                self.nodes[tags[-1]] = self.position(numbers(row, 3), system)
        self.add("NSET", card.option("NSET"), tags)
        self.bodies.add(self.key("NSET", card.option("NSET")))

    def position(self, point: list[float], system: str = "R") -> list[float]:
        """From rectangular, cylindrical or spherical coordinates in the current *System."""
        if system != "R":
            radius, turn, rise = point[0], *np.radians(point[1:])
            radius, z = (
                (radius, point[2]) if system == "C" else (radius * np.cos(rise), radius * np.sin(rise))
            )
            point = [radius * np.cos(turn), radius * np.sin(turn), z]
        return point if self.system is None else list(self.system[0] + point @ self.system[1:])

    def read_system(self, card: Card) -> None:
        """An origin, perhaps a point on the x axis, and perhaps one in the xy plane."""
        first, second = [*card.rows(), [], []][:2]
        origin, ahead, aside = np.reshape(numbers(first, 6) + numbers(second, 3), (3, 3))
        x = ahead - origin if any(first[3:]) else np.array([1.0, 0, 0])
        z = np.cross(x, aside - origin) if any(second) else np.array([0, 0, 1.0])
        y = np.cross(z, x)
        axes = np.array([np.cross(y, z), y, z])
        self.system = np.vstack([origin, axes / np.linalg.norm(axes, axis=1)[:, None]]) if first else None

    def read_elements(self, card: Card) -> None:
        name, tags = card.option("TYPE").upper(), []
        is_own = name in self.user_sizes
        dim, size = (0, self.user_sizes[name]) if is_own else dimension_and_size(name) or (None, 0)
        for label, *words in _joined_rows(card, size):
            tags.append(self.tag(label))
            if size == 27 and (len(words) < size or "0" in words):  # Its face nodes are optional.
                words = words[:20]
            elif len(words) < size:
                raise InputError(f"its element {label} has {len(words)} nodes, but a {name} has {size}")
            self.elements[tags[-1]] = Element(name, dim, [self.tag(word) for word in words[:size]])
        self.add("ELSET", card.option("ELSET"), tags)

    def read_user_element(self, card: Card) -> None:
        self.user_sizes[card.option("TYPE").upper()] = int(card.option("NODES", "0"))

    def read_set(self, card: Card) -> None:
        kind, members = card.keyword, list[int]()
        rows = [words for row in card.rows() if (words := [word for word in row if word])]
        if kind == "NSET" and "ELSET" in card.options:
            elements = filter(None, map(self.elements.get, self.members("ELSET", card.option("ELSET"), card)))
            members = sorted({node for element in elements for node in element.nodes})
        elif any(option.startswith("GEN") for option in card.options):
            known = self.nodes if kind == "NSET" else self.elements
            for first, last, step, *_ in ([*row, "1"] for row in rows):
                tags = range(self.tag(first, card), self.tag(last, card) + 1, int(step) or 1)
                members += tags if len(tags) < _LONGEST_RANGE else [tag for tag in known if tag in tags]
        else:
            members = [tag for row in rows for word in row for tag in self.members(kind, word, card)]
        self.add(kind, card.option(kind), members)
        if "UNSORTED" in card.options:
            self.unsorted.add(self.key(kind, card.option(kind)))

    def read_surface(self, card: Card) -> None:
        """A member's face is "" for all its free faces, and "NODE" for a node."""
        name, kind = card.option("NAME"), card.option("TYPE", "ELEMENT").upper()
        if how := card.option("COMBINE").upper():
            first, *rest = (set(self.members("SURFACE", word)) for row in card.rows() for word in row if word)
            combine = {"UNION": first.union, "INTERSECTION": first.intersection}.get(how, first.difference)
            self.add("SURFACE", name, sorted(combine(*rest)))
        elif kind in ("ELEMENT", "NODE") and "CROP" not in card.options:
            for word, face, *_ in ([*row, ""] for row in card.rows()):
                tags = self.members("NSET" if kind == "NODE" else "ELSET", word) if word else self.elements
                self.add(
                    "SURFACE", name, [(tag, face.upper() if kind == "ELEMENT" else kind) for tag in tags]
                )
        else:
            self.add("SURFACE", name, [])

    def read_tie(self, card: Card) -> None:
        for row in card.rows():
            self.ties.append((card.option("NAME"), [self.key("SURFACE", word) for word in row[:2]]))

    def read_section(self, card: Card) -> None:
        self.bodies.add(self.key("NSET", card.option("ELSET")))


def _joined_rows(card: Card, size: int) -> Iterator[list[str]]:
    """An element's line goes on after a comma at its end, unless it has all its nodes."""
    words: list[str] = []
    for row in card.rows():
        words += filter(None, row)
        is_full = len(row) >= _FIELDS_OF_A_LINE and len(words) <= size  # Some programs omit the comma then.
        if len(words) > size > 0 or (row[-1] and not is_full):
            yield words
            words = []
    if words:
        yield words
