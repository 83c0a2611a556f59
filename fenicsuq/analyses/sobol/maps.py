"""Where a field matters: its correlation with the output, in each cell."""

from collections.abc import Sequence

import numpy as np

from fenicsuq.analyses.crew import CutShort
from fenicsuq.analyses.sobol.pick_freeze import Scales
from fenicsuq.analyses.solves import random_batch
from fenicsuq.analyses.study import Study
from fenicsuq.analyses.wrapper import Wrapper
from fenicsuq.handle import behind
from fenicsuq.model import Array, Batch, Canvas, Index, Simulator
from fenicsuq.report.cell_maps import CellMaps

_TOLERANCE = 0.04  # about one step of a colour scale
_MOST_SAMPLES = 10_000  # a picture must not cost more than the indices
_SHARE_OF_TIME = 1 / 3  # of what is left of max_seconds
_TRIAL_DRAWS = 128  # for rough moments of the fields, which only scale them
_VALUES_OF_A_BATCH = 2**19  # 4 MB
_WEIGHT_OF_MOMENTS = 0.25
"""Means and variances enter a correlation only in proportion to it, so they need less accuracy."""


class Products(Wrapper):
    """Its outputs are f q, f and f^2, where f is a field in a cell or the output q, all standardised."""

    def __init__(self, model: Simulator, column: int, top: Index, first: int, scales: Scales, canvas: Canvas):
        super().__init__(model, top, first)
        self.inputs, self.can_share_samples = model.inputs, False
        self._column, self._scales, self._shown = column, scales, canvas.level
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

    def evaluate(self, indices: Sequence[Index], batch: Batch) -> Array:
        inner = [self.inner(index) for index in indices]
        outputs, fields = self.model.evaluate_with_fields(inner, batch, self._shown)
        output = self._scales.standardised(inner, outputs[:, :, self._column, None])
        cells = (self._side_by_side(list(fields.values()))[:, self.varies] - self._means) / self._stds
        factors = np.concatenate([output, np.broadcast_to(cells, (len(inner), *cells.shape))], axis=2)
        moments = _WEIGHT_OF_MOMENTS * factors
        return np.concatenate([factors[..., 1:] * output, moments, moments * factors], axis=2)


def _is_skewed(values: Array) -> bool:
    """Such a field, as a permeability is, correlates with little but through its logarithm."""
    inside = values[:, ~np.isnan(values[0])]
    return bool((inside > 0).all() and np.log(inside).std(axis=0).max() > 1)


def correlation_maps(
    study: Study, canvas: Canvas, first: int, scales: Scales
) -> tuple[CellMaps | None, str, float]:
    """The maps, a note on their error, and their cost."""
    products = Products(study.model, study.column, study.top, first, scales, canvas)
    most = min(study.options.get("max_samples") or _MOST_SAMPLES, _MOST_SAMPLES)
    run = study.run(
        products, _TOLERANCE, share_of_time=_SHARE_OF_TIME, skip_failures=True, store=None, max_samples=most
    )
    if behind(run).run.stop == "interrupted":
        raise CutShort("the run was interrupted")
    if not run.indices:
        return None, "The run was stopped before it had samples for a map.", run.cost
    count = int(products.varies.sum())
    means, squares = np.split(run.mean[count:] / _WEIGHT_OF_MOMENTS, 2)
    stds = np.sqrt(np.maximum(squares - means**2, 1e-12))
    correlations = np.full(len(products.varies), np.nan)
    correlations[products.varies] = (run.mean[:count] - means[0] * means[1:]) / (stds[0] * stds[1:])
    error = float(np.max(run.rmse[:count] / (stds[0] * stds[1:]), initial=0))
    values = np.split(np.clip(correlations, -1, 1), len(products.names))
    note = f"The maps of correlation have an error of at most {error:.2g} in each cell."
    if failed := sum(row.failed for row in run.indices):
        note += f" They leave out {failed:,} samples whose solve failed."
    return CellMaps.on(canvas, dict(zip(products.names, values, strict=True))), note, run.cost
