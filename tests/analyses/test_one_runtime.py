"""Pilots and runs share one executor: its time limit, its store and its rules for failed solves."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from rare_problems import PROBLEMS
from scipy.special import ndtr

import fenicsuq as fq
from fenicsuq.analyses.record import Record
from fenicsuq.analyses.study import AnalysisModel, Study

ANALYSES = {
    "estimate": lambda model, **options: fq.estimate(model, 1e-3, **options),
    "probability": lambda model, **options: fq.probability(model, 3.0, **options),
    "sensitivity": lambda model, **options: fq.sensitivity(model, tol=0.05, **options),
}


class Counting:
    """A callable object, which a store knows by its outputs alone."""

    def __init__(self, function, seconds=0.0):
        self.function, self.seconds, self.solves = function, seconds, 0

    def __call__(self, index, xi):
        self.solves += len(xi)
        time.sleep(self.seconds * len(xi))
        return self.function(index, xi)


def curved(index, xi):
    return xi[:, 0] + 0.1 * xi[:, 1] ** 2 + 0.3 * 4.0 ** -index[0]


@pytest.mark.parametrize("name", ANALYSES)
def test_a_time_limit_cuts_the_batches_of_a_slow_function(name):
    slow = Counting(lambda index, xi: xi.sum(axis=1), seconds=0.05)
    result = ANALYSES[name](fq.FunctionModel(slow, 2, batch_size=10**6), max_seconds=0.3)
    assert not result.converged and "time limit" in result.message
    assert slow.solves <= 0.3 / 0.05 + 2  # A busy machine only makes them fewer.


@pytest.mark.parametrize("name", ANALYSES)
def test_a_time_limit_that_is_not_reached_changes_no_digit(name):
    model = fq.FunctionModel(curved, 2, 6)
    limited, free = ANALYSES[name](model, max_seconds=1e4), ANALYSES[name](model)
    assert np.array_equal(limited.value, free.value) and np.array_equal(limited.error, free.error)


@pytest.mark.parametrize("name", ["probability", "sensitivity"])
def test_jobs_with_no_time_at_all_end_with_the_answer_of_one_long_job(name, tmp_path):
    model, store = fq.FunctionModel(lambda index, xi: xi[:, 0] + 0.1 * xi[:, 1], 2), tmp_path / "run.db"
    first = ANALYSES[name](model, store=store, max_seconds=1e-9)
    assert "pilot is not finished" in first.message and "pilot is not finished" in fq.load(store).message
    for _ in range(500):
        if (result := ANALYSES[name](model, store=store, max_seconds=1e-9)).converged:
            break
    whole = ANALYSES[name](model)
    assert result.converged and result.cost == whole.cost
    assert result.value == pytest.approx(whole.value, rel=1e-9)


def test_a_stopped_pilot_solves_nothing_twice_and_ends_as_if_undisturbed(tmp_path):
    problem, calls = PROBLEMS["concave"], itertools.count()

    def stopping(index, xi):
        if next(calls) in (20, 40, 60):
            raise KeyboardInterrupt
        return problem.on_level(index, xi)

    plain, stopped = Counting(problem.on_level), Counting(stopping)
    whole = fq.probability(fq.FunctionModel(plain, problem.inputs, 8), problem.limit)
    model = fq.FunctionModel(stopped, problem.inputs, 8)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            fq.probability(model, problem.limit, store=tmp_path / "p.db")
    resumed = fq.probability(model, problem.limit, store=tmp_path / "p.db")
    assert (resumed.value, resumed.error, resumed.cost) == (whole.value, whole.error, whole.cost)
    assert stopped.solves < plain.solves + 500 < 1.1 * plain.solves


def test_a_store_knows_its_question_from_the_first_solve(tmp_path):
    model, store = fq.FunctionModel(lambda index, xi: xi[:, 0], 1), tmp_path / "p.db"
    fq.probability(model, 6, store=store, max_seconds=1e-9)
    with pytest.raises(fq.InputError, match="another question"):
        fq.probability(model, 2, store=store)
    assert fq.probability(model, 6, store=store).value == pytest.approx(ndtr(-6), rel=0.01)


def test_two_questions_at_once_never_share_a_store(tmp_path):
    def ask(limit):
        model = fq.FunctionModel(Counting(lambda index, xi: xi[:, 0], 1e-5), 1)
        try:
            return fq.probability(model, limit, store=tmp_path / "p.db").value / ndtr(-limit)
        except fq.InputError as refusal:
            assert "in use" in str(refusal) or "another question" in str(refusal)

    with ThreadPoolExecutor(2) as threads:
        assert [ratio for ratio in threads.map(ask, (6, 2)) if ratio is not None] == [pytest.approx(1, 0.01)]


def test_a_limit_that_is_never_reached_is_stored_too(tmp_path):
    function = Counting(lambda index, xi: np.tanh(xi[:, 0]))
    first = fq.probability(fq.FunctionModel(function, 2), 2, store=tmp_path / "p.db")
    function.solves = 0
    again = fq.probability(fq.FunctionModel(function, 2), 2, store=tmp_path / "p.db")
    assert function.solves < 50 and repr(again).count("never reached")
    assert first.error == again.error == fq.load(tmp_path / "p.db").error


@pytest.mark.parametrize("before", [14.0, 30.0])
def test_a_way_to_fail_that_changes_far_from_the_median_is_noticed(before, tmp_path):
    strengths, store = {"shear": before}, tmp_path / "p.db"
    model = fq.FunctionModel(lambda i, xi: np.minimum(4.5 - xi[:, 0], strengths["shear"] - 3 * xi[:, 1]), 2)
    first = fq.probability(model, below=0, store=store)
    stored, strengths["shear"] = store.read_bytes(), 9.0
    with pytest.raises(fq.InputError, match="differently when solved again"):
        fq.probability(model, below=0, store=store)
    assert store.read_bytes() == stored
    strengths["shear"] = before
    assert fq.probability(model, below=0, store=store).value == first.value


@pytest.mark.parametrize("level", [0, 2])
def test_a_cap_on_the_largest_outputs_of_any_level_is_noticed(level, tmp_path):
    caps = SimpleNamespace(on=[np.inf] * 7)
    model = fq.FunctionModel(lambda index, xi: np.minimum(curved(index, xi), caps.on[index[0]]), 2, 6)
    fq.estimate(model, 1e-3, store=tmp_path / "run.db")
    caps.on[level] = 1.3
    with pytest.raises(fq.InputError, match="differently when solved again"):
        fq.estimate(model, 1e-3, store=tmp_path / "run.db")


@pytest.mark.parametrize("name", ANALYSES)
def test_outputs_that_change_places_are_noticed(name, tmp_path):
    def run(names):
        model = fq.FunctionModel(lambda index, xi: xi + 0.5 * xi[:, ::-1] * [1, 0], 2, outputs=names)
        return ANALYSES[name](model, output="sag", store=tmp_path / "run.db")

    run(["sag", "stress"])
    with pytest.raises(fq.InputError, match="another model"):
        run(["stress", "sag"])


TOLERANT = {
    "estimate": lambda model: fq.estimate(model, 1e-3, skip_failures=True),
    "probability": lambda model: fq.probability(model, 3.0, count_failed_solves=True),
    "sensitivity": lambda model: fq.sensitivity(model, tol=0.02, skip_failures=True),
    "evaluate": lambda model: fq.evaluate(model, [[0, 0], [2, 2]], skip_failures=True),
}


@pytest.mark.parametrize("name", TOLERANT)
@pytest.mark.parametrize("slip", ["undefined", "{}['key']", "None + 1", "np.no_such_function"])
def test_a_programming_error_is_never_a_failed_solve(name, slip):
    def f(index, xi):
        if index[0] >= 2 and (xi[:, 0] > 0.5).any():
            eval(slip)
        return curved(index, xi)

    with pytest.raises(fq.SampleError, match="error in the model's code") as raised:
        TOLERANT[name](fq.FunctionModel(f, 2, 6))
    assert isinstance(raised.value.__cause__, NameError | KeyError | TypeError | AttributeError)


def test_a_level_on_which_nothing_solves_is_no_certain_failure():
    model = fq.FunctionModel(lambda index, xi: curved(index, xi + np.zeros(2 + (index[0] > 2))), 2, 6)
    with pytest.raises(fq.SampleError, match=r"(?s)level 3 failed.*broadcast.*ordinary samples"):
        fq.probability(model, 3.0, rtol=0.01, count_failed_solves=True)


@pytest.mark.parametrize("name", ANALYSES)
def test_all_results_have_the_same_parts_and_report_the_call_as_it_was(name, tmp_path):
    model = fq.FunctionModel(lambda i, xi: np.c_[1e3 * xi[:, 1], curved(i, xi)], 2, 6, outputs=["a", "b"])
    call = {"probability": lambda **more: fq.probability(model, 3.0, **more)}.get(
        name, lambda **more: getattr(fq, name)(model, **more)
    )
    result = call(output="b", tol=1e-4, rtol=0.2, seed=1, cost=lambda index: 3.0 ** index[0], max_seconds=99)
    assert result.converged and result.cost > 0 and isinstance(result.notes, tuple)
    assert np.all(result.error <= np.maximum(1e-4, 0.2 * np.abs(result.value)))
    result.write_report(tmp_path / "page.html")
    lines = (tmp_path / "page.html").read_text().splitlines()
    assert {"  tol: 0.0001", "  rtol: 0.2", "  max_seconds: 99"} <= set(lines)
    assert any(f"wall time: {result.seconds:.1f} s" in line for line in lines)


@dataclass(frozen=True, kw_only=True)
class Centre(Record):
    KIND = "second moment"
    centre: float = 0.0

    def asked(self):
        return self.subject


class Squares(AnalysisModel):
    def outputs(self, indices, batch):
        return self.solve(indices, batch)[:, :, None] ** 2


def second_moment(model, tol, **options):
    """A whole analysis, with no word of levels, ranks or stores."""
    with Study(model, None, 0, tol, None, **options) as study:
        asked = Centre(subject=study.subject)
        return study.run(Squares(study, study.settle(asked, lambda pilot: replace(asked))), tol)


def test_a_new_analysis_keeps_the_directions_of_its_model():
    def f(index, xi):
        return xi[:, 0] * (1 + 4.0 ** -index[0] + 0.01 * 4.0 ** -index[1])

    result = second_moment(fq.FunctionModel(f, 1, (9, 9)), 2e-3, method="adaptive-miqmc")
    squared = fq.FunctionModel(lambda index, xi: f(index, xi) ** 2, 1, (9, 9))
    direct = fq.estimate(squared, 2e-3, method="adaptive-miqmc", extrapolate=False)
    assert result.converged and abs(result.value - 1) < 3 * result.error
    assert [row.index for row in result.indices] == [row.index for row in direct.indices]
    assert any(first != second for first, second in (row.index for row in result.indices))


def test_a_new_analysis_keeps_the_control_variate():
    model = fq.FunctionModel(lambda index, xi: np.exp(0.025 * xi.mean(axis=1) * 50**0.5), 50)
    with_it, without = (second_moment(model, 1e-6, control_variate=wish) for wish in (True, False))
    assert with_it.converged and abs(with_it.value - np.exp(0.05**2 / 2)) < 3e-6
    assert with_it.cost < without.cost / 3


@pytest.mark.parametrize("method", ["mlqmc", "adaptive-miqmc", "mimc"])
def test_a_probability_by_a_method_in_several_directions(method):
    model = fq.FunctionModel(
        lambda i, xi: xi[:, 0] * (1 - 0.1 * 4.0 ** -i[0]) - 0.3 * 4.0 ** -i[1], 2, (7, 6)
    )
    result = fq.probability(model, 4.0, method=method)
    assert result.converged and abs(result.value - ndtr(-4)) < 3.5 * result.error
