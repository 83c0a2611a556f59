"""The mixed solver against exact flows and against DOLFINx's own saddle-point system."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import spsolve
from support import run_python

import fenicsuq as fq
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Batch
from fenicsuq.problems.mixed.hybrid import HybridSolver

ROUGH = fq.RandomField(fq.Matern(0.3, 1.5), fq.LogNormal(1, 1), terms=6)


def distorted_box(cell_type, count=3):
    """The unit box with its inner vertices moved and the corners of its simplices shuffled."""
    dim, generator = 2 if cell_type in ("triangle", "quadrilateral") else 3, np.random.default_rng(1)
    box = fq.box_mesh([0] * dim, [1] * dim, [count] * dim, cell_type)
    inner = (box.points > 0) & (box.points < 1)
    points = box.points + inner * generator.uniform(-0.2, 0.2, inner.shape) / count
    cells = generator.permuted(box.cells, axis=1) if box.cells.shape[1] == dim + 1 else box.cells
    # Numbered at random, so that neighbours disagree on the direction of their facets.
    order = generator.permutation(len(points))
    new = np.argsort(order)
    halves = {
        "west": np.flatnonzero(box.midpoints[:, 0] < 0.5),
        "east": np.flatnonzero(box.midpoints[:, 0] >= 0.5),
    }
    sides = {name: new[facets] for name, facets in box.facet_groups.items()}
    return fq.Mesh(points[order], new[cells], cell_type, cell_groups=halves, facet_groups=sides)


def darcy(
    mesh,
    drag=lambda level, u, v, k: ufl.inner(u / k, v) * level.dx,
    sign=-1,
    evaluation="midpoint",
    **options,
):
    @fq.ufl_model(fq.h_hierarchy(mesh, 3, evaluation=evaluation), **{"k": ROUGH} | options)
    def model(level, **fields):
        (u, p), (v, q) = ufl.TrialFunctions(level.mixed_space), ufl.TestFunctions(level.mixed_space)
        return fq.MixedProblem(
            drag(level, u, v, **fields) + (sign * q * ufl.div(u) - p * ufl.div(v)) * level.dx,
            sign * level.x[0] * q * level.dx - ufl.dot(v, level.normal) * level.ds("left"),
            open_boundary=["left", "right"],
            outputs=lambda u, p: {
                "flux": ufl.dot(u, level.normal) * level.ds("right"),
                "energy": p * p * level.dx,
            },
        )

    return model


def batch_of(model, samples=3):
    return Batch(np.random.default_rng(2).normal(size=(samples, model._simulator.dimension((0,)))))


def assembled_solution(model, values, row):
    """From DOLFINx's assembly of the user's forms, and SuperLU."""
    problem = model._simulator.set_ups.coarsest
    level = problem.level
    level.fields.assign(values, row)
    walls = np.setdiff1d(level.groups.facets("boundary"), np.r_[*map(level.groups.facets, ("left", "right"))])
    fixed = fem.locate_dofs_topological(level.mixed_space.sub(0), level.mesh.topology.dim - 1, walls)
    matrix = fem.assemble_matrix(level.compile(problem.form)).to_scipy()
    solution = fem.assemble_vector(level.compile(problem.load)).array
    free = np.setdiff1d(np.arange(len(solution)), fixed)
    solution[free], solution[fixed] = spsolve(matrix[free][:, free], solution[free]), 0
    return solution


def dofs(solver, values):
    parts = [
        State(3, values).take(slice(start, start + solver.backend.chunk))
        for start in range(0, 3, solver.backend.chunk)
    ]
    return np.hstack([u for part in parts for state in solver.method(part) for u in state.unknowns.values()])


def check_against_assembly(model):
    solver, (values,) = (
        model._simulator.set_ups.at((0,)).solver,
        model._simulator.draw([(0,)], batch_of(model)),
    )
    expected = np.column_stack([assembled_solution(model, values, row) for row in range(3)])
    for method in ("direct", "iterative"):
        solver.method.hybrid = HybridSolver(solver.method.hybrid.system, 1e-12, method)
        assert dofs(solver, values) == pytest.approx(expected, abs=1e-10)
    assert len(expected) == model._simulator.dofs((0,))


slow = pytest.mark.slow


@pytest.mark.parametrize(
    "cell_type", ["triangle", "tetrahedron", pytest.param("quadrilateral", marks=slow), "hexahedron"]
)
def test_hybridisation_solves_the_saddle_point_system(cell_type):
    check_against_assembly(darcy(distorted_box(cell_type), route="batched"))


def diagonal(level, u, v, k, other):
    return (u[0] * v[0] / k + u[1] * v[1] * ufl.exp(-other)) * level.dx


def by_subdomain(level, u, v, k, other):
    return ufl.inner(u, v) / k * level.dx("west") + ufl.inner(u, v) / other * level.dx("east")


def tensor(level, u, v, k):
    return ufl.inner(ufl.inv(k * ufl.as_matrix([[2, 1], [1, 3]])) * u, v) * level.dx


def entangled(level, u, v, k):
    return ufl.inner(u, v) / (k + level.x[1]) * level.dx


def on(subdomain):
    return fq.RandomField(fq.Matern(0.3, 1.5), fq.LogNormal(1, 1), terms=4, subdomain=subdomain)


@pytest.mark.parametrize(
    "options",
    [
        {"drag": diagonal, "other": ROUGH, "route": "batched"},
        {"drag": by_subdomain, "k": on("west"), "other": on("east"), "route": "batched"},
        {"drag": tensor, "sign": 1, "route": "batched"},
        {"drag": entangled},
        pytest.param({"evaluation": "quadrature"}, marks=slow),
    ],
    ids=["diagonal", "subdomains", "tensor", "entangled", "quadrature"],
)
def test_other_permeabilities(options):
    check_against_assembly(darcy(distorted_box("triangle", 4), **options))


def test_mass_is_conserved_in_every_cell():
    model = darcy(distorted_box("triangle", 4))
    stage, (values,) = model._simulator.set_ups.at((2,)), model._simulator.draw([(2,)], batch_of(model, 1))
    level, flux = stage.level, stage.solver.show(values)["flux"]
    cell = ufl.TestFunction(fem.functionspace(level.mesh, ("DG", 0)))
    imbalance = fem.assemble_vector(
        level.compile((ufl.div(flux) - ufl.SpatialCoordinate(level.mesh)[0]) * cell * level.dx)
    ).array
    assert np.abs(imbalance).max() < 1e-13


@pytest.mark.parametrize(("cell_type", "most"), [("hexahedron", 25), ("tetrahedron", 50)])
def test_iterations_stay_level_under_refinement(cell_type, most):
    model, counts = darcy(distorted_box(cell_type, 6 if cell_type == "hexahedron" else 3)), []
    for index in [(1,), (2,)]:
        solver, (values,) = (
            model._simulator.set_ups.at(index).solver,
            model._simulator.draw([index], batch_of(model, 1)),
        )
        solver.method.hybrid = HybridSolver(solver.method.hybrid.system, method="iterative")
        solver.solve(values, 1)
        counts.append(solver.method.hybrid.iterations)
    assert counts[1] <= min(1.3 * counts[0], most)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan])
def test_a_senseless_permeability_fails_its_sample_alone(method, value):
    model = darcy(distorted_box("triangle", 4))
    solver = model._simulator.set_ups.at((0,)).solver
    solver.method.hybrid = HybridSolver(solver.method.hybrid.system, method=method)
    k = np.ones((3, 32, 1))
    k[1, :20] = value
    assert np.isnan(solver.solve({"k": k}, 3)).all(axis=1).tolist() == [False, True, False]


SHARED_CYCLE = """
import fenicsuq, numpy as np, pyamg, scipy.sparse as sparse
from mpi4py.MPI import COMM_WORLD as world
from fenicsuq.problems.mixed.preconditioner import multigrid_cycle

