"""Load paths on both routes, against exact solutions and each other."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import ufl
from support import run_python

import fenicsuq as fq
from fenicsuq.model import Batch
from fenicsuq.problems.plasticity import general

YOUNG, POISSON, HARDENING = 200e3, 0.3, 5e3
STRENGTH = fq.RandomParameter(fq.LogNormal(240, 20))
both_routes = pytest.mark.parametrize("route", ["batched", "general"])


def run(model, xi):
    return model._simulator.evaluate([(0,)], Batch(np.array(xi, dtype=float)))[0]


def strengths(xi):
    spread = np.sqrt(np.log1p((20 / 240) ** 2))
    return 240 * np.exp(spread * np.array(xi) - spread**2 / 2)


def bar(route, dim=2, tension=400.0, stretch=None, material=None, outputs=None, records=4, **fields):
    """A unit square or cube on rollers, pulled along x."""
    levels = fq.p_hierarchy(fq.box_mesh((0,) * dim, (1,) * dim, (2,) * dim), [1])

    @fq.ufl_model(levels, strength=STRENGTH, load_steps=10, route=route, **fields)
    def model(level, strength, factor=1.0):
        v = ufl.TestFunction(level.vector_space)
        walls = ["left", "bottom"] if dim == 2 else ["left", "front", "bottom"]
        bcs = [level.dirichlet(wall, 0.0, component=axis) for axis, wall in enumerate(walls)]
        if stretch:
            bcs.append(level.dirichlet("right", factor * stretch, component=0))
        return fq.PlasticProblem(
            level,
            (material or (lambda strength: fq.VonMises(YOUNG, POISSON, strength, HARDENING)))(strength),
            None if stretch else factor * level.constant(tension) * v[0] * level.ds("right"),
            bcs=bcs,
            outputs=outputs(level) if outputs else lambda u: {"u": fq.at(u, (1,) * dim)},
            records=records,
            plane="stress" if dim == 2 else "strain",
        )

    return model


def uniaxial(stress, strength):
    """The strains along and across a bar."""
    plastic = np.maximum(stress - strength, 0) / HARDENING
    return stress / YOUNG + plastic, -POISSON * stress / YOUNG - plastic / 2


SHARES = np.array([0.25, 0.5, 0.75, 1.0])
XI = np.linspace(-2, 2, 9)[:, None]


@both_routes
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_pulled_bar_follows_the_uniaxial_curve(route, dim):
    model = bar(route, dim)
    along, across = uniaxial(400 * SHARES, strengths(XI))
    np.testing.assert_allclose(run(model, XI), np.hstack([along] + [across] * (dim - 1)), rtol=1e-6)
    assert model._simulator.output_names()[:2] == ["u[0] at 25%", "u[0] at 50%"]
    assert getattr(model._simulator.set_ups.at((0,)).solver, "fallbacks", 0) == 0


@both_routes
@pytest.mark.parametrize("stretch", [None, 0.004])
def test_loads_and_boundary_values_may_be_random(route, stretch):
    model = bar(route, stretch=stretch, factor=fq.RandomParameter(fq.Gaussian(1, 0.1)))
    results = run(model, np.hstack([XI, XI]))
    factor, strength = (1 + 0.1 * XI) * SHARES, strengths(XI)
    stress = 400 * factor
    if stretch:
        elastic = YOUNG * stretch * factor
        stress = np.minimum(elastic, (elastic * HARDENING + strength * YOUNG) / (YOUNG + HARDENING))
    np.testing.assert_allclose(results, np.hstack(uniaxial(stress, strength)), rtol=1e-6)


def test_outputs_can_take_the_stress_and_the_state():
    def outputs(level):
        return lambda u, state: {
            "stress": state["stress"][0, 0] * level.dx,
            "flow": (state["accumulated"] - state["plastic_strain"][2, 2]) * level.dx,
        }

    expected = [400, 1.5 * (400 - strengths(0.0)) / HARDENING]
    np.testing.assert_allclose(run(bar("auto", outputs=outputs, records=1), [[0]]), [expected], rtol=1e-6)
    with pytest.raises(fq.InputError, match="take the material's state"):
        run(bar("batched", outputs=outputs), [[0]])


@dataclass(frozen=True)
class Skewed(fq.Material):
    """Linear, with a tangent far from symmetric: stress yy also feels strain xx."""

    coupling: object

    def update(self, strain, state):
        return YOUNG * (strain + self.coupling * strain[0, 0] * np.diag([0, 1, 0])), state


@both_routes
def test_a_tangent_that_is_not_symmetric_gets_the_right_answer(route):
    model = bar(route, material=lambda strength: Skewed(strength / 50), records=1)
    np.testing.assert_allclose(run(model, XI), 400 / YOUNG * np.hstack([XI * 0 + 1, -strengths(XI) / 50]))


@both_routes
def test_a_random_parameter_beyond_its_range_fails_its_sample(route):
    model = bar(route, material=lambda strength: fq.VonMises(YOUNG, POISSON, strength - 220, HARDENING))
    with pytest.raises(fq.SampleError, match="yield_stress must be positive") as failure:
        fq.estimate(model, method="mc", index=(0,), samples=32, progress=False)
    assert strengths(failure.value.inputs).item() < 220


@both_routes
def test_a_collapse_is_reported_with_its_load(route):
    model = bar(route, material=lambda strength: fq.VonMises(YOUNG, POISSON, strength))
    with pytest.raises(RuntimeError, match=f"no equilibrium beyond {strengths(0.0) / 4:.1f}"[:-1]):
        run(model, [[0.0]])


def test_a_run_names_the_sample_that_collapses():
    model = bar("auto", tension=230.0, material=lambda strength: fq.VonMises(YOUNG, POISSON, strength))
    with pytest.raises(fq.SampleError, match="no equilibrium") as failure:
        fq.estimate(model, method="mc", index=(0,), samples=16, seed=1, progress=False)
    assert strengths(failure.value.inputs).item() < 230


def soil(route="auto", degree=2, steps=10, dim=2, field=None, **options):
    """A vertical cut under its own weight, in which every parameter varies."""
    cell_type = "triangle" if dim == 2 else "tetrahedron"
    mesh = fq.box_mesh((0,) * dim, (4, 2, 2)[:dim], (3, 2, 2)[:dim], cell_type)
    levels = fq.p_hierarchy(mesh, [degree], **options)
    field = field or fq.RandomField(fq.Exponential(2.0, norm=1), fq.LogNormal(1, 0.2), terms=5)

    @fq.ufl_model(levels, k=field, load_steps=steps, route=route)
    def model(level, k):
        v = ufl.TestFunction(level.vector_space)
        return fq.PlasticProblem(
            level,
            fq.DruckerPrager(30e3 * k, 0.25 + 0.02 * k, 6 / k, 20 * ufl.sqrt(k), 100 * k),
            -20 * v[dim - 1] * level.dx,
            bcs=[level.dirichlet("bottom", (0.0,) * dim), level.dirichlet("right", 0.0, component=0)],
            outputs=lambda u: {"corner": fq.at(u, (0, 2, 2)[:dim]), "size": ufl.inner(u, u) * level.dx},
            rtol=1e-10,
        )

    return model


FIELDS = np.random.default_rng(0).normal(size=(11, 5))


@pytest.mark.parametrize(
    ("dim", "degree", "evaluation", "points"),
    [
        (2, 2, "quadrature", 6),
        (2, 1, "midpoint", 1),
        pytest.param(3, 2, "quadrature", 14, marks=pytest.mark.slow),
    ],
)
def test_the_routes_agree(dim, degree, evaluation, points):
    batched, plain = (soil(route, degree, dim=dim, evaluation=evaluation) for route in ("batched", "general"))
    np.testing.assert_allclose(run(batched, FIELDS)[-4:], run(plain, FIELDS[-4:]), rtol=1e-8)
    solver = batched._simulator.set_ups.at((0,)).solver
    assert solver.fallbacks == 0
    assert solver.method.iterations > 20
    assert solver.method.block.cells.weights.shape[1] == points


def test_a_sample_does_not_depend_on_its_batch():
    """Not with a field, whose values are a product by BLAS, which may round each row by its place."""
    model, xi = soil(field=fq.RandomParameter(fq.LogNormal(1, 0.2))), FIELDS[:, :1]
    np.testing.assert_array_equal(run(model, xi[::-1])[::-1], run(model, xi))


def test_newton_converges_quadratically():
    model = soil("general")
    run(model, FIELDS[:1])
    steps = model._simulator.set_ups.at((0,)).solver.method.residuals
    # The last three residuals above round-off give the order.
    tails = [np.log([r for r in step if r > 1e-13][-3:]) for step in steps if len(step) > 3]
    orders = [(tail[2] - tail[1]) / (tail[1] - tail[0]) for tail in tails]
    assert len(orders) >= 3
    assert np.median(orders) > 1.8


def test_a_step_that_fails_is_cut(monkeypatch):
    monkeypatch.setattr(general, "_MOST_NEWTON_ITERATIONS", 5)
    model = soil("general", steps=1)
    cut = run(model, FIELDS[:1])
    assert len(model._simulator.set_ups.at((0,)).solver.method.residuals) > 4
    np.testing.assert_allclose(cut, run(soil(steps=64), FIELDS[:1]), rtol=0.05)


def test_two_ranks_can_share_a_sample():
    script = f"""
