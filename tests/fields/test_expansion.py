import numpy as np
import pytest
import scipy.linalg
from scipy import special
from support import run_python

import fenicsuq as fq
from fenicsuq.fields.covariance import as_covariance
from fenicsuq.fields.field import Sites, interleave
from fenicsuq.fields.kl import sampler as kl_sampler
from fenicsuq.fields.region import Submesh, midpoints, tensor_points
from fenicsuq.handle import behind
from fenicsuq.model import Batch

SQUARE = fq.Box((0, 0), (1, 1))
CELLS = [("interval", 1), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)]


def modes(on_region, points, step=-1):
    """(terms, points), as a model would get them."""
    bound = behind(on_region)
    return bound.draw([(bound.sampler(Sites(points)), step)], Batch(np.eye(bound.inputs(step))))[0]


def scattered(count, dim):
    return np.random.default_rng(1).random((count, dim))


def notched(cell_type, dim):
    """The unit cube without a slab."""
    mesh = fq.box_mesh([0] * dim, [1] * dim, [4] * dim, cell_type)
    middle = midpoints(mesh)
    return Submesh(
        mesh.points, mesh.cells[(abs(middle[:, 0] - 0.375) > 0.125) | (middle[:, 1:] > 0.5).any(1)], cell_type
    )


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 0.6, 1, 2.5, 14, 40.3])
@pytest.mark.parametrize("norm", [1, 2])
def test_matern_against_bessel_functions(smoothness, norm):
    points = scattered(2000, 2) * np.geomspace(1e-6, 30, 2000)[:, None]
    s = np.sqrt(2 * smoothness) * np.linalg.norm(points / (1.5, 0.3), norm, axis=1)
    exact = 2 ** (1 - smoothness) / special.gamma(smoothness) * s**smoothness * special.kv(smoothness, s)
    kernel = fq.Matern((1.5, 0.3), smoothness, norm=norm)
    np.testing.assert_allclose(
        as_covariance(kernel).matrix(points, np.zeros((1, 2)))[:, 0], exact, atol=1e-12, rtol=0
    )
    assert as_covariance(kernel).matrix(points[:1], points[:1]) == 1


def test_very_smooth_matern_is_squared_exponential():
    x = scattered(50, 2)
    np.testing.assert_allclose(
        as_covariance(fq.Matern(0.3, 900)).matrix(x, x),
        as_covariance(fq.SquaredExponential(0.3)).matrix(x, x),
        atol=5e-4,
    )


@pytest.mark.parametrize(
    ("sides", "length", "terms", "share"),
    [((5, 1), 0.3, 78, 0.92), ((5, 1), 0.3, 586, 0.98), ((20, 14), 1, 10, 0.926), ((20, 14), 1, 210, 0.99)],
)
def test_published_shares_of_variance(sides, length, terms, share):
    """Blondeel et al. 2020, sections 3.1.4 and 3.3.4, who round 92.6 % down."""
    field = fq.RandomField(fq.Matern(np.multiply(sides, length), 0.6), terms=terms)
    assert field.on(fq.box_mesh((0, 0), sides, (4, 2))).variance_share == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize(("cell_type", "dim"), CELLS)
def test_the_expansion_on_a_mesh_has_the_kernels_covariance(cell_type, dim):
    mesh, kernel = notched(cell_type, dim), fq.Matern((0.9, 1.3, 0.7)[:dim], 2.5)
    bound = fq.RandomField(kernel, share=0.9995).on(mesh)
    points = midpoints(mesh)
    at_points = modes(bound, points)
    np.testing.assert_allclose(
        at_points.T @ at_points, as_covariance(kernel).matrix(points, points), atol=2e-3
    )
    volume = 0.75 + 0.25 * (1 - 0.5 ** (dim - 1))
    assert bound.eigenvalues.sum() == pytest.approx(volume * bound.variance_share)
    assert bound.eigenvalues[:-1].sum() < 0.9995 * volume <= bound.eigenvalues.sum()


