"""The driver's own cost for each sample, the gain from a second rank, and the run of `make demo`."""

import resource
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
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


def two_ranks(command, tol):
    """`tol` makes a run of about a minute."""

    def wall(tol, ranks=1):
        return run_command(*command, "--tol", tol, "-n", ranks)[0]

    wall(100 * tol)  # Fills the caches.
    one, two = wall(tol), wall(tol, ranks=2)
    print(f"{command[0]}: one rank {one:.1f} s, two ranks {two:.1f} s: {one / two:.2f} times; target 1.8")
    # Cores share caches, memory and a clock, which bounds what any program gains from the second.
    with ThreadPoolExecutor(2) as pool:
        together = max(pool.map(wall, [2 * tol] * 2))
    print(f"  two separate runs at once do {2 * wall(2 * tol) / together:.2f} times the work of one")


if __name__ == "__main__":
    demo = ["beam", "--tol", 2e-6, "-n", 2]
    seconds = min(run_command(*demo)[0] for _ in range(3))
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"the beam to 2e-6 on two ranks: {seconds:.1f} s, {gigabytes:.2f} GB a rank; target: seconds, 1 GB")

    for case in [("mlmc", "random", 1.5e-3), ("mlqmc", "lattice", 5e-5), ("mlqmc", "sobol", 5e-5)]:
        samples, ours, numpy = microseconds_per_sample(*case)
        print(f"{case[1]:8}{samples:11,} samples: {ours:.2f} us, {ours / numpy:.1f} x NumPy's; target 2 us")

    for name, terms, index, tol in [("slope", 210, 3, 4e-5), ("beam", 586, 7, 2.5e-6)]:
        two_ranks([name, "--set", f"terms={terms}", "--method", "mlmc", "--index", index], tol)
