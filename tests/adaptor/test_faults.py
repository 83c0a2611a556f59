"""What goes wrong with DOLFINx in a loop: communicators, memory, the form cache and several ranks."""

import os
import signal
import subprocess
import time

import numpy as np
import pytest
from adaptor_support import level_of, lognormal, plate, solve, square
from dolfinx import fem
from support import ROOT, python_command, run_python

import fenicsuq as fq

PRELUDE = """
from mpi4py import MPI
from adaptor_support import *
from dolfinx import fem
def model(route="auto", levels=2):
    return fq.ufl_model(fq.h_hierarchy(square(), levels), k=lognormal(), route=route)(plate)
"""


def run(script, cache=None, **options):
    environment = os.environ | ({"FENICSUQ_CACHE": str(cache)} if cache else {})
    return run_python("-c", PRELUDE + script, cwd=ROOT / "tests", env=environment, **options).stdout


@pytest.mark.parametrize("count", [100, pytest.param(3000, marks=pytest.mark.slow)])
def test_models_give_their_communicators_back(count):
    """Even when each lies in a reference cycle and Python's own collector never runs."""
    script = f"""
import gc
gc.disable()
def free_communicators():
    held = []
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)
before, fewest = free_communicators(), 5000
for number in range({count}):
    one = model("general" if number % 2 else "batched")
    one.itself = one
    solve(one, (0,))
    if number % 50 == 49:
        fewest = min(fewest, free_communicators())
del one
gc.collect()
print(before, fewest, free_communicators())
"""
    before, fewest, after = map(int, run(script).split())
    assert fewest > before / 2
    assert after >= before - 10


@pytest.mark.parametrize("count", [150, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_sweep_may_keep_all_its_models(count):
    script = f"""
def with_source(source):
    route = "general" if source % 2 else "batched"
    return fq.ufl_model(fq.h_hierarchy(square(), 1), route=route)(lambda level: plate(level, 1, source))
models = [with_source(source) for source in range(1, {count} + 1)]
heats = np.array([solve(one)[0] for one in (*models, *models[:30])])
np.testing.assert_allclose(heats / heats[0], np.r_[1:{count} + 1, 1:31])

sources = [1.0]
late = fq.ufl_model(fq.h_hierarchy(square(), 1))(lambda level: plate(level, 1, sources[-1]))
solve(late), sources.append(2.0), [solve(one) for one in models[:150]]
np.testing.assert_allclose(solve(late)[0], heats[1])
"""
    run(script)


@pytest.mark.slow
def test_one_model_may_have_more_levels_than_there_are_communicators_for():
    script = """
stepped = fq.ufl_model(fq.h_hierarchy(square(), 1), load_steps=range(1, 201), route="general")
one = stepped(lambda level: plate(level, 1, level.load_steps))
heats = np.array([solve(one, (0, step))[0] for step in (*range(200), 1)])
np.testing.assert_allclose(heats / heats[0], np.r_[1:201, 2])
"""
    run(script)


def test_field_samples_can_be_kept_by_the_thousand():
    kept = []

    @fq.ufl_model(fq.h_hierarchy(square(), 1), k=lognormal())
    def keeper(level, k):
        return lambda: kept.append(k.copy()) or {"first": k.x.array[0]}

    outputs = solve(keeper, samples=5000)
    assert np.array_equal([field.x.array[0] for field in kept[-5000:]], outputs[:, 0])


@pytest.mark.parametrize("route", ["batched", pytest.param("general", marks=pytest.mark.slow)])
def test_memory_is_flat_over_100_000_solves(route):
    script = f"""
import resource
one, peaks = model({route!r}), []
for batches in (10, 1000):
    for seed in range(batches):
        solve(one, (0,), 100, seed)
    peaks.append(int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize())
print(peaks[1] - peaks[0])
"""
    assert int(run(script)) < 2e6  # 20 bytes a solve


@pytest.mark.parametrize("who", ["MPI.COMM_WORLD.rank == 1", "True"], ids=["one rank", "all ranks"])
def test_ranks_reach_a_new_level_with_an_empty_form_cache(who, tmp_path):
    script = f"""
heat = solve(model("general"))[0] if {who} else None
print(*set(MPI.COMM_WORLD.gather(heat) or ()) - {{None}}, end="")
"""
    expected = solve(fq.ufl_model(fq.h_hierarchy(square(), 2), k=lognormal())(plate))[0]
    assert float(run(script, tmp_path, ranks=2)) == pytest.approx(expected, rel=1e-10)
    assert len(list(tmp_path.glob("forms/*/*.so"))) == 3


def test_a_kill_during_compilation_leaves_nothing_that_stalls(tmp_path):
    script = """
level = level_of(fq.h_hierarchy(square(), 1))
print(fem.assemble_scalar(level.compile(level.x[0] * level.dx)))
"""
    environment = os.environ | {"FENICSUQ_CACHE": str(tmp_path)}
    command = python_command("-c", PRELUDE + script)
    with subprocess.Popen(command, cwd=ROOT / "tests", env=environment, start_new_session=True) as victim:
        while not list(tmp_path.glob("forms/*/*.c")):
            assert victim.poll() is None
            time.sleep(0.002)
        os.killpg(victim.pid, signal.SIGKILL)
    assert not list(tmp_path.glob("forms/*/*.cached"))
    assert float(run(script, tmp_path)) == pytest.approx(0.5)


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path / "file"))
    level = level_of(fq.h_hierarchy(square(), 1))
    assert fem.assemble_scalar(level.compile(level.x[0] * level.dx)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "function", ["everything", pytest.param("nonlinear_diffusion", marks=pytest.mark.slow)]
)
def test_a_sample_shared_by_two_ranks_equals_that_of_one(function):
    script = f"""
from adaptor.test_routes import model_of, {function}
one = model_of({function})
xi = inputs(one, (0,), 2)
shared, alone = (one._simulator.evaluate([(0,)], Batch(xi, comm=comm)) for comm in (MPI.COMM_WORLD, None))
np.testing.assert_allclose(shared, alone, rtol=1e-9)
assert one._simulator.set_ups.at((0,), MPI.COMM_WORLD).level.comm.size == 2

unreduced = fq.ufl_model(fq.h_hierarchy(square(), 1))(lambda level: lambda: dict(rank=level.comm.rank))
try:
    unreduced._simulator.evaluate([(0,)], Batch(np.empty((1, 0)), comm=MPI.COMM_WORLD))
except fq.InputError as error:
    print(error)
"""
    assert run(script, ranks=2).count("reduce them over level.comm") == 2
