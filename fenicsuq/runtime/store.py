"""The sample store: one SQLite file, in the format of docs/store.md."""

import json
import platform
import sqlite3
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from fenicsuq.errors import InputError, StoreError
from fenicsuq.estimators.index_sets import is_within
from fenicsuq.estimators.run import Run
from fenicsuq.estimators.samples import Block
from fenicsuq.estimators.settings import Settings
from fenicsuq.estimators.terms import Term
from fenicsuq.fingerprints.digests import as_fingerprint
from fenicsuq.model import Index, Simulator
from fenicsuq.notes import places
from fenicsuq.runtime import run_format
from fenicsuq.runtime.locks import lock_file_if_needed
from fenicsuq.runtime.recognition import Likeness, likeness

FORMAT = 3
"""Formats 1 and 2 lack parts of it, and are read as they are."""

_APPLICATION_ID = int.from_bytes(b"FqUQ")
_SCHEMA = (
    "CREATE TABLE run (state TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE batches (indices TEXT NOT NULL, start INTEGER NOT NULL, samples INTEGER NOT NULL, "
    "seconds REAL NOT NULL, outputs BLOB NOT NULL, checksum INTEGER NOT NULL)",
)
_SAME_ON_RESUME = ("seed", "method", "points", "shifts", "index_set")

# Quick batches share a commit, so that the disk takes a small share of the time.
_WORK_PER_COMMIT = 30
_LONGEST_UNCOMMITTED_SECONDS = 0.25


