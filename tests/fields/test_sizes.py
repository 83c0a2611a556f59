"""The same inputs give the same values on a domain of any size, and far from the origin."""

import numpy as np
import pytest

import fenicsuq as fq
from fenicsuq.fields.region import Submesh, tensor_points, volume
from fenicsuq.fields.spde.grid import Grid
from fenicsuq.fields.spde.intersection import intersection_volumes

ORIGIN, MAP = np.zeros(3), np.array([5e5, 5e6, 100.0])
# Width, corner, and the agreement that the digits of the coordinates allow.
PLACES = [
    (1e-9, ORIGIN, 1e-10),
    (1e6, ORIGIN, 1e-10),
    (100, MAP, 1e-8),
    (1.3, MAP + 0.123, 1e-6),
    (0.1, MAP, 1e-5),
]
FIELDS = {
    "analytic": lambda width: fq.RandomField(fq.Exponential(0.3 * width, norm=1), terms=30),
    "product": lambda width: fq.RandomField(fq.SquaredExponential(0.3 * width), terms=12),
    "matern": lambda width: fq.RandomField(fq.Matern(0.5 * width, 2.5), share=0.97, cell_average=2),
    "own": lambda width: fq.RandomField(
        fq.Kernel(lambda x, y: 1 / (1 + (((x - y) / width) ** 2).sum(-1))), terms=5
    ),
    "spde": lambda width: fq.SPDEField(fq.Matern(0.3 * width, 1.0)),
    "rough spde": lambda width: fq.SPDEField(fq.Exponential(0.25 * width)),
}


def region(shape, width, corner):
    if shape == "square":
        return fq.Box(corner[:2], corner[:2] + width)
    if shape == "brick":
        return fq.box_mesh(corner, corner + width * np.array([1, 1, 0.5]), (6, 6, 3), "tetrahedron")
    mesh = fq.box_mesh((0, 0), (1, 1), (6, 6), "triangle")
    points = mesh.points + 0.05 * np.sin(5 * mesh.points[:, ::-1]) * (shape == "warped")
    cells = mesh.cells[(mesh.midpoints < 0.5).any(axis=1)] if shape == "ell" else mesh.cells
    return fq.Mesh(corner[:2] + width * points, cells, "triangle")


def values(name, shape, width, corner):
    where = region(shape, width, corner)
    field = FIELDS[name](width).on(where)
    if shape == "square":  # the points lie on its sides too, and between the cells of a grid
        where = corner[:2] + width * tensor_points([np.linspace(0, 1, 5)] * 2)
    return field.sample(where, 2, seed=1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *((name, "square") for name in FIELDS),
        *((name, "triangles") for name in ("analytic", "matern", "spde")),
        *((name, "warped") for name in ("matern", "spde")),
        *(("spde", shape) for shape in ("ell", "brick")),
    ],
)
def test_values_do_not_depend_on_size_or_place(name, shape):
    expected = values(name, shape, 1.0, ORIGIN)
    for width, corner, tolerance in PLACES:
        np.testing.assert_allclose(values(name, shape, width, corner), expected, rtol=0, atol=tolerance)


def test_the_law_agrees_where_round_off_decides_the_quadrature():
    """Some Gauss points of this regular mesh lie just between two of the expansion's nodes."""

    def eigenvalues(width, corner):
        return FIELDS["matern"](width).on(region("ell", width, corner)).eigenvalues / width**2

    expected = eigenvalues(1.0, ORIGIN)
    for width, corner, _ in PLACES:
        np.testing.assert_allclose(eigenvalues(width, corner), expected, rtol=1e-3)


@pytest.mark.parametrize(("width", "corner", "tolerance"), PLACES)
def test_the_projection_keeps_each_volume(width, corner, tolerance):
    mesh = region("brick", width, corner)
    overlaps = intersection_volumes(mesh, Grid(fq.Box(*mesh.bounds), (12, 7, 3))) / width**3
    np.testing.assert_allclose(overlaps.sum(axis=1), 0.5 / len(mesh.cells), rtol=tolerance)
    np.testing.assert_allclose(overlaps.sum(axis=0), 0.5 / (12 * 7 * 3), rtol=tolerance)
    assert volume(Submesh(mesh.points, mesh.cells, mesh.cell_type)) / width**3 == pytest.approx(
        0.5, rel=tolerance
    )


def test_a_box_encloses_a_mesh_that_passes_it_in_the_last_digit():
    mesh = region("triangles", 0.1, MAP)
    box = fq.Box(mesh.bounds[0], np.nextafter(mesh.bounds[1], 0))
    own, boxed = (fq.RandomField(fq.Exponential(0.05, norm=1), terms=4, box=b).on(mesh) for b in (None, box))
    np.testing.assert_allclose(boxed.sample(mesh, seed=0), own.sample(mesh, seed=0), atol=1e-5)
