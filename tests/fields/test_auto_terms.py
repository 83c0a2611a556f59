"""With terms="auto" the error covers the truncation."""

import numpy as np
import pytest
import ufl

import fenicsuq as fq

EXACT = np.exp(0.5)


def bar(covariance, **truncation):
    """The mean of its compliance is that of 1 / k, whatever the covariance."""
    return bar_of(k=fq.RandomField(covariance, fq.LogNormal.from_log(0, 1), **truncation))


def bar_of(**fields):
    @fq.ufl_model(fq.h_hierarchy(fq.box_mesh([0], [1], [64]), 7), **fields)
    def model(level, k, c=None):
        u, v = ufl.TrialFunction(level.space), ufl.TestFunction(level.space)
        return fq.LinearProblem(
            k * u.dx(0) * v.dx(0) * level.dx,
            v * level.ds("right"),
            bcs=[level.dirichlet("left", 0.0)],
            outputs=lambda uh: {"end": fq.at(uh, [1.0])},
        )

    return model


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [fq.Exponential(0.05), fq.Matern(0.2, 1.5)])
def test_the_error_covers_what_the_default_share_leaves_out(covariance):
    fixed, auto = (fq.estimate(bar(covariance, **how), 5e-3) for how in ({}, {"terms": "auto"}))
    assert auto.converged
    assert abs(auto.mean - EXACT) < 3 * auto.rmse < abs(fixed.mean - EXACT)


@pytest.mark.parametrize(("length", "first"), [(1.0, 4), (0.01, 33), (1e-5, 1024)])
def test_the_list_starts_at_half_of_the_variance(length, first):
    """The spectrum of exp(-r / length) has half of its mass below the frequency 1 / length."""
    model = bar(fq.Exponential(length), terms="auto")
    counts = [fq.input_count(model, (0, step)) for step in range(model.max_index[1] + 1)]
    assert counts[0] == pytest.approx(first, abs=1)
    assert (len(set(counts)), counts[-1]) == (8, 8192)


def test_another_word_is_refused():
    with pytest.raises(fq.InputError, match="auto"):
        fq.RandomField(fq.Exponential(1.0), terms="atuo")


def test_check_measures_what_a_fixed_truncation_leaves_out():
    """The terms hold 95 % of the variance of log k, so the mean lacks the factor exp(0.05 / 2)."""
    model = bar(fq.Exponential(0.3), share=0.95)
    found = fq.check(model, tol=1e-2, index=0, samples=512)
    assert found.truncation["k"].value == pytest.approx(EXACT - np.exp(0.95 / 2), rel=0.2)
    assert 'terms="auto"' in " ".join(found.problems)
    assert "left out would add" in str(found)
    assert "left out" not in " ".join(fq.check(model, tol=0.1, index=0).problems)


@pytest.mark.parametrize("case", ["nugget", "varying", "correlated", "two kernels", "with a parameter"])
def test_check_measures_the_truncation_of_any_expansion(case):
    """The missing variance v of log k would raise the mean by the factor exp(v / 2)."""
    nugget, median = 0.2 * (case == "nugget"), (lambda x: 0 * x[:, 0]) if case == "varying" else 0
    k = fq.RandomField(fq.Exponential(0.3, nugget=nugget), fq.LogNormal.from_log(median, 1), terms=14)
    missing = (1 - k.on(fq.Box(0, 1)).variance_share) * (1 - nugget)
    fields = {"k": k}
    if case not in ("nugget", "varying"):
        other = fq.RandomField(
            fq.Exponential(0.3 if case == "correlated" else 0.4), fq.LogNormal(1, 1), terms=14
        )
        if case == "with a parameter":
            other, missing = fq.RandomParameter(fq.LogNormal(1, 1)), 0.75 * missing
        fields = dict(zip("ck", fq.correlated([other, k], [[1, 0.5], [0.5, 1]]), strict=True))

    found = fq.check(bar_of(**fields), tol=2e-3, index=0, samples=512)
    (left_out,) = found.truncation.values()
    assert left_out.value == pytest.approx(EXACT * (1 - np.exp(-missing / 2)), rel=0.3)
    assert 'terms="auto"' in " ".join(found.problems)