class Store:
    """A store that is to be written stays locked until it is closed, or its process dies."""

    def __init__(self, path: str | PathLike[str], *, write: bool):
        self.path = Path(path)
        self._fingerprint = ""
        self._index_fingerprint: Callable[[Index], str] = lambda index: ""
        self._commit_due = 0.0
        self._pilot_rows: dict[str, list[list[Any]]] | None = None
        self.doubt = ""
        """Why its fingerprints could not be compared, if so."""
        if self.path.is_dir() or not (self.path.parent.is_dir() if write else self.path.exists()):
            problem = "is a folder" if self.path.is_dir() else "has no folder" if write else "does not exist"
            raise InputError(f"the store {path} {problem}; check the path")
        with ExitStack() as stack, self._refusing():
            has_lock_file = stack.enter_context(lock_file_if_needed(self.path))
            options = f"mode={'rwc' if write else 'rw'}{'&vfs=unix-none' if has_lock_file else ''}"
            address = f"{self.path.absolute().as_uri()}?{options}"
            self._db = sqlite3.connect(address, uri=True, timeout=1.0, isolation_level=None)
            stack.callback(self._db.close)
            self._db.execute("PRAGMA trusted_schema = OFF")
            self._db.execute("BEGIN EXCLUSIVE" if write else "BEGIN")
            # Only now: two runs that started together would each keep a shared lock, and refuse each other.
            self._db.execute(f"PRAGMA locking_mode = {'EXCLUSIVE' if write else 'NORMAL'}")
            self._is_new = self._check_format()
            self._close = stack.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self.commit()
        except StoreError:
            if kind is None:
                raise
        finally:
            self._close()

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (sqlite3.Error, ValueError, KeyError, TypeError, AttributeError) as error:
            damaged = f"is damaged ({error}); restore it from a copy, or choose a new file"
            cause = {
                sqlite3.SQLITE_BUSY: "is in use by another run; wait for that to end, or choose another file",
                sqlite3.SQLITE_NOTADB: "is damaged or no store at all; choose another file",
                sqlite3.SQLITE_CANTOPEN: "cannot be opened; check its permissions",
                sqlite3.SQLITE_READONLY: "cannot be written; check its permissions",
                sqlite3.SQLITE_FULL: "cannot be used, because its disk is full; make room",
                sqlite3.SQLITE_IOERR: f"cannot be read or locked there ({error}); copy it to another disk",
            }.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, damaged)
            raise InputError(f"the store {self.path} {cause}") from None

    def _check_format(self) -> bool:
        """Whether the file is still empty."""
        application, version = (self._one(f"PRAGMA {name}")[0] for name in ("application_id", "user_version"))
        # SQLite has known the newer name of this table, sqlite_schema, only since 3.33.
        schema = tuple(sql for (sql,) in self._db.execute("SELECT sql FROM sqlite_master ORDER BY rowid"))
        if not (application or version or schema):
            return True
        if application != _APPLICATION_ID:
            raise InputError(
                f"{self.path} is a database of another program, not a store; choose another file"
            )
        if version > FORMAT:
            raise InputError(
                f"the store {self.path} has the newer format {version}, not {FORMAT}; upgrade fenicsuq"
            )
        # Views and triggers are code, so a file with any is not read.
        if version < 1 or schema != _SCHEMA or self._one("PRAGMA quick_check") != ("ok",):
            raise ValueError("its tables are not as they were written")
        return False

    def _one(self, query: str) -> Any:
        return self._db.execute(query).fetchone()

    def _state(self) -> dict[str, Any]:
        text, checksum = self._one("SELECT state, checksum FROM run")
        if zlib.crc32(text.encode()) != checksum:
            raise ValueError("its settings fail their checksum")
        return json.loads(text)

    def load(self, kept_bytes: float) -> Run:
        if self._is_new:
            raise InputError(f"the store {self.path} is empty; start a run with it first")
        with self._refusing():
            run = run_format.decode(self._state(), kept_bytes)
            for block in self.blocks(run):
                run.samples.add(block)
        return run

    def settings(self) -> Settings | None:
        """Those of its run, or None if that has not begun."""
        with self._refusing():
            run = None if self._is_new else run_format.decode(self._state(), 0)
        return run.settings if run and run.terms else None

    def analysis(self) -> str | None:
        """The `Simulator.analysis` of its run, or None if it is still empty."""
        with self._refusing():
            return None if self._is_new else self._state()["model"].get("analysis", "")

    def claim(self, model: Simulator) -> None:
        """Refuse the store if its fingerprint is another model's. What is saved from now on is this one's."""
        self._fingerprint, self._index_fingerprint = model.fingerprint(), model.index_fingerprint
        if not self._is_new:
            with self._refusing():
                state = self._state()
                parts = f"the forms, mesh, fields or parameters of its {state['model']['name']!r} differ"
                self._compare(state, state["fingerprint"], self._fingerprint, parts)

    def resume(self, run: Run, model: Simulator) -> None:
        """Give a new run the stored plan and samples, if they are its own."""
        self.claim(model)
        if self._is_new:
            return
        with self._refusing():
            state = self._state()
            if not (stored := run_format.decode(state, 0)).terms:  # It holds a pilot alone.
                return
            self._require_same_run(stored, run)
            for index, then in state["index_fingerprints"]:
                parts = f"its mesh, degree or problem on {places([index])} differs"
                self._compare(state, then, self._index_fingerprint(tuple(index)), parts)
            run.plan, run.terms, run.findings = stored.plan, stored.terms, stored.findings
        for block in self.blocks(run):
            run.samples.add(block)

    def _compare(self, state: dict[str, Any], stored: str, present: str, difference: str) -> None:
        python = state["environment"]["python"]
        is_same_python = python == platform.python_version()
        found = likeness(stored, present, is_portable=state.get("portable"), is_same_python=is_same_python)
        if found is Likeness.OTHER:
            raise self.refusal(difference)
        if found is Likeness.UNKNOWN:
            self.doubt = (
                f"was written under Python {python}, and its fingerprint of the code cannot be compared"
            )

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"the store {self.path} belongs to another model: {difference}; "
            "undo the change, or choose a new file"
        )

    def _require_same_run(self, stored: Run, run: Run) -> None:
        for name in _SAME_ON_RESUME:
            if (then := getattr(stored.settings, name)) != (now := getattr(run.settings, name)):
                raise InputError(
                    f"the store {self.path} has {name} {then}, not {now}; use the same, or a new file"
                )
        used, limit = [term.finest for term in stored.terms], run.model.max_index
        if not all(len(index) == len(limit) and is_within(index, limit) for index in used):
            raise InputError(f"the store {self.path} was made with more levels; use as many, or a new file")

    def blocks(self, run: Run) -> Iterator[Block]:
        """The samples of the run."""
        terms = {_key(term): term for term in run.terms}
        with self._refusing():
            for key, *row in self._rows(of_pilot=False):
                yield _block(terms[key], *row)

    def pilot_blocks(self, pilot: str, term: Term) -> list[Block]:
        """What earlier calls have solved of the request of a pilot that has this digest."""
        with self._refusing():
            if self._pilot_rows is None:
                self._pilot_rows = defaultdict(list)
                for key, *row in () if self._is_new else self._rows(of_pilot=True):
                    self._pilot_rows[key].append(row)
            return [_block(term, *row) for row in self._pilot_rows.get(_key(term, pilot), ())]

    def _rows(self, *, of_pilot: bool) -> Iterator[list[Any]]:
        query = (
            "SELECT indices, start, samples, seconds, outputs, checksum FROM batches "
            "WHERE (indices LIKE '{\"pilot\"%') = ? ORDER BY rowid"
        )
        for key, start, count, seconds, outputs, checksum in self._db.execute(query, (of_pilot,)):
            if _checksum(key, start, count, outputs) != checksum:
                raise ValueError("a batch of samples fails its checksum")
            yield [key, start, count, seconds, outputs]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            if not self._db.in_transaction:
                self._db.execute("BEGIN")
            yield
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                self._db.rollback()
            raise StoreError(
                f"cannot write to the store {self.path} ({error}); the disk may be full. The earlier "
                "samples are intact: make room, and the same command resumes"
            ) from None

    def save(self, run: Run) -> None:
        """Replace the state of the run. It is committed no later than the batches that follow it."""
        state = {"fingerprint": self._fingerprint, **run_format.encode(run)}
        indices = sorted({index for term in run.plan.counts for index in term.indices})
        state["index_fingerprints"] = [(index, self._index_fingerprint(index)) for index in indices]
        known_by = [self._fingerprint, *map(self._index_fingerprint, indices)]
        state["portable"] = all(as_fingerprint(text).is_portable for text in known_by)
        text = json.dumps(state, default=lambda number: number.item())
        with self._writing():
            if self._is_new:
                self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                for table in _SCHEMA:
                    self._db.execute(table)
                self._is_new = False
            self._db.execute(f"PRAGMA user_version = {FORMAT}")
            self._db.execute("DELETE FROM run")
            self._db.execute("INSERT INTO run VALUES (?, ?)", (text, zlib.crc32(text.encode())))

    def add(self, block: Block, pilot: str = "") -> None:
        place = _key(block.term, pilot), block.start, block.stop - block.start
        outputs = block.values.astype("<f8", copy=False).tobytes()
        with self._writing():
            row = (*place, block.seconds, outputs, _checksum(*place, outputs))
            self._db.execute("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)", row)
        if time.perf_counter() >= self._commit_due:
            self.commit()

    def commit(self) -> None:
        if self._is_new:
            return
        started = time.perf_counter()
        with self._writing():
            self._db.execute("COMMIT")
        now = time.perf_counter()
        self._commit_due = now + min(_WORK_PER_COMMIT * (now - started), _LONGEST_UNCOMMITTED_SECONDS)


def _key(term: Term, pilot: str = "") -> str:
    if pilot:
        return json.dumps({"pilot": pilot, "indices": term.indices})
    return json.dumps({"indices": term.indices, "probe": term.probe} if term.is_probe else term.indices)


def _block(term: Term, start: int, count: int, seconds: float, outputs: bytes) -> Block:
    return Block(term, start, np.frombuffer(outputs, "<f8").reshape(len(term.indices), count, -1), seconds)


def _checksum(indices: str, start: int, samples: int, outputs: bytes) -> int:
    return zlib.crc32(outputs, zlib.crc32(f"{indices} {start} {samples}".encode()))
