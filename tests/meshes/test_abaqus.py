"""Abaqus input, as Abaqus/CAE and people write it."""

import itertools

import numpy as np
import pytest
from mesh_support import conduction, sizes, written

import fenicsuq as fq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Two quadrilaterals and two triangles on a 3 x 1 strip, with the habits of real input files.
STRIP = """*Heading
** a comment, with = signs
*Part, name=Strip
*Node
1, 0., 0.
2, 1., 0.
** a comment among the nodes
3, 2., 0.
*Include, input=more nodes.inp
*Element, type=cpe3
30, 3, 4, 14
31, 3, 14, 13
*Element, type=CPE4R, elset=Quads
10, 1, 2,
12, 11
*Element, type=DC2D4, elset=QUADS
20, 2, 3, 13, 12
*Elset, elset=tip, generate
30, 31
*End Part
*Assembly, name=Assembly
*Instance, name=Strip-1, part=Strip
*End Instance
*Elset, elset=everything, instance=Strip-1
quads, Tip
*Nset, nset="west side", instance=Strip-1
1,
*Nset, nset="west side", instance=Strip-1
11,
*Nset, nset=pins
Strip-1.1, Strip-1.14
*End Assembly
*Node Output, nset=pins
U
"""
MORE_NODES = "4, 3., 0.\n*NODE, NSET=lid\n11, 0., 1.\n12, 1., 1.\n13, 2., 1.\n14, 3., 1.\n"
BRICK = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
BRICK_EDGES = "12 23 34 41 56 67 78 85 15 26 37 48"
# The corners, and of each face in Abaqus's order the mean of its corners, from the manual's figures.
SOLIDS = {
    "C3D4": (BRICK[[0, 1, 3, 4]], np.array([(1, 1, 0), (1, 0, 1), (1, 1, 1), (0, 1, 1)]) / 3),
    "C3D8R": (BRICK, np.array([(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)]) / 2),
    "C3D6": (
        BRICK[[0, 1, 3, 4, 5, 7]],
        np.array([(2, 2, 0), (2, 2, 6), (3, 0, 3), (3, 3, 3), (0, 3, 3)]) / 6,
    ),
    "CPE4H": (BRICK[:4, :2], np.array([(1, 0), (2, 1), (1, 2), (0, 1)]) / 2),
    "CAX3": (BRICK[[0, 1, 3], :2], np.array([(1, 0), (1, 1), (0, 1)]) / 2),
}


def read(folder, text):
    return fq.read_mesh(written(folder, "model.inp", text))


def lines(rows, first=1):
    return "".join(f"{n}, {', '.join(map(str, row))}\n" for n, row in enumerate(rows, first))


def one_element(name, points):
    return f"*Node\n{lines(points)}*Element, type={name}, elset=body\n{lines([range(1, len(points) + 1)])}"


def with_middles(corners, entities):
    return np.vstack([corners, *(corners[[int(n) - 1 for n in e]].mean(axis=0) for e in entities.split())])


def assembly(*instances, rest="", part=None):
    part = part or one_element("C3D8", BRICK * (2, 1, 1))
    part += "*Nset, nset=Set-1\n1, 4, 5, 8\n*Surface, name=end\nbody, S4\n*Surface, name=start\n1, S6\n"
    placed = "".join(f"*Instance, name={name}, part=BAR\n{where}*End Instance\n" for name, where in instances)
    return f"*Part, name=Bar\n{part}*End Part\n*Assembly, name=Assembly\n{placed}{rest}*End Assembly\n"


def test_the_habits_of_real_files(tmp_path):
    written(tmp_path, "More Nodes.inp", MORE_NODES)
    mesh = read(tmp_path, STRIP.replace("\n", "\r\n").encode("utf-16"))
    expected = {"Quads": 2, "tip": 1, "everything": 3, "lid": 3, "west side": 1, "boundary": 8}
    assert sizes(mesh) == pytest.approx(expected)
    assert mesh.points[mesh.point_groups["pins"]].tolist() == [[0, 0], [3, 1]]


