import gzip

import numpy as np
import pytest
from support import reference

import fenicsuq as fq

GRID = (3, 2, 2)
FLAT = np.arange(1, 37) + 0.25
K = FLAT.reshape(3, 2, 2, 3).T


def lines(values, per_line=6, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in np.reshape(values, (-1, per_line)))


PLAIN = lines(FLAT, separator="\t")
KEYWORDS = "".join(
    f"PERM{axis}\n{lines(block)}/\n" for axis, block in zip("XYZ", FLAT.reshape(3, -1), strict=True)
)


@pytest.fixture
def read(tmp_path):
    def read(content, grid=GRID):
        path = tmp_path / "perm é.dat"
        if isinstance(content, np.ndarray):
            with path.open("wb") as file:
                np.save(file, content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fq.read_permeability(path, grid)

    return read


SAME = {
    "plain": PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "title": ("Perméabilité in mD\n# a comment\n" + PLAIN).encode("cp1252"),
    "commas": lines(FLAT, separator=","),
    "decimal commas": lines(FLAT, separator=";").replace(".", ","),
    "fortran": PLAIN.replace(".25", ".25D+00"),
    "columns": "kz,kx,ky\n" + lines(FLAT.reshape(3, -1).T[:, [2, 0, 1]], 3, ","),
    "keywords": KEYWORDS,
    "keywords among others": "-- PERMX / 1\nNOECHO\nPORO\n12*0.2 /\n"
    + KEYWORDS.lower().replace("/", "/ end of it"),
    "npy": K,
    "flat npy": FLAT.astype(np.float32),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_the_same(read, form):
    assert (read(SAME[form]) == K).all()


@pytest.mark.parametrize(
    "content", [lines(FLAT[:12]), f"PERMX\n{lines(FLAT[:12])}/", K[..., 0]], ids=range(3)
)
@pytest.mark.filterwarnings("ignore:.*there is no PERMY")
def test_one_value_for_each_cell_is_isotropic(read, content):
    assert (read(content) == K[..., :1]).all()


def test_eclipse_repeats_and_operations(read):
    text = """DIMENS
 3 2 2 /
PermX 6*10 -- the first layer
 5*2e1 30/
COPY
 PERMX PERMY /
 'PERMX' 'PERMZ' /
/
MULTIPLY
 PORO 2 /
 PERMZ 0.1 /
 PERMY 2  1 1  1 2  1 1 /
/
"""
    kx, ky, kz = read(text, None).T.reshape(3, -1)
    assert list(kx) == [10] * 6 + [20] * 5 + [30]
    assert list(ky / kx) == [2, 1, 1, 2] + [1] * 8
    np.testing.assert_allclose(kz, kx / 10)


BAD = {
    r"has 30 values, but a grid of 3 x 2 x 2 cells needs 12 or 36": lines(FLAT[:30]),
    r"has 0 values": "",
    r"line 3: permeability of cell \(2, 1, 1\).*not 0": PLAIN.replace("14.25", "0"),
    r"line 6: .*not nan": PLAIN.replace("36.25", "NaN"),
    r"line 2: '8.2x' is not a number": PLAIN.replace("\t8.25", "\t8.2x"),
    r"line 5: PERMY has 11 values": KEYWORDS.replace("14.25", ""),
    r"line 11: permeability of cell \(3, 2, 2\).*not -1": KEYWORDS.replace("36.25", "-1"),
    r"PERMX has 99999999999 values": "PERMX\n99999999999*1 /",
    r"line 1: the data of PERMX do not end": KEYWORDS.replace("/", "", 1),
    r"line 13: INCLUDE names .*more.inc, but there is no such file": KEYWORDS + "INCLUDE\n'more.inc' /",
    r"no PERMX": "PERMY\n12*1 /",
    r"cannot apply MULTIPLY PERMX 2 0 1": KEYWORDS + "MULTIPLY\nPERMX 2  0 1  1 2  1 2 /\n/",
    r"declares a grid": "SPECGRID\n2 3 2 1 F /\n" + KEYWORDS,
    r"three values on each line": lines(FLAT, 3),
    r"decimals or thousands": "1,250 " * 12,
    r"ky of cell \(1, 1, 1\)": K * (1, -1, 1),
    r"has the shape \(2, 2, 3\)": K[..., 0].T,
    r"no array of real numbers": np.array(["a"] * 12, dtype=object),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_named_with_the_place(read, message):
    with pytest.raises(fq.InputError, match=rf"perm é\.dat.*{message}"):
        read(BAD[message])


def test_the_spe10_data():
    model_1 = fq.read_permeability(reference("PERM_SPE10MODEL1.INC"), (100, 1, 20))
    assert list(model_1[:2, 0, 0, 0]) == [69.449, 84.4631]
    model_2 = fq.read_permeability(reference("spe_perm.dat.gz"), (60, 220, 85))
    assert (model_2[..., 0] == model_2[..., 1]).all()
    assert (model_2[..., 2] <= model_2[..., 0]).all()
    assert model_2.max() == 20000


@pytest.mark.parametrize(
    "text",
    [
        "DIMENS\n2 1 2 /\nPERMX\n2*9 2*1 /\nCOPY\nPERMX PERMY /\nPERMX PERMZ /\n/",
        "x,depth (m),k\n0,10,9\n1,10,9\n0,20,1\n1,20,1",
        "x,depth,k\n0,-10,9\n1,-10,9\n0,-20,1\n1,-20,1",
        "x,z,k\n0,20,9\n1,20,9\n0,10,1\n1,10,1",
        "i,layer,z,perm\n1,1,20,9\n2,1,20,9\n1,2,10,1\n2,2,10,1",
        "ncols 2\nnrows 2\n9 9\n1 1",
        "title\n1\nperm\n1\n1\n9\n9",
    ],
)
@pytest.mark.filterwarnings("ignore:.*(rising|not used)", "error:.*which layer")
def test_the_top_layer_lies_at_the_top_of_a_box(tmp_path, text):
    (tmp_path / "k.txt").write_text(text)
    values = fq.read_permeability(tmp_path / "k.txt", (2, 1, 2), upward=True).reshape(-1, 3, order="F")
    mesh = fq.box_mesh((0, 0, 0), (2, 1, 2), (2, 1, 2))
    assert values[:, 0].tolist() == np.where(mesh.midpoints[:, 2] > 1, 9, 1).tolist()


@pytest.mark.parametrize("rows", ['"1,200.5",0\n2.5,1', "1.200,5;0\n2,5;1", "1 200,5;0\n2,5;1\n```"])
def test_a_table_may_group_its_digits(tmp_path, rows):
    (tmp_path / "k.csv").write_text(f"perm{';' if ';' in rows else ','}x\n{rows}")
    assert fq.read_permeability(tmp_path / "k.csv", (2, 1, 1))[:, 0, 0, 0].tolist() == [1200.5, 2.5]


def test_a_list_does_not_say_which_layer_is_the_top(tmp_path):
    (tmp_path / "k.txt").write_text("9\n1\n")
    with pytest.warns(UserWarning, match="which layer is the top"):
        assert fq.read_permeability(tmp_path / "k.txt", (1, 1, 2), upward=True)[0, 0, 0, 0] == 9
