"""One Newton step of the continuation at one point, stated as a material law that is linear in the strain.

So the kernels of plasticity integrate its stress and its tangent. A point has a `margin` S to yield and a
plastic `flow` Z, both positive definite. The step seeks S Z = target, with the flow normal to the yield
surface and equal to the strain rate. It is linearised as by Helmberg et al. (1996).
"""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np
import ufl

from fenicsuq.problems.collapse.cones import (
    hydrostatic,
    least_eigenvalue,
    margins,
    packed,
    solved,
    unknown_count,
    unpacked,
)
from fenicsuq.problems.plasticity.law import PointLaw
from fenicsuq.problems.plasticity.materials import Material, Parameter, State

_DIAGNOSTICS = "margin_loss", "flow_loss", "gap", "lag", "dissipation", "work", "work_step"

_SLIGHT_FRICTION = 0.03
"""A sine of about two degrees. A cell with more points than pressures that the velocity can feel gains
strength from the others, which grow to c / tan(phi). Below this the damping is scaled to let them."""

_STEEP_FRICTION = 0.99  # Beyond this sine the steps are as ill-conditioned, and the stress lags likewise.
_NO_FRICTION = 2e-6  # Below this sine the compliance would be lost to rounding.


@dataclass(frozen=True)
class _PointStep(Material):
    dim: int
    cohesion: Parameter
    friction: Parameter
    """tan(phi)"""
    size: Parameter
    """The point's volume times the number of points. The flow is the strain rate times this."""
    mobilised: Parameter
    """The share of c and tan(phi) that acts."""
    change: Parameter
    """Of that share, in this step."""
    target: Parameter
    compliance: Parameter
    """Damps the step of the stress, whose pressure nothing else holds where there is no friction."""

    def initial_state(self) -> State:
        stress, units = -hydrostatic(self.dim), np.tile(packed(np.eye(self.dim)), (self.dim - 1, 1))
        return {"stress": stress, "margin": units, "flow": units, "correction": 0 * units} | dict.fromkeys(
            _DIAGNOSTICS, 0.0
        )

    def update(self, strain: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        """The new state is that after a whole step."""
        dim, unknowns = self.dim, state["stress"]
        # The pressure's compliance goes with the square of the friction. It has a row of its own, since
        # between the rows of the normal stresses it would be lost to cancellation.
        basis = np.vstack([np.eye(unknown_count(dim))[:-1], hydrostatic(dim)])
        margin, flow, correction = (
            np.array([unpacked(entries, dim) for entries in state[name]])
            for name in ("margin", "flow", "correction")
        )
        inverse = np.array([[solved(matrix, column) for column in np.eye(dim)] for matrix in margin])

        # c cos(phi) and sin(phi) of the mobilised soil are c and tan(phi) times one scale.
        cosine = 1 / np.sqrt(1 + (self.mobilised * self.friction) ** 2)
        strength, sine = self.mobilised * cosine * self.cohesion, self.mobilised * cosine * self.friction
        normals = [-np.array(margins(row, 0.0, sine, dim)) for row in basis]

        # The derivative of the margins by the mobilised share, in a form that is positive far from the path
        # too. That the normals turn is left out, so that each step is that of a convex problem.
        centre = np.trace(margin[0]) / 2 * np.eye(2) if dim == 2 else (margin[0] + margin[1]) / 2
        gain = cosine**2 / self.mobilised * centre

        def response(margin_step: np.ndarray) -> np.ndarray:
            return flow @ margin_step @ inverse

        drift = np.array(margins(unknowns, strength, sine, dim)) - margin + self.change * gain
        aim = self.target * inverse - correction
        rates = np.array([np.sum(unpacked(row, dim) * strain[:dim, :dim]) for row in basis])
        misfit = self.size * rates - np.array(
            [np.sum(normal * (aim - response(drift))) for normal in normals]
        )
        matrix = np.array([[np.sum(row * response(column)) for column in normals] for row in normals])
        is_slight = (sine > _NO_FRICTION) & (sine < _SLIGHT_FRICTION)
        compliance = self.compliance * np.where(is_slight, (sine / _SLIGHT_FRICTION) ** 2, 1.0)
        step = solved(matrix + compliance * (basis @ basis.T), misfit)

        margin_step = drift - sum(entry * normal for entry, normal in zip(step, normals, strict=True))
        new_flow = np.array([unpacked(packed(matrix), dim) for matrix in aim - response(margin_step)])
        flow_step = new_flow - flow
        relative = [
            np.array([solved(z, column) for column in dz]) for z, dz in zip(flow, flow_step, strict=True)
        ]
        stress = np.full((3, 3), 0.0, dtype=object)
        stepped = unknowns + step @ basis
        stress[:dim, :dim] = unpacked(stepped, dim)
        # The work of the stress on what the flow lacks of the strain rate.
        lag = self.size * np.sum(unpacked(unknowns, dim) * strain[:dim, :dim])
        lag += np.sum(flow * np.array(margins(unknowns, 0.0, sine, dim)))
        return stress, {
            "stress": stepped,
            "margin": np.array([packed(matrix) for matrix in margin + margin_step]),
            "flow": np.array([packed(matrix) for matrix in new_flow]),
            "correction": np.array([packed(matrix) for matrix in flow_step @ margin_step @ inverse]),
            "margin_loss": _loss(inverse @ margin_step),
            "flow_loss": _loss(relative),
            "gap": np.sum(margin * flow),
            "lag": (is_slight | (sine > _STEEP_FRICTION)) * abs(lag),
            "dissipation": strength * sum(np.trace(matrix) for matrix in flow),
            "work": np.sum(flow * gain),
            "work_step": np.sum(flow_step * gain),
        }


def _loss(relative_steps: np.ndarray | list[np.ndarray]) -> Parameter:
    """The greatest share that the step takes from an eigenvalue. Beyond 1 the step leaves the cone."""
    least: list[Parameter] = [least_eigenvalue(matrix) for matrix in relative_steps]
    return -np.minimum(least[0], least[-1])


PARAMETERS = [field.name for field in fields(_PointStep)][1:]


@cache
def point_step(dim: int) -> PointLaw:
    given = ufl.as_ufl(1.0)  # Any UFL expression marks a parameter as an input of the loops.
    return PointLaw(_PointStep(dim, *[given] * len(PARAMETERS)), dim)
