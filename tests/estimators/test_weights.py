"""Weighted samples, against ratios that are known exactly."""

from pathlib import Path

import numpy as np
import pytest
from support import run_python
from weighted_problems import Weighted, posterior, widened

import fenicsuq as fq
from fenicsuq.handle import behind
from fenicsuq.model import Model

MODEL, LAW = posterior()
slow = pytest.mark.slow


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def kinds(result):
    return {note.kind: note for note in behind(result).notes}


def assert_honest(model, exact, tol, seeds, **options):
    runs = [fq.estimate(model, tol, seed=seed, **options) for seed in range(seeds)]
    assert all(run.converged for run in runs)
    assert root_mean_square([run.mean - exact for run in runs]) < 1.1 * tol
    held = np.mean([low <= exact <= high for low, high in (run.interval(0.95) for run in runs)])
    assert held > 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)
    return runs


def test_the_ratio_and_its_other_statistics_lie_within_their_errors():
    runs = assert_honest(MODEL, LAW.mean(), 1e-2, 25)
    assert abs(runs[0].indices[0].mean - LAW.mean()) > 0.1  # The coarsest level alone is far off.
    exact = [LAW.std(), LAW.ppf(0.9), LAW.sf(1.2), LAW.pdf(0.5)]
    found = np.array(
        [[*map(tuple, (r.std, r.quantile(0.9), r.exceedance(1.2), r.density(0.5)))] for r in runs]
    )
    ratios = root_mean_square((found[..., 0] - exact) / found[..., 1])
    assert ((ratios > 0.2) & (ratios < 1.5)).all(), ratios


@slow
@pytest.mark.parametrize("method", ["mc", "qmc", "mlmc", "mimc", None])
def test_every_method_is_honest(method):
    model, law = posterior(max_index=(8, 8)) if method in ("mimc", None) else (MODEL, LAW)
    assert_honest(model, law.mean(), 3e-2, 60, method=method)


@slow
def test_an_event_and_unbounded_weights_are_honest():
    assert_honest(posterior(output=lambda x: [x > 1.2])[0], LAW.sf(1.2), 2e-2, 60)
    assert_honest(*widened(0.3), 0.15, 60)


@pytest.mark.parametrize("target", [fq.StandardDeviation(), fq.Exceedance(1.2)], ids=str)
def test_a_tolerance_can_be_aimed_at_another_statistic(target):
    result = fq.estimate(MODEL, 1e-2, target=target)
    found, exact = (result.std, LAW.std()) if str(target)[0] == "s" else (result.exceedance(1.2), LAW.sf(1.2))
    assert result.converged and abs(found.value - exact) < 3e-2


def test_on_one_level_it_is_the_textbook_estimator(tmp_path):
    result = fq.estimate(posterior(max_index=(0,), output=lambda x: [x, x**2])[0], method="mc", samples=5000)
    result.write_samples(tmp_path / "samples.csv")
    header, *rows = (tmp_path / "samples.csv").read_text().splitlines()
    assert header.endswith("output[0],output[1],weight")
    *outputs, weights = np.loadtxt(rows, delimiter=",")[:, -3:].T
    ratio = outputs @ weights / weights.sum()
    error = np.sqrt((outputs - ratio[:, None]) ** 2 @ weights**2) / weights.sum()
    np.testing.assert_allclose(result.mean, ratio, rtol=1e-12)
    np.testing.assert_allclose(result.rmse, error, rtol=0.1)
    assert kinds(result)["effective-samples"]["effective"] == pytest.approx(
        weights.sum() ** 2 / (weights @ weights)
    )


@pytest.mark.parametrize("scale", [1e-200, 1e30])
def test_the_scale_of_the_weights_does_not_matter(scale):
    usual, scaled = (fq.estimate(model, 2e-2) for model in (MODEL, posterior(scale=scale)[0]))
    assert (scaled.mean, scaled.rmse, scaled.cost) == pytest.approx((usual.mean, usual.rmse, usual.cost))


def test_a_constant_is_exact():
    result = fq.estimate(posterior(output=lambda x: [x, np.full_like(x, 0.7)])[0], 5e-2)
    assert (result.mean[1], result.rmse[1]) == (0.7, 0)


def test_the_control_variate_serves_a_ratio():
    model, law = posterior(noise=8.0, max_index=(0,))
    controlled, plain = (fq.estimate(model, 3e-6, control_variate=wish) for wish in (True, False))
    assert abs(controlled.mean - law.mean()) < 3 * 3e-6
    assert controlled.cost < plain.cost / 2


def test_a_narrow_likelihood_is_sampled_until_the_weights_carry_the_error():
    model, law = posterior(noise=0.01, max_index=(0,))
    result = fq.estimate(model, 1.0, method="mc")
    assert result.converged and kinds(result)["effective-samples"]["effective"] >= 100
    assert abs(result.mean - law.mean()) < 4 * result.rmse < law.std()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (posterior(noise=1e-5)[0], {"tol": 0.1}),
        (posterior(noise=0.1, reading=8)[0], {"tol": 0.1}),
        (posterior(scale=0)[0], {"tol": 0.1}),
        (widened(0.95)[0], {"rtol": 0.2}),
        (posterior(noise=0.01)[0], {"samples": 256, "index": 2}),
        (posterior(noise=0.01)[0], {"tol": 0.1, "max_samples": 1000}),
    ],
    ids=["narrow", "far out", "all zero", "heavy tail", "fixed samples", "limit"],
)
def test_collapsed_weights_deny_convergence(model, options):
    result = fq.estimate(model, **options)
    assert not result.converged and "collapsed-weights" in kinds(result)
    assert "Not converged" in str(result)


def test_a_negative_weight_is_refused():
    with pytest.raises(fq.InputError, match="negative weight"):
        fq.estimate(posterior(scale=-1)[0], 0.1)


def test_failed_samples_can_be_skipped():
    def function(error, xi):
        return np.where(xi[:, 1] > 1.5, np.nan, xi[:, 0] + error), np.exp(xi[:, 0] / 2)

    result = fq.estimate(Model(Weighted(function)), 2e-2, skip_failures=True)
    assert abs(result.mean - 0.5) < 4 * result.rmse
    assert abs(result.quantile(0.5).value - 0.5) < 4 * result.quantile(0.5).error < 1


def test_a_store_resumes_and_loads_and_two_ranks_give_the_same_digits(tmp_path):
    store, whole = tmp_path / "run.db", fq.estimate(MODEL, 5e-3)
    assert fq.estimate(MODEL, 5e-3, store=store).cost == whole.cost
    for result in fq.estimate(MODEL, 5e-3, store=store), fq.load(store):
        assert (result.mean, result.rmse, result.notes) == (whole.mean, whole.rmse, whole.notes)
    assert abs(fq.estimate(MODEL, 2e-3, store=store).mean - LAW.mean()) < 6e-3
    result.write_report(tmp_path / "page.html")
    assert fq.check(MODEL).problems == ()
    program = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import fenicsuq as fq
from weighted_problems import posterior
assert fq.estimate(posterior()[0], 5e-3).mean == {whole.mean!r}
"""
    run_python("-c", program, ranks=2, timeout=120)
