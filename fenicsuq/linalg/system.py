"""Systems of any kind: definite or not, symmetric or not, with the pivots planned once on an example."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.cache import Arrays, cached_arrays
from fenicsuq.linalg.assembly import Pattern, Rows, compress
from fenicsuq.linalg.dense import TILE, link_lapack
from fenicsuq.linalg.factors import Factors, FreeRows, Substitution
from fenicsuq.linalg.fronts import Fronts, Integers, arrange_fronts, plan_fronts, positions
from fenicsuq.linalg.lanes import LANES, NARROW, WIDE, aligned_empty
from fenicsuq.linalg.multifrontal import Entries, factorise_assembled
from fenicsuq.linalg.solver import MOST_BYTES_IN_LANES
from fenicsuq.model import Array

_PIVOTS_VERSION = 1  # of what the cache holds
_CHUNK_BYTES = 12e6  # so that a chunk stays in the last cache
_MOST_BLOCKS = 32  # in a chunk; by then Python's overhead is negligible

_MOST_CHECKED_SOLVES = 4
"""For more solves than this it is cheaper to test the factors once."""

_MENDABLE = 1e-10
"""A backward error that one step of refinement removes."""

_RECOVERED = 1e-4  # the error, in scaled units, up to which a known solution counts as found


class BatchedSystem:
    """Factorises sums of element matrices, for many samples with one pattern.

    `blocks` holds the dofs (elements, n) of each kind of element, where a dof may occur twice in a row.
    `size` counts the dofs, and `fixed` lists the constrained ones. Element matrices are one array a block,
    (elements, entries, samples): lower triangles in the order of `np.tril_indices(n)` if `symmetric`, and
    otherwise n * n entries by rows.

    The lanes of a register cannot exchange different rows, so the pivots are chosen once, on the matrices
    of one typical sample, `example`. Each sample's solution is then checked and, if need be, refined.
    If the example is positive definite and it `stays_definite`, a sample that is not fails instead.

    `admit` is told the bytes a sample needs before they are allocated, and again if pivoting adds to them.
    """

    is_definite: bool
    """Whether the example is symmetric positive definite on the free dofs."""
    is_singular: bool
    """Whether the example cannot be solved, whatever its units."""
    chunk: int
    """How many samples to hand over at a time: whole blocks of lanes, or 1 if those would be too large."""
    bytes_per_sample: int

    def __init__(
        self,
        blocks: Sequence[Integers],
        size: int,
        fixed: ArrayLike,
        example: Sequence[Array],
        *,
        symmetric: bool,
        stays_definite: bool = True,
        admit: Callable[[float], None] | None = None,
    ):
        from scipy import sparse

        from fenicsuq.linalg.pivoting import equilibrate, plan_pivots, remaining_tree

        self._size, self._admit = int(size), admit
        self._fixed = np.unique(np.asarray(fixed, dtype=np.int64))
        self._element_entries = sum(m.shape[0] * m.shape[1] for m in example)
        self._latest: Factors | None = None
        dofs = _one_table(blocks, size)
        fronts = plan_fronts(dofs, np.setdiff1d(np.arange(size), self._fixed), self._size)
        self._measure(fronts, symmetric)

        self._pattern = Pattern(blocks, self._size, symmetric)
        if self._pattern.samples(example) != 1:
            raise ValueError("the example must be one sample")
        stored, order = self._pattern.assemble(example, NARROW).ravel(), fronts.order
        layout = _layout(self._pattern, fronts, order, symmetric)
        start, columns, sources = layout.rows
        matrix = sparse.csr_array((stored[sources], columns, start), shape=(len(order), size))[:, order]
        if not np.isfinite(matrix.data).all():
            matrix.data[:] = 0.0
        row_scales, column_scales = equilibrate(matrix)
        self._scales = np.zeros((2, size))
        self._scales[:, order] = row_scales, column_scales
        chosen = np.random.default_rng(0).uniform(-1, 1, (len(order), LANES))
        loads = np.zeros((size, LANES))
        loads[order] = matrix @ (column_scales[:, None] * chosen)

        def recovers(factors: Factors) -> bool:
            errors = np.abs(factors.solve(loads)[order] / column_scales[:, None] - chosen)
            return bool(matrix.data.any() or not len(order)) and bool((errors <= _RECOVERED).all())

        self.is_definite = self.is_singular = self._only_definite = False
        if matrix.diagonal().all():
            self._allocate(fronts, order, symmetric, layout)
            factors = self.factorise(example)
            is_positive = symmetric and not np.isnan(self._verdicts[0])
            if (is_positive or factors.stable_samples(_MENDABLE)[0]) and recovers(factors):
                self.is_definite, self._only_definite = is_positive, is_positive and stays_definite
                return

        scaled = sparse.csr_array(sparse.diags_array(row_scales) @ matrix @ sparse.diags_array(column_scales))
        key = _PIVOTS_VERSION, tuple(fronts), scaled.indptr, scaled.indices, scaled.data
        pivots = cached_arrays("pivots", key, lambda: plan_pivots(fronts, scaled))
        row_order, column_order = order[pivots["rows"]], order[pivots["columns"]]
        unknowns = np.hstack([positions(row_order, size)[dofs], positions(column_order, size)[dofs]])
        fronts = arrange_fronts(column_order, *remaining_tree(fronts, pivots["pivots"]), unknowns)
        symmetric = symmetric and np.array_equal(row_order, column_order)
        self._measure(fronts, symmetric)
        self._allocate(fronts, row_order, symmetric, _layout(self._pattern, fronts, row_order, symmetric))
        self.is_singular = not recovers(self.factorise(example))

    def factorise(self, matrices: Sequence[Array], *, solves: int = 1) -> Factors:
        """The factors of 1 to `chunk` samples, valid until the next call, for about so many `solves`."""
        samples, plan = self._pattern.samples(matrices), self._plan
        if samples > self.chunk:
            raise ValueError(f"at most {self.chunk} samples can be factorised at a time, not {samples}")
        if self._latest is not None:
            self._latest.is_current = False
        assembled, factor = self._pattern.assemble(matrices, self._width, self._matrices), self._factors
        factorise_assembled(
            plan.fronts,
            self._entries,
            plan.symmetric,
            self._width,
            assembled,
            factor,
            self._work,
            self._verdicts,
        )
        if samples == 1:
            assembled, factor = (np.ascontiguousarray(array[:1, :, :1]) for array in (assembled, factor))
        self._latest = factors = Factors(plan, assembled, factor, samples)
        if self._only_definite:
            factors.trust(~np.isnan(self._verdicts[:samples]), or_fail=True)
        elif solves > _MOST_CHECKED_SOLVES:
            factors.trust(factors.stable_samples(), or_fail=False)
        return factors

    def _measure(self, fronts: Fronts, symmetric: bool) -> None:
        """Choose the lanes and the chunk. An assembled matrix has no more entries than its elements."""
        factor, work = _lengths(fronts, symmetric)
        self.bytes_per_sample = 8 * (factor + work + self._element_entries)
        if self._admit is not None:
            self._admit(self.bytes_per_sample)
        self._width = WIDE if LANES * self.bytes_per_sample <= MOST_BYTES_IN_LANES else NARROW
        blocks_in_cache = int(_CHUNK_BYTES / max(LANES * self.bytes_per_sample, 1))
        self.chunk = LANES * min(max(blocks_in_cache, 1), _MOST_BLOCKS) if self._width is WIDE else 1

    def _allocate(self, fronts: Fronts, row_order: Integers, symmetric: bool, layout: "_EntryPlaces") -> None:
        size, width, self._entries = self._size, len(self._width), layout.entries
        free_rows = FreeRows(row_order, layout.rows, layout.couplings, self._scales[0, row_order])
        vectors = aligned_empty(2 * size * LANES)
        self._plan = Substitution(fronts, free_rows, self._scales[1], self._fixed, symmetric, vectors)
        (factor, work), blocks = _lengths(fronts, symmetric), self.chunk // width
        self._matrices = aligned_empty(blocks, self._pattern.stored, width)
        self._factors, self._work = aligned_empty(blocks, factor, width), aligned_empty(work * width)
        self._verdicts = np.empty(self.chunk)
        if self._width is NARROW:
            link_lapack()


class _EntryPlaces(NamedTuple):
    entries: Entries
    rows: Rows
    couplings: Rows


def _layout(pattern: Pattern, fronts: Fronts, row_order: Integers, symmetric: bool) -> _EntryPlaces:
    """For pivots in the rows of `row_order` and the columns of `fronts.order`."""

    def compute() -> Arrays:
        size, unknowns = pattern.size, len(row_order)
        row_dofs, column_dofs, sources = pattern.entries()
        rows, columns = positions(row_order, size)[row_dofs], positions(fronts.order, size)[column_dofs]
        inner = np.maximum(rows, columns) < unknowns
        kept = inner & (rows >= columns) if symmetric else inner
        parts: tuple[np.ndarray, ...] = (
            *_place_entries(fronts, rows[kept], columns[kept], sources[kept]),
            *compress(rows, column_dofs, sources, unknowns),
            *compress(rows[~inner], column_dofs[~inner], sources[~inner], unknowns),
        )
        return {str(number): part for number, part in enumerate(parts)}

    parts = list(pattern.derived((_PIVOTS_VERSION, tuple(fronts), row_order, symmetric), compute).values())
    return _EntryPlaces(Entries(*parts[:3]), Rows(*parts[3:6]), Rows(*parts[6:]))


def _one_table(blocks: Sequence[Integers], size: int) -> Integers:
    """The dofs of all elements, filled up with -1."""
    if any(np.size(block) and not 0 <= np.min(block) <= np.max(block) < size for block in blocks):
        raise ValueError(f"dofs must lie between 0 and {size - 1}")
    tables = [np.asarray(block, dtype=np.int64) for block in blocks]
    n = max(table.shape[1] for table in tables)
    return np.vstack(
        [np.pad(table, ((0, 0), (0, n - table.shape[1])), constant_values=-1) for table in tables]
    )


def _lengths(fronts: Fronts, symmetric: bool) -> tuple[int, int]:
    """Of the factor and the workspace of one sample."""
    factor, work = int(fronts.panel[-1]), int(fronts.square[-1])
    scratch = int((fronts.pivots * (fronts.pivots + fronts.rest + TILE)).max(initial=0))
    return (factor, work + scratch) if symmetric else (2 * factor, 2 * work)


def _place_entries(fronts: Fronts, rows: Integers, columns: Integers, sources: Integers) -> Entries:
    """An entry belongs to the front that eliminates the earlier of its two unknowns."""
    numbers, unknowns = np.arange(len(fronts.pivots)), len(fronts.order)
    earlier, later = np.minimum(rows, columns), np.maximum(rows, columns)
    front = np.repeat(numbers, fronts.pivots)[earlier]
    keys = np.repeat(numbers, fronts.pivots + fronts.rest) * unknowns + fronts.rows
    start = fronts.row_start[front]
    row, column = np.searchsorted(keys, front * unknowns + later) - start, earlier - fronts.rows[start]
    targets = fronts.panel[front] + row * fronts.pivots[front] + column + (rows < columns) * fronts.panel[-1]
    order = np.argsort(front * 2 * fronts.panel[-1] + targets)
    return Entries(np.searchsorted(front[order], np.arange(len(numbers) + 1)), sources[order], targets[order])
