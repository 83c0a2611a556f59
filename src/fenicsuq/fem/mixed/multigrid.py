"""One symmetric V-cycle of algebraic multigrid for an M-matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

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
    from pyamg.relaxation.relaxation import gauss_seidel

    # Without the second pass SPE10 takes five times the iterations.
    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": 0.5, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        max_coarse=200,
        coarse_solver="splu",
    )
    levels, solve_coarsest = hierarchy.levels, hierarchy.coarse_solver

    def cycle(rhs: Array) -> Array:
        visited = []
        for level in levels[:-1]:
            x = np.zeros_like(rhs)
            gauss_seidel(level.A, x, rhs, sweep="forward")
            visited.append((level, x, rhs))
            rhs = level.R @ (rhs - level.A @ x)
        coarse = solve_coarsest(levels[-1].A, rhs)
        for level, x, rhs in reversed(visited):
            x += level.P @ coarse
            gauss_seidel(level.A, x, rhs, sweep="backward")
            coarse = x
        return coarse

    return cycle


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
