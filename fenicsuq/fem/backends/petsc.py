"""PETSc's solvers for one matrix, tried in turn."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.errors import InputError
from fenicsuq.fem.backends.seam import Kind, Options, SolveError
from fenicsuq.model import Array

if TYPE_CHECKING:  # Starting PETSc takes time, which a run on the batched route need not spend.
    from petsc4py.PETSc import KSP, Mat, Vec

_PACKAGES = ("mumps", "superlu_dist")
_MOST_UNKNOWNS_WITHOUT_MUMPS = 3000  # up to here PETSc's own LU is the faster
_EXACT_RESIDUAL = 1e-10  # a relative residual that needs no second attempt
_SINGULAR_RESIDUAL = 1e-4  # a direct solve that leaves more has met a singular matrix
_ROUGH_RESIDUAL = 1e3  # a residual that is merely finite
_LEAST_MISS = 1e-5  # a solve that recovers a known vector more closely has met no singular matrix
_NULL_PRODUCT = 1e-12  # round-off, which is all that the matrix leaves of a null vector
_ERROR_IN_LIBRARY = 76  # PETSc's code when MUMPS gives up, as it does on an empty row


class LinearSolver:
    """It follows changes of `matrix`. `advice` ends the complaint about a singular one."""

    def __init__(self, matrix: "Mat", options: Options, advice: str, kind: Kind):
        self._matrix, self._advice, self._defect = matrix, advice, matrix.createVecLeft()
        self._options, self._must_be_definite = options, kind == "definite"
        self._attempts = [
            _Attempt(matrix, tried, _ROUGH_RESIDUAL if kind == "rough" else rtol)
            for tried, rtol in _attempts(matrix, options, self._must_be_definite)
        ]
        self._prefix = self._attempts[0].ksp.getOptionsPrefix()  # Now, so that wrong options are refused.

    def solve(self, rhs: "Vec", solution: "Vec") -> None:
        for attempt in self._attempts:
            ksp, rtol = attempt.ksp, attempt.rtol
            is_direct = ksp.getType() == "preonly"
            if attempt.converges(rhs, solution) and (not is_direct or self._is_solved(rhs, solution, rtol)):
                if self._must_be_definite and any(ksp.getPC().getFactorMatrix().getInertia()[:2]):
                    raise SolveError("the matrix is not positive definite")
                return
        if not is_direct:
            raise SolveError(f"PETSc's {ksp.getType()} did not converge (reason {ksp.getConvergedReason()})")
        raise SolveError(
            "the matrix is singular or not finite; is a boundary condition missing, "
            f"or a coefficient zero or undefined somewhere?{self._advice}"
        )

    def unused_options(self) -> list[str]:
        """Those that PETSc has not read, after a solve."""
        from petsc4py import PETSc

        return [
            key for key in self._options or () if not PETSc.Options().used(self._prefix + key.lstrip("-"))
        ]

    def null_vector(self) -> tuple[Array, Array] | None:
        """If the matrix is singular: the owned part of a vector that it takes to zero, and of any other.

        A solve that should recover a known vector misses it by such a one. Refinement cannot shrink that
        miss, as it does in a matrix that is merely ill-conditioned.
        """
        generator, comm = np.random.default_rng(0), self._matrix.comm.tompi4py()
        vector, product = self._matrix.createVecs()

        def times(values: Array) -> Array:
            vector.array[:] = values
            self._matrix.mult(vector, product)
            return product.array.copy()

        def miss(values: Array) -> Array:
            times(values)
            self.solve(product, vector)
            return values - vector.array

        def size(values: Array) -> float:
            return max(comm.allgather(np.abs(values).max(initial=0)))

        # Units in which the entries are about 1. A row without a diagonal takes them from its neighbours.
        diagonal = np.abs(self._matrix.getDiagonal().array)
        units = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
        rows = np.abs([times(units * generator.normal(size=len(units))) for _ in range(3)]).max(axis=0)
        units = np.where(diagonal > 0, units, np.divide(1, rows, out=np.ones_like(rows), where=rows > 0))
        chosen, misses = units * generator.uniform(0.5, 1.5, len(units)), []
        with suppress(SolveError):
            misses.append(miss(chosen))
            if size(misses[0] / units) > _LEAST_MISS:
                misses.append(miss(misses[0]))
        if not misses or (length := size(misses[-1] / units)) <= _LEAST_MISS:
            return None
        is_null = size(units * times(misses[-1])) <= _NULL_PRODUCT * length
        return (misses[-1] / length, chosen) if is_null else None

    def _is_solved(self, rhs: "Vec", solution: "Vec", rtol: float) -> bool:
        """A factorisation of a singular matrix often ends without complaint."""
        self._matrix.mult(solution, self._defect)
        self._defect.axpy(-1, rhs)
        return self._defect.norm() <= rtol * rhs.norm()


class _Attempt:
    def __init__(self, matrix: "Mat", options: Mapping, rtol: float):
        self._matrix, self._options, self.rtol = matrix, options, rtol

    @cached_property
    def ksp(self) -> "KSP":
        """Made at first use, since PETSc complains at exit of the options of a solver that never ran."""
        return _krylov_solver(self._matrix, self._options)

    def converges(self, rhs: "Vec", solution: "Vec") -> bool:
        from petsc4py import PETSc

        try:
            self.ksp.solve(rhs, solution)
        except PETSc.Error as error:
            # A solver that has raised is left in the middle of a solve, and would refuse later matrices.
            del self.ksp
            if error.ierr != _ERROR_IN_LIBRARY:
                raise
            return False
        return self.ksp.getConvergedReason() > 0


def _attempts(matrix: "Mat", options: Options, must_be_definite: bool) -> Sequence[tuple[Mapping, float]]:
    """The options to try in turn, each with the relative residual that a direct solve may leave."""
    from petsc4py import PETSc

    if options is not None:
        return [({"ksp_rtol": _EXACT_RESIDUAL, **options}, _SINGULAR_RESIDUAL)]
    plain = {"ksp_type": "preonly", "pc_type": "lu"}
    # These pivot, as saddle points need, and work on several ranks, but they are slow on small systems.
    found = [package for package in _PACKAGES if PETSc.Sys.hasExternalPackage(package)]
    pivoting: list[dict] = [plain | {"pc_factor_mat_solver_type": package} for package in found[:1]]
    if "mumps" in found:  # Rounding alone decides whether a singular matrix gives it an exactly zero pivot.
        pivoting.append(pivoting[0] | {"mat_mumps_icntl_24": 1})
    else:
        pivoting.append(plain | {"pc_type": "python", "pc_python_type": f"{__package__}.superlu.SuperLU"})
    if must_be_definite:  # Cholesky's factors tell the signs of the eigenvalues, by Sylvester's law.
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}
        return [(plain | {"pc_type": "cholesky"} | (mumps if "mumps" in found else {}), _SINGULAR_RESIDUAL)]
    is_small = matrix.comm.size == 1 and matrix.size[0] <= _MOST_UNKNOWNS_WITHOUT_MUMPS
    return [(plain, _EXACT_RESIDUAL)] * is_small + [(options, _SINGULAR_RESIDUAL) for options in pivoting]


def _krylov_solver(matrix: "Mat", options: Mapping) -> "KSP":
    from petsc4py import PETSc

    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    # PETSc reads some options only at the first solve, so they stay, under a prefix that tells them apart.
    prefix = f"fenicsuq_{digest(options)[:8]}_"
    ksp.setOptionsPrefix(prefix)
    for key, value in options.items():
        PETSc.Options(prefix)[key] = value
    try:
        ksp.setFromOptions()
    except PETSc.Error:
        for key in options:
            del PETSc.Options(prefix)[key]
        raise InputError(f"PETSc does not accept the options {dict(options)}") from None
    return ksp
