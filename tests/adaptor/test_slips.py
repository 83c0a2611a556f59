"""What a newcomer gets wrong must end in a refusal, a note or a warning that names the cause."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from adaptor_support import arguments, laplace, lognormal, plate, solve, square, uneven
from dolfinx import fem

import fenicsuq as fq
from fenicsuq.model import Batch

LEVELS = fq.h_hierarchy(square(), 2)
PARAMETER = fq.RandomParameter(fq.LogNormal(1, 0.3))


def with_outputs(outputs, level, k):
    u, v = arguments(level.space)
    a, load = k * laplace(u, v) * level.dx, level.constant(1.0) * v * level.dx
    return fq.LinearProblem(a, load, bcs=[level.dirichlet("boundary", 0.0)], outputs=outputs)


def heat_peak(settings, level, k):
    return with_outputs(lambda uh: {"peak": lambda: settings.scale * uh.x.array.max()}, level, k)


def own_peak(settings, level, k):
    return lambda: {"peak": settings.scale * k.x.array.max()}


def darcy_peak(settings, level, k):
    (u, p), (v, q) = ufl.TrialFunctions(level.mixed_space), ufl.TestFunctions(level.mixed_space)
    a = (ufl.inner(u / k, v) - p * ufl.div(v) - q * ufl.div(u)) * level.dx

    def outputs(flux, pressure):
        (solution,) = ufl.algorithms.extract_coefficients(pressure)
        return {"peak": lambda: settings.scale * solution.x.array.max()}

    return fq.MixedProblem(a, -q * level.dx, open_boundary="left", outputs=outputs)


@pytest.mark.parametrize("function", [heat_peak, own_peak, darcy_peak])
def test_a_store_notices_an_attribute_that_an_output_reads(function, tmp_path):
    settings = SimpleNamespace(scale=1.0)

    def model(route="auto"):
        levels = fq.h_hierarchy(square(), 1, evaluation="midpoint")
        return fq.ufl_model(levels, k=lognormal(), route=route)(lambda level, k: function(settings, level, k))

    def mean(model, store=tmp_path / "run.db"):
        return fq.estimate(model, method="mc", samples=8, store=store).mean

    first = model()
    assert mean(first) == mean(model("general")) == pytest.approx(mean(model(), None), rel=1e-12)
    settings.scale = 1.001
    for changed in (first, model()):
        with pytest.raises(fq.InputError, match="another model"):
            mean(changed)


def notes(levels=LEVELS, k=None, function=plate, **options):
    model = fq.ufl_model(levels, k=k or lognormal(), **options)(function)
    return " ".join(map(str, model._simulator.notes))


def test_other_inputs_than_standard_normal_ones_are_noted_or_refused():
    assert "no longer hold" not in notes()
    assert "no longer hold" in notes(k=PARAMETER, inputs=fq.TruncatedNormalInputs(2))
    assert "no longer hold" in notes(inputs=fq.UniformInputs(-1, 1))
    with pytest.raises(fq.InputError, match="centred on zero"):
        notes(inputs=fq.UniformInputs(0, 1))
    with pytest.raises(fq.InputError, match=r"stats\.uniform"):
        notes(k=PARAMETER, inputs=fq.UniformInputs(-1, 1))


def test_a_field_that_no_level_refines_is_noted():
    degrees = fq.p_hierarchy(square(), [1, 2], evaluation="midpoint")
    assert "one value for each cell" in notes(degrees)
    assert "one value for each cell" not in notes(degrees, PARAMETER)
    assert "one value for each cell" not in notes(fq.h_hierarchy(square(), 2, evaluation="midpoint"))


def test_steps_that_no_level_refines_are_noted():
    def plastic(level, k):
        material, bcs = fq.VonMises(k, 0.3, 1.0), [level.dirichlet("left", (0, 0))]
        return fq.PlasticProblem(level, material, bcs=bcs, outputs=lambda u: {"tip": fq.at(u[0], (1, 1))})

    assert "20 load or time steps" in notes(function=plastic)
    assert "5 load or time steps" in notes(function=plastic, load_steps=5)
    assert "5 load or time steps" in notes(function=plastic, load_steps=lambda index: 5)
    for refined in ([2, 4], lambda index: 2 ** index[0]):
        assert "steps" not in notes(function=plastic, load_steps=refined)
    assert "steps" not in notes()


@pytest.mark.parametrize("k", [PARAMETER, lognormal()], ids=["parameter", "field"])
@pytest.mark.parametrize("read", [float, math.exp, lambda k: max(0, float(k)), lambda k: math.exp(-2 * k)])
def test_a_random_input_is_no_number_while_the_model_is_built(k, read):
    with pytest.raises(fq.InputError, match="k is random"):
        solve(fq.ufl_model(LEVELS, k=k)(lambda level, k: plate(level, read(k))))


def test_a_parameter_is_a_number_once_a_sample_is_solved():
    def function(level, k):
        return with_outputs(lambda uh: {"read": lambda: math.exp(-k), "k": k * level.dx}, level, k)

    read, k = solve(fq.ufl_model(LEVELS, k=PARAMETER)(function), samples=3).T
    np.testing.assert_allclose(read, np.exp(-k))
    with pytest.raises(fq.InputError, match="k is random"):
        solve(fq.ufl_model(LEVELS, k=PARAMETER)(lambda level, k: plate(level, max(1, k.value))))


def test_an_input_that_is_interpolated_too_early_is_refused():
    def function(level, k):
        copy = fem.Function(level.space)
        copy.interpolate(fem.Expression(k, level.space.element.interpolation_points))
        return plate(level, copy)

    with pytest.raises(fq.InputError, match="interpolated from a random input"):
        solve(fq.ufl_model(LEVELS, k=PARAMETER)(function))


def test_a_field_that_leaves_cells_without_a_coefficient_is_named():
    model = fq.ufl_model(fq.h_hierarchy(uneven((4, 4), "triangle"), 1), k=lognormal(subdomain="west"))(plate)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"singular.*k is zero outside 'west'"):
            solve(model)


def test_a_foreign_mesh_and_an_early_number_are_told_the_cure():
    with pytest.raises(fq.InputError, match=r"fq\.Mesh\(.*not a dolfinx\.mesh\.Geometry"):
        solve(fq.ufl_model(LEVELS)(lambda level: fq.h_hierarchy(level.mesh.geometry)))
    eager = fq.ufl_model(LEVELS)(lambda level: with_outputs(lambda uh: {"q": uh.x.array.max()}, level, 1))
    with pytest.raises(fq.InputError, match="lambda:"):
        solve(eager)


def test_a_line_load_on_a_named_group_of_interior_facets():
    """With a unit load along x = 1/2, the solution is a tent of height 1/4."""
    mesh = square(4)
    on_line = np.flatnonzero(mesh.points[:, 0] == 0.5)
    on_line = on_line[np.argsort(mesh.points[on_line, 1])]
    joint = np.column_stack([on_line[:-1], on_line[1:]])
    levels = fq.h_hierarchy(replace(mesh, facet_groups={**mesh.facet_groups, "joint": joint}), 2)

    def function(level):
        u, v = arguments(level.space)
        with pytest.raises(fq.InputError, match="between cells"):
            level.dS("left")
        return fq.LinearProblem(
            laplace(u, v) * level.dx,
            ufl.jump(v) * ufl.dS + ufl.avg(v) * level.dS("joint"),
            bcs=[level.dirichlet(["left", "right"], 0.0)],
            outputs=lambda uh: {"ridge": ufl.avg(uh) * level.dS("joint"), "heat": uh * level.dx},
        )

    assert solve(fq.ufl_model(levels)(function)) == pytest.approx([1 / 4, 1 / 8])


def test_a_coefficient_that_goes_negative_is_warned_of_once():
    model = fq.ufl_model(LEVELS, k=fq.RandomParameter(fq.Gaussian(1, 1)))(plate)
    with pytest.warns(RuntimeWarning, match="gone negative") as caught:
        heat = model._simulator.evaluate([(0,)], Batch(np.array([[0.0], [-2.0], [-3.0]])))[0, :, 0]
    assert len(caught) == 1
    np.testing.assert_allclose(heat, heat[0] / np.array([1, -1, -2]))


ILL_FORMED = {
    "needs a side": lambda level, k, u, v: u * v * level.dS,
    "can stand only": lambda level, k, u, v: level.normal[0] * u * v * level.dx,
    "must be real": lambda level, k, u, v: 1j * u * v * level.ds,
    r"line \d+ of .*test_slips.py.*ufl.conditional": lambda level, k, u, v: max(k, 1) * u * v * level.dx,
    "write ufl.sin": lambda level, k, u, v: np.sin(k) * u * v * level.dx,
    "problem.solution": lambda level, k, u, v: plate(level, k) * u * v * level.dx,
    "no such element": lambda level, k, u, v: level.function_space(("Lagrang", 1)),
    r"line \d+ .* shapes.* UFL says": lambda level, k, u, v: ufl.inner(ufl.grad(u), v) * level.dx,
}


@pytest.mark.parametrize("route", ["auto", "general"])
@pytest.mark.parametrize("cure", ILL_FORMED)
def test_an_ill_formed_problem_is_explained_in_the_users_terms(cure, route):
    @fq.ufl_model(LEVELS, k=lognormal(), route=route)
    def model(level, k):
        u, v = arguments(level.space)
        a = k * u * v * level.dx + ILL_FORMED[cure](level, k, u, v)
        return fq.LinearProblem(a, v * level.dx, outputs=lambda uh: {"total": uh * level.dx})

    with pytest.raises(fq.InputError, match=cure):
        fq.estimate(model, 0.1, progress=False)


def test_an_error_of_the_users_own_code_stays_as_it_is():
    with pytest.raises(KeyError, match="steel"):
        fq.evaluate(fq.ufl_model(LEVELS)(lambda level: {}["steel"]), [])
