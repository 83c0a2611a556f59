"""What MLMC would save on the built-in models if it left out the levels that do not pay.

The work for a tolerance is the square of the sum of sqrt(variance * cost) over the terms (Giles 2015).
Every level is solved for the same inputs, which gives the variance of the difference of any two.
"""

import itertools

import numpy as np

import fenicsuq as fq
from fenicsuq.model import Batch

SAMPLES = 48
CASES = [
    ("beam", {"terms": 586}),
    ("slope", {"terms": 210}),
    ("steel-beam", {"levels": 3}),
    ("darcy-pipe", {"levels": 3}),
]


def works(simulator):
    """The work of each choice of levels that ends on the finest, for the output that needs most."""
    (finest,) = simulator.max_index
    xi = np.random.default_rng(0).standard_normal((SAMPLES, simulator.dimension((finest,))))
    batch = Batch(xi, lambda row: np.random.default_rng([1, row]))
    values = simulator.evaluate([(level,) for level in range(finest, -1, -1)], batch)[::-1]
    costs = [simulator.cost((level,)) for level in range(finest + 1)]

    def work(levels):
        total = np.sqrt(values[levels[0]].var(axis=0) * costs[levels[0]])
        for coarse, fine in itertools.pairwise(levels):
            total += np.sqrt((values[fine] - values[coarse]).var(axis=0) * (costs[fine] + costs[coarse]))
        return total.max() ** 2

    choices = (kept for count in range(finest + 1) for kept in itertools.combinations(range(finest), count))
    return {(*kept, finest): work((*kept, finest)) for kept in choices}


if __name__ == "__main__":
    for name, parameters in CASES:
        found = works(fq.built_in(name, **parameters)._simulator)
        every, best = max(found, key=len), min(found, key=found.get)
        print(f"{name:12} of the levels {every}, {best} save most: {1 - found[best] / found[every]:.0%}")
