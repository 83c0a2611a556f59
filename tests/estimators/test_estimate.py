import itertools
import time

import numpy as np
import pytest
from exact_problems import biased_lognormal, fast, geometric, lognormal

import fenicsuq as fq
from fenicsuq.estimators.allocation import optimal_counts
from fenicsuq.estimators.settings import METHODS, POINT_SETS

MODEL = biased_lognormal([fast], noise=0.1)


def assert_close(result, exact=1.0):
    assert result.converged, result.message
    assert np.all(np.abs(result.mean - exact) <= 4 * result.rmse)


@pytest.mark.parametrize(("method", "points"), list(itertools.product(METHODS, POINT_SETS)))
def test_every_method_takes_every_point_set(method, points):
    assert_close(fq.estimate(biased_lognormal([fast, fast], noise=0.1), 2e-2, method=method, points=points))


def test_one_output_gives_floats_and_a_seed_fixes_them():
    first, again, other = (fq.estimate(MODEL, 1e-2, seed=seed) for seed in (1, 1, 2))
    assert (type(first.mean), type(first.rmse), type(first.converged)) == (float, float, bool)
    assert first.mean == again.mean != other.mean


def test_every_output_meets_its_relative_tolerance():
    scales = np.array([1e-6, -1.0, 1e9, 0.0])
    model = fq.FunctionModel(lambda i, xi: np.outer(lognormal(xi, 0.3) * (1 + fast(i[0])), scales), 5, (9,))
    result = fq.estimate(model, rtol=2e-3)
    assert_close(result, scales)
    assert np.all(result.rmse <= 2e-3 * np.abs(result.mean))


def test_allocation_is_giles_formula():
    variances, costs = np.array([4.0, 0.5, 0.01]), np.array([1.0, 3.0, 20.0])
    counts = optimal_counts(variances[:, None] / 1e-5, np.ones(3), costs, rate=1)
    np.testing.assert_allclose(
        counts, np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / 1e-5, 0.01
    )


def test_rates_are_fitted():
    result = fq.estimate(biased_lognormal([geometric], cost=lambda i: 8.0 ** i[0]), index=5, samples=4096)
    np.testing.assert_allclose(result.rates, [1, 2, 3], atol=0.05)


def test_qmc_and_levels_each_save_work():
    points = {method: "lattice" if "qmc" in method else "random" for method in METHODS[:4]}
    cost = {
        m: fq.estimate(MODEL, 1e-3, method=m, points=p, extrapolate=False).cost for m, p in points.items()
    }
    assert cost["mlqmc"] < cost["mlmc"] / 5 < cost["mc"] / 20
    assert cost["mlqmc"] < cost["qmc"] < cost["mc"]


@pytest.mark.parametrize(("points", "growth"), [("tent", 1.2), ("sobol2", 1.2), ("lattice", 2.0)])
def test_rules_that_double_stay_at_powers_of_two(points, growth):
    counts = [row.samples for row in fq.estimate(MODEL, 3e-4, points=points, growth=growth).indices]
    assert all(count.bit_count() == 1 for count in counts if count > 16)


def test_slower_growth_takes_more_and_smaller_steps():
    slow, quick = (fq.estimate(MODEL, 2e-4, points="lattice", growth=growth) for growth in (1.2, 2.0))
    assert len(slow.history) > len(quick.history)
    assert any(row.samples.bit_count() > 1 for row in slow.indices)


@pytest.mark.parametrize("method", METHODS)
def test_a_finest_level_that_is_too_coarse_is_reported(method):
    result = fq.estimate(biased_lognormal([geometric], max_level=3), 1e-4, method=method, extrapolate=False)
    assert not result.converged
    assert "raise max_index[0] above 3" in result.message
    assert result.rmse > 0.8 * geometric(3)


