"""The releases write stores, and today's code resumes them."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, other_python

import fenicsuq as fq

pytestmark = pytest.mark.slow

RELEASE, SECOND_RELEASE = "37ba6a9", "a167020"
PROGRAM = Path(__file__).with_name("stored_models.py")
MODELS = [
    *("linear", "function_as_output", "nonlinear", "own_loop", "plastic", "spde", "agglomerated"),
    *("function", "function_without_source"),
]


def unpacked(commit, folder):
    try:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the released commit {commit} is not at hand: this needs git and the full history")
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The folder from which the first release is imported."""
    return unpacked(RELEASE, tmp_path_factory.mktemp("released")) / "src"


@pytest.fixture(scope="module")
def second_release(tmp_path_factory):
    return unpacked(SECOND_RELEASE, tmp_path_factory.mktemp("released") / "second")


def run(package, store, samples, name, python=sys.executable, status=0, program=PROGRAM, **variables):
    environment = {**os.environ, "PYTHONPATH": str(package), **variables}
    if package != ROOT:  # What one version has cached must not hide a change in the other.
        environment["FENICSUQ_CACHE"] = str(package.parent / "cache")
    command = [python, program, store, str(samples), name]
    done = subprocess.run(command, cwd=store.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    if status:
        return done.stderr
    record = json.loads(done.stdout.splitlines()[-1])
    assert Path(record["package"]).parent.parent == package
    return record


def batches(store):
    with closing(sqlite3.connect(store)) as db:
        return db.execute("SELECT indices, start, samples, seconds, outputs FROM batches").fetchall()


def samples(store):
    """By term and number. None may be there twice."""
    found = [
        ((indices, start + row), values)
        for indices, start, count, _, outputs in batches(store)
        for row, values in enumerate(
            np.frombuffer(outputs).reshape(len(json.loads(indices)), count, -1).swapaxes(0, 1)
        )
    ]
    assert len(dict(found)) == len(found)
    return dict(found)


@pytest.mark.parametrize("name", MODELS)
def test_a_released_store_resumes_to_the_result_of_a_fresh_run(name, released, tmp_path):
    resumed, fresh = tmp_path / "resumed.db", tmp_path / "fresh.db"
    run(released, resumed, 16, name)
    stored, count = batches(resumed), len(samples(resumed))
    notes = [run(ROOT, store, 32, name)["notes"] for store in (resumed, fresh)]

    # The rows hold the seconds that they took, so they would differ had they been solved again.
    assert batches(resumed)[: len(stored)] == stored
    ours, theirs = samples(resumed), samples(fresh)
    assert ours.keys() == theirs.keys()
    assert len(ours) == 2 * count > 0
    for key, values in ours.items():
        np.testing.assert_allclose(values, theirs[key], rtol=1e-9, err_msg=str(key))
    np.testing.assert_allclose(fq.load(resumed).mean, fq.load(fresh).mean, rtol=1e-10)
    assert notes[0] == notes[1]


@pytest.mark.parametrize("name", ["lines", "named method", "subsets", "sensitivity", "control variate"])
def test_a_store_of_format_2_opens_and_goes_on_as_its_release_would(name, second_release, tmp_path):
    ours, theirs, program = (
        tmp_path / "ours.db",
        tmp_path / "theirs.db",
        PROGRAM.with_name("stored_analyses.py"),
    )
    first = run(second_release, theirs, 0.3, name, program=program)
    shutil.copy(theirs, ours)
    assert run(ROOT, ours, 0, name, program=program)["figures"] == pytest.approx(first["figures"], rel=1e-9)
    stored = batches(ours)
    today, then = (
        run(package, store, 0.1, name, program=program)
        for package, store in ((ROOT, ours), (second_release, theirs))
    )
    assert batches(ours)[: len(stored)] == stored
    assert today["converged"] and today["figures"] == pytest.approx(then["figures"], rel=1e-6)


@pytest.fixture(scope="module")
def second_python(released):
    """An environment of another Python, with the same packages."""
    folder = released.parent / "environment"
    subprocess.run([other_python(), "-m", "venv", folder], check=True)
    install = [folder / "bin" / "pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*install, "-r", ROOT / "requirements.txt"], check=True)
    subprocess.run([*install, "--no-deps", released.parent], check=True)
    return folder / "bin" / "python"


@pytest.mark.parametrize("name", ["function", "function_as_output", "function_without_source"])
@pytest.mark.parametrize("writer", ["release", "today"])
def test_a_store_survives_an_upgrade_of_python(name, writer, released, second_python, tmp_path):
    store = tmp_path / "run.db"
    run(released if writer == "release" else ROOT, store, 16, name)
    stored, before = batches(store), store.read_bytes()
    assert "another model" in run(ROOT, store, 32, name, second_python, status=1, CHANGE="1.001")
    assert store.read_bytes() == before

    notes = " ".join(run(ROOT, store, 32, name, second_python)["notes"])
    had_bytecode = name == "function_without_source" or (name, writer) == ("function_as_output", "release")
    assert ("solved again" in notes) == had_bytecode
    assert batches(store)[: len(stored)] == stored
    assert "solved again" not in " ".join(run(ROOT, store, 32, name, second_python)["notes"])
