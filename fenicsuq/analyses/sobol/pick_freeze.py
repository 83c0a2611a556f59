"""Sobol' indices by the pick-freeze method: the mean of a model that swaps inputs between two samples.

With the outputs a and b of two independent samples, and c of the first with one group from the second, the
variance has the mean of (a - b)^2 / 2, its first-order part that of b (c - a) and its total part that of
(a - c)^2 / 2 (Saltelli et al. 2010, table 2). An index is a ratio of two such means. The driver gets
each part less a guess of the index times the variance, whose error is that of the ratio.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import ClassVar, Self

import numpy as np

from fenicsuq.analyses.record import Record
from fenicsuq.analyses.sobol.groups import Groups, masks
from fenicsuq.analyses.study import AnalysisModel, Study
from fenicsuq.failed_solves import failure
from fenicsuq.model import Array, Batch, Index, Noise, Simulator
from fenicsuq.report.cell_maps import CellMaps

type Solve = Callable[[Sequence[Index], Batch], Array]

POINTS = "sobol"  # on products of outputs they leave half the error of a lattice

_DECIMALS = 12  # so that an index of exactly 0 or 1 shows no round-off
_CURE = "skip_failures=True or --skip-failures leaves such samples out, which biases the result."


@dataclass(frozen=True)
class Scales:
    """Rough moments of the output on the levels from `first` on. The last serve for all finer ones.

    No index or correlation depends on them, but levels that are scaled alike differ less.
    """

    first: int
    means: list[float]
    stds: list[float]

    def standardised(self, indices: Sequence[Index], values: Array) -> Array:
        """`values` is (indices, ...)."""
        places = np.clip([max(index) - self.first for index in indices], 0, len(self.means) - 1)
        return ((values.T - np.take(self.means, places)) / np.take(self.stds, places)).T


@dataclass(frozen=True, kw_only=True)
class SensitivityPlan(Record):
    KIND: ClassVar[str] = "sensitivity"

    groups: Groups
    noise: dict[str, list[str]] = field(default_factory=dict)
    first_level: int = 0
    scales: Scales = field(default_factory=lambda: Scales(0, [], []))
    guesses: Sequence[float] = ()
    """Of all first-order indices, and then of all total ones."""
    variance_weight: float = 1.0
    """Of the variance as an output, which multiplies only the error of the guesses."""
    maps: CellMaps | None = None
    are_maps_stopped: bool = False
    """Whether time ran out for them, so that a later call tries again."""

    def asked(self) -> object:
        return self.subject, self.groups

    @classmethod
    def restore(cls, values: dict) -> Self:
        values["notes"] += filter(None, [values.pop("note_on_maps", "")])  # Format 2 has it apart.
        maps = values["maps"] and CellMaps.restore(values["maps"])
        return super().restore(values | {"scales": Scales(**values["scales"]), "maps": maps})


class PickFreezeDesign:
    def __init__(self, model: Simulator, groups: Groups, noise: dict[str, list[str]], skip_failures: bool):
        self._model, self._noise, self._skip = model, noise, skip_failures
        self._masks = cache(partial(masks, model, groups))

    def __call__(self, solve: Solve, indices: Sequence[Index], batch: Batch) -> Array:
        """The outputs a, b and each c, as (indices, samples, 2 + groups). The two samples alternate in xi."""
        one, other = batch.xi[:, 0::2], batch.xi[:, 1::2]
        noise, other_noise = batch.noise, batch.noise and partial(_other_noise, batch.noise)
        batches = [Batch(one, noise, batch.comm), Batch(other, other_noise, batch.comm)]
        outputs = [self._solved(solve, indices, each) for each in batches]
        for mask, fields in zip(self._masks(indices[0]), self._noise.values(), strict=True):
            swapped = dict.fromkeys(fields, other_noise) if other_noise else {}
            mixed = Batch(np.where(mask, other, one), noise, batch.comm, swapped)
            outputs.append(self._solved(solve, indices, mixed))
        return np.stack(outputs, axis=2)

    def _solved(self, solve: Solve, indices: Sequence[Index], batch: Batch) -> Array:
        values = solve(indices, batch)
        if not self._skip and len(failed := np.flatnonzero(np.isnan(values).any(axis=0))):
            raise failure(self._model, indices, batch.rows(int(failed[0]), 1), _CURE)
        return values


def _other_noise(noise: Noise, row: int) -> np.random.Generator:
    return np.random.default_rng(noise(row).bit_generator.jumped())  # type: ignore[attr-defined]


def parts_and_variances(outputs: Array) -> tuple[Array, Array]:
    """From (..., 2 + groups), the part of the variance for each index, and the variance to divide it by.

    Each variance is formed from the solves of its part, so that an index of 0 or 1 has no error.
    """
    a, b, c = outputs[..., :1], outputs[..., 1:2], outputs[..., 2:]
    parts = np.concatenate([b * (c - a), (a - c) ** 2 / 2], axis=-1)
    return parts, np.concatenate([b**2 + c**2, a**2 + c**2], axis=-1) / 2 - a * b


class PickFreeze(AnalysisModel):
    def __init__(self, study: Study, plan: SensitivityPlan, skip_failures: bool):
        super().__init__(study, plan, plan.first_level)
        self._plan, self.solves_per_sample = plan, 2 + len(plan.groups)
        self._design = PickFreezeDesign(self.model, plan.groups, plan.noise, skip_failures)

    def dimension(self, index: Index) -> int:
        return 2 * super().dimension(index)

    def output_names(self) -> Sequence[str]:
        names = [
            f"the {kind} index of {name}" for kind in ("first-order", "total") for name in self._plan.groups
        ]
        return [*names, "the variance"]

    def outputs(self, indices: Sequence[Index], batch: Batch) -> Array:
        guesses = np.array(self._plan.guesses)
        outputs = self._plan.scales.standardised(indices, self._design(self.solve, indices, batch))
        parts, variances = parts_and_variances(outputs)
        variance = (outputs[..., :1] - outputs[..., 1:2]) ** 2 / 2
        return np.concatenate(
            [guesses + parts - guesses * variances, self._plan.variance_weight * variance], axis=-1
        )


def indices_from(plan: SensitivityPlan, means: Array, errors: Array) -> tuple[Array, Array]:
    """The indices and their errors, from those of the outputs of `PickFreeze`."""
    guesses = np.array(plan.guesses)
    variance, doubt = means[-1] / plan.variance_weight, errors[-1] / plan.variance_weight
    if not variance > 0:
        return np.full_like(guesses, np.nan), np.full_like(guesses, np.inf)
    change = (means[:-1] - guesses) / variance
    errors = np.hypot(errors[:-1], change * doubt) / variance
    return np.clip(guesses + change, 0, 1).round(_DECIMALS), errors.round(_DECIMALS)
