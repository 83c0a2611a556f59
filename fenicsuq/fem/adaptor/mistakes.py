"""What UFL, Basix and FFCx say of an ill-formed problem, put in the user's terms."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions.symbolic import Unservable
from fenicsuq.fem.internals.of_ffcx import library_that_raised

_NOT_THE_USERS = {"ufl", "basix", "ffcx", "dolfinx", "fenicsuq", "numpy", "functools", "contextlib"}

_CURES = {
    r"must be restricted": 'in an integral over level.dS each function needs a side: write u("+"), '
    "ufl.avg(u) or ufl.jump(u)",
    r"ReferenceNormal|CellFacetJacobian": "level.normal and the other quantities of a facet can stand only "
    "in an integral over level.ds or level.dS, or in a maximum over a group of facets",
    r"complex value": "forms must be real; write the real and the imaginary part as two blocks",
    r"Expression with Argument": "a boundary or initial value cannot hold a trial or test function",
    r"conditions cannot be evaluated": "Python's if, min and max cannot compare UFL expressions; write "
    "ufl.conditional(a < b, then, otherwise), ufl.min_value or ufl.max_value",
    r"loop of ufunc does not support": "NumPy's functions do not take UFL expressions; write ufl.sin(x) "
    "for np.sin(x), and so on",
    r"unsupported operand.*Problem'": "a problem cannot stand in a form; write problem.solution",
    r"element family|Degree must be": 'there is no such element; name one as ("Lagrange", 1), ("DG", 0) '
    'or ("RT", 1)',
}


@contextmanager
def in_users_terms() -> Iterator[None]:
    """Errors of the user's own code, and of the machine, pass as they are."""
    try:
        yield
    except (InputError, OSError, MemoryError):
        raise
    except Unservable as reason:  # by what has no other route to fall back on
        raise InputError(f"the model's problem cannot be evaluated: {reason}") from reason
    except Exception as error:
        frames = list(traceback.walk_tb(error.__traceback__))
        library = library_that_raised(error)
        cure = next((cure for sign, cure in _CURES.items() if re.search(sign, str(error))), None)
        if not (library or cure):
            raise
        own = [(frame.f_code, line) for frame, line in frames if _package(frame) not in _NOT_THE_USERS]
        place = f" in line {own[-1][1]} of {own[-1][0].co_filename}" if own else ""
        advice = cure or f"check its shapes, measures and functions, since {library} says: {error}"
        raise InputError(f"the model's problem is ill-formed{place}: {advice}") from error


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]