def test_names_and_numbers_are_local(tmp_path):
    rest = "*Node\n1, 9., 9., 9.\n*Nset, nset=handle\n1,\n*Nset, nset=Set-1, instance=a\n1, 2, 3, 4\n"
    mesh = read(tmp_path, assembly(("A", ""), rest=rest))
    expected = {"body": 2, "Set-1": 2, "A.Set-1": 1, "start": 1, "end": 1, "boundary": 10}
    assert sizes(mesh) == pytest.approx(expected)
    assert "reference points: 1." in mesh.notes[0]
    assert "no groups: handle" in mesh.notes[1]


def test_an_instance_is_moved_and_then_turned(tmp_path):
    turned = "5., 0., 0.\n5., 1., 0., 5., 1., 3., 90.\n"
    mesh = read(tmp_path, assembly(("A", ""), ('"B.1"', turned), rest='*Elset, elset=far\n"B.1".body\n'))
    assert mesh.midpoints[mesh.cells_in("far")] == pytest.approx(np.array([[5.5, 2, 0.5]]))
    assert mesh.points[mesh.facets_in("B.1.end"), 1] == pytest.approx(np.full((1, 4), 3))
    assert {name: list(mesh.cells_in(name)) for name in ("A", "B.1")} == {"A": [0], "B.1": [1]}


def test_a_mesh_may_belong_to_its_instance(tmp_path):
    own = "0., 3.\n" + one_element("CPS4", BRICK[:4, :2])
    parts = "*Part, name=P\n*End Part\n*Part, name=Spare\n*End Part\n"
    mesh = read(tmp_path, f"{parts}*Instance, name=I, part=P\n{own}*End Instance")
    assert mesh.bounds.tolist() == [[0, 3], [1, 4]]
    assert "no instance: Spare" in mesh.notes[0]


def test_heat_passes_through_a_tie(tmp_path):
    tie = "*Tie, name=glue, adjust=yes\nB.start, A.end\n"
    mesh = read(tmp_path, assembly(("A", ""), ("B", "2.0000001, 0., 0.\n"), rest=tie))
    model = conduction(fq.h_hierarchy(mesh, 1), "A.start", "B.end")
    assert fq.evaluate(model, np.zeros((1, 1))).item() == pytest.approx(1 / 4)
    with pytest.warns(UserWarning, match="touch"), pytest.warns(UserWarning, match="glue is not applied"):
        read(tmp_path, assembly(("A", ""), ("B", "2., 0.3, 0.\n"), rest=tie))


@pytest.mark.parametrize("name", SOLIDS)
def test_the_numbers_of_faces(tmp_path, name):
    corners, centres = SOLIDS[name]
    surfaces = "".join(f"*Surface, name=f{n}\nbody, S{n + 1}\n" for n in range(len(centres)))
    mesh = read(tmp_path, one_element(name, corners) + surfaces + "*Surface, name=all\nbody,\n")
    found = [mesh.points[np.unique(mesh.facets_in(f"f{n}"))].mean(axis=0) for n in range(len(centres))]
    assert np.array(found) == pytest.approx(centres)
    assert mesh.area("all") == pytest.approx(mesh.area("boundary"))


def test_other_kinds_of_surface(tmp_path):
    rest = """*Surface, name=ends, combine=union\nA.start, A.end\n*Surface, name=one, combine=difference
    ends, A.start\n*Surface, type=node, name=held\nA.Set-1, 1.\n*Surface, type=segments, name=die\nSTART, 0, 0
    *Nset, nset=floor\nA.1, A.2, A.3, A.4\n*Surface, name=floor\nA.1, S4\n"""
    mesh = read(tmp_path, assembly(("A", ""), rest=rest))
    assert [mesh.area(name) for name in ("ends", "one", "held", "floor", "surface:floor")] == [2, 1, 1, 2, 1]
    assert "no groups: die" in mesh.notes[0]


