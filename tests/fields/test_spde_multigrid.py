import numpy as np
import pytest
from support import run_python

import fenicsuq as fq
from fenicsuq.fields.field import Sites
from fenicsuq.fields.region import midpoints
from fenicsuq.model import Batch

BATCH = Batch(np.ones((2, 64)), np.random.default_rng)


def draw_group(field, meshes, batch=BATCH):
    bound = field._bind(meshes[-1])
    samplers = [bound.sampler(Sites(midpoints(mesh), mesh)) for mesh in meshes]
    return bound.draw([(sampler, 0) for sampler in samplers], batch), samplers


@pytest.mark.parametrize(("dim", "smoothness"), [(2, 1), (2, 3), (3, 0.5)])
def test_multigrid_and_cosine_transforms_agree_on_the_same_noise(dim, smoothness):
    mesh = fq.box_mesh([0] * dim, (1, 2, 1)[:dim], (4, 3, 2)[:dim])
    kernel = fq.Matern((0.3, 0.2, 0.25)[:dim], smoothness)
    exact = draw_group(fq.SPDEField(kernel), [mesh.refined(), mesh])[0]
    iterated = draw_group(fq.SPDEField(kernel, solver=fq.SPDEMultigrid(rtol=1e-10)), [mesh.refined(), mesh])[
        0
    ]
    np.testing.assert_allclose(np.hstack(iterated), np.hstack(exact), atol=1e-9)


def iterations(sizes, batch):
    meshes = [fq.box_mesh((0, 0), (1, 1), (n, n)) for n in sizes]
    samplers = draw_group(fq.SPDEField(fq.Matern(0.3, 1), solver=fq.SPDEMultigrid()), meshes, batch)[1]
    return [sampler.solve.hybrid.iterations for sampler in samplers]


def test_iterations_stay_level_under_refinement():
    fine, coarse = iterations([64, 16], BATCH)
    assert fine <= coarse + 2


def test_the_coarse_solution_is_the_start():
    """It shows on smooth noise. Most of white noise's energy lies in what the coarse grid cannot see."""
    smooth = Batch(BATCH.xi)
    assert iterations([64, 32], smooth)[0] < iterations([64], smooth)[0]


def test_a_local_length_gives_each_half_its_own_field():
    """Far from the jump, each half is the field of its constant length on the same noise."""
    mesh = fq.box_mesh((0, 0), (4, 1), (64, 16))
    grid = {"box": fq.Box((0, 0), (4, 1)), "grid": (64, 16), "modes": 0}
    halves = fq.SPDEField(
        fq.Matern(0.1, 1),
        solver=fq.SPDEMultigrid(),
        local_length=lambda x: np.where(x[:, 0] < 2, 0.08, 0.2),
        **grid,
    )
    values, x = draw_group(halves, [mesh])[0][0], midpoints(mesh)[:, 0]
    for length, far in ((0.08, x < 0.5), (0.2, x > 3.5)):
        constant = draw_group(fq.SPDEField(fq.Matern(length, 1), **grid), [mesh])[0][0]
        np.testing.assert_allclose(values[:, far], constant[:, far], atol=1e-4)


def test_a_fractional_power_is_refused():
    with pytest.raises(fq.InputError, match=r"smoothness of 1, 3"):
        fq.SPDEField(fq.Matern(0.3, 0.5), solver=fq.SPDEMultigrid()).on(fq.Box((0, 0), (1, 1)))


def test_a_mesh_spread_over_ranks_gets_the_same_field():
    script = """
import numpy as np, fenicsuq as fq
from mpi4py import MPI
from fenicsuq.fields.field import Sites
from fenicsuq.fields.region import Submesh, midpoints
from fenicsuq.model import Batch

comm, base = MPI.COMM_WORLD, fq.box_mesh((0, 0), (1, 1), (5, 7), "triangle")
meshes = [base.refined(), base]

def draw(solver, part, comm):
    bound = fq.SPDEField(fq.Matern(0.3, 1), solver=solver)._bind(base)
    parts = [Submesh(mesh.points, mesh.cells[part], mesh.cell_type) for mesh in meshes]
    group = [(bound.sampler(Sites(midpoints(cells), cells), comm), 0) for cells in parts]
    return bound.draw(group, Batch(np.ones((2, 64)), np.random.default_rng, comm))

whole = draw(None, slice(None), None)
for mine in (slice(comm.rank, None, 2), slice(None if comm.rank else 0)):
    for solver in (None, fq.SPDEMultigrid(rtol=1e-10)):
        for spread, alone in zip(draw(solver, mine, comm), whole):
            np.testing.assert_allclose(spread, alone[:, mine], atol=1e-9)
"""
    run_python("-m", "mpi4py", "-c", script, ranks=2)
