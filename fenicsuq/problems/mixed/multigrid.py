"""One symmetric cycle of algebraic multigrid for an M-matrix."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from fenicsuq.jit import cached_jit
from fenicsuq.model import Array

type Cycle = Callable[[Array], Array]

_DEPTH_VISITED_TWICE = 4  # costs little there, and keeps the iterations level as the depth grows
STRENGTH = {"theta": 0.5, "norm": "min"}  # the usual threshold of a strong connection in 3D


class Operator(Protocol):
    def __matmul__(self, x: Array, /) -> Array: ...


class Smoother(Protocol):
    def forward(self, rhs: Array) -> tuple[Array, Array]:
        """One sweep from zero, and its residual."""

    def backward(self, x: Array, rhs: Array) -> Array: ...


def ruge_stuben_cycle(matrix: scipy.sparse.csr_array) -> Cycle:
    import pyamg

    # The second pass keeps the interpolation accurate across jumps in the permeability.
    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", STRENGTH),
        CF=("RS", {"second_pass": True}),
        max_coarse=200,
    )
    *levels, coarsest = hierarchy.levels
    smoothed = [(GaussSeidel(level.A, level.A.diagonal()), level.R, level.P, level.A) for level in levels]
    return nested_cycle(smoothed, splu(coarsest.A.tocsc()).solve)


def nested_cycle(levels: Sequence[tuple[Smoother, Operator, Operator, Operator]], cycle: Cycle) -> Cycle:
    """Each level's smoother, restriction, prolongation and matrix, from the finest, around a coarse solve."""
    for depth, (smoother, restriction, prolongation, matrix) in reversed(list(enumerate(levels))):
        cycle = partial(_two_grid, smoother, restriction, prolongation, cycle)
        if depth == _DEPTH_VISITED_TWICE:
            cycle = partial(_twice, matrix, cycle)
    return cycle


def _two_grid(
    smoother: Smoother, restriction: Operator, prolongation: Operator, coarse: Cycle, rhs: Array
) -> Array:
    x, residual = smoother.forward(rhs)
    x += prolongation @ coarse(restriction @ residual)
    return smoother.backward(x, rhs)


def _twice(matrix: Operator, cycle: Cycle, rhs: Array) -> Array:
    x = cycle(rhs)
    return x + cycle(rhs - matrix @ x)


class GaussSeidel:
    """Sweeps that read a symmetric matrix's lower triangle alone, which halves the traffic to memory."""

    def __init__(self, matrix: scipy.sparse.csr_array, diagonal: Array):
        self._arrays = (*_lower_triangle(matrix.indptr, matrix.indices, matrix.data), 1 / diagonal)

    def forward(self, rhs: Array) -> tuple[Array, Array]:
        return _forward(*self._arrays, rhs)

    def backward(self, x: Array, rhs: Array) -> Array:
        return _backward(*self._arrays, x, rhs.copy())

    def __matmul__(self, x: Array) -> Array:
        return _multiply(*self._arrays, x)


@cached_jit()
def _lower_triangle(starts: np.ndarray, columns: np.ndarray, values: Array) -> tuple[np.ndarray, ...]:
    count = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            count += columns[entry] < row
    # Unsigned, to spare Numba's test for negative indices.
    lower = np.zeros(len(starts), np.uint32), np.empty(count + 1, np.uint32), np.empty(count + 1)
    count = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            lower[1][count], lower[2][count] = columns[entry], values[entry]
            count += columns[entry] < row
        lower[0][row + 1] = count
    return lower


@cached_jit()
def _forward(
    starts: np.ndarray, columns: np.ndarray, values: Array, inverse: Array, rhs: Array
) -> tuple[Array, Array]:
    x, residual = np.empty_like(rhs), np.zeros_like(rhs)
    for row in range(len(rhs)):
        total = rhs[row]
        for entry in range(starts[row], starts[row + 1]):
            total -= values[entry] * x[columns[entry]]
        x[row] = total = total * inverse[row]
        for entry in range(starts[row], starts[row + 1]):
            residual[columns[entry]] -= values[entry] * total
    return x, residual


@cached_jit()
def _backward(
    starts: np.ndarray, columns: np.ndarray, values: Array, inverse: Array, x: Array, rhs: Array
) -> Array:
    for row in range(len(rhs) - 1, -1, -1):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
        x[row] = total = (rhs[row] - total) * inverse[row]
        for entry in range(starts[row], starts[row + 1]):
            rhs[columns[entry]] -= values[entry] * total
    return x


@cached_jit()
def _multiply(starts: np.ndarray, columns: np.ndarray, values: Array, inverse: Array, x: Array) -> Array:
    product = np.empty_like(x)
    for row in range(len(x)):
        total = x[row] / inverse[row]
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
            product[columns[entry]] += values[entry] * x[row]
        product[row] = total
    return product
