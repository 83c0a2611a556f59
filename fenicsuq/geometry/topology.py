"""Which cells of a mesh share which facets."""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

type Numbers = NDArray[np.int64]


@cache
def local_entities(cell_type: str, dim: int) -> Numbers:
    """The corners, (entities, corners), of a reference cell's vertices, edges, faces or interior."""
    return np.array(basix.topology(basix.CellType[cell_type])[dim], dtype=np.int64)


def number_sets(rows: np.ndarray) -> tuple[Numbers, Numbers]:
    """Number the rows so that those with the same entries, in any order, are equal.

    Returns the first row of each number, and the number of each row.
    """
    base = int(rows.max(initial=0)) + 1
    key = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    _, first, numbers = np.unique(key, return_index=True, return_inverse=True)
    return first, numbers


def find_sets(table: np.ndarray, rows: np.ndarray) -> Numbers:
    """Where in `table` each row is, in any order of its entries; -1 for a row that is not there."""
    used = np.zeros(max(table.max(initial=0), rows.max(initial=0)) + 1, dtype=bool)
    used[rows] = True
    candidates = np.flatnonzero(used[table].all(axis=1))
    first, numbers = number_sets(np.concatenate([table[candidates], rows]))
    return np.concatenate([candidates, np.full(len(rows), -1)])[first[numbers[len(candidates) :]]]


def joined(count: int, pairs: Numbers) -> Numbers:
    """For each of `count` nodes, the first of those that pairs, (pairs, 2), join it to."""
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def entities_among(cells: Numbers, local: Numbers, vertices: Numbers) -> tuple[Numbers, Numbers]:
    """The cells, and the rows of `local`, of all entities whose corners are all among the vertices."""
    is_among = np.isin(cells, vertices)
    near = np.flatnonzero(is_among.any(axis=1))
    rows, places = np.nonzero(is_among[near][:, local].all(axis=2))
    return near[rows], places


def count_lone_facets(cells: Numbers, local: Numbers, parts: int = 16) -> int:
    """Those that only one cell has. Equal facets have equal sums of vertices, so fall in the same part."""
    sums = np.zeros((len(cells), len(local)), dtype=np.uint8)
    for place, corners in enumerate(local):
        sums[:, place] = sum(cells[:, corner] for corner in corners) % 251 % parts
    count = 0
    for part in range(parts):
        rows, places = np.nonzero(sums == part)
        count += int(np.sum(np.bincount(number_sets(cells[rows[:, None], local[places]])[1]) == 1))
    return count


def cells_beside(cells: Numbers, local: Numbers, facets: Numbers) -> Numbers:
    """How many cells have each of these facets, (facets, corners). Only the cells near them are searched."""
    is_used = np.zeros(cells.max() + 1, dtype=bool)
    is_used[facets] = True
    near = cells[is_used[cells].sum(axis=1, dtype=np.uint8) >= local.shape[1]]
    rows, places = np.nonzero(is_used[near][:, local].all(axis=2))
    first, numbers = number_sets(np.concatenate([near[rows[:, None], local[places]], facets]))
    return np.bincount(numbers[: len(rows)], minlength=len(first))[numbers[len(rows) :]]


class Topology:
    """The facets of a mesh.

    `facets` (facets, corners) holds their vertices, `cell_facets` (cells, facets of a cell) their numbers
    in Basix's order, and `facet_cells` (facets, 2) the cells on either side, with -1 for the outside.
    """

    def __init__(self, cells: Numbers, cell_type: str, dim: int):
        local = local_entities(cell_type, dim - 1)
        rows = cells[:, local].reshape(-1, local.shape[1])
        first, numbers = number_sets(rows)
        self.facets = rows[first]
        self.cell_facets = numbers.reshape(len(cells), len(local))
        self.facet_cells = np.full((len(first), 2), -1)
        self.facet_cells[:, 0] = first // len(local)
        second = np.flatnonzero(first[numbers] != np.arange(len(rows)))
        self.facet_cells[numbers[second], 1] = second // len(local)

    @property
    def exterior(self) -> Numbers:
        return np.flatnonzero(self.facet_cells[:, 1] < 0)

    def find(self, vertices: np.ndarray) -> Numbers:
        """The numbers of the facets with these vertices, (facets, corners); -1 where there is none."""
        return find_sets(self.facets, vertices)

    def sides(self, facets: Numbers) -> tuple[Numbers, Numbers]:
        """The first cell of each facet, and the facet's place in that cell."""
        cells = self.facet_cells[facets, 0]
        return cells, np.argmax(self.cell_facets[cells] == facets[:, None], axis=1)
