"""Trends, layers, dipping and infinite axes, nuggets, facets and models of GSTools."""

import math

import numpy as np
import pytest
from kriging_support import exponential, kriging, linear_map, matern_three_halves, stds
from scipy import stats

import fenicsuq as fq
from fenicsuq.fields.covariance import as_covariance
from fenicsuq.fields.gstools_models import read_covariance

SQUARE = fq.Box((0, 0), (1, 1))
POINTS = np.random.default_rng(0).random((10, 2))
SMOOTH = fq.Matern(0.5, 1.5)


def layered(cells=4):
    plain = fq.box_mesh((0, 0), (1, 1), (cells, cells), "triangle")
    is_low = plain.midpoints[:, 1] < 0.5
    groups = {"clay": np.flatnonzero(is_low), "sand": np.flatnonzero(~is_low)}
    return fq.Mesh(plain.points, plain.cells, plain.cell_type, cell_groups=groups)


def covariance_of(field, region, points):
    (patterns,) = linear_map(field.on(region), points)[1]
    return patterns.T @ patterns


def gamma(mean, std):
    return stats.gamma((mean / std) ** 2, scale=std**2 / mean)


def lognormal(mean, std):
    return stats.lognorm(np.sqrt(np.log1p((std / mean) ** 2)), scale=mean / np.hypot(1, std / mean))


@pytest.mark.parametrize("std", [lambda x: 1 + x[:, 0], lambda x: 0.3 * (10 - 4 * x[:, 1])])
@pytest.mark.parametrize(
    ("family", "law"), [(fq.Gaussian, stats.norm), (fq.LogNormal, lognormal), (fq.Gamma, gamma)]
)
def test_a_mean_and_std_that_vary_map_the_same_gaussian_field(family, law, std):
    points = np.random.default_rng(1).random((40, 2))
    field = fq.RandomField(SMOOTH, family(lambda x: 10 - 4 * x[:, 1], std), terms=20).on(SQUARE)
    normal = fq.RandomField(SMOOTH, terms=20).on(SQUARE).sample(points, 3, seed=1)
    expected = law(10 - 4 * points[:, 1], std(points)).ppf(stats.norm.cdf(normal))
    np.testing.assert_allclose(field.sample(points, 3, seed=1), expected, rtol=1e-9)
    np.testing.assert_allclose([field.mean(points), field.std(points)], [10 - 4 * points[:, 1], std(points)])


def test_layers_have_their_own_moments_and_observations_are_read_against_them():
    mesh, marginal = (
        layered(),
        fq.LogNormal({"clay": 20, "sand": lambda x: 100 * x[:, 1]}, {"clay": 4, "sand": 9}),
    )
    field = fq.RandomField(SMOOTH, marginal, terms=20).on(mesh)
    height = mesh.midpoints[:, 1]
    np.testing.assert_allclose(field.mean(mesh), np.where(height < 0.5, 20, 100 * height))
    np.testing.assert_allclose(field.std(mesh), np.where(height < 0.5, 4, 9))
    data = fq.Observations([[0.3, 0.2], [0.3, 0.8]], [25, 70])
    drawn = fq.CirculantField(SMOOTH, marginal, observations=data).on(mesh).sample(data.points, 2)
    np.testing.assert_allclose(drawn, [[25, 70]] * 2)


def test_a_field_on_a_subdomain_leaves_out_the_observations_of_other_layers():
    data = fq.Observations([[0.3, 0.45], [0.3, 0.55]], [1.0, 30.0])
    field = fq.RandomField(SMOOTH, terms=20, subdomain="clay", observations=data).on(layered())
    assert field.mean([0.3, 0.5]) == pytest.approx(
        matern_three_halves(0.5)(data.points[:1], np.array([[0.3, 0.5]]))[0]
    )
    assert "Observation 1: in other cells" in "".join(field.notes)


@pytest.mark.slow
@pytest.mark.parametrize("region", [SQUARE, layered()], ids=["box", "mesh"])
def test_dipping_axes_turn_the_covariance(region):
    along, across = (
        np.array([math.cos(a := math.radians(-25)), math.sin(a)]),
        np.array([-math.sin(a), math.cos(a)]),
    )
    turned = POINTS @ np.array([along, across]).T
    field = fq.RandomField(fq.Matern((1.5, 0.3), 1.5, angle=-25), terms=100)
    exact = matern_three_halves((1.5, 0.3))(turned, turned)
    np.testing.assert_allclose(covariance_of(field, region, POINTS), exact, atol=0.01)
    for kind in fq.SPDEField, fq.CirculantField:
        drawn = (
            kind(field.covariance)
            .on(region)
            .sample(0.5 + 0.4 * np.array([0 * along, along, across]), 400, seed=1)
        )
        assert np.corrcoef(drawn.T)[0, 1:] == pytest.approx([0.92, 0.33], abs=0.13)


