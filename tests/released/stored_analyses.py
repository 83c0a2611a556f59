"""Run by a release and by today's code: stored_analyses.py STORE TOLERANCE NAME"""

import json
import sys

import numpy as np

import fenicsuq as fq


def two_directions(index, xi):
    return xi[:, 0] * (1 - 0.2 * 4.0 ** -index[0]) + 0.1 * xi[:, 1] ** 2 - 4.0 ** -index[1]


def sphere(index, xi):
    return np.linalg.norm(xi, axis=1) + 0.1 * 4.0 ** -index[0]


RUNS = {
    "lines": lambda tol, **store: fq.probability(
        fq.FunctionModel(two_directions, 2, (7, 6)), 4, rtol=tol, **store
    ),
    "named method": lambda tol, **store: fq.probability(
        fq.FunctionModel(two_directions, 2, (7, 6)), above_with=1e-4, rtol=tol, method="mlqmc", **store
    ),
    "subsets": lambda tol, **store: fq.probability(fq.FunctionModel(sphere, 8, 6), 5.5, rtol=tol, **store),
    "sensitivity": lambda tol, **store: fq.sensitivity(
        fq.FunctionModel(two_directions, 2, (7, 6)), tol=tol / 10, **store
    ),
    "control variate": lambda tol, **store: fq.estimate(
        fq.FunctionModel(lambda index, xi: np.exp(0.05 * xi).mean(axis=1), 50), tol * 1e-5, **store
    ),
}

if __name__ == "__main__":
    store, tolerance, name = sys.argv[1:]
    result = RUNS[name](float(tolerance), store=store) if float(tolerance) else fq.load(store)
    if isinstance(result, fq.Probability):
        figures = [result.value, result.error, *result.limit, *result.design_point]
    elif isinstance(result, fq.Sensitivity):
        figures = [figure for index in result.total.values() for figure in index]
    else:
        figures = [result.mean, result.rmse]
    print(json.dumps({"package": fq.__file__, "figures": figures, "converged": result.converged}))
