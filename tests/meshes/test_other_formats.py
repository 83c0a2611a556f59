"""Mixed cells in all formats, and the formats of Salome and XDMF."""

import meshio
import numpy as np
import pytest
from mesh_support import FRAMES, OCC, moved, sizes, unit_box, written
from support import run_python

import fenicsuq as fq
from fenicsuq.handle import behind

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# A 2 x 1 x 2 block: hexahedra and prisms below, and above them tetrahedra, which meet the former in pyramids.
BLOCK = f"""{OCC} Rectangle(1) = {{0, 0, 0, 1, 1}}; Rectangle(2) = {{1, 0, 0, 1, 1}}; Coherence;
Transfinite Curve{{:}} = 3; Transfinite Surface{{1}}; Recombine Surface{{1}};
Extrude {{0, 0, 1}} {{ Surface{{1, 2}}; Layers{{2}}; Recombine; }}
lid() = Surface In BoundingBox{{-1, -1, 0.9, 3, 2, 1.1}};
Extrude {{0, 0, 1}} {{ Surface{{lid()}}; }}
Physical Volume("low") = {{1, 2}}; Physical Volume("high") = {{3, 4}};
Physical Surface("floor") = {{1, 2}};
Physical Surface("west") = Surface In BoundingBox{{-0.1, -1, -1, 0.1, 2, 3}};
"""
SAVE = """
import gmsh, sys
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3)
for name in sys.argv[2:]:
    gmsh.write(name)
"""


