"""Ranks that share a sample refine the mesh in parts. The whole refined mesh is the reference."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from adaptor_support import level_of
from mesh_support import CELL_TYPES, unit_box
from support import ROOT, run_python

import fenicsuq as fq
from fenicsuq.geometry.geometry import lagrange_nodes
from fenicsuq.geometry.marking import require_vertices_at
from fenicsuq.geometry.parts import MeshPart, share_of_arrays
from fenicsuq.handle import behind
from fenicsuq.model import Batch, simulator_of


def bent(cell_type, degree):
    box = unit_box(cell_type)

    def bend(points):
        return points + 0.1 * np.sin(2 * points[..., ::-1]) * points

    nodes = behind(box).map_points(lagrange_nodes(cell_type, degree), np.arange(len(box.cells)))
    return replace(box, points=bend(box.points), curved=bend(nodes) if degree > 1 else None)


def shared_nodes_and_cells(comm):
    for cell_type in CELL_TYPES:
        for degree in (1, 2, 3):
            base = bent(cell_type, degree)
            points, cells = map(
                np.concatenate, zip(*comm.allgather(share_of_arrays(base, 2, comm)), strict=True)
            )
            whole_points, whole_cells = behind(base.refined(2)).with_nodes()
            assert len(points) == len(whole_points)
            np.testing.assert_allclose(points[cells], whole_points[whole_cells], atol=1e-14)


def model_with_every_kind_of_place(evaluation):
    box = fq.box_mesh((0, 0), (2, 1), (4, 3), "triangle")
    is_soft = box.midpoints[:, 0] < 0.5
    middle = np.flatnonzero(np.isclose(box.points[:, 0], 1))
    middle = middle[np.argsort(box.points[middle, 1])]
    mesh = replace(
        box,
        cell_groups={"soft": np.flatnonzero(is_soft), "hard": np.flatnonzero(~is_soft)},
        facet_groups={**box.facet_groups, "joint": np.column_stack([middle[:-1], middle[1:]])},
        point_groups={"pin": middle[1:2]},
    )
    layered = fq.LogNormal(mean={"soft": 1, "hard": 5}, std={"soft": 0.5, "hard": 1})
    fields = {
        "k": fq.SPDEField(fq.Matern(0.4, 1), layered),
        "f": fq.SPDEField(fq.Matern(0.3, 1), local_variance=lambda x: 1 + x[:, 1], subdomain="soft"),
    }

    @fq.ufl_model(fq.h_hierarchy(mesh, 3, evaluation=evaluation), **fields)
    def model(level, k, f):
        u, v = ufl.TrialFunction(level.space), ufl.TestFunction(level.space)
        height = level.cell_data(lambda cells: cells.midpoints[:, 1], in_parts=True)
        held = {"left": 1.0, "pin": 2.0, (1.5, 1.0): 3.0, (lambda x: np.isclose(x[0], 2)): 4.0}
        return fq.LinearProblem(
            k * ufl.inner(ufl.grad(u), ufl.grad(v)) * level.dx + u * v * level.ds("boundary"),
            f * v * level.dx("soft") + height * v * level.dx + v("+") * level.dS("joint"),
            bcs=[level.dirichlet(place, value) for place, value in held.items()],
            outputs=lambda uh: {
                "top": uh * level.ds("top"),
                "hard": uh**2 * level.dx("hard"),
                "point": fq.at(uh, (0.3, 0.6)),
            },
        )

    return simulator_of(model)


def shared_samples(comm):
    for evaluation in ("midpoint", "quadrature"):
        outputs = []
        for sharing in (comm, None):
            model = model_with_every_kind_of_place(evaluation)
            xi = np.random.default_rng(0).standard_normal((2, model.dimension((2,))))
            outputs.append(model.evaluate([(2,), (1,)], Batch(xi, np.random.default_rng, sharing)))
        np.testing.assert_allclose(*outputs, rtol=1e-7)


def missing_vertex(comm):
    part = MeshPart.of(unit_box("quadrilateral"), 1, np.arange(16)[comm.rank :: comm.size], comm)
    assert len(part.mesh.cells) <= 7
    with pytest.raises(fq.InputError, match=r"nearest is at \(1, 0.75\)"):
        require_vertices_at(part, np.array([0.99, 0.76]))


def test_three_ranks_agree_with_the_whole_mesh():
    run_python("-m", "mpi4py", "-m", "meshes.test_parts", ranks=3, cwd=ROOT / "tests")


def test_only_a_function_gives_cell_data_in_parts():
    with pytest.raises(fq.InputError, match="function of the mesh"):
        level_of(fq.h_hierarchy(unit_box("triangle"), 1)).cell_data(np.ones(8), in_parts=True)


if __name__ == "__main__":
    from mpi4py import MPI

    for check in (shared_nodes_and_cells, shared_samples, missing_vertex):
        check(MPI.COMM_WORLD)
