"""The time of a whole command that takes 16 samples, caches warm, beside that of importing DOLFINx."""

import subprocess
import sys
import time
from pathlib import Path

MODELS = [
    "beam",
    "slope",
    "steel-beam",
    "heat-exchanger",
    Path(__file__).parent.parent / "demos/own_model.py",
]


def seconds(*arguments):
    """The best of four runs, of which the first fills the caches."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    baseline = seconds("-c", "from mpi4py import MPI; import dolfinx.fem.petsc")
    print(f"{'model':16}{'seconds':>9}{'import':>8}{'ratio':>7}{'target s':>10}")
    for model in MODELS:
        index = "0,0,0" if model == "heat-exchanger" else "0"
        found = seconds(
            "-m", "fenicsuq", "run", model, "--method", "qmc", "--index", index, "--samples", "16"
        )
        print(f"{Path(model).name:16}{found:9.2f}{baseline:8.2f}{found / baseline:7.1f}{2:10}")
