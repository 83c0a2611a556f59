import numpy as np
import pytest
import ufl
from exact_problems import bias_of, biased_lognormal, fast, geometric, lognormal
from hypothesis import given
from hypothesis import strategies as st

import fenicsuq as fq
from fenicsuq.estimators import tuning
from fenicsuq.estimators.index_sets import backward_neighbours, fill
from fenicsuq.estimators.terms import Layout


def is_downward_closed(indices):
    return all(below in indices for index in indices for below in backward_neighbours(index))


@given(st.lists(st.integers(0, 2), min_size=1, max_size=4))
def test_mixed_differences_over_a_box_add_up_to_its_corner(corner):
    values = np.random.default_rng(0).normal(size=[level + 1 for level in corner])
    terms = map(Layout(tuple(corner), True, False).difference, np.ndindex(values.shape))
    total = sum(term.combine(np.array([values[index] for index in term.indices])) for term in terms)
    assert total == pytest.approx(values[tuple(corner)])


@pytest.mark.parametrize(
    ("shape", "bound", "holds"),
    [
        (fq.FullTensor((1, 2)), 6, lambda i, j: i <= 6 and j <= 3),
        (fq.TotalDegree((1, 2)), 5, lambda i, j: i + 2 * j <= 5),
        (fq.HyperbolicCross(), np.log(6), lambda i, j: (i + 1) * (j + 1) <= 6),
    ],
)
def test_shapes_their_bias_and_their_estimates(shape, bound, holds, monkeypatch):
    members = fill([(0, 0)], shape, bound, (9, 9))
    assert members == {index for index in np.ndindex(10, 10) if holds(*index)}

    means = {(i, j): np.array([2.0**-i * 3.0**-j]) for i, j in members}
    left_out = 3 - sum(means.values())
    exact = means, dict.fromkeys(means, np.zeros(1)), (9, 9)
    with monkeypatch.context() as patch:  # This problem hides no ridge, for which the bias has an allowance.
        patch.setattr(tuning, "UNSEEN_LINES", 0)
        seen = bias_of(*exact)
    assert 0.9 < seen / left_out < 2.5
    assert seen < bias_of(*exact) <= np.sqrt(1 + tuning.UNSEEN_LINES) * seen

    result = fq.estimate(
        biased_lognormal([geometric, fast], noise=0.1), 5e-3, method="miqmc", index_set=shape
    )
    assert result.converged
    assert abs(result.mean - 1) < 3 * result.rmse


def anisotropic(method, points, seed=0):
    def f(index, xi):
        errors = np.array([0.3, 0.05, 0.05]) * np.array([2.0, 8.0, 8.0]) ** -np.array(index)
        return lognormal(xi, 0.1) * np.prod(1 + errors * (1 + 0.3 * xi[:, 5:]), axis=1)

    model = fq.FunctionModel(f, 8, (12, 12, 12))
    return fq.estimate(model, 1e-3, method=method, points=points, extrapolate=False, seed=seed)


@pytest.mark.parametrize("points", ["random", "lattice"])
def test_the_adaptive_set_finds_the_anisotropy(points):
    adaptive = anisotropic("adaptive-mimc", points)
    assert all(is_downward_closed(stage.indices) for stage in adaptive.history)
    depth = np.max([row.index for row in adaptive.indices], axis=0)
    assert depth[0] >= 2 * max(depth[1:])
    assert adaptive.converged
    assert abs(adaptive.mean - 1) < 3 * adaptive.rmse


@pytest.mark.slow
@pytest.mark.parametrize("points", ["random", "lattice"])
def test_the_adaptive_set_beats_the_simplex(points):
    """Over several seeds, since chance decides whether the simplex takes one more shell."""
    adaptive, simplex = (
        sum(anisotropic(method, points, seed).cost for seed in range(5))
        for method in ("adaptive-mimc", "mimc")
    )
    assert adaptive < simplex / 2


@pytest.mark.slow
def test_a_ridge_of_mixed_differences_is_followed():
    """A bar whose compliance has the mean exp(0.7^2 / 2). More terms need a higher degree, few do not."""
    k = fq.RandomField(fq.Matern(0.1, 1.5), fq.LogNormal.from_log(0, 0.7), terms=[2, 4, 8, 16, 32, 64, 128])

    @fq.ufl_model(fq.p_hierarchy(fq.box_mesh([0], [1], [4]), range(1, 13)), k=k)
    def bar(level, k):
        u, v = ufl.TrialFunction(level.space), ufl.TestFunction(level.space)
        return fq.LinearProblem(
            k * u.dx(0) * v.dx(0) * level.dx,
            v * level.ds("right"),
            bcs=[level.dirichlet("left", 0.0)],
            outputs=lambda uh: {"end": fq.at(uh, [1.0])},
        )

    errors = [fq.estimate(bar, rtol=1e-2, seed=seed).mean / np.exp(0.245) - 1 for seed in range(12)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.1e-2


def test_the_output_that_needs_a_direction_gets_it():
    def f(index, xi):
        return lognormal(xi, 0.1)[:, None] * [1 + geometric(index[0]), 1 + geometric(index[1])]

    result = fq.estimate(fq.FunctionModel(f, 5, (12, 12)), 2e-3, method="adaptive-mimc")
    assert np.all(np.abs(result.mean - 1) < 3 * result.rmse)
    assert np.max([row.index for row in result.indices], axis=0).min() >= 7


def test_a_direction_at_its_limit_leaves_its_bias_in_the_error():
    model = fq.FunctionModel(lambda i, xi: lognormal(xi, 0.1) + fast(i[0]) + geometric(i[1]), 5, (9, 3))
    result = fq.estimate(model, 1e-3, method="adaptive-miqmc", extrapolate=False)
    assert not result.converged
    assert "max_index[1]" in result.message
    assert "max_index[0]" not in result.message
    assert 1 < result.bias / geometric(3) < 2


def test_directions_that_cure_the_same_error_converge():
    model = fq.FunctionModel(lambda i, xi: lognormal(xi, 0.1) + 2.0 ** -(i[0] + 2 * i[1]), 5, (4, 4))
    result = fq.estimate(model, 2e-3)
    assert result.converged
    assert abs(result.mean - 1) < 3 * result.rmse


def test_multilevel_methods_walk_the_diagonal():
    model = fq.FunctionModel(lambda index, xi: xi[:, 0] + sum(index), 1, (3, 1))
    result = fq.estimate(model, method="mlmc", samples=4)
    assert [(row.index, round(row.mean, 9)) for row in result.indices[1:]] == [
        ((1, 1), 2),
        ((2, 1), 1),
        ((3, 1), 1),
    ]
