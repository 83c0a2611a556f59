"""A store must notice every change of a model that matters, and no other."""

from dataclasses import replace
from functools import partial

import dolfinx
import numpy as np
import pytest
import ufl
from adaptor_support import arguments, laplace, lognormal, plate, solve, square
from support import ROOT, run_python

import fenicsuq as fq

LEVELS = fq.h_hierarchy(square(), 2)


def fingerprints(model):
    simulator = model._simulator
    return simulator.fingerprint(), simulator.index_fingerprint(model.max_index)


def plate_model(levels=LEVELS, field=None, options=None, **changes):
    return fq.ufl_model(levels, k=field or lognormal(), **options or {})(
        lambda level, k: plate(level, k, **changes)
    )


def test_the_fingerprint_sees_all_that_decides_the_outputs():
    def with_data(value):
        return fq.ufl_model(LEVELS, k=lognormal())(
            lambda level, k: plate(level, k * level.cell_data(lambda mesh: value + 0 * mesh.volumes))
        )

    def own_loop(value):
        return fq.ufl_model(LEVELS, t=fq.RandomParameter(fq.Gaussian()))(
            lambda level, t: lambda: {"t": value * t.value}
        )

    models = [
        plate_model(),
        plate_model(source=1 + 1e-12),
        plate_model(edge=1e-9),
        plate_model(point=(0.5, 0.6)),
        plate_model(field=lognormal(7)),
        plate_model(field=lognormal(std=0.6)),
        plate_model(options={"inputs": fq.TruncatedNormalInputs(2)}),
        plate_model(options={"load_steps": 3}),
        plate_model(fq.h_hierarchy(fq.box_mesh((0, 0), (1, 1.1), (3, 3), "triangle"), 2)),
        plate_model(fq.h_hierarchy(square(), 2, degree=2)),
        plate_model(fq.h_hierarchy(square(), 2, evaluation="midpoint")),
        plate_model(fq.h_hierarchy(square(), 2, quadrature=4)),
        plate_model(fq.p_hierarchy(square(), [1, 2])),
        plate_model(fq.p_hierarchy(square(), [1, 3])),
        plate_model(fq.p_hierarchy(square(), [1, 2], evaluation="nested")),
        plate_model(fq.p_hierarchy(square(), [1, 2, 3], evaluation="nested")),
        plate_model(fq.mesh_hierarchy([square(), square(5)])),
        plate_model(fq.mesh_hierarchy([square(), square(7)])),
        fq.ufl_model(LEVELS, k=lognormal())(lambda level, k: plate(level, k**2)),
        fq.ufl_model(LEVELS, k=lognormal())(lambda level, k: plate(level, 2**k)),
        with_data(1.0),
        with_data(1.5),
        own_loop(1.0),
        own_loop(1.001),
    ]
    assert len({fingerprints(model) for model in models}) == len(models)


def test_the_fingerprint_allows_a_finer_level_and_another_route():
    solved = plate_model(fq.h_hierarchy(square(), 5), options={"route": "general"})
    solve(solved, (0,), 1)
    assert solved._simulator.fingerprint() == plate_model()._simulator.fingerprint()
    fewer, more = (plate_model(fq.p_hierarchy(square(), degrees)) for degrees in ([1, 3], [1, 3, 4]))
    assert fewer._simulator.fingerprint() == more._simulator.fingerprint()


def test_the_fingerprint_is_the_same_in_every_process():
    """UFL sorts constants by their numbers as text, so that the tenth comes before the ninth."""
    script = """
from adaptor_support import *
def model():
    return fq.ufl_model(fq.h_hierarchy(square(), 2), a=2.0, b=3.0, c=5.0, k=lognormal())(
        lambda level, a, b, c, k: plate(level, (a + b) * k + b * c + a * c))
print(*{model()._simulator.fingerprint() for _ in range(30)})
"""
    (theirs,) = run_python("-c", script, cwd=ROOT / "tests").stdout.split()
    model = fq.ufl_model(LEVELS, a=2.0, b=3.0, c=5.0, k=lognormal())
    assert (
        theirs
        == model(lambda level, a, b, c, k: plate(level, (a + b) * k + b * c + a * c))._simulator.fingerprint()
    )


