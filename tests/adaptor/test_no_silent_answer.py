"""Models that would give a wrong number without a word, were they not refused or noted."""

import numpy as np
import pytest
import ufl
from adaptor_support import arguments, laplace, lognormal, plate, route_of, solve, square
from basix.ufl import element, mixed_element
from dolfinx import fem
from support import ROOT, run_python

import fenicsuq as fq

LEVELS = fq.h_hierarchy(square(), 2)
PARAMETER = fq.RandomParameter(fq.LogNormal(1, 0.3))


def poisson(outputs, levels=LEVELS, options=None, **settings):
    @fq.ufl_model(levels, k=lognormal(), **settings)
    def model(level, k):
        u, v = arguments(level.space)
        return fq.LinearProblem(
            k * laplace(u, v) * level.dx,
            level.constant(1.0) * v * level.dx,
            bcs=[level.dirichlet("boundary", 0.0)],
            outputs=lambda uh: outputs(level, uh),
            petsc_options=options,
        )

    return model


def notes(model, **options):
    return " ".join(fq.estimate(model, method="mlmc", samples=4, **options).notes)


def heat(level, uh):
    return {"heat": uh * level.dx}


def interpolated(level, uh):
    s = fem.Function(level.space)
    s.interpolate(fem.Expression(uh**2, level.space.element.interpolation_points))
    return s * level.dx


def thresholded(level, uh):
    hot = fem.Function(level.space)
    hot.x.array[:] = uh.x.array > 300
    return hot * level.dx


@pytest.mark.parametrize(
    "output",
    [
        interpolated,
        thresholded,
        lambda level, uh: uh.copy() * level.dx,
        lambda level, uh: fq.at(uh.copy(), (0.5, 0.5)),
        lambda level, uh: (lambda copy: lambda: copy.max())(uh.x.array.copy()),
        lambda level, uh: (uh - float(uh.x.array.mean())) ** 2 * level.dx,
    ],
)
def test_an_output_made_from_the_values_of_the_solution_is_refused(output):
    with pytest.raises(fq.InputError, match="function without arguments"):
        solve(poisson(lambda level, uh: {"q": output(level, uh)}))


def test_the_cure_follows_the_solution_and_runs_only_after_a_solve():
    def outputs(level, uh):
        copy, values = fem.Function(level.space), uh.x.array
        integral = level.compile(copy * level.dx)

        def ratio():
            assert values.max() > 0
            copy.interpolate(uh)
            return [fem.assemble_scalar(integral), 1 / float(values.max())]

        return {"heat": uh * level.dx, "again": ratio}

    found = solve(poisson(outputs), samples=3)
    np.testing.assert_allclose(found[:, 1], found[:, 0], rtol=1e-12)


def test_a_function_must_keep_its_shape():
    with pytest.raises(fq.InputError, match="must not depend on the level"):
        solve(poisson(lambda level, uh: {"u": lambda: uh.x.array}))


def test_an_output_that_never_varies_is_named():
    def outputs(level, uh):
        line = fq.at(uh, [(0, 0.5), (0.5, 0.5)])
        return {"line": line, "stale": fem.Function(level.space) * level.dx, "edge": fq.at(uh, (0, 0.5))}

    assert "from sample to sample: stale, edge." in notes(poisson(outputs))
    assert "never varied" not in notes(poisson(heat))


