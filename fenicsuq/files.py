"""Writing a file whole or not at all, and never over a store."""

import errno
import os
import shutil
import sqlite3
import sys
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO

from fenicsuq.errors import InputError

_SQLITE_HEADER = b"SQLite format 3\0"
_STORE_COMPANIONS = ("-journal", "-wal", "-shm", "-lock")


@contextmanager
def writing(path: str | PathLike[str], mode: str = "wb", newline: str | None = None) -> Iterator[IO]:
    """A file that a user has named, open for bytes or, with mode "w", for text in UTF-8.

    It takes the place of any earlier one when the block ends without an error. Missing folders are made,
    links are followed and permissions are kept. A pipe, a device or standard output is written directly.
    """
    encoding = None if "b" in mode else "utf-8"
    try:
        require_no_store(path)
        if (stream := _open_stream(Path(path))) is not None:
            with os.fdopen(stream, mode, encoding=encoding, newline=newline) as file:
                yield file
            return
        with (
            replacing(Path(os.path.realpath(path))) as partial,
            partial.open(mode, encoding=encoding, newline=newline) as file,
        ):
            yield file
            file.flush()
            os.fsync(file)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def write_text(path: str | PathLike[str], text: str) -> None:
    with writing(path, "w") as file:
        file.write(text)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new file beside `path`, which is renamed to it if the block succeeds, and else removed."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.touch()
        if path.exists():
            if not os.access(path, os.W_OK):  # A rename would not ask.
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            with suppress(OSError):  # Some file systems have no permissions.
                shutil.copymode(path, partial)
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def require_no_store(path: str | PathLike[str]) -> None:
    """Refuses the name of a store, and the names of the journal and the locks that may lie beside one."""
    real = os.path.realpath(path)
    if _is_database(Path(real)):
        raise InputError(f"cannot write {path}: it is a store or another database; choose another name")
    for ending in _STORE_COMPANIONS:
        if real.endswith(ending) and _is_database(store := Path(real.removesuffix(ending))):
            raise InputError(f"cannot write {path}: the store {store} needs that name; choose another")


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    # SQLite is asked first, because to close the file ourselves would drop this process's lock on it.
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=0)) as database:
            database.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            return True
    with path.open("rb") as file:
        return file.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER


def _open_stream(path: Path) -> int | None:
    """A descriptor for what a rename must not replace, and None for an ordinary file."""
    if not path.exists():
        return None
    for descriptor, printed in ((1, sys.stdout), (2, sys.stderr)):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                printed.flush()
                return os.dup(descriptor)
    return None if path.is_file() else os.open(path, os.O_WRONLY)
