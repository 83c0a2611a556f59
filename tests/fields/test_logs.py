"""Tables as people keep them: typed logs, several tables in a file, and long soundings."""

import random
import re
import warnings

import numpy as np
import openpyxl
import pytest

import fenicsuq as fq
from fenicsuq.cli.model_source import load_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOG = """\
Triaxial tests, north bank
BH,Offset [m],GL [m],Depth [m],Unit,c\u2032 [kPa],c [kPa],Notes
#4/B,5,20.0,0.5 - 1.5,Peat,3,30,fibrous
,,,2.0\u20133.0,,4,31,"
,,,5 to 6,London Clay,18,90,3" tube
,,,7.0-8.0,",N/R,95,"
,,,9.0-9.5,,22,99,"stiff, fissured"
#5/B,25,18.5,1.0-2.0,,5,28,
",",",4.0-5.0,london  clay,19,88,"
"""


@pytest.fixture
def read(tmp_path):
    def read(text, value="su", *arguments, **options):
        (path := tmp_path / "log.csv").write_text(text)
        return fq.read_observations(path, value, *arguments, **options)

    return read


def lines_left_out(notes):
    lists = [re.search(r", lines? ([^:]*): left out", note) for note in notes]
    runs = [run for found in lists if found for run in re.findall(r"(\d+)(?: to (\d+))?", found[1])]
    return {line for first, last in runs for line in range(int(first), int(last or first) + 1)}


def test_a_typed_log(read):
    data = read(LOG, "c'", ["offset", "GL - depth"], where={"unit": "London clay"})
    assert data.points.tolist() == [[5, 14.5], [5, 10.75], [25, 14]]
    assert data.values.tolist() == [18, 22, 19]
    assert lines_left_out(data.notes) == {6, 8}  # no result; and a new hole does not go on in the last layer
    assert read(LOG, "c", ["-depth"], where={"BH": "#5/b"}).values.tolist() == [28, 88]


def test_a_coordinate_from_several_columns(read):
    text = "x-axis,from,to,rim level,lift,su\n3,1,2,10,0.25,20\n"
    assert read(text, "su", ["-x-axis", "rim level+lift-from..to"]).points.tolist() == [[-3, 8.75]]
    with pytest.raises(fq.InputError, match="no column 'dept'"):
        read(text, "su", ["rim level - dept"])


@pytest.mark.parametrize(("name", "value"), [("E", 50), ("e", 0.7), ("E\u2019", 40), ("phi", 31)])
def test_capitals_and_primes_tell_columns_apart(read, name, value):
    assert read("x,E (MPa),e,E' (MPa),phi' (deg)\n1,50,0.7,40,31\n", name).values[0] == value


@pytest.mark.parametrize("ditto", ['"', '""""', "''", "\u3003", "do.", '-"-'])
@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
def test_ditto_marks(read, ditto, mark):
    text = "x y su soil\n1 1 20 clay\nD 2 D D\nD 3 22 D\n2 D 23 sand\n".replace(" ", mark)
    data = read(text.replace("D", '"' if (ditto, mark) == ('""""', " ") else ditto), where={"soil": "clay"})
    assert (data.points.tolist(), data.values.tolist()) == ([[1, 1], [1, 2], [1, 3]], [20, 20, 22])
    assert data.notes == ()


def test_a_layer_that_is_named_once_holds_until_the_next(read):
    text = "x,su,layer\n1,20,clay\n2,21,\nsee photo\n3,22,\n4,80,sand\n5,81,\n"
    assert read(text, where={"layer": "clay"}).values.tolist() == [20, 21, 22]


def test_a_blank_among_repeated_entries_is_a_gap(read):
    data = read("x,su,layer\n1,20,clay\n2,21,clay\n3,22,clay\n4,80,\n", where={"layer": "clay"})
    assert data.values.tolist() == [20, 21, 22] and lines_left_out(data.notes) == {5}


