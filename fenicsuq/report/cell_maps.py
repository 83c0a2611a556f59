"""Values on the cells of a mesh, as a picture that needs neither the model nor DOLFINx."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from fenicsuq.model import Array, Canvas
from fenicsuq.report.plots import BLUE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_MOST_MAPS = 6


@dataclass(frozen=True)
class CellMaps:
    level: tuple[int, ...]
    points: Array
    cells: NDArray[np.integer]
    values: dict[str, Array]
    """(cells,) by name, and NaN where there is none."""

    @classmethod
    def on(cls, canvas: Canvas, values: Mapping[str, Array]) -> Self:
        return cls(*canvas, dict(values))

    @classmethod
    def restore(cls, stored: dict) -> Self:
        values = {name: np.array(cells, dtype=float) for name, cells in stored["values"].items()}
        return cls(tuple(stored["level"]), np.array(stored["points"]), np.array(stored["cells"]), values)

    def figure(self, *, is_signed: bool) -> "Figure":
        """One panel for each name. Signed values share one scale about zero."""
        shown, dim = list(self.values.items())[:_MOST_MAPS], self.points.shape[1]
        sides = np.ptp(self.points, axis=0)
        slope = np.clip(sides[1] / sides[0], 0.15, 1.3) if dim == 2 else 0.4 if dim == 1 else 0.9
        columns = min(len(shown), 2) if slope > 0.5 else 1
        rows, width = -(-len(shown) // columns), 7.5 / columns if slope <= 0.5 or columns > 1 else 4.8
        figure, panels = new_figure(rows, columns, (width * columns, rows * (0.75 * width * slope + 0.7)))
        reach = max(float(np.nanmax(np.abs(values), initial=1e-9)) for _, values in shown)
        colours = {"cmap": "RdBu_r", "clim": (-reach, reach)} if is_signed else {"cmap": "viridis"}
        for number, (panel, (name, values)) in enumerate(zip(panels, shown, strict=False), start=1):
            if dim == 3:
                panel.remove()
                panel = figure.add_subplot(rows, columns, number, projection="3d")
            if painted := self._draw(panel, values):
                painted.set(**colours, rasterized=dim == 2)  # type: ignore[attr-defined]
                figure.colorbar(painted, ax=panel, shrink=0.8, aspect=8 + 12 * slope)
            panel.set_title(plain(name), fontsize=11)
        for panel in panels[len(shown) :]:
            panel.set_visible(False)
        return figure

    def _draw(self, panel: "Axes", values: Array) -> "ScalarMappable | None":
        from matplotlib.collections import PolyCollection

        corners = self.points[self.cells]
        centres = corners.mean(axis=1)
        if self.points.shape[1] == 1:
            order = np.argsort(centres[:, 0])
            panel.plot(centres[order, 0], values[order], color=BLUE)
            panel.set_xlabel("x")
            return None
        panel.grid(visible=False)
        if self.points.shape[1] == 3:  # A dot for each cell, so that the inside shows.
            dots = panel.scatter(*centres.T, marker=".", alpha=0.8, linewidths=0, c=values)  # type: ignore[misc]
            panel.set_aspect("equal")
            panel.locator_params(nbins=3)
            return dots
        outlines = corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners
        polygons = PolyCollection(list(outlines), array=values, edgecolors="face", linewidths=0.3)
        panel.add_collection(polygons)
        (left, bottom), (right, top) = self.points.min(axis=0), self.points.max(axis=0)
        panel.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        return polygons
