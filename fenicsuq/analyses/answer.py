"""What the results of all analyses share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from fenicsuq.analyses.record import Record
from fenicsuq.handle import Handle, behind
from fenicsuq.notes import Note, gravest_first, remark, sentences
from fenicsuq.outcome import Outcome
from fenicsuq.report import page, text
from fenicsuq.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Notes of the driver that are about a wrapper's own outputs and levels, and would mislead about the model.
_ABOUT_THE_WRAPPER = {"no-variation", "constant-outputs", "no-limit", "fixed-index"}


class Answer[R: Record](ABC):
    """An analysis that is over. Its `run` has no samples if it ended with its pilot."""

    converged: bool
    message: str

    def __init__(self, plan: R, run: Result):
        self.plan, self.run, self.model = plan, run, behind(run).run.model.name

    @property
    def shortfall(self) -> str:
        """Why the pilot or the run has not ended well."""
        return self.run.message + " Its pilot is not finished; a store lets the same call go on." * (
            not self.plan.is_finished
        )

    def as_asked(self) -> Result:
        """The run, with the arguments of the user's call in place of those that the analysis derived."""
        run, plan = behind(self.run).run, self.plan
        index = None if plan.subject.index is None else tuple(plan.subject.index)
        return Result(replace(run, settings=replace(run.settings, tol=plan.tol, rtol=plan.rtol, index=index)))

    @abstractmethod
    def headline(self) -> tuple[str, str]:
        """What was asked, and the answer."""

    @abstractmethod
    def table(self) -> text.TextTable | None: ...

    @abstractmethod
    def figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Each with its heading."""

    def notes(self) -> tuple[Note, ...]:
        notes, left_out = list(self.plan.notes), _ABOUT_THE_WRAPPER
        if (index := self.plan.subject.index) is not None:
            notes.append(
                remark("fixed-index", "The answer is that of {where}, without its bias.", where=[index])
            )
            left_out = left_out | {"single-level"}
        notes += [note for note in behind(self.run).notes if note.kind not in left_out]
        return gravest_first(notes)

    def tables(self) -> list[text.TextTable]:
        levels = text.level_table(self.run) if self.run.indices else None
        return [table for table in (self.table(), levels) if table]


class AnalysisResult[A: Answer](Handle[A], Outcome):
    @property
    def output(self) -> str:
        """The name of the output that was analysed."""
        return self._inner.plan.subject.output

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self._inner.converged

    @property
    def message(self) -> str:
        """Whether the tolerance was met and, if not, why and what to do."""
        return self._inner.message

    @property
    def notes(self) -> tuple[str, ...]:
        """What else bears on the answer, such as failed solves or a truncated field."""
        return sentences(self._inner.notes())

    @property
    def cost(self) -> float:
        """Of the pilot and all samples, in the unit of the cost model."""
        return self._inner.plan.cost + self._inner.run.cost

    @property
    def seconds(self) -> float:
        """Wall time of the last call that worked on it."""
        return self._inner.run.seconds

    def _page(self) -> str:
        answer = self._inner
        question, value = answer.headline()
        parts = [page.answer_box([question, value, answer.message], answer.converged)]
        parts += map(page.table, answer.tables()[:1])
        for heading, figure in answer.figures():
            parts += [page.tag("h2", heading), page.image(figure, heading)]
        for levels in answer.tables()[1:]:
            parts += [page.tag("h2", "Levels"), page.table(levels)]
        parts += [*page.warnings(answer.notes()), *page.record(answer.as_asked())]
        return page.framed(f"{answer.model}: {question}", parts)

    def __repr__(self) -> str:
        answer = self._inner
        question, value = answer.headline()
        parts = [f"{answer.model}, {self.seconds:.1f} s\n{question}: {value}\n{answer.message}"]
        parts += [*map(str, answer.tables()), text.note_lines(answer.notes())]
        return "\n\n".join(filter(None, parts))
