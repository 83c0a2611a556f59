"""Fields and parameters that vary together."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError, require_choice
from fenicsuq.fields.declaring import declared
from fenicsuq.fields.joint.group import Group, require_correlation
from fenicsuq.fields.member import Field
from fenicsuq.fields.on_region import FieldOnRegion
from fenicsuq.fields.region import Region
from fenicsuq.handle import behind


class CorrelatedField(Field):
    """One of the fields or parameters that `correlated` returns. A model takes it like any other."""

    def on(self, region: Region) -> FieldOnRegion:
        """The property on a region. With equal seeds, the partners' realisations belong together.

        Args:
            region: a `Box` or a `Mesh`.
        """
        return FieldOnRegion(self._inner, region)

    def __repr__(self) -> str:
        return f"<Correlated {'parameter' if self._inner.is_scalar else 'field'} {self._inner.place}>"


def correlated(
    fields: Sequence[Field], correlation: ArrayLike, *, of: str = "gaussian"
) -> tuple[CorrelatedField, ...]:
    """The same fields and parameters, in the same order, but correlated at each point.

    Each keeps its marginal. Observations of one inform the others.

    Args:
        fields: random fields and parameters. The fields must be of one kind, and live in one place.
        correlation: the matrix of their correlations.
        of: "gaussian" if those are between the underlying Gaussian fields, or "values" if they are between
            the values themselves, which Nataf's correction then brings about.
    """
    require_choice("choice for of", of, ["gaussian", "values"])
    if not isinstance(fields, Sequence) or not fields or not all(isinstance(f, Field) for f in fields):
        raise InputError(f"correlated needs a list of random fields and parameters, not {fields!r}")
    declarations = [behind(field) for field in fields]
    if any(declaration.group for declaration in declarations):
        raise InputError("some of these are correlated already; give all of them to one call of correlated")
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (count := len(fields), count):
        raise InputError(
            f"the correlation must be a {count} by {count} matrix of numbers, as [[1, -0.5], [-0.5, 1]] is "
            f"for two fields, not {correlation!r}"
        )
    members = tuple(declaration.member for declaration in declarations if declaration.member)
    group = Group(members, require_correlation(matrix), is_of_values=of == "values")
    return tuple(CorrelatedField(declared(member, group, place)) for place, member in enumerate(members))
