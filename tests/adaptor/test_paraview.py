import base64
from xml.etree import ElementTree

import numpy as np
import pytest
from adaptor_support import arguments, laplace, lognormal, plate, square, uneven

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

    result = fq.estimate(tilted, method="mlqmc", index=1, samples=1024)
    files = fq.write_fields(tmp_path / "tilted.vtu", tilted, result)
    assert [file.name for file in files] == ["tilted.vtu", "tilted_u.vtu"]
    arrays = read_vtu(files[1])
    shape = arrays["points"] @ [1, 2, 0]
    np.testing.assert_allclose(arrays["u mean"], 3 * shape, rtol=5e-3, atol=1e-12)
    np.testing.assert_allclose(arrays["u std"], 0.5 * shape, rtol=5e-2, atol=1e-12)

    with pytest.raises(fq.InputError, match="other outputs"):
        fq.write_fields(tmp_path / "other", fq.ufl_model(fq.h_hierarchy(square(), 2), k=1.0)(plate), result)
