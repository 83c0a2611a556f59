"""What both routes need to know of a plastic problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fenicsuq.errors import InputError
from fenicsuq.fem import pointwise
from fenicsuq.fem.level import Level
from fenicsuq.fem.outputs import Outputs
from fenicsuq.fem.plasticity.law import PointLaw
from fenicsuq.fem.plasticity.stepping import Stepping
from fenicsuq.fem.problem import Values
from fenicsuq.fem.symbolic import Unservable
from fenicsuq.model import Array


@dataclass(frozen=True)
class Statement:
    u: Any
    law: PointLaw
    load: Any
    bcs: Sequence[Any]
    stepping: Stepping
    outputs: Outputs
    petsc_options: Mapping[str, Any] | None

    shown: Mapping[str, Any]
    """The quadrature functions through which the outputs see the state and the stress, if they do."""

    def parameters(self, level: Level, values: Values) -> list[Array]:
        """The law's varying parameters, each of which broadcasts to (samples, cells, points)."""
        try:
            return [pointwise.evaluate(value, level, values) for value in self.law.parameters.values()]
        except Unservable as reason:
            raise InputError(f"a material parameter cannot be evaluated point by point: {reason}") from None