def saved(folder, script, *names):
    run_python("-c", SAVE, written(folder, "source.geo", script + "\n"), *names, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    folder = saved(tmp_path_factory.mktemp("block"), BLOCK, "a.msh", "a.med", "a.vtk")
    found = meshio.read(folder / "a.vtk")
    assert {"hexahedron", "wedge", "pyramid", "tetra"} <= set(found.cells_dict)
    found.write(folder / "a.vtu")
    run_python("-c", "import meshio; meshio.read('a.vtk').write('a.xdmf')", cwd=folder)
    return folder


@pytest.mark.parametrize("name", ["source.geo", "a.msh", "a.med", "a.vtk", "a.vtu", "a.xdmf"])
def test_all_four_kinds_of_solid_are_split_to_fit(block, name):
    """Cells that did not fit would add to the boundary."""
    mesh = fq.read_mesh(block / name)
    names = ["low", "high", "floor", "west"] if name[-3:] in ("geo", "msh", "med") else "1234"
    assert sizes(mesh) == pytest.approx(dict.fromkeys(names, 2) | {"boundary": 16})
    assert mesh.midpoints[mesh.cells_in(names[0]), 2].max() < 1
    assert mesh.cell_type == "tetrahedron"
    assert "were split" in mesh.notes[0]


@pytest.mark.parametrize("incomplete", [0, 1])
def test_curved_prisms_and_hexahedra_stay_curved(tmp_path, incomplete):
    script = f"""{OCC} Disk(1) = {{0, 0, 0, 1}}; Recombine Surface{{1}}; Mesh.RecombinationAlgorithm = 0;
    Extrude {{0, 0, 1}} {{ Surface{{1}}; Layers{{2}}; Recombine; }}
    Physical Volume("rod") = {{1}}; Physical Surface("wall") = {{2}};
    Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = {incomplete};"""
    names = ["a.msh", "a.vtk", *(["a.unv", "a.med"] if incomplete else [])]
    for name in names:
        mesh = fq.read_mesh((tmp_path if name != "a.msh" else saved(tmp_path, script, *names)) / name)
        assert mesh.volumes.sum() == pytest.approx(np.pi, rel=2e-4)
        points, cells = behind(mesh).with_nodes()
        assert points[cells] == pytest.approx(mesh.curved)  # neighbours agree on their nodes


def test_second_order_pyramids(tmp_path):
    mesh = fq.read_mesh(written(tmp_path, "a.geo", BLOCK + "Mesh.ElementOrder = 2;"))
    assert mesh.curved is None
    assert sizes(mesh)["boundary"] == pytest.approx(16)


def test_a_quadrilateral_is_cut_along_the_diagonal_inside_it(tmp_path):
    points = [(0, 0, 0), (2, 1, 0), (0, 2, 0), (1, 1, 0)]
    for turn in range(4):
        meshio.Mesh(points, [("quad", [np.roll(range(4), turn)]), ("triangle", [(0, 3, 2)])]).write(
            tmp_path / "a.vtu"
        )
        assert fq.read_mesh(tmp_path / "a.vtu").volumes.sum() == pytest.approx(2)


def test_a_hexahedron_with_a_flat_corner_in_many_numberings(tmp_path):
    """For some of them a tetrahedron on the cell's own corners would have no volume."""
    cube = [(0, 0, 0), (3, 0, 0), (3, 3, 0), (0, 3, 0), (0, 0, 3), (3, 0, 3), (2, 2, 2), (0, 3, 3)]
    points, random, counts = np.array([*cube, (1, 1, -2)], dtype=float), np.random.default_rng(0), set()
    for order in (random.permutation(9) for _ in range(20)):
        cells = [("hexahedron", [order[:8]]), ("pyramid", [order[[0, 1, 2, 3, 8]]])]
        meshio.Mesh(points[np.argsort(order)], cells).write(tmp_path / "a.vtu")
        counts.add(len(fq.read_mesh(tmp_path / "a.vtu").cells))
    assert counts == {6 + 2, 12 + 2}


def test_hexahedra_that_are_collapsed_to_other_shapes(tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    meshio.Mesh(points, [("hexahedron", [(0, 1, 2, 3, 3, 3, 3, 3)])]).write(tmp_path / "a.vtu")
    assert fq.read_mesh(tmp_path / "a.vtu").volumes.sum() == pytest.approx(1 / 6)


def test_what_gmsh_passes_over_in_a_med_file_is_told(block, tmp_path):
    edit = "import h5py, sys; meshes = h5py.File(sys.argv[1], 'r+')['ENS_MAA']; "
    file = written(tmp_path, "a.med", (block / "a.med").read_bytes())
    run_python("-c", edit + "meshes.copy('source', 'spare'); meshes.file.close()", file)
    with pytest.warns(UserWarning, match="'spare', one of 2"):
        fq.read_mesh(file)
    run_python(
        "-c", edit + "[*meshes['spare'].values()][0].create_group('MAI/O12'); meshes.file.close()", file
    )
    with pytest.raises(fq.InputError, match="hexagonal prisms"):
        fq.read_mesh(file)


def test_groups_of_elements_and_of_nodes_from_gmsh(tmp_path):
    script = f"""{OCC} Rectangle(1) = {{0, 0, 0, 2, 1}}; Mesh.ElementOrder = 2; Mesh.SaveGroupsOfNodes = 1;
    Physical Surface("plate") = {{1}}; Physical Curve("west") = {{4}}; Physical Curve("two") = {{1, 4}};
    Physical Point("tip") = {{3}};"""
    saved(tmp_path, script, "a.unv", "a.med", "a.inp")
    for name in ("a.unv", "a.med", "a.inp"):
        mesh = fq.read_mesh(tmp_path / name)
        assert [sizes(mesh)[group] for group in ("plate", "west", "two")] == pytest.approx([2, 1, 3])
        assert mesh.points[mesh.point_groups["tip"]].tolist() == [[2, 1]]
    with pytest.raises(fq.InputError, match="cut short"):
        fq.read_mesh(written(tmp_path, "b.unv", (tmp_path / "a.unv").read_text()[:-200]))


def universal(points, elements, group):
    """As Salome writes it, but with labels from 0."""
    nodes = "".join(f"{n} 1 1 11\n{x}D0 {y}D0 0.0D0\n" for n, (x, y) in enumerate(points))
    cells = "".join(
        f"{n} {code} 2 1 7 {len(own)}\n" + "0 1 1\n" * (code < 40) + " ".join(map(str, own)) + "\n"
        for n, (code, own) in enumerate(elements)
    )
    members = f"1 0 0 0 0 0 0 {len(group)}\nside\n" + "".join(f"8 {n} 0 0\n" for n in group)
    return "".join(
        f"    -1\n{n}\n{text}    -1\n" for n, text in {2411: nodes, 2412: cells, 2467: members}.items()
    )


SQUARES = [(0, 0), (2, 0), (2, 2), (0, 2), (4, 0), (4, 2), (1, 0), (2, 1), (1, 2), (0, 1)]


@pytest.mark.parametrize("step", [1, -1])
def test_a_universal_file_with_cells_and_edges_of_both_orders(tmp_path, step):
    cells = [(44, (1, 4, 5, 2)), (45, (0, 6, 1, 7, 2, 8, 3, 9))][::step]
    text = universal(SQUARES, [(22, (0, 6, 1)), (11, (1, 4)), *cells], [0, 1])
    mesh = fq.read_mesh(written(tmp_path, "a.unv", text))
    assert (mesh.volumes.tolist(), mesh.area("side"), mesh.notes) == (pytest.approx([4, 4]), 4, ())
    with pytest.raises(fq.InputError, match="type 312"):
        fq.read_mesh(written(tmp_path, "a.unv", universal(SQUARES, [*cells, (312, range(5))], [])))


@pytest.mark.parametrize("step", [1, -1])
def test_mixed_orders_that_gmsh_would_garble_are_refused(tmp_path, step):
    cells = [("quad", [(1, 4, 5, 2)]), ("quad8", [(0, 1, 2, 3, 6, 7, 8, 9)])][::step]
    tags = {"gmsh:physical": [[1], [1]], "gmsh:geometrical": [[1], [1]]}
    meshio.Mesh(np.array(SQUARES, float), cells, cell_data=tags).write(tmp_path / "a.msh", "gmsh22")
    with pytest.raises(fq.InputError, match="first and second order"):
        fq.read_mesh(tmp_path / "a.msh")


def item(values, shape=None):
    return f'<DataItem Dimensions="{shape or len(values.split())}">{values}</DataItem>'


def grid(layout, coordinates, kind, cells, tags):
    return f"""<Xdmf><Domain><Grid><Geometry GeometryType="{layout}">{coordinates}</Geometry>
    <Topology TopologyType={kind}>{item(cells)}</Topology>
    <Attribute Name="tags" Center="Cell">{item(tags)}</Attribute></Grid></Domain></Xdmf>"""


@pytest.mark.parametrize(
    ("layout", "coordinates"),
    [
        ("XY", item("0 0 2 0 2 1 0 1 3 0")),
        ("XYZ", item("0 0 7 2 0 7 2 1 7 0 1 7 3 0 7")),
        ("X_Y_Z", item("0 2 2 0 3") + item("0 0 1 1 0") + item("0 0 0 0 0")),
    ],
)
def test_the_forms_of_xdmf(tmp_path, layout, coordinates):
    mixed = grid(layout, coordinates, '"Mixed"', "2 2 0 3  5 0 1 2 3  1 1 4  4 1 4 2", "7 1 9 2")
    mesh = fq.read_mesh(written(tmp_path, "mixed.xdmf", mixed))
    assert sizes(mesh) == pytest.approx({"1": 2, "2": 0.5, "7": 1, "boundary": 6 + 2**0.5})
    assert mesh.points[mesh.point_groups["9"]].tolist() == [[3, 0]]
    flat = grid(layout, coordinates, '"Triangle" BaseOffset="1"', "1 2 3 1 3 4", "1 1")
    assert sizes(fq.read_mesh(written(tmp_path, "flat.xdmf", flat))) == pytest.approx({"1": 2, "boundary": 6})


def test_the_pieces_of_an_xdmf_collection_are_joined(tmp_path):
    left = grid(
        "XY", '<DataItem Reference="XML">/Xdmf/Domain/DataItem</DataItem>', '"Triangle"', "0 1 2", "1"
    )
    right = grid("XY", item("2 0 2 1 0 1"), '"Triangle"', "0 1 2", "2")
    pieces = "".join(text[text.index("<Grid>") : text.index("</Domain>")] for text in (left, right))
    collection = f'<Grid GridType="Collection"><Topology Type="NoTopology"/>{pieces}</Grid>'
    text = f"<Xdmf><Domain>{item('0 0 2 0 0 1')}{collection}</Domain></Xdmf>"
    assert sizes(fq.read_mesh(written(tmp_path, "a.xdmf", text))) == {"1": 1, "2": 1, "boundary": 6}


@pytest.mark.parametrize(("points", "line"), [("0 0 0 2 0 0 2 1 0 0 1 0", "1 2"), ("2 1 0 2 0 0", "0 1")])
def test_a_facet_file_with_points_in_3d(tmp_path, points, line):
    cells = written(
        tmp_path, "a.xdmf", grid("XY", item("0 0 2 0 2 1 0 1", "4 2"), '"Quadrilateral"', "0 1 2 3", "1")
    )
    facets = grid("XYZ", item(points), '"Polyline" NodesPerElement="2"', line, "5")
    mesh = fq.read_mesh(cells, facets=written(tmp_path, "b.xdmf", facets))
    assert mesh.points[mesh.facets_in("5")].tolist() == [[[2, 0], [2, 1]]]
    with pytest.raises(fq.InputError, match="same points"):
        fq.read_mesh(cells, facets=written(tmp_path, "b.xdmf", facets.replace("2 1 0", "2 0.9 0")))


@pytest.mark.parametrize(("scale", "origin"), FRAMES)
def test_tidying_follows_size_and_position(tmp_path, scale, origin):
    def read(nodes):
        points = np.pad(nodes.reshape(-1, 2), [(0, 0), (0, 1)]) * scale + (origin[0], 0, origin[1])
        points[::2, 2] = np.nextafter(points[::2, 2], np.inf)
        unique = np.unique(nodes.reshape(-1, 2), axis=0, return_index=True, return_inverse=True)
        meshio.Mesh(points[unique[1]], [("triangle6", unique[2].reshape(-1, 6))]).write(tmp_path / "a.vtu")
        return fq.read_mesh(tmp_path / "a.vtu")

    box = moved(unit_box("triangle", 3), 0.01, (0, 0))
    corners = box.points[box.cells]
    nodes = np.hstack([corners, (corners + np.roll(corners, -1, axis=1)) / 2])
    mesh = read(nodes)
    assert (mesh.dim, mesh.curved) == (2, None)
    assert mesh.volumes.sum() / scale**2 == pytest.approx(1e-4)
    assert read(nodes + 0.1 * nodes**2).curved is not None
    with pytest.raises(fq.InputError, match="no volume"):
        read(np.outer([0, 1, 3, 0.5, 2, 1.5], [0.1, 0.7])[None])


def test_a_strongly_graded_mesh_is_not_taken_for_flat(tmp_path):
    box = unit_box("tetrahedron")
    meshio.Mesh(box.points**20, [("tetra", box.cells)]).write(tmp_path / "a.vtu")
    assert fq.read_mesh(tmp_path / "a.vtu").volumes.min() == pytest.approx(2.0**-60 / 6, rel=1e-9, abs=0)
