"""What `estimate`, `load` and `check` return."""

from os import PathLike
from typing import TYPE_CHECKING

from fenicsuq.estimators.diagnosis import Diagnosis
from fenicsuq.estimators.summary import PerOutput, Summary, squeeze
from fenicsuq.outcome import Outcome
from fenicsuq.report import exports, page, plots, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Summary, Outcome):
    """The statistics of a model's outputs, each with its error. None of them needs a new solve.

    Values are floats if the model has one output, and otherwise arrays in the order of `outputs`.
    Where a plot shows one output, it is by default the run's target, or else the first. If that is one of a
    series, such as values along a line, it is the one of the series with the largest mean.
    """

    @property
    def value(self) -> PerOutput:
        """The statistic at which the tolerance was aimed: the mean, unless the run had a `target`."""
        return self.mean if self._inner.is_empty else squeeze(self._inner.target.value)

    @property
    def error(self) -> PerOutput:
        """The root mean square error of `value`, bias included."""
        return self.rmse if self._inner.is_empty else squeeze(self._inner.target.rmse)

    def _page(self) -> str:
        return page.document(self)

    def __repr__(self) -> str:
        return text.describe(self)

    def _repr_html_(self) -> str:
        return page.fragment(self)

    def plot_band(self) -> "Figure":
        """The mean of every output, with its standard deviation and its 5 % to 95 % range."""
        return plots.band(self)

    def plot_distribution(self, output: str | None = None) -> "Figure":
        """The density and the distribution function of one output, with their errors.

        Args:
            output: the name of the output to show, in place of the default one.
        """
        return plots.distribution(self, output)

    def plot_levels(self, output: str | None = None) -> "Figure":
        """Means, variances, costs and samples of each level, with the fitted rates.

        Args:
            output: the name of the output to show, in place of the default one.
        """
        return plots.levels(self, output)

    def plot_index_set(self) -> "Figure":
        """The indices in use, with their samples."""
        return plots.index_set(self)

    def write_samples(self, path: str | PathLike[str]) -> None:
        """Write the samples of every index.

        Args:
            path: the file to write, whose name ends in .csv or .npz.
        """
        exports.write_samples(self, path)

    def write_levels(self, path: str | PathLike[str]) -> None:
        """Write the table of levels.

        Args:
            path: the file to write, whose name ends in .csv or .npz.
        """
        exports.write_levels(self, path)


class Check(Diagnosis):
    """The findings of a pilot run. Print it to read them.

    Attributes:
        pilot: the result of the pilot run itself.
    """

    def __repr__(self) -> str:
        return text.describe_check(self)
