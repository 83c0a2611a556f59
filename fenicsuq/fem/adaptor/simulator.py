"""A UFL model as the estimators see it: it draws the fields of a batch, and solves for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fenicsuq.fem.adaptor.notes import model_notes
from fenicsuq.fem.adaptor.setups import SetUps
from fenicsuq.fem.levels.coefficients import Values
from fenicsuq.fem.levels.lock import with_locked_methods
from fenicsuq.fields.field import interleave
from fenicsuq.fingerprints.digests import combined
from fenicsuq.linalg import LANES
from fenicsuq.model import Array, Batch, Canvas, Columns, Curve, Finding, FixedTerms, Index, Simulator
from fenicsuq.notes import Note
from fenicsuq.sampling.inputs import Inputs

_BATCH_SECONDS = 0.05  # long beside the overhead of a batch, and short enough to balance ranks
_SECONDS_OF_A_LONE_SAMPLE = 0.25  # beyond this, that overhead is nothing beside one sample
_VALUES_IN_CACHE = 2**17  # stay in the cache between drawing and solving
_SAMPLES_OF_A_DRAW = 32  # at least, where they fit: each draw reads the whole basis
_MOST_VALUES_OF_A_DRAW = 2**25  # a quarter of a gigabyte
_CELLS_OF_A_PICTURE, _MOST_CELLS_OF_A_PICTURE = 2500, 20_000  # enough to show a field; too slow to plot


@with_locked_methods
class UFLSimulator(Simulator):
    can_share_samples = has_short_batches = True

    def __init__(
        self,
        set_ups: SetUps,
        *,
        name: str,
        inputs: Inputs,
        curve: Curve | None,
        notes: Sequence[str],
        cost: Callable[[Index], float] | None,
    ):
        self.set_ups, self.indices, self.fields = set_ups, set_ups.indices, set_ups.fields
        self._drawing = {name: field for name, field in self.fields.items() if field.places}
        self.name, self.inputs, self._curve = name, inputs, curve
        self.max_index = self.indices.last
        self.finest_is_target = self.indices.levels.finest_is_target
        self._notes, self._cost = notes, cost

    def draw(self, indices: Sequence[Index], batch: Batch) -> Sequence[Values]:
        """The fields of a batch on each of a group's indices."""
        ready = [self.set_ups.at(index, batch.comm) for index in indices]
        steps = [self.indices.field_steps(index) for index in indices]
        columns = self.input_groups(indices[0])
        values: list[dict[str, Array]] = [{} for _ in indices]
        for stream, (name, field) in enumerate(self._drawing.items()):
            members = [(own.fields[name].sampler, step[name]) for own, step in zip(ready, steps, strict=True)]
            xi = batch.xi[:, columns[field.label]] if len(self._drawing) > 1 else batch.xi
            inputs = replace(batch, xi=xi, noise=batch.noise_of.get(field.label, batch.noise))
            drawn = field.bound.draw_all(members, inputs, stream)
            for partner, place in field.places.items():
                for member, set_up in enumerate(ready):
                    values[member][partner] = set_up.fields[partner].arrange(drawn[place][member])
        return [{name: own[name] for name in self.fields} for own in values]

    def evaluate(self, indices: Sequence[Index], batch: Batch) -> Array:
        with self.set_ups.working("solving", *indices):
            solvers = [self.set_ups.at(index, batch.comm).solver for index in indices]
            chunk, results = self.chunk(indices[0]), []
            for start in range(0, len(batch.xi), chunk):
                part = batch.rows(start, chunk)
                pairs = zip(solvers, self.draw(indices, part), strict=True)
                results.append([solver.solve(values, len(part.xi)) for solver, values in pairs])
        return np.concatenate(results, axis=1)

    def input_groups(self, index: Index) -> Mapping[str, Columns]:
        steps = self.indices.field_steps(index)
        importances = {f.label: f.bound.importance(steps[name]) for name, f in self._drawing.items()}
        return dict(zip(importances, interleave(list(importances.values())), strict=True))

    def fixed_terms(self, index: Index) -> Mapping[str, FixedTerms]:
        found, groups = {}, self.input_groups(index)
        for field in self._drawing.values():
            if field.steps == 1 and (own := field.bound.fixed_terms()):
                found[field.label] = own._replace(later_half=np.asarray(groups[field.label])[own.later_half])
        return found

    def canvas(self) -> Canvas | None:
        """The finest mesh of a moderate size, with all the terms of each field."""
        levels = self.indices.levels
        meshed = [index for index in sorted(levels.sizes) if levels.is_shared(index)] or [max(levels.sizes)]
        small = [index for index in meshed if levels.sizes[index].cells <= _CELLS_OF_A_PICTURE]
        level = max(small or meshed[:1], key=lambda index: levels.sizes[index].cells)
        is_flat = all(field.outline.is_scalar for field in self.fields.values())
        if is_flat or levels.sizes[level].cells > _MOST_CELLS_OF_A_PICTURE:
            return None
        index = (*level, *self.max_index[len(level) :])
        built = self.set_ups.at(index).level
        return Canvas(index, built.size.mesh.points, built.size.mesh.cells[built.cell_numbers])

    def evaluate_with_fields(
        self, indices: Sequence[Index], batch: Batch, shown: Index
    ) -> tuple[Array, Mapping[str, Array]]:
        on_canvas, *drawn = self.draw([shown, *indices], batch)
        pairs = zip(indices, drawn, strict=True)
        outputs = [self.set_ups.at(index).solver.solve(values, len(batch.xi)) for index, values in pairs]
        level, fields = self.set_ups.at(shown).level, {}
        for name, values in on_canvas.items():
            if not (field := level.fields[name]).is_scalar:
                means = values.mean(axis=2)
                inside = slice(None) if field.subdomain is None else level.groups.cells(field.subdomain)
                fields[name] = np.full_like(means, np.nan)
                fields[name][:, inside] = means[:, inside]
        return np.array(outputs), fields

    def chunk(self, index: Index) -> int:
        """The samples to draw at a time."""
        values = max(1, len(self.fields)) * self.indices.field_points(index)
        in_cache = _VALUES_IN_CACHE // values // LANES * LANES
        return max(in_cache, min(_SAMPLES_OF_A_DRAW, _MOST_VALUES_OF_A_DRAW // values), 1)

    def prepare(self, indices: Sequence[Index], comm: MPI.Intracomm | None = None) -> None:
        with self.set_ups.working("preparing", *indices):
            self.draw(indices, Batch(np.zeros((1, self.dimension(indices[0]))), comm=comm))

    def finding(self, index: Index, comm: MPI.Intracomm | None = None) -> Finding:
        set_up = self.set_ups.at(index, comm)
        return Finding(set_up.solver.route, tuple(sorted(set_up.level.notes, key=str)))

    def dimension(self, index: Index) -> int:
        steps = self.indices.field_steps(index)
        return sum(field.bound.inputs(steps[name]) for name, field in self._drawing.items())

    def _seconds(self, index: Index) -> float:
        points, steps = self.indices.field_points(index), self.indices.field_steps(index)
        drawing = sum(field.seconds(points, steps[name]) for name, field in self._drawing.items())
        return self.set_ups.work(index).seconds + drawing

    def cost(self, index: Index) -> float:
        return self._seconds(index) if self._cost is None else self._cost(index)

    def batch_size(self, index: Index) -> int:
        """In whole lanes, as the batched route solves them, unless lone samples would balance better."""
        seconds = self._seconds(index)
        if seconds > _SECONDS_OF_A_LONE_SAMPLE and not self.set_ups.work(index).in_lanes:
            return 1
        return LANES * max(1, round(_BATCH_SECONDS / seconds / LANES))

    def dofs(self, index: Index) -> int:
        return self.set_ups.work(index).unknowns

    def fingerprint(self) -> str:
        fields = [field.identity() for field in self._drawing.values()]
        layout = self.indices.directions, self.indices.levels.key
        coarsest = self.index_fingerprint(self.indices.zero)
        return combined(coarsest, layout, fields, self.inputs, *self.set_ups.code_fingerprint())

    def index_fingerprint(self, index: Index) -> str:
        return self.set_ups.fingerprint(index)

    @cached_property
    def curve(self) -> Curve | None:  # type: ignore[override]
        return self._curve or self.set_ups.coarsest.curve()

    @cached_property
    def notes(self) -> tuple[Note | str, ...]:  # type: ignore[override]
        return (*self._notes, *model_notes(self.set_ups, self.inputs))

    def output_names(self) -> Sequence[str]:
        return self.set_ups.output_names

    def describe(self, index: Index) -> str:
        indices = self.indices
        words = [indices.levels.describe(indices.of_level(index))]
        for name, step in indices.field_steps(index).items():
            if self.fields[name].steps > 1:
                words.append(f"{self.fields[name].bound.describe(step)} of {name}")
        if callable(indices.load_steps) or isinstance(indices.load_steps, list):
            words.append(f"{indices.size(index).load_steps} steps")
        return ", ".join(words)

    def direction_names(self) -> Sequence[str]:
        return self.indices.directions

    def how_to_refine(self, direction: int) -> str:
        name = self.indices.directions[direction]
        advice = {"mesh": "add a level with a finer mesh", "degree": "add a higher degree"}
        return advice.get(name, f"add an entry with more {name}")