def test_analytic_eigenpairs_solve_the_integral_equation():
    bound = fq.RandomField(fq.Exponential(0.3), terms=12).on(fq.Box(1, 3))
    x = 1 + (np.arange(2000)[:, None] + 0.5) / 1000
    functions = modes(bound, x) / np.sqrt(bound.eigenvalues)[:, None]
    np.testing.assert_allclose(functions @ functions.T / 1000, np.eye(12), atol=1e-5)
    images = functions @ np.exp(-abs(x - x.T) / 0.3) / 1000
    np.testing.assert_allclose(images, bound.eigenvalues[:, None] * functions, atol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "function", "rtol"),
    [
        (fq.Exponential((2, 1), norm=1), lambda x, y: np.exp(-abs(x - y) @ (0.5, 1)), 0.02),
        (fq.SquaredExponential(0.5), lambda x, y: np.exp(-2 * ((x - y) ** 2).sum(-1)), 0.02),
        (fq.Exponential(0.5), lambda x, y: np.exp(-2 * np.linalg.norm(x - y, axis=-1)), 0.01),
    ],
)
def test_products_and_mirrors_agree_with_plain_nystrom(kernel, function, rtol):
    structured, plain = (fq.RandomField(k, terms=6).on(SQUARE) for k in (kernel, fq.Kernel(function)))
    np.testing.assert_allclose(structured.eigenvalues, plain.eigenvalues, rtol=rtol)


def test_a_users_kernel_need_not_be_stationary():
    brownian = fq.RandomField(fq.Kernel(lambda x, y: np.minimum(x, y)[..., 0]), terms=8).on(fq.Box(0, 1))
    np.testing.assert_allclose(brownian.eigenvalues, (np.pi * (np.arange(8) + 0.5)) ** -2, rtol=1e-4)


def test_the_reported_share_is_what_the_field_holds_between_the_nodes():
    triangle = Submesh(np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]), "triangle")
    bound = fq.RandomField(fq.Exponential(0.3, norm=1), terms=100).on(triangle)
    points = scattered(4000, 2)
    variances = (modes(bound, points[points.sum(1) < 1]) ** 2).sum(0)
    assert bound.variance_share == pytest.approx(variances.mean(), abs=0.005)


def test_negative_eigenvalues_are_dropped_and_reported():
    kernel = fq.Matern(1.0, 1.0, norm=1)
    bound = fq.RandomField(kernel, terms=8).on(SQUARE)
    nodes = tensor_points([(np.arange(24) + 0.5) / 24] * 2)
    spectrum = np.linalg.eigvalsh(as_covariance(kernel).matrix(nodes, nodes))
    assert bound.negative_share == pytest.approx(
        -spectrum[spectrum < 0].sum() / spectrum[spectrum > 0].sum(), rel=0.05
    )
    assert "not positive definite" in str(behind(bound).notes()[1])
    assert len(fq.RandomField(fq.Matern(1.0, 1.0), terms=8)._bind(SQUARE).notes()) == 1


def test_terms_below_round_off_are_harmless():
    kernel, points = fq.Matern(1.5, 14), scattered(100, 2)
    at_points = modes(fq.RandomField(kernel, terms=100).on(SQUARE), points)
    np.testing.assert_allclose(
        at_points.T @ at_points, as_covariance(kernel).matrix(points, points), atol=1e-9
    )


def test_the_basis_does_not_depend_on_the_eigensolver(tmp_path, monkeypatch):
    """A cube has repeated eigenvalues, whose vectors each solver rotates in its own way."""
    eigh, found = scipy.linalg.eigh, []
    for driver, sign in (("evd", 1), ("evr", -1)):

        def solver(matrix, driver_used=driver, sign=sign, **_):
            values, vectors = eigh(matrix, driver=driver_used)
            return values, sign * vectors

        monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path / driver))
        monkeypatch.setattr(scipy.linalg, "eigh", solver)
        bound = fq.RandomField(fq.Matern(0.5, 1.5), terms=30).on(fq.Box((0, 0, 0), (1, 1, 1)))
        found.append(modes(bound, scattered(20, 3)))
    np.testing.assert_allclose(*found, atol=1e-9)
    assert (found[0][0] > 0).all()


def test_bases_come_from_the_disk_unless_the_kernel_has_changed(tmp_path, monkeypatch):
    monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path))
    length = [0.5]
    field = fq.RandomField(fq.Kernel(lambda x, y: np.exp(-abs(x - y)[..., 0] / length[0])), terms=5)
    first = field.on(fq.Box(0, 1))
    fingerprint, length[0] = behind(first).fingerprint(), 0.6
    assert field.on(fq.Box(0, 1)).eigenvalues[0] > first.eigenvalues[0]
    assert field._bind(fq.Box(0, 1)).fingerprint() != fingerprint
    length[0] = 0.5
    monkeypatch.delattr(scipy.linalg, "eigh")
    assert (field.on(fq.Box(0, 1)).eigenvalues == first.eigenvalues).all()