@pytest.mark.parametrize("method", [None, "mc"])
def test_a_rare_event_is_not_taken_for_a_constant(method):
    model = fq.FunctionModel(lambda index, xi: xi[:, 0] > 2.6, 1)
    errors = [fq.estimate(model, 5e-4, method=method, seed=seed).mean - 0.0046612 for seed in range(40)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.1 * 5e-4


def test_alternating_differences_leave_less_than_the_last():
    assert_close(fq.estimate(biased_lognormal([lambda level: (-0.5) ** level], 9, noise=0.1), 4e-3))


def test_a_fixed_index_is_the_answer_sought():
    result = fq.estimate(biased_lognormal([geometric]), 1e-3, index=2)
    assert_close(result, 1 + geometric(2))
    assert result.bias == 0
    assert "not in the error" in result.notes[0]


def test_a_fixed_number_of_samples_on_one_index():
    result = fq.estimate(MODEL, method="mc", index=3, samples=77)
    assert [(row.index, row.samples) for row in result.indices] == [((3,), 77)]


@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
@pytest.mark.parametrize("most", [50, 5000])
def test_the_limit_on_samples(method, most):
    result = fq.estimate(MODEL, 1e-7, method=method, max_samples=most)
    assert sum(row.samples for row in result.indices) <= most
    assert not result.converged
    assert "max_samples" in result.message
    assert abs(result.mean - 1) < 4 * result.rmse


def test_the_limit_on_time():
    result = fq.estimate(MODEL, 1e-30, method="mlmc", max_seconds=0.3)
    assert not result.converged
    assert "time limit" in result.message


def test_a_users_cost_model_moves_the_samples():
    def ratio(**options):
        rows = fq.estimate(biased_lognormal([geometric]), 1e-3, method="mlmc", index=1, **options).indices
        return rows[0].samples / rows[1].samples

    assert ratio(cost=lambda index: 299.0 ** index[0]) / ratio() == pytest.approx(10, rel=0.2)


def test_measured_costs_converge_too():
    assert fq.estimate(MODEL, 3e-3, cost="measured").converged


def test_an_estimate_unpacks_but_is_no_number():
    result = fq.estimate(fq.FunctionModel(lambda index, xi: xi, 2), 0.1)
    value, error = result.std
    assert np.all(np.abs(value - 1) < 4 * error)
    for slip in (lambda: 2 * result.std, lambda: result.mean + result.std, lambda: np.sqrt(result.variance)):
        with pytest.raises(TypeError, match="Estimate"):
            slip()


def test_a_run_that_chases_a_mean_of_zero_says_so():
    model = fq.FunctionModel(lambda index, xi: xi[:, 0], 1)
    assert "absolute tol" in fq.estimate(model, rtol=1e-2, method="mc", max_samples=1000).message


def test_one_solve_has_all_inputs_zero():
    model = fq.FunctionModel(lambda i, xi: np.exp(xi) + i[0], 2, (3,), outputs=["a", "b"])
    assert (fq.solve(model), fq.solve(model, 1)) == ({"a": 4, "b": 4}, {"a": 2, "b": 2})


def test_the_warm_up_is_short_on_costly_levels_unless_tails_are_heavy():
    def counts(spread):
        model = biased_lognormal([fast], spread=spread, noise=0.01, cost=lambda index: 16.0 ** index[0])
        return [row.samples for row in fq.estimate(model, 0.1, method="mlmc", index=3).indices[2:]]

    assert counts(0.1) == [4, 4]
    assert min(counts(1.5)) >= 8


def test_a_function_may_overwrite_its_inputs():
    def f(index, xi):
        xi += 1
        return xi[:, 0]

    assert fq.estimate(fq.FunctionModel(f, 1, (3,)), 1e-2).indices[1].variance == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": -1}, "tol must be a positive"),
        ({"rtol": float("nan")}, "rtol must be a positive"),
        ({}, "give either a tolerance"),
        ({"tol": 1, "method": "mlqmx"}, "did you mean 'mlqmc'"),
        ({"tol": 1, "points": "halton"}, "unknown point set"),
        ({"tol": 1, "seed": -1}, "seed"),
        ({"tol": 1, "growth": 1}, "growth must be above 1"),
        ({"tol": 1, "index": 99}, "no index"),
        ({"tol": 1, "cost": lambda index: 0}, "cost of index"),
        ({"tol": 1, "ranks_per_sample": 2}, "one rank"),
        ({"tol": 1, "index_set": "full-tensor"}, "mimc"),
        ({"tol": 1e-30}, "round-off"),
        ({"tol": 1e-9, "method": "mc", "index": 0}, "would take about"),
    ],
)
def test_senseless_requests_are_refused(options, cause):
    with pytest.raises(fq.InputError, match=cause):
        fq.estimate(MODEL, **options)


def test_a_relative_tolerance_on_a_mean_of_zero_is_explained():
    with pytest.raises(fq.InputError, match="may be zero"):
        fq.estimate(fq.FunctionModel(lambda index, xi: xi[:, 0], 1), rtol=1e-6, method="mc")


@pytest.mark.filterwarnings("error")
def test_a_long_run_is_announced_with_its_cost():
    def slow(index, xi):
        time.sleep(1e-4 * len(xi))
        return xi[:, 0]

    with pytest.raises(RuntimeWarning, match=r"samples and .* of one core"):
        fq.estimate(fq.FunctionModel(slow, 1), 1e-5, method="mc")
