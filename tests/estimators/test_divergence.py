"""The warning that an output has no limit, on sequences whose fate is known."""

import numpy as np
import pytest

from fenicsuq.estimators.divergence import FITTED_DIFFERENCES, diverges

UNKNOWNS = 50 * 4.0 ** np.arange(6)


def is_flagged(values, unknowns=UNKNOWNS, noise=0.0):
    """`values` is (levels,) or (levels, outputs)."""
    values = np.reshape(values, (len(values), -1))
    unknowns = np.asarray(unknowns[: len(values)])[-FITTED_DIFFERENCES - 1 :]
    means = np.diff(values, axis=0)[-FITTED_DIFFERENCES:]
    return diverges(unknowns, means, noise * np.abs(means), values[-1])


@pytest.mark.parametrize("levels", [3, 4, 6])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "law",
    [lambda n: n ** (1 / 6), np.sqrt, lambda n: np.log(n) - 1 / n],
    ids=["corner", "power", "logarithm"],
)
def test_a_singular_peak_is_flagged(law, sign, levels):
    assert is_flagged(sign * law(UNKNOWNS[:levels]), noise=0.05)


def test_a_logarithm_on_a_large_offset_is_flagged_from_three_differences_on():
    assert is_flagged(293 - np.log(UNKNOWNS[:4]))


@pytest.mark.parametrize("levels", [3, 4, 6])
@pytest.mark.parametrize("rate", [1 / 6, 0.5, 1])
def test_slow_convergence_is_not(rate, levels):
    assert not is_flagged(1 - UNKNOWNS[:levels] ** -rate)


@pytest.mark.parametrize("head", [1.5, -1.5, 0.05])
def test_two_small_corrections_of_one_size_are_not(head):
    assert not is_flagged(np.cumsum([head, -0.00046, -0.00050]))


def test_a_stall_after_a_steep_fall_is_not():
    corrections = [-5.9e-4, 1.1e-6, -6.6e-6, -9.9e-7, -2.59e-7, -2.65e-7]
    assert not is_flagged(np.cumsum(corrections), [210, 738, 1586, 2754, 4242, 6050])


@pytest.mark.parametrize("levels", [4, 6])
def test_scatter_about_the_slowest_decay_is_flagged_no_more_often_than_the_test_allows(levels):
    scatter = np.random.default_rng(0).lognormal(0, 0.7, (levels, 4000))
    assert is_flagged(
        np.cumsum(UNKNOWNS[:levels, None] ** (-1 / 6) * scatter, axis=0)
    ).mean() < 0.05 + 3 * np.sqrt(0.05 / 4000)
