"""Sums of element matrices as sparse matrices, and their products with vectors.

An assembled matrix is (blocks of lanes, stored entries, width). That of one sample has width 1, and
serves every lane of a vector.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsuq.cache import Arrays, cached_arrays, digest
from fenicsuq.linalg.fronts import Integers
from fenicsuq.linalg.lanes import (
    LANES,
    NARROW,
    WIDE,
    Lanes,
    LanesPointer,
    Width,
    aligned_empty,
    filled,
    in_columns,
    in_lanes,
    inlined,
    kernel,
    lanes_of,
    numbers_of,
)
from fenicsuq.model import Array

type Indices = NDArray[np.int32]

_PATTERN_VERSION = 1  # of what the cache holds
_LEAST_ENTRIES_ON_DISK = 200_000  # fewer are sorted faster than a file is read


class Rows(NamedTuple):
    """Compressed rows of a sparse matrix. `sources` are the places of their entries among those stored."""

    start: Indices
    columns: Indices
    sources: Indices


def compress(rows: Integers, columns: Integers, sources: Integers, count: int) -> Rows:
    """The first `count` rows, of entries in any order."""
    # NumPy sorts integers of two bytes by their digits, which is several times faster.
    order = np.argsort(rows.astype(np.uint16) if rows.max(initial=0) < 2**16 else rows, kind="stable")
    start = np.searchsorted(rows[order], np.arange(count + 1))
    order = order[: start[-1]]
    return Rows(*(part.astype(np.int32) for part in (start, columns[order], sources[order])))


@inlined
def row_product(rows: Rows, i: int, matrix: LanesPointer, x: LanesPointer, step: int) -> Lanes:
    start, columns, sources = numbers_of(rows.start), numbers_of(rows.columns), numbers_of(rows.sources)
    total = filled(x, 0.0)
    for k in range(start[i], start[i + 1]):
        total += matrix[sources[k]] * x[columns[k] * step]
    return total


@inlined
def lanes_for(matrices: Array, block: int, width: Width) -> LanesPointer:
    """The matrix or factor that serves a block of columns."""
    return lanes_of(matrices[block if len(width) > 1 else 0], width)


@kernel
def _add_elements(targets: Indices, width: Width, start: Array, steps: tuple[int, int], sums: Array) -> None:
    """An entry with a negative target, ~place, stands for itself and its mirror image."""
    for block in range(len(sums)):
        total = lanes_of(sums[block], width)
        for element in range(len(targets)):
            places = numbers_of(targets[element])
            matrix = lanes_of(start, width) + (block + element * steps[0])
            for entry in range(targets.shape[1]):
                if places[entry] >= 0:
                    total[places[entry]] += matrix[entry * steps[1]]
                else:
                    total[~places[entry]] += 2.0 * matrix[entry * steps[1]]


@kernel
def _multiply(rows: Rows, width: Width, matrices: Array, vectors: Array, products: Array) -> None:
    step = vectors.shape[1] // LANES
    for block in range(step):
        matrix, x = lanes_for(matrices, block, width), lanes_of(vectors, WIDE) + block
        for i in range(len(products)):
            lanes_of(products, WIDE)[i * step + block] = row_product(rows, i, matrix, x, step)


def _number_entries(blocks: Sequence[Integers], size: int, symmetric: bool) -> Arrays:
    """The `keys` of the stored entries, and by each block's number the places of its entries among them."""
    keys, doubled = [], []
    for dofs in blocks:
        n = dofs.shape[1]
        tests, trials = np.tril_indices(n) if symmetric else np.divmod(np.arange(n * n), n)
        rows, columns = dofs[:, tests], dofs[:, trials]
        if symmetric:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        keys.append(rows * size + columns)
        doubled.append((rows == columns) & (tests != trials) & symmetric)
    stored, places = np.unique(np.concatenate([key.ravel() for key in keys]), return_inverse=True)
    parts = np.split(places.astype(np.int32), np.cumsum([key.size for key in keys])[:-1])
    found = {"keys": stored}
    for number, (part, twice) in enumerate(zip(parts, doubled, strict=True)):
        found[str(number)] = np.where(twice.ravel(), ~part, part).reshape(twice.shape)
    return found


