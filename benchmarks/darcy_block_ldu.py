"""The hybridised solver's kernel against GMRES with block-LDU (Osborn et al. 2017, equation 3.6).

Both get the same stored cell matrices and the same multigrid. The large grid only counts our iterations.
"""

import time

import numpy as np
import scipy.sparse
from darcy_samples import GRIDS
from pyamg.relaxation.relaxation import gauss_seidel
from scipy.sparse.linalg import LinearOperator, gmres

import fenicsuq as fq
from fenicsuq.model import Batch, simulator_of
from fenicsuq.problems.mixed.preconditioner import multigrid_cycle


class BlockLDU:
    def __init__(self, system):
        (self.local,), (loads,) = system.mass.values(), system.loads.values()
        cells, n = system.coupling.shape
        cell, place = np.nonzero(~system.closed[system.dofs[:, :-1]])
        fluxes = np.unique(system.dofs[cell, place], return_inverse=True)[1]
        places = (cell * n + place).astype(np.int32), fluxes.astype(np.int32)
        self.spread = scipy.sparse.csr_array(
            (system.signs[cell, place], places), (cells * n, fluxes.max() + 1)
        )
        self.gather = self.spread.T.tocsr()
        self.divergence = self.block_diagonal(system.coupling[:, None]) @ self.spread
        self.gradient = self.divergence.T.tocsr()
        self.rhs = np.concatenate([self.gather @ loads[:, :-1].ravel(), loads[:, -1]])

    @staticmethod
    def block_diagonal(blocks):
        starts = np.arange(len(blocks) + 1, dtype=np.int32)
        return scipy.sparse.bsr_array((blocks, starts[:-1], starts)).tocsr()

    def solve(self, weights, rtol=1e-8):
        """The cells' pressures, and the iterations."""
        mass = self.gather @ self.block_diagonal(self.local * weights[:, None, None]) @ self.spread
        mass.data[np.abs(mass.data) < 1e-14 * np.repeat(mass.diagonal(), np.diff(mass.indptr))] = 0
        mass.eliminate_zeros()
        cycle = multigrid_cycle(
            self.divergence @ scipy.sparse.diags_array(1 / mass.diagonal()) @ self.gradient
        )
        split, steps = [mass.shape[0]], []

        def smooth(rhs):
            x = np.zeros_like(rhs)
            gauss_seidel(mass, x, rhs, iterations=3)
            return x

        def multiply(x):
            u, p = np.split(x, split)
            return np.concatenate([mass @ u + self.gradient @ p, self.divergence @ u])

        def precondition(residual):
            forces, sources = np.split(residual, split)
            u = smooth(forces)
            p = cycle(self.divergence @ u - sources)
            return np.concatenate([u - smooth(self.gradient @ p), p])

        matrix, inverse = (
            LinearOperator((len(self.rhs),) * 2, f, dtype=float) for f in (multiply, precondition)
        )
        x, _ = gmres(
            matrix, self.rhs, M=inverse, rtol=rtol, restart=50, callback=steps.append, callback_type="pr_norm"
        )
        return x[split[0] :], len(steps)


def compare(grid, against_ldu):
    model = fq.built_in("darcy-spe10", grid=grid, levels=1)
    fq.solve(model)  # Sets up the level.
    simulator, xi = simulator_of(model), np.random.default_rng(0).normal(size=(1, fq.input_count(model)))
    solver = simulator.set_ups.at((0,)).solver.method
    (fields,) = simulator.draw([(0,)], Batch(xi, lambda _: np.random.default_rng(1)))
    hybrid, weights, start = solver.hybrid, solver.weights(fields), time.perf_counter()
    solution = hybrid.solve(weights, 1)[:, 0]
    ours = time.perf_counter() - start
    print(f"{np.prod(grid):,} cells: hybridised {ours:.2f} s in {hybrid.iterations} iterations", flush=True)
    if against_ldu:
        baseline, start = BlockLDU(hybrid.system), time.perf_counter()
        pressure, iterations = baseline.solve(weights[0][:, 0])
        theirs = time.perf_counter() - start
        difference = np.abs(pressure - solution[hybrid.system.dofs[:, -1]]).max()
        print(f"  block-LDU {theirs:.2f} s in {iterations} iterations, {theirs / ours:.1f} times as long")
        print(f"  the pressures differ by {difference:.0e}", flush=True)


if __name__ == "__main__":
    for size, cells in GRIDS.items():
        compare(cells, against_ldu=size == "small")
