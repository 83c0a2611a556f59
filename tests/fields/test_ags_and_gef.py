import numpy as np
import pytest

import fenicsuq as fq

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AGS4 = """\
"GROUP","LOCA"
"HEADING","LOCA_ID","LOCA_NATE","LOCA_NATN","LOCA_GL","LOCA_TYPE"
"UNIT","","m","m","m",""
"TYPE","ID","2DP","2DP","2DP","PA"
"DATA","A","100.00","200.00","10.00","CP"
"DATA","B","130.00","200.00","12.00","RC"
"DATA","C","","","",""

"GROUP","GEOL"
"HEADING","LOCA_ID","GEOL_TOP","GEOL_BASE","GEOL_GEOL"
"DATA","A","0.00","2.00","FILL"
"DATA","A","2.00","9.00","CLAY"
"DATA","B","0.00","9.00","CLAY"

"GROUP","TRIT"
"HEADING","LOCA_ID","SAMP_TOP","SPEC_DPTH","TRIT_CU","TRIT_REM"
"UNIT","","m","m","kPa",""
"TYPE","ID","2DP","2DP","0DP","X"
"DATA","A","1.00","1.25","35","a 4"" tube, dented"
"DATA","A","2.00","","60","two
lines"
"DATA","B","3.00","0.10","70",""
"DATA","B","4.00","4.00","",""
"DATA","B","5.00","80",""
"DATA","C","1.00","1.00","90",""

"GROUP","LVAN"
"HEADING","LOCA_ID","SAMP_TOP","SPEC_DPTH","LVAN_VNPK"
"DATA","A","1.00","1.00","400"
"""

AGS3 = """\
"**HOLE"
"*HOLE_ID","*HOLE_REM","*HOLE_NATE",
"*HOLE_NATN","*HOLE_GL"
"<UNITS>","","m",
"m","m"
"A","a long rem","100.00","",""
"<CONT>","ark","","200.00","10.00"

"**ISPT"
"*HOLE_ID","*ISPT_TOP","*?ISPT_NVAL"
"A","1.50","12"
"A","3.00","N/A"
"""

GEF = """\
#GEFID= 1, 1, 0
#COLUMN= 3
#COLUMNINFO= 1, m, sondeerlengte, 1
#COLUMNINFO= 2, MPa, Puntdruk, 2
#COLUMNINFO= 3, graden, helling, 8
#COLUMNVOID= 2, 99.0
#COLUMNSEPARATOR= ;
#RECORDSEPARATOR= !
#MEASUREMENTVAR= 13, 1.0, m, voorgeboord
#REPORTCODE= GEF-CPT-Report, 1, 1, 2
#XYID= 31000, 1000.0, 2000.0
#ZID= 31000, -1.5
#LASTSCAN= 6
#EOH=
0.5;0.01;0;!
1.0;2;0;!
2.0;9.9e1;0;!
3.0;4.125;60;!
4.0;6;60;!
5.0;7
"""


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="site"):
        (tmp_path / name).write_text(text, newline="\r\n")
        return tmp_path / name

    return saved


def told(data):
    return sorted(note.split("site, ")[1].split(":")[0] for note in data.notes)


def test_an_ags_test_has_the_place_of_its_hole(saved):
    data = fq.read_observations(saved(AGS4), "TRIT_CU")
    assert data.points.tolist() == [[100, 200, 8.75], [100, 200, 8], [130, 200, 9]]
    assert data.values.tolist() == [35, 60, 70]
    assert told(data) == ["line 23", "line 24", "line 25"]


@pytest.mark.parametrize(
    ("where", "values"),
    [({"GEOL_GEOL": "clay"}, [60, 70]), ({"LOCA_TYPE": "CP"}, [35, 60]), ({"hole": "C"}, [90])],
)
def test_ags_tests_are_chosen_by_their_layer_or_hole(saved, where, values):
    assert fq.read_observations(saved(AGS4), "trit_cu", ["-depth"], where=where).values.tolist() == values


def test_ags_of_version_3(saved):
    data = fq.read_observations(saved(AGS3), "ISPT_NVAL", where={"HOLE_REM": "a long remark"})
    assert (data.points.tolist(), data.values.tolist(), told(data)) == ([[100, 200, 8.5]], [12], ["line 12"])


@pytest.mark.parametrize("name", ["qc", "puntdruk"])
@pytest.mark.parametrize("mark", [";", "\t"])
def test_a_cone_test_is_corrected_for_its_inclination(saved, name, mark):
    data = fq.read_observations(saved(GEF.replace(";", mark)), name)
    np.testing.assert_allclose(data.points, [[1000, 2000, level] for level in (-2.5, -4, -4.5)])
    assert data.values.tolist() == [2, 4.125, 6]
    assert told(data) == ["line 14", "line 15", "line 17", "line 20"]


def test_several_soundings_are_averaged_each_by_itself(saved):
    files = [saved(GEF), saved(GEF.replace("1000.0", "1020.0").replace("4.0;6", "4.0;-9"), "second")]
    data = fq.read_observations(files, "qc", ["x", "-length"], average=2.5)
    assert data.points.tolist() == [[1000, -1], [1000, -3.5], [1020, -1], [1020, -3.5]]
    assert data.values.tolist() == [2, 5.0625, 2, -2.4375]
    with pytest.raises(fq.InputError, match="second, line 18: the marginal cannot take"):
        fq.RandomField(fq.Exponential(9), fq.LogNormal(4, 2), observations=data).on(
            fq.Box((1e3, -5), (1020, 0))
        )


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        (AGS4, "TRIT_C", "did you mean 'TRIT_CU'"),
        (AGS4, "SPEC_DPTH", "groups TRIT, LVAN; choose one with sheet="),
        (AGS4[AGS4.index('"GROUP","LVAN"') :], "LVAN_VNPK", "line 3: left out for want of coordinates"),
        (GEF, "u2", "no column 'u2'.*qc"),
        (GEF[:200], "qc", "cut short"),
        (GEF.replace("GEF-CPT", "GEF-BORE"), "qc", "no cone test"),
        (GEF.replace("XYID= 31000", "XYID= 4258"), "qc", "in degrees"),
    ],
    ids=range(7),
)
def test_what_is_refused(saved, text, value, message):
    with pytest.raises(fq.InputError, match=message):
        fq.read_observations(saved(text), value)
