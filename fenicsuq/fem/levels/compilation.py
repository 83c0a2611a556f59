"""Compiling with FFCx into our cache, where an unfinished or damaged build is never loaded."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.cache import build_folder
from fenicsuq.fem.internals.of_ffcx import exact_reprs, expression_signature
from fenicsuq.fem.levels.lock import locked
from fenicsuq.model import Array


def compile_form(form: ufl.Form) -> fem.Form:
    """The DOLFINx form. No rank waits for another, except for one that is compiling the same."""
    return _built(form.signature(), partial(fem.form, form, jit_comm=MPI.COMM_SELF))


def compile_expression(expression: Expr, points: Array) -> fem.Expression:
    """The DOLFINx expression at points (n, dim) of the reference cell or facet."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    with exact_reprs():
        signature = expression_signature(expression, points)
        return _built(signature, lambda **jit: fem.Expression(expression, points, MPI.COMM_SELF, **jit))


@locked
def _built[T](signature: str, build: Callable[..., T]) -> T:
    with build_folder("forms", signature) as folder:
        build = partial(build, jit_options={"cache_dir": folder})
        if threading.active_count() == 1 or any(folder.glob("*.c")):
            return build()
        # CFFI changes the working directory while it compiles, which would mislead other threads' paths.
        with ThreadPoolExecutor(1, initializer=_detach_directory) as apart:
            return apart.submit(copy_context().run, build).result()


def _detach_directory() -> None:
    with suppress(AttributeError, OSError):  # Only Linux can give a thread a working directory of its own.
        os.unshare(os.CLONE_FS)
