import json
import os
import time

import numpy as np
import pytest
from support import run_cli, run_python

from fenicsuq import cache


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path))
    return []


def fetch(made, key, size=200_000):
    array = cache.cached_array("test", key, lambda: made.append(key) or np.arange(float(size)))
    np.testing.assert_array_equal(array, np.arange(size))
    return array


@pytest.mark.parametrize("size", [0, 10, 200_000])
def test_an_array_is_made_once_and_its_users_cannot_change_it(made, size):
    for _ in range(3):
        fetch(made, "a", size)[:] = -1
    assert made == ["a"]


def test_arrays_keep_their_type_shape_and_order(made):
    table = np.arange(12.0).reshape(3, 4)
    arrays = {"rows": table, "columns": table.T, "strided": table[:, 1], "none": table[:0]}
    arrays |= {"number": np.int32(3), "flags": table > 4, "names": np.array(["süd", ""])}
    cache.cached_arrays("test", "a", lambda: arrays)
    read = cache.cached_arrays("test", "a", dict)
    assert list(read) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(read[name], array, strict=True)
    assert read["columns"].flags.f_contiguous


def test_damage_to_any_byte_of_an_entry_is_noticed(made, tmp_path):
    fetch(made, "a", 520)
    (path,) = tmp_path.glob("test/*.entry")
    sound = path.read_bytes()
    for place in [*range(100), *range(100, len(sound), 7)]:
        for damaged in (sound[:place], sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :]):
            path.write_bytes(damaged)
            assert cache.read_entry("test", "a") is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) - 4096],
        lambda b: b + b,
        lambda b: b.replace(b"[200000]", b"[100000]"),
        lambda b: b[:4096] + b[8192:12288] + b[4096:8192] + b[12288:],
    ],
)
def test_a_damaged_array_is_made_again_once(made, tmp_path, damage):
    fetch(made, "a")
    (path,) = tmp_path.glob("test/*.entry")
    path.write_bytes(damage(path.read_bytes()))
    fetch(made, "a")
    fetch(made, "a")
    assert made == ["a", "a"]


def test_an_entry_under_the_name_of_another_is_not_believed(made, tmp_path):
    fetch(made, "a", 3)
    fetch(made, "b", 4)
    first, second = tmp_path.glob("test/*.entry")
    first.replace(second)
    fetch(made, "a", 3)
    fetch(made, "b", 4)


FORMS = """
import fenicsuq as fq
from fenicsuq.fem.levels.compilation import compile_expression, compile_form
import dolfinx, ufl
from mpi4py import MPI

mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
x = ufl.SpatialCoordinate(mesh)[0]
assert dolfinx.fem.assemble_scalar(compile_form(x * ufl.dx)) == 0.5
assert compile_expression(3 * x, [[0.5]]).eval(mesh, mesh.topology.original_cell_index) == 1.5
"""


def test_damaged_libraries_are_built_again_once_by_ranks_that_meet_them(made, tmp_path):
    def times():
        return [path.stat().st_mtime_ns for path in sorted(tmp_path.glob("forms/*/*.so"))]

    run_python("-c", FORMS)
    cut, zeroed = tmp_path.glob("forms/*/*.so")
    os.truncate(cut, 5000)
    zeroed.write_bytes(zeroed.read_bytes()[:4096].ljust(zeroed.stat().st_size, b"\0"))
    run_python("-c", FORMS, ranks=2)
    rebuilt = times()
    run_python("-c", FORMS)
    assert times() == rebuilt


@pytest.mark.slow
def test_a_run_on_two_ranks_gives_the_same_answer_after_every_entry_was_damaged(made, tmp_path):
    def mean():
        return json.loads(run_cli("run", "beam", "--tol", "2e-5", "--json", ranks=2).stdout)["mean"]

    before, rng = mean(), np.random.default_rng(0)
    for path in [*tmp_path.glob("*/*.entry"), *tmp_path.glob("forms/*/*.so")]:
        content, place = path.read_bytes(), rng.integers(path.stat().st_size // rng.choice([1, 20]))
        path.write_bytes(content[:place] + b"damage" + content[place + 6 :] * rng.integers(2))
    assert mean() == before


def test_a_full_cache_keeps_what_is_in_use(made, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES_OF_A_KIND", 4e6)
    for key in "abacab":
        fetch(made, key)
        time.sleep(0.02)  # beyond a tick of the file system's clock
    assert made == list("abcb")
