"""Whether a field can honour its observations.

If the data come from the field, their innovations (each one's error when it is kriged from those before it,
over its standard deviation) are independent and standard normal. The data are rejected if the largest of
these is too large by Bonferroni's bound, or their sum of squares by the chi-squared distribution. A rough
kernel still passes calmly through such data, and they get a note. A smooth one carries the steep slope
between two readings far beyond them; if that takes the mean out of the marginal's range, they are refused.
"""

import numpy as np
from scipy import special

from fenicsuq.errors import InputError
from fenicsuq.fields.joint.kriging import Kriging
from fenicsuq.fields.joint.scores import FAR_OUT
from fenicsuq.model import Array
from fenicsuq.notes import Note, warning

_FALSE_ALARMS = 1e-9
"""The probability with which each test rejects data that do come from the field."""
_LARGEST_MISFIT = 1e-4
"""In standard deviations: by how much round-off may make the field miss an exact value."""
_SUSPECTS = 16  # the largest innovations, around which the mean is looked at
_OFFSETS = np.outer([-1, 1], 2.0 ** np.arange(-6, 2)).ravel()
"""In correlation lengths from a suspect: where the kriged mean is looked at."""


def misfit_notes(kriging: Kriging) -> list[Note]:
    """Raises if the field cannot honour the observations."""
    if not (count := kriging.count):
        return []
    squares = kriging.innovations**2
    bound = -special.ndtri(_FALSE_ALARMS / 2 / count**2)  # for all pairs
    is_missed = kriging.round_off_misfits().max() > _LARGEST_MISFIT
    notes = []
    if is_missed or squares.max() > bound**2 or special.chdtrc(count, squares.sum()) < _FALSE_ALARMS:
        pairs = [_with_closest(kriging, int(row)) for row in np.argsort(-squares)[:_SUSPECTS]]
        score, *pair = max(pairs)
        if is_missed or _overshoots(kriging, pairs):
            raise InputError(
                f"{_described(kriging, *pair)}: no field of so smooth a kernel, or so strong a correlation, "
                "passes through these and their neighbours without swinging far beyond all the data. Give "
                "the observations a noise, or the kernel a nugget, a shorter length or less smoothness"
            )
        if score > bound:
            sentence = (
                "The pair of {pair} differs by {score:.3g} times the standard deviation that the kernel "
                "expects; check them, or give the observations a noise or the kernel a nugget."
            )
            notes.append(warning("unlikely-pair", sentence, pair=_described(kriging, *pair), score=score))
    # Twice the expected scatter, and more for few observations.
    if squares.mean() >= 4 + 12 / count:
        sentence = (
            "The observations scatter {ratio:.3g} times as much as the covariance and the marginal expect, "
            "so the spread that is left is too small; fit_field finds ones that suit them."
        )
        notes.append(warning("scatter", sentence, ratio=np.sqrt(squares.mean())))
    return notes


def _with_closest(kriging: Kriging, row: int) -> tuple[float, int, int]:
    """An observation's contrast with the one most correlated with it, in standard deviations; and the two."""
    covariances, variances = kriging.data_covariances(row), kriging.data_variances
    correlations = covariances / np.sqrt(variances * variances[row])
    correlations[row] = 0.0
    other = int(np.argmax(np.abs(correlations)))
    first, second = kriging.values[[row, other]] / np.sqrt(variances[[row, other]])
    contrast = abs(first - np.sign(correlations[other]) * second)
    std = np.sqrt(max(2 - 2 * abs(correlations[other]), np.finfo(float).eps))
    return float(contrast / std), min(row, other), max(row, other)


def _overshoots(kriging: Kriging, pairs: list[tuple[float, int, int]]) -> bool:
    """Whether the mean near some pair leaves the marginal's range, and goes twice as far out as any datum."""
    lengths, points = kriging.lengths, []
    for _, first, second in pairs:
        step = (kriging.points[second] - kriging.points[first]) / lengths
        directions: Array = np.vstack([np.eye(len(step)), step / (np.linalg.norm(step) or 1.0)]) * lengths
        points.append(kriging.points[first] + np.multiply.outer(_OFFSETS, directions).reshape(-1, len(step)))
    inside = np.clip(np.vstack(points), kriging.box.lower, kriging.box.upper)
    means, variances = kriging.at(inside).mean, kriging.prior.at(inside)
    return bool(
        np.abs(means).max() > max(FAR_OUT * np.sqrt(variances.max()), 2 * np.abs(kriging.values).max())
    )


def _described(kriging: Kriging, first: int, second: int) -> str:
    """Such as "site.csv, lines 4 and 5 (25 and 35, 0.01 apart)"."""
    fields = kriging.owners[[first, second]]
    parts = [kriging.scores[field] for field in fields]
    own = np.array([first, second]) - np.searchsorted(kriging.owners, fields)
    names = (
        parts[0].name(own)
        if fields[0] == fields[1]
        else " and ".join(
            f"{part.name(np.array([n]))} of field {field}"
            for part, n, field in zip(parts, own, fields, strict=True)
        )
    )
    (a, here), (b, there) = (
        (part.data.values[part.rows[n]], part.data.points[part.rows[n]])
        for part, n in zip(parts, own, strict=True)
    )
    return f"{names} ({a:g} and {b:g}, {np.linalg.norm(here - there):.3g} apart)"
