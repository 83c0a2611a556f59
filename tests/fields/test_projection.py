import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import fenicsuq as fq
from fenicsuq.fields.region import Submesh, volume
from fenicsuq.fields.spde.grid import Grid
from fenicsuq.fields.spde.intersection import intersection_volumes
from fenicsuq.fields.spde.projection import Projection

CELLS = [("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)]


def unit_grid(*shape):
    return Grid(fq.Box([0] * len(shape), [1] * len(shape)), shape)


def shaken(cell_type, dim):
    """A mesh of the unit cube with a thin layer at a wall. Its hexahedra have warped faces."""
    mesh = fq.box_mesh([0] * dim, [1] * dim, [4] * dim, cell_type)
    inner = abs(mesh.points - 0.5) < 0.49
    points = mesh.points + inner * np.random.default_rng(0).uniform(-0.04, 0.04, inner.shape)
    points[:, -1] **= 5
    return Submesh(points, mesh.cells, cell_type)


def shared_volume(corners, low, high):
    """By Qhull."""
    eye = np.eye(len(low))
    planes = np.vstack(
        [ConvexHull(corners).equations, np.column_stack([eye, -high]), np.column_stack([-eye, low])]
    )
    with_radius = np.column_stack([planes[:, :-1], np.ones(len(planes))])
    *centre, radius = linprog([0] * len(low) + [-1], with_radius, -planes[:, -1], bounds=(None, None)).x
    return (
        ConvexHull(HalfspaceIntersection(planes, np.array(centre)).intersections).volume
        if radius > 1e-7
        else 0.0
    )


@pytest.mark.parametrize(("cell_type", "dim"), CELLS)
def test_volumes_are_those_of_the_true_intersections(cell_type, dim):
    rng, grid = np.random.default_rng(2), unit_grid(*{2: (7, 6), 3: (3, 4, 3)}[dim])
    cube = fq.box_mesh([-1] * dim, [1] * dim, [1] * dim, cell_type)
    for mirror in (1, -1):
        # A projective map keeps faces planar, though not parallel.
        points = cube.points / (1 + cube.points @ rng.uniform(-0.15, 0.15, dim))[:, None]
        points = 0.5 + 0.2 * points * (mirror, 0.3, 1)[:dim] @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        found = intersection_volumes(Submesh(points, cube.cells[:1], cell_type), grid).toarray()[0]
        lows = grid.centres() - grid.spacing / 2
        exact = [shared_volume(points[cube.cells[0]], low, low + grid.spacing) for low in lows]
        assert np.count_nonzero(exact) > 2
        np.testing.assert_allclose(found, exact, atol=1e-14, rtol=1e-11)


@pytest.mark.parametrize(("cell_type", "dim"), CELLS)
@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 4, 4), (7, 23, 11)])
def test_constants_and_integrals_are_kept(cell_type, dim, shape):
    mesh, grid = shaken(cell_type, dim), unit_grid(*shape[:dim])
    project = Projection(grid, intersection_volumes(mesh, grid))
    volumes = np.array([volume(Submesh(mesh.points, cell[None], cell_type)) for cell in mesh.cells])
    np.testing.assert_allclose(project.volumes, volumes, rtol=1e-12)
    np.testing.assert_allclose(project.overlaps.sum(axis=0), 1 / grid.size, rtol=1e-12)
    np.testing.assert_allclose(project(np.full((1, *grid.shape), 3.0)), 3.0, rtol=1e-12)
    field = np.random.default_rng(0).random((1, *grid.shape))
    assert project(field)[0] @ volumes == pytest.approx(field.mean(), rel=1e-12)


def test_a_matching_mesh_gets_one_entry_for_each_cell():
    mesh = fq.box_mesh((0, 0, 0), (1, 1, 1), (7, 3, 10))
    assert intersection_volumes(mesh, unit_grid(7, 3, 10)).nnz == len(mesh.cells)


@pytest.mark.parametrize(("cell_type", "dim"), CELLS)
def test_equation_6_3_gives_the_projection_of_the_coarse_meshes(cell_type, dim):
    mesh = fq.box_mesh([0.1] * dim, [0.83] * dim, [3] * dim, cell_type)
    fine, coarse = unit_grid(*(8, 20, 4)[:dim]), unit_grid(*(4, 5, 4)[:dim])
    projection = Projection(fine, intersection_volumes(mesh.refined(), fine))
    coarsened = projection.coarsened(np.arange(len(mesh.cells)).repeat(2**dim), len(mesh.cells), coarse)
    np.testing.assert_allclose(
        coarsened.overlaps.toarray(), intersection_volumes(mesh, coarse).toarray(), atol=1e-15
    )
