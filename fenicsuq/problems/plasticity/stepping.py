"""The fractions of the load at which equilibrium is sought."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsuq.model import Array

_ELASTIC_STEP = 1e-6
"""A first step so small that it is elastic. The real steps then start from the elastic solution."""


@dataclass(frozen=True)
class Stepping:
    """Equal `steps`, with outputs at `records` equal shares of the load. A record between steps adds one."""

    steps: int
    records: int
    rtol: float
    """Of the residual's norm, relative to the forces applied."""

    @functools.cached_property
    def schedule(self) -> tuple[Array, NDArray[np.bool_]]:
        """The fractions of the load, and which of them are recorded."""
        recorded = np.arange(1, self.records + 1) / self.records
        fractions = np.union1d(recorded, np.arange(1, self.steps + 1) / self.steps)
        fractions = np.r_[_ELASTIC_STEP * fractions[0], fractions]
        return fractions, np.isin(fractions, recorded)
