"""How busy 32 ranks on 4 hosts are, and what a batch costs rank 0. The hosts are namespaces: it needs root.

`python many_hosts.py busy MPICH` runs one part under one MPI.
"""

import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from hosts import Missing, find_mpi, make_hosts

BATCH_SECONDS = 0.05


def busy():
    """The share of the time in the model, from the call of `estimate` to its return, with a store."""
    from mpi4py.MPI import COMM_WORLD as world

    import fenicsuq as fq

    slept = []

    def f(index, xi):
        started = time.perf_counter()
        time.sleep(BATCH_SECONDS * len(xi) / 32 * random.uniform(0.5, 1.5))
        slept.append(time.perf_counter() - started)
        return np.exp(0.3 * xi[:, 0]) * (1 + 4.0 ** -index[0] * (0.2 + 0.1 * xi[:, 1]))

    model = fq.FunctionModel(f, 2, (8,), batch_size=32)
    fq.estimate(model, method="mc", index=0, samples=32 * world.size)  # for the imports
    runs = {"one round": {"samples": 300_000, "index": 0}, "a run to a tolerance": {"tol": 7e-4}}
    for name, options in runs.items():
        slept.clear()
        started = time.perf_counter()
        fq.estimate(model, method="mlmc", store=f"{name}.db", **options)
        seconds, total = time.perf_counter() - started, world.reduce(sum(slept))
        if world.rank == 0:
            print(
                f"{world.size} ranks are {total / seconds / world.size:.1%} busy in {name} of {seconds:.0f} s"
            )


def leader():
    """Rank 0 does all that it would for many ranks. One worker plays them, and answers without computing."""
    from mpi4py.MPI import COMM_WORLD as world

    import fenicsuq as fq
    from fenicsuq.estimators.samples import Block
    from fenicsuq.runtime import leader, tasks

    values, spent, step = np.random.default_rng(0).normal(size=(2, 512, 1)), [], leader._Dispatch._step

    def answer(_, task):
        term, count = task.term, len(task.samples)
        return [
            Block(term, task.samples.start, values[: len(term.indices), :count], BATCH_SECONDS * count / 32)
        ]

    def timed_step(self):
        started = time.perf_counter()
        if had_work := step(self):
            spent.append(time.perf_counter() - started)
        return had_work

    tasks.Evaluator.__call__, leader._Dispatch._step = answer, timed_step
    leader.MOST_GROUPS_WITH_A_COMPUTING_LEADER = 0
    model = fq.FunctionModel(lambda index, xi: xi, 1, (2,), batch_size=32)
    for batches in (1000, 20_000):
        spent.clear()
        fq.estimate(model, samples=32 * batches, store=f"{batches}.db")
        if world.rank == 0:
            each = sum(spent) / (3 * batches)
            print(
                f"with {batches:,} batches on each of three levels and a store, a batch costs rank 0 "
                f"{1e6 * each:.0f} µs: it saturates at {BATCH_SECONDS / each:,.0f} ranks"
            )


PARTS = {"busy": (busy, 4, 8), "leader": (leader, 2, 1)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        PARTS[sys.argv[2]][0]()
        sys.exit()
    for part in sys.argv[1:2] or PARTS:
        for name in sys.argv[2:] or ["MPICH", "Open MPI"]:
            _, count, ranks = PARTS[part]
            try:
                with tempfile.TemporaryDirectory() as folder, make_hosts(Path(folder), count) as hosts:
                    output = hosts.run(find_mpi(name), ranks, Path(__file__).resolve(), "--rank", part)
            except Missing as lack:
                output = f"skipped: {lack}\n"
            print("".join(f"{name}: {line}" for line in output.splitlines(True)), end="", flush=True)
