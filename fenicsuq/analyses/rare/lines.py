"""The probability of failure along lines, one for each way to fail (Koutsourelakis et al. 2004).

Each point belongs to the mode whose plane it is nearest to crossing, so none is counted twice. A line along
a mode's direction enters that mode's part of space once, and stays in it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fenicsuq.analyses.rare.design_points import FARTHEST, Mode
from fenicsuq.analyses.rare.roots import Crossings, crossings
from fenicsuq.model import Array, Columns


class Lines(NamedTuple):
    feet: Array
    """(lines, inputs): the point of each that is nearest to the origin."""
    directions: Array
    entries: Array
    """Where each enters its mode's part of space."""

    def at(self, rows: Columns, places: Array) -> Array:
        return self.feet[rows] + places[:, None] * self.directions[rows]

    def cross(self, excess: Callable[[Columns, Array], Array], start: Array, slope: Array) -> Crossings:
        """`excess` takes the numbers of some lines, and a point on each."""
        return crossings(lambda rows, t: excess(rows, self.at(rows, t)), start, slope, self.entries, FARTHEST)


@dataclass(frozen=True)
class ImportantDirections:
    directions: Array
    """(modes, inputs)"""
    distances: Array
    slopes: Array

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> Self:
        return cls(*map(np.array, zip(*modes, strict=True)))

    def margins(self, points: Array) -> Array:
        """(points, modes): how far each point is beyond each mode's plane."""
        return points @ self.directions.T - self.distances

    def lines(self, points: Array, modes: Columns) -> tuple[Lines, Array]:
        """The line of one mode through each point, and the point's place on it."""
        directions = self.directions[modes]
        places = np.einsum("li,li->l", points, directions)
        feet = points - places[:, None] * directions
        gaps = np.maximum(1 - (self.directions @ self.directions.T)[modes], 1e-9)
        overtakings = (self.margins(feet) + self.distances[modes, None]) / gaps
        overtakings[np.arange(len(modes)), modes] = -FARTHEST
        return Lines(feet, directions, overtakings.max(axis=1)), places

    def all_lines(self, points: Array) -> tuple[Lines, Array, Columns]:
        """Those of every mode through each point in turn, with their places and their modes."""
        modes = np.tile(np.arange(len(self.distances)), len(points))
        return *self.lines(np.repeat(points, len(self.distances), axis=0), modes), modes