def test_realisations_leave_nothing_on_the_disk(tmp_path, monkeypatch):
    bound = fq.RandomField(fq.Matern(0.3, 1.5), terms=16).on(SQUARE)
    monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path))
    points = scattered(40, 2)
    first = bound.sample(points, seed=1)
    points[:] = points[::-1].copy()
    np.testing.assert_allclose(bound.sample(points, seed=1), first[:, ::-1], atol=1e-12)
    assert not list(tmp_path.iterdir())


def test_a_coupled_group_sees_one_field():
    bound = fq.RandomField(fq.Matern(0.3, 1.5), fq.LogNormal(1, 0.5), terms=[4, 16])._bind(SQUARE)
    points, xi = scattered(40, 2), np.random.default_rng(0).standard_normal((3, 20))
    fine, coarse = bound.sampler(Sites(points)), bound.sampler(Sites(points[::2]))
    both_fine, fewer_points, fewer_terms = bound.draw([(fine, 1), (coarse, 1), (fine, 0)], Batch(xi))
    np.testing.assert_allclose(both_fine[:, ::2], fewer_points, rtol=1e-12)
    xi[:, 4:] = 0
    np.testing.assert_allclose(bound.draw([(fine, 1)], Batch(xi))[0], fewer_terms, rtol=1e-12)


def test_inputs_of_all_fields_are_ranked_together():
    assert [list(c) for c in interleave([np.array([5.0, 2, 1]), np.array([3.0, 2])])] == [[0, 2, 4], [1, 3]]
    large_but_steady, small_but_wild = (
        fq.RandomParameter(marginal)._bind(SQUARE).importance()
        for marginal in (fq.Gamma(1e9, 1e7), fq.LogNormal(1, 1))
    )
    assert large_but_steady < small_but_wild


