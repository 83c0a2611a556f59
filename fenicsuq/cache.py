"""Digests of content, and a disk cache of arrays and machine code keyed by them.

An entry is a line of JSON with the layout of its arrays, their bytes, and a checksum of its name and of all
that. Nothing in it is believed before the checksum has been compared, so any damage is a plain miss.
"""

import fcntl
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import platformdirs

from fenicsuq.files import replacing

type Arrays = Mapping[str, np.ndarray]

_MOST_BYTES_OF_A_KIND = 4e9  # holds several of the largest models
_LEAST_BYTES_TO_MAP = 1e6  # A mapping holds a file open, and a process may have only so many.
_ALIGNMENT = 64  # bytes of a cache line
_PAGE = 4096  # bytes that a disk loses or misplaces together
_CHECKSUM_BYTES = 32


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


def cached_arrays(kind: str, key: object, compute: Callable[[], Arrays], *, share: bool = False) -> Arrays:
    """The arrays of `compute()`, made by one process and read by all that ask with the same key.

    `key` must hold everything that decides them, a version of the method included. With `share`, large
    ones are mapped, so that ranks share their memory. A cache that is damaged, full or read-only costs
    time and nothing else.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(_locked(_path(kind, key)))
        if (arrays := read_entry(kind, key, share=share)) is None:
            write_entry(kind, key, arrays := compute())
        return arrays


def cached_array(kind: str, key: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """As `cached_arrays`, for one large array whose memory the ranks share."""
    return cached_arrays(kind, key, lambda: {"array": compute()}, share=True)["array"]


def read_entry(kind: str, key: object, *, share: bool = False) -> Arrays | None:
    """What `write_entry` was given for the key, unless it is missing or damaged."""
    path = _path(kind, key)
    with suppress(OSError):
        os.utime(path)
    try:
        with path.open("rb") as file:
            is_mapped = share and os.fstat(file.fileno()).st_size >= _LEAST_BYTES_TO_MAP
            content = np.memmap(file, mode="c") if is_mapped else np.fromfile(file, np.uint8)
            if content[-_CHECKSUM_BYTES:].tobytes() != _checksum(path, content[:-_CHECKSUM_BYTES]):
                return None
            file.seek(0)
            layout, start = json.loads(file.readline()), file.tell()
    except OSError:
        return None
    arrays = {}
    for name, dtype, shape, order in layout:
        start += -start % _ALIGNMENT
        arrays[name] = np.ndarray(shape, dtype, content, start, order=order)
        start += arrays[name].nbytes
    return arrays


def write_entry(kind: str, key: object, arrays: Arrays) -> None:
    """Processes may write one key at once. Where the cache cannot be written, nothing happens."""
    path, arrays = _path(kind, key), {name: np.asarray(array) for name, array in arrays.items()}
    layout = [(name, a.dtype.str, a.shape, "F" if np.isfortran(a) else "C") for name, a in arrays.items()]
    with suppress(OSError):
        with replacing(path) as partial, partial.open("r+b") as file:
            file.write(f"{json.dumps(layout)}\n".encode())
            for array in arrays.values():
                file.write(bytes(-file.tell() % _ALIGNMENT))
                file.write(array.ravel("A").view(np.uint8).data)
            file.flush()
            file.write(_checksum(path, np.memmap(partial, mode="r")))
        _drop_longest_unused(path.parent)


@contextmanager
def build_folder(kind: str, key: object) -> Iterator[Path]:
    """A folder for another program's shared libraries, which no other process is using.

    It is as the last block that succeeded left it, or else empty.
    """
    folder = _path(kind, key).with_suffix("")

    def contents() -> bytes:
        files = sorted(path for path in folder.iterdir() if path.name != "checksum")
        libraries = [np.fromfile(path, np.uint8) for path in files if path.suffix == ".so"]
        return digest([path.name for path in files], libraries).encode()

    with ExitStack() as stack:
        is_locked, is_sound = False, False
        with suppress(OSError):
            stack.enter_context(_locked(folder))
            is_locked = True
        with suppress(OSError):
            is_sound = (folder / "checksum").read_bytes() == contents()
        if is_locked and not is_sound:
            shutil.rmtree(folder, ignore_errors=True)
        # A read-only cache serves what it has, and the rest costs time and nothing else.
        if not is_sound and (not is_locked or folder.exists()):
            yield Path(stack.enter_context(tempfile.TemporaryDirectory()))
            return
        before = set(folder.glob("*"))
        yield folder
        if set(folder.glob("*")) != before:
            with suppress(OSError):
                (folder / "checksum").write_bytes(contents())


def _path(kind: str, key: object) -> Path:
    return cache_folder() / kind / f"{digest(key)}.entry"


def _checksum(path: Path, content: np.ndarray) -> bytes:
    """A digest of the sum of each page, since a digest of the bytes would take longer than reading them."""
    whole = len(content) - len(content) % _PAGE
    sums = content[:whole].view(np.uint64).reshape(-1, _PAGE // 8).sum(axis=1)
    return digest(path.name, sums, content[whole:]).encode()


@contextmanager
def _locked(entry: Path) -> Iterator[None]:
    """Waits for it. Raises OSError on a file system that is read-only or has no locks.

    The system frees it when its holder dies. FileLock would fall back on a marker, which a kill leaves stale.
    """
    entry.parent.mkdir(parents=True, exist_ok=True)
    with entry.with_suffix(".lock").open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # Closing would not do, if a forked child has the file too.


def _drop_longest_unused(folder: Path) -> None:
    total = 0
    files = {path: path.stat() for path in folder.iterdir() if path.suffix != ".lock"}
    for path in sorted(files, key=lambda path: -files[path].st_mtime):
        total += files[path].st_size
        if total > _MOST_BYTES_OF_A_KIND:
            path.unlink()
