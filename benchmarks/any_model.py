"""Time per sample, field included, of users' models of many kinds against plain DOLFINx loops.

The plain loop takes the fastest of PETSc's factorisations that gives the right answer. Each model runs in
a process of its own, whose peak memory is taken before the plain loops start.
"""

import argparse
import resource
import subprocess
import sys
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import fenicsuq as fq  # isort: skip

import any_model_ours as ours
import any_model_plain as plain
import numpy as np
from petsc4py import PETSc
from timing import seconds

COVARIANCE, TERMS, LOG_STD = fq.Matern(length=0.3, smoothness=1.5), 100, 0.25


class Case(NamedTuple):
    unknowns_of_a_square: int
    degree: int = 1
    length: float = 1.0
    steps: int | None = None
    evaluation: str = "quadrature"


CASES = {
    "advection": Case(1),
    "supg": Case(1),
    "helmholtz": Case(1),
    "interior_penalty": Case(6, evaluation="midpoint"),
    "stokes": Case(9, degree=2),
    "heat": Case(1, steps=40),
    "frequencies": Case(8, degree=2, length=ours.SLENDERNESS),
    "neo_hookean": Case(2, length=4.0, steps=10),
    "thermo_elastic": Case(3),
}


def uneven_mesh(case, unknowns):
    """No two cells are congruent, so that none shares its table."""
    squares = unknowns / case.unknowns_of_a_square
    rows = max(1, round(np.sqrt(squares / case.length) - 0.7))
    cells = np.array([round(squares / (rows + 0.7)), rows])
    mesh = fq.box_mesh((0, 0), (case.length, 1), cells, "triangle")
    inside = (mesh.points > 1e-9) & (mesh.points < mesh.bounds[1] - 1e-9)
    shifts = np.random.default_rng(0).uniform(-0.15, 0.15, mesh.points.shape) * mesh.bounds[1] / cells
    return fq.Mesh(mesh.points + inside * shifts, mesh.cells, "triangle", facet_groups=mesh.facet_groups)


def our_model(name, mesh):
    case, field = CASES[name], fq.RandomField(COVARIANCE, fq.LogNormal.from_log(0, LOG_STD), terms=TERMS)
    levels = fq.h_hierarchy(mesh, 1, degree=case.degree, evaluation=case.evaluation)
    return fq.ufl_model(levels, k=field, load_steps=case.steps, route="batched")(getattr(ours, name))


def inputs(unknowns):
    return np.random.default_rng(1).standard_normal((8 * max(1, 4000 // unknowns), TERMS))


def modes_at(mesh, points):
    """The Karhunen-Loève modes, from realisations at the points and the inputs that they were drawn from."""
    drawn = fq.RandomField(COVARIANCE, terms=TERMS).on(mesh).sample(points, 2 * TERMS, seed=0)
    xi = np.random.default_rng(np.random.SeedSequence(0).spawn(1)[0]).standard_normal((2 * TERMS, TERMS))
    return np.linalg.pinv(xi) @ drawn


def fastest_loop(name, mesh, xi, expected):
    """A function that solves one sample, its factorisation, and its relative difference from `expected`."""
    setting = plain.Setting(mesh, CASES[name].degree, CASES[name].evaluation == "midpoint")
    modes, found = modes_at(mesh, setting.points), {}
    for setting.factorisation in plain.FACTORISATIONS:
        solve = getattr(plain, name)(setting)

        def sample(solve=solve):
            setting.k.x.array[:] = np.exp(LOG_STD * (xi @ modes))
            return solve()

        with suppress(PETSc.Error), np.errstate(invalid="ignore"):  # a saddle point needs pivoting
            if (difference := np.abs(sample() / expected - 1).max()) < 1e-8:
                found[seconds(sample)] = sample, " ".join(setting.factorisation), difference
    if not found:
        sys.exit(f"no plain loop agrees with the model {name} to 1e-8")
    return found[min(found)]


def compare(name, sizes):
    rows = []
    for unknowns in sizes:
        mesh, xi = uneven_mesh(CASES[name], unknowns), inputs(unknowns)
        model = our_model(name, mesh)
        miss = np.abs(fq.evaluate(model, 0 * xi[0]) / ours.EXACT[getattr(ours, name)] - 1).max()
        rows.append((unknowns, mesh, xi, model, fq.evaluate(model, xi)[0], miss))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    for unknowns, mesh, xi, model, first, miss in rows:
        sample, solver, difference = fastest_loop(name, mesh, xi[0], first)
        # In turns, so that a slow spell of the machine meets both.
        turns = [(seconds(partial(fq.evaluate, model, xi)) / len(xi), seconds(sample)) for _ in range(2)]
        time, theirs = np.min(turns, axis=0)
        times = f"{1e3 * time:10.3f}{1e3 * theirs:10.3f}{theirs / time:7.1f}"
        print(f"{name:17}{unknowns:9}{times}{difference:10.0e}{miss:10.0e}{peak:6.2f}  {solver}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES)
    parser.add_argument("--unknowns", type=int, nargs="+", default=[200, 1000, 10000])
    options = parser.parse_args()
    if options.only:
        compare(options.only, options.unknowns)
    else:
        print(
            f"{'':17}{'unknowns':>9}{'ms':>10}{'plain ms':>10}{'ratio':>7}  vs plain  vs exact    GB",
            flush=True,
        )
        for name in CASES:
            subprocess.run([sys.executable, *sys.argv, "--only", name], check=True)
