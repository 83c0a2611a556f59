"""The driver's own cost for each sample, and the run of `make demo`."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import run_command

import fenicsuq as fq


def microseconds_per_sample(method, points, tol):
    """A trivial model of 10 inputs, store on, beside drawing its inputs with NumPy."""
    model = fq.FunctionModel(
        lambda index, xi: (xi[:, 0] * xi[:, 9] > 0.1) + 8.0 ** -index[0] * xi[:, 1], 10, (6,)
    )
    with tempfile.TemporaryDirectory(dir=".") as folder:
        started = time.perf_counter()
        result = fq.estimate(
            model, tol, method=method, points=points, extrapolate=False, store=Path(folder) / "run.db"
        )
        seconds = time.perf_counter() - started
    samples = sum(row.samples for row in result.indices)
    started = time.perf_counter()
    np.random.default_rng(0).normal(size=(10**5, 10))
    return samples, 1e6 * seconds / samples, 10 * (time.perf_counter() - started)


if __name__ == "__main__":
    demo = ["beam", "--tol", 2e-6, "-n", 2]
    seconds = min(run_command(*demo)[0] for _ in range(3))
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"the beam to 2e-6 on two ranks: {seconds:.1f} s, {gigabytes:.2f} GB a rank; target: seconds, 1 GB")

    for case in [("mlmc", "random", 1.5e-3), ("mlqmc", "lattice", 5e-5), ("mlqmc", "sobol", 5e-5)]:
        samples, ours, numpy = microseconds_per_sample(*case)
        print(f"{case[1]:8}{samples:11,} samples: {ours:.2f} us, {ours / numpy:.1f} x NumPy's; target 2 us")
