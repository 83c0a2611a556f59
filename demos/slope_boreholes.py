"""The settlement of the slope before and after five boreholes.

The cohesion is lognormal, with a mean of 6 kPa and a standard deviation of 0.9 kPa. The measurements in
slope_boreholes.csv, which are made up, each have an error of 0.1 kPa. The file is a log as people type it:
each hole is named once, a sample spans a range of levels, and one sample was lost.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fenicsuq as fq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--boreholes", default=str(Path(__file__).with_suffix(".csv")), help="a file of your own")
parser.add_argument("--quick", action="store_true", help="seconds")
options = parser.parse_args()
warnings.filterwarnings("ignore", r".*, lines? \d")  # What the reader says of the log is printed below.

MEAN, STD, LENGTH, NOISE, OUTPUT = 6e3, 900.0, 0.4, 100.0, "settlement at 100%"
soil = {"mean": MEAN, "std": STD, "length": LENGTH, "terms": 100, "degrees": [3, 5, 7], "load_steps": [20]}
models = {
    "before": fq.built_in("slope", **soil),
    "after": fq.built_in("slope", **soil, boreholes=options.boreholes, noise=NOISE),
}
results = {name: fq.estimate(model, tol=1e-2 if options.quick else 5e-4) for name, model in models.items()}

if MPI.COMM_WORLD.rank == 0:
    for name, result in results.items():
        print(f"\nSettlement of the crest in m, {name} the boreholes. {result.message}")
        print(f"  mean {result.mean[-1]:.4f} ± {result.rmse[-1]:.4f}, std {result.std.value[-1]:.4f}")

    # The model's cohesion once more, to look at.
    mesh = fq.read_mesh("builtin:slope.geo").refined(4)
    data = fq.read_observations(options.boreholes, "cohesion", noise=NOISE)
    print(f"\nThe log gave {data}", *data.notes, sep="\n  ")
    covariance = fq.Matern(LENGTH * mesh.bounds[1], smoothness=0.6)
    cohesion = fq.RandomField(covariance, fq.LogNormal(MEAN, STD), observations=data, terms=100)
    known = cohesion.on(fq.Box(*mesh.bounds))

    figure, panels = plt.subplot_mosaic("ms;dd", figsize=(9, 6), layout="constrained")
    for key, title, values in ("m", "Mean", known.mean(mesh.points)), ("s", "Std", known.std(mesh.points)):
        shades = panels[key].tricontourf(*mesh.points.T, mesh.cells, values / 1e3, 12)
        panels[key].plot(*data.points.T, "o", color="white", markeredgecolor="black", markersize=3)
        panels[key].set(title=f"{title} of the cohesion", xlabel="x (m)", ylabel="y (m)", aspect="equal")
        figure.colorbar(shades, label="kPa", shrink=0.8)
    mean, std = results["before"].mean[-1], results["before"].std.value[-1]
    settlements = np.linspace(mean - 2.5 * std, mean + 3 * std, 400)
    for name, result in results.items():
        below = result.cdf(settlements, OUTPUT)
        panels["d"].plot(settlements, below.value, label=f"{name} the boreholes")
        panels["d"].fill_between(settlements, *below.value + np.outer([-2, 2], below.error), alpha=0.25)
    panels["d"].set(xlabel="settlement of the crest (m)", ylabel="probability of less", ylim=(0, 1))
    panels["d"].legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/slope_boreholes.png")
    print("\nThe cohesion and both distributions are in results/slope_boreholes.png")
