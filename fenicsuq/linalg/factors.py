"""Solving with factors whose pivots were not chosen for them, and so checking what comes out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsuq.linalg.assembly import Rows, count_columns, lanes_for, row_product
from fenicsuq.linalg.fronts import Fronts, Integers
from fenicsuq.linalg.lanes import (
    LANES,
    NARROW,
    WIDE,
    Lanes,
    Width,
    aligned_empty,
    filled,
    in_columns,
    inlined,
    kernel,
    lanes_of,
    magnitude,
    numbers_of,
    where_less,
)
from fenicsuq.linalg.multifrontal import backward, forward
from fenicsuq.model import Array

_BACKWARD_ERROR = 1e-13
"""The largest backward error of a solution, in any row."""

_FLOOR = 1e-4
"""In that error an unknown counts as this share of the largest at least (Arioli, Demmel and Duff 1989)."""

_MOST_CANCELLATION = 1e13
"""Terms that are so much larger than their sums, the loads, belong to a singular matrix."""

_MOST_REFINEMENTS = 4  # Factors that need more are too unstable to converge.


class FreeRows(NamedTuple):
    """The free rows, in the order of elimination."""

    dofs: Integers
    rows: Rows
    couplings: Rows
    """Their entries in the columns of fixed dofs."""
    scales: Array


@dataclass(frozen=True)
class Substitution:
    """What all factors of one system share."""

    fronts: Fronts
    free_rows: FreeRows
    column_scales: Array
    """By dof, and 0 where it is fixed."""
    fixed: Integers
    symmetric: bool
    work: Array
    """Two blocks of lanes for each dof."""


@inlined
def _larger(known: Lanes, other: Lanes) -> Lanes:
    return where_less(known, other, other, known)


@kernel
def _substitute(
    fronts: Fronts,
    free_rows: FreeRows,
    symmetric: bool,
    lift: bool,
    width: Width,
    matrices: Array,
    factors: Array,
    blocks: Integers,
    vectors: Array,
    work: Array,
    largest_loads: Array,
) -> None:
    """Overwrite the loads in these blocks of columns with solutions. `lift` takes in the fixed values.

    The largest scaled load becomes NaN where the solution is not finite.
    """
    x, step, unknowns = lanes_of(work, WIDE), vectors.shape[1] // LANES, len(fronts.order)
    rows, columns, scales = numbers_of(free_rows.dofs), numbers_of(fronts.order), numbers_of(free_rows.scales)
    for block in blocks:
        matrix, factor = lanes_for(matrices, block, width), lanes_for(factors, block, width)
        vector, largest, zero_or_nan = lanes_of(vectors, WIDE) + block, filled(x, 0.0), filled(x, 0.0)
        for i in range(unknowns):
            load = vector[rows[i] * step]
            if lift:
                load -= row_product(free_rows.couplings, i, matrix, vector, step)
            x[i], largest = load, _larger(largest, magnitude(load) * scales[i])
        forward(fronts, factor, x, True, symmetric)
        backward(fronts, factor + (0 if symmetric else fronts.panel[-1]), x, symmetric)
        for i in range(unknowns):
            vector[columns[i] * step] = x[i]
            zero_or_nan += 0.0 * x[i]
        lanes_of(largest_loads, WIDE)[block] = largest + zero_or_nan


@kernel
def _residuals(
    free_rows: FreeRows,
    column_scales: Array,
    width: Width,
    matrices: Array,
    blocks: Integers,
    solutions: Array,
    loads: Array,
    residuals: Array,
    work: Array,
    findings: Array,
) -> None:
    """The residuals of these blocks, and as `findings` their backward errors and largest scaled terms."""
    pairs, step, rows = lanes_of(work, WIDE), solutions.shape[1] // LANES, free_rows.rows
    start, columns, sources = numbers_of(rows.start), numbers_of(rows.columns), numbers_of(rows.sources)
    for block in blocks:
        matrix, x = lanes_for(matrices, block, width), lanes_of(solutions, WIDE) + block
        floor = error = largest = zero_or_nan = filled(x, 0.0)
        for j, scale in enumerate(column_scales):
            floor = _larger(floor, magnitude(x[j * step]) * (_FLOOR / scale if scale else 0.0))
        for j, scale in enumerate(column_scales):
            pairs[2 * j], pairs[2 * j + 1] = x[j * step], magnitude(x[j * step]) + floor * scale
        for i, dof in enumerate(free_rows.dofs):
            residual = lanes_of(loads, WIDE)[dof * step + block]
            terms = magnitude(residual)
            for k in range(start[i], start[i + 1]):
                entry, pair = matrix[sources[k]], pairs + 2 * columns[k]
                residual -= entry * pair[0]
                terms += magnitude(entry) * pair[1]
            lanes_of(residuals, WIDE)[dof * step + block] = residual
            error = _larger(error, magnitude(residual) / terms)
            largest = _larger(largest, terms * free_rows.scales[i])
            zero_or_nan += 0.0 * terms
        lanes_of(findings[0], WIDE)[block], lanes_of(findings[1], WIDE)[block] = error + zero_or_nan, largest


class Factors:
    """The factors of some samples' matrices, which `BatchedSystem.factorise` makes."""

    def __init__(self, plan: Substitution, matrices: Array, factors: Array, samples: int):
        self._plan, self._matrices, self._factors, self._samples = plan, matrices, factors, samples
        self._size, self._width = len(plan.column_scales), WIDE if samples > 1 else NARROW
        self._failed: NDArray[np.bool_] | None = None
        self._doubted: NDArray[np.bool_] | None = np.ones(samples, dtype=bool)
        self.is_current = True

    def trust(self, trusted: NDArray[np.bool_], *, or_fail: bool) -> None:
        """Spare these samples the check of their solutions. With `or_fail` the others have none."""
        others = None if trusted.all() else ~trusted
        self._failed, self._doubted = (others, None) if or_fail else (None, others)

    def stable_samples(self, tolerance: float = _BACKWARD_ERROR) -> NDArray[np.bool_]:
        """Those that solve for a random load without refinement, as they then will for any load."""
        free_rows, load = self._plan.free_rows, np.zeros((self._size, 1))
        load[free_rows.dofs, 0] = (
            np.random.default_rng(0).uniform(-1, 1, len(free_rows.dofs)) / free_rows.scales
        )
        loads = in_columns(load, self._size, self._samples)
        x, blocks = in_columns(loads, *loads.shape), np.arange(loads.shape[1] // LANES)
        largest_loads = self._substitute(x, blocks, lift=False)
        return self._check(x, loads, blocks, largest_loads)[1][: self._samples] <= tolerance

    def solve(self, loads: Array, values: Array | None = None) -> Array:
        """The solutions (size, samples), all NaN for a sample that failed.

        `loads` and `values` are (size, samples) or (size, 1). The fixed dofs take their rows of `values`, or
        0. The factors of one sample serve any number of columns.
        """
        if not self.is_current:
            raise RuntimeError("these factors were overwritten by a later factorisation")
        given, fixed = (loads,) if values is None else (loads, values), self._plan.fixed
        columns = count_columns(self._size, self._samples, *given)
        x = in_columns(loads, self._size, columns)
        x[fixed, :columns] = 0.0 if values is None else values[fixed]
        kept = None if self._doubted is None else in_columns(x, *x.shape)
        largest_loads = self._substitute(x, np.arange(x.shape[1] // LANES), lift=values is not None)
        failed = np.isnan(largest_loads)
        if self._failed is not None:
            failed[:columns] |= self._failed
        if kept is not None:
            doubted = np.zeros_like(failed)
            doubted[:columns] = self._doubted
            failed |= self._refine(x, kept, doubted & ~failed, largest_loads)
        if failed.any():
            x[:, failed] = np.nan
        return x[:, :columns]

    def _substitute(self, vectors: Array, blocks: Integers, *, lift: bool) -> Array:
        plan, largest_loads = self._plan, np.zeros(vectors.shape[1])
        factors = self._width, self._matrices, self._factors
        _substitute(
            plan.fronts,
            plan.free_rows,
            plan.symmetric,
            lift,
            *factors,
            blocks,
            vectors,
            plan.work,
            largest_loads,
        )
        return largest_loads

    def _check(self, x: Array, loads: Array, blocks: Integers, largest_loads: Array) -> tuple[Array, Array]:
        """The residuals of the free rows, and the backward errors, which are NaN where all is lost."""
        plan, residuals, findings = self._plan, aligned_empty(*x.shape), np.zeros((2, x.shape[1]))
        matrix = plan.free_rows, plan.column_scales, self._width, self._matrices
        _residuals(*matrix, blocks, x, loads, residuals, plan.work, findings)
        return residuals, np.where(findings[1] / _MOST_CANCELLATION <= largest_loads, findings[0], np.nan)

    def _refine(
        self, x: Array, loads: Array, pending: NDArray[np.bool_], largest_loads: Array
    ) -> NDArray[np.bool_]:
        """Improve the `pending` columns of `x`, each only while it needs it. Returns those that failed."""
        failed = np.zeros_like(pending)
        for left in range(_MOST_REFINEMENTS, -1, -1):
            residuals, errors = self._check(x, loads, _blocks_with(pending), largest_loads)
            failed |= pending & np.isnan(errors)
            pending = pending & (errors > _BACKWARD_ERROR)
            if not (left and pending.any()):
                break
            residuals[self._plan.fixed] = 0.0
            self._substitute(residuals, _blocks_with(pending), lift=False)
            with np.errstate(invalid="ignore", over="ignore"):
                np.add(x, residuals, out=x, where=pending)
        return failed | pending


def _blocks_with(lanes: NDArray[np.bool_]) -> Integers:
    return np.flatnonzero(lanes.reshape(-1, LANES).any(axis=1))
