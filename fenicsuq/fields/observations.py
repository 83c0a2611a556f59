"""Measured values of a field."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError
from fenicsuq.handle import Handle
from fenicsuq.model import Array
from fenicsuq.notes import Note

MOST_OBSERVATIONS = 10_000
"""The matrix of their covariances then takes 800 MB."""

_MOST_NAMED = 6  # keeps a message short


@dataclass(frozen=True, eq=False)
class Data:
    points: Array
    values: Array
    noise: Array

    sources: tuple[tuple[str, int], ...] = ()
    """The file and the line of each, if they were read."""

    notes: tuple[Note, ...] = ()

    scatter: float = 0.0
    """A further variance of each measurement, on the scale of the Gaussian field."""

    def name(self, rows: Iterable[int]) -> str:
        """Such as 'site.csv, lines 4 and 9', or 'observation 3'."""
        if not self.sources:
            return listed("observation", rows)
        by_file = groupby((self.sources[row] for row in rows), key=itemgetter(0))
        files = [f"{path}, {listed('line', map(itemgetter(1), own))}" for path, own in by_file]
        return "; ".join(files[:_MOST_NAMED]) + "; and more" * (len(files) > _MOST_NAMED)

    def subject(self, rows: Iterable[int]) -> str:
        """The same at the start of a sentence."""
        return self.name(rows) if self.sources else self.name(rows).capitalize()


def listed(noun: str, numbers: Iterable[int], *, is_whole: bool = False) -> str:
    """Such as 'lines 2, 5 to 9 and 12'. A long list ends in a count of the rest, unless it is to be whole."""
    parts = []
    for _, pairs in groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        parts += [(f"{run[0]} to {run[-1]}", len(run))] if len(run) > 3 else [(str(n), 1) for n in run]
    *most, last = words = [word for word, _ in parts]
    if len(words) > _MOST_NAMED and not is_whole:
        most, last = words[: _MOST_NAMED - 1], f"{sum(count for _, count in parts[_MOST_NAMED - 1 :])} more"
    return f"{noun}s {', '.join(most)} and {last}" if most else f"{noun}{'s' * (parts[0][1] > 1)} {last}"


def require_few_enough(count: int) -> None:
    if count > MOST_OBSERVATIONS:
        raise InputError(
            f"{count:,} observations are more than the limit of {MOST_OBSERVATIONS:,}; give "
            "read_observations a depth over which to average each sounding, such as average=0.5"
        )


class Observations(Handle[Data]):
    """Values that were measured at points. A field that is given them honours them in every realisation.

    Args:
        points: (n, dim), in the mesh's coordinates. In 1D a list of numbers will do.
        values: (n,), in the field's own units.
        noise: the standard deviation of the measurement error in the same units: one number, or one for
            each value. Zero means exact.
    """

    def __init__(self, points: ArrayLike, values: ArrayLike, noise: ArrayLike = 0.0):
        places, measured = _numbers("points", points), np.atleast_1d(_numbers("values", values))
        if measured.ndim != 1 or not len(measured):
            raise InputError(f"values must be a list of one or more numbers, not of shape {measured.shape}")
        count = len(measured)
        require_few_enough(count)
        if places.ndim < 2:
            places = places.reshape((1, -1) if count == 1 else (-1, 1))
        if places.ndim != 2 or len(places) != count or not 1 <= places.shape[1] <= 3:
            raise InputError(
                f"points must have a row of 1 to 3 coordinates for each of the {count} values, "
                f"not the shape {np.shape(points)}"
            )
        errors = _numbers("noise", noise)
        if errors.shape not in ((), (count,)):
            raise InputError(f"noise must be one number, or one for each of the {count} values")
        data = Data(places + 0.0, measured, errors + np.zeros(count))
        for fault, is_bad in {
            "a coordinate that is not finite": ~np.isfinite(data.points).all(axis=1),
            "a value that is not finite": ~np.isfinite(data.values),
            "a noise that is negative or not finite": ~(np.isfinite(data.noise) & (data.noise >= 0)),
        }.items():
            if is_bad.any():
                raise InputError(f"{data.name(np.flatnonzero(is_bad))} (counted from 0): {fault}")
        for array in data.points, data.values, data.noise:
            array.flags.writeable = False
        super().__init__(data)

    @property
    def points(self) -> Array:
        """(n, dim)."""
        return self._inner.points

    @property
    def values(self) -> Array:
        """(n,)."""
        return self._inner.values

    @property
    def noise(self) -> Array:
        """(n,)."""
        return self._inner.noise

    @property
    def notes(self) -> tuple[str, ...]:
        """What `read_observations` changed or left out. Results carry these sentences too."""
        return tuple(map(str, self._inner.notes))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        paths = list(dict.fromkeys(path for path, _ in self._inner.sources))
        source = f" from {paths[0] if len(paths) == 1 else f'{len(paths)} files'}" if paths else ""
        return f"<{len(self)} observations{source}, from {self.values.min():g} to {self.values.max():g}>"


def observations_of(data: Data) -> Observations:
    """Of data that have been checked."""
    observations = Observations.__new__(Observations)
    Handle.__init__(observations, data)
    return observations


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        return np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"the {name} of Observations must be numbers; read_observations reads text"
        ) from None
