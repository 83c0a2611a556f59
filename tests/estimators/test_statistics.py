import numpy as np
import pytest
from exact_problems import biased_lognormal, geometric, lognormal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fenicsuq as fq
from fenicsuq.estimators.moments import RunningMoments


@given(st.lists(st.integers(1, 63), max_size=5, unique=True))
def test_running_moments_equal_those_of_all_samples(cuts):
    values = 1e6 + np.random.default_rng(0).gamma(2, size=(64, 2))
    moments = RunningMoments(4, 2)
    for part in np.split(values, sorted(cuts)):
        moments.add(part)
    np.testing.assert_allclose(moments.variance, values.var(axis=0, ddof=1))
    np.testing.assert_allclose(moments.kurtosis, stats.kurtosis(values, fisher=False))
    np.testing.assert_allclose(
        moments.variance_of_mean, stats.sem(values.reshape(16, 4, 2).mean(axis=0)) ** 2, 1e-6
    )


@given(st.integers(0, 1000))
def test_the_distribution_function_is_one_even_from_few_noisy_samples(seed):
    result = fq.estimate(
        biased_lognormal([geometric], noise=2), method="mlmc", index=3, samples=12, seed=seed
    )
    heights = result.cdf(np.linspace(-30, 30, 5).tolist() + np.linspace(-1, 3, 15).tolist()).value
    assert (heights[0], heights[4]) == (0, 1)
    assert np.all(np.diff([0, *heights[5:], 1]) >= 0)


def test_statistics_need_no_new_solves_and_keep_their_shapes():
    calls = []

    def f(index, xi):
        calls.append(index)
        return np.stack([xi[:, 0], 2 + 3 * xi[:, 1], np.full(len(xi), 7.0)], axis=1)

    result = fq.estimate(fq.FunctionModel(f, 2, (2,), outputs=["a", "b", "fixed"]), 2e-3, points="lattice")
    calls.clear()
    np.testing.assert_allclose(result.std.value, [1, 3, 0], atol=0.02)
    np.testing.assert_allclose(result.quantile([0.5, 0.8413]).value, [[0, 2, 7], [1, 5, 7]], atol=0.05)
    assert tuple(result.quantile(0.9, "fixed")) == (7, 0)
    assert result.exceedance(5, "b").value == pytest.approx(0.1587, abs=0.01)
    assert not calls


def test_a_tail_beyond_the_samples_is_not_claimed_to_be_known():
    result = fq.estimate(fq.FunctionModel(lambda index, xi: xi[:, 0], 1), method="mc", samples=100)
    assert result.quantile(1 - 1e-6).error == np.inf
    assert result.exceedance(5).value == 0
    assert result.exceedance(5).error >= 1e-2
    with pytest.raises(fq.InputError, match="between 0 and 1"):
        result.quantile(95)


@pytest.mark.parametrize("target", [fq.StandardDeviation("b"), fq.Exceedance(1.0, "b")])
def test_a_target_decides_when_a_run_ends(target):
    model = fq.FunctionModel(lambda i, xi: xi * [100, 1] + geometric(i[0]), 2, (12,), outputs=["a", "b"])
    result = fq.estimate(model, 4e-3, method="mlmc", target=target)
    value, error = result.exceedance(1.0) if hasattr(target, "limit") else result.std
    assert result.converged
    assert error[1] < 4.1e-3 < result.rmse[0]
    assert value[1] == pytest.approx(0.158655 if hasattr(target, "limit") else 1, abs=4 * 4e-3)


def test_check_passes_a_sound_model_and_ranks_the_methods():
    found = fq.check(biased_lognormal([geometric], noise=0.1))
    assert not found.problems
    assert found.seconds["mlqmc"] < found.seconds["mlmc"] < found.seconds["mc"]
    assert abs(found.finest[0] - np.log2(0.3 * np.sqrt(2) / 1e-3)) < 2.5
    assert "kurtosis" in str(found)


def test_check_explains_levels_that_use_different_inputs():
    model = fq.FunctionModel(lambda index, xi: lognormal(np.roll(xi, index[0], axis=1), 0.3), 5, (4,))
    assert "badly coupled" in " ".join(fq.check(model).problems)


def test_check_explains_a_sum_that_does_not_telescope():
    finest = [0]

    def remembers_the_level_before(index, xi):
        was_partner, finest[0] = index[0] < finest[0], index[0]
        return xi[:, 0] + 2.0 ** -index[0] + 3 * was_partner

    model = fq.FunctionModel(remembers_the_level_before, 1, (4,))
    assert "does not telescope" in " ".join(fq.check(model).problems)


@pytest.mark.parametrize("coarsest_share", [0, 0.03])
def test_a_coarsest_level_that_hardly_varies_does_not_hide_the_errors_of_the_distribution(coarsest_share):
    def f(index, xi):
        error = 4.0 ** -index[0]
        return (
            np.exp(0.3 * xi[:, 0] * (1 + error / 2 if index[0] else coarsest_share)) + error * xi[:, 1] / 10
        )

    model, law = fq.FunctionModel(f, 2, (9,), cost=lambda index: 2.0 ** index[0]), stats.lognorm(0.3)
    runs = [fq.estimate(model, 3e-3, method="mlmc", seed=seed) for seed in range(12)]
    found = [[tuple(r.quantile(0.9)), tuple(r.exceedance(1.03)), tuple(r.density(1.3))] for r in runs]
    values, errors = np.transpose(found, (2, 0, 1))
    misses = values - [law.ppf(0.9), law.sf(1.03), law.pdf(1.3)]
    ratios = np.linalg.norm(misses, axis=0) / np.linalg.norm(errors, axis=0)
    assert ((ratios > 0.3) & (ratios < 1.5)).all()