def test_in_3d_the_first_axis_has_a_bearing_and_dips_below_the_level():
    bearing, dip = np.radians([30, 20])
    down_dip = np.array([np.cos(dip) * np.cos(bearing), np.cos(dip) * np.sin(bearing), -np.sin(dip)])
    data = fq.Observations([[0.5] * 3], [1.0])
    field = fq.RandomField(fq.Exponential((2, 0.5, 0.1), angle=(30, 20, 0)), terms=10, observations=data)
    strike = np.array([-np.sin(bearing), np.cos(bearing), 0])
    means = field.on(fq.Box([0] * 3, [1] * 3)).mean(
        0.5 + 0.2 * np.array([down_dip, strike, np.cross(down_dip, strike)])
    )
    assert means == pytest.approx(np.exp(-0.2 / np.array([2, 0.5, 0.1])))


@pytest.mark.parametrize("kind", [fq.RandomField, fq.CirculantField])
def test_an_infinite_length_gives_the_field_of_the_other_axes(kind):
    data = fq.Observations([[0.1, 0.3], [0.9, 0.7]], [1.0, -1.0])
    layers = kind(fq.Exponential((math.inf, 0.2)), observations=data).on(layered())
    mean, exact = kriging(exponential(0.2), POINTS[:, 1:], data.points[:, 1:], data.values)
    np.testing.assert_allclose([layers.mean(POINTS), layers.std(POINTS)], [mean, stds(exact)], atol=1e-9)
    drawn = layers.sample([[0, 0.5], [0.8, 0.5], [0.6, 0.3]], 200, seed=1)
    np.testing.assert_allclose(drawn[:, 0], drawn[:, 1], atol=1e-12)
    np.testing.assert_allclose(drawn[:, 2], 1.0)
    assert drawn[:, 0].std() == pytest.approx(layers.std([0, 0.5]).item(), rel=0.2)


def test_an_spde_field_may_be_constant_along_one_of_three_axes():
    mesh = fq.box_mesh([0] * 3, [1] * 3, (4, 4, 4))
    (values,) = fq.SPDEField(fq.Matern((0.3, math.inf, 0.3), 1)).on(mesh).sample(mesh, seed=1)
    assert len(np.unique(values)) == 16


def test_the_spherical_kernel():
    distances = np.array([[0.0], [0.5], [2.0], [3.0]])
    found = as_covariance(fq.Spherical(2)).matrix(distances, distances[:1])
    assert found.ravel() == pytest.approx([1, 1 - 1.5 / 4 + 0.5 / 64, 0, 0])
    drawn = covariance_of(fq.RandomField(fq.Spherical(2), terms=300), fq.Box(0, 3), distances)
    assert drawn[0] == pytest.approx(found.ravel(), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fq.RandomField, fq.CirculantField])
def test_a_nugget_is_normal_and_independent_from_point_to_point(kind):
    points = np.array([[0.5, 0.5], [0.5, 0.5], [0.5, 0.500001], [0.500001, 0.5]])
    drawn = kind(fq.Matern(0.5, 1.5, nugget=0.4)).on(SQUARE).sample(points, 3000, seed=1)
    np.testing.assert_allclose(drawn[:, 0], drawn[:, 1], atol=1e-12)
    np.testing.assert_allclose(np.cov(drawn[:, 1:].T), 0.6 + 0.4 * np.eye(3), atol=0.1)
    assert stats.kstest((drawn[:, 2] - drawn[:, 3]) / np.sqrt(0.8), "norm").pvalue > 0.001