def cavity(outputs, pinned=False, side=1.0, viscosity=1.0, **options):
    levels = fq.h_hierarchy(fq.box_mesh((0, 0), (side, side), (4, 4), "triangle"), 1, degree=2)

    @fq.ufl_model(levels, t=PARAMETER, **options)
    def model(level, t):
        space = level.function_space(
            mixed_element([level.vector_space.ufl_element(), element("P", "triangle", 1)])
        )
        (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        a = (level.constant(viscosity) * t * laplace(u, v) - p * ufl.div(v) - q * ufl.div(u)) * level.dx
        x = level.x / level.constant(side)
        load = level.constant(viscosity / side**2) * x[0] * v[1] * level.dx
        bcs = [level.dirichlet("boundary", (0, 0), space=space.sub(0))]
        bcs += [level.dirichlet((0, 0), 0.0, space=space.sub(1))] if pinned else []
        return fq.LinearProblem(a, load, bcs=bcs, outputs=lambda wh: outputs(wh, side * np.array([0.3, 0.6])))

    return model


def flow(wh, point):
    return {"rise": fq.at(wh[1], point), "slope": fq.at(wh[2].dx(1), point)}


def pressure(wh, point):
    return {"rise": fq.at(wh[1], point), "p": fq.at(wh[2], point)}


@pytest.mark.parametrize(("side", "viscosity"), [(1, 1), (1e-9, 1e-3), (1e6, 1e21)])
def test_an_unpinned_pressure_is_refused_and_what_it_does_not_touch_is_not(side, viscosity):
    units = np.array([1, viscosity / side**2])
    expected = solve(cavity(flow, pinned=True)) * units
    for pinned in (False, True):
        assert solve(cavity(flow, pinned, side, viscosity)) == pytest.approx(expected, rel=1e-7, abs=0)
    with pytest.raises(fq.InputError, match="leaves the output 'p' open"):
        solve(cavity(pressure, False, side, viscosity))


def test_a_part_that_is_collapsed_from_the_solution_is_refused_and_a_view_is_not():
    with pytest.raises(fq.InputError, match="collapse"):
        solve(cavity(lambda wh, point: {"u": fq.at(wh.sub(0).collapse(), point)}, pinned=True))
    view = solve(cavity(lambda wh, point: {"u": fq.at(wh.sub(0)[1], point)}, pinned=True))
    assert view == pytest.approx(solve(cavity(flow, pinned=True))[0])


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_temperature_that_is_given_nowhere_is_refused(options, is_linear):
    def model(output):
        @fq.ufl_model(LEVELS)
        def insulated(level):
            u, v = arguments(level.space)
            load, given = (level.x[0] - 0.5) * v * level.dx, {"petsc_options": options}
            given["outputs"] = lambda uh: {"q": output(uh) * level.dx}
            if is_linear:
                return fq.LinearProblem(laplace(u, v) * level.dx, load, **given)
            u = fem.Function(level.space)
            return fq.NonlinearProblem(laplace(u, v) * level.dx - load, u, **given)

        return insulated

    with pytest.raises((fq.InputError, RuntimeError), match=r"singular|not converge"):
        solve(model(lambda uh: uh))
    if is_linear:  # The mean slope of u is the first moment of the load.
        assert solve(model(lambda uh: uh.dx(0))) == pytest.approx([1 / 12])


@pytest.mark.parametrize("packages", [(), ("superlu_dist",)])
def test_a_saddle_point_needs_no_mumps(packages, monkeypatch):
    expected = solve(cavity(pressure, pinned=True, route="general"))
    monkeypatch.setattr("fenicsuq.fem.backends.petsc._PACKAGES", packages)
    monkeypatch.setattr("fenicsuq.fem.backends.petsc._MOST_UNKNOWNS_WITHOUT_MUMPS", 0)
    assert solve(cavity(pressure, pinned=True, route="general")) == pytest.approx(expected, rel=1e-9)


def test_ranks_that_share_a_sample_need_no_mumps_and_find_an_open_output():
    script = """
from adaptor.test_no_silent_answer import *
from fenicsuq.fem.backends import petsc
from fenicsuq.model import Batch
from mpi4py import MPI
def shared(model):
    return model._simulator.evaluate([(0,)], Batch(np.zeros((1, 1)), comm=MPI.COMM_WORLD))[0, 0]
with pytest.raises(fq.InputError, match="'p' open"):
    shared(cavity(pressure))
petsc._PACKAGES = ()
np.testing.assert_allclose(shared(cavity(pressure, True)), solve(cavity(pressure, True)), rtol=1e-9)
"""
    run_python("-c", "import fenicsuq" + script, ranks=2, cwd=ROOT / "tests")


@pytest.mark.parametrize("degree", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_a_form_with_the_gradient_of_a_field_keeps_the_batched_route(degree):
    """Poisson's equation on a strip of random thickness, pulled back."""

    def model(route):
        levels = fq.p_hierarchy(fq.box_mesh((0, 0), (2, 1), (12, 6)), [degree])

        @fq.ufl_model(levels, t=lognormal(std=0.05), route=route)
        def strip(level, t):
            u, v = arguments(level.space)
            F = ufl.grad(ufl.as_vector([level.x[0], level.x[1] * t]))
            slopes = (ufl.inv(F).T * ufl.grad(w) for w in (u, v))
            a, load = ufl.dot(*slopes) * ufl.det(F) * level.dx, ufl.det(F) * v * level.dx
            bcs = [level.dirichlet("boundary", 0.0)]
            return fq.LinearProblem(a, load, bcs=bcs, outputs=lambda uh: heat(level, uh))

        return strip

    batched = model("batched")
    np.testing.assert_allclose(solve(batched, samples=2), solve(model("general"), samples=2), rtol=1e-9)
    assert route_of(batched).fallbacks == 0


def test_options_that_do_nothing_are_noted():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtoll": 1e-3, "snes_rtol": 1e-3}
    assert "no use for the options ksp_rtoll, snes_rtol." in notes(poisson(heat, options=options))
    assert "load_steps has no effect" in notes(poisson(heat, load_steps=[2, 4]))
    assert "does not hold c," in notes(
        fq.ufl_model(LEVELS, k=lognormal(), c=PARAMETER)(lambda level, k, c: plate(level, k))
    )
    assert not any(word in notes(poisson(heat)) for word in ("no use", "no effect", "it names", "route"))


def test_a_result_and_its_store_say_which_route_each_level_took_and_why(tmp_path):
    @fq.ufl_model(LEVELS, k=lognormal())
    def model(level, k):
        u, v = arguments(level.space)
        options = {"pc_type": "lu"} if level.mesh.topology.index_map(2).size_local > 18 else None
        a, bcs = k * laplace(u, v) * level.dx, [level.dirichlet("boundary", 0.0)]
        load = level.constant(1.0) * v * level.dx
        return fq.LinearProblem(a, load, bcs=bcs, outputs=lambda uh: heat(level, uh), petsc_options=options)

    runs = [fq.estimate(model, method="mlmc", samples=4, store=tmp_path / "run.db") for _ in range(2)]
    for result in (*runs, fq.load(tmp_path / "run.db")):
        assert [row.route for row in result.indices] == ["batched", "general"]
        assert "general route solved level 1, because it has petsc_options." in str(result).replace(
            "\n  ", " "
        )
