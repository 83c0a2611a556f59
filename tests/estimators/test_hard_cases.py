"""Outputs on which a plain rule for the error goes wrong, with few seeds. The bank has many more."""

import numpy as np
import pytest
from exact_problems import biased_lognormal, fast, geometric, lognormal
from scipy import stats
from scipy.special import log_ndtr, ndtr

import fenicsuq as fq


def realised(model, tol, exact, seeds=20, **options):
    results = [fq.estimate(model, tol, seed=seed, **options) for seed in range(seeds)]
    assert all(result.converged for result in results)
    return np.sqrt(np.mean([(result.mean - exact) ** 2 for result in results])) / tol


@pytest.mark.slow
def test_a_tail_that_is_heavy_only_on_fine_levels():
    """(1 + E / (4 n))^n tends to exp(E / 4), whose mean is 4 / 3 for an exponential E."""
    model = fq.FunctionModel(
        lambda index, xi: (1 - log_ndtr(xi[:, 0]) / 2 ** (index[0] + 2)) ** 2 ** index[0], 1, 14
    )
    assert realised(model, 5e-3, 4 / 3, seeds=100) < 1.1


def test_coarse_levels_that_resolve_nothing_are_not_taken_for_the_answer():
    def f(index, xi):
        return lognormal(xi, 0.1) * np.exp(-24 / 2 ** index[0])

    assert realised(fq.FunctionModel(f, 5, 16), 2e-2, 1, seeds=3) < 2


def test_differences_that_do_not_shrink_are_noted():
    def notes(f):
        return " ".join(fq.estimate(fq.FunctionModel(f, 5, 4), samples=64).notes)

    assert "do not shrink" in notes(lambda index, xi: xi[:, index[0]])
    assert "do not shrink" not in notes(lambda index, xi: xi[:, 0] + geometric(index[0]) * xi[:, 1])


def test_an_output_that_is_often_zero_costs_little_more_than_one_that_is_not():
    def model(floor):
        return fq.FunctionModel(lambda i, xi: np.maximum(xi[:, 0] * (1 + fast(i[0])), floor(xi[:, 0])), 1, 9)

    atom, none = (fq.estimate(model(floor), 2e-3) for floor in (np.zeros_like, lambda z: 1e-9 * z))
    assert abs(atom.mean - stats.norm.pdf(0)) < 4 * atom.rmse
    assert atom.cost < 10 * none.cost


def test_an_exact_last_level_is_not_too_coarse():
    model = fq.FunctionModel(lambda i, xi: lognormal(xi, 0.1) + [0.4, 0.1, 0, 0][i[0]], 5, 3)
    result = fq.estimate(model, 1e-3)
    assert result.converged
    assert result.bias < 1e-12


def test_a_far_quantile_never_has_an_error_of_zero():
    model = fq.FunctionModel(lambda i, xi: xi[:, 0] + 0.5 ** i[0] * xi[:, 1], 2, 9)
    assert all(fq.estimate(model, 1e-2, seed=seed).quantile(0.99).error > 1e-2 for seed in range(10))


def test_the_default_takes_the_diagonal_or_the_adaptive_set_whichever_is_far_cheaper():
    def ridge(index, xi):
        return lognormal(xi, 0.1) * (1 + geometric(min(index)) * (1 + xi[:, 5]))

    separate = biased_lognormal([geometric, fast], noise=0.01, cost=lambda i: 2.0 ** i[0] * 8.0 ** i[1])
    diagonal, adaptive = (fq.estimate(m, 5e-3) for m in (fq.FunctionModel(ridge, 6, (12, 12)), separate))
    assert all(len(set(row.index)) == 1 for row in diagonal.indices)
    assert adaptive.cost < fq.estimate(separate, 5e-3, method="mlqmc").cost / 10
    for result in (diagonal, adaptive):
        assert result.converged
        assert abs(result.mean - 1) < 3 * result.rmse


def test_a_run_on_the_diagonal_is_loaded_and_resumed(tmp_path):
    model, store = biased_lognormal([geometric, geometric], noise=0.01), tmp_path / "run.db"
    first = fq.estimate(model, 5e-2, store=store)
    assert "mlqmc" in str(first)
    assert (fq.load(store).mean, fq.load(store).rmse) == (first.mean, first.rmse)
    assert fq.estimate(model, 5e-2, store=store).cost == first.cost
    assert fq.estimate(model, 3e-2, store=store, method="adaptive-miqmc", points="tent").converged


def test_an_interval_without_a_bias_is_the_normal_one():
    result = fq.estimate(fq.FunctionModel(lambda index, xi: xi, 2), method="mc", samples=1000)
    low, high = result.interval(ndtr(2) - ndtr(-2))
    np.testing.assert_allclose([low, high], [result.mean - 2 * result.rmse, result.mean + 2 * result.rmse])
    with pytest.raises(fq.InputError, match="between 0 and 1"):
        result.interval(95)


def test_an_interval_covers_a_bias_that_is_most_of_the_error():
    result = fq.estimate(biased_lognormal([geometric], max_level=4, noise=0.01), 1e-3)
    low, high = result.interval()
    assert low < 1 < high < 1 + 3 * geometric(4)


def test_the_message_names_the_output_with_the_largest_error():
    model = fq.FunctionModel(lambda index, xi: np.exp(xi) * [1, 9], 2, outputs=["a", "b"])
    assert "the largest error, for b, is" in fq.estimate(model, 1.0).message


def test_the_known_part_of_the_bias_is_added_unless_that_is_refused():
    model = fq.FunctionModel(lambda index, xi: 1 + 2.0 ** -index[0] + 1e-4 * xi[:, 0], 1, (12,))
    default, plain = (fq.estimate(model, 2e-3, extrapolate=wish) for wish in (None, False))
    assert default.converged
    assert abs(default.mean - 1) < 2 * default.rmse < sum(row.mean for row in default.indices) - 1
    assert any("extrapolated" in note for note in default.notes)
    assert plain.mean == pytest.approx(sum(row.mean for row in plain.indices), rel=1e-12)