@pytest.mark.parametrize(
    ("kernel", "dim", "terms", "error"),
    [
        (fq.Exponential(0.3, norm=1), 1, 300, 1e-6),
        (fq.Exponential(0.3, norm=1), 1, 3000, 1e-12),
        (fq.Exponential((0.3, 0.1), norm=1), 2, 2000, 1e-6),
        (fq.Exponential(0.3, norm=1), 3, 1000, 1e-6),
        (fq.SquaredExponential(0.1), 2, 300, 1e-6),
        (fq.Matern(0.3, 0.6), 2, 78, 3e-3),
        (fq.Matern(0.5, 1.5), 3, 30, 3e-3),
        (fq.Kernel(lambda x, y: np.minimum(x, y)[..., 0]), 1, 8, 1e-12),
    ],
)
def test_sums_without_the_matrix_of_modes(kernel, dim, terms, error, monkeypatch):
    bound = fq.RandomField(kernel, terms=[terms // 2, terms])._bind(fq.Box([0] * dim, [1] * dim))
    points = np.vstack([scattered(2500, dim), np.zeros(dim), np.ones(dim)])
    batch = Batch(np.random.default_rng(0).standard_normal((2, terms)))

    def draw():
        sampler = bound.sampler(Sites(points))
        return np.array(bound.draw([(sampler, 1), (sampler, 0)], batch))

    with_matrix = draw()
    monkeypatch.setattr(kl_sampler, "KEPT_ENTRIES", 0)
    monkeypatch.delattr(kl_sampler.ExpansionSampler, "_load_modes")
    np.testing.assert_allclose(draw(), with_matrix, atol=error, rtol=0)


@pytest.mark.parametrize(("cell_type", "dim"), CELLS)
@pytest.mark.parametrize("kept_entries", [0, 2**25])
def test_cell_averages_are_the_means_over_finer_cells(cell_type, dim, kept_entries, monkeypatch):
    mesh, kernel = fq.box_mesh([0] * dim, [1] * dim, [2] * dim, cell_type), fq.Exponential(1, norm=1)
    at_midpoints = fq.RandomField(kernel, terms=4).on(mesh).sample(mesh.refined(4), seed=0)
    monkeypatch.setattr(kl_sampler, "KEPT_ENTRIES", kept_entries)
    averages = fq.RandomField(kernel, terms=4, cell_average=6).on(mesh).sample(mesh, seed=0)
    np.testing.assert_allclose(averages[0], at_midpoints.reshape(len(mesh.cells), -1).mean(axis=1), atol=2e-3)


def test_thousands_of_terms_on_an_irregular_mesh_use_its_bounding_box():
    bound = fq.RandomField(fq.Exponential(0.3, norm=1), terms=8192).on(notched("triangle", 2))
    assert "bounding box" in bound.notes[0]
    assert bound.sample(scattered(100_000, 2), seed=0).std() == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("kind", [fq.RandomField, fq.SPDEField])
def test_a_field_on_a_subdomain_is_that_of_those_cells_alone(kind):
    square, half = fq.box_mesh((0, 0), (1, 1), (4, 4)), fq.box_mesh((0, 0), (1, 0.5), (4, 2))
    mesh = fq.Mesh(square.points, square.cells, square.cell_type, cell_groups={"lower": np.arange(8)})
    values = kind(KERNEL, subdomain="lower").on(mesh).sample(mesh, seed=1)
    np.testing.assert_allclose(values[:, :8], kind(KERNEL).on(half).sample(half, seed=1), atol=1e-12)
    assert not values[:, 8:].any()


def test_fields_work_without_dolfinx():
    script = """
import sys
sys.modules["dolfinx"] = sys.modules["ufl"] = sys.modules["basix"] = None
import fenicsuq as fq
for kind in (fq.RandomField, fq.SPDEField):
    field = kind(fq.Matern(0.5, 1.5), fq.Gamma(3, 1)).on(fq.Box((0, 0), (1, 1)))
    values = field.sample([(0.5, 0.5)], count=2000, seed=1)
    assert abs(values.mean() - 3) < 0.1 and abs(values.std() - 1) < 0.1, (values.mean(), values.std())
    assert (values[:2] == field.sample([(0.5, 0.5)], count=2000, seed=1)[:2]).all()
"""
    run_python("-c", script)


KERNEL = fq.Matern(0.5, 1.5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fq.Matern(-1, 1), "length"),
        (lambda: fq.Matern((1, 0), 1), "length"),
        (lambda: fq.Matern(1, 0), "smoothness"),
        (lambda: fq.Exponential(1, norm=3), "norm"),
        (lambda: fq.Box((0, 1), (1, 1)), "lower < upper"),
        (lambda: fq.RandomField("matern"), "covariance"),
        (lambda: fq.RandomField(KERNEL, terms=10**9), "1000000000 terms"),
        (lambda: fq.RandomField(KERNEL, terms=50_000).on(SQUARE), "50000 terms"),
        (lambda: fq.RandomField(fq.Exponential(1e-3, norm=1), share=0.999).on(SQUARE), "SPDEField"),
        (lambda: fq.RandomField(fq.Matern(1e-3, 1), share=0.99).on(SQUARE), "SPDEField"),
        (lambda: fq.RandomField(KERNEL, cell_average=0), "cell_average"),
        (lambda: fq.RandomField(KERNEL, terms=0), "terms"),
        (lambda: fq.RandomField(KERNEL, terms=[8, 4]), "rising"),
        (lambda: fq.RandomField(KERNEL, terms=4, share=0.9), "not both"),
        (lambda: fq.RandomField(KERNEL, share=95), "between 0 and 1"),
        (lambda: fq.RandomField(KERNEL, box=((0, 0), (1, 1))), "Box"),
        (lambda: fq.RandomField(fq.Matern((1, 1, 1), 1)).on(SQUARE), "2 axes"),
        (lambda: fq.RandomField(KERNEL, box=SQUARE).on(fq.Box((0, 0), (2, 1))), "enclose"),
        (lambda: fq.RandomField(fq.Kernel(lambda x, y: np.exp(-abs(x - y)))).on(SQUARE), "one finite number"),
        (lambda: fq.RandomField(fq.Kernel(lambda x, y: (x + 2 * y).sum(-1))).on(SQUARE), "symmetric"),
        (lambda: fq.RandomField(KERNEL).on(SQUARE).sample(np.zeros((4, 3))), "shape"),
        (lambda: fq.RandomField(KERNEL).on(SQUARE).sample("here"), "shape"),
        (lambda: fq.RandomField(KERNEL).on(SQUARE).sample([(2, 0.5)]), "outside"),
        (lambda: fq.RandomField(KERNEL, subdomain="steel").on(SQUARE), "needs a Mesh"),
        (lambda: fq.RandomField(KERNEL, subdomain=["steel", "glass"]), "one group"),
    ],
)
def test_senseless_requests(make, cause):
    with pytest.raises(fq.InputError, match=cause):
        make()