# A network of resistors that vary over four decades, on a cube of points.
links = sparse.triu(pyamg.gallery.poisson((24, 24, 24)), 1).tocoo()
generator = np.random.default_rng(0)
links.data = -(10 ** generator.uniform(-2, 2, links.nnz))
links = sparse.csr_array(links + links.T)
matrix = sparse.csr_array(links + sparse.diags_array(1e-4 - links.sum(axis=1)))
ends = [0, 5000, *[5000] * (world.size - 2), matrix.shape[0]]  # A middle rank has no rows.
own = slice(*ends[world.rank : world.rank + 2])
part = multigrid_cycle(matrix[own], world)

def shared(rhs):
    return np.concatenate(world.allgather(part(rhs[own].copy())))

def iterations(cycle):
    steps = []
    preconditioner = sparse.linalg.LinearOperator(matrix.shape, cycle, dtype=float)
    assert sparse.linalg.cg(matrix, x, M=preconditioner, rtol=1e-8, callback=steps.append)[1] == 0
    return len(steps)

x, y = generator.normal(size=(2, matrix.shape[0]))
np.testing.assert_allclose(x @ shared(y), y @ shared(x), rtol=1e-6)
assert iterations(shared) <= 1.3 * iterations(multigrid_cycle(matrix))

if world.size == 2:
    from petsc4py import PETSc

    PETSc.Options()["fenicsuq_mixed_pc_type"] = "jacobi"
    np.testing.assert_allclose(multigrid_cycle(matrix[own], world)(x[own]), (x / matrix.diagonal())[own])
