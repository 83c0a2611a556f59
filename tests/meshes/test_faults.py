"""Faults are told on reading and in results, and a sound mesh is quiet."""

from dataclasses import replace

import numpy as np
import pytest
from mesh_support import CELL_TYPES, FRAMES, OCC, conduction, moved, unit_box, written

import fenicsuq as fq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TOUCH, OVERLAP = "touch without sharing nodes", "overlap"
PAIR = f"""{OCC} Rectangle(1) = {{0, 0, 0, 1, 1}}; Rectangle(2) = {{1, 0, 0, 3, 1}}; GLUE
Physical Surface("both") = Surface{{:}};
Physical Curve("in") = Curve In BoundingBox{{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1}};
Physical Curve("out") = Curve In BoundingBox{{3.9, -0.1, -0.1, 4.1, 1.1, 0.1}};
"""


def together(first, second):
    cells = np.vstack([first.cells, len(first.points) + second.cells])
    return fq.Mesh(np.vstack([first.points, second.points]), cells, first.cell_type)


def kinds(mesh):
    return [kind for fault in mesh.faults for kind in (TOUCH, OVERLAP) if kind in fault]


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize(
    ("scale", "origin", "expected"),
    [
        (1, (1, 0, 0), [TOUCH]),
        (0.05, (1, 0.1, 0.6), [TOUCH]),
        (1, (1.001, 0, 0), []),
        (1, (0.99, 0, 0), [OVERLAP]),
        (1, (0.9, 0.9, 0.9), [OVERLAP]),
        (0.01, (0.4, 0.4, 0.4), [OVERLAP]),
        (1, (0, 0, 0), [OVERLAP]),
    ],
)
def test_two_boxes_at_any_size_and_place(cell_type, scale, origin, expected):
    pair = together(unit_box(cell_type, 3), moved(unit_box(cell_type), scale, origin))
    for frame in FRAMES:
        assert kinds(moved(pair, *frame)) == expected


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_distorted_thin_and_turned_meshes_are_quiet_until_they_fold(cell_type):
    box, random = unit_box(cell_type, 4), np.random.default_rng(1)
    turn = np.linalg.qr(random.normal(size=(box.dim, box.dim)))[0]
    points = box.points + random.uniform(-0.04, 0.04, box.points.shape)
    notched = box.cells[(box.midpoints < 0.5).any(axis=1)]
    for thickness in (1, 1e-4):
        mesh = fq.Mesh(points * [thickness, 1, 1][: box.dim] @ turn, notched, cell_type)
        assert [moved(mesh, *frame).faults for frame in FRAMES] == [()] * len(FRAMES)
    points[np.flatnonzero((box.points == 0.5).all(axis=1)), 0] += (
        0.4 if len(box.cells[0]) <= box.dim + 1 else 1.2
    )
    assert kinds(fq.Mesh(points, box.cells, cell_type)) == [OVERLAP]


def test_a_hanging_node_and_a_repeated_cell():
    points = [(0, 0), (1, -1), (1, 1), (1, 0), (2, 0)]
    assert kinds(fq.Mesh(points, [(0, 1, 2), (1, 3, 4), (3, 2, 4)], "triangle")) == [TOUCH]
    box = unit_box("triangle", 4)
    assert kinds(replace(box, cells=box.cells[[*range(32), 11]])) == [OVERLAP]


def test_curved_cells_are_taken_as_curved(tmp_path):
    """The chords of the ring's inner edge cut through the disc, and its arcs do not."""
    script = f"""{OCC} Disk(1) = {{0, 0, 0, 2}}; Disk(2) = {{0, 0, 0, 1.005}};
    BooleanDifference{{ Surface{{1}}; Delete; }}{{ Surface{{2}}; Delete; }}
    Disk(5) = {{0, 0, 0, 1}}; Rotate {{{{0, 0, 1}}, {{0, 0, 0}}, 0.2}} {{ Surface{{5}}; }}
    Mesh.ElementOrder = 2;"""
    mesh = fq.read_mesh(written(tmp_path, "a.geo", script))
    assert kinds(replace(mesh, curved=None)) == [OVERLAP]


def test_unglued_parts_warn_and_glued_ones_conduct(tmp_path):
    with pytest.warns(UserWarning, match=rf"{TOUCH}, as at \(1, ") as caught:
        mesh = fq.read_mesh(written(tmp_path, "a.geo", PAIR.replace("GLUE", "")))
    assert [warning.filename for warning in caught] == [__file__]
    result = fq.estimate(conduction(fq.h_hierarchy(mesh, 1), "in", "out"), method="mc", samples=8)
    assert sum(TOUCH in note for note in result.notes) == 1

    glued = fq.read_mesh(written(tmp_path, "b.geo", PAIR.replace("GLUE", "Coherence;")))
    result = fq.estimate(conduction(fq.h_hierarchy(glued, 1), "in", "out"), method="mc", samples=8)
    assert result.mean == pytest.approx(1 / 4)
    assert not any(TOUCH in note for note in result.notes)


