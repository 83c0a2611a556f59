"""SPE10 model 2 on its full grid, to a mean square error of 1e-4 on the centre pressure.

    mpirun -n 2 python benchmarks/spe10.py [spe_perm.dat] [--hierarchy agglomerated]

To compare hierarchies at tighter tolerances it also gives the sampling time for a variance of one,
(sum over the levels of sqrt(variance * time))^2, which the mean square error divides.
"""

import argparse
import resource
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fenicsuq as fq

PUBLISHED = Path(__file__).parents[2] / "shared" / "reference" / "spe_perm.dat.gz"


def report(result, minutes, gigabytes):
    print(result)
    print(f"\n{'':28}{'measured':>10}{'target':>8}")
    print(f"{'mean square error':28}{result.rmse[0] ** 2:10.1e}{1e-4:8.0e}")
    print(f"{f'minutes on {MPI.COMM_WORLD.size} ranks':28}{minutes:10.1f}{30:8}")
    print(f"{'GB, all ranks':28}{gigabytes:10.1f}{16:8}")
    variances = np.array([row.variance for row in result.indices])
    seconds = np.array([row.seconds / row.samples for row in result.indices])
    for name, column in zip(result.outputs, variances.T, strict=True):
        listed = " ".join(f"{variance:.1e}" for variance in column)
        print(f"{name}: variances {listed}; seconds x MSE {np.sqrt(column * seconds).sum() ** 2:.1e}")


def main(permeability, minutes, **settings):
    start = time.perf_counter()
    model = fq.built_in("darcy-spe10", permeability=str(permeability), **settings)
    result = fq.estimate(
        model, 0.01, method="mlmc", extrapolate=False, seed=1, max_seconds=60 * minutes, progress=True
    )
    minutes = (time.perf_counter() - start) / 60
    gigabytes = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    if MPI.COMM_WORLD.rank == 0:
        report(result, minutes, gigabytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("permeability", nargs="?", type=Path, default=PUBLISHED)
    parser.add_argument("--hierarchy", default=argparse.SUPPRESS, choices=["geometric", "agglomerated"])
    parser.add_argument("--refine", default=0, type=int, help="-1 for an eighth of the cells")
    parser.add_argument("--minutes", default=30, type=float, help="stop then, with the estimate so far")
    arguments = parser.parse_args()
    if arguments.permeability.exists():
        main(**vars(arguments))
    else:
        print(
            f"Skipped: there is no {arguments.permeability}; give the path of SPE10 model 2's permeability."
        )
