"""All there is to know of a run, free of the model, so that it can be stored and sent."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from fenicsuq.errors import require_choice
from fenicsuq.estimators.index_sets import backward_neighbours
from fenicsuq.estimators.samples import Samples
from fenicsuq.estimators.settings import Settings
from fenicsuq.estimators.terms import Layout, Plan, Term
from fenicsuq.estimators.weights import Weights
from fenicsuq.model import Curve, Finding, Index, Simulator, output_names
from fenicsuq.notes import Note, as_note, gravest_first
from fenicsuq.sampling.inputs import NormalInputs

type Stop = Literal["unfinished", "interrupted", "max_seconds", "max_samples"]


@dataclass(frozen=True)
class ModelCard:
    """What a result says about its model."""

    name: str
    max_index: Index
    directions: tuple[str, ...]
    refinements: tuple[str, ...]
    outputs: tuple[str, ...] | None
    curve: Curve | None
    finest_is_target: bool
    notes: tuple[Note | str, ...]
    parameters: dict[str, str]
    analysis: str = ""
    has_normal_inputs: bool = False
    origin: Index = ()
    is_weighted: bool = False

    @classmethod
    def of(cls, model: Simulator) -> "ModelCard":
        names = model.output_names()
        return cls(
            model.name,
            tuple(model.max_index),
            tuple(model.direction_names()),
            tuple(model.how_to_refine(d) for d in range(len(model.max_index))),
            None if names is None else tuple(map(str, names)),
            model.curve,
            model.finest_is_target,
            tuple(model.notes),
            dict(model.parameters),
            model.analysis,
            isinstance(model.inputs, NormalInputs),
            tuple(model.origin),
            model.is_weighted,
        )

    def label(self, index: Index) -> Index:
        """What the user calls this index."""
        return tuple(map(operator.add, index, self.origin)) if self.origin else index


class TermCard(NamedTuple):
    label: str
    dofs: int | None
    cost: float


@dataclass(frozen=True)
class Round:
    """A run after one round of sampling.

    Attributes:
        cost: of all samples so far, in the unit of the cost model.
        seconds: the wall time so far.
        indices: those that the estimate added up.
        active: those among them that an adaptive set had not yet grown beyond.
    """

    rmse: float
    """Of the output that is furthest from its tolerance."""
    cost: float
    seconds: float
    indices: tuple[Index, ...]
    active: tuple[Index, ...]


@dataclass
class Run:
    model: ModelCard
    settings: Settings
    samples: Samples
    plan: Plan = field(default_factory=lambda: Plan(frozenset(), {}))
    terms: dict[Term, TermCard] = field(default_factory=dict)
    stop: Stop | None = "unfinished"
    """Why the run ended before the driver was done."""
    seconds: float = 0.0
    history: list[Round] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)
    findings: dict[Index, Finding] = field(default_factory=dict)
    _last_weights: dict[object, Weights] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.model.is_weighted:  # Every new estimate of the ratio weighs all samples anew.
            self.samples.kept_bytes = math.inf

    def learn(self, findings: Iterable[tuple[Index, Finding]]) -> None:
        for index, found in findings:
            if (known := self.findings.get(index, Finding())) != found:
                notes = sorted(set(map(as_note, (*known.notes, *found.notes))), key=str)
                self.findings[index] = Finding(found.route, tuple(notes))

    def notes(self) -> tuple[Note, ...]:
        """The model's own, and what solving on its indices and weighing its samples has shown."""
        found = sorted({note for one in self.findings.values() for note in one.notes}, key=str)
        weights = self.weights()
        return gravest_first([*(weights.notes() if weights else ()), *found, *self.model.notes])

    @property
    def layout(self) -> Layout:
        """The method's own, unless the plan has left an adaptive set for the diagonal."""
        own = self.settings.layout(self.model.max_index)
        is_diagonal = len(next(iter(self.plan.positions), own.limit)) < len(own.limit)
        return replace(own, multi_index=False) if is_diagonal else own

    @property
    def is_adaptive(self) -> bool:
        return self.settings.adaptive and self.layout.multi_index

    @property
    def method(self) -> str:
        """The name of the method whose sum the plan is."""
        named = self.settings.method
        return named.replace("adaptive-mi", "ml") if not self.layout.multi_index else named

    @property
    def outputs(self) -> tuple[str, ...]:
        return output_names(self.model.outputs, max(self.samples.outputs - self.model.is_weighted, 0))

    @property
    def cost(self) -> float:
        return sum(
            card.cost * self.samples[term].seen for term, card in self.terms.items() if term in self.samples
        )

    def columns(self, output: str | None) -> slice:
        if output is None:
            return slice(len(self.outputs))
        require_choice("output", output, self.outputs)
        return slice(self.outputs.index(output), self.outputs.index(output) + 1)

    def sampled_positions(self) -> frozenset[Index]:
        """The plan's positions, or as many of them as a run that was cut short can use."""
        layout, positions = self.layout, sorted(self.plan.positions)
        least = min(self.settings.samples or 2, 2)
        if layout.single_level:
            while positions and self.samples.usable(Term.plain(layout.index(positions[-1]))) < least:
                positions.pop()
            return frozenset(positions)
        usable: set[Index] = set()
        for position in positions:
            has_samples = self.samples.usable(layout.difference(position)) >= least
            if has_samples and usable.issuperset(backward_neighbours(position)):
                usable.add(position)
        return frozenset(usable)

    def weights(self) -> Weights | None:
        """None if the samples have none, or are too few for an estimate."""
        if not (self.model.is_weighted and (positions := self.sampled_positions())):
            return None
        key = positions, sum(held.seen for held in self.samples.values())
        if key not in self._last_weights:
            self._last_weights.clear()
            self._last_weights[key] = Weights(self.samples, self.layout.summands(positions))
        return self._last_weights[key]

    def active(self) -> tuple[Index, ...]:
        return tuple(sorted(self.plan.positions - self.plan.old)) if self.is_adaptive else ()
