"""What the simulators of all analyses share: the levels, names and notes of the model inside."""

from collections.abc import Sequence

from fenicsuq.analyses.pilot_level import diagonal
from fenicsuq.fingerprints.digests import combined
from fenicsuq.model import Comm, Finding, Index, Simulator
from fenicsuq.notes import Note


class Wrapper(Simulator):
    """Its levels are those of `model` along the diagonal, from `first` up to the index `top`."""

    solves_per_sample: float = 1.0

    def __init__(self, model: Simulator, top: Index, first: int, analysis: str = ""):
        self.model, self.levels = model, diagonal(top, first)
        self.name, self.parameters, self.analysis = model.name, model.parameters, analysis
        self.max_index, self.origin = (len(self.levels) - 1,), (first,)
        self.finest_is_target, self.can_share_samples = model.finest_is_target, model.can_share_samples

    def inner(self, index: Index) -> Index:
        return self.levels[index[0]]

    @property
    def notes(self) -> tuple[Note | str, ...]:  # type: ignore[override]
        return self.model.notes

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
        self.model.prepare([self.inner(index) for index in indices], comm)

    def finding(self, index: Index, comm: Comm | None = None) -> Finding:
        return self.model.finding(self.inner(index), comm)

    def dofs(self, index: Index) -> int | None:
        return self.model.dofs(self.inner(index))

    def describe(self, index: Index) -> str:
        return self.model.describe(self.inner(index))

    def how_to_refine(self, direction: int) -> str:
        return " and ".join(dict.fromkeys(map(self.model.how_to_refine, range(len(self.model.max_index)))))
