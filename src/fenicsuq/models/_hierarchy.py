"""The parameters with which the beams and the slope choose their levels and correlation lengths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import fenicsuq as fq
from fenicsuq.errors import require_choice, require_count, require_positive


def chosen_hierarchy(
    mesh: fq.Mesh,
    hierarchy: str,
    degrees: Sequence[int] | None,
    levels: int | None,
    evaluation: str | None,
    quadrature: Any,
    *,
    usual_degrees: Sequence[int],
    usual_meshes: int,
) -> Any:
    """`levels` counts the meshes, or for "p" the degrees. What is None follows the model's paper."""
    require_choice("hierarchy", hierarchy, ("p", "h", "hp"))
    if levels is not None:
        require_count("levels", levels)
    if mesh.dim != 2:
        raise fq.InputError(f"this model is plane, but the mesh is {mesh.dim}D; give a 2D mesh")
    if degrees is None:
        degrees = [1] if hierarchy == "h" else list(usual_degrees)
        if hierarchy == "p" and levels:
            degrees = range(degrees[0], 10**9, degrees[1] - degrees[0])[: min(levels, 99)]
    if evaluation is None:
        evaluation = "midpoint" if hierarchy == "h" and list(degrees) == [1] else "quadrature"
    options = {"evaluation": evaluation, "quadrature": quadrature}
    if hierarchy == "hp":
        return fq.hp_hierarchy(mesh, levels or usual_meshes, degrees, **options)
    if hierarchy == "h":
        if len(degrees) != 1:
            raise fq.InputError(f"hierarchy=h has one degree, not {list(degrees)}; hierarchy=hp refines both")
        return fq.h_hierarchy(mesh, levels or usual_meshes, degree=degrees[0], **options)
    if levels and levels > len(degrees):
        raise fq.InputError(f"levels={levels} needs as many degrees, not {list(degrees)}")
    return fq.p_hierarchy(mesh, degrees[:levels], **options)


def chosen_load_steps(load_steps: Sequence[int], coarsest_steps: int | None = None) -> Any:
    """One count for all levels, or for all but the coarsest, or a list that is a direction."""
    counts = np.atleast_1d(load_steps).tolist()
    if coarsest_steps is None:
        return counts[0] if len(counts) == 1 else counts
    require_count("coarsest_steps", coarsest_steps)
    if len(counts) != 1:
        raise fq.InputError(f"coarsest_steps goes with one number of load_steps, not with {counts}")
    return lambda index: counts[0] if any(index) else coarsest_steps


def chosen_lengths(mesh: fq.Mesh, length: float) -> tuple[float, ...]:
    """The correlation length on each axis, from its share of the mesh's bounding box."""
    require_positive("length", length)
    low, high = mesh.bounds
    return tuple(length * (high - low))
