"""The default method, p-refined multilevel QMC, against the toolkit's own h-refined MLMC.

At the tolerances of Blondeel et al. (2020), on one core, in seconds of sampling. As in the paper h-MLMC
has five meshes, and its bias is let off. Its time is projected, by optimal allocation from the measured
variances and times of a pilot, since a run would take up to an hour.
"""

import numpy as np

import fenicsuq as fq

CASES = [("beam", 586, 2e-5, 100), ("beam", 586, 2e-6, 100), ("slope", 210, 5e-5, 40)]


def h_mlmc_seconds(model, tol):
    pilot = fq.estimate(model, tol=1e9, method="mlmc", index=4, warmup=16)
    variances = np.array([row.variance.max() for row in pilot.indices])
    seconds = np.array([row.seconds / row.samples for row in pilot.indices])
    counts = 2 / tol**2 * np.sqrt(variances / seconds) * np.sqrt(variances * seconds).sum()
    return np.maximum(counts, 2) @ seconds


if __name__ == "__main__":
    print(f"{'model':8}{'tol':>8}{'p-MLQMC':>10}{'h-MLMC':>10}{'ratio':>8}{'target':>8}")
    for name, terms, tol, target in CASES:
        model = fq.built_in(name, terms=terms)
        fq.estimate(model, tol)  # Loads the compiled kernels.
        best = np.mean(
            [sum(row.seconds for row in fq.estimate(model, tol, seed=s).indices) for s in (1, 2, 3)]
        )
        meshes = h_mlmc_seconds(fq.built_in(name, terms=terms, hierarchy="h"), tol)
        print(f"{name:8}{tol:8.0e}{best:10.2f}{meshes:10.1f}{meshes / best:8.0f}{target:8}", flush=True)
