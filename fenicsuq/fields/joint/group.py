"""Fields and parameters that are drawn together, and what they must have in common."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Stationary, Structure
from fenicsuq.fields.joint.nataf import gaussian_correlation
from fenicsuq.fields.marginals import Marginal, as_marginal, varies
from fenicsuq.fields.member import Member
from fenicsuq.fields.observations import require_few_enough
from fenicsuq.model import Array

CORRELATION_SLACK = 1e-9  # for the round-off of a matrix that was computed


@dataclass(frozen=True, eq=False)
class Group:
    members: tuple[Member, ...]
    correlation: Array
    is_of_values: bool = False
    """Whether `correlation` is that of the values, and not of the Gaussian fields."""

    def __post_init__(self) -> None:
        require_few_enough(sum(len(member.data.values) for member in self.members if member.data))
        if len(kinds := sorted({member.kind for member in self.fields})) > 1:
            raise InputError(f"correlated fields must be of one kind, not {' and '.join(kinds)}")
        for option in "subdomain", "facets", "cell_average", *["box"] * self.is_on_grids:
            if len({getattr(member, option) for member in self.fields}) > 1:
                raise InputError(f"correlated fields must have the same {option}")
        if len({_orientation(member.structure) for member in self.fields if member.structure}) > 1:
            raise InputError(
                "correlated fields must have the same angle, and infinite lengths along the same axes; "
                "an isotropic kernel takes an angle too, with one length for each axis"
            )
        if len({len(member.terms) for member in self.fields} - {0, 1}) > 1:
            raise InputError("the lists of terms of correlated fields must be equally long")
        if self.is_of_values and not any(varies(member.marginal) for member in self.members):
            self.gaussian_correlation([as_marginal(member.marginal) for member in self.members])

    @property
    def fields(self) -> list[Member]:
        return [member for member in self.members if member.structure]

    @property
    def is_on_grids(self) -> bool:
        return any(member.kind != "RandomField" for member in self.fields)

    def gaussian_correlation(self, marginals: Sequence[Marginal]) -> Array:
        if not self.is_of_values:
            return self.correlation
        matrix = gaussian_correlation(self.correlation, marginals)
        if np.linalg.eigvalsh(matrix)[0] < -CORRELATION_SLACK:
            raise InputError(
                "no Gaussian fields give values of these marginals these correlations: they would need "
                f"{np.round(matrix, 3).tolist()}, which is no correlation matrix; weaken the strongest"
            )
        return matrix


def _orientation(structure: Structure) -> object:
    kernel = structure.covariance
    infinite = np.flatnonzero(np.isinf(kernel.length)).tolist() if isinstance(kernel, Stationary) else []
    return None if structure.axes is None else tuple(np.round(structure.axes, 9).flat), tuple(infinite)


def require_correlation(matrix: Array) -> Array:
    """The matrix without its round-off."""
    if not (np.abs(matrix) <= 1 + CORRELATION_SLACK).all():
        fault = "its entries must lie between -1 and 1"
    elif np.abs(matrix.diagonal() - 1).max() > CORRELATION_SLACK:
        fault = "its diagonal must hold ones"
    elif np.abs(matrix - matrix.T).max() > CORRELATION_SLACK:
        fault = "it must be symmetric"
    elif (least := np.linalg.eigvalsh(matrix)[0]) < -CORRELATION_SLACK:
        fault = (
            f"its entries contradict each other, for it has the eigenvalue {least:.3g}; weaken the strongest"
        )
    else:
        return np.where(np.eye(len(matrix)), 1.0, np.clip((matrix + matrix.T) / 2, -1, 1)) + 0.0
    raise InputError(f"{matrix.tolist()} is no correlation matrix: {fault}")


def lower_root(matrix: Array) -> Array:
    """Cholesky's factor of a small matrix that may be singular."""
    root = np.zeros_like(matrix)
    for column in range(len(matrix)):
        rest = matrix[column:, column] - root[column:, :column] @ root[column, :column]
        if rest[0] > 1e-12:
            root[column:, column] = rest / np.sqrt(rest[0])
    return root
