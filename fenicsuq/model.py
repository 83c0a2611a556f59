"""The one seam between the estimators and a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsuq.errors import InputError, as_list, require_count, require_finite
from fenicsuq.notes import Note
from fenicsuq.sampling.inputs import Inputs, NormalInputs

if TYPE_CHECKING:
    from mpi4py import MPI

type Comm = MPI.Intracomm
type Index = tuple[int, ...]
type Array = NDArray[np.float64]
type Columns = NDArray[np.intp]
type Noise = Callable[[int], np.random.Generator]
type CoarseNoise = Callable[[int, tuple[int, ...]], Array | None]


def as_index(name: str, value: Sequence[int] | int) -> Index:
    """A user's index, given as one whole number or several."""
    entries = as_list(value)
    if not entries:
        raise InputError(f"{name} needs one entry for each direction, such as (3,)")
    for entry in entries:
        require_count(f"each entry of {name}", entry, least=0)
    return tuple(int(entry) for entry in entries)


def output_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """The model's own names for its `count` outputs, or numbered ones. A count of 0 is not known yet."""
    if names is None:
        return tuple(f"output[{i}]" for i in range(count)) if count > 1 else ("output",)
    if count not in (0, len(names)) or len(set(names)) < len(names):
        raise InputError(
            f"the model returns {count} outputs but has {len(set(names))} different names for them"
        )
    return tuple(names)


@dataclass(frozen=True)
class Batch:
    """The random inputs of some samples."""

    xi: Array
    """(samples, dimension): the inputs that come from the point set, most important first."""

    noise: Noise | None = None
    """Row of `xi` -> a new generator of that sample's further randomness. None means zero noise."""

    comm: Comm | None = field(default=None, repr=False)
    """The ranks that solve these samples together, each with the same batch. None means this rank alone."""

    noise_of: Mapping[str, Noise] = field(default_factory=dict)
    """In place of `noise`, for some of the model's `input_groups`."""

    coarse_noise: CoarseNoise | None = None
    """(stream, shape of the grid in use) -> white noise (samples, *any shape) that `noise` only refines."""

    def rows(self, start: int, count: int) -> "Batch":
        return Batch(
            self.xi[start : start + count],
            self.noise and partial(_later_noise, self.noise, start),
            self.comm,
            {name: partial(_later_noise, noise, start) for name, noise in self.noise_of.items()},
            self.coarse_noise and partial(_some_noise, self.coarse_noise, slice(start, start + count)),
        )


def _later_noise(noise: Noise, start: int, row: int) -> np.random.Generator:
    return noise(start + row)


def _some_noise(noise: CoarseNoise, rows: slice, stream: int, shape: tuple[int, ...]) -> Array | None:
    whole = noise(stream, shape)
    return None if whole is None else whole[rows]


class Canvas(NamedTuple):
    """The cells on which a model's fields are shown."""

    level: Index
    points: Array
    cells: NDArray[np.integer]
    """(cells, corners), in Basix's order."""


@dataclass(frozen=True)
class Curve:
    """Says that a model's outputs are the values of one curve at `x`, so that plots can draw a band.

    Args:
        x: the place of each output along the curve.
        x_label: the label of the plot's horizontal axis.
        y_label: the label of its vertical axis.
    """

    x: Sequence[float]
    x_label: str
    y_label: str

    def __post_init__(self) -> None:
        if np.ndim(self.x) != 1:
            raise InputError(f"a curve needs a list of x, one for each output, not {self.x!r}")
        for place in self.x:
            require_finite("each x of a curve", place)
        object.__setattr__(self, "x", tuple(float(place) for place in self.x))


class Finding(NamedTuple):
    """What a rank has learnt of an index by solving on it."""

    route: str = ""
    """Its name and, after a comma, any reason why it had to be taken."""
    notes: tuple[Note | str, ...] = ()

    @property
    def route_name(self) -> str:
        return self.route.partition(", ")[0]

    @property
    def reason(self) -> str:
        return self.route.partition(", ")[2]


class FixedTerms(NamedTuple):
    """A field whose terms no direction of the index refines."""

    later_half: Columns
    """The columns of `Batch.xi` of the later half of its terms."""
    left_out: float
    """The variance of the terms that it lacks, over that of those."""