def test_a_store_refuses_a_change_that_only_a_finer_level_feels(tmp_path):
    def run(height, levels):
        model = plate_model(levels, edge=lambda x: height * np.sin(3 * np.pi * x[0]) ** 2 + 1)
        return fq.estimate(model, tol=1.0, method="mlmc", store=tmp_path / "run.db")

    run(1.0, fq.mesh_hierarchy([square(), square(6)]))
    with pytest.raises(fq.InputError, match=r"another model.*level 1"):
        run(2.0, fq.mesh_hierarchy([square(), square(6)]))
    assert len(run(1.0, fq.mesh_hierarchy([square(), square(6), square(9)])).indices) >= 2


def with_output(output, levels=LEVELS):
    def function(level):
        u, v = arguments(level.space)
        return fq.LinearProblem(u * v * level.dx, None, outputs=lambda uh: {"y": output(level, uh)})

    return fingerprints(fq.ufl_model(levels)(function))


class Peak:
    def __init__(self, uh, scale):
        self.uh, self.scale = uh, scale

    def __call__(self):
        return self.scale * self.uh.x.array.max()


def peak(uh, scale):
    return scale * uh.x.array.max()


def of_own_tags(cell, level, uh):
    tags = dolfinx.mesh.meshtags(level.mesh, 2, np.array([cell], dtype=np.int32), 1)
    return uh * ufl.Measure("dx", domain=level.mesh, subdomain_data=tags)(1)


@pytest.mark.parametrize(
    "output",
    [
        lambda n, level, uh: lambda: n * uh.x.array.max(),
        lambda n, level, uh: lambda: peak(uh, n),
        lambda n, level, uh: partial(peak, uh, scale=n),
        lambda n, level, uh: Peak(uh, n),
        lambda n, level, uh: partial(
            dolfinx.fem.assemble_scalar, level.compile(level.constant(n) * uh * level.dx)
        ),
        of_own_tags,
    ],
)
def test_the_fingerprint_sees_what_an_output_refers_to(output):
    one, again, two = (with_output(partial(output, n)) for n in (1, 1, 2))
    assert one == again != two


def test_a_group_is_known_by_its_cells_and_not_by_its_place():
    def over(name, groups):
        levels = fq.h_hierarchy(replace(square(), cell_groups=groups), 1)
        return with_output(lambda level, uh: uh * level.dx(name), levels)

    assert (
        over("a", {"a": [0], "b": [1]}) == over("a", {"b": [1], "a": [0]}) != over("b", {"b": [1], "a": [0]})
    )


def test_the_fingerprint_of_a_model_is_that_of_the_first_release():
    """If this fails, users' stores would be refused."""

    def function(level, k, t):
        u, v = arguments(level.vector_space)
        return fq.LinearProblem(
            k * level.cell_data(lambda mesh: 1 + mesh.midpoints[:, 0]) * laplace(u, v) * level.dx,
            t * v[0] * level.ds("top") - fq.at(v[1], (1, 1)),
            bcs=[level.dirichlet("left", (0, t)), level.dirichlet("right", 0.5, component=1)],
            outputs=lambda uh: {"mean": uh[0] * level.dx, "tip": fq.at(uh, (1, 0))},
        )

    levels = fq.p_hierarchy(square(4), [1, 2])
    model = fq.ufl_model(levels, k=lognormal(), t=fq.RandomParameter(fq.Gaussian(1, 0.5)))(function)
    assert fingerprints(model) == ("bded60078321d925ab6808815e853ce5", "c2d889df3454449616c7ebe6ba139a8f")
