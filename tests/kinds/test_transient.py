"""Problems in time, against exact solutions and their orders."""

import numpy as np
import pytest
import ufl
from adaptor_support import arguments, laplace, lognormal, route_of, solve, square
from dolfinx import fem

import fenicsuq as fq

ROD = fq.p_hierarchy(fq.box_mesh([0], [1], [6]), [6])
RATE = fq.RandomParameter(fq.LogNormal(1, 0.2))
ROUTES = ["batched", "general"]


def cooling(route="auto", steps=(8, 16, 32), **options):
    """sin(pi x) decays at the rate k pi^2."""

    @fq.ufl_model(ROD, k=RATE, route=route, load_steps=steps)
    def model(level, k):
        u, v = arguments(level.space)
        return fq.TransientProblem(
            u * v * level.dx,
            k * laplace(u, v) * level.dx,
            None,
            bcs=[level.dirichlet("boundary", 0.0)],
            initial=lambda x: np.sin(np.pi * x[0]),
            outputs=lambda uh: {"middle": fq.at(uh, 0.5), "k": k},
            **{"duration": 0.2, **options},
        )

    return model


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_a_scheme_has_its_order_at_all_records(route, scheme, order):
    model, errors = cooling(route, [32, 64, 128], scheme=scheme, records=3), []
    for step in range(3):
        middle, k = solve(model, (0, step), 3).reshape(3, 2, 3).swapaxes(0, 1)
        errors.append(np.abs(middle - np.exp(-k * np.pi**2 * 0.2 * np.arange(1, 4) / 3)).max())
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(order, abs=0.2)


def test_the_steps_are_a_direction_whose_bias_the_error_covers():
    points, weights = np.polynomial.hermite_e.hermegauss(30)
    rates = np.exp(np.sqrt(np.log(1.04)) * points) / np.sqrt(1.04)
    exact = weights @ np.exp(-rates * np.pi**2 * 0.2) / weights.sum()
    result = fq.estimate(cooling(steps=[4 * 2**n for n in range(9)], scheme="euler"), tol=1e-3)
    assert result.converged and result.bias[0] > 0
    assert abs(result.mean[0] - exact) < 2.5 * result.rmse[0]
    assert "20 load or time steps" in " ".join(fq.estimate(cooling(steps=None), tol=1e-2).notes)


def test_records_have_names_and_a_band_each():
    result = fq.estimate(cooling(steps=8, records=4), tol=1e-2)
    assert result.outputs[:2] == ("middle at t=0.05", "middle at t=0.1")
    panels = result.plot_band().axes
    assert [panel.get_ylabel() for panel in panels] == ["middle", "k"]
    np.testing.assert_allclose(
        panels[0].lines[0].get_xydata(), np.c_[[0.05, 0.1, 0.15, 0.2], result.mean[:4]]
    )


def boundary_in_ufl(level, c):
    return c * level.time * (1 + level.x[0] ** 2)


def boundary_in_python(level, c):
    return lambda x: c.value * level.time.value * (1 + x[0] ** 2)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("boundary", [boundary_in_ufl, boundary_in_python])
def test_time_in_loads_boundary_values_and_the_matrix(route, boundary):
    """u = c t (1 + x^2), which quadratic elements and backward differences hold exactly."""

    @fq.ufl_model(fq.h_hierarchy(square(), 1, degree=2), c=RATE, route=route, load_steps=5)
    def model(level, c):
        (u, v), t = arguments(level.space), level.time
        return fq.TransientProblem(
            u * v * level.dx,
            (1 + t) * laplace(u, v) * level.dx,
            c * (1 + level.x[0] ** 2 - 2 * t * (1 + t)) * v * level.dx,
            duration=3.0,
            records=2,
            bcs=[level.dirichlet("boundary", boundary(level, c))],
            outputs=lambda uh: {"u": fq.at(uh, (0.5, 0.4)) / c, "t": t},
        )

    np.testing.assert_allclose(solve(model, samples=3), [[1.875, 3.75, 1.5, 3.0]] * 3, rtol=1e-10)
    assert route_of(model).fallbacks == 0


@pytest.mark.parametrize("route", ROUTES)
def test_a_nonlinear_residual_with_a_random_start(route):
    """The logistic equation, in every point alike."""

    @fq.ufl_model(fq.h_hierarchy(fq.box_mesh([0], [1], [2]), 1), c=RATE, route=route, load_steps=[20, 40])
    def model(level, c):
        (du, v), u = arguments(level.space), fem.Function(level.space)
        return fq.TransientProblem(
            du * v * level.dx,
            (laplace(u, v) - u * (1 - u) * v) * level.dx,
            None,
            u=u,
            duration=2.0,
            initial=0.1 * c,
            outputs=lambda uh: {"u": uh * level.dx, "start": 0.1 * c},
        )

    found = np.array([solve(model, (0, step), 3).T for step in (0, 1)])
    errors = found[:, 0] - 1 / (1 + (1 / found[:, 1] - 1) * np.exp(-2))
    assert np.abs(errors[1]).max() < 3e-4
    np.testing.assert_allclose(errors[0] / errors[1], 4, rtol=0.15)


def plate(boundary=0.0, **options):
    @fq.ufl_model(fq.h_hierarchy(square(), 1), k=lognormal())
    def model(level, k):
        u, v = arguments(level.space)
        bcs = [level.dirichlet("left", boundary(level.time) if callable(boundary) else boundary)]
        forms = u * v * level.dx, k * laplace(u, v) * level.dx, v * level.dx
        return fq.TransientProblem(
            *forms, bcs=bcs, outputs=lambda uh: {"u": uh * level.dx}, **{"duration": 1, **options}
        )

    return model


def test_a_store_tells_every_change_apart():
    changes = [{}, {"duration": 2}, {"scheme": "euler"}, {"initial": 1.0}, {"records": 2}]
    changes += [{"boundary": lambda t: t}, {"boundary": lambda t: 2 * t}]
    changes += [{"boundary": lambda t, n=n: lambda x: n * t.value + 0 * x[0]} for n in (1, 2)]
    prints = [plate(**change)._simulator.fingerprint() for change in [*changes, {}]]
    assert len(set(prints)) == len(changes) and prints[0] == prints[-1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"duration": 0}, "duration"),
        ({"scheme": "rk4"}, "bdf2"),
        ({"initial": (0, 1)}, "initial has the shape"),
        ({"boundary": float}, "level.time changes"),
    ],
)
def test_senseless_input_is_refused(options, words):
    with pytest.raises(fq.InputError, match=words):
        solve(plate(**options))


@pytest.mark.parametrize("route", ["batched", "general"])
def test_the_mass_has_one_rule_in_the_system_and_in_the_history(route):
    """Else a body at rest would drift, and the faster the shorter the steps."""

    @fq.ufl_model(fq.h_hierarchy(fq.box_mesh([0], [1], [3]), 1), route=route, load_steps=50)
    def resting(level):
        (u, v), x = (ufl.TrialFunction(level.space), ufl.TestFunction(level.space)), level.x[0]
        return fq.TransientProblem(
            ufl.conditional(x > 0.4, 10.0, 1.0) * u * v * ufl.dx,
            (1 + x**8) * u.dx(0) * v.dx(0) * ufl.dx,
            None,
            duration=1.0,
            initial=1.0,
            outputs=lambda uh: {"middle": fq.at(uh, (0.5,))},
        )

    assert fq.solve(resting)["middle"] == pytest.approx(1, abs=1e-10)
