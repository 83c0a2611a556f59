from itertools import pairwise

import numpy as np
import pytest
from scipy.fft import dctn, idctn

import fenicsuq as fq
from fenicsuq.fields.covariance import as_covariance
from fenicsuq.fields.field import Sites
from fenicsuq.fields.region import midpoints
from fenicsuq.fields.spde.noise import restrict
from fenicsuq.fields.white_noise import plane_noise
from fenicsuq.model import Batch

SQUARE = fq.Box((0, 0), (1, 1))
KERNEL = fq.Matern(0.3, 1.0)


def on_cells(bound, mesh):
    return bound.sampler(Sites(midpoints(mesh), mesh))


def noisy(samples, first=0):
    xi = [np.random.default_rng([1, first + row]).standard_normal(64) for row in range(samples)]
    return Batch(np.array(xi), lambda row: np.random.default_rng([2, first + row]))


def covariance_with_corner(kernel, cells, **options):
    """Exact, between a corner cell of the unit cube and those on its diagonal; and the kernel's."""
    dim = np.size(kernel.length)
    bound = fq.SPDEField(kernel, **options)._bind(fq.box_mesh([0] * dim, [1] * dim, [4] * dim))
    points = np.outer(np.arange(cells) + 0.5, np.ones(dim)) / cells
    sampler = bound.sampler(Sites(points, spacing=1 / cells))
    field = np.zeros((1, *sampler.grid.shape))
    field.flat[sampler.grid.locate(points[:1])] = 1
    for _ in range(2):  # the map from noise to field is symmetric
        field = sampler.solve(dctn(field, norm="ortho"), None)
    return sampler.project(field)[0], as_covariance(kernel).matrix(points[:1], points)[0]


@pytest.mark.parametrize(
    ("kernel", "rate"),
    [
        (fq.Matern((0.3, 0.2), 1.0), 1.5),
        (fq.Matern((0.3, 0.3), 0.7), 1.2),
        (fq.Matern((0.3, 0.3, 0.3), 0.5), 0.9),
    ],
)
def test_covariance_converges_to_materns_in_the_corner_too(kernel, rate):
    dim = len(kernel.length)
    box, cells = fq.Box([-1] * dim, [1.5] * dim), (32, 64, 128) if dim == 2 else (8, 16, 32)
    errors = [abs(np.subtract(*covariance_with_corner(kernel, n, box=box))).max() for n in cells]
    assert np.log2(errors[1] / errors[2]) > rate
    assert errors[0] > errors[1] > errors[2] < 0.1


def test_the_default_padding_removes_the_walls_effect():
    kernel = fq.Matern((0.3, 0.3), 1.5)
    np.testing.assert_allclose(*covariance_with_corner(kernel, 128), atol=0.02)
    assert covariance_with_corner(kernel, 128, box=SQUARE)[0][0] == pytest.approx(4, rel=0.02)
    assert fq.SPDEField(kernel)._bind(SQUARE).notes() == ()
    assert "walls" in fq.SPDEField(kernel, box=SQUARE).on(SQUARE).notes[0]


def test_sample_covariance_on_a_mesh_that_does_not_match():
    kernel, mesh = fq.Matern(0.4, 2.0), fq.box_mesh((0, 0), (1, 1), (13, 17), "triangle")
    values = fq.SPDEField(kernel, grid=(64, 64)).on(mesh).sample(mesh, count=4000, seed=0)
    points = midpoints(mesh)
    np.testing.assert_allclose(
        values[:, :1].T @ values / 4000, as_covariance(kernel).matrix(points[:1], points), atol=0.08
    )


def test_coarse_noise_is_the_restriction_of_the_fine():
    noise = np.random.default_rng(0).standard_normal((2, 8, 6, 5))
    sums = noise.reshape(2, 2, 4, 3, 2, 5).sum(axis=(2, 4)) / np.sqrt(8)
    folded = restrict(dctn(noise, axes=(1, 2, 3), norm="ortho"), (2, 3, 5))
    np.testing.assert_allclose(idctn(folded, axes=(1, 2, 3), norm="ortho"), sums, atol=1e-14)


def test_a_level_has_one_law_as_fine_and_as_coarse_partner():
    """With every mode among the inputs, unit vectors give the exact covariance."""
    meshes = [fq.box_mesh((0, 0), (1, 1), (n, n), "triangle") for n in (3, 5, 11)]
    bound = fq.SPDEField(KERNEL, grid=(4, 6), modes=1200)._bind(meshes[0])
    coarse, middle, fine = ((on_cells(bound, mesh), 0) for mesh in meshes)
    assert [member[0].grid.shape for member in (coarse, middle, fine)] == [(4, 6), (8, 12), (16, 24)]
    as_fine = bound.draw([middle, coarse], Batch(np.eye(1200)))[0]
    as_coarse = bound.draw([fine, middle], Batch(np.eye(1200)))[1]
    np.testing.assert_allclose(as_fine.T @ as_fine, as_coarse.T @ as_coarse, atol=1e-13)


