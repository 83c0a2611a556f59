"""Over 200 seeds, errors are as small as promised and as large as reported."""

import numpy as np
import pytest
from exact_problems import biased_lognormal, geometric, honesty_problem
from scipy import stats

import fenicsuq as fq
from fenicsuq.estimators.settings import METHODS

SEEDS = range(200)
PROBLEMS = ["geometric", "algebraic", "vanishing", "vanishing later", "skewed", "constant"]
IN_ONE_DIRECTION = ["crossing", "event"]


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def case(method, problem):
    is_quick = (method, problem) in [(None, "algebraic"), (None, "constant"), ("mlmc", "vanishing")]
    return pytest.param(method, problem, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "problem"),
    [case(m, p) for m in (*METHODS, None) for p in PROBLEMS]
    + [case(m, p) for m in (*METHODS[:4], None) for p in IN_ONE_DIRECTION],
)
def test_the_mean(method, problem, record_property):
    model, tol = honesty_problem(problem, directions=2 if "mi" in str(method) else 1)
    results = [fq.estimate(model, tol, method=method, seed=seed) for seed in SEEDS]
    realised = root_mean_square([result.mean - 1 for result in results])
    reported = root_mean_square([result.rmse for result in results])
    record_property("realised and reported, over tol", f"{realised / tol:.2f} {reported / tol:.2f}")
    assert all(result.converged for result in results)
    assert realised <= 1.1 * tol
    assert reported >= realised / 2


def with_outlier(level, xi, is_hit):
    factor = 1 - 0.3 * 4.0**-level + 0.2 * 2.0**-level * xi[:, 1]
    return np.exp(1.3 * xi[:, 0] - 1.3**2 / 2) * factor + 10 * is_hit


def with_jump(level, xi, is_hit):
    return 1.0 * ((xi[:, 0] + 0.2 * 2.0**-level > 1) ^ is_hit)


@pytest.mark.parametrize(("output", "tol"), [(with_outlier, 5e-2), (with_jump, 1e-2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_single_level_does_not_flee_from_noise_to_the_finest(output, tol, seed):
    """An event too rare to matter is put on level 3, wherever the first sample of its difference lies."""
    event = {}

    def f(index, xi):
        if index == (3,):
            event.setdefault(index, xi[0, 0])
        return output(index[0], xi, xi[:, 0] == event.get(index))

    result = fq.estimate(fq.FunctionModel(f, 2, (12,), batch_size=2**15), tol, method="qmc", seed=seed)
    assert event and result.converged
    assert result.indices[-1].index < (8,)


def test_tent_points_on_one_skewed_input():
    """Each shift's error is then that of its most extreme point, which 16 shifts show poorly."""
    model = fq.FunctionModel(lambda index, xi: np.exp(0.3 * xi[:, 0] - 0.045), 1)
    results = [fq.estimate(model, 1e-3, seed=seed) for seed in SEEDS]
    assert root_mean_square([(result.mean - 1) / result.rmse for result in results]) < 1.2


LAW = stats.lognorm(0.3, scale=np.exp(-(0.3**2) / 2))


@pytest.mark.parametrize(
    "method",
    ["mlqmc", *(pytest.param(name, marks=pytest.mark.slow) for name in ("mc", "mlmc", "adaptive-mimc"))],
)
def test_the_other_statistics(method):
    model = biased_lognormal([geometric] * (2 if "mi" in method else 1), noise=0.1)
    exact = [LAW.var(), LAW.std(), LAW.ppf(0.5), LAW.ppf(0.95), LAW.sf(1.5), LAW.cdf(0.8), LAW.pdf(1.0)]
    found = []
    for seed in SEEDS:
        r = fq.estimate(model, 1e-2, method=method, seed=seed)
        found.append(
            [
                r.variance,
                r.std,
                r.quantile(0.5),
                r.quantile(0.95),
                r.exceedance(1.5),
                r.cdf(0.8),
                r.density(1.0),
            ]
        )
    values, errors = np.transpose([list(map(tuple, row)) for row in found], (2, 0, 1))
    ratios = np.median(errors, axis=0) / root_mean_square(values - exact)
    assert (ratios > 0.5).all(), ratios
    assert (ratios < 6).all(), ratios


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
@pytest.mark.parametrize(
    ("target", "read", "exact"),
    [
        (fq.StandardDeviation(), lambda result: result.std, LAW.std()),
        (fq.Exceedance(1.5), lambda result: result.exceedance(1.5), LAW.sf(1.5)),
    ],
)
def test_a_tolerance_aimed_at_another_statistic(method, target, read, exact):
    model, tol = biased_lognormal([geometric], noise=0.1), 8e-3
    results = [fq.estimate(model, tol, method=method, target=target, seed=seed) for seed in SEEDS]
    assert all(result.converged for result in results)
    assert root_mean_square([read(result).value - exact for result in results]) <= 1.1 * tol
