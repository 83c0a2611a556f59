"""Weighted models whose weighted law is normal, and so known exactly."""

import numpy as np
from scipy import stats

from fenicsuq.model import Model, Simulator


class Weighted(Simulator):
    """`function(error, xi)` gives the columns, the weight last. The error falls fourfold a level."""

    is_weighted = True

    def __init__(self, function, max_index=(10,)):
        self._function, self.max_index = function, max_index

    def dimension(self, index):
        return 3

    def cost(self, index):
        return 2.0 ** sum(index)

    def batch_size(self, index):
        return 4096

    def fingerprint(self):
        return "weighted"

    def evaluate(self, indices, batch):
        errors = [np.sum(4.0 ** -np.array(index)) * any(self.max_index) for index in indices]
        return np.array([np.column_stack(self._function(error, batch.xi)) for error in errors])


def posterior(noise=0.7, reading=0.8, scale=1.0, max_index=(10,), output=lambda x: [x]):
    """A standard normal x after one noisy reading of it, and its law. Output and reading are both biased."""

    def function(error, xi):
        x = xi[:, 0]
        misfit = (x * (1 + 0.3 * error) + 0.2 * error * xi[:, 1] - reading) / noise
        return *output(x + error * (0.2 + 0.1 * xi[:, 2])), scale * np.exp(-(misfit**2) / 2)

    law = stats.norm(reading / (1 + noise**2), noise / np.hypot(1, noise))
    return Model(Weighted(function, max_index)), law


def widened(tail_index):
    """Weights whose tail has this Pareto index, and the exact mean of x^2 under them."""
    model = Weighted(lambda _, xi: (xi[:, 0] ** 2, np.exp(tail_index * xi[:, 0] ** 2 / 2)), (0,))
    return Model(model), 1 / (1 - tail_index)
