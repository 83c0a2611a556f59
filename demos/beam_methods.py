"""The h- and p-versions of MC, QMC, MLMC and MLQMC on the concrete beam (Blondeel et al. 2020, section 3.2).

Each method goes down the list of tolerances until a run costs more than the budget. The p-levels come in
two kinds: with the field at each level's own quadrature points, and at the paper's nested points.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fenicsuq as fq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="seconds")
parser.add_argument("--paper", action="store_true", help="down to 2e-6 m, with minutes for each run")
size = parser.parse_args()
tolerances = [2e-4, 1e-4, 5e-5, 2e-5, 1e-5, 5e-6]
budget = 0.4  # of a run, in seconds by the cost model
term_counts, finest, samples = [78, 586], 3, 200
if size.quick:
    tolerances, term_counts, finest, samples = [1e-3, 5e-4], [78], 3, 64
if size.paper:
    tolerances, budget, samples = [*tolerances, 2e-6], 120, 2000

MIDDLE, METHODS = 40, ["mc", "qmc", "mlmc", "mlqmc"]
STYLES = {"h": ":s", "p": "-o", "p, nested": "--^"}
is_root, results = MPI.COMM_WORLD.rank == 0, Path("results")
results.mkdir(exist_ok=True)


def sampling_seconds(model, method):
    """For each tolerance within the budget, summed over the ranks and without set-up."""
    seconds = []
    for tol in tolerances:
        points = "lattice" if "qmc" in method else "random"
        result = fq.estimate(model, tol, method=method, points=points, extrapolate=False, progress=False)
        if result.converged:
            seconds.append(sum(row.seconds for row in result.indices))
        if not result.converged or result.cost > budget:
            break
    return seconds


decay, (means, variances) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for terms, colour in zip(term_counts, ("C0", "C1"), strict=False):
    models = {
        "h": fq.built_in("beam", terms=terms, hierarchy="h"),
        "p": fq.built_in("beam", terms=terms),
        "p, nested": fq.built_in("beam", terms=terms, evaluation="nested"),
    }
    figure, costs = plt.subplots(figsize=(8, 4.8), layout="constrained")
    lines = [f"\n{terms} terms: variance in m² of the mid-span deflection on level 0, and of its differences"]

    for kind, model in models.items():
        rows = fq.estimate(model, method="mlmc", index=finest, samples=samples, progress=False).indices
        style, label = colour + STYLES[kind], f"{kind}, {terms} terms"
        means.semilogy([abs(row.mean[MIDDLE]) for row in rows], style, label=label)
        variances.semilogy([row.variance[MIDDLE] for row in rows], style, label=label)
        lines.append(f"{kind:18}" + "".join(f"{row.variance[MIDDLE]:10.1e}" for row in rows))

    lines.append(f"\n{'seconds to':18}" + "".join(f"{tol:10.0e}" for tol in tolerances))
    for kind, model in models.items():
        for method in METHODS if kind != "p, nested" else METHODS[2:]:
            seconds = sampling_seconds(model, method)
            label = f"{kind[0]}-{method.upper()}{kind[1:]}"
            style = f"C{METHODS.index(method)}{STYLES[kind]}"
            costs.loglog(tolerances[: len(seconds)], seconds, style, label=label)
            lines.append(f"{label:18}" + "".join(f"{value:10.2f}" for value in seconds))

    if is_root:
        costs.set(title=f"Concrete beam, {terms} terms", xlabel="tolerance (m)", ylabel="sampling time (s)")
        costs.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=4)
        figure.savefig(results / f"beam_methods_{terms}.png")
        print(*lines, f"The costs are plotted in {results}/beam_methods_{terms}.png", sep="\n", flush=True)

if is_root:
    levels = {"xlabel": "level", "xticks": np.arange(finest + 1)}
    means.set(title="Mean of the differences at mid-span", ylabel="size (m)", **levels)
    variances.set(title="Variance of the differences at mid-span", ylabel="variance (m²)", **levels)
    variances.legend(handlelength=4, fontsize="small")
    decay.savefig(results / "beam_methods.png")
    print(f"The differences are plotted in {results}/beam_methods.png")
