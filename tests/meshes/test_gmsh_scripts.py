"""A script gives the mesh that gmsh would save, and a group of format 2.2 belongs to each element."""

import numpy as np
import pytest
from mesh_support import OCC, written
from support import run_python

import fenicsuq as fq
from fenicsuq.handle import behind

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAVE_AS_GMSH_DOES = """
import gmsh, sys
gmsh.initialize(["gmsh", "-v", "0", "-2", "-bin", sys.argv[1], "-o", sys.argv[2]], run=True)
"""
FRAME = f"""{OCC} Rectangle(1) = {{0, 0, 0, 3, 2}}; Rectangle(2) = {{1, 0.5, 0, 1, 1}};
BooleanFragments{{ Surface{{1, 2}}; Delete; }}{{}}
Physical Curve("west") = Curve In BoundingBox{{-0.1, -0.1, -0.1, 0.1, 2.1, 0.1}};
"""
NAMED_FRAME = FRAME + 'Physical Surface("frame") = {3};\n'


@pytest.mark.parametrize(
    ("script", "area"),
    [
        (NAMED_FRAME, 5),
        (NAMED_FRAME + "Mesh.SaveAll = 1;", 6),
        (NAMED_FRAME + "Mesh.ScalingFactor = 1e-4; Mesh.ElementOrder = 2;", 5e-8),
        (NAMED_FRAME + "Mesh 1;", 5),
    ],
    ids=["hole", "save all", "scaled", "meshed in 1D"],
)
def test_a_script_gives_what_gmsh_saves(tmp_path, script, area):
    source = written(tmp_path, "frame.geo", script + "\n")
    run_python("-c", SAVE_AS_GMSH_DOES, source, tmp_path / "frame.msh")
    mesh = fq.read_mesh(source)
    assert mesh.volumes.sum() == pytest.approx(area, rel=1e-12, abs=0)
    assert behind(mesh).digest == behind(fq.read_mesh(tmp_path / "frame.msh")).digest


def test_curved_cells_are_scaled_too(tmp_path):
    script = f"{OCC} Disk(1) = {{0, 0, 0, 2}}; Mesh.ElementOrder = 2; Mesh.ScalingFactor = 1e-9;"
    assert fq.read_mesh(written(tmp_path, "a.geo", script)).volumes.sum() * 1e18 == pytest.approx(
        4 * np.pi, 1e-4
    )


def test_with_groups_of_curves_only_all_surfaces_stay(tmp_path):
    mesh = fq.read_mesh(written(tmp_path, "a.geo", FRAME))
    assert (mesh.volumes.sum(), mesh.area("west")) == pytest.approx((6, 2))
    assert "all its parts were kept" in mesh.notes[0]


def test_a_script_that_names_only_surfaces_of_a_body(tmp_path):
    body = f"{OCC} Cylinder(1) = {{0, 0, 0, 0, 0, 1, 1}}; Physical Surface(1) = {{1}};"
    with pytest.warns(UserWarning, match="No physical group of the mesh has 3D cells"):
        assert fq.read_mesh(written(tmp_path, "a.geo", body)).dim == 3
    with pytest.raises(fq.InputError, match="closed surface and no volume"):
        fq.read_mesh(written(tmp_path, "a.geo", body + "Physical Surface(2) = {2, 3};"))


def test_a_script_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setenv("FENICSUQ_MESH_SECONDS", "1")
    with pytest.raises(fq.InputError, match="stopped after 1 s; set FENICSUQ_MESH_SECONDS"):
        fq.read_mesh(written(tmp_path, "a.geo", "For i In {0:1e15}\nx = i;\nEndFor\n"))


def test_a_script_that_meshes_saves_and_exits(tmp_path):
    ending = 'Mesh 2; RefineMesh; Save StrCat(CurrentDirectory, "mine.msh");\nExit;'
    mine = written(tmp_path, "mine.msh", "precious")
    coarse = fq.read_mesh(written(tmp_path, "a.geo", NAMED_FRAME))
    assert len(fq.read_mesh(written(tmp_path, "b.geo", NAMED_FRAME + ending)).cells) == 4 * len(coarse.cells)
    assert mine.read_text() == "precious"


@pytest.mark.parametrize(
    "line",
    ['Include StrCat(CurrentDirectory, "../shape", "1.geo");', 'Include Sprintf("../shape%g.geo", 1);'],
)
def test_computed_includes_are_found_and_never_stale(tmp_path, line):
    (tmp_path / "deeper").mkdir()
    source = written(tmp_path / "deeper", "a.geo", f"// Include the shape\n{OCC}\n{line}")
    for width in (2, 3):
        written(tmp_path, "shape1.geo", f"Rectangle(1) = {{0, 0, 0, {width}, 1}};\n")
        assert fq.read_mesh(source).volumes.sum() == pytest.approx(width)


def test_options_beside_a_script_act(tmp_path):
    written(tmp_path, "a.geo.opt", "Mesh.ScalingFactor = 2;\n")
    assert fq.read_mesh(written(tmp_path, "a.geo", NAMED_FRAME)).volumes.sum() == pytest.approx(20)


def test_a_missing_include_is_refused(tmp_path):
    with pytest.raises(fq.InputError, match=r"holes\.geo"):
        fq.read_mesh(written(tmp_path, "a.geo", NAMED_FRAME + 'Include "holes.geo";'))


@pytest.mark.parametrize("binary", [False, True])
def test_in_format_2_a_group_belongs_to_each_element(tmp_path, binary):
    import meshio

    points = [(0, 0, 0), (1, 0, 0), (3, 0, 0), (0, 1, 0), (1, 1, 0), (3, 1, 0)]
    cells = [("line", [(0, 3), (2, 5), (1, 2)]), ("quad", [(0, 1, 4, 3), (1, 2, 5, 4)])]
    tags = {"gmsh:physical": [[1, 2, 0], [2, 1]], "gmsh:geometrical": [[7, 7, 7], [7, 7]]}
    names = {"in": [1, 1], "out": [2, 1], "wide": [1, 2], "narrow": [2, 2]}
    meshio.Mesh(points, cells, cell_data=tags, field_data=names).write(
        tmp_path / "a.msh", "gmsh22", binary=binary
    )
    mesh = fq.read_mesh(tmp_path / "a.msh")
    assert {name: mesh.volumes[rows].sum() for name, rows in mesh.cell_groups.items()} == {
        "wide": 2,
        "narrow": 1,
    }
    assert {name: rows.tolist() for name, rows in mesh.facet_groups.items()} == {
        "in": [[0, 3]],
        "out": [[2, 5]],
    }
