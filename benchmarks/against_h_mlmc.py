"""The default method, p-refined multilevel QMC, against the toolkit's own h-refined MLMC.

On one core, in seconds of sampling. Where h-MLMC takes seconds it is run. Elsewhere its time is projected,
in its favour: as in Blondeel et al. (2020) it has five meshes, and we do not count its bias against it.
Its samples are allocated optimally, without a warm-up, from the variances and times of a pilot.
"""

import argparse

import numpy as np

import fenicsuq as fq

# Terms, the paper's ratio, the pilot's tolerance, and the tolerances at which h-MLMC is run and projected.
CASES = {
    "beam": (586, 100, 1e-5, [2e-5, 5e-6], [2e-6, 1e-6]),
    "slope": (210, 40, 2e-3, [], [5e-5]),
}


def sampling_seconds(model, tol, seeds, method=None):
    options = {"method": method, "extrapolate": False} if method else {}
    fq.estimate(model, tol, **options)  # Loads the compiled kernels.
    runs = [fq.estimate(model, tol, seed=seed, **options) for seed in range(seeds)]
    return np.mean([sum(row.seconds for row in run.indices) for run in runs])


def projected_seconds(pilot, tol):
    variances = np.array([row.variance.max() for row in pilot.indices])
    seconds = np.array([row.seconds / row.samples for row in pilot.indices])
    counts = 2 / tol**2 * np.sqrt(variances / seconds) * np.sqrt(variances * seconds).sum()
    return np.maximum(counts, 2) @ seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--tol", type=float, help="this tolerance alone")
    given = parser.parse_args()
    print(f"{'model':8}{'tol':>8}{'p-MLQMC':>10}{'h-MLMC':>10}{'':12}{'ratio':>6}{'target':>8}")
    for name in given.models:
        terms, target, pilot_tol, run_at, projected_at = CASES[name]
        degrees, meshes = (fq.built_in(name, terms=terms, hierarchy=kind) for kind in "ph")
        pilot = fq.estimate(meshes, pilot_tol, method="mlmc", index=4, warmup=16)
        for tol in [given.tol] if given.tol else run_at + projected_at:
            best, how = sampling_seconds(degrees, tol, given.seeds), "run" if tol in run_at else "projected"
            theirs = (
                sampling_seconds(meshes, tol, given.seeds, "mlmc")
                if tol in run_at
                else projected_seconds(pilot, tol)
            )
            row = f"{name:8}{tol:8.0e}{best:10.3f}{theirs:10.1f}  {how:10}{theirs / best:6.0f}{target:8}"
            print(row, flush=True)
