"""The Mohr-Coulomb law, with its edges and its apex."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions.tracing import Term
from fenicsuq.notes import Note, remark
from fenicsuq.problems.plasticity.materials import Isotropic, Material, Parameter, State, is_expression
from fenicsuq.problems.plasticity.principal import Principal, choose, returned

_DAVIS = remark(
    "davis-reduction",
    "The soil has a dilation angle. Where that is below the friction angle, c and tan(phi) are lowered by "
    "Davis's reduction, and flow is associated with the lowered values.",
)


@dataclass(frozen=True)
class MohrCoulomb(Isotropic):
    """Perfect plasticity of soil and rock: on no plane does the shear stress exceed c + pressure x tan(phi).

    Each parameter is a number, or a scalar UFL expression of random fields and coordinates.

    Args:
        young: Young's modulus.
        poisson: Poisson's ratio.
        cohesion: c, in the units of a stress.
        friction_angle: phi, in degrees. Zero gives Tresca's law, as for undrained clay.
        dilation_angle: in degrees; by default phi. A lower one lowers c and tan(phi) by Davis's reduction.
    """

    cohesion: Parameter
    friction_angle: Parameter
    dilation_angle: Parameter = None

    def __post_init__(self) -> None:
        super().__post_init__()
        angles = self.dilation_angle, self.friction_angle
        if not any(angle is None or is_expression(angle) for angle in angles) and angles[0] > angles[1]:
            raise InputError(
                f"dilation_angle must be at most friction_angle, {angles[1]:g}, not {angles[0]:g}"
            )

    def update(self, strain: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        shear, lame = self._shear, self._bulk - 2 / 3 * self._shear
        elastic = strain - state["plastic_strain"]
        trial = 2 * shear * elastic + lame * np.trace(elastic) * np.eye(3)
        cohesion, friction = strength(self.cohesion, self.friction_angle, self.dilation_angle)
        stress = returned(trial, partial(onto_pyramid, shear, lame, cohesion, friction))
        relief = trial - stress
        flow = (relief - lame / (3 * self._bulk) * np.trace(relief) * np.eye(3)) * (0.5 / shear)
        return stress, {
            "plastic_strain": state["plastic_strain"] + flow,
            "accumulated": state["accumulated"] + np.sqrt(2 / 3 * np.sum(flow * flow)),
        }


def notes_on(material: Material) -> list[Note]:
    return [_DAVIS] if isinstance(material, MohrCoulomb) and material.dilation_angle is not None else []


def strength(
    cohesion: Parameter, friction_angle: Parameter, dilation_angle: Parameter
) -> tuple[Parameter, Parameter]:
    """c and tan(phi) of the associated law that stands for the soil (Davis 1968), from numbers or arrays."""
    phi = np.radians(friction_angle)
    if dilation_angle is None:
        return cohesion, np.tan(phi)
    psi = np.minimum(np.radians(dilation_angle), phi)
    share = np.cos(psi) * np.cos(phi) / (1 - np.sin(psi) * np.sin(phi))
    return share * cohesion, share * np.tan(phi)


def onto_pyramid(
    shear: Term, lame: Term, cohesion: Term, friction: Term, trial: Principal
) -> tuple[Principal, Term]:
    """Return to a face, an edge or the apex (de Souza Neto, Peric and Owen 2008, section 8.2).

    `friction` is tan(phi). On an edge two stresses are equal, so their mean returns as on a face.
    """
    cosine = 1 / np.sqrt(1 + friction * friction)
    sine, (major, middle, minor) = friction * cosine, trial
    up, down = 1 + sine, 1 - sine

    def excess(major: Term, minor: Term) -> Term:
        return up * major - down * minor - 2 * cohesion * cosine

    def multiplier(major: Term, minor: Term, rise: Term, fall: Term) -> Term:
        stiffness = 2 * shear * (up * rise + down * fall) + 4 * lame * sine * sine
        return choose(excess(major, minor) > 0, excess(major, minor), 0.0) * (1 / stiffness)

    yields = excess(major, minor) > 0
    to_upper, to_lower = (major - middle) * down, (middle - minor) * up
    leaves_face = 2 * shear * up * down * multiplier(major, minor, up, down) > np.minimum(to_upper, to_lower)
    upper, lower = leaves_face & (to_upper < to_lower), leaves_face & (to_upper >= to_lower)
    major, rise = choose(upper, (major + middle) / 2, major), choose(upper, up / 2, up)
    minor, fall = choose(lower, (middle + minor) / 2, minor), choose(lower, down / 2, down)

    flow = multiplier(major, minor, rise, fall)
    relief = 2 * lame * sine * flow
    major, minor = major - 2 * shear * rise * flow - relief, minor + 2 * shear * fall * flow - relief
    middle = choose(upper, major, choose(lower, minor, middle - relief))
    past_apex, apex = (major < minor) & (friction > 0), cohesion / (friction + 1e-100)
    return [choose(past_apex, apex, stress) for stress in (major, middle, minor)], yields
