"""Models made of other models. The driver samples one as it would any, so it gets levels, MPI and a store."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fingerprints.digests import combined
from fenicsuq.model import Array, Batch, Columns, Comm, Finding, Index, Noise, Simulator
from fenicsuq.notes import Note
from fenicsuq.sampling.inputs import from_uniform


def diagonal(top: Index, first: int = 0) -> list[Index]:
    """The levels of a multilevel method: each direction is refined until it ends."""
    return [tuple(min(level, most) for most in top) for level in range(first, max(top) + 1)]


class Wrapper(Simulator):
    """It has the inputs and the directions of `model`, from the level `first` up to the index `top`.

    With `along_diagonal` it has one direction, as the analyses in stores of format 2 have.
    """

    solves_per_sample: float = 1.0

    def __init__(self, model: Simulator, top: Index, first: int = 0, *, along_diagonal: bool = False):
        if model.is_weighted:  # Its outputs would be taken for plain samples.
            raise InputError(f"the samples of {model.name!r} carry weights; estimate all its outputs instead")
        self.model, self.top, self.first = model, top, first
        self.name, self.parameters, self.inputs = model.name, model.parameters, model.inputs
        self.finest_is_target, self.can_share_samples = model.finest_is_target, model.can_share_samples
        self.has_short_batches = model.has_short_batches
        self._joins_directions = along_diagonal and len(top) > 1
        ends = (max(top),) if along_diagonal else top
        self.origin = tuple(min(first, end) for end in ends)
        self.max_index = tuple(end - start for start, end in zip(self.origin, ends, strict=True))

    @abstractmethod
    def outputs(self, indices: Sequence[Index], batch: Batch) -> Array:
        """As `evaluate`, on indices of the model inside."""

    def inner(self, index: Index) -> Index:
        steps = index * len(self.top) if self._joins_directions else index
        return tuple(min(self.first + step, most) for step, most in zip(steps, self.top, strict=True))

    def evaluate(self, indices: Sequence[Index], batch: Batch) -> Array:
        return self.outputs([*map(self.inner, indices)], batch)

    @property
    def notes(self) -> tuple[Note | str, ...]:  # type: ignore[override]
        return self.model.notes

    def dimension(self, index: Index) -> int:
        return self.model.dimension(self.inner(index))

    def cost(self, index: Index) -> float:
        return self.solves_per_sample * self.model.cost(self.inner(index))

    def batch_size(self, index: Index) -> int | None:
        return self.model.batch_size(self.inner(index))

    def fingerprint(self) -> str:
        """The model's alone: a run that resumes takes the rest from the store, in `analysis`."""
        return combined(self.model.fingerprint(), "analysis")

    def index_fingerprint(self, index: Index) -> str:
        return combined(self.model.index_fingerprint(self.inner(index)), self.inner(index))

    def prepare(self, indices: Sequence[Index], comm: Comm | None = None) -> None:
        self.model.prepare([*map(self.inner, indices)], comm)

    def finding(self, index: Index, comm: Comm | None = None) -> Finding:
        return self.model.finding(self.inner(index), comm)

    def dofs(self, index: Index) -> int | None:
        return self.model.dofs(self.inner(index))

    def describe(self, index: Index) -> str:
        return self.model.describe(self.inner(index))

    def direction_names(self) -> Sequence[str]:
        return ["level"] if self._joins_directions else self.model.direction_names()

    def how_to_refine(self, direction: int) -> str:
        directions = range(len(self.top)) if self._joins_directions else [direction]
        return " and ".join(dict.fromkeys(map(self.model.how_to_refine, directions)))


class Selection(Wrapper):
    """A model with only one of its outputs."""

    def __init__(self, model: Simulator, column: int, name: str):
        super().__init__(model, model.max_index)
        self._column, self._name = column, name

    def outputs(self, indices: Sequence[Index], batch: Batch) -> Array:
        return self.model.evaluate(indices, batch)[:, :, [self._column]]

    def output_names(self) -> Sequence[str]:
        return [self._name]

    def fingerprint(self) -> str:
        return combined(self.model.fingerprint(), self._column, self._name)


def columns_within(model: Simulator, index: Index, finer: Index) -> Columns:
    """Where the inputs of `index` are among those of `finer`."""
    columns, there = np.empty(model.dimension(index), dtype=np.intp), _groups(model, finer)
    for name, own in _groups(model, index).items():
        columns[own] = there[name][: len(own)]
    return columns


def _groups(model: Simulator, index: Index) -> Mapping[str, Columns]:
    return model.input_groups(index) or {"": np.arange(model.dimension(index))}


def random_batch(model: Simulator, index: Index, count: int, rng: np.random.Generator) -> Batch:
    xi = from_uniform(model.inputs, rng.uniform(2.0**-53, 1, (count, model.dimension(index))))
    return Batch(xi, seeded_noise(rng.integers(2**63, size=count)))


def seeded_noise(seeds: np.ndarray) -> Noise:
    """One seed for each row. It can be sent to another rank."""
    return partial(_generator, seeds)


def _generator(seeds: np.ndarray, row: int) -> np.random.Generator:
    return np.random.default_rng(seeds[row])