def test_where_compares_numbers_to_all_their_digits(read, tmp_path):
    text = "x,su,id\n1,1,2.0\n2,2,2\n3,3,1234567\n4,4,1234568\n5,5,9007199254740993\n6,6,9007199254740992\n"
    for entry, values in (2, [1, 2]), ("2.00", [1, 2]), (1234567.0, [3]), (9007199254740993, [5]):
        assert read(text, where={"id": entry}).values.tolist() == values
    book = openpyxl.Workbook()
    for row in ["x", "su", "id"], [1, 1, 1234567], [2, 2, 1234568]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert fq.read_observations(tmp_path / "log.xlsx", "su", where={"id": 1234568}).values.tolist() == [2]


def test_voids_and_blow_counts(read):
    text = "x,su\n1,-9999.99\n2,-99999999\n3,1.70141e38\n4,99999\n-9999,7\n-999,8\n6,50/75mm\n"
    data = read(text, limits="limit")
    assert data.values.tolist() == [8, 50] and lines_left_out(data.notes) == {2, 3, 4, 5, 6}
    assert read("x,su\n1,999\n2,640\n").values.tolist() == [999, 640]


def test_the_second_table_is_read_under_its_own_header(read):
    data = read("x,y,su (kPa)\n1,2,20\nsu [kN/m2],y,x\n30,4,3\n")
    assert (data.points.tolist(), data.values.tolist()) == ([[1, 2], [3, 4]], [20, 30])
    assert "line 1: no unit is stated" in read("x,su\n1,20\nx,su (MPa)\n2,0.03\n").notes[0]
    assert read("x,su\nm,kPa\n1,20\n,MPa\n2,0.03\n").values.tolist() == [20]
    assert read("# x su\n1 20\n# x phi\n1 33\n# su x\n21 2\n").values.tolist() == [20, 21]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,su (kPa)\n1,20\n\nx,su (psi)\n2,3\n", r"'su \(psi\)' in .*line 4 differ in their units"),
        ("x,su\nm,kPa\n1,20\nx,su\nft,kPa\n2,3\n", "differ in their units"),
        ("x,su\n1,20\nx,su'\n2,3\n", "differ in their primes"),
        ("x,su\n1,20\nx,y,su\n1,2,3\n", "different coordinates"),
        ("x;su\n1;30;5\n2;31;5\n", "line 2 has 3 cells under 2 names"),
        ("hole,x,y,su\nA,1,1,5\n,,2,6\nB,,1,7\n", "line 4: '' under x is empty"),
        ("hole,x,y,su\nA,1,1,5\n,,2,6\n#B,9,1,7\n,,2,8\n", "line 5: '' under x is empty"),
        ("x,y,su\n1,1,5\n2,4,6\n,2,7\n5,3,8\n", "line 4: '' under x is empty"),
    ],
    ids=range(8),
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(fq.InputError, match=message):
        read(text)


def test_a_long_sounding_is_averaged_from_the_ground_down(read):
    depths = np.arange(1, 10_001) / 1000
    rows = [f"{x},{ground},{depth},{x + 2 * depth}" for x, ground in [(0, 3.3), (7, 1.1)] for depth in depths]
    text, coordinates = "\n".join(["x,ground,depth,qc", *rows]), ["x", "ground - depth"]
    with pytest.raises(fq.InputError, match=r"20,000 .* average=0\.5"):
        read(text, "qc", coordinates)
    data = read(text, "qc", coordinates, average=0.1, noise=0.5)
    x, levels = data.points.T
    below = np.where(x, 1.1, 3.3) - levels
    np.testing.assert_allclose(below, np.tile(np.arange(0.05, 10, 0.1), 2), atol=6e-4)
    np.testing.assert_allclose(data.values, x + 2 * below)
    np.testing.assert_allclose(data.noise[1:99], 0.5 / np.sqrt(100))
    assert data.notes == ()


def test_an_average_that_does_nothing_says_so(read):
    assert (
        "nothing was averaged"
        in read("x,depth,su\n1,1,5\n1,2,6\n", "su", ["depth", "x"], average=0.5).notes[0]
    )


