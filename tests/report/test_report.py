import csv
from html.parser import HTMLParser

import numpy as np
import pytest
from exact_problems import fast, lognormal
from scipy import stats

import fenicsuq as fq

NAMES = ["<script>alert(1)</script>", "=1+1", r"cost in $\oops$"]


@pytest.fixture(scope="module")
def result():
    def f(index, xi):
        return np.outer(lognormal(xi, 0.3) * (1 + fast(index[0])) * (1 + fast(index[1])), [1, 2, 3])

    curve = fq.Curve([0, 1, 2], "<b>x</b>", r"$\frac$")
    return fq.estimate(fq.FunctionModel(f, 5, (6, 6), outputs=NAMES, name='"><img src=x>', curve=curve), 3e-2)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_names_stay_text(result, tmp_path):
    result.write_report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text())
    assert len(page.links) == 4
    assert all(link.startswith("data:image/") for link in page.links)
    assert not page.tags & {"script", "b", "link"}
    assert all(name in page.text for name in NAMES)
    assert page.text.index("±") < page.text.index("Distribution") < page.text.index("seed: 0")


def test_the_notebook_display_keeps_names_as_text(result):
    page = Page(result._repr_html_())
    assert not page.tags & {"script", "img"}
    assert NAMES[0] in page.text


def test_the_band_draws_the_mean(result):
    np.testing.assert_array_equal(result.plot_band().axes[0].lines[0].get_ydata(), result.mean)


def test_exported_samples_add_up_to_the_mean(result, tmp_path):
    result.write_samples(tmp_path / "samples.npz")
    result.write_samples(tmp_path / "samples.csv")
    arrays = np.load(tmp_path / "samples.npz")
    keys = [name.removeprefix("values_") for name in arrays if name.startswith("values_")]
    total = sum(arrays[f"signs_{key}"] @ arrays[f"values_{key}"].mean(axis=1) for key in keys)
    np.testing.assert_allclose(total, result.mean)

    header, *rows = csv.reader((tmp_path / "samples.csv").read_text().splitlines())
    assert header[5] == "'=1+1"
    counts = {key: arrays[f"values_{key}"].shape[1] for key in keys}
    assert sum(int(row[3]) * float(row[5]) / counts[row[0]] for row in rows) == pytest.approx(result.mean[1])


def test_exported_levels_add_up_to_the_mean(result, tmp_path):
    result.write_levels(tmp_path / "levels.npz")
    result.write_levels(tmp_path / "levels.csv")
    np.testing.assert_allclose(np.load(tmp_path / "levels.npz")["mean"].sum(axis=0), result.mean)
    rows = csv.DictReader((tmp_path / "levels.csv").read_text().splitlines())
    assert sum(float(row["mean"]) for row in rows if row["output"] == "'=1+1") == pytest.approx(
        result.mean[1]
    )


def test_samples_beyond_memory_are_exported_from_the_store_alone(tmp_path):
    model = fq.FunctionModel(lambda index, xi: np.tile(xi, 500), 1)
    result = fq.estimate(model, method="mc", samples=10_000, store=tmp_path / "run.db")
    with pytest.raises(fq.InputError, match="with a store"):
        result.write_samples(tmp_path / "all.npz")
    fq.load(tmp_path / "run.db").write_samples(tmp_path / "all.npz")
    assert np.load(tmp_path / "all.npz")["values_0"].shape == (1, 10_000, 500)


def test_a_constant_output_has_a_report(tmp_path):
    fq.estimate(fq.FunctionModel(lambda index, xi: 0 * xi, 1, (2,)), 0.1).write_report(tmp_path / "page.html")
    assert "0 ± 0" in (tmp_path / "page.html").read_text()


def headline(result, folder):
    result.write_report(folder / "page.html")
    return Page((folder / "page.html").read_text()).text.split("root mean square error")[0].splitlines()[-1]


def test_the_headline_is_the_largest_of_a_series_and_not_the_least_certain(tmp_path):
    def f(index, xi):
        return [-1, -3, -2, 50] + xi * [0.1, 0.1, 1, 5]

    model = fq.FunctionModel(f, 1, outputs=["sag[0]", "sag[1]", "sag[2]", "stress"])
    result = fq.estimate(model, 1.0, method="mc")
    assert headline(result, tmp_path).startswith("sag[1]: mean")
    assert "Samples of stress" in str(result)
    result.write_report(tmp_path / "page.html")
    answer, rest = (tmp_path / "page.html").read_text().split("<h2>", 1)
    assert "for stress" in result.message and result.message in rest and "stress" not in answer

    aimed = fq.estimate(model, 1.0, method="mc", target=fq.StandardDeviation("sag[2]"))
    assert headline(aimed, tmp_path).startswith("sag[2]: ")

    short = fq.estimate(model, 1e-3, method="mc", max_samples=1000)
    assert "Samples of stress" in str(short)

    along = fq.FunctionModel(f, 1, outputs=list("abcd"), curve=fq.Curve([0, 1, 2, 2.5], "x (m)", "sag"))
    assert headline(fq.estimate(along, 1.0), tmp_path).startswith("d, where x (m) is 2.5: mean")


def test_the_table_of_levels_shows_the_output_that_drove_the_plan():
    """Under rtol that is neither the largest, nor the one with the largest error."""
    model = fq.FunctionModel(lambda index, xi: [100, 0.1] + xi * [1, 0.05], 1, outputs=["large", "wide"])
    for limit in None, 200:
        result = fq.estimate(model, rtol=1e-2, method="mc", max_samples=limit)
        assert "Samples of wide" in str(result) and "for wide" in result.message
    assert "Samples of large" in str(fq.estimate(model, method="mc", samples=50))


def peaks(heights):
    middle = heights[1:-1]
    return np.sum((middle > heights[:-2]) & (middle > heights[2:]) & (middle > 0.05 * heights.max()))


def test_the_drawn_density_loses_its_ripples_and_comes_closer_to_the_exact_one():
    model = fq.FunctionModel(lambda index, xi: xi[:, 0] + 0.05 * xi[:, 1] * (index == (0,)), 2, 1)
    runs = [fq.estimate(model, method="mlmc", samples=200, seed=seed) for seed in range(6)]
    lines = [run.plot_distribution().axes[0].lines[0].get_data() for run in runs]
    raw = [(x, run.density(x).value) for run, (x, _) in zip(runs, lines, strict=True)]
    assert sum(peaks(y) for _, y in raw) > len(runs)
    assert [peaks(y) for _, y in lines] == [1] * len(runs)
    errors = [np.mean([(y - stats.norm.pdf(x)) ** 2 for x, y in curves]) for curves in (lines, raw)]
    assert errors[0] < errors[1]


def test_the_drawn_density_keeps_real_peaks():
    model = fq.FunctionModel(lambda index, xi: np.clip(xi[:, 0].round(), -2, 2) + 0.2 * xi[:, 1], 2)
    result = fq.estimate(model, method="mc", samples=20_000)
    assert peaks(result.plot_distribution().axes[0].lines[0].get_ydata()) == 5
