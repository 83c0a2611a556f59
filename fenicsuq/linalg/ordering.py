"""The order in which to eliminate groups of unknowns, and its tree of fronts."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph, linalg

type Integers = NDArray[np.int64]

_DISSECTION_PAYS_FROM = 1000  # groups; on fewer, minimum degree makes as little fill
_BAND_PAYS_UP_TO = 5000  # groups; on more, even a slender body has a wide band


@dataclass(eq=False)
class Supernode:
    """Groups that are eliminated together: `pivots` unknowns, coupled to `rest` later ones."""

    groups: list[int]
    pivots: int
    rest: int
    children: list["Supernode"] = field(default_factory=list)


def _effort(pivots: int, rest: int) -> float:
    """A front's time in multiply-adds: its arithmetic, moving its panel and its square, and its overhead."""
    arithmetic = pivots**3 / 6 + pivots * rest * (pivots + rest) / 2
    return arithmetic + 10 * pivots * (pivots / 2 + rest) + 4 * rest**2 + 250


def _minimum_degree(graph: sparse.csr_array) -> Integers:
    # SciPy offers SuperLU's ordering only with a factorisation, so ask for one that drops everything.
    dominant = sparse.csc_array(graph.astype(bool) * 1e-9 + sparse.eye_array(graph.shape[0]))
    options = {"SymmetricMode": True}
    return np.argsort(linalg.spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c)


def _nested_dissection(graph: sparse.csr_array) -> Integers:
    from petsc4py import PETSc

    pattern = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), np.ones(graph.nnz)
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=pattern, comm=PETSc.COMM_SELF)
    rows, columns = matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().astype(np.int64)
    for handle in (rows, columns, matrix):
        handle.destroy()
    return order


def _candidates(graph: sparse.csr_array, interior: NDArray[np.bool_]) -> Iterator[Integers]:
    """Orders worth trying. Cell interiors make no fill, so they go first: that is static condensation."""
    inner, skeleton = np.flatnonzero(interior), np.flatnonzero(~interior)
    if not len(skeleton):
        yield inner
        return
    graph = graph[skeleton][:, skeleton].sorted_indices()
    yield np.r_[inner, skeleton[_minimum_degree(graph)]]
    if len(skeleton) <= _BAND_PAYS_UP_TO:
        yield np.r_[inner, skeleton[csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]]
    if len(skeleton) >= _DISSECTION_PAYS_FROM:
        yield np.r_[inner, skeleton[_nested_dissection(graph)]]


def _absorb_children(node: Supernode, children: list[Supernode]) -> None:
    """Relaxed amalgamation (Ashcraft and Grimes 1989): merge where the added zeros pay."""
    for child in sorted(children, key=lambda child: -child.rest):
        apart = _effort(child.pivots, child.rest) + _effort(node.pivots, node.rest)
        if _effort(child.pivots + node.pivots, node.rest) <= apart:
            child.groups += node.groups
            node.groups, node.pivots = child.groups, child.pivots + node.pivots
            node.children += child.children
        else:
            node.children.append(child)


def _eliminate(graph: sparse.csr_array, sizes: Integers, order: Integers) -> list[Supernode]:
    """The roots of the elimination forest, by symbolic factorisation."""
    later = sparse.triu(graph[order][:, order], k=1, format="csr")
    starts, neighbours, weights = later.indptr.tolist(), later.indices.tolist(), sizes[order].tolist()
    waiting: dict[int, list[tuple[Supernode, set[int]]]] = {}
    roots = []
    for step, group in enumerate(order.tolist()):
        children = sorted(waiting.pop(step, []), key=lambda child: -child[0].rest)
        # Growing the largest child's set in place keeps this far below the cost of the factor itself.
        rest, coupled = (children[0][0].rest - weights[step], children[0][1]) if children else (0, set())
        new = set(neighbours[starts[step] : starts[step + 1]]).union(*(rows for _, rows in children[1:]))
        new -= coupled
        coupled |= new
        coupled.discard(step)
        node = Supernode([group], weights[step], rest + sum(weights[other] for other in new))
        _absorb_children(node, [child for child, _ in children])
        if coupled:
            waiting.setdefault(min(coupled), []).append((node, coupled))
        else:
            roots.append(node)
    return roots


def _children_first(roots: list[Supernode]) -> list[Supernode]:
    nodes, pending = [], list(roots)
    while pending:
        nodes.append(pending.pop())
        pending += nodes[-1].children
    return nodes[::-1]


def supernodes(incidence: sparse.csr_array, sizes: Integers) -> list[Supernode]:
    """The cheapest tree, in postorder, for groups of `sizes` unknowns and `incidence` (groups, cells)."""
    graph = sparse.csr_array(incidence @ incidence.T)
    orders = _candidates(graph, interior=np.diff(incidence.indptr) <= 1)
    trees = (_children_first(_eliminate(graph, sizes, order)) for order in orders)
    return min(trees, key=lambda nodes: sum(_effort(node.pivots, node.rest) for node in nodes))