def typed_file(rng):
    """Its text; the point and the value of each line of su; and the lines that must not be used."""
    mark, lines, good, bad = (
        rng.choice(",;\t|"),
        rng.choice([[], ["Site 7"], ["# typed by hand", ""]]),
        {},
        set(),
    )
    kinds = rng.sample(["su", *rng.choices(["su", "phi", "other"], k=3)], 4)
    for kind in kinds:
        keys = rng.sample(["x", "depth", "value", "remark"], 4)
        keys.insert(0, "hole") if rng.random() < 0.7 else None
        names = {"value": kind} if kind != "other" else {"x": "time", "depth": "tide", "value": "head"}
        lines += [""] * rng.randint(0, 2) + [mark.join(names.get(key, key) for key in keys)]
        if rng.random() < 0.3:
            lines.append(mark.join({"x": "m", "depth": "m", "value": "kPa"}.get(key, "") for key in keys))
        again, prefix = rng.choice(["", '"', None]), rng.choice(["BH", "#"])
        for hole in range(rng.randint(1, 3)):
            x = rng.randint(1, 500)
            for step in range(1, rng.randint(3, 6)):
                line = len(lines) + 1
                cells = {"hole": f"{prefix}{hole}-A", "x": x, "depth": step + 0.25, "value": line + 0.5}
                cells["remark"] = rng.choice(
                    ["", '"', "soft", '4" casing', 'tube 3"', '"wet', f'"a{mark} b"']
                )
                if step > 1 and again is not None:
                    cells["hole"] = cells["x"] = again
                if rng.random() < 0.3:
                    cells["depth"] = f"{step}-{step}.5"
                if is_gap := step > 1 and rng.random() < 0.2:
                    cells["value"] = rng.choice(["", "NR", "-999999", "no recovery"])
                lines.append(mark.join(str(cells[key]) for key in keys))
                if kind == "su" and not is_gap:
                    good[line] = [x, step + 0.25, line + 0.5]
                else:
                    bad.add(line)
                if rng.random() < 0.1:
                    lines.append(rng.choice(["", "# checked", "water struck"]))
    return "\n".join(lines), good, bad


@pytest.mark.parametrize("seed", range(4))
def test_every_row_is_used_or_named_and_none_is_read_under_another_header(read, seed):
    rng, used = random.Random(seed), []
    for _ in range(100):
        text, good, bad = typed_file(rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                data = read(text, "su", ["x", "depth"])
            except fq.InputError as refusal:
                assert re.search(r"line \d", str(refusal)), text
                used.append(0)
                continue
        named = lines_left_out(str(warning.message) for warning in caught)
        found = {int(row[2]): row for row in np.column_stack([data.points, data.values]).tolist()}
        assert bad <= named, text
        assert found == {line: row for line, row in good.items() if line not in named}, text
        used.append(len(found) / len(good))
    assert np.mean(used) > 0.95


def test_the_command_reads_a_log(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    columns = "columns=offset,GL - depth,c',none"
    with pytest.warns(UserWarning, match="log.csv, line 6: left out for want of a value"):
        load_model("footing", [f"boreholes={tmp_path / 'log.csv'}", columns])


def test_the_command_averages_a_sounding(tmp_path):
    """Readings a centimetre apart, whose means over a metre are all 30."""
    rows = [f"1,{depth / 100 + 0.005},{30 + 5 * (-1) ** depth}" for depth in range(200)]
    (tmp_path / "cone.csv").write_text("\n".join(["x,depth,su", *rows]))
    (tmp_path / "means.csv").write_text("x,depth,su\n1,0.5,30\n1,1.5,30")

    def factor(file, *more):
        given = [f"boreholes={tmp_path / file}", "columns=x,-depth,su,none", "cohesion=20", "terms=10", *more]
        return fq.solve(load_model("footing", given), 0)["factor"]

    assert factor("cone.csv", "average=1") == pytest.approx(factor("means.csv"), rel=1e-4)