import sys; sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parent.parent)]}
from test_problem import *
from mpi4py import MPI
for model, xi in ((soil(), FIELDS[:1]), (bar("auto", stretch=0.004), XI[:1])):
    shared = model._simulator.evaluate([(0,)], Batch(xi, comm=MPI.COMM_WORLD))[0]
    np.testing.assert_allclose(shared, run(model, xi), rtol=1e-7)
"""
    run_python("-c", script, ranks=2)


@pytest.mark.parametrize(
    "rollers", [{}, {"left": 0}, {"left": 1, "bottom": 0}], ids=["free", "slides", "turns"]
)
def test_a_body_that_is_not_held_is_refused(rollers):
    @fq.ufl_model(fq.p_hierarchy(fq.box_mesh((0, 0), (1, 1), (2, 2)), [1]))
    def square(level):
        bcs = [level.dirichlet(side, 0.0, component=axis) for side, axis in rollers.items()]
        steel = fq.VonMises(YOUNG, POISSON, 240)
        return fq.PlasticProblem(level, steel, bcs=bcs, outputs=lambda u: {"u": fq.at(u, (1, 1))})

    with pytest.raises(fq.InputError, match="slide or turn"):
        fq.solve(square)


@pytest.mark.parametrize("read", [lambda level, x: fq.at(x, (0.3, 0.3)), lambda level, x: x * level.ds])
def test_the_state_is_known_within_cells_only(read):
    model = bar("auto", outputs=lambda level: lambda u, state: {"flow": read(level, state["accumulated"])})
    with pytest.raises(fq.InputError, match="integrals over cells"):
        fq.solve(model)


def test_a_parameter_hidden_in_an_array_is_explained():
    with pytest.raises(fq.InputError, match="plain attributes"):
        fq.solve(bar("auto", material=lambda strength: Skewed(np.array([strength], dtype=object))))


def test_a_level_too_large_for_the_memory_is_refused_before_it_is_built():
    levels = fq.hp_hierarchy(fq.box_mesh((0, 0, 0), (1, 1, 1), (2, 2, 2)), 6, [1, 6])

    @fq.ufl_model(levels)
    def block(level):
        steel, clamp = fq.VonMises(YOUNG, POISSON, 240), level.dirichlet("left", (0.0, 0.0, 0.0))
        return fq.PlasticProblem(level, steel, bcs=[clamp], outputs=lambda u: {"u": u[0] * level.dx})

    with pytest.raises(fq.InputError, match="GB of memory"):
        fq.solve(block, (5, 1))


def test_the_fingerprint_knows_the_law_and_its_parameters():
    materials = [
        lambda strength: fq.VonMises(YOUNG, POISSON, strength, HARDENING),
        lambda strength: fq.VonMises(YOUNG, POISSON, strength, 2 * HARDENING),
        lambda strength: fq.VonMises(YOUNG, POISSON, 2 * strength, HARDENING),
        lambda strength: fq.DruckerPrager(YOUNG, POISSON, strength, 0.0, HARDENING),
    ]
    prints = [bar("auto", material=material)._simulator.fingerprint() for material in materials]
    assert len(set(prints)) == 4
    assert prints[0] == bar("auto")._simulator.fingerprint()
