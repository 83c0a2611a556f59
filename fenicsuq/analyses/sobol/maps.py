"""Where a field matters: its correlation with the output, in each cell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fenicsuq.analyses.sobol.pick_freeze import POINTS, SensitivityPlan
from fenicsuq.analyses.study import Study
from fenicsuq.handle import behind
from fenicsuq.model import Array, Batch, Canvas, Index
from fenicsuq.notes import remark
from fenicsuq.report.cell_maps import CellMaps
from fenicsuq.wrapper import Wrapper, random_batch

_ERROR_OF_A_MAP = 0.04  # about one step of a colour scale
_MOST_SAMPLES = 10_000  # a picture must not cost more than the indices
_SHARE_OF_TIME_LEFT = 1 / 3  # of what is left of max_seconds
_TRIAL_DRAWS = 128  # for rough moments of the fields, which only scale them
_VALUES_OF_A_BATCH = 2**19  # 4 MB
_WEIGHT_OF_MOMENTS = 0.25
"""Means and variances enter a correlation only in proportion to it, so they need less accuracy."""


class Products(Wrapper):
    """Its outputs are f q, f and f^2, where f is a field in a cell or the output q, all standardised."""

    def __init__(self, study: Study, plan: SensitivityPlan, canvas: Canvas):
        super().__init__(
            model := study.model, study.top, plan.first_level, along_diagonal=plan.along_diagonal
        )
        self.can_share_samples = False
        self._column, self._scales, self._shown = study.column, plan.scales, canvas.level
        trial = random_batch(model, canvas.level, _TRIAL_DRAWS, np.random.default_rng(0))
        fields = model.evaluate_with_fields([], trial, canvas.level)[1]
        self._is_skewed = {name: _is_skewed(values) for name, values in fields.items()}
        self.names = [f"log {name}" if is_skewed else name for name, is_skewed in self._is_skewed.items()]
        values = self._side_by_side(list(fields.values()))
        self.varies = np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0)
        self._means, self._stds = values[:, self.varies].mean(axis=0), values[:, self.varies].std(axis=0)

    def _side_by_side(self, fields: Sequence[Array]) -> Array:
        pairs = zip(fields, self._is_skewed.values(), strict=True)
        return np.hstack([np.log(values) if is_skewed else values for values, is_skewed in pairs])

    def dimension(self, index: Index) -> int:
        return self.model.dimension(self._shown)

    def batch_size(self, index: Index) -> int:
        return max(min(super().batch_size(index) or 1, _VALUES_OF_A_BATCH // len(self.varies)), 1)

    def outputs(self, indices: Sequence[Index], batch: Batch) -> Array:
        outputs, fields = self.model.evaluate_with_fields(indices, batch, self._shown)
        output = self._scales.standardised(indices, outputs[:, :, self._column, None])
        cells = (self._side_by_side(list(fields.values()))[:, self.varies] - self._means) / self._stds
        factors = np.concatenate([output, np.broadcast_to(cells, (len(indices), *cells.shape))], axis=2)
        moments = _WEIGHT_OF_MOMENTS * factors
        return np.concatenate([factors[..., 1:] * output, moments, moments * factors], axis=2)


def _is_skewed(values: Array) -> bool:
    """Such a field, as a permeability is, correlates with little but through its logarithm."""
    inside = values[:, ~np.isnan(values[0])]
    return bool((inside > 0).all() and np.log(inside).std(axis=0).max() > 1)


def with_maps(study: Study, plan: SensitivityPlan, canvas: Canvas) -> SensitivityPlan:
    """The plan with the maps, their cost and a note on their error.

    A store keeps the maps but not their samples, which have three outputs for each cell.
    """
    products = Products(study, plan, canvas)
    most = min(study.options.get("max_samples") or _MOST_SAMPLES, _MOST_SAMPLES)
    run = study.run(
        products,
        _ERROR_OF_A_MAP,
        usual_points=POINTS,
        share_of_time=_SHARE_OF_TIME_LEFT,
        skip_failures=True,
        max_samples=most,
    )
    is_stopped = behind(run).run.stop in ("max_seconds", "interrupted")
    others = [note for note in plan.notes if note.kind != "maps"]
    plan = replace(plan, cost=plan.cost + run.cost, are_maps_stopped=is_stopped)
    if not run.indices:
        none = remark("maps", "The run was stopped before it had samples for a map.")
        return plan if plan.maps else replace(plan, notes=[*others, none])
    count = int(products.varies.sum())
    means, squares = np.split(run.mean[count:] / _WEIGHT_OF_MOMENTS, 2)
    stds = np.sqrt(np.maximum(squares - means**2, 1e-12))
    correlations = np.full(len(products.varies), np.nan)
    correlations[products.varies] = (run.mean[:count] - means[0] * means[1:]) / (stds[0] * stds[1:])
    error = float(np.max(run.rmse[:count] / (stds[0] * stds[1:]), initial=0))
    values = np.split(np.clip(correlations, -1, 1), len(products.names))
    words = "The maps of correlation have an error of at most {error:.2g} in each cell."
    if failed := sum(row.failed for row in run.indices):
        words += " They leave out {failed:,} samples whose solve failed."
    maps = CellMaps.on(canvas, dict(zip(products.names, values, strict=True)))
    return replace(plan, maps=maps, notes=[*others, remark("maps", words, error=error, failed=failed)])
