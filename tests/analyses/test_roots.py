import numpy as np
import pytest

from fenicsuq.analyses.rare.lines import ImportantDirections
from fenicsuq.analyses.rare.roots import crossings

SHAPES = {
    "straight": lambda t: 2 * t,
    "steep": lambda t: np.expm1(8 * t),
    "flat": lambda t: t**3 + 0.01 * t,
    "levelling off": lambda t: np.tanh(5 * t),
    "a jump": lambda t: np.where(t > 0, 1.0, -1.0),
    "at the limit while safe": lambda t: np.maximum(t, 0),
    "unsolved": lambda t: np.where(t > 0, np.inf, t - 1),
}


@pytest.mark.parametrize("name", SHAPES)
def test_roots_are_found_from_near_and_far(name):
    roots = np.random.default_rng(0).uniform(-3, 11, 500)
    found = crossings(lambda rows, t: SHAPES[name](t - roots[rows]), np.full(500, 4.0), 1.0, -1, 9)
    assert found.places == pytest.approx(np.where(roots > 9, np.inf, np.maximum(roots, -1)), abs=1e-3)
    assert np.array_equal(np.isfinite(found.unsolved), (roots < 9) & (name == "unsolved"))


def test_each_point_lies_on_the_counted_part_of_just_one_line():
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((5, 3))
    important = ImportantDirections(
        directions / np.linalg.norm(directions, axis=1)[:, None], rng.uniform(2, 5, 5), np.ones(5)
    )
    lines, places, _ = important.all_lines(2 * rng.standard_normal((1000, 3)))
    assert ((places > lines.entries).reshape(1000, 5).sum(axis=1) == 1).all()
