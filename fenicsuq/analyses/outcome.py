"""What the results of all analyses share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from os import PathLike
from typing import TYPE_CHECKING

from fenicsuq.analyses.study import Subject
from fenicsuq.files import write_text
from fenicsuq.handle import Handle, behind
from fenicsuq.notes import Note, gravest_first, remark, sentences
from fenicsuq.report import page, text
from fenicsuq.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Notes of the driver that are about a wrapper's own outputs and levels, and would mislead about the model.
_ABOUT_THE_WRAPPER = {"no-variation", "constant-outputs", "no-limit", "fixed-index"}


class Answer(ABC):
    """An analysis that is over. `run` is None if it ended with its pilot."""

    model: str
    subject: Subject
    run: Result | None
    seconds: float
    pilot_cost: float
    converged: bool
    message: str

    @abstractmethod
    def headline(self) -> tuple[str, str]:
        """What was asked, and the answer."""

    @abstractmethod
    def table(self) -> text.Table | None: ...

    @abstractmethod
    def figures(self) -> Iterator[tuple[str, "Figure"]]:
        """Each with its heading."""

    @abstractmethod
    def own_notes(self) -> Sequence[Note | str]: ...

    def notes(self) -> tuple[Note, ...]:
        notes, left_out = list(self.own_notes()), _ABOUT_THE_WRAPPER
        if (index := self.subject.index) is not None:
            notes.append(
                remark("fixed-index", "The answer is that of {where}, without its bias.", where=[index])
            )
            left_out = left_out | {"single-level"}
        notes += [note for note in (behind(self.run).notes if self.run else ()) if note.kind not in left_out]
        return gravest_first(notes)

    def tables(self) -> list[text.Table]:
        levels = text.level_table(self.run) if self.run and self.run.indices else None
        return [table for table in (self.table(), levels) if table]


class Outcome[A: Answer](Handle[A]):
    @property
    def output(self) -> str:
        """The name of the output that was analysed."""
        return self._inner.subject.output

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
        return self._inner.pilot_cost + (self._inner.run.cost if self._inner.run else 0.0)

    @property
    def seconds(self) -> float:
        """Wall time of the last call that worked on it."""
        return self._inner.seconds

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write the answer, its plots and the run's settings as one self-contained HTML page.

        Args:
            path: the file to write.
        """
        answer = self._inner
        question, value = answer.headline()
        parts = [page.verdict([question, value, answer.message], answer.converged)]
        parts += map(page.table, answer.tables()[:1])
        for heading, figure in answer.figures():
            parts += [page.tag("h2", heading), page.image(figure, heading)]
        for levels in answer.tables()[1:]:
            parts += [page.tag("h2", "Levels"), page.table(levels)]
        parts += [*page.warnings(answer.notes()), *(page.record(answer.run) if answer.run else ())]
        write_text(path, page.framed(f"{answer.model}: {question}", parts))

    def __repr__(self) -> str:
        answer = self._inner
        question, value = answer.headline()
        parts = [f"{answer.model}, {answer.seconds:.1f} s\n{question}: {value}\n{answer.message}"]
        parts += [*map(str, answer.tables()), text.note_lines(answer.notes())]
        return "\n\n".join(filter(None, parts))
