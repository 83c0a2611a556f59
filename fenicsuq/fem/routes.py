"""Choosing a back end for a level, feeding it chunks of samples, and falling back for a sample that fails."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from ufl.classes import Expr

from fenicsuq.errors import InputError
from fenicsuq.fem.backends.batched.backend import BatchedBackend
from fenicsuq.fem.backends.general import GeneralBackend, GeneralSystem
from fenicsuq.fem.backends.seam import Backend, Method, SolveError, Stage
from fenicsuq.fem.expressions.outputs import Outputs
from fenicsuq.fem.expressions.symbolic import Unservable
from fenicsuq.fem.levels.coefficients import Values
from fenicsuq.fem.levels.state import State
from fenicsuq.model import Array

ROUTES = ("auto", "general", "batched")

_NULL_STEP = 1e-3  # of the solution's size, so that the outputs change about linearly
_NULL_RESPONSE = 1e-5  # of an output's change along another direction; the null vector is no more exact
_OUTPUT_ROUND_OFF = 1e-12  # of an output's size


class Route:
    """The stages of a problem, set up on one back end. `route` is one of `ROUTES`."""

    def __init__(self, stages: Sequence[Stage], outputs: Outputs, route: str, *, is_fallback: bool = False):
        self._stages, self._outputs, self._level, self._is_fallback = (
            stages,
            outputs,
            stages[0].level,
            is_fallback,
        )
        self.route, self._has_warned = "general" if route == "general" else "batched", False
        self.fallbacks = 0
        """How many samples the general route has had to take over."""
        try:
            self._set_up((GeneralBackend if route == "general" else BatchedBackend)(self._level))
        except Unservable as reason:
            if route == "batched":
                raise InputError(f"the batched route cannot serve this problem: {reason}") from None
            self.route = f"general, because {reason}"
            self._set_up(GeneralBackend(self._level))

    def _set_up(self, backend: Backend) -> None:
        self.backend = backend
        self._methods: list[Method] = []
        self._unchecked: dict[int, GeneralSystem] = {}
        for number, stage in enumerate(self._stages):
            self._methods.append(stage.method(backend))
            if isinstance(backend, GeneralBackend):  # The other takes no singular system.
                if stage.may_be_singular and not self._is_fallback:
                    self._unchecked[number] = backend.systems[-1]
            elif stage is not self._stages[-1]:
                *_, solved = self._states(backend.example.padded(backend.block), number)
                backend.example = solved.take(slice(1))
                if self._level.failed(backend.example)[0]:
                    raise Unservable("it fails on one of the stages for a typical sample")
        self.method = self._methods[-1]
        self._evaluate = self._outputs.evaluator(backend.example if backend.is_batched else None)

    @cached_property
    def _general(self) -> "Route":
        return Route(self._stages, self._outputs, "general", is_fallback=True)

    def solve(self, values: Values, samples: int) -> Array:
        state, chunk = State(samples, values), self.backend.chunk
        parts = (state.take(slice(start, start + chunk)) for start in range(0, samples, chunk))
        return np.vstack([np.hstack(list(self.outputs(part).values())) for part in parts])

    def outputs(self, state: State) -> dict[str, Array]:
        """(samples, entries * records) by name, for one chunk."""
        self.backend.trouble, records, failed = "", [], np.zeros(state.count, dtype=bool)
        for record in self._states(state.padded(self.backend.block)):
            record = record if record.count == state.count else record.take(slice(state.count))
            failed |= self._level.failed(record)
            records.append(self._evaluate(record))
        results = {
            name: np.dstack([r[name] for r in records]).reshape(state.count, -1) for name in records[0]
        }
        for row in np.flatnonzero(failed).tolist():
            is_final = any(
                s.fails_alike and np.isnan(record.unknowns[s.unknowns[0]][:, row]).any() for s in self._stages
            )
            may_fall_back = self.backend.is_batched and not is_final
            alone = self._fall_back(state.take(slice(row, row + 1))) if may_fall_back else {}
            for name, values in results.items():
                values[row] = alone.get(name, np.nan)
        return results

    def _states(self, state: State, first: int = 0) -> Iterator[State]:
        """Each state that a stage gives goes through all later stages."""
        if first == len(self._methods):
            yield state
            return
        for solved in self._methods[first](state):
            if not self.backend.is_batched and self._level.failed(solved)[0]:
                if self.backend.trouble:
                    raise SolveError(self.backend.trouble)
            elif system := self._unchecked.pop(first, None):
                self._require_determined(first, solved, system)
            yield from self._states(self._stages[first].completed(solved), first + 1)

    def _require_determined(self, number: int, solved: State, system: GeneralSystem) -> None:
        """A singular system with a balanced load has many solutions, in which no output may differ."""
        if not (directions := system.null_vector()):
            return
        stage = self._stages[number]
        u, (null, other) = stage.unknowns[0], directions
        shares, space = solved.unknowns[u] / other, u.function_space
        length = _NULL_STEP * np.sqrt(
            self.backend.dots(space, shares, shares)[0] / space.dofmap.index_map.size_global
        )

        def outputs(direction: Array | float) -> dict[str, Array]:
            moved = solved.holding(u, solved.unknowns[u] + (length or 1.0) * direction)
            *_, last = self._states(stage.completed(moved), number + 1)
            return self._evaluate(last)

        along, across = outputs(null), outputs(other)
        for name, values in outputs(0.0).items():
            allowed = _NULL_RESPONSE * np.abs(across[name] - values).max()
            if np.abs(along[name] - values).max() > allowed + _OUTPUT_ROUND_OFF * np.abs(values).max():
                self._unchecked[number] = system
                raise InputError(
                    f"the system is singular, and leaves the output {name!r} open, as it does a pressure or "
                    "a temperature that is given nowhere; fix the value at one point with level.dirichlet"
                )

    def _fall_back(self, sample: State) -> dict[str, Array]:
        self.fallbacks += 1
        outputs = self._general.outputs(sample)
        if self.backend.trouble and not self._has_warned:
            self._has_warned = True
            warnings.warn(self.backend.trouble, RuntimeWarning, stacklevel=1)
        return outputs

    def show(self, values: Values) -> dict[str, Expr]:
        *_, last = self._states(State(1, values).padded(self.backend.block))
        if self.backend.is_batched and self._level.failed(last)[0]:
            return self._general.show(values)
        self._level.assign(last)
        earlier = enumerate(self._stages[:-1], start=1)
        pictures = {
            f"stage {n} {name}": shown for n, stage in earlier for name, shown in stage.pictured().items()
        }
        return pictures | self._stages[-1].pictured()
