"""Samples and tables of levels as CSV and .npz files."""

import csv
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError
from fenicsuq.estimators.summary import Summary
from fenicsuq.estimators.terms import Term
from fenicsuq.files import writing
from fenicsuq.handle import behind
from fenicsuq.model import Array, Index

_PER_INDEX = ("label", "dofs", "samples", "failed", "seconds", "cost")
_PER_OUTPUT = ("mean", "variance", "kurtosis", "output_mean", "output_variance")


def write_levels(result: Summary, path: str | PathLike[str]) -> None:
    rows = result.indices
    if _is_npz(path):
        arrays = {name: np.array([getattr(row, name) or 0 for row in rows]) for name in _PER_INDEX[1:]}
        arrays |= {
            name: np.array([np.atleast_1d(getattr(row, name)) for row in rows]) for name in _PER_OUTPUT
        }
        _write_npz(
            result, path, index=[row.index for row in rows], label=[row.label for row in rows], **arrays
        )
        return
    lines = (
        [_key(row.index), *(getattr(row, name) for name in _PER_INDEX), output]
        + [np.atleast_1d(getattr(row, name))[column] for name in _PER_OUTPUT]
        for row in rows
        for column, output in enumerate(result.outputs)
    )
    _write_csv(path, ["index", *_PER_INDEX, "output", *_PER_OUTPUT], lines)


def write_samples(result: Summary, path: str | PathLike[str]) -> None:
    values = _all_values(result)
    if _is_npz(path):
        arrays: dict[str, ArrayLike] = {}
        for term, held in values.items():
            key = _key(term.finest)
            arrays |= {f"values_{key}": held, f"indices_{key}": term.indices, f"signs_{key}": term.signs}
        _write_npz(result, path, **arrays)
        return
    lines = (
        [_key(term.finest), sample, _key(index), sign, *held[member, sample].tolist()]
        for term, held in values.items()
        for sample in range(held.shape[1])
        for member, (index, sign) in enumerate(zip(term.indices, term.signs, strict=True))
    )
    weight = ["weight"] * behind(result).run.model.is_weighted
    _write_csv(path, ["index", "sample", "solved_on", "sign", *result.outputs, *weight], lines)


def _all_values(result: Summary) -> dict[Term, Array]:
    found = behind(result)
    held = {term: found.run.samples[term] for term in ([] if found.is_empty else found.mean.summands)}
    if any(samples.values.shape[1] < samples.seen for samples in held.values()):
        raise InputError("this run has more samples than stay in memory; run it with a store, and load that")
    return {term: samples.values for term, samples in held.items()}


def _key(index: Index) -> str:
    """With underscores, which no spreadsheet takes for a date or a decimal number."""
    return "_".join(map(str, index))


def _is_npz(path: str | PathLike[str]) -> bool:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".npz"):
        raise InputError(f"cannot tell the format of {path}; end its name with .csv or .npz")
    return suffix == ".npz"


def _write_npz(result: Summary, path: str | PathLike[str], **arrays: ArrayLike) -> None:
    with writing(path, "wb") as file:
        np.savez(file, allow_pickle=True, outputs=result.outputs, **arrays)


def _write_csv(path: str | PathLike[str], header: list[str], lines: Iterable[list[object]]) -> None:
    with writing(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, line) for line in lines)


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
