import numpy as np
import pytest

import fenicsuq as fq
from fenicsuq.fields.covariance import as_covariance
from fenicsuq.fields.field import Sites
from fenicsuq.fields.region import midpoints
from fenicsuq.model import Batch

OBLIQUE = fq.Kernel(lambda x, y: np.exp(-np.hypot(5 * (x - y) @ [1, 1], 10 * (x - y) @ [1, -1])))


def patterns(bound, meshes):
    """For each mesh of a coupled group, what each number of the noise adds to each cell."""
    group = [(bound.sampler(Sites(midpoints(mesh), mesh)), 0) for mesh in meshes]
    shape = bound.noise(group[0][0].grid, Batch(np.zeros((1, 0))), range(1), 0).shape[1:]
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return bound.draw(group, Batch(np.zeros((len(units), 0)), coarse_noise=lambda stream, shape: units))


@pytest.mark.parametrize(
    ("kernel", "cells"),
    [
        (fq.Spherical(0.5), (9,)),
        (fq.Matern(2.0, 2.5), (20,)),
        (fq.Spherical((0.9, 0.3)), (7, 10)),
        pytest.param(fq.Exponential(0.3), (8, 8), marks=pytest.mark.slow),
        pytest.param(fq.Exponential(0.5, norm=1), (5, 6), marks=pytest.mark.slow),
        pytest.param(fq.SquaredExponential(0.4), (6, 6), marks=pytest.mark.slow),
        pytest.param(OBLIQUE, (8, 8), marks=pytest.mark.slow),
        pytest.param(fq.Spherical(0.6), (3, 4, 5), marks=pytest.mark.slow),
    ],
)
def test_the_covariance_is_exact_on_the_grid(kernel, cells):
    mesh = fq.box_mesh([0] * len(cells), [1] * len(cells), cells)
    (found,) = patterns(fq.CirculantField(kernel, modes=0)._bind(mesh), [mesh])
    exact = as_covariance(kernel).matrix(mesh.midpoints, mesh.midpoints)
    np.testing.assert_allclose(found.T @ found, exact, atol=3e-4)


def test_a_level_has_one_law_in_every_group_and_is_coupled_to_the_next():
    meshes = [fq.box_mesh((0, 0), (1, 1), (cells, cells)) for cells in (16, 8, 4)]
    bound = fq.CirculantField(fq.Spherical(0.7), modes=0)._bind(meshes[-1])
    fine, middle, coarse = patterns(bound, meshes)
    (alone,) = patterns(bound, meshes[1:2])
    np.testing.assert_allclose(middle.T @ middle, alone.T @ alone, atol=1e-12)
    corners = [
        p[:, (m.midpoints < 0.5).all(axis=1)].mean(axis=1)
        for p, m in zip((fine, middle, coarse), meshes, strict=True)
    ]
    finer, coarser = np.square(np.diff(corners, axis=0)).sum(axis=1)
    assert 3 * finer < coarser < 0.05 * corners[0] @ corners[0]


def test_the_inputs_drive_the_strongest_waves():
    mesh = fq.box_mesh((0, 0), (1, 1), (12, 12))
    bound = fq.CirculantField(fq.Matern(0.3, 2.5))._bind(mesh)
    (waves,) = bound.draw([(bound.sampler(Sites(mesh.midpoints, mesh)), 0)], Batch(np.eye(64)))
    np.testing.assert_allclose(waves, bound.leading_waves(mesh.midpoints, 64), atol=1e-9)
    assert np.square(waves).sum(axis=0).mean() == pytest.approx(bound.shares.sum(), rel=0.02)
    assert bound.shares.sum() > 0.75


def test_a_kernel_that_is_not_stationary_is_refused_and_an_indefinite_one_gets_a_note():
    square = fq.Box((0, 0), (1, 1))
    with pytest.raises(fq.InputError, match="x - y alone"):
        fq.CirculantField(fq.Kernel(lambda x, y: 1 + np.minimum(x, y).prod(axis=-1))).on(square)
    assert fq.CirculantField(fq.Matern(0.3, 1.5)).on(square).notes == ()
    assert "negative eigenvalues" in fq.CirculantField(fq.Matern(0.3, 1.5, norm=1)).on(square).notes[0]
