"""One symmetric V-cycle of algebraic multigrid for an M-matrix."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from fenicsuq.model import Array

type Cycle = Callable[[Array], Array]

_BOOMER = {"pc_type": "hypre", "pc_hypre_type": "boomeramg", "pc_hypre_boomeramg_strong_threshold": 0.5}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def multigrid_cycle(rows: scipy.sparse.csr_array, comm: Any = None) -> Cycle:
    """An approximate inverse of the matrix of which this rank has `rows`. None means this rank alone."""
    from petsc4py import PETSc

    if PETSc.Sys.hasExternalPackage("hypre"):
        return _petsc_cycle(rows, comm or PETSc.COMM_SELF, _BOOMER)
    return _ruge_stuben_cycle(rows) if comm is None else _petsc_cycle(rows, comm, _GAMG)


def _ruge_stuben_cycle(matrix: scipy.sparse.csr_array) -> Cycle:
    import pyamg

    # Without the second pass SPE10 takes five times the iterations.
    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": 0.5, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        max_coarse=200,
    )
    levels = [(_GaussSeidel(level.A), level.R, level.P) for level in hierarchy.levels[:-1]]
    coarsest = splu(hierarchy.levels[-1].A.tocsc())

    def cycle(rhs: Array) -> Array:
        visited = []
        for smoother, restriction, prolongation in levels:
            x, residual = smoother.forward(rhs)
            visited.append((smoother, prolongation, x, rhs))
            rhs = restriction @ residual
        coarse = coarsest.solve(rhs)
        for smoother, prolongation, x, rhs in reversed(visited):
            coarse = smoother.backward(x + prolongation @ coarse, rhs)
        return coarse

    return cycle


class _GaussSeidel:
    """Sweeps that read a symmetric matrix's lower triangle alone, which halves the traffic to memory."""

    def __init__(self, matrix: scipy.sparse.csr_array):
        self._arrays = (*_lower_triangle(matrix.indptr, matrix.indices, matrix.data), 1 / matrix.diagonal())

    def forward(self, rhs: Array) -> tuple[Array, Array]:
        """One sweep from zero, and its residual."""
        return _forward(*self._arrays, rhs)

    def backward(self, x: Array, rhs: Array) -> Array:
        return _backward(*self._arrays, x, rhs.copy())


@numba.njit(cache=True)
def _lower_triangle(starts: np.ndarray, columns: np.ndarray, values: Array) -> tuple[np.ndarray, ...]:
    # Unsigned, to spare Numba's test for negative indices.
    new_starts, kept = np.zeros(len(starts), np.uint32), np.empty(len(columns) + 1, np.int64)
    count = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            kept[count] = entry
            count += columns[entry] < row
        new_starts[row + 1] = count
    return new_starts, columns[kept[:count]].astype(np.uint32), values[kept[:count]]


@numba.njit(cache=True)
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


@numba.njit(cache=True)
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


def _petsc_cycle(rows: scipy.sparse.csr_array, comm: Any, settings: dict[str, Any]) -> Cycle:
    from petsc4py import PETSc

    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    preconditioner = PETSc.PC().create(comm)
    preconditioner.setOptionsPrefix("fenicsuq_mixed_")
    options = PETSc.Options("fenicsuq_mixed_")
    # Options that the user has set under this prefix win.
    ours = [name for name in settings if not options.hasName(name)]
    for name in ours:
        options[name] = settings[name]
    preconditioner.setOperators(matrix)
    preconditioner.setFromOptions()
    preconditioner.setUp()
    for name in ours:
        del options[name]
    x, b = matrix.createVecs()
    # Objects dropped under MPI are freed only by this collective call.
    PETSc.garbage_cleanup(comm)

    def cycle(rhs: Array) -> Array:
        b.array[:] = rhs
        preconditioner.apply(b, x)
        return x.array.copy()

    return cycle
