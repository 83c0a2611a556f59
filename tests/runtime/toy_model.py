"""A model for the command line, with faults that the environment switches on."""

import os
import time
from pathlib import Path

import numpy as np

import fenicsuq as fq
from fenicsuq.runtime.launch import world


def model(scale: float = 1.0, finest: int = 9):
    def f(index, xi):
        rank = world().rank if world() else 0
        if log := os.environ.get("TOY_LOG"):
            with Path(log).open("a") as file:
                file.write(f"{rank} {len(xi)}\n")
        naps = os.environ.get("TOY_NAPS", "0").split(",")
        time.sleep(float(naps[rank % len(naps)]))
        if os.environ.get("TOY_FAILING_RANK") == str(rank):
            raise ZeroDivisionError("the toy broke")
        values = (
            scale * np.exp(0.3 * xi[:, 0] + 0.1 * xi[:, 1]) * (1 + 4.0 ** -index[0] * (0.2 + 0.1 * xi[:, 2]))
        )
        return np.where(xi[:, 0] > float(os.environ.get("TOY_NAN_ABOVE", "inf")), np.nan, values)

    return fq.FunctionModel(f, 3, (finest,), name="toy")
