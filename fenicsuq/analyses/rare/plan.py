"""The question of a small probability, and what its pilot has settled. Limits are signed as the demand is."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from fenicsuq.analyses.rare.demand import Demand, NoiseGrids
from fenicsuq.analyses.rare.lines import ImportantDirections
from fenicsuq.analyses.rare.subset_simulation import Score
from fenicsuq.analyses.record import Record
from fenicsuq.failed_solves import OneOutput
from fenicsuq.model import Array, Batch, Index, Simulator
from fenicsuq.report.cell_maps import CellMaps

_KEYS_OF_FORMAT_2 = {"guide": "pilot_index", "guide_offset": "pilot_offset", "fan": "important"}


@dataclass(frozen=True)
class Question:
    """It has a limit or a probability, and asks for the other."""

    sign: float
    limit: float | None
    probability: float | None
    counts_failed_solves: bool


@dataclass(frozen=True)
class LinePlan:
    important: ImportantDirections
    places: Array
    """Where the lines of each mode usually cross the limit."""
    bundle: int
    """The lines of each mode in one sample."""


@dataclass(frozen=True)
class StagePlan:
    score: Score
    thresholds: Array
    steps: Array
    scatter: float
    """Of a fine level's output about the pilot level's."""


@dataclass(frozen=True)
class Sampling:
    pilot_index: Index
    space: Index
    """The index whose inputs the directions have."""
    first_level: int
    has_noise: bool
    limits: Array
    pilot_offset: float
    offsets: Array
    """The output on each of the first levels, less that of the first level whose limits are not moved."""
    probability: float
    density: float
    """Both rough."""
    lines: LinePlan | None
    stages: StagePlan | None


@dataclass(frozen=True)
class Failure:
    """The design point if one was found, and otherwise a sample that fails."""

    level: Index
    point: Array
    distance: float | None
    xi: Array = field(default_factory=lambda: np.empty(0))
    """The model's own inputs, on the finest index."""
    fields: CellMaps | None = None


@dataclass(frozen=True, kw_only=True)
class ProbabilityPlan(Record):
    KIND: ClassVar[str] = "probability"

    question: Question
    noise_grids: NoiseGrids = ()
    sampling: Sampling | None = None
    failure: Failure | None = None
    bound: float | None = None
    """In place of those two, if the limit was never reached."""
    doubt: str = ""
    """Why no run of this plan may be called converged."""

    def asked(self) -> object:
        return self.subject, self.question

    def failing_sample(self, model: Simulator, index: Index) -> Batch:
        """The inputs of `failure` for any index."""
        assert self.failure is not None
        demand = Demand(model, 1.0, False, OneOutput(model, 0), model.max_index, self.noise_grids)
        return demand.batch(index, demand.widened(self.failure.point[None], self.failure.level))

    @classmethod
    def restore(cls, values: dict) -> Self:
        values["question"] = Question(**values["question"])
        if values["sampling"]:
            sampling, failure = _with_arrays(values["sampling"]), _with_arrays(values["failure"])
            if lines := sampling["lines"] and _with_arrays(sampling["lines"]):
                sampling["lines"] = LinePlan(
                    ImportantDirections(**_with_arrays(lines.pop("important"))), **lines
                )
            if stages := sampling["stages"] and _with_arrays(sampling["stages"]):
                sampling["stages"] = StagePlan(Score(**_with_arrays(stages.pop("score"))), **stages)
            failure["fields"] = failure["fields"] and CellMaps.restore(failure["fields"])
            values.update(sampling=Sampling(**sampling), failure=Failure(**failure))
        return super().restore(values)


def _with_arrays(values: dict) -> dict:
    values = {_KEYS_OF_FORMAT_2.get(key, key): item for key, item in values.items()}
    indices = {key: tuple(values[key]) for key in ("pilot_index", "space", "level") if key in values}
    return values | {key: np.array(item) for key, item in values.items() if isinstance(item, list)} | indices
