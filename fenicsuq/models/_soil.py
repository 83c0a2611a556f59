"""What the models of collapse share: their levels, their random soil and its water."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

import fenicsuq as fq
from fenicsuq.models._parameters import chosen_hierarchy, require, require_not_negative

BOREHOLE_COLUMNS = ("x", "y", "cohesion", "friction_angle")
WATER = 9.81  # kN/m^3
YOUNG, POISSON = 1e5, 0.3  # They have no effect on collapse.
STEEPEST = 75.0  # degrees; a lognormal friction angle has no bound of its own


def soil_levels(mesh: fq.Mesh, hierarchy: str, degrees: Sequence[int] | None, levels: int | None) -> Any:
    """Triangles take the least rule that sees every strain, since each further point stiffens them."""
    degrees = degrees or ([3] if hierarchy == "h" else [2, 4, 8, 12][: levels if hierarchy == "p" else 2])
    spare = 2 if mesh.cell_type == "triangle" else 0
    return chosen_hierarchy(
        *(mesh, hierarchy, degrees, levels, "quadrature"),
        usual_degrees=range(3, 4),
        usual_meshes=4,
        quadrature=lambda degree: max(2 * degree - spare, 1),
    )


def measurements(
    boreholes: str | None,
    columns: Sequence[str],
    noise: Sequence[float],
    average: float | None,
    means: Sequence[float],
) -> list[fq.Observations | None]:
    """Of the cohesion and the friction angle. One whose mean is zero, or whose column is "none", has none."""
    require(
        len(columns) == 4, f"columns takes the names for x, y, cohesion and friction angle, not {columns}"
    )
    require(
        np.size(noise) == 2, f"noise takes that of the cohesion and that of the friction angle, not {noise}"
    )
    if boreholes is None:
        require(
            tuple(columns) == BOREHOLE_COLUMNS and not any(noise) and average is None,
            "columns, noise and average go with a file of boreholes",
        )
        return [None, None]
    found = [
        fq.read_observations(boreholes, name, columns[:2], noise=error, average=average)
        if mean and name != "none"
        else None
        for name, error, mean in zip(columns[2:], noise, means, strict=True)
    ]
    require(any(data is not None for data in found), "columns leaves nothing to read from the boreholes")
    return found


def random_soil(
    mesh: fq.Mesh,
    cohesion: tuple[float, float],
    friction_angle: tuple[float, float],
    correlation: float,
    lengths: Sequence[float],
    terms: int | Sequence[int],
    measured: Sequence[fq.Observations | None],
) -> dict[str, Any]:
    """The fields by name, each from its mean and its coefficient of variation."""
    require_not_negative(cohesion=cohesion[0], cohesion_cov=cohesion[1], friction_cov=friction_angle[1])
    require(
        0 <= friction_angle[0] <= 60, f"friction_angle must be from 0 to 60 degrees, not {friction_angle[0]}"
    )
    require(cohesion[0] or friction_angle[0], "the soil needs a cohesion or a friction_angle above zero")
    require(np.size(lengths) in (1, 2), f"lengths takes a horizontal and a vertical one, not {lengths}")
    lengths, counts = np.broadcast_to(lengths, 2).tolist(), np.atleast_1d(terms).tolist()

    def field(
        mean: float, variation: float, data: fq.Observations | None
    ) -> fq.RandomField | fq.RandomParameter:
        marginal = fq.LogNormal(mean, mean * variation)
        if min(lengths) == math.inf or not variation:
            require(data is None, "boreholes need a finite length, and coefficients of variation above zero")
            return fq.RandomParameter(marginal)
        covariance, kept = fq.Exponential(tuple(lengths), norm=1), counts[0] if len(counts) == 1 else counts
        return fq.RandomField(covariance, marginal, observations=data, terms=kept, box=fq.Box(*mesh.bounds))

    stated = zip((cohesion, friction_angle), measured, strict=True)
    fields: Sequence[Any] = [field(*moments, data) if moments[0] else 0.0 for moments, data in stated]
    if correlation:
        require(all((*cohesion, *friction_angle)), "a correlation needs a random cohesion and friction_angle")
        require(-1 < correlation < 1, f"correlation must lie between -1 and 1, not {correlation}")
        fields = fq.correlated(fields, [[1, correlation], [correlation, 1]])
    return {"cohesion": fields[0], "friction_angle": fields[1]}


def supports(level: fq.Level) -> list[fem.DirichletBC]:
    """A fixed base, and rollers at the sides."""
    return [level.dirichlet("sides", 0.0, component=0), level.dirichlet("base", (0.0, 0.0))]


def ground_line(mesh: fq.Mesh) -> np.ndarray:
    """(points, 2), from left to right: the corners of the boundary between its base and its sides."""
    held = {frozenset(facet) for name in ("base", "sides") for facet in mesh.facets_in(name).tolist()}
    free = mesh.points[
        [facet for facet in mesh.facets_in("boundary").tolist() if frozenset(facet) not in held]
    ]
    free = np.array(
        sorted(
            sorted(ends) for ends in free.tolist() if not math.isclose(ends[0][0], ends[1][0], abs_tol=1e-9)
        )
    )
    line = free.reshape(-1, 2)
    require(
        (np.diff(line[:, 0]) > -1e-9).all(),
        "the ground overhangs or has holes; give water_table as x,y pairs",
    )
    line = line[np.r_[True, np.diff(line, axis=0).any(axis=1)]]
    headings = np.arctan2(*np.diff(line, axis=0).T)
    return line[np.r_[True, abs(np.diff(headings)) > 1e-9, True]]


def height_on(line: np.ndarray, x: Expr) -> Expr:
    """Of a line through points (n, 2), which is level beyond its ends."""
    height = ufl.as_ufl(float(line[0, 1]))
    for (left, low), (right, high) in pairwise(line.tolist()):
        if right - left > 1e-9:
            height += (high - low) * ufl.min_value(ufl.max_value((x - left) / (right - left), 0), 1)
        else:
            height += ufl.conditional(x > left, high - low, 0)
    return height
