"""Collapse against exact limits, against plasticity in steps, and each factor and route against the other."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from scipy import stats
from support import run_python

import fenicsuq as fq
from fenicsuq.model import Batch, simulator_of

ACCURACY = 3e-5  # Half the gap at which the continuation ends, and a little.
NUMBER = fq.RandomParameter(fq.Gaussian(0, 1))
both_routes = pytest.mark.parametrize("route", ["batched", "general"])


def solve(model, index=0, **values):
    """For a model whose inputs are its parameters themselves."""
    groups, columns = simulator_of(model).input_groups((index,)), np.broadcast_arrays(*values.values())
    xi = np.empty((np.size(columns[0]), len(values)))
    for name, column in zip(values, columns, strict=True):
        xi[:, groups[name]] = np.reshape(column, (-1, 1))
    return fq.evaluate(model, xi, index)[:, 0]


def specimen(factor="load", route="batched", dim=2, pressed=("top",), **options):
    """A unit square or cube on rollers. Its top bears 1, on top of a cell pressure and with water inside."""
    levels = fq.p_hierarchy(fq.box_mesh((0,) * dim, (1,) * dim, (2,) * dim), [1 if dim == 3 else 2])

    @fq.ufl_model(levels, c=NUMBER, phi=NUMBER, cell=NUMBER, water=NUMBER, route=route)
    def model(level, c, phi, cell, water):
        inward = -ufl.dot(level.normal, ufl.TestFunction(level.vector_space))
        walls = ["left", "bottom"] if dim == 2 else ["left", "front", "bottom"]
        return fq.CollapseProblem(
            level,
            fq.MohrCoulomb(1e4, 0.3, c, phi, **options),
            sum(inward * level.ds(side) for side in pressed),
            bcs=[level.dirichlet(wall, 0.0, component=axis) for axis, wall in enumerate(walls)],
            factor=factor,
            fixed_load=cell * inward * level.ds,
            pore_pressure=water,
        )

    return model


def soils(count=8):
    rng = np.random.default_rng(0)
    c, phi = 10 ** rng.uniform(-2, 2, count), rng.uniform(5, 55, count)
    c[0], phi[1] = 0, 0
    cell = 10 ** rng.uniform(0, 2, count)
    return {"c": c, "phi": phi, "cell": cell, "water": cell * rng.uniform(-1, 0.9, count)}


def deviator_at_failure(c, phi, cell, water):
    passive = np.tan(np.radians(45 + phi / 2))
    return (cell - water) * (passive**2 - 1) + 2 * c * passive


def divided(soil, factor):
    angle = np.degrees(np.arctan(np.tan(np.radians(soil["phi"])) / factor))
    return soil | {"c": soil["c"] / factor, "phi": angle}


@both_routes
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_both_factors_of_a_triaxial_test_are_exact(route, dim):
    soil = soils()
    loads = solve(specimen("load", route, dim), **soil)
    np.testing.assert_allclose(loads, deviator_at_failure(**soil), rtol=ACCURACY)
    factors = solve(specimen("strength", route, dim), **soil)
    assert (deviator_at_failure(**divided(soil, factors * (1 - ACCURACY))) > 1).all()
    assert (deviator_at_failure(**divided(soil, factors * (1 + ACCURACY))) < 1).all()


@pytest.mark.slow
def test_the_middle_stress_plays_no_part_in_3d():
    soil = soils()
    loads = solve(specimen(dim=3, pressed=("top", "back")), **soil)
    np.testing.assert_allclose(loads, deviator_at_failure(**soil), rtol=ACCURACY)


def test_a_low_dilation_angle_is_davis_reduction_and_says_so():
    model, soil = specimen(dilation_angle=0.0), soils()
    sine, cosine = np.sin(np.radians(soil["phi"])), np.cos(np.radians(soil["phi"]))
    reduced = soil | {"c": soil["c"] * cosine, "phi": np.degrees(np.arctan(sine))}
    np.testing.assert_allclose(solve(model, **soil), deviator_at_failure(**reduced), rtol=ACCURACY)
    assert any(note.kind == "davis-reduction" for note in simulator_of(model).finding((0,)).notes)


@pytest.mark.slow
@pytest.mark.parametrize("probability", [1e-1, 1e-3, 1e-5])
def test_a_specimen_of_uniform_random_cohesion_fails_with_its_exact_probability(probability):
    levels = fq.p_hierarchy(fq.box_mesh((0, 0), (1, 1), (1, 1)), [2])

    @fq.ufl_model(levels, c=fq.RandomParameter(fq.LogNormal.from_log(0.0, 0.3)))
    def model(level, c):
        bcs = [level.dirichlet("left", 0.0, component=0), level.dirichlet("bottom", 0.0, component=1)]
        load = -ufl.TestFunction(level.vector_space)[1] * level.ds("top")
        return fq.CollapseProblem(level, fq.MohrCoulomb(1e4, 0.3, c, 30), load, bcs=bcs)

    limit = 2 * np.sqrt(3) * np.exp(0.3 * stats.norm.ppf(probability))
    found = fq.probability(model, below=limit, index=0, progress=False)
    assert abs(found.value - probability) < 2 * found.error < 0.2 * probability


def cut(factor, route="batched", /, **arguments):
    """A vertical cut of unit height and weight, in uneven soil."""
    levels = fq.p_hierarchy(fq.box_mesh((0, 0), (2, 1), (4, 3), "triangle"), [2])

    @fq.ufl_model(levels, c=NUMBER, phi=NUMBER, route=route)
    def model(level, c, phi):
        v = ufl.TestFunction(level.vector_space)
        stated = {
            "soil": fq.MohrCoulomb(1e3, 0.3, c * ufl.exp(ufl.sin(7 * level.x[1])), phi),
            "load": -v[1] * level.dx,
            "bcs": [level.dirichlet(["bottom", "right"], (0.0, 0.0))],
            "factor": factor,
        }
        return fq.CollapseProblem(
            level, **stated | {name: make(level, v) for name, make in arguments.items()}
        )

    return model


def cut_soils(count):
    rng = np.random.default_rng(1)
    return {
        "c": 10 ** rng.uniform(-1.5, 1.5, count),
        "phi": rng.uniform(0, 45, count) * (rng.random(count) > 0.2),
    }


def test_soil_divided_by_its_safety_factor_just_bears_its_load():
    soil, loads = cut_soils(48), cut("load")
    factors = solve(cut("strength"), **soil)
    assert (solve(loads, **divided(soil, factors * (1 - 2 * ACCURACY))) > 1).all()
    assert (solve(loads, **divided(soil, factors * (1 + 2 * ACCURACY))) < 1).all()


def test_slight_friction_is_as_accurate_as_any_whatever_the_rounding():
    """The load factor is smooth in the angle, so larger angles foretell it. It is proportional to c."""
    loads, rng, larger = cut("load"), np.random.default_rng(2), np.linspace(0.3, 3, 32)
    expected = np.polynomial.Polynomial.fit(larger, solve(loads, c=1, phi=larger), 4)
    angles, factors = 10 ** rng.uniform(-2.3, -0.5, 96), 10 ** rng.uniform(-0.5, 2, 96)
    at_limit = {"c": 1 / expected(angles), "phi": angles}
    np.testing.assert_allclose(solve(loads, **at_limit), 1, rtol=ACCURACY)
    np.testing.assert_allclose(
        solve(cut("strength"), **divided(at_limit, 1 / factors)), factors, rtol=ACCURACY
    )


@both_routes
def test_the_safety_factor_falls_to_zero_as_the_pore_pressure_nears_the_tensile_strength(route):
    c, phi, nearness = 5.0, 35.0, np.array([0.5, 0.99, 0.9999, 1.001, 1.1, 50])
    soil = {"c": c, "phi": phi, "cell": 0.0, "water": nearness * c / np.tan(np.radians(phi))}
    factors = solve(specimen("strength", route), **soil)
    # Mohr's circle has a radius of 1/2, and its centre lies `reach` from the apex of the yield surface.
    reach = 0.5 + c / np.tan(np.radians(phi)) - soil["water"]
    exact = np.tan(np.radians(phi)) * np.sqrt(np.where(nearness < 1, 4 * reach**2 - 1, 0))
    np.testing.assert_allclose(factors, exact, rtol=ACCURACY)


def test_a_cut_whose_face_cannot_hold_its_pore_pressure_has_a_safety_factor_of_zero():
    model = cut("strength", pore_pressure=lambda level, v: 1.0)
    factors = solve(model, c=np.geomspace(0.01, 3, 40), phi=25)
    assert factors[0] == 0 < factors[-1]
    assert (np.diff(factors) >= 0).all()


@pytest.mark.parametrize("factor", ["load", "strength"])
def test_the_factor_is_smooth_and_the_same_in_any_batch_and_on_either_route(factor):
    model, angles = cut(factor), np.linspace(20, 24, 40)
    factors = solve(model, c=0.2, phi=angles)
    smooth = np.polynomial.Polynomial.fit(angles, factors, 4)(angles)
    np.testing.assert_allclose(factors, smooth, rtol=ACCURACY)
    assert solve(model, c=[30, 0.2, 0.01], phi=[0, angles[11], 40])[1] == factors[11]
    np.testing.assert_allclose(
        solve(cut(factor, "general"), c=0.2, phi=angles[:2]), factors[:2], rtol=ACCURACY
    )


@pytest.mark.slow
def test_plasticity_in_steps_stands_just_below_the_limit_and_not_above_it():
    levels = fq.p_hierarchy(fq.box_mesh((0, 0), (2, 1), (4, 3), "triangle"), [2])

    @fq.ufl_model(levels, weight=NUMBER, load_steps=10)
    def stepped(level, weight):
        return fq.PlasticProblem(
            level,
            fq.MohrCoulomb(1e3, 0.3, 0.2 * ufl.exp(ufl.sin(7 * level.x[1])), 25.0),
            -weight * ufl.TestFunction(level.vector_space)[1] * level.dx,
            bcs=[level.dirichlet(["bottom", "right"], (0.0, 0.0))],
            outputs=lambda u: {"sag": fq.at(-u[1], (0, 1))},
        )

    limit = solve(cut("load"), c=0.2, phi=25)
    assert solve(stepped, weight=0.998 * limit) > 0
    with pytest.raises(fq.SampleError, match="may collapse"):
        solve(stepped, weight=1.002 * limit)


def test_the_mechanism_serves_outputs_and_goes_to_paraview(tmp_path):
    def outputs(level, v):
        return lambda factor, u: {
            "twice": 2 * factor,
            "crest": fq.at(u, (0, 1)),
            "far": fq.at(u[1], (1.8, 1)),
        }

    model = cut("strength", outputs=outputs, soil=lambda level, v: fq.MohrCoulomb(1, 0.3, 0.3, 0))
    twice, across, up, far = fq.evaluate(model, np.zeros((1, 2)))[0]
    assert 3.776 < twice / 2 / 0.3 < 5  # Above Martin's (2011) exact value, as a coarse mesh must be.
    assert max(across, up) < -0.3
    assert abs(far) < 1e-3
    (file,) = fq.write_fields(tmp_path / "cut", model)
    assert b"mechanism" in file.read_bytes()


@both_routes
@pytest.mark.parametrize(
    ("factor", "words"), [("load", "no multiple of this load"), ("strength", "cannot cause")]
)
def test_a_load_that_can_never_cause_collapse_says_so(route, factor, words):
    with pytest.raises(fq.SampleError, match=words):
        solve(specimen(factor, route, pressed=("top", "right")), c=1, phi=[20], cell=1, water=0)


def test_a_fixed_load_that_is_too_great_says_so():
    model = cut("load", fixed_load=lambda level, v: -10 * v[0] * level.dx)
    with pytest.raises(fq.SampleError, match="whatever the factor"):
        solve(model, c=0.1, phi=0)


def test_soil_without_strength_has_a_safety_factor_of_zero():
    np.testing.assert_array_equal(solve(cut("strength"), c=[0, 1], phi=0) == 0, [True, False])


@pytest.mark.parametrize(
    ("name", "make", "words"),
    [
        ("soil", lambda level, v: fq.VonMises(1, 0.3, 1), "MohrCoulomb"),
        ("factor", lambda level, v: "safety", "strength"),
        ("load", lambda level, v: 0 * v[0] * level.dx, "load is zero"),
        ("load", lambda level, v: ufl.TestFunction(level.space) * level.dx, "test function"),
        ("pore_pressure", lambda level, v: level.x, "scalar"),
        ("bcs", lambda level, v: [level.dirichlet("bottom", (0.0, 0.1))], "must be zero"),
        ("bcs", lambda level, v: [level.dirichlet("bottom", 0.0, component=1)], "free to slide"),
    ],
)
def test_a_senseless_statement_is_refused(name, make, words):
    with pytest.raises(fq.InputError, match=words):
        solve(cut("load", **{name: make}), c=1, phi=0)


def test_the_fingerprint_tells_the_statements_apart():
    variants = [{}, {"pore_pressure": lambda level, v: 0.1}, {"fixed_load": lambda level, v: v[0] * level.dx}]
    models = [cut(factor, **variant) for factor in ("load", "strength") for variant in variants]
    assert len({simulator_of(model).fingerprint() for model in [*models, cut("load")]}) == len(models)


def shared_sample():
    from mpi4py import MPI

    for factor in ("load", "strength"):
        simulator, xi = simulator_of(cut(factor, "auto")), np.array([[0.3, 0.3], [20.0, 20.0]])
        shared = simulator.evaluate([(0,)], Batch(xi, comm=MPI.COMM_WORLD))
        np.testing.assert_allclose(shared, simulator.evaluate([(0,)], Batch(xi)), rtol=ACCURACY)


@pytest.mark.slow
def test_two_ranks_may_share_a_sample():
    folder = Path(__file__).parent
    code = (
        f"import sys; sys.path += [{str(folder)!r}, {str(folder.parent)!r}]; import fenicsuq, test_collapse"
    )
    run_python("-c", f"{code}; test_collapse.shared_sample()", ranks=2)
