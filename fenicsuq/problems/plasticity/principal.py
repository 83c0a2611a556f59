"""Isotropic laws that are stated in principal stresses, in a form that can be traced and differentiated."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from fenicsuq.fem.expressions.tracing import Term, frozen, is_same

_OFF_DIAGONAL = tuple(itertools.combinations(range(3), 2))
_SWEEPS = 4  # Jacobi's method converges quadratically, and these reach round-off
_SORTING = (0, 1), (1, 2), (0, 1)

type Principal = Sequence[Term]


def principal_axes(tensor: np.ndarray) -> np.ndarray:
    """The eigenvectors of a symmetric (3, 3) as columns, by Jacobi's rotations. A plane tensor takes one.

    Unlike Cardano's formula this stays accurate where principal values meet, as in a triaxial test.
    """
    rotated, axes = np.array(tensor, dtype=object), np.eye(3).astype(object)
    for i, j in _OFF_DIAGONAL * _SWEEPS:
        if is_same(coupling := rotated[i, j], 0.0):
            continue
        # Golub and Van Loan (2013), algorithm 8.5.1.
        gap, k = (rotated[j, j] - rotated[i, i]) / 2, 3 - i - j
        radius = np.sqrt(gap * gap + coupling * coupling + 1e-300)
        tangent = coupling / (gap + choose(gap < 0, -radius, radius))
        cosine = 1 / np.sqrt(1 + tangent * tangent)
        turn = np.array([[cosine, tangent * cosine], [-tangent * cosine, cosine]], dtype=object)
        axes[:, [i, j]] = axes[:, [i, j]] @ turn
        rotated[k, [i, j]] = rotated[[i, j], k] = rotated[k, [i, j]] @ turn
        rotated[i, i], rotated[j, j] = rotated[i, i] - tangent * coupling, rotated[j, j] + tangent * coupling
        rotated[i, j] = rotated[j, i] = 0.0
    return axes


def returned(trial: np.ndarray, law: Callable[[Principal], tuple[Principal, Term]]) -> np.ndarray:
    """The stress (3, 3) on the axes of a trial stress.

    `law` maps the principal trial stresses, greatest first, to the principal stresses and whether it yields.

    The axes have no derivative where principal values meet, so they are frozen. Their turning enters through
    the shear stresses on them, which are zero and have the right derivatives (Miehe 1998, equation 22).
    """
    axes = np.array([[frozen(entry) for entry in row] for row in principal_axes(trial)], dtype=object)
    on_axes = axes.T @ trial @ axes
    values, swaps = list(on_axes.diagonal()), []
    for i, j in _SORTING:
        swaps.append(values[i] < values[j])
        _swap(values, i, j, swaps[-1])
    ordered, yields = law(values)
    stresses = list(ordered)
    for (i, j), swap in reversed(list(zip(_SORTING, swaps, strict=True))):
        _swap(stresses, i, j, swap)

    stress = np.full((3, 3), 0.0, dtype=object)
    np.fill_diagonal(stress, stresses)
    for i, j in _OFF_DIAGONAL:
        before, after = abs(on_axes[i, i] - on_axes[j, j]), abs(stresses[i] - stresses[j])
        share = choose(yields, np.minimum(after / (before + 1e-300), 1.0), 1.0)
        stress[i, j] = stress[j, i] = frozen(share) * on_axes[i, j]
    whole = axes @ stress @ axes.T
    for i, j in _OFF_DIAGONAL:
        whole[j, i] = whole[i, j]
    return whole


def choose(condition: Term | bool, then: Term, otherwise: Term) -> Term:
    """`np.where` for single numbers, which gives no array if they are plain."""
    if isinstance(condition, bool | np.bool_):
        return then if condition else otherwise
    return np.where(condition, then, otherwise)  # type: ignore[arg-type, return-value]


def _swap(values: list[Term], i: int, j: int, condition: Term) -> None:
    values[i], values[j] = choose(condition, values[j], values[i]), choose(condition, values[i], values[j])
