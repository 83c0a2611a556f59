"""Which noise a model draws besides its inputs, learnt by listening to one solve."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fenicsuq.failed_solves import OneOutput
from fenicsuq.model import Batch, Index, Simulator


def noisy_groups(model: Simulator) -> list[str]:
    """The groups of inputs that take noise besides their columns."""
    zero, asked = (0,) * len(model.max_index), set()

    def listen(name: str, row: int) -> np.random.Generator:
        asked.add(name)
        return np.random.default_rng(0)

    if listeners := {name: partial(listen, name) for name in model.input_groups(zero)}:
        OneOutput(model, 0)([zero], Batch(np.zeros((1, model.dimension(zero))), noise_of=listeners))
    return [name for name in listeners if name in asked]


def noise_grids(model: Simulator, index: Index) -> list[tuple[int, Sequence[int]]]:
    """The stream and the shape of each white noise that a caller could give on this index."""
    grids: dict[int, Sequence[int]] = {}
    OneOutput(model, 0)([index], Batch(np.zeros((1, model.dimension(index))), coarse_noise=grids.__setitem__))
    return sorted(grids.items())
