"""The quadratic control variate, against exact means."""

import numpy as np
import pytest
from scipy import stats
from support import run_cli, run_python

import fenicsuq as fq
from fenicsuq.estimators.control import misfit, regress
from fenicsuq.handle import behind
from fenicsuq.sampling.inputs import from_uniform
from fenicsuq.sampling.points import Stream
from fenicsuq.sampling.probes import STEP_TEST, STEPS, Cubature, ScaledSamples, StepTest

INPUTS = 30
MODES = (
    0.1
    * np.cos(np.outer(np.arange(1, INPUTS + 1), np.linspace(0.1, 3, 8)))
    / np.arange(2, 32)[:, None] ** 0.5
)
COVARIANCE = MODES.T @ MODES
FLAT = np.full(INPUTS, INPUTS**-0.5)
LAWS = {
    fq.NormalInputs(): stats.norm(),
    fq.TruncatedNormalInputs(1.5): stats.truncnorm(-1.5, 1.5),
    fq.UniformInputs(1, 4): stats.uniform(1, 3),
}


def smooth(xi):
    """The mean of a lognormal field at eight places. Its own mean is 1."""
    return np.exp(xi @ MODES - COVARIANCE.diagonal() / 2).mean(axis=1)


def one_level(function, **options):
    return fq.FunctionModel(lambda _, xi: function(xi), INPUTS, batch_size=1024, **options)


def probes_of(result, kind):
    return {
        term.finest: held.seen
        for term, held in behind(result).run.samples.items()
        if isinstance(term.probe, kind)
    }


def probed(probe, law, dimension):
    stream = Stream(3, (0,))

    def samples(rows):
        return from_uniform(law, np.random.default_rng(0).uniform(size=(rows.stop, dimension))[rows.start :])

    return probe.inputs(range(probe.size), law, stream, samples)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("dimension", [1, 2, 7, 64])
def test_the_cubature_has_the_first_three_moments_of_the_scaled_samples(law, dimension):
    points = probed(Cubature(0.125, 2 * dimension), law, dimension)
    moved = (points - LAWS[law].mean()) / (0.125 * LAWS[law].std())
    assert np.allclose(moved[::2], -moved[1::2])
    assert np.allclose(moved.T @ moved / len(moved), np.eye(dimension))
    assert (LAWS[law].pdf(points) > 0).all()


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: x[:, 0] ** 4, lambda step: 3 * step**4),
        (lambda x: np.abs(x[:, 0]), lambda step: np.sqrt(2 / np.pi) * step),
        (lambda x: np.abs(x[:, 0] * x[:, 1]), lambda step: 2 / np.pi * step**2),
        (lambda x: 1e-9 * np.cos(1e9 * x[:, 0]), lambda step: 0),
    ],
    ids=["quartic", "kink", "product of kinks", "noise"],
)
@pytest.mark.parametrize("dimension", [2, 40])
def test_the_misfit_bounds_the_error_of_the_cubature(function, exact, dimension):
    law = fq.NormalInputs()
    bounds = misfit(function(probed(STEP_TEST, law, dimension))[:, None])[:, 0]
    means = [function(probed(Cubature(step, 2 * dimension), law, dimension)).mean() for step in STEPS]
    assert (np.abs(np.subtract(means, [exact(step) for step in STEPS])) < bounds).all()


def test_the_note_states_no_gain_that_is_only_the_reciprocal_of_round_off():
    result = fq.estimate(one_level(lambda xi: xi[:, 0] ** 2 + xi[:, 1] * xi[:, 2]), 1e-3)
    assert "about 1,000 times or more on level 0;" in result.notes[-1]


def test_a_cubic_has_no_misfit():
    x = probed(STEP_TEST, fq.NormalInputs(), 5)
    assert misfit((x[:, 0] + x[:, 1] * x[:, 2] + x[:, 3] ** 3)[:, None]).max() < 1e-15


def test_the_fitted_multiple_adds_no_bias_where_a_fit_to_all_shifts_would():
    errors = np.random.default_rng(0).exponential(size=(16, 40_000)) - 1
    own = errors + 0.3 * (errors**2 - 1)
    fit = regress(own, errors, np.zeros(40_000), np.zeros(40_000))
    centred = errors - errors.mean(axis=0)
    usual = own.mean(axis=0) - (centred * own).sum(axis=0) / (centred**2).sum(axis=0) * errors.mean(axis=0)
    assert abs(fit.mean.mean()) < 4 * stats.sem(fit.mean) < abs(usual.mean()) / 4


