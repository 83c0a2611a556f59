"""A model as a plain function of its inputs, for other libraries to drive."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError, SampleError, require_count
from fenicsuq.estimators.settings import choose_index
from fenicsuq.failed_solves import FATAL, NEVER_SKIPPED, PROGRAMMING_ERRORS, describe
from fenicsuq.model import Array, Batch, Comm, Index, Model, Simulator, output_names, simulator_of
from fenicsuq.notes import places


def input_count(model: Model, index: Sequence[int] | int | None = None) -> int:
    """How many random inputs a model has, which is the width of `xi` in `evaluate`.

    Args:
        model: from `ufl_model`, `FunctionModel` or `built_in`.
        index: by default the finest, which has the most.
    """
    return simulator_of(model).dimension(
        choose_index(model.max_index if index is None else index, model.max_index)
    )


def evaluate(
    model: Model,
    xi: ArrayLike,
    index: Sequence[int] | int | None = None,
    *,
    seed: int | None = None,
    skip_failures: bool = False,
    comm: Comm | None = None,
) -> Array:
    """The outputs (n, outputs) for the inputs `xi` (n, inputs), in the order of the names that `solve` gives.

    Many rows at a time are far faster than one by one. One row, (inputs,), gives (outputs,).

    Args:
        model: from `ufl_model`, `FunctionModel` or `built_in`.
        xi: values of the model's inputs, which are standard normal unless the model says otherwise.
        index: by default the finest. A coarser one with fewer inputs takes `xi` of its own width.
        seed: for the noise that a grid or a nugget needs besides `xi`. Row i always gets the same noise.
        skip_failures: give NaN for a row that fails, in place of a `SampleError`.
        comm: ranks that all make this call, and share the rows. By default this rank does them all.
    """
    simulator = simulator_of(model)
    chosen = choose_index(model.max_index if index is None else index, model.max_index)
    inputs = _checked(xi, simulator.dimension(chosen))
    if seed is not None:
        require_count("seed", seed, least=0)
    rows, size = np.atleast_2d(inputs), simulator.batch_size(chosen) or max(len(np.atleast_2d(inputs)), 1)
    batches = [range(start, min(start + size, len(rows))) for start in range(0, len(rows), size)]
    found: dict[int, Array | Exception] = {}
    for batch in batches if comm is None else batches[comm.rank :: comm.size]:
        found |= _solved(simulator, chosen, rows, batch, seed)
    found = (
        found if comm is None else {row: one for part in comm.allgather(found) for row, one in part.items()}
    )
    widths = [one.shape[1] for one in found.values() if isinstance(one, np.ndarray)]
    outputs = np.full(
        (len(rows), len(output_names(simulator.output_names(), max(widths, default=0)))), np.nan
    )
    for row, one in sorted(found.items()):
        if isinstance(one, FATAL):
            raise one
        if isinstance(one, np.ndarray):
            outputs[row : row + len(one)] = one
    for row in np.flatnonzero(~np.isfinite(outputs).all(axis=1)).tolist():
        error = raised if isinstance(raised := found.get(row), Exception) else None
        if not skip_failures or isinstance(error, PROGRAMMING_ERRORS):
            cause = describe(error) if error else "its outputs are not finite"
            message = (
                f"row {row} of xi failed on {places([chosen])}: {cause}"
                + f"\n{NEVER_SKIPPED}" * skip_failures
            )
            raise SampleError(message, chosen, row, rows[row]) from error
    return outputs if inputs.ndim == 2 else outputs[0]


def _checked(xi: ArrayLike, count: int) -> Array:
    try:
        inputs = np.array(xi, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"xi must be an array of numbers, with a row of {count} for each sample") from None
    if inputs.ndim not in (1, 2) or inputs.shape[-1] != count:
        raise InputError(
            f"the model has {count} inputs there, so xi must be (n, {count}), not {inputs.shape}"
        )
    if not np.isfinite(inputs).all():
        raise InputError("xi must be finite; a uniform point of exactly 0 or 1 has no normal counterpart")
    return inputs


def _solved(
    model: Simulator, index: Index, xi: Array, rows: range, seed: int | None
) -> dict[int, Array | Exception]:
    """By the first row: outputs, or what was raised. If a batch raises, its rows are tried one by one."""

    def noise(row: int) -> np.random.Generator:
        if seed is None:
            raise InputError("a field on a grid, or a nugget, needs noise besides xi; give evaluate a seed=")
        return np.random.default_rng([seed, rows[row]])

    try:
        return {rows.start: model.evaluate([index], Batch(xi[rows.start : rows.stop], noise))[0]}
    except Exception as error:
        if len(rows) == 1 or isinstance(error, FATAL):
            return {rows.start: error}
    return {row: _solved(model, index, xi, range(row, row + 1), seed)[row] for row in rows}
