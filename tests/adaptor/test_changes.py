"""A model must not change under the user: neither by other threads, nor by a variable that it reads."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType, SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from adaptor_support import COVARIANCE, lognormal, plate, solve, square
from dolfinx import fem, mesh
from support import ROOT, run_python

import fenicsuq as fq
from fenicsuq.fem.adaptor.watch import Watch

LEVELS = fq.h_hierarchy(square(), 2)
SOURCE = 1.0


def heated(source, **options):
    return fq.ufl_model(LEVELS, **{"k": lognormal()} | options)(lambda level, k: plate(level, k, source()))


def read_global():
    return SOURCE


@pytest.mark.parametrize("route", ["batched", "general"])
def test_a_global_that_changes_between_runs_has_its_new_value_on_every_level(route, monkeypatch):
    model, expected = heated(read_global, route=route), heated(lambda: 3.0)
    solve(model, (0,))
    monkeypatch.setitem(globals(), "SOURCE", 3.0)
    for index in (0,), (1,):
        np.testing.assert_allclose(solve(model, index, 2), solve(expected, index, 2), rtol=1e-10)


def test_a_store_refuses_the_changed_model_and_resumes_once_the_change_is_undone(tmp_path):
    data = {"source": 1.0}
    run = partial(
        fq.estimate, heated(lambda: data["source"]), method="mlmc", samples=4, store=tmp_path / "a.db"
    )
    first = run()
    data["source"] = 2.0
    with pytest.raises(fq.InputError, match="another model"):
        run()
    data["source"] = 1.0
    assert np.array_equal(run().mean, first.mean)


def test_a_value_that_an_own_loop_or_a_field_has_built_in_follows_too():
    data = {"factor": 1.0, "mean": 1.0}
    k = fq.RandomField(COVARIANCE, fq.Gaussian(lambda x: data["mean"] + 0 * x[:, 0], 0.1), terms=2)

    @fq.ufl_model(LEVELS, k=k)
    def model(level, k):
        scaled = level.constant(factors[0]) * k * level.dx
        return lambda: {"q": float(scaled)}

    factors = np.ones(1)
    assert solve(model, (0,)) == pytest.approx(1)
    factors[0] = 2
    assert solve(model, (0,)) == pytest.approx(2)
    data["mean"] = 3
    assert [*solve(model, (0,)), *solve(model, (1,))] == pytest.approx([6, 6])


def test_a_change_in_the_middle_of_a_run_is_refused_only_if_it_matters():
    data = {"source": 1.0, "progress": []}
    for change, is_refused in (({"progress": [1]}, False), ({"source": 2.0}, True)):
        running = heated(lambda: data["source"])._simulator
        running.prepare([(0,)])
        data.update(change)
        if is_refused:
            with pytest.raises(fq.InputError, match="not during one"):
                running.prepare([(1,)])
        else:
            running.prepare([(1,)])


def test_logs_and_buffers_of_the_model_itself_cost_no_new_levels():
    posed, solved, buffer, generator = [], [], np.zeros(1), np.random.default_rng(0)

    @fq.ufl_model(LEVELS, t=fq.RandomParameter(fq.Gaussian()))
    def model(level, t):
        posed.append((level, fem.Function(level.space), generator.normal()))

        def run():
            buffer[0] = t.value
            solved.append(buffer[0])
            return {"t": buffer[0]}

        return run

    for _ in range(3):
        assert fq.evaluate(model, xi := generator.normal(size=(2, 1))) == pytest.approx(xi)
        fq.estimate(model, method="mlmc", samples=4)
    assert len(posed) == 2


@dataclass
class Study:
    load: float = 1.0
    history: list = field(default_factory=list)
    shared = 1.0

    def direct(self):
        return self.load * self.shared

    def through_a_method(self, depth=2):
        return self.through_a_method(depth - 1) if depth else self.direct()

    @property
    def twice(self):
        return 2 * self.load

    def __call__(self):
        return self.twice


@dataclass(slots=True)
class Slotted:
    load: float = 1.0


def changes(monkeypatch):
    """Pairs of a function and a change of what it reads."""
    nested, array, names, module = (
        {"a": [{"b": 1}]},
        np.zeros((400, 400)),
        SimpleNamespace(e=1),
        ModuleType("own"),
    )
    studies, slotted, module.load, count = [Study() for _ in range(5)], Slotted(), 1, 0
    data = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("DG", 0)))
    strided = array[::2, ::3]

    def rebind():
        nonlocal count
        count += 1

    yield lambda: nested["a"], lambda: nested["a"][0].update(b=2)
    yield lambda: array.sum(), lambda: array.put(70_000, 1e-300)
    yield lambda: strided, lambda: array.put(3, 1.0)
    yield lambda: names.e, lambda: setattr(names, "e", 2)
    yield lambda: module.load, lambda: setattr(module, "load", 2)
    yield lambda: pytest.setting, lambda: monkeypatch.setattr(pytest, "setting", 1, raising=False)
    yield lambda: os.environ.get("LOAD"), lambda: monkeypatch.setenv("LOAD", "2")
    yield lambda: slotted.load, lambda: setattr(slotted, "load", 2)
    yield lambda: [count for _ in "a"], rebind
    yield lambda given=nested: given, nested.clear
    yield partial(print, names), lambda: setattr(names, "e", 3)
    yield lambda: data.x.array[0], lambda: data.x.array.fill(1)
    yield studies[0].through_a_method, lambda: setattr(studies[0], "load", 2)
    yield studies[1], lambda: setattr(studies[1], "load", 2)
    yield (lambda one: lambda: vars(one))(studies[2]), lambda: setattr(studies[2], "load", 2)
    yield (lambda one: lambda: one.twice)(studies[3]), lambda: setattr(studies[3], "load", 2)
    yield studies[4].direct, lambda: setattr(Study, "shared", Study.shared + 1)


def test_each_way_to_hold_a_value_is_watched(monkeypatch):
    for number, (function, change) in enumerate(changes(monkeypatch)):
        watch = Watch([function])
        assert not watch.has_changed(), number
        change()
        assert watch.has_changed(), number


def test_what_lies_beside_the_values_that_are_read_is_not_watched():
    study, grid = Study(), square()
    watch = Watch([study.through_a_method, lambda: (study.load, grid, sys.stdout, np.pi)])
    study.history.append(grid.refined().volumes)
    assert not watch.has_changed()


def test_threads_get_the_values_of_a_single_thread():
    def models():
        return [heated(lambda: 1.0, route=route) for route in ("batched", "general")]

    xi = np.random.default_rng(0).normal(size=(6, 24, 6))
    jobs = [(which, rows, index) for rows in xi for which in (0, 1) for index in (0, 1)]

    def work(shared, job):
        return fq.evaluate(shared[job[0]], *job[1:])

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(partial(work, models()), jobs))
    finally:
        sys.setswitchinterval(interval)
    assert np.array_equal(found, list(map(partial(work, models()), jobs)))


@pytest.mark.slow
def test_threads_may_compile_estimate_check_and_write_at_once(tmp_path):
    script = """
import os, sys, threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from adaptor_support import *
os.chdir(sys.argv[1])
os.environ["FENICSUQ_CACHE"] = str(Path("cache").absolute())
def jobs(tag):
    for n in "auto", "general":
        m = fq.ufl_model(fq.h_hierarchy(square(), 2), k=lognormal(), route=n)(plate)
        yield lambda m=m, n=n: fq.estimate(m, method="mlmc", samples=64, store=f"{tag}{n}.db").mean.tolist()
        yield lambda m=m, n=n: fq.write_fields(f"{tag}{n}", m, samples=8)[0].read_bytes()
        yield lambda m=m: fq.check(m, samples=32).pilot.mean.tolist()
        yield lambda m=m: fq.solve(m)
with ThreadPoolExecutor(8) as pool:
    running, folders = [pool.submit(job) for job in jobs("threads")], set()
    while not all(job.done() for job in running):
        folders.add(os.getcwd())
        threading.Event().wait(0.02)
assert folders == {os.getcwd()}, folders
assert [job.result() for job in running] == [job() for job in jobs("alone")]
"""
    run_python("-c", script, tmp_path, cwd=ROOT / "tests")
