import json
import os
import runpy
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from exact_problems import biased_lognormal, fast, geometric, lognormal
from support import python_command, run_cli, run_python

import fenicsuq as fq
from fenicsuq.runtime.store import Store

HERE = Path(__file__).parent
TOY = HERE / "toy_model.py"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a run é?.db"


def logging_model(log, scale=1.0, max_index=(9,)):
    def f(index, xi):
        log.extend((index, value) for value in xi[:, 0] if len(xi) != 2)  # Two rows are the fingerprint's.
        return scale * lognormal(xi, 0.3) * (1 + fast(index[0]))

    return fq.FunctionModel(f, 5, max_index, batch_size=10**6)


def essence(result):
    return result.mean, result.rmse, result.converged, [(row.index, row.samples) for row in result.indices]


@pytest.mark.parametrize("method", ["qmc", "mlmc", "mlqmc", "adaptive-miqmc"])
def test_the_same_call_solves_only_a_few_samples_again_and_so_does_a_tighter_one(method, store):
    log = []
    first = fq.estimate(logging_model(log), 1e-2, method=method, store=store)
    solved = len(log)
    assert essence(first) == essence(fq.estimate(logging_model([]), 1e-2, method=method))
    assert essence(first) == essence(fq.estimate(logging_model(log), 1e-2, method=method, store=store))
    checks = len(log) - solved
    assert len(set(log)) == solved and 0 < checks < 0.1 * solved
    assert fq.estimate(logging_model(log), 2e-3, method=method, store=store).converged
    assert len(set(log)) == len(log) - 2 * checks > solved


def test_a_finer_level_can_be_added_to_a_stored_run(store):
    assert not fq.estimate(logging_model([], max_index=(2,)), 1e-3, store=store).converged
    assert fq.estimate(logging_model([], max_index=(7,)), 1e-3, store=store).converged


def test_a_loaded_result_is_the_runs(store):
    options = {
        "index_set": fq.TotalDegree((1, 2)),
        "target": fq.Exceedance(1.2),
        "cost": lambda i: 1 + sum(i),
    }
    ran = fq.estimate(biased_lognormal([geometric, fast]), 3e-2, method="miqmc", store=store, **options)
    loaded = fq.load(store)
    assert str(loaded) == str(ran)
    assert (loaded.std, loaded.quantile(0.9), loaded.history) == (ran.std, ran.quantile(0.9), ran.history)


def test_format_1_opens_without_dolfinx_or_mpi(tmp_path):
    shutil.copy(HERE / "format_1.db", tmp_path)
    script = (
        "import sys; sys.modules.update(dolfinx=None, mpi4py=None, ufl=None, petsc4py=None)\n"
        "import fenicsuq as fq\n"
        "result = fq.load('format_1.db'); result.write_report('page.html')\n"
        "print(result.mean, *(row.samples for row in result.indices))"
    )
    mean, *counts = run_python("-c", script, cwd=tmp_path).stdout.split()
    # The same figures, read as docs/store.md says.
    sums, numbers = {}, {}
    with closing(sqlite3.connect(tmp_path / "format_1.db")) as db:
        for indices, count, blob in db.execute(
            "SELECT indices, samples, outputs FROM batches ORDER BY indices"
        ):
            values = np.frombuffer(blob, "<f8").reshape(-1, count)
            level = json.loads(indices)[0][0]
            sums[level] = sums.get(level, 0) + values[0].sum() - values[1:].sum()
            numbers[level] = numbers.get(level, 0) + count
    assert float(mean) == pytest.approx(sum(sums[level] / numbers[level] for level in sums), rel=1e-13)
    assert list(map(int, counts)) == [numbers[level] for level in sorted(numbers)]


def test_format_1_resumes_with_the_samples_that_a_new_run_takes(tmp_path):
    """So the fingerprint, the points and the shifts are still those that the file was made with."""
    shutil.copy(HERE / "format_1.db", tmp_path)
    stored = fq.load(tmp_path / "format_1.db")
    model = runpy.run_path(str(HERE / "toy_model.py"))["model"]()
    resumed = fq.estimate(model, 1e-3, store=tmp_path / "format_1.db")
    assert resumed.converged
    for old in stored.indices:
        new = fq.estimate(model, index=old.index, samples=old.samples).indices[-1]
        assert new.mean == pytest.approx(old.mean, rel=1e-12)


def test_levels_may_be_dropped_unless_they_have_samples(tmp_path):
    model, store = runpy.run_path(str(HERE / "toy_model.py"))["model"], tmp_path / "run.db"
    first = fq.estimate(model(finest=20), 1e-2, store=store)
    (used,) = first.indices[-1].index
    assert fq.estimate(model(finest=used + 1), 1e-2, store=store).mean == first.mean
    with pytest.raises(fq.InputError, match="more levels"):
        fq.estimate(model(finest=used - 1), 1e-2, store=store)


