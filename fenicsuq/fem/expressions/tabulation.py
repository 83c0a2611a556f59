"""The dofs of a space as arrays, classes of like cells, and the check of all that is made from tables."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fenicsuq.fem.expressions.symbolic import Unservable
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

_AGREEMENT = 1e-10  # relative; far above the round-off of an assembly, and far below any other cause
_CONGRUENCE = 1e-11  # relative; cells this alike share a table without spoiling that agreement
_PERTURBATION = 1e-3  # of an unknown's size


def perturbed(level: BuiltLevel, state: State) -> State:
    """A sample for checks. Its unknowns move only a little, so that no cell of a deforming body inverts."""
    for function, start in level.unknowns.items():
        values = state.unknowns.get(function, start[:, None])
        change = _PERTURBATION * (
            np.abs(values).max() or np.ptp(level.size.base.bounds, axis=0).max() / len(values)
        )
        state = state.holding(
            function, values + change * np.random.default_rng(0).uniform(0, 1, values.shape)
        )
    return state


def require_agreement(level: BuiltLevel, tabulated: Array, assembled: Array) -> None:
    """All that is made from tables is held against DOLFINx's own result before its first use."""
    nodes = level.mesh.geometry.x
    # Far from the origin, both know the shape of a cell only to the last digit of its coordinates.
    rounding = (
        np.spacing(np.abs(nodes).max())
        / np.ptp(nodes[level.mesh.geometry.dofmaps[0]], axis=1).max(axis=1).min()
    )
    tolerance = max(_AGREEMENT, 100 * rounding)
    if not np.abs(tabulated - assembled).max(initial=0) <= tolerance * np.abs(assembled).max(initial=0):
        raise Unservable("its tables do not agree with DOLFINx's assembly")


def dof_count(space: fem.FunctionSpace) -> int:
    """The length of a function's array on this rank."""
    indices = space.dofmap.index_map
    return (indices.size_local + indices.num_ghosts) * space.dofmap.index_map_bs


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """(cells, n): places in a function's array."""
    nodes, block = space.dofmap.list.astype(np.int64), space.dofmap.bs
    return (block * nodes[:, :, None] + np.arange(block)).reshape(len(nodes), -1)


def fixed_values(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> tuple[np.ndarray, Array]:
    """The constrained dofs, and a function's array that has their values and is zero elsewhere."""
    values, is_fixed = np.zeros(dof_count(space)), np.zeros(dof_count(space), dtype=bool)
    for bc in bcs:
        bc.set(values)
        is_fixed[bc.dof_indices()[0]] = True
    return np.flatnonzero(is_fixed), values


def congruent_cells(
    level: BuiltLevel, *arrays: np.ndarray, cells: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Classes of cells that are shifted copies of each other and agree in all the arrays (cells, ...).

    Returns the first row of each class, and the class of each row.
    """
    geometry = level.mesh.geometry
    nodes = geometry.x[geometry.dofmaps[0][slice(None) if cells is None else cells]]
    keys, generator = np.zeros(len(nodes), dtype=np.int64), np.random.default_rng(0)
    for array in (nodes - nodes[:, :1], *arrays):
        rows = array.reshape(len(nodes), -1).astype(np.float64)
        # The odd factor keeps round numbers, which are common, off the steps of the exponent.
        exponents = np.frexp(1.2345 * np.abs(rows).max(axis=1, keepdims=True))[1]
        digits = np.hstack([np.rint(np.ldexp(rows, -exponents) / _CONGRUENCE), exponents]).astype(np.int64)
        keys += digits @ generator.integers(2**63, size=digits.shape[1])
    _, first, classes = np.unique(keys, return_index=True, return_inverse=True)
    return first, classes


def condition_sources(bc: fem.DirichletBC) -> np.ndarray | None:
    """For each dof of a condition, the entry of its function that gives the value. None for a constant."""
    if not hasattr(bc.g, "x"):
        return None
    source, dofs = bc.g.x.array, bc.dof_indices()[0]
    kept, places = source.copy(), np.zeros(dofs.max(initial=0) + 1)
    source[:] = np.arange(len(source))
    bc.set(places)
    source[:] = kept
    return places[dofs].astype(np.int32)
