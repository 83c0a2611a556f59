"""The driver's own time in an adaptive run of about 120 indices, on a model that costs next to nothing."""

import time

import numpy as np

import fenicsuq as fq

in_model = 0.0


def f(index, xi):
    global in_model
    started = time.perf_counter()
    errors = np.array([0.3, 0.1, 0.1]) * np.array([2.0, 3.0, 4.0]) ** -np.array(index)
    values = np.exp(0.1 * xi[:, 0]) * np.prod(1 + errors * (1 + 0.3 * xi[:, 1:]), axis=1)
    in_model += time.perf_counter() - started
    return values


model = fq.FunctionModel(f, 4, (14, 14, 14), batch_size=2**14)
print("tol     indices rounds seconds")
for tol in (2e-3, 1e-3, 5e-4):
    in_model = 0.0
    result = fq.estimate(model, tol, method="adaptive-miqmc", control_variate=False, extrapolate=False)
    print(f"{tol:.0e} {len(result.indices):9}{len(result.history):7}{result.seconds - in_model:8.2f}")
