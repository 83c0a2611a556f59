"""Many symmetric positive definite systems with one pattern, solved side by side."""

from fenicsuq.fem.batched_solver.lanes import LANES, aligned_empty
from fenicsuq.fem.batched_solver.solver import BatchedSolver

__all__ = ["LANES", "BatchedSolver", "aligned_empty"]
