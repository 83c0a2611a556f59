"""A stored run resumes if its fingerprint is unchanged, so that must change with the values alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fenicsuq as fq
from fenicsuq.fields.field import Sites
from fenicsuq.fields.region import Submesh, midpoints
from fenicsuq.model import Batch

BOX = fq.Box((0, 0), (2, 1))
TRIANGLE = Submesh(np.array([[0.0, 0], [1, 0], [0, 0.8]]), np.array([[0, 1, 2]]), "triangle")
MATERN = fq.Matern((0.6, 0.3), 1.5)
FIELDS = {
    "analytic": (fq.RandomField(fq.Exponential(0.5, norm=1), fq.Gamma(3, 1), terms=[4, 9]), BOX),
    "product": (fq.RandomField(fq.SquaredExponential(0.5), fq.LogNormal(1, 0.5), terms=9), BOX),
    "mirrored": (fq.RandomField(MATERN, fq.LogNormal.from_log(0, 1), share=0.9, cell_average=2), BOX),
    "on a mesh": (fq.RandomField(MATERN, terms=9), TRIANGLE),
    "own kernel": (fq.RandomField(fq.Kernel(lambda x, y: 1 / (1 + ((x - y) ** 2).sum(-1))), terms=4), BOX),
    "spde": (fq.SPDEField(MATERN, modes=8), TRIANGLE),
    "spde in a box": (fq.SPDEField(MATERN, box=BOX, grid=(8, 4), local_variance=lambda x: 1 + x[:, 0]), BOX),
    "parameter": (fq.RandomParameter(stats.beta(2, 5)), BOX),
}


def value(field, region):
    """On one cell, from every input and some noise."""
    bound = field._bind(region)
    batch = Batch(np.cos(np.arange(bound.inputs(-1)))[None], np.random.default_rng)
    return bound.draw([(bound.sampler(Sites(midpoints(TRIANGLE), TRIANGLE)), -1)], batch)[0].item()


PINNED = {
    "analytic": ("79a3fb368396a57dd7bf9ba9626ac479", 2.974431584),
    "product": ("edcbaf5aa751c8cf7ad9da58ebb32383", 0.7777607875),
    "mirrored": ("788be46c1706bace879b8a2667dcf421", 0.9396063886),
    "on a mesh": ("187a636d0c46b518fbd4a228e842c51c", 1.375016402),
    "own kernel": ("e03f2d74a8c4aa6733b98f0606a4f239", 0.8049471835),
    "spde": ("6095740fc5a97a24fef05a4bed38a96d", 0.03943066352),
    "spde in a box": ("890d053fc5f0ed6faf71ff0f4582c771", 0.6600305299),
    "parameter": ("1c52bef049c549c84fad678ed10b9065", 0.454017056),
}


@pytest.mark.parametrize("name", FIELDS)
def test_fingerprints_and_values_are_those_of_the_first_release(name, tmp_path, monkeypatch):
    """If only the fingerprint fails, restore it. If the value must change, raise the method's number."""
    monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path))
    field, region = FIELDS[name]
    fingerprint, expected = PINNED[name]
    assert value(field, region) == pytest.approx(expected, rel=1e-7)
    assert field._bind(region).fingerprint() == fingerprint


EXPANSION, SPDE = fq.RandomField(MATERN, terms=4), fq.SPDEField(MATERN)


def test_every_argument_that_changes_the_values_changes_the_fingerprint():
    shared = [
        {},
        {"covariance": fq.Matern((0.6, 0.31), 1.5)},
        {"covariance": fq.Matern((0.6, 0.3), 1.6)},
        {"marginal": fq.Gaussian(0, 1.001)},
        {"box": fq.Box((-1, -1), (3, 2))},
    ]
    of_expansions = [{"terms": 5}, {"terms": [2, 4]}, {"cell_average": 2}]
    of_expansions.append({"covariance": replace(MATERN, norm=1)})
    of_spdes = [{"modes": 63}, {"grid": (8, 8)}, {"local_variance": lambda x: 1 + x[:, 0]}]
    fields = [replace(EXPANSION, **change) for change in shared + of_expansions]
    fields += [replace(SPDE, **change) for change in shared + of_spdes]
    assert len({field._bind(BOX).fingerprint() for field in fields}) == len(fields)


@pytest.mark.parametrize("field", [EXPANSION, SPDE])
def test_the_spelling_of_a_field_does_not_matter(field):
    kernels = fq.Exponential(1), fq.Matern(np.ones(2), np.float32(0.5))
    assert len({replace(field, covariance=kernel)._bind(BOX).fingerprint() for kernel in kernels}) == 1
