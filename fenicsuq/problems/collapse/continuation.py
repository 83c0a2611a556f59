"""The limit of a path of equilibria, along which the work that goes with the factor is held fixed.

Sysala et al. (2021) reach the limit by letting the elasticity vanish. Here a barrier at the yield surface
vanishes instead, which makes the path smooth, and Mehrotra's (1992) predictor and corrector follow it.
Every point of the path has an admissible stress and a mechanism, and the factor lies between their two
values. All decisions are taken sample by sample, so that no sample depends on its batch.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fenicsuq.model import Array
from fenicsuq.problems.collapse.bodies import Body

_RELATIVE_GAP = 4e-5
"""Of the relative gap between the two values. The factor is their mean."""

MOST_PATH_STEPS = 150  # ten times the usual number
_TO_BOUNDARY = 0.98  # A step goes this share of the way to the boundary of a cone, to stay inside it.
_DAMPING = 1e-5  # the points' compliance, as a share of the gap over the squared stress; below _RELATIVE_GAP
_FAR_LOAD, _FAR_STRENGTH = 1e6, 1e4  # multiples of the start that count as infinite
_FAR_WORK = 1e3  # The work starts at about 1, and only a mechanism that grows without bound gains this much.
_MORE_STRENGTH = 100  # so that two new starts reach _FAR_STRENGTH


class Verdict(IntEnum):
    OPEN = 0
    FOUND = 1
    NEVER_COLLAPSES = 2
    NEVER_STANDS = 3


@dataclass(frozen=True)
class Limit:
    """For each sample. A mechanism is (dofs, samples), in the order of the space."""

    factor: Array
    mechanism: Array
    verdict: np.ndarray
    iterations: np.ndarray


def find_limit(body: Body, cohesion: Array, friction: Array, fixed: Array, growing: Array | None) -> Limit:
    """The factor on `growing`, or without that on the strength. c and tan(phi) are (points, samples)."""
    with np.errstate(all="ignore"):  # A sample that is at rest, or has a step to repeat, may hold anything.
        return _Path(body, cohesion, friction, fixed, growing).follow()


class _Path:
    """It minimises `_unknown`, which is the mobilised share of the strength, or minus the load's factor."""

    def __init__(self, body: Body, cohesion: Array, friction: Array, fixed: Array, growing: Array | None):
        self._body, self._reduces, ones = body, growing is None, np.ones(fixed.shape[1])
        fixed, growing = body.inward(fixed), body.inward(0 * fixed if growing is None else growing)
        self._velocity, self._unknown = np.zeros_like(fixed), self._reduces * ones
        self._lags = self._diverges = self._is_held = np.zeros(len(ones), dtype=bool)
        self._least_shrinking = 0 * ones
        self._gap, self._damping, self._misfit_left = ones.copy(), ones.copy(), ones.copy()

        # Units in which stresses are about 1, so that one start serves all problems.
        body.state[:] = body.law.initial_state[:, None]
        body.set(cohesion=0.0, friction=friction, size=body.count * body.volumes[:, None])
        body.set(mobilised=1.0, change=0.0, target=0.0, compliance=1.0)
        body.forces(self._velocity)
        body.factorise()
        fixed_stress, growing_stress = (np.sqrt(body.dots(f, body.solve(f))) for f in (fixed, growing))
        stress = fixed_stress if self._reduces else np.maximum(10 * self._typical(cohesion), fixed_stress)
        stress = np.where(stress > 0, stress, 1.0)
        strength = 2 * self._typical(cohesion / stress + friction) if self._reduces else ones
        cohesion = cohesion / (stress * strength)
        body.set(cohesion=cohesion, friction=friction / strength)
        self._fixed, self._growing = fixed / stress, growing / np.where(growing_stress > 0, growing_stress, 1)
        self._unit_factor = strength if self._reduces else stress / growing_stress

        self._room = np.maximum(cohesion, 1.0)[:, None]  # Rock or concrete among soil starts far from yield.
        self._start(ones > 0)
        is_unloaded = (fixed_stress if self._reduces else growing_stress) == 0
        self._verdict = np.select(
            [is_unloaded, strength == 0], [Verdict.NEVER_COLLAPSES, Verdict.NEVER_STANDS]
        )

    def _start(self, chosen: np.ndarray) -> None:
        """Put the chosen samples at the start of a path, with `_unknown` as it is."""
        body = self._body
        body.state[..., chosen] = body.law.initial_state[:, None]
        body.part("margin")[..., chosen] *= self._room[..., chosen]
        body.part("flow")[..., chosen] /= self._room[..., chosen]
        self._velocity[:, chosen], self._damping[chosen] = 0.0, _DAMPING
        self._gap[chosen] = self._misfit_left[chosen] = 1.0

    def _typical(self, values: Array) -> Array:
        """The geometric mean of those above zero, which a few huge ones do not sway."""
        share = self._body.mean((values > 0).astype(float))
        logarithms = self._body.mean(np.log(np.where(values > 0, values, 1.0)))
        return np.where(share > 0, np.exp(logarithms / share), 0.0)

    def follow(self) -> Limit:
        body, samples = self._body, len(self._unknown)
        factor, iterations = np.full(samples, np.nan), np.zeros(samples, dtype=int)
        for _ in range(MOST_PATH_STEPS):
            squared_stress = 1.0 if self._reduces else np.maximum(self._unknown**2, 1.0)
            body.part("correction")[:] = 0.0
            body.set(mobilised=self._unknown if self._reduces else 1.0)
            body.set(compliance=self._damping * self._gap / squared_stress)
            imbalance = self._imbalance(target=0.0)
            self._gap = body.mean(body.measure("gap"))
            factor = np.where(self._verdict == Verdict.OPEN, self._judge(), factor)
            if not (is_open := self._verdict == Verdict.OPEN).any():
                break
            iterations += is_open
            self._step(*imbalance, is_open)
            # Where the soil cannot stand on its present strength, the mechanism grows and the steps stall.
            # The path then starts again with more strength, which is held until the forces balance.
            if (again := is_open & self._diverges).any():
                self._unknown[again] *= _MORE_STRENGTH
                self._start(again)
            self._is_held = again | (self._is_held & (self._misfit_left >= _RELATIVE_GAP))
        factor[self._verdict != Verdict.FOUND] = np.nan
        return Limit(factor, body.outward(self._velocity), self._verdict, iterations)

    @property
    def _external(self) -> Array:
        return self._fixed - self._unknown * self._growing

    def _imbalance(self, target: Array | float, change: float = 0.0) -> tuple[Array, Array]:
        """Of the forces and of the work, after a step in which the velocity stays as it is."""
        body = self._body
        body.set(target=target, change=change)
        forces = body.forces(self._velocity) - self._external
        if self._reduces:
            return forces, body.mean(body.measure("work_step"))
        return forces, body.dots(self._growing, self._velocity) - 1

    def _judge(self) -> Array:
        """Give the verdicts that are due, and return the present estimate of the factor."""
        body, unknown = self._body, self._unknown
        surplus = body.mean(body.measure("dissipation")) - body.dots(self._external, self._velocity)
        is_balanced = self._misfit_left < _RELATIVE_GAP
        if self._reduces:
            work, size = body.mean(body.measure("work")), unknown
            factor = self._unit_factor / (unknown - surplus / (2 * work))
            stands = unknown < 1 / _FAR_STRENGTH
            self._diverges = surplus < -_FAR_WORK
            falls = (unknown > _FAR_STRENGTH) & (self._diverges | (is_balanced & (surplus < 0)))
        else:
            work, size = body.dots(self._growing, self._velocity), np.maximum(np.abs(unknown), 1e-3)
            factor = -self._unit_factor * (unknown - surplus / (2 * work))
            stands, falls = -unknown > _FAR_LOAD, unknown - surplus > _FAR_LOAD
        # The gap and the surplus agree only if the forces balance and the flow fits the mechanism. Where
        # the pressure has far to go, misfits of both signs could cancel, so their sizes count too.
        allowed, lag = _RELATIVE_GAP * size * work, body.mean(body.measure("lag"))
        is_near = is_balanced & (np.maximum(self._gap, np.abs(surplus)) < allowed)
        is_found = is_near & (lag < allowed / 2)
        self._lags = is_near | (is_balanced & (np.abs(surplus) > 2 * self._gap))
        # A narrower gap would only spoil the conditioning of the steps by which that pressure catches up.
        self._least_shrinking = np.select([~self._lags, (lag > 0) & (self._gap < allowed)], [0.0, 1.0], 0.5)
        self._verdict = np.select(
            [self._verdict != Verdict.OPEN, is_found, stands, falls],
            [self._verdict, Verdict.FOUND, Verdict.NEVER_COLLAPSES, Verdict.NEVER_STANDS],
        )
        return factor

    def _step(self, forces: Array, work: Array, is_open: np.ndarray) -> None:
        body = self._body
        body.factorise()
        coupling, slope = self._growing, np.zeros_like(work)
        if self._reduces:  # The step is linear in the change, so these differences are exact derivatives.
            changed_forces, changed_work = self._imbalance(target=0.0, change=1.0)
            coupling, slope = changed_forces - forces, changed_work - work
        response = body.solve(coupling)
        slope = slope - body.dots(coupling, response)

        def direction(forces: Array, work: Array) -> tuple[Array, Array, Array]:
            """The steps of the velocity and the unknown, and what they take from the margin and the flow."""
            move = -body.solve(forces)
            change = -(work + body.dots(coupling, move)) / slope
            if self._reduces:  # More friction gains ever less, and Newton's method would chase that for ever.
                change = np.where(self._is_held, 0.0, np.minimum(change, self._unknown))
                body.set(change=change)
            move -= change * response
            body.forces(self._velocity + move)
            losses = np.array([body.greatest(body.measure(name)) for name in ("margin_loss", "flow_loss")])
            return move, change, np.maximum(losses, -2 * change / self._unknown) if self._reduces else losses

        reach = 1 / np.maximum(1, direction(forces, work)[2].max(axis=0))
        body.advance("correction", np.ones_like(reach))
        shrinking = np.maximum((1 - reach) ** 3, self._least_shrinking)
        move, change, losses = direction(*self._imbalance(shrinking * self._gap / body.order))

        # Where round-off has spoilt the factorisation, the step is repeated with more damping. Where the
        # stress lags behind the gap, as the pressure in a locked cell does, it gets less.
        is_sound = np.isfinite(change + losses.sum(axis=0))
        self._damping = self._damping * np.select([~is_sound, self._lags], [10.0, 0.1], 1.0)
        static, kinematic = np.where(is_open & is_sound, np.minimum(1, _TO_BOUNDARY / losses), 0.0)
        for name, share in {"stress": static, "margin": static, "flow": kinematic}.items():
            body.advance(name, share)
        self._unknown = np.where(static > 0, self._unknown + static * change, self._unknown)
        self._velocity = np.where(kinematic > 0, self._velocity + kinematic * move, self._velocity)
        self._misfit_left = self._misfit_left * (1 - np.minimum(static, kinematic))
