"""The messages of a team of ranks: what the leader orders, and what a worker reports."""

from collections.abc import Sequence
from typing import NamedTuple

from fenicsuq.estimators.samples import Block
from fenicsuq.runtime.tasks import Task


class Assignment(NamedTuple):
    tasks: Sequence[Task]
    group_size: int


class Recall(NamedTuple):
    """Give back all tasks but the next `keep`."""

    keep: int


class FormGroups(NamedTuple):
    size: int


class End: ...


class Report(NamedTuple):
    finished: Sequence[Block] | None = None
    """The blocks of the first task in the worker's hand, if it is done with that."""

    returned: Sequence[Task] = ()
    answers_recall: bool = False
    interrupted: bool = False
    error: BaseException | None = None
