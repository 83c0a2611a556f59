"""Which rank gets which task of a round. The clock decides that, and so no digit may depend on it.

The leader answers nobody while it computes. So it first deals each worker enough to outlast its own task,
and at the end of a round it takes back what a slow worker has not begun.
"""

from collections import Counter, deque
from collections.abc import Iterable, Sequence

from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.terms import Term
from fenicsuq.runtime.tasks import Task

_RESERVE_SECONDS = 0.5
"""Of work that a worker holds against delays. More would leave gaps in the samples of a stopped run."""

_RESERVE_SHARE = 0.25  # of the leader's own task, whose time is known only roughly
_SET_UP_SECONDS = 10.0  # that the leader may need for a level that is new to it
_UNTIMED_SECONDS = 1.0  # a long guess, so that no rank is dealt many tasks of unknown length


class Pace:
    """What a run has learnt of how long its tasks take."""

    def __init__(self) -> None:
        self.seconds_a_sample: dict[Term, float] = {}
        self.longest_batch = 0.0
        self.known_to_leader: set[Term] = set()

    def learn(self, block: Block) -> None:
        latest = max(block.seconds, 1e-6) / block.values.shape[1]
        self.seconds_a_sample[block.term] = 0.75 * self.seconds_a_sample.get(block.term, latest) + latest / 4
        self.longest_batch = max(self.longest_batch, block.seconds)


class Dealer:
    def __init__(self, tasks: Sequence[Task], workers: Iterable[int], leader_computes: bool, pace: Pace):
        self._pace, self._leader_computes = pace, leader_computes
        self._hands: dict[int, deque[Task]] = {rank: deque() for rank in workers}
        self._idle = dict.fromkeys(self._hands)
        self._heard_from: set[int] = set()
        self._pool: deque[Task] = deque()
        self._pooled_samples: Counter[Term] = Counter()
        self._batch_sizes = {task.term: len(task.samples) for task in reversed(tasks)}
        self.put_back(tasks)

    @property
    def has_tasks(self) -> bool:
        return bool(self._pool)

    @property
    def is_waiting(self) -> bool:
        """Whether some worker still holds a task."""
        return len(self._idle) < len(self._hands)

    def deal(self) -> tuple[dict[int, list[Task]], Task | None]:
        """More tasks for the workers that need them, and one for the leader."""
        dealt: dict[int, list[Task]] = {}
        while self._idle and self._pool:
            rank = next(iter(self._idle))
            del self._idle[rank]
            self._give(rank, dealt)
        own = self._draw() if self._leader_computes and self._pool else None
        if self._pool:
            enough = self._enough_seconds(own)
            ranks = self._hands if own else self._heard_from.union(dealt)
            loads = {rank: sum(map(self._seconds, self._hands[rank])) for rank in ranks}
            while self._pool and (loads := {rank: load for rank, load in loads.items() if load < enough}):
                for rank in sorted(loads, key=loads.__getitem__)[: len(self._pool)]:
                    loads[rank] += self._seconds(self._give(rank, dealt))
        self._heard_from.clear()
        return dealt, own

    def settle(self, rank: int, has_finished: bool, returned: Sequence[Task]) -> None:
        """A worker may have finished its first task, and will not do some others."""
        hand = self._hands[rank]
        if has_finished:
            hand.popleft()
        if returned:
            gone = set(returned)
            hand = self._hands[rank] = deque(task for task in hand if task not in gone)
            self.put_back(returned)
        self._heard_from.add(rank)
        if not hand:
            self._idle[rank] = None

    def holding(self, least: int) -> list[int]:
        return [rank for rank, hand in self._hands.items() if len(hand) >= least]

    def overloaded(self) -> list[int]:
        """If a rank has nothing left to do: the workers with more than a task in hand and the next."""
        return self.holding(3) if not self._pool and (self._idle or self._leader_computes) else []

    def _enough_seconds(self, own: Task | None) -> float:
        rest = sum(count * self._seconds_a_sample(term) for term, count in self._pooled_samples.items())
        fair_share = rest / (len(self._hands) + 1)
        if own is None:
            return min(_RESERVE_SECONDS, fair_share)
        reserve = _RESERVE_SECONDS + _RESERVE_SHARE * self._seconds(own)
        if own.term in self._pace.seconds_a_sample and own.term not in self._pace.known_to_leader:
            reserve += _SET_UP_SECONDS
        return self._seconds(own) + min(reserve, fair_share)

    def _seconds(self, task: Task) -> float:
        return len(task.samples) * self._seconds_a_sample(task.term)

    def _seconds_a_sample(self, term: Term) -> float:
        """A term that has not been timed is most often a new finest one."""
        known = self._pace.seconds_a_sample.get(term)
        return known or (_UNTIMED_SECONDS + 2 * self._pace.longest_batch) / self._batch_sizes[term]

    def _give(self, rank: int, dealt: dict[int, list[Task]]) -> Task:
        task = self._draw()
        self._hands[rank].append(task)
        dealt.setdefault(rank, []).append(task)
        return task

    def _draw(self) -> Task:
        task = self._pool.popleft()
        self._pooled_samples[task.term] -= len(task.samples)
        return task

    def put_back(self, tasks: Sequence[Task]) -> None:
        self._pool.extendleft(reversed(tasks))
        for task in tasks:
            self._pooled_samples[task.term] += len(task.samples)
