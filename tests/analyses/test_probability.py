"""Small probabilities of plain functions, against exact values."""

import numpy as np
import pytest
from rare_problems import PROBLEMS, along_all, either
from scipy import special, stats
from scipy.special import ndtr

import fenicsuq as fq


def single(function, count, **options):
    return fq.FunctionModel(lambda index, xi: function(xi), count, **options)


def assert_right(result, exact):
    assert result.converged, result.message
    assert abs(result.value - exact) < 3.5 * result.error <= 3.5 * 0.1 * result.value


@pytest.mark.parametrize(
    ("name", "modes"),
    [
        ("lognormal", 1),
        ("convex in 500 inputs", 1),
        ("product, two modes", 2),
        ("three modes in 100 inputs", 3),
        ("four branches", 4),
        ("a mode without warning", 2),
        ("collapse without warning", 2),
        ("band", 1),
        ("yes or no", 1),
        ("sphere", 0),
    ],
)
def test_a_known_probability_and_its_ways_to_fail(name, modes):
    result = PROBLEMS[name].run()
    assert_right(result, PROBLEMS[name].exact)
    assert (result.modes, result.method) == (modes, "lines" if modes else "subset simulation")


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_realised_error_is_within_the_tolerance(name):
    results = [PROBLEMS[name].run(seed=seed) for seed in range(40)]
    errors = np.array([result.value / PROBLEMS[name].exact - 1 for result in results])
    assert sum(result.converged for result in results) >= 38
    assert np.sqrt(np.mean(errors**2)) < 1.15 * 0.1


def rough_and_steep(xi):
    return np.maximum(xi[:, 1:].max(axis=1), 5 + 30 * (xi[:, 0] - 4))


def series_of_terms(index, xi):
    return xi @ np.arange(1.0, xi.shape[1] + 1) ** -1.5


def peak_of_fine_meshes(index, xi):
    """Its second mode never shows in ordinary samples, and on coarse levels not even in rare ones."""
    return np.maximum(xi[:, 0], 4.5 + 5 * (xi[:, 1] * (1 - 0.7 * 3.0 ** -index[0]) - 4.3))


def locking(index, xi):
    return np.exp(0.1 * xi[:, 0] + 0.02 * xi[:, 1] * 2.0 ** -index[0]) * (1 - 0.9 * 3.0 ** -index[0])


