"""Digests of content, and a disk cache of arrays keyed by them."""

import hashlib
import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from filelock import FileLock

type Arrays = Mapping[str, np.ndarray]


def digest(*parts: Any) -> str:
    """A hash that is equal in every process, of arrays, nested containers and things with a stable repr."""
    state = hashlib.sha256()

    def add(part: Any) -> None:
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


def cached_arrays(kind: str, key: Any, compute: Callable[[], Arrays]) -> Arrays:
    """The arrays of `compute()`, made by one process and read by all that ask with the same key.

    `key` must hold everything that decides them, a version of the method included. A cache that is
    damaged, full or read-only costs time and nothing else.
    """
    path = cache_folder() / kind / f"{digest(key)}.npz"
    with ExitStack() as stack:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            # The system frees this lock when its holder dies, so a kill leaves nothing stale.
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
            return dict(stored)
        arrays = compute()
        partial = path.with_suffix(".partial")
        with suppress(OSError):
            with partial.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
            partial.replace(path)
        return arrays
