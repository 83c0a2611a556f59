import numpy as np
import pytest
from scipy import stats

import fenicsuq as fq
from fenicsuq.model import Batch

Z = np.concatenate([np.random.default_rng(0).uniform(-9, 9, 5000), [-6.0, 0.0, 6.0]])


def values_at(marginal, normal):
    bound = fq.RandomParameter(marginal)._bind(fq.Box(0, 1))
    return bound.draw([(None, 0)], Batch(normal[:, None]))[0][:, 0]


def quantiles(distribution, normal):
    return np.where(
        normal < 0, distribution.ppf(stats.norm.cdf(normal)), distribution.isf(stats.norm.sf(normal))
    )


@pytest.mark.parametrize("shape", [0.3, 1.0, (30 / 7.74) ** 2, 934.2])
def test_gamma_matches_its_quantiles_into_the_tails(shape):
    exact = stats.gamma(shape, scale=2e9)
    values = values_at(fq.Gamma(exact.mean(), exact.std()), Z)
    np.testing.assert_allclose(values, quantiles(exact, Z), rtol=1e-12)


@pytest.mark.parametrize(
    "distribution",
    [stats.beta(2, 5), stats.weibull_min(1.5), stats.triang(0.3, 1), stats.poisson(3), stats.t(5)],
)
def test_any_scipy_distribution_with_kinks_and_jumps_too(distribution):
    z = Z[np.abs(Z) < 7]
    np.testing.assert_allclose(values_at(distribution, z), quantiles(distribution, z), rtol=1e-12, atol=1e-13)


def test_scipys_newer_random_variables():
    np.testing.assert_allclose(values_at(stats.Normal(mu=20, sigma=2), Z), 20 + 2 * Z, rtol=1e-12)


@pytest.mark.parametrize("kind", [fq.Gaussian, fq.LogNormal, fq.Gamma])
def test_mean_and_std_are_those_of_the_values(kind):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    values, weights = values_at(kind(3.0, 1.2), nodes), weights / weights.sum()
    assert weights @ values == pytest.approx(3.0, rel=1e-10)
    assert weights @ (values - 3) ** 2 == pytest.approx(1.2**2, rel=1e-10)
    assert (values_at(kind(30e9, 0), Z) == 30e9).all()


def test_lognormal_from_its_logarithm():
    np.testing.assert_allclose(values_at(fq.LogNormal.from_log(-2, 0.7), Z), np.exp(-2 + 0.7 * Z), rtol=1e-13)


def test_fingerprints_go_by_content():
    def fingerprint(marginal):
        return fq.RandomParameter(marginal)._bind(fq.Box(0, 1)).fingerprint()

    assert fingerprint(stats.beta(2, 5)) == fingerprint(stats.beta(a=2, b=5)) != fingerprint(stats.beta(2, 6))
    assert fingerprint(fq.Gamma(1, 1)) == fingerprint(fq.Gamma(1.0, 1.0)) != fingerprint(fq.LogNormal(1, 1))
    assert fingerprint(stats.bernoulli(0.3)) != fingerprint(stats.bernoulli(0.301))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fq.Gamma(1, -1), "std"),
        (lambda: fq.LogNormal(0, 1), "mean"),
        (lambda: fq.Gaussian(np.nan), "mean"),
        (lambda: fq.LogNormal.from_log(30e9, 1), "logarithm"),
        (lambda: fq.RandomParameter(stats.beta), "marginal"),
        (lambda: fq.RandomParameter(stats.beta(-1, 1)), "marginal"),
        (lambda: fq.RandomParameter(3.0), "marginal"),
    ],
)
def test_senseless_marginals(make, cause):
    with pytest.raises(fq.InputError, match=cause):
        make()


GAPS = stats.rv_histogram(([3, 0, 0, 5, 1, 0, 2], [0, 1, 2, 3, 4.5, 5, 8, 9]), density=False)


@pytest.mark.parametrize(
    "law",
    [stats.invgauss(0.1), GAPS, stats.poisson(300), stats.bernoulli(0.01), stats.triang(0.2), stats.t(3)],
    ids=["lost tail", "gaps", "many atoms", "rare atom", "kink", "heavy tails"],
)
def test_a_field_has_the_moments_of_its_scipy_law(law):
    field = fq.RandomField(fq.Exponential(1), law, terms=3).on(fq.Box(0, 1))
    found = [field.mean([0.5])[0], field.std([0.5])[0]]
    assert found == pytest.approx([law.mean(), law.std()], abs=1e-7 * law.std())


def test_moments_that_do_not_exist_are_not_finite():
    wide, wider = (fq.RandomField(fq.Exponential(1), stats.t(n), terms=3).on(fq.Box(0, 1)) for n in (2, 1))
    assert wide.mean([0.5]) == pytest.approx(0, abs=1e-9) and np.isinf(wide.std([0.5]))
    assert np.isnan(wider.mean([0.5]))


def test_the_conditioned_mean_of_a_histogram():
    """It is the integral of the probability of exceeding each value, which is smooth within each bin."""
    data, x = fq.Observations([0.0], [4.4]), np.array([1e-4, 0.05, 0.5])
    field = fq.RandomField(fq.Exponential(1), GAPS, terms=3, observations=data).on(fq.Box(0, 1))
    means, stds = stats.norm.ppf(GAPS.cdf(4.4)) * np.exp(-x), np.sqrt(1 - np.exp(-2 * x))
    normals = stats.norm.ppf(GAPS.cdf((np.arange(180_000) + 0.5) / 20_000))
    np.testing.assert_allclose(
        field.mean(x), 9 * stats.norm.sf(normals[:, None], means, stds).mean(axis=0), 1e-6
    )


def test_a_lost_tail_does_not_spoil_noisy_data_or_a_correlation():
    law = stats.invgauss(0.2)
    data = fq.Observations([0.5], [0.3], noise=0.05)
    field = fq.RandomField(fq.Exponential(1), law, terms=3, observations=data).on(fq.Box(0, 1))
    exact = law.expect(lambda v: v * stats.norm.pdf(v, 0.3, 0.05)) / law.expect(stats.norm(0.3, 0.05).pdf)
    assert field.mean([0.5])[0] == pytest.approx(exact, rel=0.01)
    pair = fq.correlated([fq.RandomParameter(law)] * 2, [[1, 0.6], [0.6, 1]], of="values")
    values = [each.on(fq.Box(0, 1)).sample([0.5], 20_000, seed=0)[:, 0] for each in pair]
    assert np.corrcoef(values)[0, 1] == pytest.approx(0.6, abs=0.02)