class Pattern:
    """The entries that blocks of elements fill. Of a symmetric matrix only the lower triangle is stored."""

    def __init__(self, blocks: Sequence[Integers], size: int, symmetric: bool):
        blocks = [np.asarray(block, dtype=np.int64) for block in blocks]
        if any(dofs.size and not 0 <= dofs.min() <= dofs.max() < size for dofs in blocks):
            raise ValueError(f"dofs must lie between 0 and {size - 1}")
        self.size, self._symmetric = size, symmetric
        self._is_large = sum(dofs.size * dofs.shape[1] for dofs in blocks) >= _LEAST_ENTRIES_ON_DISK
        self._identity = digest(_PATTERN_VERSION, blocks, size, symmetric)
        found = self.derived("entries", lambda: _number_entries(blocks, size, symmetric))
        self._keys, self._targets = found["keys"], [found[str(number)] for number in range(len(blocks))]
        self.stored = len(self._keys)

    def derived(self, key: object, compute: Callable[[], Arrays]) -> Arrays:
        """Arrays that follow from the pattern and `key`. Large ones are read faster than they are sorted."""
        return cached_arrays("patterns", (self._identity, key), compute) if self._is_large else compute()

    def entries(self) -> tuple[Integers, Integers, Integers]:
        """The row, the column and the place in storage of every entry, in both triangles."""
        rows, columns = np.divmod(self._keys, self.size)
        mirrored = np.flatnonzero((rows != columns) & self._symmetric)
        sources = np.r_[np.arange(self.stored), mirrored]
        return np.r_[rows, columns[mirrored]], np.r_[columns, rows[mirrored]], sources

    def samples(self, matrices: Sequence[Array]) -> int:
        """How many samples these element matrices have. Kernels check no bounds, so their shapes must fit."""
        samples = matrices[0].shape[-1]
        shapes, expected = [m.shape for m in matrices], [(*t.shape, samples) for t in self._targets]
        if shapes != expected or not samples:
            raise ValueError(f"element matrices must be {expected}, with a sample or more, not {shapes}")
        return samples

    def assemble(self, matrices: Sequence[Array], width: Width, out: Array | None = None) -> Array:
        samples = self.samples(matrices)
        blocks = -(-samples // len(width))
        sums = aligned_empty(blocks, self.stored, len(width)) if out is None else out[:blocks]
        if samples == 1 < len(width):
            sums[:] = self.assemble(matrices, NARROW)
            return sums
        sums.fill(0.0)
        for targets, block in zip(self._targets, matrices, strict=True):
            if targets.size:
                _add_elements(targets, width, *in_lanes(block, len(width)), sums)
        return sums


def count_columns(size: int, samples: int, *vectors: Array) -> int:
    """The columns of a result, for matrices of `samples` and vectors that have as many columns, or one."""
    columns = max(samples, *(vector.shape[-1] for vector in vectors))
    if samples not in (1, columns) or any(v.shape not in ((size, 1), (size, columns)) for v in vectors):
        shapes = [vector.shape for vector in vectors]
        raise ValueError(f"vectors {shapes} do not fit matrices of {size} dofs and {samples} samples")
    return columns


class BatchedProduct:
    """Multiplies vectors by sums of element matrices, which are given as for `BatchedSystem`."""

    def __init__(self, blocks: Sequence[Integers], size: int, *, symmetric: bool):
        self._pattern = Pattern(blocks, size, symmetric)
        self._rows = compress(*self._pattern.entries(), size)

    def of(self, matrices: Sequence[Array]) -> Callable[[Array], Array]:
        """The map from (size, samples) to the products. Matrices of one sample serve every column."""
        size, samples = self._pattern.size, self._pattern.samples(matrices)
        width = WIDE if samples > 1 else NARROW
        assembled = self._pattern.assemble(matrices, width)

        def multiply(vectors: Array) -> Array:
            columns = count_columns(size, samples, vectors)
            if vectors.shape[1] % LANES or vectors.dtype != np.float64 or not vectors.flags.carray:
                vectors = in_columns(vectors, size, columns)
            products = aligned_empty(*vectors.shape)
            _multiply(self._rows, width, assembled, vectors, products)
            return products[:, :columns]

        return multiply
