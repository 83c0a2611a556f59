"""The safety factor of a slope. By default it is the c-phi slope of Cho (2010)."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

import fenicsuq as fq
from fenicsuq.models import _soil
from fenicsuq.models._fans import slope_mesh
from fenicsuq.models._parameters import require, require_not_negative, require_one_of, require_positive

_SHALLOW_FROM = 15.0  # degrees of friction, below which slips tend to pass under the toe


def sliding(
    level: fq.Level,
    cohesion: Expr,
    friction_angle: Expr,
    *,
    dilation_angle: float | None,
    unit_weight: float,
    water_table: np.ndarray | None,
    ground: np.ndarray | None,
    factor: str,
) -> fq.CollapseProblem:
    """The soil under its weight. The water table is cut off at `ground`, or else floods what is below it."""
    v, (x, y) = ufl.TestFunction(level.vector_space), level.x
    pressure = flood = None
    if water_table is not None:
        table = _soil.height_on(water_table, x)
        if ground is not None:
            table = ufl.min_value(table, _soil.height_on(ground, x))
        pressure = _soil.WATER * ufl.max_value(table - y, 0)
        if ground is None:
            flood = -pressure * ufl.dot(level.normal, v) * level.ds
    angle = ufl.min_value(friction_angle, _soil.STEEPEST)
    return fq.CollapseProblem(
        level,
        fq.MohrCoulomb(_soil.YOUNG, _soil.POISSON, cohesion, angle, dilation_angle),
        -level.constant(unit_weight) * v[1] * level.dx,
        bcs=_soil.supports(level),
        factor=factor,
        fixed_load=flood,
        pore_pressure=pressure,
    )


def slope_stability(
    *,
    height: float | None = None,
    angle: float | None = None,
    depth: float | None = None,
    margin: float | None = None,
    mesh: str | None = None,
    unit_weight: float = 20.0,
    cohesion: float = 10.0,
    cohesion_cov: float = 0.3,
    friction_angle: float = 30.0,
    friction_cov: float = 0.2,
    correlation: float = 0.0,
    dilation_angle: float | None = None,
    lengths: Sequence[float] = (20.0, 2.0),
    terms: Sequence[int] = (200,),
    boreholes: str | None = None,
    columns: Sequence[str] = _soil.BOREHOLE_COLUMNS,
    noise: Sequence[float] = (0.0, 0.0),
    water_table: Sequence[float] | None = None,
    factor: str = "strength",
    hierarchy: str = "h",
    degrees: Sequence[int] | None = None,
    levels: int | None = None,
    route: str = "auto",
    average: float | None = None,
) -> fq.Model:
    """Safety factor of a Mohr-Coulomb slope with random cohesion and friction, in m and kPa.

    Parameters:
        height: of the crest above the toe; 10 by default
        angle: of the face, in degrees; 45 by default
        depth: of the firm base below the toe; by default half the height
        margin: the ground in front of the toe and behind the crest; by default the height, more in clay
        mesh: in place of those four, a file with the groups base and sides
        unit_weight: of the soil with its water, in kN/m^3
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
        water_table: its height y, cut off at the ground; or x,y pairs of a line, which may flood the ground
        factor: strength divides c and tan(phi); load multiplies the weight
        hierarchy: h, p or hp
        degrees: of the elements; by default 3, and 2,4,8,12 for p
        levels: how many meshes (4 by default), or for p how many degrees
        route: auto, batched or general
    """
    require_one_of("factor", factor, "strength", "load")
    require_positive(unit_weight=unit_weight)
    if mesh is None:
        body = _plain_slope(height, angle, depth, margin, slips_deep=friction_angle < _SHALLOW_FROM)
    else:
        require(
            {height, angle, depth, margin} == {None}, "give either a mesh or height, angle, depth and margin"
        )
        body = fq.read_mesh(mesh)
    discretisations = _soil.soil_levels(body, hierarchy, degrees, levels)
    measured = _soil.measurements(boreholes, columns, noise, average, (cohesion, friction_angle))
    moments = (cohesion, cohesion_cov), (friction_angle, friction_cov)
    fields = _soil.random_soil(body, *moments, correlation, lengths, terms, measured)
    is_level = water_table is not None and np.size(water_table) == 1
    problem = partial(
        sliding,
        dilation_angle=dilation_angle,
        unit_weight=unit_weight,
        water_table=None
        if water_table is None
        else _line(np.r_[0, water_table] if is_level else water_table),
        ground=_soil.ground_line(body) if is_level else None,
        factor=factor,
    )
    return fq.ufl_model(discretisations, name="slope-stability", route=route, **fields)(problem)


def _plain_slope(
    height: float | None, angle: float | None, depth: float | None, margin: float | None, *, slips_deep: bool
) -> fq.Mesh:
    height, angle = 10.0 if height is None else height, 45.0 if angle is None else angle
    depth = height / 2 if depth is None else depth
    require_positive(height=height)
    require_not_negative(depth=depth)
    require(5 <= angle <= 90, f"angle must be from 5 to 90 degrees, not {angle}")
    if margin is None:
        margin = 1.5 * height + 2 * depth if slips_deep else height
    require_positive(margin=margin)
    return slope_mesh(height, angle, depth, margin, slips_deep=slips_deep)


def _line(numbers: Sequence[float] | np.ndarray) -> np.ndarray:
    values = np.ravel(numbers).astype(float)
    is_line = len(values) % 2 == 0 and len(values) and all(map(math.isfinite, values))
    complaint = f"water_table takes one height, or x,y pairs from left to right, not {values.tolist()}"
    require(is_line and (np.diff(values[::2]) >= 0).all(), complaint)
    return values.reshape(-1, 2)
