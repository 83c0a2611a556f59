"""The parts of an output, each measured for one sample by DOLFINx or for many at once from tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import Expr

from fenicsuq.fem.expressions.extremes import Extreme, Peak
from fenicsuq.fem.expressions.patches import Patch, by_patch
from fenicsuq.fem.expressions.points import PointValues, Probe
from fenicsuq.fem.expressions.pointwise import Formulas
from fenicsuq.fem.expressions.symbolic import Unservable, components, in_scalars, linearised
from fenicsuq.fem.expressions.tabulation import perturbed, require_agreement
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

type Part = ufl.Form | PointValues | Extreme | Expr
"""An expression must be the same everywhere, as one of parameters and eigenvalues is."""

type Evaluator = Callable[[State], Array]
"""Gives (samples, entries)."""


def content_of(part: Part) -> ufl.Form | Expr:
    return part.expression if isinstance(part, PointValues | Extreme) else part


def shape_of(part: Part) -> tuple[int, ...]:
    return part.shape if isinstance(part, PointValues) else getattr(part, "ufl_shape", ())


def single(level: BuiltLevel, part: Part) -> Callable[[], Array]:
    """It gives (entries,) for the present values of all coefficients."""
    if isinstance(part, Extreme):
        return Peak(level, part).single()
    if isinstance(part, Expr):
        return lambda: uniform(level, part)(level.present())[0]
    if isinstance(part, PointValues):
        share: Callable[[], ArrayLike] = partial(
            Probe(level, part).values, level.fields.everywhere(part.expression)
        )
    else:
        share = partial(fem.assemble_scalar, level.compile(part))
    return lambda: level.total(np.ravel(share()))


def uniform(level: BuiltLevel, expression: Expr) -> Evaluator:
    return _at_points(Formulas(level, Patch.of_cells(level), components(expression)), 1)


def batched(level: BuiltLevel, part: Part, reference: Callable[[], Array], example: State) -> Evaluator:
    """It is checked against `reference`, from `single`."""
    if not all(map(level.varies, extract_coefficients(content_of(part)))):
        raise Unservable("any other function may be a state that changes from sample to sample")
    if isinstance(part, Extreme):
        evaluator = Peak(level, part).batched()
    elif isinstance(part, PointValues):
        probe = Probe(level, part)
        formulas = Formulas(level, probe, components(level.fields.everywhere(part.expression)))
        evaluator = _at_points(formulas, len(probe.cells))
    else:
        evaluator = _integral(level, cast(ufl.Form, part))
    example = perturbed(level, example)
    level.assign(example)
    require_agreement(level, evaluator(example)[0], reference())
    return evaluator


def _integral(level: BuiltLevel, form: ufl.Form) -> Evaluator:
    parts = [
        (Formulas(level, patch, [in_scalars(integrand)]), patch.point_weights(level))
        for patch, integrand in by_patch(level, form)
    ]

    def evaluate(state: State) -> Array:
        total = np.zeros(state.count)
        for formulas, weights in parts:
            total += np.einsum("scq,cq->s", formulas(state)[0], weights)
        return total[:, None]

    return evaluate


def _at_points(formulas: Formulas, points: int) -> Evaluator:
    def evaluate(state: State) -> Array:
        arrays = [np.broadcast_to(array, (state.count, points, 1)) for array in formulas(state)]
        return np.dstack(arrays).reshape(state.count, -1)

    return evaluate


@dataclass(frozen=True)
class LinearOutput:
    """A part that is the same linear function of every solution."""

    level: BuiltLevel
    unknown: fem.Function
    matrix: sparse.csr_array

    def __call__(self, state: State) -> Array:
        return self.level.total(self.matrix @ state.unknowns[self.unknown]).T


def linear(level: BuiltLevel, part: Part, *, fixed_data: bool) -> LinearOutput | None:
    content = content_of(part)
    if isinstance(part, Extreme | Expr) or len(unknowns := level.unknowns_in(content)) != 1:
        return None
    (u,) = unknowns
    others = extract_type(content, (ufl.Coefficient, ufl.Constant)) - {u}
    if any(
        level.varies(other) or (isinstance(other, ufl.Coefficient) and not fixed_data) for other in others
    ):
        return None
    terms = [part.expression] if isinstance(part, PointValues) else [i.integrand() for i in part.integrals()]
    tested = [found for term in terms if (found := linearised(term, u)) is not None]
    if len(tested) < len(terms):
        return None
    if isinstance(part, PointValues):
        return LinearOutput(level, u, Probe(level, part).matrix(tested[0]))
    form = ufl.Form([i.reconstruct(term) for i, term in zip(part.integrals(), tested, strict=True)])
    return LinearOutput(level, u, sparse.csr_array(fem.assemble_vector(level.compile(form)).array[None]))
