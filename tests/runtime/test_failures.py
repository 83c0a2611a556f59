import numpy as np
import pytest
from scipy import stats

import fenicsuq as fq


def failing(how, above=1.5, from_level=0):
    def f(index, xi):
        bad = (xi[:, 0] > above) & (index[0] >= from_level)
        if how == "raise" and bad.any():
            raise ZeroDivisionError("no convergence")
        return np.where(bad, 0.0 if how == "raise" else how, xi[:, 0])

    return fq.FunctionModel(f, 2, (3,))


@pytest.mark.parametrize("method", ["mc", "mlqmc"])
@pytest.mark.parametrize(
    ("how", "cause"), [("raise", "no convergence"), (np.nan, "NaN"), (np.inf, "infinity")]
)
def test_a_failing_sample_stops_the_run_and_can_be_replayed(method, how, cause):
    with pytest.raises(fq.SampleError, match=cause) as caught:
        fq.estimate(failing(how, from_level=1), 1e-2, method=method, seed=3)
    error = caught.value
    assert f"sample {error.sample} on level {error.index[0]}" in str(error)
    assert error.inputs[0] > 1.5
    call = str(error).split("Replay it with ")[1].splitlines()[0]
    replayed = eval(call, {"fenicsuq": fq, "model": failing(how, above=np.inf)})
    assert replayed[error.index] == [error.inputs[0]]


def test_a_failing_sample_of_the_diagonal_can_be_replayed():
    """The default method samples the diagonal beside its adaptive set, which never reaches (2, 2) here."""

    def model(bad):
        return fq.FunctionModel(lambda index, xi: xi[:, 0] * (bad if index == (2, 2) else 1), 1, (4, 4))

    with pytest.raises(fq.SampleError) as caught:
        fq.estimate(model(np.nan), 1e-2)
    call = str(caught.value).split("Replay it with ")[1].splitlines()[0]
    replayed = eval(call, {"fenicsuq": fq, "model": model(1)})
    assert replayed == {(2, 2): [caught.value.inputs[0]], (1, 1): [caught.value.inputs[0]]}


@pytest.mark.parametrize(
    "f",
    [
        lambda index, xi: xi[1:, 0],
        lambda index, xi: 1.0,
        lambda index, xi: None,
        lambda index, xi: xi[:, :, None],
        lambda index, xi: xi[:, : index[0] + 1],
        lambda index, xi: 1j * xi,
    ],
)
def test_a_wrong_shape_or_type_is_named(f):
    with pytest.raises(fq.SampleError, match=r"sample \d+ on level .* (shape|outputs|real numbers)"):
        fq.estimate(fq.FunctionModel(f, 3, (2,)), 1e-2)


@pytest.mark.parametrize("how", ["raise", np.nan])
@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
def test_skipped_failures_are_counted_and_flagged(how, method, tmp_path):
    result = fq.estimate(failing(how, above=0), 2e-2, method=method, skip_failures=True, store=tmp_path / "s")
    assert result.indices[0].failed / result.indices[0].samples == pytest.approx(0.5, abs=0.1)
    assert abs(result.mean + stats.halfnorm.mean()) < 4 * result.rmse
    assert abs(result.std.value - stats.halfnorm.std()) < 4 * result.std.error
    assert "source of bias" in result.notes[0]
    assert fq.load(tmp_path / "s").notes == result.notes


@pytest.mark.parametrize("from_level", [0, 1])
def test_skipping_ends_when_everything_fails(from_level):
    with pytest.raises(fq.SampleError):
        fq.estimate(failing("raise", -np.inf, from_level), 1e-2, skip_failures=True)
