"""Solves that fail: which of them may be counted or skipped, and how to find them within a batch."""

import traceback
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fenicsuq.errors import InputError, WrappedSampleError, require_choice
from fenicsuq.model import Array, Batch, Comm, Index, Simulator, output_names
from fenicsuq.notes import places
from fenicsuq.wrapper import columns_within, random_batch

LARGEST_OUTPUT = 1e70  # Its fourth power, which the kurtosis needs, is still finite.

FATAL = (InputError, MemoryError, WrappedSampleError)
"""These end a run as they are."""

PROGRAMMING_ERRORS = (
    *(NameError, AttributeError, TypeError, LookupError),
    *(ImportError, SyntaxError, NotImplementedError, RecursionError),
)
"""These say that the model's code is wrong, and nothing about the structure."""

NEVER_SKIPPED = "That is an error in the model's code, so it is never skipped or counted as a failed solve."

_ORDINARY_SAMPLES = 16  # If all fail, far more than half of all samples do.
_LISTED_OUTPUTS = 6


def describe(error: BaseException) -> str:
    return traceback.format_exception_only(error)[-1].strip()


def shown(inputs: Array) -> str:
    return f"Its inputs: {np.array2string(inputs, threshold=12, precision=6)}"


class OneOutput:
    """Solves a model for one of its outputs, where some solves may fail."""

    def __init__(self, model: Simulator, column: int):
        self._model, self._column = model, column
        self._solvable: set[Index] = set()

    def __call__(self, indices: Sequence[Index], batch: Batch) -> Array:
        """(indices, samples), NaN where the solver gave up or gave no usable number."""
        values = self._attempt(indices, batch)
        for index, own in zip(indices, values, strict=True):
            if index not in self._solvable and np.isnan(own).all():
                solve_an_ordinary_sample(self._model, index, batch.comm, self._column)
            self._solvable.add(index)
        return values

    def _attempt(self, indices: Sequence[Index], batch: Batch) -> Array:
        count, size = len(batch.xi), self._model.batch_size(indices[0]) or len(batch.xi)
        if count <= size:
            try:
                values = self._model.evaluate(indices, batch)[:, :, self._column]
                return np.where(np.abs(values) < LARGEST_OUTPUT, values, np.nan)
            except FATAL:
                raise
            except Exception as error:
                if batch.comm is not None:  # The other ranks may be waiting inside the model.
                    raise
                if count == 1 and isinstance(error, PROGRAMMING_ERRORS):
                    raise failure(self._model, indices, batch, "") from error
            if count == 1:  # One index may have failed alone.
                alone = [self._attempt([index], batch) for index in indices if len(indices) > 1]
                return np.vstack(alone or [np.full(1, np.nan)])
            size = -(-count // 2)
        return np.hstack([self._attempt(indices, batch.rows(start, size)) for start in range(0, count, size)])


def solve_an_ordinary_sample(
    model: Simulator, index: Index, comm: Comm | None = None, column: int | None = None
) -> Array:
    """The outputs of the first that solves. An index on which none does is broken, whatever it raises."""
    batch = replace(random_batch(model, index, _ORDINARY_SAMPLES, np.random.default_rng(0)), comm=comm)
    for row in range(_ORDINARY_SAMPLES):
        try:
            values = model.evaluate([index], batch.rows(row, 1))[0, 0]
            if column is None or abs(values[column]) < LARGEST_OUTPUT:
                return values
        except Exception as error:
            if isinstance(error, FATAL) or comm is not None:
                raise
            if isinstance(error, PROGRAMMING_ERRORS):
                raise failure(model, [index], batch.rows(row, 1), "") from error
    others = f"So did {_ORDINARY_SAMPLES - 1} other ordinary samples, so the model is at fault there."
    raise failure(model, [index], batch.rows(0, 1), others)


def choose_output(model: Simulator, output: str | None) -> tuple[int, str]:
    """The column and the name of one output. Counting the outputs takes one solve on the coarsest index."""
    values = solve_an_ordinary_sample(model, (0,) * len(model.max_index))
    names = output_names(model.output_names(), len(values))
    if output is None and len(names) > 1:
        listed = ", ".join(names) if len(names) <= _LISTED_OUTPUTS else f"{names[0]} to {names[-1]}"
        raise InputError(f"the model has {len(names)} outputs ({listed}); name one with output= or --output")
    if output is not None:
        require_choice("output", output, names)
    column = 0 if output is None else names.index(output)
    return column, names[column]


def failure(model: Simulator, indices: Sequence[Index], sample: Batch, cure: str) -> WrappedSampleError:
    """The error for one sample that failed. It is solved again, to learn why."""
    index, raised = indices[0], None
    try:
        usable = (np.abs(model.evaluate(indices, sample)[:, 0]) < LARGEST_OUTPUT).all(axis=1)
        index, cause = indices[int(usable.argmin())], "it returned no finite number"
    except Exception as error:
        raised, cause = error, describe(error)
    inputs = sample.xi[0, columns_within(model, index, indices[0])]
    cure = NEVER_SKIPPED if isinstance(raised, PROGRAMMING_ERRORS) else cure
    failed = WrappedSampleError(
        f"a solve on {places([index])} failed: {cause}\n{shown(inputs)}\n"
        f"To repeat it, give this error's .inputs and .index to fenicsuq.evaluate. {cure}".rstrip(),
        index,
        inputs=inputs,
    )
    failed.__cause__ = raised
    return failed
