"""The elastoplastic beam of Blondeel et al., "Comparing speed and cost of MLMC with MLQMC"."""

from collections.abc import Sequence

import numpy as np
import ufl

import fenicsuq as fq
from fenicsuq.models._hierarchy import chosen_hierarchy, chosen_load_steps

LENGTH, HEIGHT, THICKNESS, FORCE = 2.5, 0.25, 1e-3, 13.5e3
POISSON, YIELD_STRESS, HARDENING = 0.25, 240e6, 10e9
SHAPE, SCALE = 934.2, 0.215e9  # of the gamma distribution of Young's modulus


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
    beam = fq.box_mesh((0, 0), (LENGTH, HEIGHT), (20, 2)) if mesh is None else _checked(fq.read_mesh(mesh))
    discretisations = chosen_hierarchy(
        beam, hierarchy, degrees, levels, evaluation, None, usual_degrees=(1, 2, 3, 4), usual_meshes=4
    )
    covariance = fq.Exponential(length=(0.3 * LENGTH, 0.3 * HEIGHT), norm=1)

    @fq.ufl_model(
        discretisations,
        name="steel-beam",
        young=fq.RandomField(covariance, fq.Gamma(mean, std), terms=terms, box=fq.Box(*beam.bounds)),
        load_steps=chosen_load_steps(load_steps),
        curve=fq.Curve(np.arange(10, 101, 10).tolist(), "load (%)", "deflection (m)"),
        route=route,
    )
    def model(level: fq.Level, young: ufl.Coefficient) -> fq.PlasticProblem:
        v = ufl.TestFunction(level.vector_space)
        off_mid_span = abs(level.x[0] - LENGTH / 2) + abs(level.normal[1])
        traction = ufl.conditional(off_mid_span < 1e-9, -FORCE / (HEIGHT * THICKNESS), 0.0)
        return fq.PlasticProblem(
            level,
            fq.VonMises(young, POISSON, YIELD_STRESS, HARDENING),
            ufl.avg(traction * v[1]) * ufl.dS(degree=level.degree),
            bcs=[level.dirichlet(["left", "right"], (0.0, 0.0))],
            outputs=lambda u: {"deflection": fq.at(u[1], (LENGTH / 2, 0))},
            records=10,
            plane="stress",
            rtol=newton_rtol,
        )

    return model


def _checked(beam: fq.Mesh) -> fq.Mesh:
    edges = beam.points[beam._topology.facets]
    loaded = edges[(abs(edges[..., 0] - LENGTH / 2) < 1e-9).all(axis=1)]
    if beam.dim != 2 or not np.isclose(np.ptp(loaded[..., 1], axis=1).sum(), HEIGHT):
        raise fq.InputError(f"the load needs a mesh in 2D with {HEIGHT} m of edges along x = {LENGTH / 2}")
    return beam
