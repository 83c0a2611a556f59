"""Data that a field cannot honour are refused, and sound data never are."""

import numpy as np
import pytest
from kriging_support import exponential, matern_three_halves

import fenicsuq as fq

LINE, MODULUS = fq.Box(0, 10), fq.LogNormal(30, 5)
PLACES, VALUES = [1.0, 6.0, 3.0, 8.5, 6.02], [29.0, 36.0, 31.0, 27.0, 26.0]


def conditioned(kernel, noise=0.0, kind=fq.RandomField):
    return kind(kernel, MODULUS, observations=fq.Observations(PLACES, VALUES, noise)).on(LINE)


@pytest.mark.parametrize("kind", [fq.RandomField, fq.CirculantField])
def test_a_steep_pair_is_named_with_its_cure(kind):
    with pytest.raises(fq.InputError, match=r"observations 1 and 4 \(36 and 26, 0.02 apart\).*noise.*nugget"):
        conditioned(fq.Matern(3, 1.5), kind=kind)


@pytest.mark.parametrize(("nugget", "noise"), [(0.3, 0.0), (0.0, 3.0)])
def test_either_cure_works(nugget, noise):
    field = conditioned(fq.Matern(3, 1.5, nugget=nugget), noise)
    assert np.abs(field.mean(np.linspace(0, 10, 200)) - 31).max() < 5
    assert not any("pair" in note for note in field.notes)


def test_a_rough_kernel_passes_through_the_pair_with_a_note():
    field = conditioned(fq.Exponential(3))
    assert np.abs(field.mean(np.linspace(0, 10, 200)) - 31).max() < 5
    assert any("observations 1 and 4" in note for note in field.notes)


def test_a_bend_that_no_pair_shows_is_refused_too():
    data = fq.Observations([5.0, 5.02, 5.04], [0.0, 0.01, 0.0])
    with pytest.raises(fq.InputError, match=r"observations \d and \d .*0.02 apart"):
        fq.RandomField(fq.SquaredExponential(2), observations=data, terms=8).on(LINE)


def test_the_pair_may_be_of_two_correlated_fields():
    fields = [
        fq.RandomField(fq.Matern(3, 1.5), observations=fq.Observations([x], [value]), terms=8)
        for x, value in [(5.0, 1.0), (5.01, 1.0)]
    ]
    with pytest.raises(fq.InputError, match="observation 0 of field 0 and observation 0 of field 1"):
        fq.correlated(fields, [[1, -1], [-1, 1]])[0].on(LINE)


@pytest.mark.parametrize(
    ("kernel", "formula"), [(fq.Matern(2, 1.5), matern_three_halves(2)), (fq.Exponential(2), exponential(2))]
)
def test_draws_of_the_field_itself_raise_no_alarm(kernel, formula):
    rng = np.random.default_rng(0)
    for _ in range(15):
        x = rng.uniform(0, 9.9, (rng.integers(1, 30), 1))
        x = np.vstack([x, x + 10 ** rng.uniform(-3, -1, x.shape)])
        values = np.linalg.cholesky(formula(x, x)) @ rng.standard_normal(len(x))
        field = fq.RandomField(kernel, observations=fq.Observations(x, values), terms=8).on(LINE)
        assert not any("pair" in note or "scatter" in note for note in field.notes)