class Simulator(ABC):
    """What the driver sees of a model: outputs as functions of inputs, on indices from zero to `max_index`.

    Only `prepare` and `evaluate` may communicate, and only over the communicator they are given:
    every method can be called on one rank alone.
    """

    name: str = "model"
    max_index: Index
    inputs: Inputs = NormalInputs()
    curve: Curve | None = None

    finest_is_target: bool = False
    """The answer sought is the one on `max_index` itself, not the limit of ever finer indices."""

    is_weighted: bool = False
    """Whether `evaluate` gives one more column, the last: a weight w >= 0 of any scale, which has no name.

    A run then estimates E[w Q] / E[w]. The weights must converge with the index, as the outputs Q do.
    """

    can_share_samples: bool = False
    """Whether several ranks can solve one sample together."""

    has_short_batches: bool = False
    """Whether `batch_size` follows from its speed. If not, batches are timed and cut to a time limit."""

    notes: tuple[Note | str, ...] = ()
    """What every result of this model should carry."""

    origin: Index = ()
    """If it wraps the finer indices of a model: what the user calls its index zero."""

    parameters: Mapping[str, str] = MappingProxyType({})
    """The `--set` values that it was built with, for the record."""

    analysis: str = ""
    """If it wraps a model for an analysis: as JSON, what is needed to resume that and to read its result."""

    @abstractmethod
    def dimension(self, index: Index) -> int:
        """How many columns of `Batch.xi` a group needs whose finest member is `index`."""

    @abstractmethod
    def cost(self, index: Index) -> float:
        """The work of one solve, in any unit. Never measured, so that a seed fixes the result."""

    @abstractmethod
    def evaluate(self, indices: Sequence[Index], batch: Batch) -> Array:
        """The outputs, (indices, samples, outputs), on a group of coupled indices, the finest first.

        The outputs on an index must have the same law in every group, or the sum does not telescope.
        A sample that fails raises, or has NaN outputs.
        """

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of all that decides the outputs, equal in every process. A store checks it.

        It leaves out `max_index` where it can, so that a finer level can be added to a stored run.
        One that is made of other fingerprints joins them with `fingerprints.digests.combined`.
        """

    def index_fingerprint(self, index: Index) -> str:
        """A digest of what this index alone feels. A store checks it for each index that it has sampled."""
        return ""

    def prepare(self, indices: Sequence[Index], comm: Comm | None = None) -> None:  # noqa: B027
        """Do the set-up that `evaluate` would otherwise do at first use, so that it is not timed."""

    def finding(self, index: Index, comm: Comm | None = None) -> Finding:
        """Asked after `evaluate`, on the ranks that did it."""
        return Finding()

    def output_names(self) -> Sequence[str] | None:
        """One name for each output, or None to have them numbered."""
        return None

    def input_groups(self, index: Index) -> Mapping[str, Columns]:
        """The columns of `Batch.xi` that belong together, by name, if the model knows of any.

        The n-th column of a group means the same on every index, and a finer index has no fewer.
        """
        return {}

    def fixed_terms(self, index: Index) -> Mapping[str, FixedTerms]:
        """By the field's name."""
        return {}

    def canvas(self) -> Canvas | None:
        """None if the model has no field to show."""
        return None

    def evaluate_with_fields(
        self, indices: Sequence[Index], batch: Batch, shown: Index
    ) -> tuple[Array, Mapping[str, Array]]:
        """What `evaluate` gives, and each field (samples, cells) on the canvas, whose inputs the batch has.

        A field is NaN outside its subdomain.
        """
        raise NotImplementedError

    def batch_size(self, index: Index) -> int | None:
        """How many samples to evaluate at a time: about 0.05 s of work. Never measured."""
        return None

    def dofs(self, index: Index) -> int | None:
        """The number of unknowns, if the model has such a thing."""
        return None

    def describe(self, index: Index) -> str:
        """A few words for the table of levels, such as 'degree 3'."""
        return ""

    def direction_names(self) -> Sequence[str]:
        """What each entry of an index refines."""
        return ["level"] if len(self.max_index) == 1 else [f"axis {d}" for d in range(len(self.max_index))]

    def how_to_refine(self, direction: int) -> str:
        """What the user must do when a direction ends too coarse, such as 'add a higher degree'."""
        return f"raise max_index[{direction}] above {self.max_index[direction]}"


class Model:
    """What `estimate` takes. `ufl_model`, `FunctionModel` and `built_in` make one."""

    def __init__(self, simulator: Simulator, /):
        self._simulator = simulator

    @property
    def name(self) -> str:
        """The name under which results show the model."""
        return self._simulator.name

    @property
    def max_index(self) -> Index:
        """The finest index in each direction."""
        return self._simulator.max_index

    def __repr__(self) -> str:
        return f"<Model {self.name!r} with indices up to {self.max_index}>"


def simulator_of(model: object) -> Simulator:
    if not isinstance(model, Model):
        kind = type(model).__name__
        raise InputError(
            f"expected a model, not a {kind}; make one with ufl_model, FunctionModel or built_in"
        )
    return model._simulator  # noqa: SLF001 (the one door to a model)