def sql(statement):
    def apply(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(statement)

    return apply


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (sql("PRAGMA user_version = 4"), "newer format"),
        (sql("PRAGMA application_id = 7"), "another program"),
        (sql("UPDATE batches SET outputs = zeroblob(length(outputs)) WHERE rowid = 2"), "damaged"),
        (sql("UPDATE run SET state = replace(state, 'mlqmc', 'mlmc')"), "damaged"),
        (sql("CREATE TRIGGER t AFTER INSERT ON run BEGIN DELETE FROM batches; END"), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: path.write_text("my thesis\n" * 99), "no store"),
    ],
)
def test_a_spoiled_store_is_refused_untouched(spoil, cause, store):
    fq.estimate(logging_model([]), 1e-2, store=store)
    spoil(store)
    before = store.read_bytes()
    for use in (lambda: fq.load(store), lambda: fq.estimate(logging_model([]), 1e-3, store=store)):
        with pytest.raises(fq.InputError, match=cause):
            use()
    assert store.read_bytes() == before


@pytest.mark.parametrize(
    ("scale", "options", "cause"),
    [
        (1 + 1e-12, {}, "another model"),
        (1.0, {"seed": 5}, "seed 0, not 5"),
        (1.0, {"points": "sobol"}, "points"),
    ],
)
def test_the_store_of_another_run_is_refused_untouched(scale, options, cause, store):
    fq.estimate(logging_model([]), 1e-2, store=store)
    before = store.read_bytes()
    with pytest.raises(fq.InputError, match=cause):
        fq.estimate(logging_model([], scale), 1e-3, store=store, **options)
    assert store.read_bytes() == before


def test_a_changed_dictionary_of_parameters_is_another_model(store):
    parameters = {"bias": 1.0}
    model = fq.FunctionModel(lambda index, xi: xi + parameters["bias"] * (4.0 ** -index[0] - 1), 1, (8,))
    fq.estimate(model, 0.1, store=store)
    parameters["bias"] = 2.0
    with pytest.raises(fq.InputError, match="another model"):
        fq.estimate(model, 0.1, store=store)


def test_a_store_in_use_is_refused(store):
    with Store(store, write=True):
        assert "in use" in run_cli("run", TOY, "--store", store, status=2).stderr


def test_a_disk_that_takes_no_more_loses_nothing(store):
    command = ["run", TOY, "--method", "mlmc", "--store", store, "--json", "--tol"]
    before = json.loads(run_cli(*command, 1e-2).stdout)
    size = store.stat().st_size + 50_000
    # A limit on the size of files fails writes as a full disk does. MPI starts first, as it needs large ones.
    script = (
        "import resource, sys; from fenicsuq.cli import main\n"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size})); sys.exit(main())"
    )
    full = run_python("-c", script, *command, 1e-3, status=1)
    assert "disk may be full" in full.stderr
    assert "Traceback" not in full.stderr
    assert fq.load(store).indices[0].samples >= before["indices"][0]["samples"]
    assert json.loads(run_cli(*command, 1e-3).stdout)["converged"]


def start_and_wait_for_samples(arguments, log, calls, ranks=1, naps="0.002"):
    log.write_text("")
    command = python_command("-m", "fenicsuq", *arguments, ranks=ranks)
    environment = {**os.environ, "TOY_LOG": str(log), "TOY_NAPS": naps}
    process = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
    while process.poll() is None and log.read_text().count("\n") < calls:
        time.sleep(0.002)
    return process


@pytest.mark.parametrize(
    ("method", "kills"),
    [("mlqmc", 6), *(pytest.param(name, 25, marks=pytest.mark.slow) for name in ("mlmc", "adaptive-miqmc"))],
)
def test_a_run_killed_at_random_moments_ends_as_if_undisturbed(method, kills, store, tmp_path):
    tol = 1e-3 if method == "mlmc" else 4e-5
    arguments = ["run", TOY, "--tol", tol, "--method", method, "--json", "--quiet"]
    random = np.random.default_rng(0)
    for _ in range(kills):
        with start_and_wait_for_samples(
            [*arguments, "--store", store], tmp_path / "log", random.integers(1, 90)
        ) as run:
            time.sleep(random.uniform(0, 0.02))
            run.kill()
        assert run.returncode == -signal.SIGKILL
    assert "did not finish" in fq.load(store).message
    resumed, plain = (
        json.loads(run_cli(*arguments, *more).stdout) for more in (["--store", store, "-n", 2], [])
    )
    assert (resumed["mean"], resumed["rmse"]) == (plain["mean"], plain["rmse"])


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGINT, 2), (signal.SIGTERM, 2)]
)
def test_a_signal_ends_a_run_with_the_estimate_so_far(number, ranks, store, tmp_path):
    arguments = ["run", TOY, "--tol", 1e-6, "--json", "--quiet", "--store", store]
    with start_and_wait_for_samples(arguments, tmp_path / "log", 150, ranks) as run:
        run.send_signal(number)
        printed = run.communicate(timeout=120)[0]
    # MPICH's mpirun announces the signal on standard output.
    record = json.loads(printed[printed.index("{") :].splitlines()[0])
    assert ranks > 1 or run.returncode == (3 if number == signal.SIGINT else -signal.SIGTERM)
    assert "interrupted" in record["message"]
    assert abs(record["mean"][0] - np.exp(0.05)) < 4 * record["rmse"][0]
    assert fq.load(store).mean == record["mean"][0]
