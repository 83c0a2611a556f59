"""The slope of Blondeel et al. (2020, section 3.3), and of their higher-order study (2021)."""

from collections.abc import Sequence

import numpy as np
import ufl

import fenicsuq as fq
from fenicsuq.models._hierarchy import chosen_hierarchy, chosen_lengths, chosen_load_steps

YOUNG, POISSON, FRICTION_ANGLE, UNIT_WEIGHT = 30e6, 0.25, 20.0, 1330 * 9.81

# The degree of the quadrature rule for each degree of the elements, after the papers' counts of points.
RULES = {1: 5, 2: 8, 3: 8, 4: 10, 5: 11, 6: 12, 7: 13, 8: 17, 9: 19}


def slope(
    *,
    mean: float = 6e3,
    std: float = 300.0,
    terms: int = 10,
    length: float = 1.0,
    smoothness: float = 0.6,
    truncation: float | None = None,
    hierarchy: str = "p",
    degrees: Sequence[int] | None = None,
    levels: int | None = None,
    evaluation: str | None = None,
    quadrature: Sequence[int] | None = None,
    load_steps: Sequence[int] = (100,),
    coarsest_steps: int | None = None,
    newton_rtol: float = 1e-6,
    point: Sequence[float] = (15.0, 14.0),
    mesh: str | None = None,
    route: str = "auto",
) -> fq.Model:
    """Settlement in m of a Drucker-Prager slope with random cohesion, at 10 %, ... 100 % of its weight.

    Parameters:
        mean: of the lognormal cohesion, in Pa
        std: of the cohesion, in Pa; 0 gives the constant mean
        terms: of the Karhunen-Loève expansion; the paper has 10 and 210
        length: of the Matérn correlation, as a share of the bounding box
        smoothness: of the Matérn covariance
        truncation: keep the normal inputs within this bound
        hierarchy: p, h or hp
        degrees: of the elements; by default 1,3,5,7, and 1 for h
        levels: how many meshes (5 by default), or for p how many degrees
        evaluation: of the field: quadrature, nested or midpoint; by default quadrature, and midpoint for h
        quadrature: the degree of the rule for each degree of the elements
        load_steps: how many; a rising list makes them a direction
        coarsest_steps: fewer load steps on the coarsest level, which makes it cheaper and adds no bias
        newton_rtol: the residual, relative to the load, at which a step ends
        point: where the settlement is taken; by default the crest
        mesh: a file with the groups base and sides
        route: auto, batched or general
    """
    soil_mesh = fq.read_mesh("builtin:slope.geo" if mesh is None else mesh)
    rules = quadrature or (lambda degree: RULES.get(degree, 2 * degree + 1))
    discretisations = chosen_hierarchy(
        soil_mesh, hierarchy, degrees, levels, evaluation, rules, usual_degrees=(1, 3, 5, 7), usual_meshes=5
    )
    low, high = soil_mesh.bounds
    covariance = fq.Matern(length=chosen_lengths(soil_mesh, length), smoothness=smoothness)

    @fq.ufl_model(
        discretisations,
        name="slope",
        cohesion=fq.RandomField(covariance, fq.LogNormal(mean, std), terms=terms, box=fq.Box(low, high)),
        inputs=None if truncation is None else fq.TruncatedNormalInputs(truncation),
        load_steps=chosen_load_steps(load_steps, coarsest_steps),
        curve=fq.Curve(np.arange(10, 101, 10).tolist(), "weight (%)", "settlement (m)"),
        route=route,
    )
    def model(level: fq.Level, cohesion: ufl.Coefficient) -> fq.PlasticProblem:
        v = ufl.TestFunction(level.vector_space)
        return fq.PlasticProblem(
            level,
            fq.DruckerPrager(YOUNG, POISSON, cohesion, FRICTION_ANGLE, hardening=YOUNG / 300),
            -UNIT_WEIGHT * v[1] * level.dx,
            bcs=[level.dirichlet("base", (0.0, 0.0)), level.dirichlet("sides", 0.0, component=0)],
            outputs=lambda u: {"settlement": fq.at(-u[1], point)},
            records=10,
            rtol=newton_rtol,
        )

    return model
