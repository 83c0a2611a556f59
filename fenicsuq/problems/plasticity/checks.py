"""Mistakes in stating a plastic problem that would otherwise give arbitrary numbers or obscure errors."""

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions.outputs import parts_of
from fenicsuq.fem.expressions.points import PointValues
from fenicsuq.fem.expressions.tabulation import fixed_values
from fenicsuq.fem.levels.built import BuiltLevel

_LEAST_RESISTANCE = 1e-13  # to a rigid motion, as a share of the greatest; less is round-off


def require_supports(level: BuiltLevel, bcs: Sequence[fem.DirichletBC]) -> None:
    """Refuse conditions that a rigid motion satisfies. Under a balanced load no solve would notice."""
    space, (lower, upper) = level.vector_space, level.size.base.bounds
    dim = len(lower)
    nodes, axes = np.divmod(fixed_values(space, bcs)[0], dim)
    x = (space.tabulate_dof_coordinates()[nodes, :dim] - (lower + upper) / 2) / np.max(upper - lower)
    along = np.eye(dim)[axes]
    pairs = itertools.combinations(range(dim), 2)
    motions = np.column_stack([along, *(along[:, i] * x[:, j] - along[:, j] * x[:, i] for i, j in pairs)])
    resistances = np.linalg.eigvalsh(level.comm.allreduce(motions.T @ motions))
    if resistances[0] <= _LEAST_RESISTANCE * resistances[-1]:
        raise InputError("the boundary conditions leave the body free to slide or turn; fix more components")


def require_state_in_cells(outputs: Mapping[str, object], state: Collection[fem.Function]) -> None:
    """The state has values at the cells' quadrature points only."""
    for name, output in outputs.items():
        elsewhere: list[ufl.core.expr.Expr | ufl.Integral] = []
        for part in parts_of(output):
            if isinstance(part, PointValues):
                elsewhere.append(part.expression)
            elif isinstance(part, ufl.Form):
                elsewhere += [integral for integral in part.integrals() if integral.integral_type() != "cell"]
        if any(set(state).intersection(ufl.algorithms.extract_coefficients(part)) for part in elsewhere):
            raise InputError(
                f"the output {name!r} can hold the material's state only in integrals over cells, or in a "
                "maximum"
            )
