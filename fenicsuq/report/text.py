"""A result as tables of text, which the terminal and the page share."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fenicsuq.estimators.diagnosis import Diagnosis
from fenicsuq.estimators.digits import plus_minus
from fenicsuq.estimators.summary import Summary
from fenicsuq.estimators.targets import Exceedance
from fenicsuq.handle import behind
from fenicsuq.model import Index
from fenicsuq.notes import Note, Severity, places

_ROWS_IN_A_TERMINAL = 11
_LONGEST_LABEL = 32


class TextTable(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        laid_out = [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
            for line in lines
        ]
        return "\n".join([self.caption, *(f"  {line}" for line in laid_out)])


def index_text(index: Index) -> str:
    return ",".join(map(str, index))


def leading_output(result: Summary, output: str | None = None) -> int:
    """The one named; by default the run's target, or else the largest of the first series of outputs."""
    run = behind(result).run
    output = output or (run.settings.target.output if run.settings.target else None)
    if output:
        return run.columns(output).start
    # Outputs can be compared only within a series, whose names differ in their numbers alone.
    stems = np.array([re.sub(r"\d+", "", name) for name in result.outputs])
    is_curve = run.model.curve is not None and len(run.model.curve.x) == len(stems)
    return int(np.argmax(np.where(is_curve | (stems == stems[0]), np.abs(result.mean), -1)))


def diagnosed_output(result: Summary, output: str | None = None) -> int:
    """The one whose levels are shown: by default the one that drove the plan, if a tolerance did."""
    found, settings = behind(result), behind(result).run.settings
    if output or not settings.has_tolerance or (settings.target and settings.target.output):
        return leading_output(result, output)
    return settings.furthest(found.target.value, found.target.rmse)


def title(result: Summary) -> str:
    run = behind(result).run
    return f"{run.model.name}: {run.method} with {run.settings.points} points"


def output_table(result: Summary, most: int = _ROWS_IN_A_TERMINAL) -> TextTable:
    count = len(result.outputs)
    shown = sorted({*np.linspace(0, count - 1, min(count, most)).round().astype(int), leading_output(result)})
    statistics = {"mean": (result.mean, result.rmse), "std": tuple(result.std)}
    columns = {name: np.reshape(pair, (2, count)).T[shown] for name, pair in statistics.items()}
    names = [result.outputs[i] for i in shown]
    if isinstance(target := behind(result).run.settings.target, Exceedance):
        columns[f"P(> {target.limit:g})"] = np.array([[*result.exceedance(target.limit, n)] for n in names])
    cells = [[plus_minus(*pair) for pair in column] for column in columns.values()]
    caption = "Outputs" if len(shown) == count else f"Outputs ({len(shown)} of {count})"
    header = ["output", *(f"{name} ± error" for name in columns)]
    return TextTable(caption, header, list(zip(names, *cells, strict=True)))


def level_table(result: Summary) -> TextTable:
    output, labels = diagnosed_output(result), [row.label for row in result.indices]
    model = behind(result).run.model
    columns = {
        "index": [index_text(model.label(row.index)) + " *" * row.active for row in result.indices],
        "level": labels if max(map(len, labels)) <= _LONGEST_LABEL else [],
        "route": [row.route for row in result.indices],
        "unknowns": [f"{row.dofs:,}" if row.dofs else "" for row in result.indices],
        "samples": [f"{row.samples:,}" for row in result.indices],
        "failed": [f"{row.failed:,}" if row.failed else "" for row in result.indices],
        "mean": [f"{np.atleast_1d(row.mean)[output]:.3e}" for row in result.indices],
        "variance": [f"{np.atleast_1d(row.variance)[output]:.2e}" for row in result.indices],
        "ms/sample": [f"{1e3 * row.seconds / row.samples:,.3f}" for row in result.indices],
        "seconds": [f"{row.seconds:,.2f}" for row in result.indices],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    caption = "Samples" if behind(result).run.layout.single_level else "Differences"
    if len(result.outputs) > 1:
        caption += f" of {result.outputs[output]}"
    if len(directions := model.directions) > 1:
        caption += f" by {', '.join(directions)}" + " (* active)" * behind(result).run.is_adaptive
    return TextTable(caption, list(columns), list(zip(*columns.values(), strict=True)))


def rates_line(result: Summary) -> str:
    if np.isnan(np.array(result.rates)).all():
        return ""
    rates = {name: np.atleast_1d(values) for name, values in result.rates._asdict().items()}
    return "Rates: " + ", ".join(f"{name} {' / '.join(f'{x:.2f}' for x in xs)}" for name, xs in rates.items())


def note_line(note: Note) -> str:
    return f"{'Note' if note.severity is Severity.REMARK else 'Warning'}: {note}"


def note_lines(notes: Sequence[Note]) -> str:
    return "\n".join(map(note_line, notes))


def describe(result: Summary) -> str:
    parts = [f"{title(result)}, {result.seconds:.1f} s\n{result.message}"]
    if result.indices:
        parts += [str(output_table(result)), f"{level_table(result)}\n{rates_line(result)}".rstrip()]
    return "\n\n".join([*parts, *filter(None, [note_lines(behind(result).notes)])])


def describe_check(check: Diagnosis) -> str:
    pilot = check.pilot
    levels, output = level_table(pilot), diagnosed_output(pilot)
    rows = [
        [*cells[:-1], f"{np.atleast_1d(row.kurtosis)[output]:.1f}", f"{check.consistency[row.index]:.1f}"]
        for cells, row in zip(levels.rows, pilot.indices, strict=True)
    ]
    table = TextTable(levels.caption, [*levels.header[:-1], "kurtosis", "consistency"], rows)
    costs = [[method, f"{seconds:.2g}"] for method, seconds in check.seconds.items()]
    caption = f"Projected time on one core, up to {places([check.finest])}"
    left_out = [
        [name, plus_minus(*np.reshape(tuple(found), (2, -1))[:, output])]
        for name, found in check.truncation.items()
    ]
    truncation = TextTable(
        f"What the terms left out would add to {pilot.outputs[output]}", ["field", "mean"], left_out
    )
    parts = [
        f"{table}\n{rates_line(pilot)}".rstrip(),
        *([str(truncation)] if left_out else []),
        str(TextTable(caption, ["method", "seconds"], costs)),
        "\n".join(check.problems) or "No problem found: the levels are coupled, and the sum telescopes.",
    ]
    return "\n\n".join(parts)