def test_a_field_on_straight_facets_is_that_of_an_interval():
    mesh = fq.box_mesh((0, 0), (2, 1), (4, 2))
    on_top = fq.RandomField(fq.Exponential(0.5), terms=12, facets="top").on(mesh)
    on_line = fq.RandomField(fq.Exponential(0.5), terms=12).on(fq.Box(0, 2))
    np.testing.assert_allclose(on_top.eigenvalues, on_line.eigenvalues)
    np.testing.assert_allclose(on_top.sample(POINTS, 2, seed=1), on_line.sample(POINTS[:, :1], 2, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_a_field_on_a_bent_surface_has_its_covariance_and_honours_data(dim):
    mesh = fq.box_mesh([0] * dim, [1] * dim, [2] * dim)
    points = np.random.default_rng(1).random((9, dim))
    points[np.arange(9), np.arange(9) % dim] = np.arange(9) // dim % 2
    field = fq.RandomField(fq.Matern(1, 1.5), terms=80, facets="boundary")
    assert field.on(mesh).eigenvalues.sum() == pytest.approx(2 * dim, rel=0.01)
    np.testing.assert_allclose(
        covariance_of(field, mesh, points), matern_three_halves(1)(points, points), atol=0.01
    )
    data = fq.Observations(points[:2], [1, 0.5])
    known = fq.RandomField(field.covariance, terms=80, facets="boundary", observations=data).on(mesh)
    np.testing.assert_allclose(known.sample(points[:2], 2), [[1, 0.5]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["Exponential", "Gaussian", "Matern", "Spherical", "Stable", "Cubic"])
def test_a_model_of_gstools_gives_its_own_kriging(name, dim):
    gstools = pytest.importorskip("gstools")
    model = getattr(gstools, name)(
        dim, var=3, len_scale=[0.6, 0.3, 0.2][:dim], angles=[0.5, 0.2, -0.3], nugget=0.5
    )
    places, points = np.random.default_rng(1).random((2, 15, dim))
    values = 4 + np.sin(5 * places[:, 0])
    mean, variance = gstools.krige.Simple(model, places.T, values, mean=4, exact=True)(points.T)
    field = fq.RandomField(model, fq.Gaussian(4), terms=10, observations=fq.Observations(places, values))
    on_box = field.on(fq.Box([0] * dim, [1] * dim))
    np.testing.assert_allclose([on_box.mean(points), on_box.std(points) ** 2], [mean, variance], atol=1e-7)
    assert read_covariance(model, fq.Gamma(3, 1))[2][0].kind == "no-effect"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fq.Exponential(math.inf), "RandomParameter"),
        (lambda: fq.Exponential(1, angle=30), "two lengths"),
        (lambda: fq.Spherical(1, nugget=1), "below 1"),
        (lambda: fq.RandomParameter(fq.Gaussian(lambda x: x[:, 0])), "one number"),
        (lambda: fq.RandomField(SMOOTH, fq.Gamma(lambda x: x[:, 0] - 0.5, 1)).on(SQUARE), "cannot be -"),
        (lambda: fq.RandomField(SMOOTH, fq.Gaussian(lambda x: x[0])).on(SQUARE), "for each row"),
        (lambda: fq.RandomField(SMOOTH, fq.Gaussian({"clay": 1})).on(layered()), "lies in none"),
        (lambda: fq.RandomField(SMOOTH, fq.Gaussian({"clay": 1})).on(SQUARE), "not a Box"),
        (lambda: fq.RandomField(SMOOTH, facets="top").on(SQUARE), "needs a Mesh"),
        (lambda: fq.RandomField(SMOOTH, facets="top", subdomain="clay"), "not on both"),
        (lambda: fq.SPDEField(fq.Spherical(1)), "CirculantField"),
    ],
)
def test_bad_ground_is_refused(make, message):
    with pytest.raises(fq.InputError, match=message):
        make()


def test_each_option_changes_the_fingerprint():
    kernels = [SMOOTH, fq.Matern(0.5, 1.5, nugget=0.1), fq.Matern(0.5, 1.5, nugget=0.2), fq.Spherical(0.5)]
    kernels += [
        fq.Matern((0.5, length), 1.5, angle=angle) for length in (0.2, math.inf) for angle in (0, 10, 20)
    ]
    fields = [fq.RandomField(kernel, terms=4) for kernel in kernels]
    fields += [fq.RandomField(SMOOTH, fq.Gaussian(lambda x, a=a: a * x[:, 0]), terms=4) for a in (1, 1.001)]
    fields += [fq.RandomField(SMOOTH, terms=4, facets=name) for name in ("top", "bottom")]
    mesh = fq.box_mesh((0, 0), (1, 1), (2, 2))
    assert len({field._bind(mesh).fingerprint() for field in fields}) == len(fields)
