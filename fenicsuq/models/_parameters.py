"""What the models make of the parameters that they share."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

import fenicsuq as fq


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise fq.InputError(complaint)


def require_one_of(name: str, value: str, *choices: str) -> None:
    require(value in choices, f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def require_positive(**values: float) -> None:
    for name, value in values.items():
        require(0 < value < math.inf, f"{name} must be a positive number, not {value!r}")


def require_not_negative(**values: float) -> None:
    for name, value in values.items():
        require(0 <= value < math.inf, f"{name} must be zero or a positive number, not {value!r}")


def require_whole(name: str, value: object) -> None:
    is_count = isinstance(value, Integral) and int(value) >= 1
    require(is_count, f"{name} must be a whole number of at least 1, not {value!r}")


def chosen_hierarchy(
    mesh: fq.Mesh,
    hierarchy: str,
    degrees: Sequence[int] | None,
    levels: int | None,
    evaluation: str | None,
    *,
    usual_degrees: range,
    usual_meshes: int,
    quadrature: Sequence[int] | Callable[[int], int] | None = None,
) -> Any:
    """`levels` counts the meshes, or for "p" the degrees. What is None follows the model's paper."""
    require(mesh.dim == 2, f"this model is plane, but the mesh is {mesh.dim}D; give a 2D mesh")
    require_one_of("hierarchy", hierarchy, "p", "h", "hp")
    if levels is not None:
        require_whole("levels", levels)
    if degrees is not None:
        degrees = np.atleast_1d(degrees).tolist()
    options: dict[str, Any] = {"evaluation": evaluation or "quadrature", "quadrature": quadrature}

    if hierarchy == "hp":
        degrees = usual_degrees if degrees is None else degrees
        return fq.hp_hierarchy(mesh, levels or usual_meshes, degrees, **options)
    if hierarchy == "h":
        degrees = [1] if degrees is None else degrees
        require(len(degrees) == 1, f"hierarchy=h has one degree, not {degrees}; hierarchy=hp refines both")
        if evaluation is None and degrees == [1]:
            options["evaluation"] = "midpoint"
        return fq.h_hierarchy(mesh, levels or usual_meshes, degree=degrees[0], **options)
    if degrees is None:
        count = levels or len(usual_degrees)
        first, step = usual_degrees.start, usual_degrees.step
        return fq.p_hierarchy(mesh, range(first, first + count * step, step), **options)
    require(len(degrees) >= (levels or 0), f"levels={levels} needs as many degrees, not {degrees}")
    return fq.p_hierarchy(mesh, degrees[:levels], **options)


def chosen_load_steps(
    load_steps: Sequence[int], coarsest_steps: int | None = None
) -> int | list[int] | Callable[[Sequence[int]], int]:
    """One count for all levels, or for all but the coarsest, or a list that is a direction."""
    counts = np.atleast_1d(load_steps).tolist()
    if coarsest_steps is None:
        return counts[0] if len(counts) == 1 else counts
    require_whole("coarsest_steps", coarsest_steps)
    require(len(counts) == 1, f"coarsest_steps goes with one number of load_steps, not with {counts}")
    return lambda index: counts[0] if any(index) else coarsest_steps


def matern_on(mesh: fq.Mesh, length: float, smoothness: float) -> fq.Matern:
    """`length` is a share of each side of the mesh's bounding box."""
    require_positive(length=length)
    lower, upper = mesh.bounds
    return fq.Matern(tuple(length * (upper - lower)), smoothness)


def lognormal(median: float, variance: float, name: str = "variance") -> fq.LogNormal:
    """`variance` is that of the logarithm."""
    require_not_negative(**{name: variance})
    return fq.LogNormal.from_log(math.log(median), math.sqrt(variance))


def rough_permeability(
    variance: float, length: float, box: fq.Box | None
) -> fq.SPDEField | fq.RandomParameter:
    """exp of a Matérn field of smoothness 1/2, for which 1 / length is the kappa of Osborn et al."""
    covariance, marginal = fq.Matern(length, smoothness=0.5), lognormal(1.0, variance)
    return fq.SPDEField(covariance, marginal, box=box) if variance else fq.RandomParameter(marginal)


def is_agglomerated(hierarchy: str, levels: int) -> bool:
    require_one_of("hierarchy", hierarchy, "geometric", "agglomerated")
    require_whole("levels", levels)
    return hierarchy == "agglomerated"
