from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import read_from_msh
from mesh_support import OCC, conduction, written
from support import run_python

import fenicsuq as fq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DRUM = f"""{OCC} Cylinder(1) = {{0, 0, 0, 0, 0, 1, 1}}; Mesh.ElementOrder = 3;
Physical Volume("drum") = {{1}}; Physical Surface("lid") = {{2}}; Physical Surface(9) = {{3}};
Physical Curve("rim") = {{1}}; Physical Point("knob") = {{1}};
"""
DIGEST = """
import sys, fenicsuq as fq, dolfinx.io.gmsh
from mpi4py import MPI
from fenicsuq.handle import behind
data = dolfinx.io.gmsh.read_from_msh(sys.argv[1], MPI.COMM_WORLD)
assert data.mesh.topology.index_map(3).size_local > 0
digests = MPI.COMM_WORLD.allgather(behind(fq.from_dolfinx(data)).digest)
if MPI.COMM_WORLD.rank == 0:
    print(*digests)
"""


def tagged_plate():
    plate = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (4, 1)], (4, 2))
    west, east = (
        dolfinx.mesh.locate_entities(plate, 1, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 4)
    )
    sides = np.concatenate([west, east])
    order = np.argsort(sides)
    facets = dolfinx.mesh.meshtags(plate, 1, sides[order], np.repeat([1, 2], 2)[order])
    return (
        plate,
        facets,
        dolfinx.mesh.meshtags(plate, 2, dolfinx.mesh.locate_entities(plate, 2, lambda x: x[0] < 1.1), 1),
    )


def test_a_mesh_with_its_tags_goes_straight_into_a_hierarchy():
    assert fq.solve(conduction(fq.h_hierarchy(tagged_plate(), 2), 1, 2))["flux"] == pytest.approx(1 / 4)
    levels = fq.p_hierarchy(tagged_plate()[0], [1])
    model = conduction(levels, lambda x: np.isclose(x[1], 0), lambda x: np.isclose(x[1], 1))
    assert fq.solve(model)["flux"] == pytest.approx(4)


def test_names_for_the_values_of_tags():
    mesh = fq.from_dolfinx(*tagged_plate(), names={"west": (1, 1), "east": 2})
    assert (list(mesh.facet_groups), mesh.volumes[mesh.cells_in("1")].sum()) == (["west", "east"], 1)
    assert (mesh.points[mesh.facets_in("east"), 0] == 4).all()
    with pytest.raises(fq.InputError, match="no tag has the value 3"):
        fq.from_dolfinx(*tagged_plate(), names={"north": 3})
    with pytest.raises(fq.InputError, match="another mesh"):
        fq.from_dolfinx(tagged_plate()[0], tagged_plate()[1])


def test_what_the_gmsh_reader_returns_on_one_rank_and_two(tmp_path):
    save = "import gmsh; gmsh.initialize(['gmsh', '-3', '-bin', 'a.geo'], run=True)"
    run_python("-c", save, cwd=written(tmp_path, "a.geo", DRUM).parent)
    ours = fq.read_mesh(tmp_path / "a.msh")
    once, twice = (run_python("-c", DIGEST, tmp_path / "a.msh", ranks=n).stdout.split()[-n:] for n in (1, 2))
    assert twice == 2 * once
    mesh = fq.from_dolfinx(read_from_msh(tmp_path / "a.msh", MPI.COMM_SELF))
    assert mesh.curved == pytest.approx(ours.curved)
    assert mesh.volumes.sum() == pytest.approx(np.pi, rel=1e-3)
    for kind in ("cell_groups", "facet_groups", "point_groups"):
        np.testing.assert_equal(getattr(mesh, kind), getattr(ours, kind))


def test_prisms_single_precision_and_submeshes():
    prisms = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 2, dolfinx.mesh.CellType.prism, np.float32)
    assert fq.from_dolfinx(prisms).area("boundary") == pytest.approx(6)
    plate, _, cells = tagged_plate()
    part = dolfinx.mesh.create_submesh(plate, 2, cells.indices)[0]
    assert fq.from_dolfinx(part).area("boundary") == pytest.approx(4)


def test_a_geometry_whose_nodes_are_not_equally_spaced():
    """The triangle under y = 1 - x, lifted by x^3 y."""
    element = basix.ufl.element("Lagrange", "triangle", 4, basix.LagrangeVariant.gll_warped, shape=(2,))
    x, y = element.basix_element.points.T
    points = np.column_stack([x, y + x**3 * y])
    bent = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(15)[None], ufl.Mesh(element), points)
    assert fq.from_dolfinx(bent).volumes == pytest.approx([1 / 2 + 1 / 20])


def test_a_vtu_file_of_dolfinx_has_no_groups_of_its_bookkeeping(tmp_path):
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "plate.pvd", "w") as file:
        file.write_mesh(tagged_plate()[0])
    mesh = fq.read_mesh(next(tmp_path.glob("*.vtu")))
    assert (mesh.cell_groups, mesh.area("boundary")) == ({}, pytest.approx(10))


def test_a_name_means_its_value_in_all_tags():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (2, 2))
    sides = [lambda x: x[0] < 1e-9, lambda x: x[1] < 1e-9, lambda x: x[1] > 1 - 1e-9]
    tags = [dolfinx.mesh.meshtags(mesh, 1, dolfinx.mesh.locate_entities(mesh, 1, side), 1) for side in sides]
    named = fq.from_dolfinx(mesh, *tags, names={"walls": 1})
    assert {name: named.area(name) for name in named.facet_groups} == pytest.approx({"walls": 5})
