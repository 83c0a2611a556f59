"""A result as HTML: a self-contained page, and a fragment for notebooks. All text passes `tag`."""

import base64
import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import fields
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

from fenicsuq.estimators.digits import plus_minus
from fenicsuq.estimators.summary import Summary
from fenicsuq.estimators.targets import Exceedance
from fenicsuq.handle import behind
from fenicsuq.notes import Note
from fenicsuq.report import plots, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PROBABILITIES = (0.01, 0.05, 0.5, 0.95, 0.99)
_ROWS_ON_A_PAGE = 21


def fragment(result: Summary) -> str:
    tables = [text.output_table(result), text.level_table(result)] if result.indices else []
    lines = [tag("strong", text.title(result)), tag("p", result.message), *map(table, tables)]
    remarks = text.rates_line(result), *map(text.note_line, behind(result).notes)
    lines += [tag("p", line) for line in remarks if line]
    # The classes keep MathJax off users' dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</div>'


def document(result: Summary) -> str:
    parts = [_answer(result), *_findings(result), *warnings(behind(result).notes), *record(result)]
    return framed(text.title(result), parts)


def framed(title: str, parts: Sequence[str]) -> str:
    style = (resources.files("fenicsuq.report") / "page.css").read_text(encoding="utf-8")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{style}</style>"
    )
    body = "\n".join([tag("h1", title), *parts])
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body><main>\n{body}\n</main></body></html>\n'
    )


def _answer(result: Summary) -> str:
    lines = []
    if result.indices:
        column, target = text.leading_output(result), behind(result).run.settings.target
        name = result.outputs[column]
        if isinstance(target, Exceedance):
            value, error = result.exceedance(target.limit, name)
        else:
            value, error = (
                np.atleast_1d(x)[column] for x in (result.std if target else (result.mean, result.rmse))
            )
        curve = behind(result).run.model.curve
        if curve and len(curve.x) == len(result.outputs):
            name += f", where {curve.x_label} is {curve.x[column]:g}"
        lines = [f"{name}: {target or 'mean'} ± root mean square error", plus_minus(value, error)]
    everything = f"Converged: all {len(result.outputs)} outputs are within the tolerance."
    return answer_box([*lines, everything if _all_converged(result) else result.message], result.converged)


def answer_box(lines: Sequence[str], converged: bool) -> str:
    """The box at the top of a page. Its second line is the value, in large type."""
    parts = [tag("p", line, 'class="value"' * (number == 1)) for number, line in enumerate(lines)]
    return f'<div class="answer{"" if converged else " short"}">{"".join(parts)}</div>'


def _all_converged(result: Summary) -> bool:
    """Then the message names the least certain of several outputs, which would distract from the headline."""
    settings = behind(result).run.settings
    is_for_all = settings.has_tolerance and not (settings.target and settings.target.output)
    return result.converged and is_for_all and len(result.outputs) > 1


def _findings(result: Summary) -> Iterator[str]:
    if not result.indices:
        return
    name = result.outputs[text.leading_output(result)]
    yield tag("h2", "Distribution")
    if len(result.outputs) > 1:
        yield image(plots.band(result), "The mean of each output, with its band")
    yield image(plots.distribution(result, name), f"The density and distribution function of {name}")
    quantiles = zip(_PROBABILITIES, *result.quantile(_PROBABILITIES, name), strict=True)
    rows = [[f"{p:.0%}", plus_minus(value, error)] for p, value, error in quantiles]
    yield table(text.TextTable(f"Quantiles of {name}", ["probability", "value ± error"], rows))
    yield table(text.output_table(result, _ROWS_ON_A_PAGE))
    if _all_converged(result):
        yield tag("p", f"{result.message} No other output comes closer to its tolerance.")
    yield tag("h2", "Levels")
    yield image(plots.levels(result, None), "Means, variances, costs and samples of each level")
    yield table(text.level_table(result))
    yield tag("p", text.rates_line(result))
    if len(behind(result).run.model.directions) > 1:
        yield tag("h2", "Index set")
        yield image(plots.index_set(result), "The indices in use")


def warnings(notes: Sequence[Note]) -> Iterator[str]:
    yield tag("h2", "Warnings and notes")
    items = [tag("li", str(note), f'class="{note.severity.name.lower()}"') for note in notes]
    yield f"<ul>{''.join(items) or tag('li', 'None.')}</ul>"


def record(result: Summary) -> Iterator[str]:
    run = behind(result).run
    yield tag("h2", "To repeat the run")
    settings = {field.name: getattr(run.settings, field.name) for field in fields(run.settings)}
    sections: dict[str, dict[str, object]] = {
        "Model": {"name": run.model.name, "finest index": run.model.max_index, **run.model.parameters},
        "Settings": {name: repr(value) for name, value in settings.items() if value is not None},
        "Software": {**run.environment, "wall time": f"{run.seconds:.1f} s"},
    }
    for caption, values in sections.items():
        yield tag("pre", "\n".join([caption, *(f"  {name}: {value}" for name, value in values.items())]))


def tag(name: str, content: str, attributes: str = "") -> str:
    return f"<{f'{name} {attributes}'.strip()}>{escape(content)}</{name}>"


def table(content: text.TextTable) -> str:
    lines = [("th", content.header), *(("td", row) for row in content.rows)]
    rows = "".join(f"<tr>{''.join(tag(kind, cell) for cell in cells)}</tr>" for kind, cells in lines)
    return f'<div class="scroll"><table>{tag("caption", content.caption)}{rows}</table></div>'


def image(figure: "Figure", description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(figure)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
