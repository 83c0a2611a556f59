"""The concrete beam against Blondeel et al. (2020) and their stored results."""

import re

import numpy as np
import pytest
from adaptor_support import solve
from support import ROOT

import fenicsuq as fq

MIDDLE = 40


@pytest.mark.parametrize(
    ("hierarchy", "millimetres"),
    [
        ("p", [-13.56629477, -14.17948588, -14.1899422, -14.19125404]),
        ("h", [-13.56629477, -14.02178112, -14.14720126]),
    ],
)
def test_published_deflections(hierarchy, millimetres):
    beam = fq.built_in("beam", std=0, hierarchy=hierarchy)
    found = [1e3 * solve(beam, (level,))[MIDDLE] for level in range(len(millimetres))]
    assert found == pytest.approx(millimetres, rel=1e-8)


def test_unknowns_and_points_of_tables_1_and_3():
    by_degree, by_mesh = fq.built_in("beam"), fq.built_in("beam", hierarchy="h")
    assert [by_degree._simulator.dofs((p,)) for p in range(8)] == [
        210,
        738,
        1586,
        2754,
        4242,
        6050,
        8178,
        10626,
    ]
    assert [by_mesh._simulator.dofs((h,)) for h in range(4)] == [210, 738, 2754, 10626]

    def points(model):
        return [len(size.field_points) for size in model._simulator.indices.levels.sizes.values()]

    assert points(by_degree)[:4] == [9, 25, 49, 81]
    assert points(fq.built_in("beam", rules="rich")) == [25, 81, 121, 225, 289, 441, 625, 729]


@pytest.mark.parametrize(("terms", "percent"), [(78, 92), (586, 98)])
def test_shares_of_variance(terms, percent):
    (note,) = map(str, fq.built_in("beam", terms=terms)._simulator.notes)
    assert float(re.search(r"([\d.]+) %", note)[1]) == pytest.approx(percent, abs=0.5)


@pytest.mark.parametrize(
    ("parameters", "index"),
    [
        ({}, (0,)),
        ({"evaluation": "nested", "levels": 3}, (1,)),
        ({"hierarchy": "h"}, (1,)),
        pytest.param({}, (4,), marks=pytest.mark.slow),
    ],
)
def test_routes_agree(parameters, index):
    general, batched = (
        solve(fq.built_in("beam", route=route, **parameters), index, 3) for route in ("general", "batched")
    )
    np.testing.assert_allclose(batched, general, rtol=1e-9)
    assert np.ptp(general[:, MIDDLE]) > 1e-5


def test_clamped_ends_are_exactly_zero():
    assert not solve(fq.built_in("beam"), (2,), 2)[:, [0, -1]].any()


def test_a_mesh_of_the_users(tmp_path):
    source = (ROOT / "meshes/beam.geo").read_text()
    (tmp_path / "finer.geo").write_text(source.replace("= 21;", "= 41;").replace("= 5;", "= 9;"))
    beam = fq.built_in("beam", std=0, mesh=str(tmp_path / "finer.geo"))
    assert 1e3 * solve(beam, (0,))[MIDDLE] == pytest.approx(-14.02178112, rel=1e-8)
