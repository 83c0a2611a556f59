"""The plan of a multifrontal factorisation: each front's rows, what is added to it, and its storage."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsuq.cache import cached_arrays
from fenicsuq.linalg.dense import TILE

if TYPE_CHECKING:
    from fenicsuq.linalg.ordering import Supernode

type Integers = NDArray[np.int64]

_FRONTS_VERSION = 1  # of what the cache holds


class Fronts(NamedTuple):
    """Fronts are in postorder. Unknowns are the free dofs, numbered in the order of elimination."""

    order: Integers
    """(unknowns,): the dof of each."""
    pivots: Integers
    """(fronts,): how many unknowns a front eliminates."""
    rest: Integers
    """(fronts,): how many more it has."""
    row_start: Integers
    rows: Integers
    """The unknowns of each front, from its `row_start` on."""
    places: Integers
    """Beside `rows`: the place of that unknown among the rows of the parent."""
    child_start: Integers
    children: Integers
    cell_start: Integers
    cells: Integers
    """The cells whose first unknown each front eliminates."""
    cell_places: Integers
    """(cells, dofs of a cell): the places among the rows of that front; -1 for a fixed or absent dof."""
    panel: Integers
    """(fronts + 1,): where each panel starts in the factor, and the factor's length."""
    square: Integers
    """(fronts + 1,): where each Schur complement starts in the workspace, and the workspace's length."""
    stride: Integers
    """(fronts,): the distance between the rows of a Schur complement."""


def _starts(counts: Integers | list[int]) -> Integers:
    return np.r_[0, np.cumsum(counts)].astype(np.int64)


def _tree(cell_dofs: Integers, free: Integers, size: int) -> tuple[list["Supernode"], Integers]:
    """The supernodes, and the free dofs in their order. Dofs of the same cells are treated as one group."""
    from scipy import sparse

    from fenicsuq.linalg.ordering import supernodes

    cells, slots = np.nonzero(cell_dofs >= 0)
    shape = size, len(cell_dofs)
    incidence = sparse.csr_array((np.ones(len(cells)), (cell_dofs[cells, slots], cells)), shape=shape)[free]
    keys = np.random.default_rng(0).integers(2**63, size=len(cell_dofs), dtype=np.uint64)
    _, first, group = np.unique(incidence.astype(np.uint64) @ keys, return_index=True, return_inverse=True)
    # Orderings break ties by number, and do better with the mesh's numbers than with random ones.
    first, group = np.unique(first[group], return_inverse=True)
    nodes = supernodes(incidence[first], np.bincount(group))
    turn = np.argsort(np.concatenate([node.groups for node in nodes]))
    return nodes, free[np.argsort(turn[group], kind="stable")]


def _stack_squares(parents: Integers, lengths: Integers, start: int) -> Integers:
    """Two stacks, for even and odd depths: a front is built on one while its children lie on the other."""
    side = np.zeros(len(parents), dtype=np.int64)
    for front in reversed(range(len(parents))):
        side[front] = 1 - side[parents[front]] if parents[front] >= 0 else 0
    held = np.bincount(parents + 1, lengths, minlength=len(parents) + 1)[1:].astype(np.int64)
    offsets, tops = np.zeros_like(side), [0, 0]
    for front, own in enumerate(side):
        offsets[front] = tops[own]
        tops[own] += lengths[front]
        tops[1 - own] -= held[front]
    heights = [(offsets + lengths)[side == own].max(initial=0) for own in (0, 1)]
    return start + np.r_[offsets + side * heights[0], sum(heights)]


def _plan(cell_dofs: Integers, free: Integers, size: int) -> Fronts:
    nodes, order = _tree(cell_dofs, free, size)
    number = {node: front for front, node in enumerate(nodes)}
    children = [[number[child] for child in node.children] for node in nodes]
    pivots = np.array([node.pivots for node in nodes])
    return arrange_fronts(order, pivots, children, positions(order, size)[cell_dofs])


def positions(order: Integers, size: int) -> Integers:
    """(size + 1,): each dof's place in `order`. It is `len(order)` for the others, and for the dof -1."""
    places = np.full(size + 1, len(order))
    places[order] = np.arange(len(order))
    return places


def arrange_fronts(
    order: Integers, pivots: Integers, children: list[list[int]], unknowns: Integers
) -> Fronts:
    """The fronts of a tree in postorder, for cells that couple their `unknowns` (cells, n)."""
    first, none = _starts(pivots), len(order)
    cells = np.argsort(unknowns.min(axis=1), kind="stable")
    cell_start = np.searchsorted(unknowns.min(axis=1)[cells], first)

    rows: list[Integers] = []
    places: list[Integers] = []
    cell_places, parents = np.full_like(unknowns, -1), np.full(len(pivots), -1)
    for front, below in enumerate(children):
        own = cells[cell_start[front] : cell_start[front + 1]]
        passed = [rows[child][pivots[child] :] for child in below]
        parts = [np.arange(*first[front : front + 2]), unknowns[own].ravel(), np.array([none]), *passed]
        merged = np.unique(np.concatenate(parts))[:-1]
        rows.append(merged)
        places.append(np.zeros_like(merged))
        cell_places[own] = np.searchsorted(merged, unknowns[own])
        for child, part in zip(below, passed, strict=True):
            places[child][pivots[child] :] = np.searchsorted(merged, part)
        parents[below] = front
    cell_places[unknowns == none] = -1

    row_start = _starts([len(merged) for merged in rows])
    rest = np.diff(row_start) - pivots
    panel = _starts(pivots * (pivots + rest))
    panel[-1] += TILE * pivots.max()
    padded = -(-rest // TILE) * TILE
    stride = padded + 1  # odd, so that the rows of a tile fall in different cache sets
    return Fronts(
        order=order,
        pivots=pivots,
        rest=rest,
        row_start=row_start,
        rows=np.concatenate(rows),
        places=np.concatenate(places),
        child_start=_starts([len(below) for below in children]),
        children=np.array([child for below in children for child in below], dtype=np.int64),
        cell_start=cell_start,
        cells=cells,
        cell_places=cell_places,
        panel=panel,
        square=_stack_squares(parents, padded * stride, start=none),
        stride=stride,
    )


def plan_fronts(cell_dofs: Integers, free: Integers, size: int) -> Fronts:
    """The plan for the `free` ones of `size` dofs; `cell_dofs` is (cells, n), -1 where absent."""
    if not len(free):
        empty, start = np.zeros(0, dtype=np.int64), np.zeros(1, dtype=np.int64)
        blank = Fronts(*[empty] * len(Fronts._fields))
        return blank._replace(cell_places=np.full_like(cell_dofs, -1), panel=start, square=start)
    key = _FRONTS_VERSION, cell_dofs, free, size
    return Fronts(**cached_arrays("fronts", key, lambda: _plan(cell_dofs, free, size)._asdict()))
