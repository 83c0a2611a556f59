"""Darcy flow through the SPE10 reservoir (Osborn et al. 2017, section 7.3)."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

import fenicsuq as fq
from fenicsuq.models._parameters import is_agglomerated, require, rough_permeability
from fenicsuq.models._reservoir import read_reservoir, upscaled

MARGINS = np.array([200.0, 110.0, 35.0])  # ft, between the reservoir and the field's box
MOST_HALVINGS = 30  # beyond any mesh, and short of an overflow


def flow(level: fq.Level, k: Expr, data: np.ndarray | None, extent: np.ndarray) -> fq.MixedProblem:
    """u / (k K) + grad p = 0 and div u = 0, with the pressure 1 on the left and 0 on the right."""
    (u, p), (v, q) = ufl.TrialFunctions(level.mixed_space), ufl.TestFunctions(level.mixed_space)
    background = level.cell_data(partial(_background, data))
    centre = level.cell_data(partial(_around, extent / 2))
    area = level.constant(extent[1] * extent[2])
    return fq.MixedProblem(
        (ufl.inner(ufl.elem_div(u, k * background), v) - p * ufl.div(v) - q * ufl.div(u)) * level.dx,
        -ufl.dot(v, level.normal) * level.ds("left"),
        open_boundary=["left", "right"],
        outputs=lambda u, p: {
            "pressure": p * centre * level.dx,
            "flux": ufl.dot(u, level.normal) / area * level.ds("right"),
        },
    )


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
    inactive: float | None = None,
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
        inactive: the permeability in mD of inactive cells and zeros; by default too small to carry flow
    """
    is_box = len(grid) == len(cell) == 3 and min(grid) >= 1 and min(cell) > 0
    require(is_box, f"grid and cell need three positive entries each, not {grid} and {cell}")
    require(abs(refine) <= MOST_HALVINGS, f"refine must lie within {MOST_HALVINGS} of 0, not {refine}")
    extent = np.multiply(grid, cell)
    factor = rough_permeability(variance, length, fq.Box(-MARGINS, extent + MARGINS))
    if permeability is None:
        require(inactive is None, "inactive needs a permeability file")
        data, notes = None, ["No permeability file was given, so the background is 1, not SPE10's."]
    else:
        data, notes = read_reservoir(permeability, grid, inactive)

    def box(halvings: int) -> fq.Mesh:
        return fq.box_mesh((0, 0, 0), tuple(extent), [math.ceil(count * 2.0**halvings) for count in grid])

    if is_agglomerated(hierarchy, levels):
        meshes = fq.agglomerated_hierarchy(box(refine), levels)
    else:
        single_cell = -math.ceil(math.log2(max(grid)))
        coarser = range(max(refine - levels + 1, single_cell), refine)
        finest = box(refine)  # first, so that one too large is refused at once
        meshes = fq.mesh_hierarchy([*map(box, coarser), finest], evaluation="midpoint", finest_is_target=True)
    problem = partial(flow, data=data, extent=extent)
    return fq.ufl_model(meshes, name="darcy-spe10", notes=notes, k=factor)(problem)


def _background(data: np.ndarray | None, mesh: fq.Mesh) -> np.ndarray:
    return np.ones((len(mesh.cells), 3)) if data is None else upscaled(data, mesh)


def _around(point: np.ndarray, mesh: fq.Mesh) -> np.ndarray:
    """The density that averages over the cells of a box that touch a point, which may lie between them."""
    distances = np.linalg.norm(mesh.midpoints - point, axis=1)
    touching = np.isclose(distances, distances.min(), atol=1e-9 * point.max())
    return touching / touching.mean() / np.ptp(mesh.bounds, axis=0).prod()
