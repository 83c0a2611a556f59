"""The cards that make nodes and elements out of others, as input that is written by hand has them."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from fenicsuq.errors import InputError
from fenicsuq.geometry.abaqus.cards import Card, numbers
from fenicsuq.geometry.abaqus.definitions import Definitions

_MOST_MADE = 10**7  # by one line; more would be a slip, and would seem to hang


def moved(points: np.ndarray, card: Card) -> np.ndarray:
    """By a card's first line, a shift, and then by its second: two points of an axis, and degrees."""
    shift, turn = [*card.rows(), [], []][:2]
    points, (*ends, angle) = points + numbers(shift, 3), numbers(turn, 7)
    if not angle:
        return points
    start, axis = np.array(ends[:3]), np.subtract(ends[3:], ends[:3])
    return start + Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True).apply(
        points - start
    )


def generate_nodes(model: Definitions, card: Card) -> None:
    """*Ngen: evenly along a line, or along an arc about a centre."""
    line = card.option("LINE", "L").upper()[:1]
    _require_plain(card, line in "LC" and card.option("SYSTEM", "RC").upper() == "RC")
    for row in card.rows():
        step, centre_node = map(int, numbers(row[2:], 2))
        first, last = map(model.tag, row[:2])
        tags = range(
            first, last + (1 if last > first else -1), (abs(step) or 1) * (1 if last > first else -1)
        )
        start, end = np.array([model.nodes[first], model.nodes[last]])
        shares = np.linspace(0, 1, _checked(len(tags)))[:, None]
        points = start + shares * (end - start)
        if line == "C":
            centre = model.nodes[model.tag(row[3])] if centre_node else model.position(numbers(row[4:], 3))
            points = centre + _arc(start - centre, end - centre, np.array(numbers(row[7:], 3)), shares)
        model.nodes.update(zip(tags[1:-1], points[1:-1].tolist(), strict=True))
        model.add("NSET", card.option("NSET"), tags)


def _arc(start: np.ndarray, end: np.ndarray, normal: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Anticlockwise about the normal; without one, the shorter way."""
    normal = normal if normal.any() else np.cross(start, end)
    normal = normal / np.linalg.norm(normal)
    angle = np.arctan2(np.cross(start, end) @ normal, start @ end) % (2 * np.pi) or 2 * np.pi
    growth = 1 + shares * (np.linalg.norm(end) / np.linalg.norm(start) - 1)
    return growth * Rotation.from_rotvec(angle * shares * normal).apply(start)


def fill_nodes(model: Definitions, card: Card) -> None:
    """*Nfill: between the nodes of two sets, each interval being the one before divided by the bias."""
    _require_plain(card, "SINGULAR" not in card.options)
    for row in card.rows():
        count, step = map(int, numbers(row[2:], 2))
        powers = np.arange(_checked(count)) // (2 if "TWOSTEP" in card.options else 1)
        lengths = np.cumsum(numbers([card.option("BIAS", "1")], 1)[0] ** -powers)
        for first, last in zip(*(model.ordered_nodes(word) for word in row[:2]), strict=False):
            start, end = np.array([model.nodes[first], model.nodes[last]])
            tags = [first + n * (step or 1) for n in range(1, count)]
            points = start + lengths[:-1, None] / lengths[-1] * (end - start)
            model.nodes.update(zip(tags, points.tolist(), strict=True))
            model.add("NSET", card.option("NSET"), [first, *tags, last])


def copy_nodes(model: Definitions, card: Card) -> None:
    """*Ncopy: shifted once, and turned as often as there are copies."""
    _require_plain(card, "SHIFT" in card.options)
    old, change = model.ordered_nodes(card.option("OLDSET")), int(card.option("CHANGENUMBER"))
    points, turn = np.array([model.nodes[tag] for tag in old]), replace(card, lines=["0", *card.lines[1:]])
    for copy in range(1, _checked(int(card.option("MULTIPLE", "1"))) + 1):
        points, tags = moved(points, card if copy == 1 else turn), [tag + copy * change for tag in old]
        model.nodes.update(zip(tags, points.tolist(), strict=True))
        model.add("NSET", card.option("NEWSET"), tags)


def generate_elements(model: Definitions, card: Card) -> None:
    """*Elgen: along up to three directions, each with a count and the steps of nodes and of elements."""
    for label, *row in card.rows():
        counts, *steps = np.reshape([int(value) or 1 for value in numbers(row, 9)], (3, 3)).T
        _checked(int(counts.prod(dtype=float)))
        for place in itertools.product(*map(range, counts[::-1])):
            node_shift, shift = (np.array(steps) @ place[::-1]).tolist()
            _copy_element(model, model.tag(label), shift, node_shift, card.option("ELSET"))


def copy_elements(model: Definitions, card: Card) -> None:
    _require_plain(card, "REFLECT" not in card.options)
    shifts = int(card.option("ELEMENTSHIFT")), int(card.option("SHIFTNODES"))
    for tag in model.members("ELSET", card.option("OLDSET")):
        _copy_element(model, tag, *shifts, card.option("NEWSET"))


def refuse(_: Definitions, card: Card) -> None:
    _require_plain(card, False)


def _copy_element(model: Definitions, tag: int, shift: int, node_shift: int, name: str) -> None:
    element = model.elements[tag]
    model.elements[tag + shift] = element._replace(nodes=[node + node_shift for node in element.nodes])
    model.add("ELSET", name, [tag + shift])


def _checked(count: int) -> int:
    if not 0 < count <= _MOST_MADE:
        raise InputError(f"it asks for {count:,} nodes or elements on one line")
    return count


def _require_plain(card: Card, is_plain: bool) -> None:
    if not is_plain:
        raise InputError(
            f"this form of *{card.keyword} is not supported; "
            "import the file into Abaqus/CAE and write it again, which lists every node and element"
        )
