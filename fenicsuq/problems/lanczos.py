"""The block Lanczos method for many samples at once, with full reorthogonalisation (Grimes et al. 1994).

It finds the largest theta with M x = theta K x, where K is positive definite and M need not be. A block as
wide as the number of eigenvalues sought finds repeated ones as often as they count.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fenicsuq.linalg.bases import add_combination, overlaps
from fenicsuq.model import Array

type Operator = Callable[[Array], Array]
"""(dofs, samples) -> the same."""

_LEAST_BASIS, _MOST_KRYLOV_BLOCKS = 60, 20  # before a restart, which bounds the memory
_LEAST_BLOCKS = 4  # Fewer are hardly ever enough, and looking costs time.
_MOST_RESTARTS = 10  # bounds the work on a sample that does not converge
_LEAST_POSITIVE = 1e-14  # a share of the largest value that is more than round-off


@dataclass(frozen=True)
class Pencil:
    solve: Operator
    mass: Operator

    total: Callable[[Array], Array]
    """The sum over ranks."""


class _KrylovBasis:
    """`vectors` (size, dofs, samples) are orthonormal in K, or zero. `mass` is M in that basis.

    The load that gives each vector is kept with it, so that nothing need be multiplied by K.
    """

    def __init__(self, pencil: Pencil, shape: tuple[int, ...], capacity: int, count: int):
        self._pencil, self._count, self.size = pencil, count, 0
        self.vectors, self._loads = np.empty((2, capacity, *shape))
        self.mass = np.zeros((shape[1], capacity, capacity))

    def add(self, load: Array) -> Array:
        """Add what is new in the solution for a load, and return M times that."""
        pencil, size = self._pencil, self.size
        new, rest = self.vectors[size], self._loads[size]
        rest[:] = load
        # Only round-off couples it to the blocks before the last two, so the first pass leaves those out.
        for first in (max(size - 2 * self._count, 0), 0):
            shares = pencil.total(overlaps(self.vectors[first:size], rest))
            add_combination(rest, -shares, self._loads[first:size])
        new[:] = pencil.solve(rest)
        (square,) = pencil.total(overlaps(new[None], rest))
        # If the second pass removes most of it again, it was round-off (Parlett 1998, section 6.9).
        scale = np.where(3 * square > np.sum(shares**2, axis=0), 1 / np.sqrt(np.abs(square)), 0.0 * square)
        new *= scale
        rest *= scale
        product, self.size = pencil.mass(new), size + 1
        column = pencil.total(overlaps(self.vectors[: size + 1], product)).T
        self.mass[:, size, : size + 1] = self.mass[:, : size + 1, size] = column
        return product

    def combined(self, coordinates: Array) -> Array:
        """(count, dofs, samples), from (samples, size, count)."""
        vectors = np.zeros((self._count, *self.vectors.shape[1:]))
        for vector, weights in zip(vectors, coordinates.T, strict=True):
            add_combination(vector, weights, self.vectors[: len(weights)])
        return vectors

    def ritz_pairs(self, size: int, wanted: np.ndarray) -> tuple[Array, Array]:
        """The largest values (samples, count) within the first `size` vectors, and their coordinates.

        They are zero for the samples that are not `wanted`.
        """
        values, coordinates = np.zeros((len(wanted), size)), np.zeros((len(wanted), size, size))
        values[wanted], coordinates[wanted] = np.linalg.eigh(self.mass[wanted, :size, :size])
        return values[:, : -self._count - 1 : -1], coordinates[:, :, : -self._count - 1 : -1]


@np.errstate(all="ignore")
def largest_pairs(pencil: Pencil, loads: list[Array], tolerance: float) -> tuple[Array, Array]:
    """Values (samples, count) and vectors (count, dofs, samples), as many as there are `loads` to start from.

    A sample ends when its residuals are below `tolerance`, whatever the others do. One that fails, or has
    too few positive values, is NaN.
    """
    count, (dofs, samples) = len(loads), loads[0].shape
    values, vectors = np.full((samples, count), np.nan), np.full((count, dofs, samples), np.nan)
    pending, capacity = np.ones(samples, dtype=bool), count * max(_MOST_KRYLOV_BLOCKS, _LEAST_BASIS // count)
    for _ in range(_MOST_RESTARTS):
        basis = _KrylovBasis(pencil, (dofs, samples), capacity, count)
        loads = [basis.add(load) for load in loads]
        while (size := basis.size) < capacity:
            loads = [basis.add(load) for load in loads]
            pending &= np.isfinite(basis.mass).all(axis=(1, 2))
            if size < _LEAST_BLOCKS * count:
                continue
            thetas, coordinates = basis.ritz_pairs(size, pending)
            residuals = np.linalg.norm(basis.mass[:, size : basis.size, :size] @ coordinates, axis=1)
            if (done := pending & (residuals <= tolerance * np.abs(thetas)).all(axis=1)).any():
                thetas, coordinates = basis.ritz_pairs(basis.size, done)
                is_positive = thetas[:, -1:] > _LEAST_POSITIVE * np.abs(basis.mass).max(axis=(1, 2))[:, None]
                values[done] = np.where(is_positive, thetas, np.nan)[done]
                np.copyto(vectors, basis.combined(coordinates), where=done)
            if not (pending := pending & ~done).any():
                return values, vectors
        loads = [pencil.mass(vector) for vector in basis.combined(basis.ritz_pairs(capacity, pending)[1])]
    return values, vectors
