"""What `write_fields` asks of the object behind the result of an analysis, whichever analysis made it."""

from typing import Protocol, runtime_checkable

from fenicsuq.model import Batch, Index, Simulator
from fenicsuq.report.cell_maps import CellMaps


@runtime_checkable
class HasMaps(Protocol):
    def maps(self) -> CellMaps:
        """Each field's correlation with the output."""


class _OnLevel(Protocol):
    level: Index


class _FailingInputs(Protocol):
    def failing_sample(self, model: Simulator, index: Index) -> Batch: ...


@runtime_checkable
class HasFailure(Protocol):
    plan: _FailingInputs

    def failure(self) -> _OnLevel:
        """The most likely one."""
