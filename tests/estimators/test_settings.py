"""Naming one setting changes no other, and a stored run keeps those that it had."""

from dataclasses import replace

import numpy as np
import pytest

import fenicsuq as fq
from fenicsuq.handle import behind

EXACT = np.exp(0.05**2 / 2)
MODEL = fq.FunctionModel(
    lambda index, xi: np.exp(0.05 * xi).mean(axis=1) * (1 + 1e-3 * 4.0 ** -index[0]), 20, (6,), batch_size=512
)


def settings(result):
    return behind(result).run.settings


@pytest.mark.parametrize(
    "named",
    [
        {"method": "mlqmc"},
        {"growth": 1.2},
        {"points": "tent"},
        {"shifts": 16},
        {"control_variate": True, "extrapolate": True},
    ],
    ids=str,
)
def test_a_default_that_is_spelt_out_gives_the_default_run(named):
    default, spelt = fq.estimate(MODEL, 2e-6), fq.estimate(MODEL, 2e-6, **named)
    assert {"control-variate", "extrapolation"} <= {note.kind for note in behind(default).notes}
    assert (spelt.mean, spelt.rmse, spelt.cost) == (default.mean, default.rmse, default.cost)


@pytest.mark.parametrize("method", ["qmc", "miqmc", "adaptive-miqmc"])
def test_every_qmc_method_gains_from_the_control_variate(method):
    runs = [fq.estimate(MODEL, 2e-6, method=method, seed=seed) for seed in range(6)]
    assert np.sqrt(np.mean([(run.mean - EXACT) ** 2 for run in runs])) < 2e-6
    assert 2 * runs[0].cost < fq.estimate(MODEL, 2e-6, method=method, control_variate=False).cost


@pytest.mark.parametrize(
    ("options", "ignored"),
    [
        ({"growth": 1.2}, ["growth"]),
        ({"method": "mlmc", "growth": 1.5, "shifts": 8}, ["shifts", "growth"]),
        ({"points": "sobol", "growth": 1.5, "shifts": 8, "control_variate": True}, ["control_variate"]),
        ({"growth": 2, "shifts": 8}, []),
    ],
)
def test_a_setting_that_cannot_act_gets_a_note(options, ignored):
    notes = behind(fq.estimate(MODEL, 1e-2, **options)).notes
    assert [note["name"] for note in notes if note.kind == "ignored-setting"] == ignored


@pytest.mark.parametrize(
    ("first", "again"),
    [
        ({"method": "mlqmc", "points": "lattice", "extrapolate": False}, {"method": "mlqmc"}),
        ({"points": "sobol", "growth": 1.5, "shifts": 8}, {}),
        ({"control_variate": False}, {}),
    ],
)
def test_a_stored_run_resumes_with_the_settings_that_it_had(first, again, tmp_path):
    before = fq.estimate(MODEL, 1e-4, store=tmp_path / "run.db", **first)
    after = fq.estimate(MODEL, 3e-5, store=tmp_path / "run.db", **again)
    assert settings(after) == replace(settings(before), tol=3e-5)
    assert settings(
        fq.estimate(MODEL, 3e-5, store=tmp_path / "run.db", extrapolate=True, **again)
    ).extrapolates
