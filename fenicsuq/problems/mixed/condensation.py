"""The inverses of the cells' own saddle-point matrices."""

from dataclasses import dataclass

import numpy as np

from fenicsuq.model import Array

_ENTRIES_AT_A_TIME = 500_000  # bounds the memory of the temporary arrays


@dataclass(frozen=True, eq=False)
class Condensed:
    inverse: Array
    """(cells, n + 1, n + 1), zero for the fluxes that are absent or closed."""

    lumped: Array
    """(cells, n): the diagonal of the inverse mass matrices, likewise."""

    coupling: Array
    storage: Array


def condense(mass: Array, coupling: Array, storage: Array, is_open: np.ndarray) -> Condensed:
    """For the arrays of a `CellSystem`, with only the fluxes that `is_open` (cells, n) marks."""
    cells, n = coupling.shape
    inverse, lumped = np.zeros((cells, n + 1, n + 1)), np.empty((cells, n))
    step = max(1, _ENTRIES_AT_A_TIME // n**2)
    for part in (slice(first, first + step) for first in range(0, cells, step)):
        both_open = is_open[part, :, None] & is_open[part, None]
        inverse[part, :n, :n] = np.linalg.inv(np.where(both_open, mass[part], np.eye(n))) * both_open
        lumped[part] = np.einsum("cii->ci", inverse[part, :n, :n])
        # Block elimination, because the permeability's unit sets the two blocks many digits apart.
        flow = np.einsum("cij,cj->ci", inverse[part, :n, :n], coupling[part])
        schur = np.einsum("ci,ci->c", flow, coupling[part]) + storage[part]
        column = np.column_stack([flow, -np.ones(len(flow))])
        inverse[part] -= column[:, :, None] * (column / schur[:, None])[:, None]
    return Condensed(inverse, lumped, coupling, storage)