@pytest.mark.parametrize(
    ("name", "points", "volume"),
    [
        ("C3D5", BRICK[:5], 1 / 3),
        ("C3D15H", with_middles(SOLIDS["C3D6"][0], "12 23 31 45 56 64 14 25 36"), 1 / 2),
        ("DC3D15", with_middles(SOLIDS["C3D6"][0], "12 23 31 45 56 64 14 25 36"), 1 / 2),
        ("C3D27R", with_middles(BRICK, f"{BRICK_EDGES} 17 13 57 16 27 38 18"), 1),
        ("C3D27", with_middles(BRICK, f"{BRICK_EDGES} 17"), 1),
        ("STRI65", with_middles(BRICK[:3], "12 23 31"), 1 / 2),
        ("B22", [(0, 0), (1, 0), (2, 0)], 2),
    ],
)
def test_the_order_of_nodes(tmp_path, name, points, volume):
    """In any other order the cell would be curved."""
    mesh = read(tmp_path, one_element(name, points))
    assert (mesh.volumes.sum(), mesh.curved) == (pytest.approx(volume), None)


def test_commas_at_the_ends_of_lines_and_fortran_numbers(tmp_path):
    text = "*NODE\n1,,\n2,1.D0\n3,2d0,0,\n4,,.15D+1\n5,1,1.5\n6,2,1.5\n"
    mesh = read(tmp_path, text + "*ELEMENT,TYPE=CPS4,\nELSET=E\n1,1,2,5,4,\n2,2,3,\n6,5,\n")
    assert sizes(mesh) == pytest.approx({"E": 3, "boundary": 7})


def test_what_is_no_cell_is_left_out_with_a_warning(tmp_path):
    text = one_element("CPE4", BRICK[:4, :2]) + "*Node\n5, 0, 1\n6, 1, 1\n7, 3, 3\n"
    text += "*Element, type=COH2D4\n2, 4, 3, 6, 5\n*Element, type=R2D2\n3, 6, 7\n*Element, type=MASS\n4, 7\n"
    with pytest.warns(UserWarning, match="1 of type COH2D4, 1 of type R2D2, 1 of type MASS"):
        assert sizes(read(tmp_path, text)) == {"body": 1, "boundary": 4}


@pytest.mark.parametrize(("points", "volume"), [(BRICK[:4], 1), (BRICK[[0, 1, 3, 4]], 1 / 6)])
def test_a_user_element_has_the_shape_of_its_nodes(tmp_path, points, volume):
    with pytest.warns(UserWarning, match=r"User elements \(U1\)"):
        mesh = read(
            tmp_path, "*User Element, type=U1, nodes=4, coordinates=3\n1\n" + one_element("U1", points)
        )
    assert mesh.volumes.sum() == pytest.approx(volume)


def test_generated_nodes_and_elements(tmp_path):
    """A quarter of a ring, in 4 x 2 cells that widen outwards, and a copy of it turned about."""
    text = """*Parameter\ninner = 1.\nouter = 2 * sqrt(4 * inner)\nunused = open("x")
    *Node, system=C\n1, <inner>, 0\n5, <inner>, 90\n21, <outer>, 0\n25, <outer>, 90
    *Ngen, line=C, nset=in\n1, 5\n*Ngen, line=C, nset=out\n21, 25, 1, , 0, 0, 0, 0, 0, 1
    *Nfill, bias=0.5, nset=all\nin, out, 2, 10\n*Element, type=CPS4\n1, 1, 11, 12, 2
    *Elgen, elset=ring\n1, 4, 1, 1, 2, 10, 10
    *Ncopy, old set=all, change number=100, shift\n0, 0, 0\n0, 0, 0, 0, 0, 1, 180
    *Elcopy, old set=ring, new set=copy, element shift=100, shift nodes=100
    *Elset, elset=first, generate\n1, 999999999, 10\n*Nset, nset=rest, elset=copy"""
    mesh = read(tmp_path, text)
    sector = np.sin(np.pi / 8) / 2
    assert [sizes(mesh)[name] / sector for name in ("ring", "copy", "first")] == pytest.approx([60, 60, 30])
    assert np.unique(np.linalg.norm(mesh.points, axis=1).round(9)).tolist() == [1, 2, 4]
    assert mesh.points[mesh.point_groups["rest"]].max() < 1e-12


