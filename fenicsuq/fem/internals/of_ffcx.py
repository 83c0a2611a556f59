"""What rests on how FFCx names its builds, how it groups integrals, and how it refuses."""

import sys
import traceback
from contextlib import AbstractContextManager

import ffcx.naming
import numpy as np
import ufl
from ufl.classes import Expr

from fenicsuq.model import Array

_LIBRARIES = {"ufl": "UFL", "basix": "Basix", "ffcx": "FFCx"}
_UNUSED_TAG = 2**30  # far above the tags of any mesh, and within DOLFINx's 32 bits


def with_one_point_rules_apart(form: ufl.Form) -> ufl.Form:
    """The same form, in which no rule of one point shares a kernel with another rule. Each must be stated.

    FFCx 0.11 takes what it has evaluated at a single point for constant in the cell, and uses that in the
    kernel's other rules too. Terms get a kernel of their own if they also stand on a tag that nothing has.
    """
    kernels: dict[object, dict[str, list[ufl.Integral]]] = {}
    for term in form.integrals():
        rules = kernels.setdefault((term.integral_type(), term.subdomain_id()), {})
        rules.setdefault(repr(term.metadata()), []).append(term)
    shared = [terms for rules in kernels.values() if len(rules) > 1 for terms in rules.values()]
    copies = [
        term.reconstruct(subdomain_id=tag)
        for tag, terms in enumerate(shared, start=_UNUSED_TAG)
        for term in terms
        if term.metadata().get("quadrature_degree", len(term.metadata().get("quadrature_points", ()))) <= 1
    ]
    return ufl.Form([*form.integrals(), *copies]) if copies else form


def library_that_raised(error: Exception) -> str | None:
    """FFCx and the libraries under it have no errors of their own, so only the traceback tells theirs."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return _LIBRARIES.get(frame.f_globals.get("__name__", "").partition(".")[0])


def exact_reprs() -> AbstractContextManager:
    """FFCx knows points by their repr, which NumPy would round, or abridge if they are many."""
    return np.printoptions(precision=17, threshold=sys.maxsize, floatmode="unique", suppress=False)


def expression_signature(expression: Expr, points: Array) -> str:
    return ffcx.naming.compute_signature([(expression, points)], "")
