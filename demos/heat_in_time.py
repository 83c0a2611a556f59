"""A time-dependent model that runs its own DOLFINx loop: a plate warms up from its left edge.

du/dt = div(k grad u),    u = 0 at the start,    u = 1 on the left,

by the implicit Euler method. Each level halves the cells and quarters the time step.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import fenicsuq as fq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="seconds")
tol = 3e-2 if parser.parse_args().quick else 1e-3

TIMES = np.linspace(0.1, 1, 10)


@fq.ufl_model(
    fq.h_hierarchy(fq.box_mesh((0, 0), (1, 1), (4, 4)), levels=5),
    k=fq.RandomField(fq.Matern(length=0.4, smoothness=1.5), fq.LogNormal(mean=1, std=0.5), terms=50),
    load_steps=lambda index: len(TIMES) * 4 ** index[0],
    curve=fq.Curve(TIMES, "time", "mean temperature"),
)
def warming(level, k):
    u, v = ufl.TrialFunction(level.space), ufl.TestFunction(level.space)
    now, step = fem.Function(level.space), level.constant(TIMES[-1] / level.load_steps)
    bcs = [level.dirichlet("left", 1.0)]
    a = level.compile((u * v + step * k * ufl.inner(ufl.grad(u), ufl.grad(v))) * level.dx)
    past, heat = level.compile(now * v * level.dx), level.compile(now * level.dx)
    matrix, load = petsc.create_matrix(a), fem.Function(level.space).x
    solver = PETSc.KSP().create(level.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")

    def run():
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, a, bcs=bcs).assemble()
        lifting = np.zeros_like(load.array)
        fem.apply_lifting(lifting, [a], [bcs])
        now.x.array[:], temperatures = 0.0, []
        for _ in TIMES:
            for _ in range(level.load_steps // len(TIMES)):
                load.array[:] = lifting
                fem.assemble_vector(load.array, past)
                bcs[0].set(load.array)
                solver.solve(load.petsc_vec, now.x.petsc_vec)
            temperatures.append(fem.assemble_scalar(heat))
        return {"temperature": temperatures}

    return run


result = fq.estimate(warming, tol)
if MPI.COMM_WORLD.rank == 0:
    print(result)
    Path("results").mkdir(exist_ok=True)
    result.plot_band().savefig("results/heat_in_time.png")
    print("The band is in results/heat_in_time.png")
