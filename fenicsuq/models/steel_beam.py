"""The elastoplastic beam of Blondeel et al., "Comparing speed and cost of MLMC with MLQMC"."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl

import fenicsuq as fq
from fenicsuq.models._parameters import chosen_hierarchy, chosen_load_steps, require

LENGTH, HEIGHT, THICKNESS = 2.5, 0.25, 1e-3  # m
FORCE = 13.5e3  # N
POISSON = 0.25
YIELD_STRESS, HARDENING = 240e6, 10e9  # Pa
SHAPE, SCALE = 934.2, 0.215e9  # of the gamma distribution of Young's modulus
_ON_LINE = 1e-9  # m, for the round-off of coordinates


def bending(level: fq.Level, young: ufl.Coefficient, rtol: float) -> fq.PlasticProblem:
    """div(stress) = 0 in plane stress, with both ends clamped and a load along the line at mid-span."""
    v = ufl.TestFunction(level.vector_space)
    at_mid_span = abs(level.x[0] - LENGTH / 2) + abs(level.normal[1]) < _ON_LINE
    traction = ufl.conditional(at_mid_span, -FORCE / (HEIGHT * THICKNESS), 0.0)
    return fq.PlasticProblem(
        level,
        fq.VonMises(young, POISSON, YIELD_STRESS, HARDENING),
        ufl.avg(traction * v[1]) * level.dS(degree=level.degree),
        bcs=[level.dirichlet(["left", "right"], (0.0, 0.0))],
        outputs=lambda u: {"deflection": fq.at(u[1], (LENGTH / 2, 0))},
        records=10,
        plane="stress",
        rtol=rtol,
    )


def steel_beam(
    *,
    mean: float = SHAPE * SCALE,
    std: float = SHAPE**0.5 * SCALE,
    terms: int = 101,
    hierarchy: str = "h",
    degrees: Sequence[int] | None = None,
    levels: int | None = None,
    evaluation: str | None = None,
    load_steps: Sequence[int] = (100,),
    newton_rtol: float = 1e-6,
    mesh: str | None = None,
    route: str = "auto",
) -> fq.Model:
    """Deflection in m of a clamped von Mises beam with a random modulus, at 10 %, ... 100 % of its load.

    Parameters:
        mean: of the gamma-distributed Young's modulus, in Pa
        std: of the modulus, in Pa; 0 gives the constant mean
        terms: of the analytic Karhunen-Loève expansion
        hierarchy: h, p or hp
        degrees: of the elements; by default 1, and 1,2,3,4 for p
        levels: how many meshes (4 by default), or for p how many degrees
        evaluation: of the field: quadrature, nested or midpoint; by default midpoint, and quadrature for p
        load_steps: how many; a rising list makes them a direction
        newton_rtol: the residual, relative to the load, at which a step ends
        mesh: a file of the same beam with the groups left and right, and with edges along mid-span
        route: auto, batched or general
    """
    beam = fq.box_mesh((0, 0), (LENGTH, HEIGHT), (20, 2)) if mesh is None else fq.read_mesh(mesh)
    discretisations = chosen_hierarchy(
        beam, hierarchy, degrees, levels, evaluation, usual_degrees=range(1, 5), usual_meshes=4
    )
    require(_can_carry_load(beam), f"the load needs a mesh with {HEIGHT} m of edges along x = {LENGTH / 2}")
    covariance = fq.Exponential(length=(0.3 * LENGTH, 0.3 * HEIGHT), norm=1)
    return fq.ufl_model(
        discretisations,
        name="steel-beam",
        young=fq.RandomField(covariance, fq.Gamma(mean, std), terms=terms, box=fq.Box(*beam.bounds)),
        load_steps=chosen_load_steps(load_steps),
        curve=fq.Curve(range(10, 101, 10), "load (%)", "deflection (m)"),
        route=route,
    )(partial(bending, rtol=newton_rtol))


def _can_carry_load(beam: fq.Mesh) -> bool:
    """Whether the line at mid-span consists of edges. Each of them has a cell on either side."""
    x, y = beam.points[beam.cells].transpose(2, 0, 1)
    on_line = abs(x - LENGTH / 2) < _ON_LINE
    edges = on_line.sum(axis=1) == 2
    ends = y[edges][on_line[edges]].reshape(-1, 2)
    return bool(np.isclose(np.ptp(ends, axis=1).sum(), 2 * HEIGHT))
