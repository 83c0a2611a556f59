"""The terms of the telescoping sum, and the plan of how often to sample each."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fenicsuq.model import Array, Index
from fenicsuq.sampling.probes import OWN_SAMPLES, Design


class Term(NamedTuple):
    """A signed sum of the outputs on coupled indices, the finest first."""

    indices: tuple[Index, ...]
    signs: tuple[int, ...]
    probe: Design = OWN_SAMPLES

    @classmethod
    def plain(cls, index: Index) -> "Term":
        return cls((index,), (1,))

    @property
    def finest(self) -> Index:
        return self.indices[0]

    @property
    def is_plain(self) -> bool:
        return len(self.indices) == 1

    @property
    def is_probe(self) -> bool:
        """Whether these are no samples, but further solves for the control variate of the term `own`."""
        return self.probe != OWN_SAMPLES

    @property
    def own(self) -> "Term":
        return Term(self.indices, self.signs)

    def probed(self, design: Design) -> "Term":
        return Term(self.indices, self.signs, design)

    def combine(self, values: Array) -> Array:
        """(indices, samples, outputs) -> (samples, outputs)"""
        total = values[0]
        for sign, member in zip(self.signs[1:], values[1:], strict=True):
            total = np.add(total, member) if sign > 0 else np.subtract(total, member)
        return total


@dataclass(frozen=True)
class Layout:
    """How a method walks a model's indices. A *position* is a point of the method's own grid.

    A multi-index method's positions are the model's indices. The others have one direction, which
    follows the diagonal and stays at the limit of each direction that ends before the rest.
    """

    max_index: Index
    multi_index: bool
    single_level: bool

    @property
    def limit(self) -> Index:
        return self.max_index if self.multi_index else (max(self.max_index),)

    def index(self, position: Index) -> Index:
        return position if self.multi_index else tuple(min(position[0], most) for most in self.max_index)

    def position(self, index: Index) -> Index:
        return index if self.multi_index else (max(index),)

    def difference(self, position: Index) -> Term:
        """The mixed difference (Robbe et al., equation 7)."""
        return _difference(self, position)

    def summands(self, positions: frozenset[Index]) -> list[Term]:
        """The terms whose means add up to the estimate."""
        if self.single_level:
            return [Term.plain(self.index(max(positions)))]
        return [self.difference(position) for position in sorted(positions)]


@lru_cache(maxsize=4096)
def _difference(layout: Layout, position: Index) -> Term:
    corners = list(itertools.product(*[(level, level - 1) if level else (0,) for level in position]))
    signs = [(-1) ** (sum(position) - sum(corner)) for corner in corners]
    return Term(tuple(map(layout.index, corners)), tuple(signs))


@dataclass(frozen=True)
class Plan:
    """The driver's whole state beside the samples, so that a stored plan resumes a run exactly."""

    positions: frozenset[Index]
    counts: Mapping[Term, int]
    old: frozenset[Index] = field(default_factory=frozenset)
    """The positions that the adaptive set has grown beyond. The others are active."""
