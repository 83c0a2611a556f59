"""Many symmetric positive definite systems with one pattern, solved side by side."""

from fenicsuq.fem.batched_solver.lanes import LANES, aligned_empty
from fenicsuq.fem.batched_solver.solver import BatchedSolver, Factors

__all__ = ["LANES", "BatchedSolver", "Factors", "aligned_empty"]
