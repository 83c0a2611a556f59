"""Files that VTK itself writes."""

import numpy as np
import pytest
from mesh_support import sizes, written
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkRectilinearGrid
from vtkmodules.vtkCommonExecutionModel import vtkImageToStructuredGrid
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

import fenicsuq as fq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SUFFIXES = {"vtkImageData": "vti", "vtkRectilinearGrid": "vtr", "vtkStructuredGrid": "vts"}
SUFFIXES |= {"vtkPolyData": "vtp", "vtkUnstructuredGrid": "vtu"}
SETTINGS = {
    "text": {"data_mode": 0},
    "inline": {"data_mode": 1, "block_size": 16},
    "plain inline": {"data_mode": 1, "compressor": None, "header_type": 64, "byte_order": 0},
    "appended": {"encode_appended_data": True, "compressor_type": 3},
    "raw": {"encode_appended_data": False},
    "plain raw": {"encode_appended_data": False, "compressor": None},
    **{f"legacy {v} {t}": {"file_version": v, "file_type": t} for v in (42, 51) for t in (1, 2)},
}


def add(data, name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    data.AddArray(array)
    return array


def filtered(kind, data):
    return (data >> kind()).update().output


def image(layers=0, x=1.0):
    """3 x 2 cells of 2 x 0.5, perhaps in layers of height 1. The first column is of rock 7."""
    data = vtkImageData(dimensions=(4, 3, layers + 1), spacing=(2, 0.5, 1), origin=(x, 0, 0))
    count, cells = data.GetNumberOfCells(), data.GetCellData()
    names = vtkStringArray(name="description")
    for _ in range(count):
        names.InsertNextValue("sandy clay " * 9)
    cells.AddArray(names)
    cells.SetVectors(add(cells, "flow", np.ones((count, 3))))
    add(cells, "rock type", np.where(np.arange(count) % 3, 2, 7).astype(np.int16)).GetRange()
    data.GetPointData().SetScalars(add(data.GetPointData(), "head", np.ones(data.GetNumberOfPoints())))
    return data


def rectilinear():
    data = vtkRectilinearGrid(dimensions=(4, 3, 1))
    for axis, values in zip("XYZ", ([1.0, 3, 4, 7], [0, 0.2, 1], [0.0]), strict=True):
        getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(values), deep=True))
    data.GetCellData().ShallowCopy(image().GetCellData())
    return data


def saved(folder, data, setting="raw"):
    is_legacy, kind = setting.startswith("legacy"), data.GetClassName()
    make = vtkIOLegacy.vtkDataSetWriter if is_legacy else getattr(vtkIOXML, f"vtkXML{kind[3:]}Writer")
    file = folder / f"a.{'vtk' if is_legacy else SUFFIXES[kind]}"
    writer = make(file_name=str(file), **SETTINGS[setting])
    writer.SetInputData(data)
    assert writer.Write()
    return file


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_kind_of_data_set_in_every_encoding(tmp_path, setting):
    flat = [
        filtered(kind, image()) for kind in (vtkImageToStructuredGrid, vtkAppendFilter, vtkGeometryFilter)
    ]
    for data in (image(), rectilinear(), *flat, image(2), filtered(vtkAppendFilter, image(2))):
        mesh = fq.read_mesh(saved(tmp_path, data, setting))
        expected = {"7": 2, "2": 4, "boundary": 14} if mesh.dim == 2 else {"7": 4, "2": 8, "boundary": 40}
        assert sizes(mesh) == pytest.approx(expected)
        assert mesh.midpoints[mesh.cells_in("7"), 0] == pytest.approx(2)


@pytest.mark.parametrize("setting", ["raw", "legacy 51 2"])
def test_hidden_cells_are_left_out(tmp_path, setting):
    by_cell, by_point = filtered(vtkAppendFilter, image()), image()
    add(by_cell.GetCellData(), "vtkGhostType", np.array([32, 0, 0, 1, 16, 0], dtype=np.uint8))
    add(by_point.GetPointData(), "vtkGhostType", 2 * (np.arange(12) == 4).astype(np.uint8))
    for data in (by_cell, by_point):
        mesh = fq.read_mesh(saved(tmp_path, data, setting))
        assert sizes(mesh) == pytest.approx({"2": 4, "boundary": 10})
        assert "2 cells that its file hides" in mesh.notes[0]


def test_pieces_are_joined(tmp_path):
    texts = [saved(tmp_path, filtered(vtkAppendFilter, image(x=x)), "inline").read_text() for x in (1, 7)]
    second = texts[1][texts[1].index("<Piece") : texts[1].index("</UnstructuredGrid>")]
    empty = '<Piece NumberOfPoints="0" NumberOfCells="0"/>'
    both = written(tmp_path, "both.vtu", texts[0].replace("</Piece>", f"</Piece>{empty}{second}"))
    sources = "".join(
        f'<Piece Source="{written(tmp_path, f"{n}.vtu", t).name}"/>' for n, t in enumerate(texts)
    )
    listed = written(
        tmp_path, "a.pvtu", f"<VTKFile><PUnstructuredGrid>{sources}</PUnstructuredGrid></VTKFile>"
    )
    for file in (both, listed):
        assert sizes(fq.read_mesh(file)) == pytest.approx({"7": 4, "2": 8, "boundary": 26})


@pytest.mark.parametrize("setting", ["text", "raw", "legacy 42 1", "legacy 51 2"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, setting):
    file = saved(tmp_path, filtered(vtkAppendFilter, image(2)), setting)
    with pytest.raises(fq.InputError, match="damaged"):
        fq.read_mesh(written(tmp_path, file.name, file.read_bytes()[: file.stat().st_size * 4 // 5]))


def test_cells_are_what_their_type_says(tmp_path):
    text = "# vtk DataFile Version 2.0\nstrip\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 5 float\n"
    text += "0 0 0 1 0 0 0 1 0 1 1 0 0 2 0\nCELLS 2 9\n3 0 1 2\n4 1 2 3 4\nCELL_TYPES 2\n5\n6\n"
    with pytest.raises(fq.InputError, match="triangle strips of VTK's type 6"):
        fq.read_mesh(written(tmp_path, "a.vtk", text))
    with_a_spare_node = text.replace("3 0 1 2\n4 1 2 3 4", "4 0 1 2 4\n3 1 2 3").replace("5\n6", "5\n5")
    assert fq.read_mesh(written(tmp_path, "a.vtk", with_a_spare_node)).volumes.sum() == pytest.approx(1)
