"""A form means what it says: its quadrature rules, its kinks and its undefined values, on both routes."""

import basix.ufl
import numpy as np
import pytest
import ufl
from adaptor_support import COVARIANCE, arguments, lognormal, solve, square, uneven
from dolfinx import fem
from generated_forms import Case

import fenicsuq as fq

ROUTES = ["batched", "general"]
PARAMETER = fq.RandomParameter(fq.LogNormal(1, 0.5))


@pytest.mark.parametrize("route", ROUTES)
def test_reduced_integration_keeps_a_thin_plate_with_a_random_stiffness_from_locking(route):
    """Timoshenko and Woinowsky-Krieger (1959, table 35) give 0.00126 q a^4 / D for the clamped square."""
    levels = fq.h_hierarchy(square(32, "quadrilateral"), 1)

    @fq.ufl_model(levels, D=fq.RandomField(COVARIANCE, fq.LogNormal(1, 1e-5), terms=3), route=route)
    def mindlin(level, D):
        u, v = arguments(level.function_space(("Lagrange", 1, (3,))))
        (turn, strain), (other_turn, other_strain) = (
            (ufl.sym(ufl.grad(theta := ufl.as_vector([w[1], w[2]]))), ufl.grad(w[0]) - theta) for w in (u, v)
        )
        bending = D * (0.7 * ufl.inner(turn, other_turn) + 0.3 * ufl.tr(turn) * ufl.tr(other_turn))
        shear = D * 5 * 0.7 / 1e-3**2 * ufl.inner(strain, other_strain)
        return fq.LinearProblem(
            bending * level.dx + shear * level.dx(degree=0),
            v[0] * level.dx,
            bcs=[level.dirichlet("boundary", (0, 0, 0), space=u.ufl_function_space())],
            outputs=lambda wh: {"centre": fq.at(wh[0], (0.5, 0.5))},
        )

    assert solve(mindlin, samples=2) == pytest.approx(1.264e-3, rel=1e-3)


def measured(outputs, mesh=None, **fields):
    """A model whose solution is 1."""

    def function(level, **symbols):
        u, v = arguments(level.space)
        stated = outputs(level, **symbols)
        return fq.LinearProblem(u * v * level.dx, v * level.dx, outputs=lambda uh: stated)

    return fq.ufl_model(fq.h_hierarchy(mesh or fq.box_mesh([0], [1], [1]), 1), **fields)(function)


@pytest.mark.parametrize("route", ROUTES)
def test_each_named_rule_is_taken_with_a_field_in_the_term(route):
    rules = [
        ({"degree": 0}, 1 / 2**6),
        ({"degree": 6}, 1 / 7),
        ({"degree": 1, "scheme": "vertex"}, 1 / 2),
        ({"degree": 3, "scheme": "GLL"}, 1 / 6 + 2 / 3 / 2**6),
    ]

    def outputs(level, k):
        return {str(n): k * level.x[0] ** 6 * level.dx(**rule) for n, (rule, _) in enumerate(rules)}

    model = measured(outputs, k=fq.RandomField(COVARIANCE, fq.Gaussian(3, 1), terms=2), route=route)
    assert solve(model) == pytest.approx([3 * exact for _, exact in rules], rel=1e-12)


def test_a_rule_of_one_point_does_not_leak_into_the_other_terms():
    """In one kernel FFCx would use the values at that point in both rules, for one order of the terms."""

    def outputs(level):
        x, one, exact = level.x[0], level.dx(degree=0), level.dx(degree=4)
        return {"a": x**2 * one + x**4 * exact, "b": x**4 * one + x**2 * exact}

    assert solve(measured(outputs, route="general")) == pytest.approx([1 / 4 + 1 / 5, 1 / 16 + 1 / 3])


def test_a_store_knows_a_model_anew_only_if_its_rule_was_not_taken_before():
    def known_by(term):
        return measured(lambda level, k: {"q": term(level, k)}, k=lognormal())._simulator.fingerprint()

    assert known_by(lambda level, k: k * level.dx(degree=3)) == "4d11c157532f52dfda221f4e54af535c"
    assert known_by(lambda level, k: k.dx(0) * level.dx(degree=0)) == "6f6dee4d1ee9c7ad340fab655be73ca4"
    assert known_by(lambda level, k: k * level.dx(degree=0)) != "6b47096a8a7384db29ef82e592b0222f"


