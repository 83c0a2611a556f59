"""A Gaussian field of variance 1 from a few waves, each shorter than what some terms resolve."""

from collections.abc import Callable

import numpy as np

from fenicsuq.fields.joint.prior import Nodes
from fenicsuq.fields.region import Box, Region, Submesh, bounding_box, cell_dimension, sides_of, volume
from fenicsuq.model import Array

_LOWEST, _HIGHEST = 1.3, 4.0
"""The range of the frequencies, over the highest of the terms."""

_LARGEST_MEAN = 0.2  # over the region, of a wave that counts as short
_GOLDEN_SECTION = (np.sqrt(5) - 1) / 2


def short_waves(
    region: Region, lengths: Array, smoothness: float, nodes: Nodes, terms: float, count: int
) -> Callable[[Array], Array]:
    """The map from points (n, dim) to the cosines and sines (2 count, n), whose squares add up to 1."""
    box = bounding_box(region)
    spacing, axes = _resolution(region, lengths, terms)
    numbers = np.arange(4 * count)
    frequencies = np.zeros((len(numbers), len(lengths)))
    # Quantiles of the tail of a Matérn spectrum, which holds a share of frequency^(-2 smoothness).
    tail = 1 - ((numbers + 0.5) / count % 1) * (1 - (_HIGHEST / _LOWEST) ** (-2 * smoothness))
    sizes = np.pi / spacing * _LOWEST * tail ** (-0.5 / smoothness) * (1 + 0.03 * (numbers // count))
    frequencies[:, axes] = sizes[:, None] * _directions(numbers, len(axes))
    frequencies /= lengths
    # A wave that runs across a thin region, or across facets, is not short there.
    means = np.abs(np.exp(1j * frequencies @ (nodes[0] - box.lower).T) @ nodes[1])
    chosen = frequencies[np.argsort(np.maximum(means, _LARGEST_MEAN), kind="stable")[:count]]

    def at(points: Array) -> Array:
        phases = chosen @ (points - box.lower).T
        return np.vstack([np.cos(phases), np.sin(phases)]) / np.sqrt(count)

    return at


def _resolution(region: Region, lengths: Array, terms: float) -> tuple[float, np.ndarray]:
    """The spacing, in correlation lengths, of one point for each term, and the axes longer than that."""
    box = bounding_box(region)
    if not isinstance(region, Box) and (dim := cell_dimension(region)) < len(lengths):
        measure = volume(Submesh(region.points / lengths, region.cells, region.cell_type))
        return (measure / terms) ** (1 / dim), np.arange(len(lengths))
    sides = sides_of(box) / lengths
    axes = np.argsort(-sides.astype(np.float32), kind="stable")
    while (spacing := (sides[axes].prod() * volume(region) / volume(box) / terms) ** (1 / len(axes))) > sides[
        axes[-1]
    ]:
        axes = axes[:-1]
    return float(spacing), np.sort(axes)


def _directions(numbers: np.ndarray, dim: int) -> Array:
    """Unit vectors that spread evenly over half of all directions."""
    angles = np.pi * ((numbers + 0.25) * _GOLDEN_SECTION % 1)
    heights = 2 * ((numbers + 0.5) * np.sqrt(2) % 1) - 1 if dim == 3 else np.zeros(len(numbers))
    level = np.sqrt(1 - heights**2)
    spread = np.column_stack([level * np.cos(angles), level * np.sin(angles), heights])
    return spread[:, :dim] if dim > 1 else np.ones((len(numbers), 1))
