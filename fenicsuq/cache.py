"""Digests of content, and a disk cache of arrays and machine code keyed by them."""

import fcntl
import hashlib
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import platformdirs

from fenicsuq.files import replacing

type Arrays = Mapping[str, np.ndarray]

_MOST_BYTES_OF_A_KIND = 4e9
_LEAST_BYTES_TO_MAP = 1e6


def digest(*parts: object) -> str:
    """A hash that is equal in every process, of arrays, nested containers and things with a stable repr."""
    state = hashlib.sha256()

    def add(part: object) -> None:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(part.tobytes())
        elif isinstance(part, Mapping):
            add(sorted(part.items(), key=lambda item: repr(item[0])))
        elif isinstance(part, list | tuple):
            state.update(f"[{len(part)}".encode())
            for item in part:
                add(item)
        else:
            state.update(f"{part.item() if isinstance(part, np.generic) else part!r},".encode())

    add(parts)
    return state.hexdigest()[:32]


def cache_folder() -> Path:
    return Path(os.environ.get("FENICSUQ_CACHE") or platformdirs.user_cache_dir("fenicsuq"))


def cached_arrays(kind: str, key: object, compute: Callable[[], Arrays]) -> Arrays:
    """The arrays of `compute()`, made by one process and read by all that ask with the same key.

    `key` must hold everything that decides them, a version of the method included. A cache that is
    damaged, full or read-only costs time and nothing else.
    """

    def read(path: Path) -> Arrays:
        with np.load(path) as stored:
            return dict(stored)

    def write(file: BinaryIO, arrays: Arrays) -> None:
        np.savez(file, allow_pickle=False, **arrays)

    return _cached(cache_folder() / kind / f"{digest(key)}.npz", compute, read, write)


def cached_array(kind: str, key: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """As `cached_arrays`, for one large array of doubles. It is mapped, so that ranks share its memory."""

    def checksum(array: np.ndarray) -> bytes:
        return array.view(np.uint64).sum().tobytes()

    def read(path: Path) -> np.ndarray:
        array = np.load(path, mmap_mode="c")
        if np.fromfile(path, np.uint8, offset=array.offset + array.nbytes).tobytes() != checksum(array):
            raise ValueError(f"{path} is damaged")
        # A mapping holds a file open, and a process may have only so many.
        return np.array(array) if array.nbytes < _LEAST_BYTES_TO_MAP else np.asarray(array)

    def write(file: BinaryIO, array: np.ndarray) -> None:
        np.save(file, array, allow_pickle=False)
        file.write(checksum(array))

    return _cached(cache_folder() / kind / f"{digest(key)}.npy", compute, read, write)


def kept_bytes(kind: str, key: object) -> bytes | None:
    """What `keep_bytes` was given for the key, unless it is missing or damaged."""
    path, size = _bytes_path(kind, key), hashlib.sha256().digest_size
    try:
        content = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return content[size:] if content[:size] == hashlib.sha256(content[size:]).digest() else None


def keep_bytes(kind: str, key: object, content: bytes) -> None:
    """Processes may race for a key. Where the cache cannot be written, nothing happens."""
    _put(_bytes_path(kind, key), lambda file: file.write(hashlib.sha256(content).digest() + content))


def _bytes_path(kind: str, key: object) -> Path:
    return cache_folder() / kind / f"{digest(key)}.bin"


def _cached[T](
    path: Path, compute: Callable[[], T], read: Callable[[Path], T], write: Callable[[BinaryIO, T], None]
) -> T:
    with ExitStack() as stack:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(system_lock(path.with_suffix(".lock")))
            os.utime(path)
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
            return read(path)
        content = compute()
        _put(path, lambda file: write(file, content))
        return content


@contextmanager
def system_lock(path: Path) -> Iterator[None]:
    """Waits for it. Raises OSError on a file system that is read-only or has no locks.

    The system frees it when its holder dies. FileLock would fall back on a marker, which a kill leaves stale.
    """
    with path.open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # Closing would not do, if a forked child has the file too.


def _put(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Whole or not at all, with a lock or without."""
    with suppress(OSError):
        with replacing(path) as partial, partial.open("wb") as file:
            write(file)
        _drop_longest_unused(path.parent)


def _drop_longest_unused(folder: Path) -> None:
    total = 0
    files = {path: path.stat() for path in folder.iterdir() if path.suffix != ".lock"}
    for path in sorted(files, key=lambda path: -files[path].st_mtime):
        total += files[path].st_size
        if total > _MOST_BYTES_OF_A_KIND:
            path.unlink()
