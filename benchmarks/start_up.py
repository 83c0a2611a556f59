"""The time of a whole command that takes 16 samples, caches warm, beside that of importing DOLFINx."""

import subprocess
import sys
from pathlib import Path

from timing import run_command, seconds

OWN_MODEL = Path(__file__).parent.parent / "demos/own_model.py"
MODELS = ["beam", "slope", "steel-beam", "heat-exchanger", "darcy-pipe", "darcy-spe10", OWN_MODEL]

if __name__ == "__main__":
    importing = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    baseline = min(seconds(lambda: subprocess.run(importing, check=True)) for _ in range(2))
    print(f"{'model':16}{'seconds':>9}{'import':>8}{'ratio':>7}{'target s':>10}")
    for model in MODELS:
        coarsest = "0,0,0" if model == "heat-exchanger" else "0"
        command = [model, "--method", "qmc", "--index", coarsest, "--samples", 16]
        run_command(*command)  # Fills the caches.
        found = sorted(run_command(*command)[0] for _ in range(3))[1]
        print(f"{Path(model).name:16}{found:9.2f}{baseline:8.2f}{found / baseline:7.1f}{2:10}")
