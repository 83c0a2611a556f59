"""Running the readers that need a process of their own."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fenicsuq.cache import Arrays
from fenicsuq.errors import InputError
from fenicsuq.text_files import decode

_LIMIT = "FENICSUQ_MESH_SECONDS"
_SECONDS = 600  # enough to mesh or read millions of cells


def read_apart(library: str, request: object) -> Arrays:
    """The arrays that the script LIBRARY_process.py saves when it is fed `request`."""
    if not (seconds := os.environ.get(_LIMIT) or str(_SECONDS)).isdecimal():
        raise InputError(f"{_LIMIT} must be a whole number of seconds, not {seconds!r}")
    # A pipe for the messages would be held open by any program that a script starts.
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        script, target = Path(__file__).with_name(f"{library}_process.py"), Path(folder, "arrays.npz")
        command, given = [sys.executable, "-P", str(script), str(target)], json.dumps(request).encode()
        try:
            done = subprocess.run(
                command, input=given, stdout=subprocess.DEVNULL, stderr=log, timeout=int(seconds)
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{library} was stopped after {seconds} s; set {_LIMIT} to allow more") from None
        if done.returncode or not target.exists():
            log.seek(0)
            lines = decode(log.read()).strip().splitlines()
            has_spoken = done.returncode == 1 and lines
            raise InputError(lines[-1] if has_spoken else f"{library} crashed on it; try another format")
        with np.load(target) as stored:
            return unpacked(stored)


def packed(arrays: Arrays) -> Arrays:
    """For an archive, whose keys may not hold all that a name may."""
    return {"names": np.array(list(arrays))} | {f"arr_{n}": array for n, array in enumerate(arrays.values())}


def unpacked(stored: Arrays) -> Arrays:
    return {str(name): stored[f"arr_{n}"] for n, name in enumerate(stored["names"])}