def test_it_saves_work_with_an_honest_error_on_the_mean_and_the_deviation():
    runs = [fq.estimate(one_level(smooth), 4e-6, seed=seed) for seed in range(12)]
    plain = fq.estimate(one_level(smooth), 4e-6, control_variate=False)
    assert all(run.converged for run in runs)
    assert np.mean([run.cost for run in runs]) < plain.cost / 5
    assert np.sqrt(np.mean([((run.mean - 1) / run.rmse) ** 2 for run in runs])) < 1.5

    exact = np.sqrt(np.expm1(COVARIANCE).mean())
    assert np.sqrt(np.mean([((run.std.value - exact) / run.std.error) ** 2 for run in runs])) < 1.5
    same_samples = fq.estimate(one_level(smooth), samples=runs[0].indices[0].samples)
    assert runs[0].std.error < same_samples.std.error / 2
    assert "control variate cut" in runs[0].notes[-1]


def test_quantiles_exceedances_and_the_density_gain_with_honest_errors():
    model = one_level(lambda xi: np.exp(0.1 * xi @ FLAT + 0.003 * xi[:, 0] * xi[:, 1]))
    many = np.random.default_rng(0).standard_normal((2, 4_000_000)) / np.sqrt(INPUTS)
    rest = np.sqrt(1 - 2 / INPUTS) * stats.norm.ppf((np.arange(many.shape[1]) + 0.5) / many.shape[1])
    truth = np.exp(0.1 * (rest + many.sum(axis=0)) + 0.003 * INPUTS * many.prod(axis=0))
    exact = [np.quantile(truth, 0.9), np.mean(truth > 1.05), np.mean(np.abs(truth - 1.1) < 0.005) / 0.01]

    def figures(result):
        return [tuple(result.quantile(0.9)), tuple(result.exceedance(1.05)), tuple(result.density(1.1))]

    runs = [fq.estimate(model, 4e-6, seed=seed) for seed in range(12)]
    plain = [fq.estimate(model, samples=run.indices[0].samples, seed=seed) for seed, run in enumerate(runs)]
    (values, errors), (plain_values, _) = (
        np.transpose([*map(figures, some)], (2, 0, 1)) for some in (runs, plain)
    )
    realised, without = (np.sqrt(np.mean((found - exact) ** 2, axis=0)) for found in (values, plain_values))
    assert (realised < 1.5 * np.sqrt(np.mean(errors**2, axis=0))).all()
    assert (realised < without / [2, 2, 1]).all()


def test_a_targeted_deviation_gains_too():
    target = fq.StandardDeviation()
    on, off = (fq.estimate(one_level(smooth), 6e-5, target=target, control_variate=c) for c in (True, False))
    assert on.cost < off.cost / 2
    assert abs(on.std.value - np.sqrt(np.expm1(COVARIANCE).mean())) < 3 * on.std.error


@pytest.mark.parametrize("law", LAWS)
def test_a_quadratic_is_integrated_to_round_off_under_each_law(law):
    result = fq.estimate(one_level(lambda xi: (xi @ FLAT) ** 2, inputs=law), 1e-6)
    assert abs(result.mean - LAWS[law].var() - INPUTS * LAWS[law].mean() ** 2) < min(3 * result.rmse, 1e-6)
    assert result.cost < 1000


def test_each_level_and_each_output_decides_for_itself():
    def f(index, xi):
        rough = 2e-3 * np.abs(xi[:, 3])
        return np.column_stack([smooth(xi) * (1 + 30.0 ** -(index[0] + 1)), 1 + 1e-2 * rough])

    result = fq.estimate(fq.FunctionModel(f, INPUTS, (8,), batch_size=1024), 4e-6)
    assert (np.abs(result.mean - [1, 1 + 2e-5 * np.sqrt(2 / np.pi)]) < 3 * result.rmse).all()
    assert (0,) in probes_of(result, ScaledSamples)
    assert result.indices[-1].index not in probes_of(result, StepTest)
    assert np.allclose(sum(row.mean for row in result.indices), result.mean, rtol=1e-14, atol=0)
    found = behind(result).mean
    assert found.moments[found.summands[0]].control.is_used.tolist() == [True, False]


def fails_near_the_centre(xi):
    if (np.abs(xi).max(axis=1) < 0.1).any():
        raise ZeroDivisionError
    return smooth(xi)


