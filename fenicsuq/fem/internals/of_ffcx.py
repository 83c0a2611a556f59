"""What rests on how FFCx names its builds."""

import sys
from contextlib import AbstractContextManager

import ffcx.naming
import numpy as np
from ufl.classes import Expr

from fenicsuq.model import Array


def exact_reprs() -> AbstractContextManager:
    """FFCx knows points by their repr, which NumPy would round, or abridge if they are many."""
    return np.printoptions(precision=17, threshold=sys.maxsize, floatmode="unique", suppress=False)


def expression_signature(expression: Expr, points: Array) -> str:
    return ffcx.naming.compute_signature([(expression, points)], "")
