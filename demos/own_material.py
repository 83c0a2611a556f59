"""A material law of your own: von Mises plasticity whose hardening saturates (Voce's law).

    sqrt(3 J2) <= ultimate - (ultimate - initial) exp(-rate x equivalent plastic strain)

The law is NumPy for one point. Its tangent, plane stress and the batched route all follow from it.
Here it carries a thin cantilever, whose tip is pushed down, with a random initial yield stress.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import fenicsuq as fq


@dataclass(frozen=True)
class Voce(fq.Material):
    initial: float
    ultimate: float = 400e6
    rate: float = 60.0
    shear: float = 80e9
    bulk: float = 160e9

    def strength(self, accumulated):
        return self.ultimate - (self.ultimate - self.initial) * np.exp(-self.rate * accumulated)

    def update(self, strain, state):
        elastic, before = strain - state["plastic_strain"], state["accumulated"]
        deviator = 2 * self.shear * (elastic - np.trace(elastic) / 3 * np.eye(3))
        # An elastic point is put on the yield surface for the return, where its multiplier is zero.
        trial = np.maximum(np.sqrt(1.5 * np.sum(deviator**2)), self.strength(before))
        multiplier = self.find_root(lambda step: trial - 3 * self.shear * step - self.strength(before + step))
        flow = 1.5 * multiplier / trial * deviator
        stress = deviator - 2 * self.shear * flow + self.bulk * np.trace(elastic) * np.eye(3)
        return stress, {"plastic_strain": state["plastic_strain"] + flow, "accumulated": before + multiplier}


levels = fq.p_hierarchy(fq.box_mesh((0, 0), (1, 0.2), (10, 2)), degrees=range(2, 7))
yield_stress = fq.RandomField(fq.Matern(length=0.3, smoothness=1.5), fq.LogNormal(240e6, 12e6), terms=20)
curve = fq.Curve(range(10, 101, 10), "load (%)", "deflection of the tip (m)")


@fq.ufl_model(levels, yield_stress=yield_stress, load_steps=10, curve=curve)
def cantilever(level, yield_stress):
    v = ufl.TestFunction(level.vector_space)
    return fq.PlasticProblem(
        level,
        Voce(initial=yield_stress),
        -15e6 * v[1] * level.ds("right"),
        bcs=[level.dirichlet("left", (0.0, 0.0))],
        outputs=lambda u: {"deflection": fq.at(-u[1], (1, 0.1))},
        records=10,
        plane="stress",
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="seconds")
result = fq.estimate(cantilever, rtol=0.1 if parser.parse_args().quick else 0.02)
if MPI.COMM_WORLD.rank == 0:
    print(result)
    Path("results").mkdir(exist_ok=True)
    result.plot_band().savefig("results/own_material.png")
    print("The band is in results/own_material.png")