@pytest.mark.parametrize(
    "hierarchy",
    [
        lambda mesh: fq.h_hierarchy(mesh.refined(), 2),
        lambda mesh: fq.p_hierarchy(mesh, [1, 2]),
        lambda mesh: fq.hp_hierarchy(mesh, 2, [1, 2]),
        lambda mesh: fq.mesh_hierarchy([unit_box("triangle", 1), mesh, mesh.refined()]),
        lambda mesh: fq.agglomerated_hierarchy(mesh.refined(), 2),
    ],
)
def test_every_hierarchy_tells_of_a_mesh_made_from_arrays(hierarchy):
    from fenicsuq.model import simulator_of

    mesh = together(unit_box("triangle"), moved(unit_box("triangle"), 0.2, (0.1, 0.1)))
    with pytest.warns(UserWarning, match=OVERLAP):
        levels = hierarchy(replace(mesh, notes="Drawn by hand."))
    notes = [str(note) for note in simulator_of(conduction(levels, (0, 0), (1, 1))).notes]
    assert (sum(OVERLAP in note for note in notes), notes.count("Drawn by hand.")) == (1, 1)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("Rectangle(2) = {0.5, 0.2, 0, 0.4, 0.4};", OVERLAP),
        ('Physical Curve("boundary") = {1, 2};', "'boundary' is not the whole boundary"),
        (
            "Point(8) = {0, 0.5, 0}; Point(9) = {1, 0.5, 0}; Line(9) = {8, 9};"
            'Physical Curve("drain") = {1, 9};',
            r"'drain' loses \d+ of its \d+ edges \(a length of 1 out of 3\)",
        ),
        ('Point(9) = {0.3, 0.4, 0}; Physical Point("well") = {9};', r"'well' loses 1 .* at \(0.3, 0.4"),
        ('Physical Curve("side") = {1, 77};', "loses a member.*77"),
    ],
)
def test_what_a_script_gets_wrong_is_told_and_kept(tmp_path, extra, message):
    script = f'{OCC} Rectangle(1) = {{0, 0, 0, 2, 1}}; {extra} Physical Surface("all") = Surface{{:}};'
    for _ in range(2):  # the second time from the cache
        with pytest.warns(UserWarning, match=message) as caught:
            mesh = fq.read_mesh(written(tmp_path, "a.geo", script))
        assert [*mesh.refined().notes, *mesh.refined().faults] == [str(caught[0].message)]
    if "boundary" in extra:
        assert mesh.area("boundary") == pytest.approx(3)


def test_a_group_boundary_that_is_whole_is_quiet():
    box = unit_box("tetrahedron")
    assert replace(box, facet_groups={"boundary": box.facets_in("boundary")}).faults == ()


@pytest.mark.parametrize("name", ["beam", "bracket", "heat_exchanger", "pipe", "slope"])
def test_the_built_in_meshes_are_quiet(name):
    mesh = fq.read_mesh(f"builtin:{name}.geo")
    assert mesh.notes == mesh.faults == ()


def test_the_search_looks_at_few_pairs_for_each_cell(tmp_path, monkeypatch):
    from fenicsuq.geometry import locating

    monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path))  # or the search may not run at all
    pairs, contain = [], locating._contain
    monkeypatch.setattr(locating, "_contain", lambda *given: pairs.append(len(given[1])) or contain(*given))
    for cells in (20, 80):
        box = unit_box("triangle", cells)
        pairs.clear()
        assert replace(box, points=box.points**4).faults == ()
        assert 0 < sum(pairs) < 20 * len(box.facets_in("boundary"))


def test_the_cached_faults_of_a_large_mesh_are_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("FENICSUQ_CACHE", str(tmp_path))
    square = fq.box_mesh((0, 0), (1, 1), (72, 72), "quadrilateral")
    cells = np.vstack([square.cells, square.cells + len(square.points)])
    for _ in range(2):
        for shift, expected in [(2, []), (1, ["Parts"]), (0.51, ["Cells"])]:
            points = np.vstack([square.points, square.points + np.array([shift, 0.003])])
            faults = fq.Mesh(points, cells, "quadrilateral").faults
            assert [fault.split()[0] for fault in faults] == expected
    assert len(list(tmp_path.glob("faults/*.entry"))) == 3
