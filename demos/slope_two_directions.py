"""The slope with mesh size and degree as two directions of a multi-index estimator, beside p-MLQMC.

Blondeel et al. (2020) leave this as future work. The adaptive set decides by itself which refinement pays.
Here the two remove the same error, so the mixed differences cancel those along the axes.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import fenicsuq as fq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="seconds")
parser.add_argument("--paper", action="store_true", help="100 load steps and a tolerance of 5e-5")
size = parser.parse_args()
tol = 1e-2 if size.quick else 5e-5 if size.paper else 1e-3
settings = {"terms": 210, "load_steps": [100 if size.paper else 10]}

# Degree 1 locks, so that refining its mesh would only undo an error that degree 2 does not have.
degrees = fq.built_in("slope", **settings)
both = fq.built_in("slope", hierarchy="hp", levels=3, degrees=range(2, 8), **settings)
runs = {
    "p-MLQMC": fq.estimate(degrees, tol, method="mlqmc", points="lattice", extrapolate=False),
    "adaptive hp-MIQMC": fq.estimate(both, tol, method="adaptive-miqmc", points="lattice", extrapolate=False),
}

if MPI.COMM_WORLD.rank == 0:
    for name, run in runs.items():
        seconds = sum(row.seconds for row in run.indices)
        print(f"\n{name}: settlement {run.mean[-1]:.5f} ± {run.rmse[-1]:.5f} m in {seconds:.1f} s")
        print(run.message)
        print(f"  {'':24}{'samples':>8}{'mean':>11}{'variance':>10}")
        for row in run.indices:
            print(f"  {row.label:24}{row.samples:8}{row.mean[-1]:11.2e}{row.variance[-1]:10.1e}")
    Path("results").mkdir(exist_ok=True)
    runs["adaptive hp-MIQMC"].plot_index_set().savefig("results/slope_two_directions.png")
    print("\nThe index set is in results/slope_two_directions.png")
