"""Models that run their own DOLFINx code for each sample."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fem.expressions.outputs import as_numbers, entry_names, measured_on
from fenicsuq.fem.levels.coefficients import Values
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.problem import Solver, Statement, Work
from fenicsuq.model import Array

# Those of one plain DOLFINx solve, since the loop's own work is unknown.
_SECONDS_OF_A_CALL, _SECONDS_PER_ENTRY = 1e-4, 1e-6


class OwnLoop(Statement, Solver):
    """A function without arguments that returns the outputs, by name, for the present fields."""

    def __init__(self, run: Callable[[], object]):
        super().__init__()
        self._run, self.level.is_live = run, True
        self._shapes: dict[str, tuple[int, ...]] | None = None

    def _results(self, values: Values, row: int) -> dict[str, Array]:
        level = self.level
        if level.problems:
            level.reset()
        level.fields.assign(values, row)
        with measured_on(level):
            results = self._run()
            if not isinstance(results, Mapping) or not results:
                raise InputError(f"the model's own loop must return a dictionary of numbers, not {results!r}")
            arrays = {
                name: as_numbers(level, f"for {name!r}, the model's own loop", r)
                for name, r in results.items()
            }
        if any(is_stale() for is_stale in level.stale_checks):
            raise InputError(
                "the model's own loop changed a part of a boundary value, which did not follow; "
                "write `c.value = ...` with c from level.constant, or give level.dirichlet a plain Function"
            )
        shapes = {name: array.shape for name, array in arrays.items()}
        self._shapes = self._shapes or shapes
        if list(shapes.items()) != list(self._shapes.items()):
            raise InputError(
                f"the model's own loop returned {self._shapes} and then {shapes}; "
                "the names, order and shapes of its outputs must not change"
            )
        return arrays

    @cached_property
    def _example(self) -> dict[str, Array]:
        return self._results(self.level.fields.example(), 0)

    def solve(self, values: Values, samples: int) -> Array:
        rows = (self._results(values, row) for row in range(samples))
        return np.array([np.concatenate([array.ravel() for array in row.values()]) for row in rows])

    def solver(self, route: str) -> Solver:
        if route == "batched":
            raise InputError("the batched route cannot serve a model that runs its own loop")
        return self

    def output_names(self) -> list[str]:
        return [entry for name, array in self._example.items() for entry in entry_names(name, array.shape)]

    def content(self) -> Sequence[object]:
        return []

    def runs_code(self) -> bool:
        return True

    def code_outputs(self) -> list[Array]:
        return list(self._example.values())

    def work(self, size: Discretisation) -> Work:
        seconds = _SECONDS_OF_A_CALL + _SECONDS_PER_ENTRY * size.nodes * size.cell_nodes
        return Work(size.nodes, (size.load_steps or 1) * seconds)
