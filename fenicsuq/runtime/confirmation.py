"""Solving some stored samples again, since a model can change in ways that its fingerprint does not show."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fenicsuq.estimators.samples import Block, Samples
from fenicsuq.estimators.terms import Term
from fenicsuq.runtime.executor import Executor
from fenicsuq.runtime.tasks import Task

_SHARE_OF_SAMPLES, _MOST_SAMPLES = 0.02, 64  # of a term, about each of its two extremes
_SHARE_OF_TIME = 0.25  # of max_seconds, so that a short job is left time to advance

_SAME_DIGITS = 1e-6  # of an output's largest value; iterative solves on other ranks agree no further
_SHARE_OF_RANGE = 1e-3  # of an output; nonlinear solves on another processor may stop a step apart
_ZERO = 1e-14  # of the largest output, for those that are zero but for round-off


def extreme_samples(blocks: Iterable[Block], samples: Samples) -> list[Block]:
    """Each term's least and greatest sample, with some neighbours. A changed threshold shows there first."""
    chosen: dict[tuple[Term, int], tuple[float, Block]] = {}
    for block in blocks:
        if block.term.is_probe:
            continue
        held = samples[block.term]
        with np.errstate(all="ignore"):
            scores = (block.values[0] - held.finest.mean) / np.sqrt(held.finest.variance)
        count = int(np.clip(_SHARE_OF_SAMPLES * held.seen, 1, _MOST_SAMPLES))
        for sign in (-1, 1):
            reach = np.max(sign * scores, axis=1, where=np.isfinite(scores), initial=-np.inf)
            if (block.term, sign) not in chosen or reach.max() > chosen[block.term, sign][0]:
                chosen[block.term, sign] = (
                    reach.max(),
                    _rows(block, int(reach.argmax()) // count * count, count),
                )
    return list({(block.term, block.start): block for _, block in chosen.values()}.values())


def one_by_one(block: Block) -> Iterator[Block]:
    return (_rows(block, row, 1) for row in range(block.stop - block.start))


def _rows(block: Block, first: int, count: int) -> Block:
    values = block.values[:, first : first + count]
    seconds = block.seconds * values.shape[1] / block.values.shape[1]
    return Block(block.term, block.start + first, values, seconds)


def affordable(blocks: Sequence[Block], max_seconds: float | None) -> list[Block]:
    """The quickest, as far as the time limit has room for them, and always one."""
    ordered = sorted(blocks, key=lambda block: block.seconds)
    spent = np.cumsum([block.seconds for block in ordered])
    return ordered[: max(int(np.sum(spent <= _SHARE_OF_TIME * (max_seconds or np.inf))), 1)]


def require_reproduced(
    executor: Executor, blocks: Sequence[Block], tasks: Sequence[Task], doubt: str = ""
) -> int:
    """Refuse the store unless `tasks` give the values of `blocks`. Returns how many were compared.

    With a `doubt` about the fingerprint, nothing else vouches for the store, and the test is stricter.
    """
    solved: list[Block] = []
    if executor.compute(tasks, solved.append, is_new=False) == "interrupted":
        raise KeyboardInterrupt  # There is no estimate yet that is known to be this model's.
    again = {(one.term, one.start): one.values for block in solved for one in one_by_one(block)}
    for term in {block.term for block in blocks}:
        own = [one for block in blocks if block.term == term for one in one_by_one(block)]
        values = np.hstack([one.values for one in own])
        sizes = np.nan_to_num(np.abs(values)).max(axis=(0, 1))
        ranges = np.nan_to_num(np.fmax.reduce(values[0]) - np.fmin.reduce(values[0]))
        slack = _SAME_DIGITS * sizes + _ZERO * sizes.max() + (0 if doubt else _SHARE_OF_RANGE * ranges)
        for one in own:
            now = again.get((term, one.start), one.values)  # The time limit may have cut a task short.
            now = now if now.size else np.full_like(one.values, np.nan)  # It raised, and was skipped.
            if (
                now.shape != one.values.shape
                or not np.isclose(now, one.values, 0, slack, equal_nan=True).all()
            ):
                assert executor.store is not None
                cause = "its samples come out differently when solved again"
                raise executor.store.refusal(f"it {doubt}, and {cause}" if doubt else cause)
    return len(again)