def test_differences_fall_with_the_level_on_cells_and_on_groups():
    meshes = [fq.box_mesh((0, 0), (1, 1), (4, 4)).refined(times) for times in range(4)]
    bound = fq.SPDEField(KERNEL)._bind(meshes[0])
    values = bound.draw([(on_cells(bound, mesh), 0) for mesh in meshes], noisy(100))
    variances = [(fine - coarse.repeat(4, axis=1)).var() for coarse, fine in pairwise(values)]
    assert variances[0] > 2 * variances[1] > 4 * variances[2]
    groups = bound.sampler(Sites(midpoints(meshes[1]), meshes[3], np.arange(1024) // 16))
    grouped = bound.draw([(on_cells(bound, meshes[3]), 0), (groups, 0)], noisy(100))[1]
    np.testing.assert_allclose(grouped, values[1], atol=1e-12)


def test_a_sample_depends_on_its_own_inputs_and_stream_alone():
    mesh = fq.box_mesh((0, 0), (1, 1), (64, 64))
    bound = fq.SPDEField(KERNEL, modes=0)._bind(mesh)
    group = [(on_cells(bound, mesh), 0)]
    values = bound.draw(group, noisy(40))[0]
    np.testing.assert_allclose(bound.draw(group, noisy(1, first=33))[0][0], values[33], atol=1e-13)
    assert abs(np.mean(values * bound.draw(group, noisy(40), stream=1)[0])) < 0.2
    assert not bound.draw(group, Batch(np.zeros((1, 0))))[0].any()


def test_the_leading_modes_hold_most_of_the_mean():
    mesh = fq.box_mesh((0, 0), (1, 1), (16, 16))
    bound = fq.SPDEField(KERNEL)._bind(mesh)
    group, batch = [(on_cells(bound, mesh), 0)], noisy(100)
    whole, leading = (bound.draw(group, b)[0].mean(axis=1) for b in (batch, Batch(batch.xi)))
    assert 0 < (whole - leading).var() < 0.02 * whole.var()


def test_the_variance_may_vary_in_space():
    mesh = fq.box_mesh((0, 0), (1, 1), (8, 8))
    plain, scaled = (
        fq.SPDEField(KERNEL, local_variance=variance).on(mesh).sample(mesh, seed=1)[0]
        for variance in (None, lambda x: (1 + x[:, 0]) ** 2)
    )
    np.testing.assert_allclose(scaled, plain * (1 + midpoints(mesh)[:, 0]))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fq.SPDEField(fq.Exponential(1, norm=1)), "2-norm"),
        (lambda: fq.SPDEField(KERNEL, solver="multigrid"), "SPDEMultigrid"),
        (lambda: fq.SPDEField(KERNEL, local_length=np.sum), "SPDEMultigrid"),
        (lambda: fq.SPDEField(KERNEL, grid=(4, 0)), "grid"),
        (lambda: fq.SPDEField(KERNEL, grid=(4, 4, 4)).on(SQUARE), "dimension"),
        (lambda: fq.SPDEField(KERNEL).on(fq.Box(0, 1)), "2D or 3D"),
        (lambda: fq.SPDEField(KERNEL, box=SQUARE).on(fq.Box((0, 0), (2, 1))), "enclose"),
        (lambda: fq.SPDEField(fq.Matern(1e4, 1)).on(SQUARE), "above the limit"),
        (lambda: fq.SPDEField(KERNEL, local_variance=lambda x: x[:, 0] - 0.5).on(SQUARE), "positive"),
        (lambda: fq.SPDEField(KERNEL).on(SQUARE).sample([(9, 9)]), "outside"),
    ],
)
def test_senseless_requests(make, cause):
    with pytest.raises(fq.InputError, match=cause):
        make()


def test_a_plane_of_a_huge_grid_has_the_same_white_noise_whoever_draws_it():
    shape, seed = (2**20, 64, 64), np.array([3, 5], dtype=np.uint64)
    noise = plane_noise(shape, np.array([7, 8, 2**20 - 1]), seed)
    assert np.array_equal(plane_noise(shape, np.array([8]), seed)[0], noise[1])
    np.testing.assert_allclose(np.cov(noise.reshape(3, -1)), np.eye(3), atol=4 * np.sqrt(2) / 64)
