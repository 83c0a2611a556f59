"""How a round is cut into tasks, and how well they are dealt, against a simulated clock."""

import heapq

import numpy as np
import pytest

import fenicsuq as fq
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.terms import Term
from fenicsuq.model import simulator_of
from fenicsuq.runtime.dealer import Dealer, Pace
from fenicsuq.runtime.tasks import Task, split


def play(tasks, seconds, ranks, leader_computes):
    """The time that a round takes, if the leader hears nothing while it computes and recalls nothing."""
    pace, done, reports = Pace(), [], []
    dealer, free, now = Dealer(tasks, range(1, ranks), leader_computes, pace), [0.0] * ranks, 0.0

    def finish(task):
        pace.learn(Block(task.term, task.samples.start, np.zeros((1, 1, 1)), seconds[task]))
        done.append(task)

    while True:
        while reports and reports[0][0] <= now:
            _, rank, task = heapq.heappop(reports)
            dealer.settle(rank, True, [])
            finish(task)
        if not (dealer.has_tasks or dealer.is_waiting):
            break
        dealt, own = dealer.deal()
        for rank, task in ((rank, task) for rank, hand in dealt.items() for task in hand):
            free[rank] = max(free[rank], now) + seconds[task]
            heapq.heappush(reports, (free[rank], rank, task))
        now = now + seconds[own] if own else reports[0][0]
        if own:
            finish(own)
            pace.known_to_leader.add(own.term)
    assert sorted(done, key=seconds.get) == sorted(tasks, key=seconds.get)
    return now


@pytest.mark.parametrize(("ranks", "leader_computes"), [(2, True), (8, True), (64, True), (100, False)])
@pytest.mark.parametrize("costs", [(0.05, 0.05, 0.05), (5.0, 0.5, 0.05)])
def test_a_round_takes_little_longer_than_its_work_shared_evenly(ranks, leader_computes, costs):
    generator, seconds = np.random.default_rng(0), {}
    for level, (cost, count) in enumerate(zip(costs, (1.5, 10, 100), strict=True)):
        for sample in range(int(count * ranks)):
            seconds[Task(Term.plain((level,)), range(sample, sample + 1))] = cost * generator.uniform(
                0.7, 1.3
            )
    even = sum(seconds.values()) / (ranks - (not leader_computes))
    assert play(list(seconds), seconds, ranks, leader_computes) < 1.1 * even


def test_what_is_missing_of_a_long_round_is_cut_as_it_was():
    model, term = simulator_of(fq.FunctionModel(lambda index, xi: xi, 1, batch_size=4)), Term.plain((0,))
    tasks = list(split(model, term, range(7, 100_000), 100_000))
    assert [sample for task in tasks for sample in task.samples] == list(range(7, 100_000))
    assert len(tasks) < 100_000 / 4 / 7
    gap = range(tasks[1000].samples.start, tasks[2500].samples.start)
    assert list(split(model, term, gap, 100_000)) == tasks[1000:2500]


def test_a_task_of_several_batches_keeps_the_batch_size_and_the_failures(tmp_path):
    sizes = set()

    def f(index, xi):
        sizes.add(len(xi))
        if (xi > 3).any():
            raise ValueError
        return xi[:, 0]

    options = {"samples": 4096, "method": "mc", "skip_failures": True}
    cut = fq.estimate(fq.FunctionModel(f, 1, batch_size=2), store=tmp_path / "run.db", **options)
    assert sizes == {1, 2}
    whole = fq.estimate(fq.FunctionModel(lambda index, xi: np.where(xi > 3, np.nan, xi), 1), **options)
    assert cut.indices[0].failed == whole.indices[0].failed > 0
    assert cut.mean == fq.load(tmp_path / "run.db").mean == pytest.approx(whole.mean, abs=1e-14)
