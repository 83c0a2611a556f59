import time

import numpy as np
import pytest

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


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:999], lambda b: b[:999] + bytes(99) + b[1098:]]
)
def test_a_damaged_array_is_made_again(made, tmp_path, damage):
    fetch(made, "a")
    (path,) = tmp_path.glob("test/*.npy")
    path.write_bytes(damage(path.read_bytes()))
    fetch(made, "a")
    assert made == ["a", "a"]


def test_a_full_cache_keeps_what_is_in_use(made, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES_OF_A_KIND", 4e6)
    for key in "abacab":
        fetch(made, key)
        time.sleep(0.02)  # beyond a tick of the file system's clock
    assert made == list("abcb")
