"""What every result has, whether it is of a mean, a probability, a quantile or a sensitivity."""

from abc import ABC, abstractmethod
from os import PathLike
from typing import Any

from fenicsuq.files import write_text


class Outcome(ABC):
    @property
    @abstractmethod
    def value(self) -> Any:
        """The statistic at which the tolerance was aimed: a float, or an array if there are several."""

    @property
    @abstractmethod
    def error(self) -> Any:
        """The root mean square error of `value`, bias included."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the tolerance was met."""

    @property
    @abstractmethod
    def message(self) -> str:
        """Whether the tolerance was met and, if not, why and what to do."""

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """What else bears on the answer, the gravest first."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of all solves, in the unit of the cost model."""

    @property
    @abstractmethod
    def seconds(self) -> float:
        """Wall time of the last call that worked on it."""

    @abstractmethod
    def _page(self) -> str: ...

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write the answer, its plots and the run's settings as one self-contained HTML page.

        Args:
            path: the file to write.
        """
        write_text(path, self._page())