def test_a_local_system(tmp_path):
    mesh = read(tmp_path, "*System\n1, 1, 0, 1, 5, 0\n" + one_element("CPS4", BRICK[:4, :2] * (3, 1)))
    assert mesh.bounds == pytest.approx(np.array([[0, 1], [1, 4]]))


def plate(name, places):
    """3 x 2 x 0.5, one cell thick, with a set of the nodes on its two faces."""
    cells = [origin + places for origin in itertools.product(range(3), range(2), [0])]
    points, nodes = np.unique(np.concatenate(cells), axis=0, return_inverse=True)
    faces = "\n".join(map(str, 1 + np.flatnonzero(points[:, 2] % 1 == 0)))
    elements = lines(1 + nodes.reshape(len(cells), -1))
    return f"*Node\n{lines(points * (1, 1, 0.5))}*Element, type={name}\n{elements}*Nset, nset=faces\n{faces}"


def test_nodes_that_do_not_tell_their_facets(tmp_path):
    with pytest.warns(UserWarning, match="sets faces do not tell which facets"):
        read(tmp_path, plate("C3D8", BRICK))
    assert read(tmp_path, plate("C3D20", with_middles(BRICK, BRICK_EDGES))).area("faces") == pytest.approx(12)


def test_what_is_missing_and_cannot_matter_gets_a_note(tmp_path):
    text = one_element("C3D8", BRICK) + "*Elset, elset=some, generate\n1, 5\n*Step\n*Include, input=loads.inp"
    mesh = read(tmp_path, text)
    assert "loads.inp, which is missing" in mesh.notes[0]
    assert "belong to no cell: some" in mesh.notes[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "*End Part",
            "*Nmap, nset=lid, type=scale\n*End Part",
            r"line 20 of model.inp.*\*NMAP is not supported",
        ),
        ("*End Part", "*Elgen\n30, 99999, 1, 1, 99999\n*End Part", "asks for 9,999,800,001"),
        ("*End Part", "*Ngen\n1, 77\n*End Part", "uses Strip-1.77 before it is defined"),
        ("*End Part", "", "End Part is missing"),
        ("part=Strip", "part=Other", "a part that the file does not define"),
        ("more nodes.inp", "model.inp", "may include itself"),
        ("more nodes.inp", "none.inp", "none.inp, but there is no such file"),
        ("cpe3", "U7", "type U7"),
        ("quads, Tip", "quads, top", "'top', which is no number and no set"),
        ("30, 31\n", "30, x\n", "not sound"),
        ("3, 14, 13", "3, 14, 99", "Strip-1.31 has the node Strip-1.99"),
        ("3, 14, 13", "3, 14", "has 2 nodes, but a CPE3 has 3"),
        ("2, 1., 0.", "2, <a>, 0.", "parameter <a>"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(tmp_path, old, new, message):
    written(tmp_path, "more nodes.inp", MORE_NODES)
    with pytest.raises(fq.InputError, match=message):
        read(tmp_path, STRIP.replace(old, new))


def test_a_store_knows_only_the_surfaces_that_its_model_uses(tmp_path):
    """Releases that dropped surfaces have written stores for such files."""
    body = f"{one_element('CPE4', BRICK[:4, :2])}*Nset, nset=cold\n1, 4\n*Nset, nset=hot\n2, 3\n"

    def run(surface, hot, store):
        levels = fq.h_hierarchy(read(tmp_path, body + surface).refined(), 1)
        return fq.estimate(conduction(levels, "cold", hot), samples=16, store=tmp_path / store).mean

    east, north = (f"*Surface, name=side\nbody, {face}\n" for face in ("S2", "S3"))
    assert (
        run("", "hot", "sets.db")
        == run(east, "hot", "sets.db")
        == pytest.approx(run(east, "side", "side.db"))
    )
    with pytest.raises(fq.InputError, match="another model: the forms"):
        run(north, "side", "side.db")
