"""Compiling with FFCx into our cache, where an unfinished or damaged build is never loaded."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fenicsuq.cache import build_folder
from fenicsuq.fem.internals.of_ffcx import exact_reprs, expression_signature
from fenicsuq.model import Array


def compile_form(form: ufl.Form) -> fem.Form:
    """The DOLFINx form. No rank waits for another, except for one that is compiling the same."""
    with build_folder("forms", form.signature()) as folder:
        return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)


def compile_expression(expression: Expr, points: Array) -> fem.Expression:
    """The DOLFINx expression at points (n, dim) of the reference cell or facet."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    with exact_reprs(), build_folder("forms", expression_signature(expression, points)) as folder:
        return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options={"cache_dir": folder})
