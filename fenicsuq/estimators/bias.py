"""The bias of a downward closed set: the posterior of the sum of all the differences that it leaves out."""

from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from fenicsuq.estimators import tuning
from fenicsuq.estimators.decay import clear_order, remainder, shared_law
from fenicsuq.estimators.index_sets import backward_neighbours, step
from fenicsuq.estimators.lines import Bundle, bundles, untried_couplings
from fenicsuq.estimators.terms import Layout, Term
from fenicsuq.model import Array, Index

_COLLAPSE = tuning.RELATIVE_ROUND_OFF**0.5
"""A fall from one difference to the next that only an exact level gives, even after an iterative solve."""


class Omission(NamedTuple):
    """The part of the bias that lies beyond the set in a direction of the model."""

    direction: int
    next: Index | None
    """The position that would reduce it, or None if the direction has ended."""
    size: Array


class Bias:
    """`seen` has, for each term, its mean, the variance of that and the mean square of a sample.

    These and all other arrays are (outputs,).
    """

    def __init__(
        self,
        layout: Layout,
        positions: frozenset[Index],
        seen: Mapping[Term, Array],
        magnitude: Array,
        extrapolates: bool = False,
    ):
        self._layout, self._seen, self._extrapolates = layout, seen, extrapolates
        self._round_off = tuning.RELATIVE_ROUND_OFF * magnitude
        self._bundles = [
            bundle
            for bundle in bundles(layout, positions)
            if layout.multi_index or all(term in seen for term in bundle.lines[0].terms)
        ]
        self._sums = [self._sum(bundle) for bundle in self._bundles]
        # A short, noisy line is not expected to decay faster than the longest in its direction.
        rising = sorted(zip(self._bundles, self._sums, strict=True), key=lambda pair: pair[0].level)
        longest = {bundle.direction: (bundle.level, sums) for bundle, sums in rising}
        self._longest = {d: (level, clear_order(sums[0], sums[1])) for d, (level, sums) in longest.items()}
        self._remainders = [self._remainder(*pair) for pair in zip(self._bundles, self._sums, strict=True)]
        # Nothing shows the sign of an untried coupling, and it is taken to be no larger than its parts.
        self._couplings: dict[Index, Array] = {
            corner: reduce(
                np.minimum, [self._size(layout.difference(p)) for p in backward_neighbours(corner)]
            )
            for corner in (untried_couplings(positions, layout.limit) if layout.multi_index else [])
        }
        self.mean, self.variance = sum(self._remainders, np.zeros((2, len(magnitude))))
        """Of the exact value less the sum over the set."""
        self.variance = self.variance + sum(size**2 for size in self._couplings.values())
        judged = {
            bundle.direction
            for bundle in self._bundles
            if len(layout.limit) > 1 or bundle.level == max(positions)[0]
        }
        if len(judged) < np.count_nonzero(layout.limit) or np.isnan(self.variance).any():
            self.mean, self.variance = np.zeros_like(magnitude), np.full_like(magnitude, np.inf)
        self.whole: Array = np.sqrt(self.mean**2 + self.variance)
        """The root mean square. Infinite while a direction has no difference to judge by."""
        self.known = self._known(self.mean, self.variance)
        """The part that is added to the answer."""
        self.size = self._left(self.mean, self.variance)
        """The root mean square of the rest."""

    def _known(self, mean: Array, variance: Array) -> Array:
        """One standard deviation short of the mean, so that a law that is wrong does little harm."""
        known = np.maximum(np.abs(mean) - np.sqrt(variance), 0)
        return self._extrapolates * np.sign(mean) * known

    def _left(self, mean: Array, variance: Array) -> Array:
        return np.sqrt((mean - self._known(mean, variance)) ** 2 + variance)

    def _size(self, term: Term) -> Array:
        mean, variance, _ = self._seen[term]
        return np.sqrt(mean**2 + variance)

    def _sum(self, bundle: Bundle) -> Array:
        """(3, levels, outputs): its differences, their standard errors and their mean squares."""
        seen = np.array([[self._seen[term] for term in line.terms] for line in bundle.lines])
        sums = np.einsum("nlko->klo", seen).copy()
        sums[1] = np.sqrt(sums[1])
        return sums

    def _remainder(self, bundle: Bundle, sums: Array) -> Array:
        """Differences that have collapsed to round-off leave nothing, unless a next level can confirm it."""
        sizes = np.hypot(*sums[:2])
        if not np.isfinite(sizes).all():
            return np.full((2, sizes.shape[1]), np.nan)
        confirming = 1 if bundle.at_limit else 2
        before = sizes[-confirming - 1] if len(sizes) > confirming else 0
        is_exact = sizes[-confirming:].max(axis=0) <= np.maximum(self._round_off, _COLLAPSE * before)
        return self._fitted(bundle, sums * ~is_exact, sums, slice(None))

    def _fitted(self, bundle: Bundle, columns: Array, whole: Array, outputs: int | slice) -> Array:
        """The remainder of `columns`, which stand for these `outputs` of the bundle's sums `whole`."""
        level, order = self._longest[bundle.direction]
        shared = shared_law(whole[0], whole[1], whole[2], bundle.level)
        most = order[outputs] if bundle.level < level else np.inf
        mean, variance = remainder(columns[0], columns[1], columns[2], bundle.level, shared, most)
        if any(sum(line.end) > bundle.level for line in bundle.lines) and self._layout.multi_index:
            # Beside a line of mixed differences lie others that no sample has seen, of either sign.
            variance = variance + tuning.UNSEEN_LINES * (mean**2 + variance)
        return np.array([mean, variance])

    @cached_property
    def omissions(self) -> list[Omission]:
        """Each bundle's part is shared among its lines by their last differences."""
        found = [Omission(corner.index(1), corner, size) for corner, size in self._couplings.items()]
        for bundle, (mean, variance) in zip(self._bundles, self._remainders, strict=True):
            lasts = np.array([self._size(line.terms[-1]) for line in bundle.lines]) + 1e-300
            sizes = lasts / lasts.sum(axis=0) * self._left(mean, variance)
            axis = bundle.direction if self._layout.multi_index else 0
            for line, size in zip(bundle.lines, sizes, strict=True):
                found.append(
                    Omission(bundle.direction, None if bundle.at_limit else step(line.end, axis), size)
                )
        return found

    @cached_property
    def is_noise(self) -> np.ndarray:
        """Whether most of the bias comes from lines whose last difference is lost in its noise."""
        noisy, whole = np.zeros((2, len(self.size)))
        for (means, errors, _), (mean, variance) in zip(self._sums, self._remainders, strict=True):
            square = self._left(mean, variance) ** 2
            noisy += (
                square
                * (np.abs(means[-1]) < 2 * errors[-1])
                * (tuning.NEGLIGIBLE_ERROR**2 * square < errors[-1] ** 2)
            )
            whole += square
        return noisy > whole / 2

    def noisy_terms(self, output: int) -> Iterator[tuple[list[Term], float]]:
        """Terms whose noise may inflate the bias, and by how much it falls if twice the samples show that.

        The mean of twice the samples lies about its own standard error from today's, on either side.
        """
        parts = np.array([found[:, output] for found in self._remainders])
        squares = self._left(*parts.T) ** 2
        for number in np.argsort(-squares, kind="stable")[:2]:
            bundle, (means, errors, mean_squares) = self._bundles[number], self._sums[number][:, :, output]
            noisy = np.flatnonzero(errors > tuning.LEAST_SCATTER / 2 * np.abs(means))[-3:]
            if not noisy.size or squares[number] < tuning.NEGLIGIBLE_SQUARE * squares.max():
                continue
            chosen = np.tile(np.eye(len(means))[:, noisy], 2)
            sharper = errors[:, None] / np.sqrt(1 + chosen)
            moved = means[:, None] + np.repeat([1, -1], len(noisy)) * chosen * sharper
            variants = np.array([moved, sharper, mean_squares[:, None] + 0 * chosen])
            mean, variance = (
                self._fitted(bundle, variants, self._sums[number], output) - parts[number][:, None]
            )
            sizes = self._left(self.mean[output] + mean, np.maximum(self.variance[output] + variance, 0))
            for level, size in zip(noisy, sizes.reshape(2, -1).min(axis=0), strict=True):
                noise = {line.terms[level]: self._seen[line.terms[level]][1, output] for line in bundle.lines}
                terms = [term for term, part in noise.items() if part >= max(noise.values()) / 4]
                if size < self.size[output]:
                    yield terms, float(self.size[output] - size)
