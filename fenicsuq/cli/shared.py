"""What several subcommands need: their options as arguments, and their answers as text, JSON and pictures."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fenicsuq.errors import InputError, require_choice
from fenicsuq.files import require_no_store, writing
from fenicsuq.outcome import Outcome
from fenicsuq.runtime.launch import is_first_rank
from fenicsuq.sampling.lattice import Lattice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DONE, SHORT = 0, 3
_PICTURES = (".png", ".svg", ".pdf", ".jpg")


def require_outputs(options: Namespace, *others: str | None) -> None:
    """Before a run, so that a slip costs neither the run nor its store."""
    if options.plot:
        require_choice("kind of picture", Path(options.plot).suffix.lower(), _PICTURES)
    for path in filter(None, (options.plot, options.report, *others)):
        if options.store and Path(path).resolve() == Path(options.store).resolve():
            raise InputError(f"{path} is the store itself; choose another name")
        require_no_store(path)


def save_picture(figure: "Figure", path: str) -> None:
    with writing(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
    print(f"Wrote {path}", file=sys.stderr)


def given_options(options: Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names.split() if getattr(options, name) is not None}


def run_options(options: Namespace) -> dict[str, Any]:
    """Those that a mean and the analyses share."""
    given = given_options(options, "tol rtol output index index_set growth warmup cost control_variate")
    given |= given_options(options, "max_seconds max_samples store ranks_per_sample")
    return given | sampling_options(options) | {"progress": not options.quiet}


def common_record(result: Outcome) -> dict[str, object]:
    return {
        name: getattr(result, name)
        for name in ["value", "error", "converged", "message", "notes", "cost", "seconds"]
    }


def sampling_options(options: Namespace) -> dict[str, Any]:
    given = given_options(options, "method points shifts seed")
    if options.generating_vector:
        require_choice("point set for a generating vector", options.points or "lattice", ["lattice", "tent"])
        given["points"] = Lattice(options.generating_vector, tent=options.points == "tent")
    return given


@contextmanager
def model_output_aside() -> Iterator[None]:
    """What a model or a C library prints goes to standard error, so that standard output is the answer."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def show(options: Namespace, record: Mapping[str, object], readable: object) -> None:
    if is_first_rank():
        print(json.dumps(_json_value(record), allow_nan=False) if options.json else readable, flush=True)


def _json_value(value: object) -> object:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
