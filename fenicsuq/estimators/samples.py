"""The samples of a run: the moments of all of them, and the values of as many as are worth keeping."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fenicsuq.estimators.moments import RunningMoments
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Array, Finding

KEPT_BYTES = 32 * 2**20
"""For each term. The mean uses every sample, so only other statistics notice this bound."""

MOST_CONTROLLED_VALUES = 2**16
"""Indices times outputs times shifts. With more, too few values would be kept to judge a control variate."""

_SEARCHED_FOR_REPEATS = 128
"""The first samples. A value that matters to the variance comes up several times among so many."""


class Block(NamedTuple):
    """Consecutive samples of one term. A failed sample that was skipped is NaN throughout."""

    term: Term
    start: int
    values: Array
    """(indices, samples, outputs)"""
    seconds: float
    findings: tuple[Finding, ...] = ()
    """Of each index, if the block has just been computed."""

    @property
    def stop(self) -> int:
        return self.start + self.values.shape[1]


class TermSamples:
    """Takes blocks in any order and sums them in their own, so that no schedule changes a digit."""

    def __init__(self, shifts: int, outputs: int, kept_bytes: float):
        self.difference = RunningMoments(shifts, outputs)
        self.finest = self.difference
        """The moments of the output itself on the term's finest index."""
        self.seconds = 0.0
        self.shift_means: dict[int, Array] = {}
        """Those of the difference at each count that made whole lattices of mirrored points."""
        self._shape = shifts, outputs
        self._room = kept_bytes
        self._kept: list[Array] = []
        self._early: dict[int, Block] = {}
        self._first = np.empty((0, outputs))
        self._atom = np.full(outputs, np.nan)
        self.gap = np.full(outputs, np.inf)
        """From the value that an output repeats to its nearest other one; infinite without either."""

    @property
    def seen(self) -> int:
        return self.difference.seen

    def add(self, block: Block) -> None:
        if not block.term.is_plain and self.finest is self.difference:
            self.finest = RunningMoments(*self._shape)
        self._early[block.start] = block
        while ready := self._early.pop(self.seen, None):
            self.difference.add(ready.term.combine(ready.values))
            self._watch_for_atoms(ready.values[0])
            self._watch_for_whole_lattices()
            if not ready.term.is_plain:
                self.finest.add(ready.values[0])
            self.seconds += ready.seconds
            if self._room > 0:
                self._kept.append(ready.values)
                self._room -= ready.values.nbytes

    def _watch_for_whole_lattices(self) -> None:
        (shifts, outputs), count = self._shape, self.difference.count
        is_whole = count == self.seen and count > shifts > 1 and not count % shifts
        if is_whole and (count // shifts).bit_count() == 1 and outputs * shifts <= MOST_CONTROLLED_VALUES:
            self.shift_means[count] = self.difference.shift_means

    def _watch_for_atoms(self, values: Array) -> None:
        if room := _SEARCHED_FOR_REPEATS - len(self._first):
            self._first = np.vstack([self._first, values[:room]])
            # Three of a kind, since mirrored points give a symmetric output in pairs.
            ordered = np.sort(self._first, axis=0)
            repeated = np.where(ordered[2:] == ordered[:-2], ordered[2:], np.nan)
            self._atom = np.fmin.reduce(repeated, initial=np.nan)
            self.gap, values = np.full_like(self.gap, np.inf), np.vstack([self._first, values[room:]])
        if not np.isnan(self._atom).all():
            distances = np.abs(values - self._atom)
            self.gap = np.minimum(self.gap, distances.min(axis=0, initial=np.inf, where=distances > 0))

    def gaps(self, count: int) -> Iterator[range]:
        """The samples below `count` that are still missing."""
        start = self.seen
        for block in sorted(self._early.values(), key=lambda block: block.start):
            yield range(start, min(block.start, count))
            start = block.stop
        yield range(start, count)

    @property
    def values(self) -> Array:
        """The first samples, (indices, samples, outputs)."""
        if len(self._kept) > 1:
            self._kept = [np.concatenate(self._kept, axis=1)]
        return self._kept[0]


class Samples(dict[Term, TermSamples]):
    def __init__(self, shifts: int, kept_bytes: float = KEPT_BYTES):
        self.shifts, self.kept_bytes = shifts, kept_bytes
        self.outputs = 0
        """The columns of a sample, its weight included."""

    def add(self, block: Block) -> None:
        self.outputs = block.values.shape[2]
        if block.term not in self:
            self[block.term] = TermSamples(self.shifts, self.outputs, self.kept_bytes)
        self[block.term].add(block)

    def gaps(self, term: Term, count: int) -> Iterator[range]:
        return self[term].gaps(count) if term in self else iter([range(count)])

    def usable(self, term: Term) -> int:
        return self[term].difference.count if term in self else 0

    def moments(self) -> dict[Term, RunningMoments]:
        """An output that repeats values moves in jumps, which a term's samples may all have missed."""
        sampled = {term: held for term, held in self.items() if held.difference.count and not term.is_probe}
        jump = np.min([held.gap for held in sampled.values()], axis=0)
        jump[np.isinf(jump)] = 0
        for held in sampled.values():
            held.difference.jump, held.difference.output_variance = jump, held.finest.variance
        return {term: held.difference for term, held in sampled.items()}
