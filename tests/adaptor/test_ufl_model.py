"""Directions, subdomains, fingerprints and messages of a user's model."""

import numpy as np
import pytest
import ufl
from adaptor_support import COVARIANCE, arguments, inputs, laplace, lognormal, plate, solve, square, uneven
from dolfinx import fem
from support import ROOT, run_python

import fenicsuq as fq
from fenicsuq.model import Batch

LEVELS = fq.h_hierarchy(square(), 2)
HALVES = fq.h_hierarchy(uneven((4, 4), "triangle"), 2)


def test_the_mean_for_a_random_parameter_is_the_exact_one():
    """The solution is that for k = 1 over k, and 1 / k has the mean 1 + std^2."""
    model = fq.ufl_model(LEVELS, k=fq.RandomParameter(fq.LogNormal(1, 0.5)))(plate)
    exact = 1.25 * solve(fq.ufl_model(LEVELS, k=1.0)(plate))
    result = fq.estimate(model, rtol=1e-3, index=1)
    assert result.outputs == ("heat", "centre")
    assert result.mean == pytest.approx(exact, rel=3e-3)


def test_a_plate_from_a_gmsh_file(tmp_path):
    """On the unit disk the solution is (1 - r^2) / 4."""
    (tmp_path / "plate.geo").write_text(
        """SetFactory("OpenCASCADE"); Disk(1) = {0.5, 0.5, 0, 1}; Mesh.ElementOrder = 2;
        Mesh.MeshSizeMax = 0.4; Physical Surface("plate") = {1}; Physical Curve("edge") = {1};
        """
    )
    levels = fq.p_hierarchy(fq.read_mesh(tmp_path / "plate.geo"), degrees=[2])
    model = fq.ufl_model(levels, k=lognormal(std=0), route="batched")(plate)
    assert solve(model) == pytest.approx([np.pi / 8, 1 / 4], rel=1e-3)


@pytest.mark.parametrize("route", ["batched", "general"])
def test_a_function_of_x_may_read_a_parameter(route):
    def model(edge):
        parameter = fq.RandomParameter(fq.Gaussian(2, 1))
        return fq.ufl_model(LEVELS, k=lognormal(), t=parameter, route=route)(
            lambda level, k, t: plate(level, k, source=0.0, edge=edge(t))
        )

    reading = model(lambda t: lambda x: t.value + 0 * x[0])
    heat = solve(reading, samples=3)[:, 0]
    np.testing.assert_allclose(heat, solve(model(lambda t: t), samples=3)[:, 0], rtol=1e-12)
    assert np.ptp(heat) > 0.1
    with pytest.raises(fq.InputError, match="finite numbers"):
        solve(model(float))


def two_materials(level, a, b):
    u, v = arguments(level.space)
    return fq.LinearProblem(
        laplace(u, v) / a * level.dx("west") + laplace(u, v) / b * level.dx("east"),
        None,
        bcs=[level.dirichlet("left", 0.0), level.dirichlet("right", 1.0)],
        outputs=lambda uh: {"middle": fq.at(uh, (0.5, 0.4)), "a": a * level.dx("east"), "b": b * level.dx},
    )


def test_fields_live_on_their_subdomains():
    a = fq.RandomField(COVARIANCE, fq.LogNormal(3, 0), terms=2, subdomain="west")
    model = fq.ufl_model(HALVES, a=a, b=lognormal(std=0, subdomain="east"), route="batched")(two_materials)
    assert solve(model) == pytest.approx([0.75, 0, 0.5], abs=1e-12)


def test_each_list_of_terms_is_a_direction():
    def model(a_terms, b_terms):
        a, b = lognormal(a_terms, 2.0, subdomain="west"), lognormal(b_terms, 0.01, subdomain="east")
        return fq.ufl_model(HALVES, a=a, b=b)(two_materials)

    both = model([2, 4], [1, 3, 5])
    assert both.max_index == (1, 1, 2)
    assert both._simulator.direction_names() == ["mesh", "terms of a", "terms of b"]
    assert both._simulator.describe((1, 0, 2)) == "128 cells, 2 terms of a, 5 terms of b"
    assert [both._simulator.dimension(index) for index in [(0, 0, 0), (0, 1, 0), (1, 1, 2)]] == [3, 5, 9]
    assert both._simulator.cost((1, 1, 2)) > both._simulator.cost((1, 0, 0))

    # The far more variable field takes the first four inputs, and fewer terms are more terms set to zero.
    xi = inputs(both, (1, 1, 2), 3)
    full, fewer = both._simulator.evaluate([(1, 1, 2), (1, 0, 1)], Batch(xi))
    (zeroed,) = both._simulator.evaluate([(1, 1, 2)], Batch(xi * [1, 1, 0, 0, 1, 1, 1, 0, 0]))
    np.testing.assert_allclose(fewer, zeroed, rtol=1e-12)
    assert np.abs(full - fewer)[:, 0].min() > 1e-5


@pytest.mark.parametrize(
    ("load_steps", "max_index", "seen"), [(7, (1,), 7), ([2, 4, 8], (1, 2), 8), (lambda i: 3 + i[0], (1,), 4)]
)
def test_load_steps_reach_the_level(load_steps, max_index, seen):
    model = fq.ufl_model(LEVELS, load_steps=load_steps)(lambda level: lambda: {"steps": level.load_steps})
    assert model.max_index == max_index
    assert solve(model).item() == seen