"""


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_multigrid_on_several_ranks_is_symmetric_and_about_as_good(ranks):
    run_python("-c", SHARED_CYCLE, ranks=ranks, timeout=200)


def test_a_sample_on_two_ranks_equals_one_on_one():
    script = f"""
import runpy, sys
sys.path.insert(0, {str(__file__).rsplit("/", 2)[0]!r})
import fenicsuq, numpy as np
from dataclasses import replace
from mpi4py import MPI
tests = runpy.run_path({__file__!r})
model = tests["darcy"](tests["distorted_box"]("tetrahedron"))
batch = tests["batch_of"](model)
evaluate = model._simulator.evaluate
alone, together = (evaluate([(1,), (0,)], replace(batch, comm=comm)) for comm in (None, MPI.COMM_WORLD))
assert model._simulator.set_ups.at((1,), MPI.COMM_WORLD).solver.method.hybrid.iterations > 0
np.testing.assert_allclose(together, alone, rtol=1e-7)
"""
    run_python("-c", script, ranks=2)


def outflow(open_boundary, load):
    """Of the unit square with a permeability of one."""

    @fq.ufl_model(fq.h_hierarchy(fq.box_mesh((0, 0), (1, 1), (2, 2)), 1))
    def model(level):
        (u, p), (v, q) = ufl.TrialFunctions(level.mixed_space), ufl.TestFunctions(level.mixed_space)
        return fq.MixedProblem(
            (ufl.inner(u, v) - p * ufl.div(v) - q * ufl.div(u)) * level.dx,
            -(ufl.dot(v, level.normal) if load == "pressure" else q) * level.ds("left"),
            open_boundary=open_boundary,
            outputs=lambda u, p: {"flux": ufl.dot(u, level.normal) * level.ds("right")},
        )

    return model._simulator.evaluate([(0,)], Batch(np.zeros((1, 0)))).item()


def test_a_closed_boundary_may_have_a_source_but_no_pressure():
    assert outflow("right", "source") == pytest.approx(1)
    assert outflow("boundary", "pressure") > 0
    with pytest.raises(fq.InputError, match="'left', which is closed"):
        outflow("right", "pressure")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drag": entangled, "route": "batched"}, "function of the fields times something fixed"),
        ({"sign": -2}, "equal terms in p and in q"),
        (
            {"drag": lambda level, u, v, k: ufl.inner(u / k, v) * level.dx("west")},
            "positive and finite in every cell",
        ),
        ({"drag": lambda level, u, v, k: ufl.inner(u / k, v)("+") * ufl.dS}, "interior facets"),
    ],
)
def test_forms_that_are_not_darcy_are_refused(options, message):
    with pytest.raises(fq.InputError, match=message):
        darcy(distorted_box("triangle", 4), **options)._simulator.prepare([(0,)])


def test_both_routes_give_a_plain_measure_one_rule():
    def drag(level, u, v, k):
        kink = ufl.max_value(level.x[0] - 0.4, 0) ** 2
        return (
            ufl.inner(u, v) / k * ufl.conditional(level.x[1] > 0.4, 3, 1) * ufl.dx
            + kink * ufl.inner(u, v) * ufl.dx
        )

    xi, mesh = np.random.default_rng(3).normal(size=(2, 6)), distorted_box("triangle")
    ours, general = (fq.evaluate(darcy(mesh, drag, route=route), xi, 0) for route in ("auto", "general"))
    assert ours == pytest.approx(general, rel=1e-7)
