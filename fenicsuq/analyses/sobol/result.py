"""What `sensitivity` returns."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from fenicsuq.analyses.answer import AnalysisResult, Answer
from fenicsuq.analyses.sobol.pick_freeze import SensitivityPlan, indices_from
from fenicsuq.errors import InputError
from fenicsuq.estimators.digits import plus_minus
from fenicsuq.estimators.summary import Estimate
from fenicsuq.model import Array
from fenicsuq.report.bars import bars
from fenicsuq.report.cell_maps import CellMaps
from fenicsuq.report.text import TextTable
from fenicsuq.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SensitivityAnswer(Answer[SensitivityPlan]):
    def __init__(self, plan: SensitivityPlan, run: Result):
        super().__init__(plan, run)
        self.names = list(plan.groups)
        values = errors = np.full(2 * len(self.names), np.nan)
        if run.indices:
            values, errors = indices_from(plan, run.mean, run.rmse)
        self.values, self.errors = values.reshape(2, -1), errors.reshape(2, -1)
        """First-order and total."""
        tolerances = np.fmax(plan.tol or 0.0, (plan.rtol or 0.0) * values)
        shares = errors / np.maximum(tolerances, np.finfo(float).eps)
        self.worst, at = float(shares.max()), int(shares.argmax())
        """The largest error, as a share of its tolerance."""
        self.converged = bool(run.converged and self.worst <= 1)
        figures = f"the largest error of an index is {errors[at]:.2e}, the tolerance {tolerances[at]:.2e}"
        if self.converged:
            self.message = f"Converged: {figures}."
        elif run.converged:
            self.message = f"Not converged: {figures}. A few large outputs hold most of the variance."
        else:
            self.message = self.shortfall

    def estimates(self, row: int) -> dict[str, Estimate]:
        pairs = zip(self.values[row].tolist(), self.errors[row].tolist(), strict=True)
        return {name: Estimate(*pair) for name, pair in zip(self.names, pairs, strict=True)}

    def headline(self) -> tuple[str, str]:
        top = int(np.argmax(self.values[1]))
        share = plus_minus(self.values[1, top], self.errors[1, top])
        answer = f"{self.names[top]}, with a total index of {share}" if self.values.min() >= 0 else "unknown"
        return f"What drives {self.plan.subject.output} most", answer

    def table(self) -> TextTable:
        first, total = self.estimates(0), self.estimates(1)
        names = [self.names[i] for i in np.argsort(-self.values[1], kind="stable")]
        rows = [[name, plus_minus(*first[name]), plus_minus(*total[name])] for name in names]
        return TextTable("Sobol' indices", ["input", "first order ± error", "total ± error"], rows)

    def chart(self) -> "Figure":
        series = {
            kind: (self.values[row], self.errors[row]) for row, kind in enumerate(["first order", "total"])
        }
        return bars(self.names, series, f"share of the variance of {self.plan.subject.output}")

    def maps(self) -> CellMaps:
        if self.plan.maps is None:
            raise InputError(
                "this result has no map; one needs maps=True, and a UFL model with a random field whose "
                "coarsest mesh has at most 20,000 cells"
            )
        return self.plan.maps

    def figures(self) -> Iterator[tuple[str, "Figure"]]:
        if self.values.min() >= 0:
            yield "Shares of the variance", self.chart()
        if self.plan.maps:
            yield f"Correlation with {self.plan.subject.output}", self.plan.maps.figure(is_signed=True)


class Sensitivity(AnalysisResult[SensitivityAnswer]):
    """The Sobol' indices of one output, each with a `value` and an `error` that includes the bias."""

    @property
    def value(self) -> Array:
        """The total index of each group, in the order of `total`."""
        return self._inner.values[1].copy()

    @property
    def error(self) -> Array:
        """The root mean square error of each of those."""
        return self._inner.errors[1].copy()

    @property
    def first(self) -> Mapping[str, Estimate]:
        """By group: the share of the variance that would vanish, on average, if that group were known."""
        return self._inner.estimates(0)

    @property
    def total(self) -> Mapping[str, Estimate]:
        """By group: the share of the variance that would remain if all other inputs were known."""
        return self._inner.estimates(1)

    @property
    def correlation(self) -> Mapping[str, Array]:
        """By field: its correlation with the output in each cell, and NaN where it does not vary."""
        return {name: values.copy() for name, values in self._inner.maps().values.items()}

    @property
    def midpoints(self) -> Array:
        """The middle of each cell of `correlation`, (cells, dim)."""
        maps = self._inner.maps()
        return maps.points[maps.cells].mean(axis=1)

    def plot(self) -> "Figure":
        """A bar chart of the indices, with their errors."""
        return self._inner.chart()

    def plot_map(self) -> "Figure":
        """Each field's correlation with the output, over the mesh."""
        return self._inner.maps().figure(is_signed=True)
