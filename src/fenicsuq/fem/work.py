"""The size and the time of a linear solve, from formulas, so that a seed fixes the result."""

from typing import Any

import basix
import numpy as np

from fenicsuq.fem.discretisation import Discretisation
from fenicsuq.fem.problem import Work


def unknowns(space: Any, size: Discretisation) -> int:
    """The unknowns that a space of the coarsest level would have on a level of this size.

    Exact for the level's own Lagrange spaces, and for any element as long as its degree stays the same.
    """
    element = space.ufl_element()
    counts = [entities[0] for entities in element.num_entity_dofs]
    if not element.is_mixed and element.element_family == basix.ElementFamily.P and counts[0]:
        return space.dofmap.bs * size.nodes
    growth = max(1, size.degree / element.embedded_superdegree) ** size.base.dim if any(counts[:-1]) else 1
    return round(growth * int(np.dot(counts, size.entities)))


def linear_work(space: Any, size: Discretisation) -> Work:
    count, dim = unknowns(space, size), size.base.dim
    cell_unknowns = size.cell_nodes * count / size.nodes
    entries = size.cells * cell_unknowns * (cell_unknowns + 1) / 2
    # Nested dissection ends with a dense separator, which sets the work (George 1973).
    separator = count / size.nodes ** (1 / dim)
    flops = 2 * entries * len(size.field_points) + size.cells * cell_unknowns**3 / 3 + 10 * separator**3
    return Work(count, 1e-6 + 1e-9 * entries + 2e-8 * count + flops / 5e10)