def test_a_users_cost_model_and_options():
    options = {"name": "lid", "cost": lambda index: 5.0 ** index[0], "notes": "In kelvin."}
    model = fq.ufl_model(LEVELS, k=lognormal(), inputs=fq.TruncatedNormalInputs(1), **options)(plate)
    result = fq.estimate(model, method="mc", index=1, samples=8)
    assert (model.name, result.cost) == ("lid", 40)
    assert "In kelvin." in result.notes


def test_white_noise_follows_its_sample_through_the_chunks():
    model = fq.ufl_model(fq.h_hierarchy(square(24), 1), k=fq.SPDEField(COVARIANCE, fq.LogNormal(1, 0.5)))(
        plate
    )
    xi = np.zeros((70, model._simulator.dimension((0,))))
    assert model._simulator.chunk((0,)) < len(xi)
    (together,) = model._simulator.evaluate([(0,)], Batch(xi, np.random.default_rng))
    (last,) = model._simulator.evaluate([(0,)], Batch(xi[:1], lambda row: np.random.default_rng(69)))
    np.testing.assert_allclose(together[69:], last, rtol=1e-12)
    assert len(np.unique(together[:, 0])) == 70


def plate_model(levels=LEVELS, field=None, options=None, **changes):
    return fq.ufl_model(levels, k=field or lognormal(), **options or {})(
        lambda level, k: plate(level, k, **changes)
    )


def test_the_fingerprint_sees_all_that_decides_the_outputs():
    def with_data(value):
        return fq.ufl_model(LEVELS, k=lognormal())(
            lambda level, k: plate(level, k * level.cell_data([value] * 18))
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
    assert len({model._simulator.fingerprint() for model in models}) == len(models)


def test_the_fingerprint_allows_a_finer_level_and_another_route():
    solved = plate_model(fq.h_hierarchy(square(), 5), options={"route": "general"})
    solve(solved, (0,), 1)
    assert solved._simulator.fingerprint() == plate_model()._simulator.fingerprint()
    fewer, more = (plate_model(fq.p_hierarchy(square(), degrees)) for degrees in ([1, 3], [1, 3, 5]))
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


def with_conditions(conditions):
    def function(level):
        u, v = arguments(level.space)
        outputs = lambda uh: {"heat": uh * level.dx}  # noqa: E731
        return fq.LinearProblem(laplace(u, v) * level.dx, None, bcs=conditions(level), outputs=outputs)

    return fq.ufl_model(LEVELS)(function)


def with_forms(forms):
    def function(level):
        a, load = forms(level, *arguments(level.space))
        return fq.LinearProblem(a * level.dx, load * level.dx, outputs=dict)

    return fq.ufl_model(LEVELS)(function)


def without_unknown(level):
    v = ufl.TestFunction(level.space)
    return fq.NonlinearProblem(v * level.dx, fem.Function(level.space), outputs=dict)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fq.ufl_model(square(), k=lognormal()), "needs a hierarchy"),
        (lambda: fq.ufl_model(LEVELS, kappa=lognormal())(plate), r"\(level, kappa\)"),
        (lambda: fq.ufl_model(LEVELS, k=fq.LogNormal(1, 1))(plate), "RandomParameter"),
        (lambda: fq.ufl_model(LEVELS, k=lognormal(subdomain="core"))(plate), "unknown cell group 'core'"),
        (lambda: fq.ufl_model(LEVELS, k=1.0, route="fast")(plate), "unknown route"),
        (lambda: fq.ufl_model(LEVELS, k=1.0, load_steps=0)(plate), "load_steps"),
        (
            lambda: fq.ufl_model(LEVELS, k=fq.SPDEField(COVARIANCE), inputs=fq.UniformInputs())(plate),
            "normal",
        ),
        (lambda: fq.ufl_model(LEVELS)(lambda level: None), "must return a problem"),
        (lambda: fq.ufl_model(LEVELS)(lambda level: lambda: 1.0), "dictionary"),
        (lambda: with_forms(lambda level, u, v: (v, u * v)), "bilinear form"),
        (lambda: with_forms(lambda level, u, v: (u * v - v, v)), "move loads"),
        (lambda: with_forms(lambda level, u, v: (u**2 * v, v)), "NonlinearProblem"),
        (lambda: with_forms(lambda level, u, v: (u * v, u)), "no trial function"),
        (lambda: with_forms(lambda level, u, v: (u * v, arguments(level.vector_space)[1][0])), "space"),
        (lambda: fq.ufl_model(LEVELS)(without_unknown), "stands in the residual"),
        (lambda: with_conditions(lambda level: [level.dirichlet("edge", 0)]), "left, right, bottom, top"),
        (lambda: with_conditions(lambda level: [level.dirichlet("top", (0, 0))]), "another space"),
        (lambda: with_conditions(lambda level: [level.dirichlet("top", (0, 0, 0))]), "shape"),
        (lambda: with_conditions(lambda level: [level.dirichlet("top", 0, component=2)]), "from 0 to 1"),
        (lambda: with_conditions(lambda level: [level.dirichlet("top", "hot")]), "finite numbers"),
        (lambda: with_conditions(lambda level: ["top"]), "level.dirichlet"),
    ],
)
def test_senseless_models_are_refused(make, words):
    with pytest.raises(fq.InputError, match=words):
        solve(make())


def test_without_dolfinx_a_pde_model_says_what_to_install():
    script = "import sys; sys.modules['dolfinx'] = None; import fenicsuq as fq; fq.Matern; fq.p_hierarchy"
    assert "pip install 'fenicsuq[binary]'" in run_python("-c", script, status=1).stderr
