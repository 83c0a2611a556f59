"""Cell tensors from the operators of an integrand at its quadrature points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fenicsuq.model import Array

_NUMBERS_IN_CACHE = 2**17  # a megabyte, which stays in the processor's cache


def matrix_entries(n: int, is_symmetric: bool) -> np.ndarray:
    """Those of an n by n matrix that are kept, as places in it by rows."""
    return np.ravel_multi_index(np.tril_indices(n), (n, n)) if is_symmetric else np.arange(n * n)


@dataclass(frozen=True)
class Operators:
    """A cell's matrix is the sum over points and factors of  factor * basis^T material basis."""

    basis: Array
    """(cells, points, operators, n)"""

    materials: Array
    """(cells, factors, points, operators), and (operators) again for a matrix. They include the weights."""

    def tables(self, widths: Sequence[int], entries: np.ndarray) -> Array:
        """(cells, entries, columns): the cell tensors for each factor at each of its `width` points."""
        cells, n, columns = len(self.basis), self.basis.shape[3], []
        for material, width in zip(self.materials.swapaxes(0, 1), widths, strict=True):
            left = self.basis.reshape(cells, width, -1, n).swapaxes(2, 3)
            if material.ndim == 3:
                columns.append((left @ material.reshape(cells, width, -1, 1))[..., 0])
            else:
                matrices = left @ (material @ self.basis).reshape(cells, width, -1, n)
                columns.append(matrices.reshape(cells, width, -1)[:, :, entries])
        return np.concatenate(columns, axis=1).swapaxes(1, 2)


class CellProducts:
    """Serves in place of `CellTables` where those would be too large: it multiplies out every sample."""

    def __init__(self, operators: Operators, widths: Sequence[int], classes: np.ndarray, entries: np.ndarray):
        self._operators, self._classes, self._entries = operators, classes, entries
        self._widths, points = widths, operators.basis.shape[1]
        starts = np.cumsum([0, *widths[:-1]])
        self._columns = starts[:, None] + np.arange(points) % np.array(widths)[:, None]

    def multiply(self, factors: Sequence[Array], out: Array, places: np.ndarray, *, add: bool) -> None:
        samples, n = out.shape[2], self._operators.basis.shape[3]
        shapes = ((samples, len(places), width) for width in self._widths)
        vectors = np.concatenate(list(map(np.broadcast_to, factors, shapes)), axis=2)
        chunk = max(1, _NUMBERS_IN_CACHE // (samples * self._operators.basis[0].size))
        for start in range(0, len(places), chunk):
            rows = slice(start, start + chunk)
            classes = self._classes[rows]
            basis, materials = self._operators.basis[classes], self._operators.materials[classes]
            material = np.einsum("scfq,cfqab->csqab", vectors[:, rows][:, :, self._columns], materials)
            right = (material @ basis[:, None]).reshape(len(basis), samples, -1, n)
            matrices = basis.reshape(len(basis), 1, -1, n).swapaxes(2, 3) @ right
            kept = matrices.reshape(len(basis), samples, -1).take(self._entries, axis=2).swapaxes(1, 2)
            where = places[rows], slice(len(self._entries))
            out[where] = out[where] + kept if add else kept
