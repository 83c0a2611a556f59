"""Mohr-Coulomb's condition as small matrices that must be positive semidefinite (Krabbenhoft et al. 2008).

A point's unknowns are the lower triangle of its stress, and in 3D one more. Entries may be traced symbols.
"""

import numpy as np

from fenicsuq.fem.expressions.tracing import Term


def unknown_count(dim: int) -> int:
    return 3 if dim == 2 else 7


def hydrostatic(dim: int) -> np.ndarray:
    """The unknowns of a unit tension on all sides, which changes the margins by friction alone."""
    unit = packed(np.eye(dim))
    return np.r_[unit, np.ones(unknown_count(dim) - len(unit))]


def packed(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle of its symmetric part."""
    rows, columns = np.tril_indices(len(matrix))
    return np.array(
        [
            matrix[i, i] if i == j else (matrix[i, j] + matrix[j, i]) / 2
            for i, j in zip(rows, columns, strict=True)
        ]
    )


def unpacked(entries: np.ndarray, dim: int) -> np.ndarray:
    matrix, lower = np.empty((dim, dim), dtype=object), np.tril_indices(dim)
    matrix[lower] = matrix.T[lower] = entries[: len(lower[0])]
    return matrix


def margins(unknowns: np.ndarray, strength: Term, sine: Term, dim: int) -> list[np.ndarray]:
    """The matrices, for `strength` = c cos(phi) and `sine` = sin(phi)."""
    stress, unit = unpacked(unknowns, dim), np.eye(dim)
    if dim == 2:  # In plane strain the third stress is free to lie between the others.
        return [(strength + (1 - sine) * np.trace(stress) / 2) * unit - stress]
    shift = unknowns[-1]
    return [(strength + shift) * unit - (1 + sine) * stress, (strength - shift) * unit + (1 - sine) * stress]


def solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By elimination without pivoting, for a positive definite matrix of which the lower triangle is read."""
    rows, x = matrix.astype(object), list(right)
    for k in range(len(x)):
        inverse = 1 / rows[k, k]
        for i in range(len(x) - 1, k, -1):
            share = rows[i, k] * inverse
            rows[i, k + 1 : i + 1] -= share * rows[k + 1 : i + 1, k]
            rows[k, i], x[i] = share, x[i] - share * x[k]
        x[k] = x[k] * inverse
    for k in reversed(range(len(x))):
        x[k] = x[k] - sum(rows[k, i] * x[i] for i in range(k + 1, len(x)))
    return np.array(x)


def least_eigenvalue(matrix: np.ndarray) -> Term:
    """Of a matrix of order 2 or 3 whose eigenvalues are real, by Viete's formula."""
    dim = len(matrix)
    mean = np.trace(matrix) / dim
    deviator = matrix - mean * np.eye(dim)
    spread = np.sqrt(np.maximum(np.sum(deviator * deviator.T) / (dim * (dim - 1)), 1e-100))
    if dim == 2:
        return mean - spread
    cosine = np.sum(deviator @ deviator * deviator.T) / (6 * spread**3)
    return mean - 2 * spread * np.cos(np.arccos(np.minimum(np.maximum(-cosine, -1), 1)) / 3)
