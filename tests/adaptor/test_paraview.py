import base64
import resource
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from adaptor_support import arguments, laplace, lognormal, plate, square, uneven
from mesh_support import unit_box

import fenicsuq as fq


def read_vtu(path):
    arrays = {}
    for element in ElementTree.parse(path).iter("DataArray"):
        content = base64.b64decode(element.text)
        assert int.from_bytes(content[:8], "little") == len(content) - 8
        values = np.frombuffer(content[8:], element.get("type").lower())
        arrays[element.get("Name")] = values.reshape(-1, int(element.get("NumberOfComponents", 1))).squeeze()
    return arrays


def test_realisations_and_their_statistics(tmp_path):
    model = fq.ufl_model(fq.h_hierarchy(square(), 2), k=lognormal())(plate)
    (path,) = fq.write_fields(tmp_path / "new folder" / "plate", model, realisations=3, samples=3)
    arrays = read_vtu(path)
    for name in ("k", "solution"):
        realisations = [arrays[f"{name} {number}"] for number in (1, 2, 3)]
        np.testing.assert_allclose(arrays[f"{name} mean"], np.mean(realisations, axis=0), atol=1e-14)
        np.testing.assert_allclose(arrays[f"{name} std"], np.std(realisations, axis=0, ddof=1), atol=1e-14)
    on_edge = np.isin(arrays["points"][:, :2].round(12), [0, 1]).any(axis=1)
    assert np.array_equal(arrays["solution 1"] == 0, on_edge)
    assert arrays["k 1"].shape == arrays["types"].shape == (72,)
    sides = np.diff(arrays["points"][arrays["connectivity"].reshape(-1, 3)], axis=1)
    assert np.abs(np.cross(sides[:, 0], sides[:, 1])).sum() / 2 == pytest.approx(1)


@pytest.mark.parametrize("degree", [1, 2])
def test_files_begin_with_the_vertices_of_the_mesh_in_the_order_of_a_whole_field(degree, tmp_path):
    grid = uneven((4, 3), "triangle")
    grid = fq.Mesh(np.vstack([(0.4, 0.4), grid.points]), grid.cells + 1, "triangle")  # One is in no cell.

    @fq.ufl_model(fq.h_hierarchy(grid, 1, degree=degree), t=fq.RandomParameter(fq.Gaussian(3, 0.5)))
    def tilted(level, t):
        u, v = arguments(level.space)
        load = t * (level.x[0] + 2 * level.x[1]) * v * level.dx
        return fq.LinearProblem(u * v * level.dx, load, outputs=lambda uh: {"u": fq.at(uh, grid)})

    result = fq.estimate(tilted, method="mc", samples=64)
    realisation, estimate = map(read_vtu, fq.write_fields(tmp_path / "tilted", tilted, result))
    assert np.array_equal(estimate["points"][:, :2], grid.points)
    assert np.array_equal(estimate["u mean"], result.mean)
    by_height = np.argsort(estimate["points"] @ [1, 2, 0])
    chances = result.exceedance(4.0).value[by_height]
    assert chances[0] == 0 and chances[-1] > 0.99 and (np.diff(chances) > -1e-12).all()
    assert np.array_equal(realisation["points"][: len(grid.points), :2], grid.points)
    heights, solution = realisation["points"][1:] @ [1, 2, 0], realisation["solution"][1:]
    np.testing.assert_allclose(solution, heights * solution.max() / 3, atol=1e-12)


def test_no_file_is_written_over_a_store_or_in_part(tmp_path):
    model = fq.ufl_model(fq.h_hierarchy(square(), 2), k=lognormal())(plate)
    fq.estimate(model, method="mlmc", samples=4, store=tmp_path / "run.vtu")
    (earlier,) = fq.write_fields(tmp_path / "plate", model, index=0)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(fq.InputError, match="store"):
        fq.write_fields(tmp_path / "run", model)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (earlier.stat().st_size // 2, limits[1]))
    try:
        with pytest.raises(fq.InputError, match="cannot write"):
            fq.write_fields(earlier, model, index=0, seed=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_estimated_mean_and_std_of_a_whole_field(tmp_path):
    """The solution is t (x + 2 y), with t normal."""
    output_mesh = uneven((4, 4), "quadrilateral")

    @fq.ufl_model(fq.h_hierarchy(square(), 2), t=fq.RandomParameter(fq.Gaussian(3, 0.5)))
    def tilted(level, t):
        u, v = arguments(level.space)
        return fq.LinearProblem(
            laplace(u, v) * level.dx,
            None,
            bcs=[level.dirichlet("boundary", t * (level.x[0] + 2 * level.x[1]))],
            outputs=lambda uh: {"centre": fq.at(uh, (0.5, 0.5)), "u": fq.at(uh, output_mesh)},
        )

    result = fq.estimate(tilted, points="lattice", index=1, samples=1024)
    files = fq.write_fields(tmp_path / "tilted.vtu", tilted, result)
    assert [file.name for file in files] == ["tilted.vtu", "tilted_u.vtu"]
    arrays = read_vtu(files[1])
    shape = arrays["points"] @ [1, 2, 0]
    np.testing.assert_allclose(arrays["u mean"], 3 * shape, rtol=5e-3, atol=1e-12)
    np.testing.assert_allclose(arrays["u std"], 0.5 * shape, rtol=5e-2, atol=1e-12)

    with pytest.raises(fq.InputError, match="other outputs"):
        fq.write_fields(tmp_path / "other", fq.ufl_model(fq.h_hierarchy(square(), 2), k=1.0)(plate), result)


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("interval", 3),
        ("triangle", 5),
        ("tetrahedron", 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("quadrilateral", 4), ("tetrahedron", 4), ("hexahedron", 1), ("hexahedron", 3)]
        ),
    ],
)
def test_vtk_itself_finds_the_volume_and_the_values_between_the_nodes(tmp_path, cell_type, degree):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import reference
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    box = unit_box(cell_type)
    mirrored = replace(box, points=box.points * [-1, 1, 1][: box.dim])
    slopes = [1.0, 0.3, 0.7][: box.dim]

    @fq.ufl_model(fq.p_hierarchy(mirrored, [degree]), t=fq.RandomParameter(fq.Gaussian(1, 1e-14)))
    def projection(level, t):
        u, v = arguments(level.space)
        power = t * ufl.dot(ufl.as_vector(slopes), level.x) ** degree
        return fq.LinearProblem(
            u * v * level.dx, power * v * level.dx, outputs=lambda uh: {"u": uh * level.dx}
        )

    reader, integral = vtkXMLUnstructuredGridReader(), vtkIntegrateAttributes()
    reader.SetFileName(fq.write_fields(tmp_path / "power", projection)[0])
    integral.SetInputConnection(reader.GetOutputPort())
    integral.Update()
    size = integral.GetOutput().GetCellData().GetArray(["Length", "Area", "Volume"][box.dim - 1])
    if box.dim > 1:  # VTK 9.7 gets the length of any Lagrange curve wrong, even of a single straight one.
        assert size.GetValue(0) == pytest.approx(1)

    grid = reader.GetOutput()
    values = vtk_to_numpy(grid.GetPointData().GetArray("solution"))
    for number in range(grid.GetNumberOfCells()):
        cell, point = grid.GetCell(number), [0.0] * 3
        nodes = [cell.GetPointId(n) for n in range(cell.GetNumberOfPoints())]
        weights = [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), (0.13, 0.29, 0.41), point, weights)
        assert values[nodes] @ weights == pytest.approx(np.dot(slopes, point[: box.dim]) ** degree, abs=1e-9)
