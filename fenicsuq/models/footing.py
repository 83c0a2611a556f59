"""The bearing capacity of a rough, rigid strip footing, as Griffiths and Fenton (2001) pose it."""

import math
from collections.abc import Sequence
from functools import partial

import ufl
from ufl.core.expr import Expr

import fenicsuq as fq
from fenicsuq.models import _soil
from fenicsuq.models._fans import footing_mesh
from fenicsuq.models._parameters import require, require_not_negative, require_one_of, require_positive

_RIGID = 30  # the footing's cohesion, over a rough estimate of the capacity


def bearing(
    level: fq.Level,
    cohesion: Expr,
    friction_angle: Expr,
    *,
    dilation_angle: float | None,
    width: float,
    pressure: float,
    surcharge: float,
    unit_weight: float,
    concrete: float,
    factor: str,
) -> fq.CollapseProblem:
    """The footing is a strong block of half its width in height, whose weight is the load. It may tilt."""
    v, (x, y) = ufl.TestFunction(level.vector_space), level.x
    angle = ufl.conditional(y > 0, 0, ufl.min_value(friction_angle, _soil.STEEPEST))
    beside = ufl.conditional(abs(x) > 0.500001 * width, ufl.max_value(level.normal[1], 0), 0)
    return fq.CollapseProblem(
        level,
        fq.MohrCoulomb(
            _soil.YOUNG, _soil.POISSON, ufl.conditional(y > 0, concrete, cohesion), angle, dilation_angle
        ),
        -level.constant(2 * pressure / width) * v[1] * level.dx("footing"),
        bcs=_soil.supports(level),
        factor=factor,
        fixed_load=-ufl.conditional(y > 0, 0, level.constant(unit_weight)) * v[1] * level.dx
        - level.constant(surcharge) * beside * v[1] * level.ds,
    )


def footing(
    *,
    width: float = 2.0,
    pressure: float = 250.0,
    surcharge: float = 0.0,
    unit_weight: float = 0.0,
    cohesion: float = 100.0,
    cohesion_cov: float = 0.3,
    friction_angle: float = 0.0,
    friction_cov: float = 0.1,
    correlation: float = 0.0,
    dilation_angle: float | None = None,
    lengths: Sequence[float] = (10.0, 1.0),
    terms: Sequence[int] = (200,),
    boreholes: str | None = None,
    columns: Sequence[str] = _soil.BOREHOLE_COLUMNS,
    noise: Sequence[float] = (0.0, 0.0),
    factor: str = "load",
    hierarchy: str = "h",
    degrees: Sequence[int] | None = None,
    levels: int | None = None,
    route: str = "auto",
    average: float | None = None,
) -> fq.Model:
    """Bearing capacity of a strip footing on random Mohr-Coulomb soil, over its pressure, in m and kPa.

    Parameters:
        width: of the footing
        pressure: that it puts on the soil, in kPa
        surcharge: on the ground beside it, in kPa, as from the soil above its base
        unit_weight: of the soil, in kN/m^3; under water, the buoyant one
        cohesion: its lognormal mean, in kPa
        cohesion_cov: its coefficient of variation
        friction_angle: its lognormal mean, in degrees; 0 for undrained clay
        friction_cov: its coefficient of variation
        correlation: between the logarithms of the cohesion and the friction angle
        dilation_angle: in degrees, for Davis's reduction; by default the friction angle
        lengths: of the correlation exp(-dx / first - dy / second); inf makes each sample uniform
        terms: of each field's expansion; a rising list makes them a direction
        boreholes: a CSV, .xlsx, AGS or GEF file of measured values, which every sample honours
        columns: its names for x, y, cohesion and friction angle; none for what was not measured
        noise: the standard deviations of the errors of measurement, in kPa and degrees
        average: the depth in m over which the readings of each sounding are averaged
        factor: load multiplies the pressure; strength divides c and tan(phi)
        hierarchy: h, p or hp
        degrees: of the elements; by default 3, and 2,4,8,12 for p
        levels: how many meshes (4 by default), or for p how many degrees
        route: auto, batched or general
    """
    require_one_of("factor", factor, "load", "strength")
    require_positive(width=width, pressure=pressure)
    require_not_negative(surcharge=surcharge, unit_weight=unit_weight)
    require(0 <= friction_angle <= 50, f"friction_angle must be from 0 to 50 degrees, not {friction_angle}")
    require(cohesion or surcharge or unit_weight, "soil without cohesion needs a unit_weight or a surcharge")
    ground = footing_mesh(width, friction_angle)
    measured = _soil.measurements(boreholes, columns, noise, average, (cohesion, friction_angle))
    moments = (cohesion, cohesion_cov), (friction_angle, friction_cov)
    fields = _soil.random_soil(ground, *moments, correlation, lengths, terms, measured)
    capacity = 6 * math.exp(friction_angle / 15) * (cohesion + surcharge + unit_weight * width)
    problem = partial(
        bearing,
        dilation_angle=dilation_angle,
        width=width,
        pressure=pressure,
        surcharge=surcharge,
        unit_weight=unit_weight,
        concrete=_RIGID * capacity,
        factor=factor,
    )
    discretisations = _soil.soil_levels(ground, hierarchy, degrees, levels)
    return fq.ufl_model(discretisations, name="footing", route=route, **fields)(problem)
