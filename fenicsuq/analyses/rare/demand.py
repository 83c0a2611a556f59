"""One output as a function of standard normal inputs, signed so that large values fail."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from fenicsuq.analyses.noise import noise_grids
from fenicsuq.failed_solves import failure
from fenicsuq.model import Array, Batch, Columns, Comm, Index, Simulator
from fenicsuq.sampling.inputs import NormalInputs, from_uniform
from fenicsuq.wrapper import columns_within, seeded_noise

type NoiseGrids = Sequence[tuple[int, Sequence[int]]]
"""The stream and the shape of each white noise that is treated as further inputs."""

_CURE = (
    "If such a sample is a failure of the structure, say count_failed_solves=True or --count-failed-solves."
)
_MOST_NOISE_INPUTS = 2**14  # a population of such points takes 130 MB


@dataclass(frozen=True)
class Demand:
    """Its points (samples, inputs) have the model's inputs on the index `space`, and then the noise's."""

    model: Simulator
    sign: float
    counts_failed_solves: bool
    solve: Callable[[Sequence[Index], Batch], Array]
    space: Index
    noise_grids: NoiseGrids = ()
    comm: Comm | None = None

    @property
    def dimension(self) -> int:
        return self.model.dimension(self.space) + sum(math.prod(shape) for _, shape in self.noise_grids)

    def columns(self, coarser: Index) -> Columns:
        """Where the entries of a point of a coarser space lie in this one."""
        noise = np.arange(self.model.dimension(self.space), self.dimension)
        return np.concatenate([columns_within(self.model, coarser, self.space), noise])

    def widened(self, points: Array, coarser: Index) -> Array:
        wide = np.zeros((len(points), self.dimension))
        wide[:, self.columns(coarser)] = points
        return wide

    def batch(self, index: Index, points: Array, seeds: np.ndarray | None = None) -> Batch:
        """Without `seeds`, all noise that is not among the inputs is zero."""
        start, grids = self.model.dimension(self.space), {}
        is_whole = start == self.model.dimension(index)
        xi = points[:, :start] if is_whole else points[:, columns_within(self.model, index, self.space)]
        if self.model.inputs != NormalInputs():
            xi = from_uniform(self.model.inputs, ndtr(xi))
        for stream, shape in self.noise_grids:
            grids[stream] = points[:, start : (start := start + math.prod(shape))].reshape(-1, *shape)
        noise = None if seeds is None else seeded_noise(seeds)
        return Batch(xi, noise, self.comm, coarse_noise=partial(_on_stream, grids) if grids else None)

    def __call__(
        self,
        indices: Sequence[Index],
        points: Array,
        seeds: np.ndarray | None = None,
        *,
        is_trial: bool = False,
    ) -> Array:
        """(indices, samples), infinite where a solve failed.

        Unless those count as failures, that raises. A trial does not: it may lie where no sample ever would.
        """
        if not len(points):
            return np.empty((len(indices), 0))
        batch = self.batch(indices[0], points, seeds)
        values = self.sign * self.solve(indices, batch)
        failed = np.isnan(values)
        if failed.any() and not (is_trial or self.counts_failed_solves):
            raise failure(self.model, indices, batch.rows(int(failed.any(axis=0).argmax()), 1), _CURE)
        return np.where(failed, np.inf, values)

    def with_noise_of(self, indices: Sequence[Index]) -> "Demand":
        """With the noise of the last of these indices for which it fits, as further inputs."""
        for index in reversed(indices):
            grids = noise_grids(self.model, index)
            if sum(math.prod(shape) for _, shape in grids) <= _MOST_NOISE_INPUTS:
                return replace(self, noise_grids=grids)
        return replace(self, noise_grids=())


def _on_stream(grids: dict[int, Array], stream: int, shape: tuple[int, ...]) -> Array | None:
    return grids.get(stream)