AWKWARD = {
    "many branches and a hidden one": (single(rough_and_steep, 30), 5, either(*[ndtr(-5)] * 29, ndtr(-4))),
    "noise": (single(lambda xi: xi[:, 0] + 0.1 * np.sin(1e4 * xi[:, 1]), 5), 4, ndtr(-4 / 1.005**0.5)),
    "an atom at the limit": (single(lambda xi: np.maximum(xi[:, 0] - 4, 0), 5), 0, ndtr(-4)),
    "an island": (single(lambda xi: -np.hypot(xi[:, 0] - 4, xi[:, 1]), 2), -0.5, stats.ncx2(2, 16).cdf(0.25)),
    "a likely event": (single(lambda xi: xi[:, 0] ** 2, 3), 0.01, 2 * ndtr(-0.1)),
    "a certain event": (single(lambda xi: np.exp(xi[:, 0]), 3), -1, 1.0),
    "uniform inputs": (single(lambda xi: xi.sum(axis=1), 4, inputs=fq.UniformInputs()), 3.9, 0.1**4 / 24),
    "small units": (single(lambda xi: 1e-9 * xi[:, 0] + 1e-3, 1), 1e-3 + 7e-9, ndtr(-7)),
    "more inputs on finer levels": (
        fq.FunctionModel(series_of_terms, lambda index: 2 ** index[0], 9),
        5,
        ndtr(-5 / special.zeta(3) ** 0.5),
    ),
    "a mode of fine levels": (fq.FunctionModel(peak_of_fine_meshes, 20, 8), 4.5, ndtr(-4.5) + ndtr(-4.3)),
    "a coarse level that locks": (fq.FunctionModel(locking, 2, 10), np.exp(0.45), ndtr(-4.5)),
    "two directions": (
        fq.FunctionModel(lambda i, xi: xi[:, 0] * (1 - 0.3 * 4.0 ** -i[0]) - 4.0 ** -i[1], 2, (7, 6)),
        4.5,
        ndtr(-4.5),
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_model(name):
    model, limit, exact = AWKWARD[name]
    assert_right(fq.probability(model, limit), exact)


def test_the_design_point_and_form_of_a_plane():
    result = fq.probability(single(lambda xi: 10 - 3 * xi[:, 0] + 4 * xi[:, 2], 3), below=-10)
    assert result.reliability_index == pytest.approx(4, abs=1e-3)
    assert result.form == pytest.approx(ndtr(-4), rel=1e-3)
    assert result.design_point == pytest.approx([2.4, 0, -3.2], abs=1e-2)
    assert tuple(result.limit) == (-10, 0)


def test_a_hierarchy_that_ends_too_coarse_says_so_and_an_index_has_no_bias():
    model = fq.FunctionModel(lambda index, xi: along_all(xi) - 2.0 ** -index[0], 4, 3)
    short = fq.probability(model, 4)
    assert not short.converged and "too coarse" in short.message
    assert_right(fq.probability(model, 4, index=3), ndtr(-4.125))
    assert_right(fq.probability(model, 4, index=0), ndtr(-5))


@pytest.mark.parametrize(
    "name",
    ["three modes in 100 inputs", "a mode without warning", pytest.param("ripples", marks=pytest.mark.slow)],
)
def test_the_limit_for_a_probability(name):
    problem = PROBLEMS[name]
    result = fq.probability(problem.model(), above_with=problem.exact)
    assert result.converged and result.value == problem.exact
    assert abs(result.limit.value - problem.limit) < 3.5 * result.limit.error < 0.15 * problem.limit


def test_the_lower_limit_for_a_probability():
    result = fq.probability(single(lambda xi: np.exp(along_all(xi)), 5), below_with=1e-6, rtol=0.02)
    assert result.converged
    assert abs(result.limit.value - np.exp(special.ndtri(1e-6))) < 3.5 * result.limit.error < 2e-4


@pytest.mark.parametrize(
    ("function", "bound"),
    [
        (lambda xi: np.tanh(xi[:, 0]), 1e-12),
        (lambda xi: 0.1 * xi[:, 0], 1e-12),
        (lambda xi: 0 * xi[:, 0], 3e-3),
    ],
)
def test_a_limit_that_is_never_reached_ends_with_a_bound(function, bound):
    result = fq.probability(single(function, 3), 2)
    assert (result.value, result.converged, result.method) == (0, False, "none")
    assert result.error == pytest.approx(bound, rel=0.05, abs=0) and "never reached" in result.message
    assert result.cost < 20_000
    assert fq.probability(single(function, 3), 2, tol=1e-2).converged
    with pytest.raises(fq.InputError, match="no failure to show"):
        result.plot()


def collapsing(xi):
    if (xi[:, 1] > 3.6).any():
        raise RuntimeError("no equilibrium")
    return xi[:, 0]


def test_a_failed_solve_raises_unless_it_counts_as_a_failure():
    model = single(collapsing, 3)
    with pytest.raises(fq.SampleError, match=r"(?s)no equilibrium.*count_failed_solves") as raised:
        fq.probability(model, 3.8)
    with pytest.raises(fq.SampleError, match="no equilibrium"):
        fq.evaluate(model, raised.value.inputs, raised.value.index)
    result = fq.probability(model, 3.8, count_failed_solves=True)
    assert_right(result, either(ndtr(-3.6), ndtr(-3.8)))
    assert any("counted as failures" in note for note in result.notes)


def test_solves_that_fail_only_far_beyond_the_limit_get_a_note():
    result = fq.probability(single(lambda xi: np.where(np.abs(xi[:, 1]) > 7, np.nan, xi[:, 0]), 2), 4.5)
    assert_right(result, ndtr(-4.5))
    assert any("solves failed" in note for note in result.notes)


def test_a_mode_that_can_be_seen_but_not_followed_is_never_converged():
    model = single(lambda xi: xi[:, 0] + 100 * (xi[:, 1] > 3.2), 1001)
    result = fq.probability(model, 3.2, max_samples=16)
    assert not result.converged and "no warning" in result.message


@pytest.mark.parametrize("name", ["concave", pytest.param("sphere", marks=pytest.mark.slow)])
def test_a_store_resumes_without_a_second_pilot(name, tmp_path):
    problem, store, solves = PROBLEMS[name], tmp_path / "p.db", []

    class Counting:
        def __call__(self, index, xi):
            solves.append(len(xi))
            return problem.on_level(index, xi)

    model = fq.FunctionModel(Counting(), problem.inputs, 8)
    first = fq.probability(model, problem.limit, rtol=0.4, store=store)
    solved = sum(solves)
    solves.clear()
    again, loaded = fq.probability(model, problem.limit, rtol=0.4, store=store), fq.load(store)
    assert sum(solves) < 0.05 * solved
    for result in (again, loaded):
        assert (result.value, result.error, result.converged) == (first.value, first.error, True)
        assert np.array_equal(result.design_point, first.design_point)
    tighter = fq.probability(model, problem.limit, rtol=0.15, store=store)
    assert tighter.converged and tighter.error <= 0.15 * tighter.value
    with pytest.raises(fq.InputError, match="another question"):
        fq.probability(model, problem.limit + 0.1, store=store)
    with pytest.raises(fq.InputError, match="holds a run of probability"):
        fq.sensitivity(model, store=store)
    with pytest.raises(fq.InputError, match="another model"):
        fq.estimate(model, 0.1, store=store)
    with pytest.raises(fq.InputError, match="another model"):
        fq.probability(single(along_all, problem.inputs), problem.limit, store=store)


def test_limits_on_time_and_samples():
    late = PROBLEMS["concave"].run(max_seconds=1e-6)
    assert not late.converged and np.isnan(late.value) and "time limit" in repr(late)
    short = PROBLEMS["concave"].run(rtol=1e-3, max_samples=200)
    assert not short.converged and "limit on samples" in short.message
    assert abs(short.value - PROBLEMS["concave"].exact) < 3.5 * short.error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one of above"),
        ({"above": 1, "below": 0}, "one of above"),
        ({"above": np.nan}, "finite"),
        ({"above_with": 0.9}, "probability from"),
        ({"above": 1, "rtol": 0}, "rtol"),
        ({"above": 1, "rtol": 5}, "below 1"),
        ({"above": 1, "output": None}, r"2 outputs \(sag, stress\)"),
        ({"above": 1, "output": "stres"}, "did you mean 'stress'"),
        ({"above": 1, "method": "mimcc"}, "method"),
        ({"above": 1, "skip_failures": True}, "unknown option"),
        ({"above": 1, "index": 1}, "no index"),
        ({"above": 1, "store": "no/such/folder.db"}, "no folder"),
    ],
)
def test_bad_input_is_refused_before_the_pilot(arguments, message):
    solves = []
    model = single(lambda xi: solves.append(len(xi)) or xi, 2, outputs=["sag", "stress"])
    with pytest.raises(fq.InputError, match=message):
        fq.probability(model, **{"output": "sag", **arguments})
    assert sum(solves) <= 1


def test_exceedance_points_here_when_its_event_is_rare():
    model = single(along_all, 2)
    rare, common = (fq.estimate(model, 1e-2, target=fq.Exceedance(limit)) for limit in (4, 1))
    assert "fenicsuq.probability" in repr(rare) and "fenicsuq.probability" not in repr(common)
    with pytest.raises(fq.InputError, match=r"fenicsuq\.probability"):
        fq.estimate(model, 1e-12, target=fq.Exceedance(3))
