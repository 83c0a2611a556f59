"""p-MLQMC against h-MLMC on the slope (Blondeel et al. 2020, section 3.4), and its load-settlement band.

Linear triangles lock in plastic flow, so the h-levels keep a bias far above the tolerance. As in the paper,
h-MLMC therefore stops at its finest mesh and meets the tolerance with its sampling error alone.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import fenicsuq as fq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="seconds")
parser.add_argument("--paper", action="store_true", help="five meshes and a tolerance of 5e-5")
size = parser.parse_args()
tol, meshes, term_counts = 1.5e-4, 4, [210]
if size.quick:
    tol, meshes, term_counts = 2e-3, 2, [10]
if size.paper:
    tol, meshes, term_counts = 5e-5, 5, [10, 210]

is_root, results = MPI.COMM_WORLD.rank == 0, Path("results")
results.mkdir(exist_ok=True)

for terms in term_counts:
    degrees = fq.built_in("slope", terms=terms)
    nested = fq.built_in("slope", terms=terms, evaluation="nested")
    refined = fq.built_in("slope", terms=terms, hierarchy="h", levels=meshes)
    runs = {
        "p-MLQMC": fq.estimate(degrees, tol, method="mlqmc", points="lattice", extrapolate=False),
        "p-MLQMC, nested points": fq.estimate(
            nested, tol, method="mlqmc", points="lattice", extrapolate=False
        ),
        "h-MLMC": fq.estimate(refined, tol, method="mlmc", index=refined.max_index),
    }
    if is_root:
        print(f"\nSettlement of the crest under the full weight, {terms} terms, tolerance {tol:g} m")
        print(f"{'':24}{'mean':>9}{'error':>9}{'seconds':>9}  samples on each level")
        for name, run in runs.items():
            seconds, samples = sum(row.seconds for row in run.indices), [row.samples for row in run.indices]
            print(f"{name:24}{run.mean[-1]:9.5f}{run.rmse[-1]:9.1e}{seconds:9.1f}  {samples}")
        bias = runs["p-MLQMC"].mean[-1] - runs["h-MLMC"].mean[-1]
        print(f"The error of h-MLMC leaves out the bias of its finest mesh, about {bias:.1e} m.")
        runs["p-MLQMC"].plot_levels("settlement at 100%").savefig(results / f"slope_p_levels_{terms}.png")
        runs["h-MLMC"].plot_levels("settlement at 100%").savefig(results / f"slope_h_levels_{terms}.png")
        print(f"The levels are in {results}/slope_*_{terms}.png")

if is_root:
    runs["p-MLQMC"].plot_band().savefig(results / "slope_degrees_against_meshes.png")
    print(f"The band for {terms} terms is in {results}/slope_degrees_against_meshes.png")
