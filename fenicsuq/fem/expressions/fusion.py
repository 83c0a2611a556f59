"""Many NumPy operations on arrays of samples as one compiled loop, which keeps no array in between."""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from fenicsuq.fem.expressions.machine_code import compile_loop, write_loop
from fenicsuq.fem.expressions.tracing import Term, Trace, as_term
from fenicsuq.linalg import LANES
from fenicsuq.model import Array

type Step = tuple[int, Callable[..., Array], list[int]]
"""The slot of a result, its function, and the slots of the operands."""


class FusedSteps:
    """`slots` hold what is known already. The results in `pointwise` slots can vary within a cell.

    Arrays are (samples, entities, points). The largest inputs should lie in memory in the order of `axes`.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        slots: Sequence[Array | float | None],
        results: Sequence[int],
        pointwise: Collection[int],
        axes: tuple[int, int, int],
    ):
        self._axes, self._back = axes, np.argsort(axes).tolist()
        trace, terms = Trace(), dict[int, Term]()
        self._inputs: list[int] = []
        for slot, function, operands in steps:
            for operand in (operand for operand in operands if operand not in terms):
                if (known := slots[operand]) is None or np.ndim(known):
                    terms[operand] = trace.input(f"slot {operand}", 0)
                    self._inputs.append(operand)
                else:  # A product with a plain zero would be dropped, although its other factor may be NaN.
                    terms[operand] = as_term(known) or trace.record("frozen", 0.0)
            with np.errstate(all="ignore"):
                terms[slot] = as_term(function(*(terms[operand] for operand in operands)))
        self._outputs = {slot: slot in pointwise for slot, _, _ in steps if slot in results}
        inputs = {f"slot {slot}": 1 for slot in self._inputs}
        self._loop = compile_loop(
            write_loop(inputs, {f"slot {slot}": [terms[slot]] for slot in self._outputs})
        )

    def run(self, slots: list) -> None:
        """Fill the slots of the results."""
        shape = np.broadcast_shapes(*(slots[slot].shape for slot in self._inputs))
        size, inputs = math.prod(shape), (_in_blocks(slots[slot], shape, self._axes) for slot in self._inputs)
        outputs = np.empty((len(self._outputs), -(-size // LANES), LANES))
        self._loop(*inputs, *outputs)
        for (slot, is_pointwise), blocks in zip(self._outputs.items(), outputs, strict=True):
            output = blocks.ravel()[:size].reshape([shape[axis] for axis in self._axes])
            slots[slot] = output.transpose(self._back)[:, :, : None if is_pointwise else 1]


def _in_blocks(array: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    """(blocks, LANES): the array spread to `shape`, in the order of `axes`."""
    spread = array if array.shape == shape else np.broadcast_to(array, shape)
    numbers = spread.transpose(axes).astype(float, copy=False).ravel()
    return (np.pad(numbers, (0, -numbers.size % LANES), "edge") if numbers.size % LANES else numbers).reshape(
        -1, LANES
    )
