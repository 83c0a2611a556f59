"""The choice of a multigrid cycle: hypre's where PETSc has it, and else our own."""

from typing import Any

import scipy.sparse

from fenicsuq.model import Array, Comm
from fenicsuq.problems.mixed.multigrid import Cycle, ruge_stuben_cycle

_BOOMER = {"pc_type": "hypre", "pc_hypre_type": "boomeramg", "pc_hypre_boomeramg_strong_threshold": 0.5}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_PREFIX = "fenicsuq_mixed_"


def multigrid_cycle(rows: scipy.sparse.csr_array, comm: Comm | None = None) -> Cycle:
    """An approximate inverse of the matrix of which this rank has `rows`. None means this rank alone."""
    from petsc4py import PETSc

    if PETSc.Sys.hasExternalPackage("hypre"):
        return _petsc_cycle(rows, comm or PETSc.COMM_SELF, _BOOMER)
    if comm is None:
        return ruge_stuben_cycle(rows)
    if PETSc.Options(_PREFIX).getAll():
        return _petsc_cycle(rows, comm, _GAMG)
    from fenicsuq.problems.mixed.shared_multigrid import shared_cycle

    return shared_cycle(rows, comm)


def _petsc_cycle(rows: scipy.sparse.csr_array, comm: Any, settings: dict[str, Any]) -> Cycle:
    from petsc4py import PETSc

    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    preconditioner = PETSc.PC().create(comm)
    preconditioner.setOptionsPrefix(_PREFIX)
    options = PETSc.Options(_PREFIX)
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
