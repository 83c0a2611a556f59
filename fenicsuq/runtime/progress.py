"""A line on standard error that says how a run is going."""

import os
import shutil
import sys
import time
from collections.abc import Callable

import numpy as np

from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.run import Run
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.terms import Term
from fenicsuq.notes import places
from fenicsuq.runtime.launch import TERMINAL_VARIABLE

_TERMINAL_SECONDS, _LOG_SECONDS, _SLOWEST_LOG_SECONDS = 0.1, 1.0, 60.0  # between lines; a log must stay short


class StatusLine:
    """Rewritten in place on a terminal; in a log, a new line now and then. By default only the first."""

    def __init__(self, show: bool | None):
        self._in_place = sys.stderr.isatty() or TERMINAL_VARIABLE in os.environ
        self.is_shown = self._in_place if show is None else show
        self._started = self._due = time.perf_counter()

    def draw(self, words: Callable[[], str], *, stays: bool = False) -> None:
        """Words that may stay for long are never skipped on a terminal."""
        now = time.perf_counter()
        if not self.is_shown or (now < self._due and not (stays and self._in_place)):
            return
        elapsed = now - self._started
        line = f"{elapsed:5.1f} s | {words()}"
        if self._in_place:
            self._due = now + _TERMINAL_SECONDS
            fitting = line[: shutil.get_terminal_size().columns - 1]
            print(f"\r\x1b[K{fitting}", end="", file=sys.stderr, flush=True)
        else:
            self._due = now + min(max(_LOG_SECONDS, elapsed / 5), _SLOWEST_LOG_SECONDS)
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.is_shown and self._in_place:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


class Progress:
    def __init__(self, run: Run, show: bool | None):
        self._run, self._line = run, StatusLine(show)
        self._show = self._line.is_shown
        self._error = "warming up"
        self._work = self._done = 0.0

    def begin_round(self, work: float) -> None:
        self._work, self._done = work, 0.0
        self._draw("setting up")

    def begin_set_up(self, term: Term) -> None:
        label = self._run.terms[term].label
        self._draw(f"setting up {self._place(term)}{f' ({label})' * bool(label)}", stays=True)

    def advance(self, block: Block, work: float) -> None:
        self._done += work
        if self._show:
            self._draw(f"{self._place(block.term)}, round {self._done / self._work:.0%} done")

    def _place(self, term: Term) -> str:
        return places([self._run.model.label(term.finest)])

    def observe(self, now: Assessment) -> None:
        if self._show and self._run.settings.has_tolerance:
            tolerance = self._run.settings.tolerance(now.value)
            worst = np.argmax(now.rmse / self._run.settings.goal(now.value))
            self._error = f"error {now.rmse[worst]:.2e}, aim {tolerance[worst]:.2e}"

    def close(self) -> None:
        self._line.close()

    def _draw(self, activity: str, *, stays: bool = False) -> None:
        terms = self._run.samples.values()
        self._line.draw(
            lambda: f"{self._error} | {sum(held.seen for held in terms):,} samples | {activity}", stays=stays
        )