@pytest.mark.parametrize(
    "function",
    [
        lambda xi: smooth(xi) + 3e-3 * np.abs(xi @ FLAT),
        lambda xi: smooth(xi) + 3e-3 * np.abs(xi[:, 7] * xi[:, 9]),
        lambda xi: smooth(xi) + 0.03 * (xi @ FLAT > 0.5),
        lambda xi: smooth(xi) + 1e-6 * np.sin(1e9 * xi[:, 0] + 1),
        lambda xi: np.where(xi.any(axis=1), smooth(xi), np.nan),
        fails_near_the_centre,
    ],
    ids=["kink", "product of kinks", "jump", "noise", "NaN at the centre", "raises"],
)
def test_where_it_cannot_help_it_loses_little_and_changes_no_digit(function):
    on, off = (fq.estimate(one_level(function), 1.5e-5, control_variate=c) for c in (True, False))
    assert off.cost < on.cost <= 1.1 * off.cost
    assert (on.mean, on.rmse) == (off.mean, off.rmse)
    assert not any("skipped" in note for note in on.notes)


def test_the_far_tail_of_one_skewed_input_is_counted():
    model = fq.FunctionModel(lambda _, xi: np.exp(0.5 * xi - 0.125), 1, batch_size=4096)
    runs = [fq.estimate(model, 1e-4, seed=seed) for seed in range(12)]
    assert any(probes_of(run, ScaledSamples) for run in runs)
    assert np.sqrt(np.mean([((run.mean - 1) / run.rmse) ** 2 for run in runs])) < 1.5


@pytest.mark.parametrize("options", [{"shifts": 8}, {"points": "sobol"}, {"control_variate": False}])
def test_it_needs_tent_points_enough_shifts_and_consent(options):
    assert not probes_of(fq.estimate(one_level(smooth), 3e-5, **options), StepTest)


def test_a_switch_that_is_no_truth_value_is_refused():
    with pytest.raises(fq.InputError, match="control_variate must be True or False"):
        fq.estimate(one_level(smooth), 1e-3, control_variate="no")


class Killed(BaseException): ...


@pytest.mark.parametrize("solves", [200, 350, 420, 500])
def test_a_store_resumes_to_the_same_digits_and_keeps_the_models_own_outputs(solves, tmp_path):
    budget = {"left": np.inf}

    def mortal(_, xi):
        budget["left"] -= len(xi)
        if budget["left"] < 0:
            raise Killed
        return smooth(xi)

    model, store = fq.FunctionModel(mortal, INPUTS, batch_size=16), tmp_path / "run.db"
    whole = fq.estimate(model, 4e-6)
    budget["left"] = solves
    with pytest.raises(Killed):
        fq.estimate(model, 4e-6, store=store)
    partial = fq.load(store)
    assert not partial.converged
    assert abs(partial.mean - 1) < 4 * partial.rmse

    budget["left"] = np.inf
    for result in (fq.estimate(model, 4e-6, store=store), fq.load(store)):
        assert (result.mean, result.rmse, *result.std) == (whole.mean, whole.rmse, *whole.std)
    plain = fq.estimate(model, samples=whole.indices[0].samples)
    (term,) = behind(plain).run.samples
    assert np.array_equal(behind(result).run.samples[term].values, behind(plain).run.samples[term].values)


MODEL = """
import numpy as np, fenicsuq as fq
model = fq.FunctionModel(lambda i, xi: np.exp(0.03 * xi).mean(axis=1) * (1 + 30.0 ** -i[0]), 20, (9,))
"""


def test_the_digits_are_the_same_on_two_ranks(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    script = (
        "from model import *; r = fq.estimate(model, 1e-6); print(f'{r.mean} {r.rmse} {r.notes}|', end='')"
    )
    (alone, _), (*both, _) = (
        run_python("-c", script, ranks=n, cwd=tmp_path).stdout.split("|") for n in (1, 2)
    )
    assert both == [alone, alone]
    assert "The control variate cut" in alone


@pytest.mark.slow
def test_the_command_uses_it_and_can_switch_it_off(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    command = "run", tmp_path / "model.py", "--tol", 1e-6
    assert "control variate" in run_cli(*command).stdout
    assert "control variate" not in run_cli(*command, "--no-control-variate").stdout


@pytest.mark.slow
def test_the_beam_agrees_with_a_run_without_it():
    beam = fq.built_in("beam")
    on, off = (fq.estimate(beam, 2e-7, index=1, control_variate=c, seed=int(c)) for c in (True, False))
    assert on.cost < off.cost / 3
    assert (np.abs(on.mean - off.mean) <= 4 * np.hypot(on.rmse, off.rmse)).all()
