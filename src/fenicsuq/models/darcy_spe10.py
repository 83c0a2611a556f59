"""Darcy flow through the SPE10 reservoir (Osborn et al. 2017, section 7.3)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

import fenicsuq as fq
from fenicsuq.models._darcy import is_agglomerated, lognormal_field, upscaled

_MARGINS = np.array([200.0, 110.0, 35.0])  # ft, between the reservoir and the field's box


def darcy_spe10(
    *,
    variance: float = 1.0,
    length: float = 50.0,
    levels: int = 4,
    hierarchy: str = "geometric",
    permeability: str | None = None,
    grid: Sequence[int] = (60, 220, 85),
    cell: Sequence[float] = (20.0, 10.0, 2.0),
    refine: int = 0,
) -> fq.Model:
    """Darcy flow through the SPE10 reservoir, whose permeability is multiplied by a lognormal field.

    Parameters:
        variance: of the logarithm of the field; 0 leaves the data as they are
        length: the correlation length in ft
        levels: how many levels
        hierarchy: geometric halves the grid and upscales the data; agglomerated groups its cells
        permeability: a file of kx, ky and kz in mD; without one they are 1
        grid: the data's cells in x, y and z
        cell: the size of one of them in ft
        refine: how many times the finest level halves the data's cells; below 0 it doubles them
    """
    if len(grid) != 3 or len(cell) != 3 or min(grid) < 1 or not min(cell) > 0:
        raise fq.InputError(f"grid and cell need three positive entries each, not {grid} and {cell}")
    if abs(refine) > 30:
        raise fq.InputError(f"refine must lie between -30 and 30, not {refine}")
    extent = np.multiply(grid, cell)
    factor = lognormal_field(variance, length, fq.Box(-_MARGINS, extent + _MARGINS))
    data = None if permeability is None else fq.read_permeability(permeability, grid)

    def box(halvings: int) -> fq.Mesh:
        return fq.box_mesh((0, 0, 0), tuple(extent), [math.ceil(count * 2.0**halvings) for count in grid])

    def background(mesh: fq.Mesh) -> np.ndarray:
        return np.ones((len(mesh.cells), 3)) if data is None else upscaled(data, mesh)

    if is_agglomerated(hierarchy, levels):
        meshes = fq.agglomerated_hierarchy(box(refine), levels)
    else:
        single_cell = -math.ceil(math.log2(max(grid)))
        boxes = [box(n) for n in range(refine, refine - levels, -1)[: max(refine - single_cell + 1, 1)]]
        meshes = fq.mesh_hierarchy(boxes[::-1], evaluation="midpoint", finest_is_target=True)
    notes = ["No permeability file was given, so the background is 1, not SPE10's."] * (data is None)

    @fq.ufl_model(meshes, name="darcy-spe10", notes=notes, k=factor)
    def flow(level: fq.Level, k: Any) -> fq.MixedProblem:
        (u, p), (v, q) = ufl.TrialFunctions(level.mixed_space), ufl.TestFunctions(level.mixed_space)
        drag = ufl.elem_div(u, k * level.cell_data(background))
        centre = level.cell_data(lambda mesh: _around(mesh, extent / 2))
        area = level.constant(extent[1] * extent[2])
        return fq.MixedProblem(
            (ufl.inner(drag, v) - p * ufl.div(v) - q * ufl.div(u)) * level.dx,
            -ufl.dot(v, level.normal) * level.ds("left"),
            open_boundary=["left", "right"],
            outputs=lambda u, p: {
                "pressure": p * centre * level.dx,
                "flux": ufl.dot(u, level.normal) / area * level.ds("right"),
            },
        )

    return flow


def _around(mesh: fq.Mesh, point: np.ndarray) -> np.ndarray:
    """The density that averages over the cells of a box that touch a point, which may lie between them."""
    distances = np.linalg.norm(mesh.midpoints - point, axis=1)
    touching = np.isclose(distances, distances.min(), atol=1e-9 * point.max())
    return touching / touching.mean() / np.ptp(mesh.bounds, axis=0).prod()