@pytest.mark.parametrize("cell_type", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.slow)])
def test_a_plain_measure_has_the_rule_of_dolfinx_where_the_median_cannot_tell(cell_type):
    def output(u):
        return ufl.conditional(u > 1.5, 1, 0) * ufl.dx + ufl.max_value(u - 1.5, 0) ** 2 * ufl.dx

    def projection(level, t):
        u, v = arguments(level.space)
        load = t * level.x[0] * v * level.dx
        return fq.LinearProblem(u * v * level.dx, load, outputs=lambda uh: {"q": output(uh)})

    def by_hand(level, t):
        u = fem.Function(level.space)
        form = fem.form(output(u))
        return lambda: u.interpolate(lambda x: t.value * x[0]) or {"q": fem.assemble_scalar(form)}

    levels, xi = fq.h_hierarchy(uneven((2, 2), cell_type), 1), np.linspace(-1, 3, 9)[:, None]
    expected = fq.evaluate(fq.ufl_model(levels, t=PARAMETER)(by_hand), xi)
    assert expected[2] == 0 < expected[-1]
    for route in ROUTES:
        model = fq.ufl_model(levels, t=PARAMETER, route=route)(projection)
        np.testing.assert_allclose(fq.evaluate(model, xi), expected, rtol=1e-10)


@pytest.mark.parametrize("route", ROUTES)
def test_values_outside_a_domain_are_treated_as_in_c(route):
    def outputs(level, t):
        root, long = ufl.sqrt(t - 0.6), ufl.sin(t) * ufl.cos(t) * ufl.exp(t) * t
        terms = [
            ufl.max_value(root, 0.1),
            ufl.min_value(2, root) + long,
            ufl.conditional(ufl.ne(root, 1), 1, 0) + long,
            level.constant(0) * root + long,
        ]
        return {str(n): term * level.dx for n, term in enumerate(terms)}

    model = measured(outputs, t=fq.RandomParameter(fq.Gaussian(1, 1)), route=route)
    long = np.sin(0.5) * np.cos(0.5) * np.exp(0.5) * 0.5
    found = fq.evaluate(model, [-0.5], skip_failures=True)
    np.testing.assert_allclose(found, [0.1, 2 + long, 1 + long, np.nan], rtol=1e-12)


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 2, 3, 4, 5))])
def test_both_routes_agree_with_plain_dolfinx_on_a_generated_form(seed):
    route, batched, general, plain = Case(seed).results()
    assert route == "batched" and np.isfinite(plain).any()
    np.testing.assert_allclose(batched, plain, rtol=1e-8)
    np.testing.assert_allclose(general, plain, rtol=1e-8)


def state_in(level, degree, shape=()):
    return fem.Function(level.function_space(basix.ufl.quadrature_element("triangle", shape, degree=degree)))


def test_an_expression_may_hold_a_field_and_a_state_in_a_quadrature_space():
    @fq.ufl_model(fq.h_hierarchy(square(), 1), k=lognormal())
    def model(level, k):
        state = state_in(level, 2, (2,))
        grown = fem.Expression(k * state, state.function_space.element.interpolation_points)

        def run():
            state.x.array[:] = 3
            state.interpolate(grown)
            return {"state": float(state[1] * level.dx), "field": float(k * level.dx)}

        return run

    state, field = solve(model, samples=3).T
    np.testing.assert_allclose(state, 3 * field, rtol=1e-12)


def test_a_state_brings_its_own_rule_and_a_note_if_the_term_names_another():
    def result(**rule):
        def function(level, k):
            (state := state_in(level, 4)).x.array[:] = 2
            return lambda: {"q": float(k / k * state * level.x[0] ** 4 * level.dx(**rule))}

        model = fq.ufl_model(fq.h_hierarchy(square(), 1), k=lognormal())(function)
        return fq.estimate(model, method="mc", samples=4)

    for rule, is_noted in (({}, False), ({"degree": 4}, False), ({"degree": 1}, True)):
        found = result(**rule)
        assert found.mean == pytest.approx(2 / 5)
        assert ("not the one that it names" in " ".join(found.notes)) == is_noted


def test_a_programming_error_is_neither_a_failed_solve_nor_a_reason_for_the_other_route(monkeypatch):
    def late(level, k):
        u, v = arguments(level.space)
        load = v * level.dx
        return fq.LinearProblem(u * v * level.dx, load, outputs=lambda uh: {"q": broken})

    def broken():
        if calls.pop():
            raise NameError("misspelt")
        return 1.0

    calls = [True, False]
    simulator = fq.ufl_model(fq.h_hierarchy(square(), 1), k=lognormal())(late)._simulator
    simulator.output_names()
    with pytest.raises(NameError):
        simulator.fingerprint()

    monkeypatch.setattr("fenicsuq.fem.expressions.patches.compile_expression", lambda *_: {}["ours"])
    with pytest.raises(KeyError, match="ours"):
        solve(measured(lambda level, t: {"q": t * level.x[0] * level.dx}, t=PARAMETER))


def test_an_output_that_no_route_can_evaluate_is_refused_and_is_no_failed_solve():
    model = measured(lambda level, t: {"q": ufl.bessel_J(0, t)}, t=PARAMETER)
    with pytest.raises(fq.InputError, match="cannot be evaluated"):
        fq.evaluate(model, [0.0], skip_failures=True)
