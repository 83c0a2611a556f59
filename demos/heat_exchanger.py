"""Adaptive multi-index estimators on the heat exchanger of Robbe, Nuyens and Vandewalle.

    -div(k grad T) = 0, with a given inflow at the hot pipe, T = 7.5 at the cold one and T = 20 outside.

The conductivity k is lognormal in the conductor and in the insulator. An index has three directions:
the mesh, and the KL terms of each field. This repeats the paper's Table 1 and its figures 5 and 6.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fenicsuq as fq

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="seconds")
parser.add_argument("--paper", action="store_true", help="all of the paper's tolerances, down to 1.7e-3")
size = parser.parse_args()
tolerances = 2.89e-2 / 1.5 ** np.arange(2 if size.quick else 8 if size.paper else 5)
levels = 6 if size.quick else 11
is_root = MPI.COMM_WORLD.rank == 0

# Table 1. The seconds are those of sampling, summed over the ranks.
model = fq.built_in("heat-exchanger", levels=levels)
methods = {"MIMC on a simplex": "mimc", "adaptive MIMC": "adaptive-mimc", "adaptive MIQMC": "adaptive-miqmc"}
points = {"mimc": "random", "adaptive-mimc": "random", "adaptive-miqmc": "lattice"}
if is_root:
    print(f"{'':8}" + "".join(f"{name:>33}" for name in methods))
    print(f"{'rtol':8}" + f"{'mean':>11}{'rmse':>6}{'indices':>8}{'seconds':>8}" * len(methods))
for rtol in tolerances:
    runs = {
        method: fq.estimate(
            model, rtol=rtol, method=method, points=points[method], extrapolate=False, progress=False
        )
        for method in methods.values()
    }
    line = f"{rtol:.2e}"
    for run in runs.values():
        seconds = sum(row.seconds for row in run.indices)
        mean = f"{run.mean:.2f}" if run.converged else f"({run.mean:.2f})"
        line += f"{mean:>11}{run.rmse:6.2f}{len(run.indices):8}{seconds:8.2f}"
    if is_root:
        print(line, flush=True)

# The mean of the whole temperature field, at the vertices of mesh 3. The tolerance holds at every one,
# and those in the rough insulator converge far more slowly than the hot pipe.
field_model = fq.built_in("heat-exchanger", levels=levels, whole_field=True)
whole = fq.estimate(field_model, tol=3.0 if size.quick else 1.0, max_seconds=60)


def plot_growth(history):
    stages = list({frozenset(stage.indices): stage for stage in history}.values())
    shown = [stages[i] for i in np.unique(np.linspace(0, len(stages) - 1, 6).round().astype(int))]
    shape = np.max(shown[-1].indices, axis=0) + 1
    figure = plt.figure(figsize=(13, 9))
    figure.subplots_adjust(0.05, 0.08, 0.98, 0.9, hspace=0.35)
    figure.suptitle("The adaptive index set as it grows (blue: old, orange: active)")
    for place, stage in enumerate(shown, start=1):
        colours = np.full(shape, "", dtype=object)
        for index in stage.indices:
            colours[index] = "tab:orange" if index in stage.active else "tab:blue"
        axes = figure.add_subplot(2, 3, place, projection="3d", proj_type="ortho")
        corners = np.indices(shape + 1) - 0.5
        axes.voxels(*corners, colours != "", facecolors=colours, edgecolor="white", linewidth=0.3)
        axes.set(xlim=(-0.5, shape[0] - 0.5), ylim=(-0.5, shape[1] - 0.5), zlim=(-0.5, shape[2] - 0.5))
        axes.set(title=f"{len(stage.indices)} indices", box_aspect=shape)
        axes.set(xlabel="mesh", ylabel="conductor terms", zlabel="insulator terms")
        axes.set(xticks=range(shape[0]), yticks=range(shape[1]), zticks=range(shape[2]))
        axes.view_init(25, 50)
    return figure


def plot_temperature(mesh, temperature):
    figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
    figure.colorbar(axes.tricontourf(*mesh.points.T, mesh.cells, temperature, 20, cmap="inferno"))
    axes.add_patch(plt.Rectangle((-1, -0.5), 2, 1, fill=False, color="white", linewidth=0.5))
    axes.set(title="Mean temperature", aspect="equal")
    return figure


if is_root:
    Path("results").mkdir(exist_ok=True)
    plot_growth(runs["adaptive-mimc"].history).savefig("results/heat_exchanger_index_set.png")
    mesh = fq.read_mesh("builtin:heat_exchanger.geo", level=3)
    plot_temperature(mesh, whole.mean[1:]).savefig("results/heat_exchanger.png")
    print("\nA mean in brackets fell short of its tolerance.")
    print(f"The mean temperature field has an error of {whole.rmse.max():.2f} at its worst vertex.")
    print("The pictures are in results/heat_exchanger*.png")
