"""Starting MPI."""

import contextlib
import importlib


def start_mpi() -> None:
    """Load MPI before DOLFINx or PETSc can: they do not find its library by themselves."""
    with contextlib.suppress(ImportError):
        importlib.import_module("mpi4py.MPI")
