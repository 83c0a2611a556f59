"""A mesh as a reader finds it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.geometry import CELL_DIMENSIONS
from fenicsuq.geometry.topology import Numbers

DIMENSIONS = {"point": 0, **CELL_DIMENSIONS, "prism": 3, "pyramid": 3}
_MOST_LISTED = 8  # names in a note, to keep it to a line or two


@dataclass(frozen=True)
class CellBlock:
    """Cells of one type."""

    cell_type: str

    corners: Numbers
    """(cells, corners), in Basix's order."""

    curved: np.ndarray | None = None
    """(cells, nodes, coordinates), as in a `Mesh`."""


@dataclass
class RawMesh:
    """It may have unused nodes, repeated cells, cells of several types, and groups that lie off the cells.

    Everything in it refers to a node by its tag.
    """

    tags: Numbers
    points: np.ndarray

    blocks: list[CellBlock]
    """The cells of the highest dimension."""

    groups: dict[tuple[int, str], list[Numbers]] = field(default_factory=dict)
    """Dimension and name -> the corners of the members, in arrays of one type each."""

    node_sets: dict[str, Numbers] = field(default_factory=dict)
    """Of formats in which a set of nodes is the usual way to name a side."""

    gaps: dict[str, Numbers] = field(default_factory=dict)
    """Of the node sets that hold middle nodes: the ends of the edges whose middle node is not in the set."""

    bodies: set[str] = field(default_factory=set)
    """The node sets that are known to stand for a solid."""

    notes: list[str] = field(default_factory=list)

    warnings: list[str] = field(default_factory=list)
    """Notes that the user must also hear of at once."""

    def coordinates(self, tags: Numbers) -> np.ndarray:
        if not np.isin(tags, self.tags).all():
            raise InputError("a cell or a group refers to a node that is not in the file")
        order = np.argsort(self.tags, kind="stable")
        points = self.points[order[np.searchsorted(self.tags, tags, sorter=order)]]
        if not np.isfinite(points).all():
            raise InputError("a node's coordinates are not finite")
        return points

    def add_tags(self, label: str, members: list[tuple[int, Numbers, np.ndarray]]) -> None:
        """A group for each value, from dimensions, corners and values. A name in use gets the label."""
        taken = set(self.groups)
        for dim, corners, values in members:
            for value in np.unique(values).astype(int):
                name = f"{label}:{value}" if (dim, str(value)) in taken else str(value)
                self.groups.setdefault((dim, name), []).append(corners[values == value])


def listing(names: Iterable[str]) -> str:
    """For a note, which must stay short however many there are."""
    names = sorted(names) if isinstance(names, set) else list(dict.fromkeys(names))
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {rest:,} more" * (rest > 0)
