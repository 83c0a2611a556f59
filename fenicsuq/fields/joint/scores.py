"""A field's observations as values of its Gaussian field, at the points that bear on the region."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from fenicsuq.errors import InputError
from fenicsuq.fields.chart import Chart
from fenicsuq.fields.covariance import Covariance
from fenicsuq.fields.field import Sites
from fenicsuq.fields.marginals import Marginal
from fenicsuq.fields.member import Member
from fenicsuq.fields.observations import Data
from fenicsuq.fields.places import lie_in, text_of
from fenicsuq.fields.region import Box, Region, bounding_box, round_off, sides_of, whole_of
from fenicsuq.fields.varying import MarginalOnRegion
from fenicsuq.model import Array
from fenicsuq.notes import Note, remark, warning

_OUT_OF_REACH = 1e-3
"""An observation whose correlation with every point of the region is below this is left out."""

FAR_OUT = 5.0
"""In standard deviations from the median: where a marginal's values all but never lie."""

_WIDEST_NORMAL = 12.0  # the prior's density is below 1e-31 beyond it
_NOISE_WIDTHS = 9.0  # the likelihood is below 1e-17 beyond them
_QUADRATURE_NODES = 257  # over ten to each standard deviation of the noise
_LEAST_PRECISION = 1e-3  # of the prior's, for a measurement that would widen it


@dataclass(frozen=True, eq=False)
class NormalScores:
    points: Array
    """(n, dim), in the chart."""
    values: Array
    variances: Array
    """Of the measurement errors."""
    rows: NDArray[np.integer]
    """The number of each among the user's data."""
    data: Data

    def only(self, chosen: np.ndarray) -> "NormalScores":
        return NormalScores(
            self.points[chosen], self.values[chosen], self.variances[chosen], self.rows[chosen], self.data
        )

    def name(self, chosen: np.ndarray) -> str:
        return self.data.name(np.sort(self.rows[chosen]))


def same_place(box: Box) -> Array:
    """Along each axis, the distance within which two points count as one."""
    return (1e-9 + 4 * round_off(box)) * sides_of(box)


def gather(
    member: Member, region: Region, chart: Chart, covariance: Covariance, marginal: MarginalOnRegion
) -> tuple[NormalScores, list[Note]]:
    """With notes on all that was changed or left out."""
    data, notes = member.data, list[Note]()
    assert data is not None
    if data.points.shape[1] != (dim := len(bounding_box(region).lower)):
        raise InputError(
            f"the observations have {data.points.shape[1]} coordinates, but the region has {dim}"
        )
    rows = _bearing_rows(member, data, region, chart, covariance, notes)
    points = chart.points(data.points[rows])
    at_points = marginal.at(Sites(data.points[rows]))
    values, variances = _on_gaussian_scale(data, rows, at_points, covariance.variances(points))
    scores = NormalScores(points, values, variances + data.scatter, rows, data)
    if (is_far := np.abs(values) > FAR_OUT * np.sqrt(covariance.variances(points) + variances)).any():
        sentence = (
            "{rows}: up to {score:.3g} standard deviations from the marginal's median; check the units, the "
            "mean and the std."
        )
        rows_named = data.subject(scores.rows[is_far])
        notes.append(warning("far-out", sentence, rows=rows_named, score=np.abs(values[is_far]).max()))
    return _without_repeats(scores, bounding_box(chart.region), notes), [*data.notes, *notes]


def _bearing_rows(
    member: Member, data: Data, region: Region, chart: Chart, covariance: Covariance, notes: list[Note]
) -> NDArray[np.integer]:
    points, box, space = chart.points(data.points), bounding_box(chart.region), bounding_box(region)
    is_inside = lie_in(region, data.points)
    is_elsewhere = (
        ~is_inside & lie_in(whole_of(region), data.points) if member.subdomain else is_inside & False
    )
    is_far = np.zeros(len(points), dtype=bool)
    nearest = np.clip(points, box.lower, box.upper)
    for row in np.flatnonzero((nearest != points).any(axis=1)):
        pair = np.array([points[row], nearest[row]])
        matrix = covariance.matrix(pair, pair)
        is_far[row] = abs(matrix[0, 1]) <= _OUT_OF_REACH * np.sqrt(matrix[0, 0] * matrix[1, 1])
    if member.facets:
        gaps = np.linalg.norm(chart.on_facets(data.points) - data.points, axis=1)
        size = np.linalg.norm(sides_of(space))
        is_far, is_inside = gaps > size, gaps <= 1e-6 * size
    is_kept = ~(is_far | is_elsewhere)
    if not is_kept.any():
        where = f"the subdomain {member.subdomain!r}" if member.subdomain else "the region"
        raise InputError(
            f"no observation lies in or near {where}, which runs from {text_of(np.array(space.lower))} to "
            f"{text_of(np.array(space.upper))}; {data.name([0])} is at {text_of(data.points[0])}. Check the "
            "units and the order of the coordinates, and give read_observations an origin= for those of a map"
        )
    outside = (
        "off the facets, and taken at their nearest point"
        if member.facets
        else "outside the region, and used"
    )
    for is_meant, treatment in (
        (is_elsewhere, f"in other cells than {member.subdomain!r}, and left out"),
        (is_far & ~is_elsewhere, "too far from the region to tell anything about it, and left out"),
        (is_kept & ~is_inside, outside),
    ):
        if is_meant.any():
            rows = data.subject(np.flatnonzero(is_meant))
            notes.append(remark("off-region", "{rows}: {treatment}.", rows=rows, treatment=treatment))
    return np.flatnonzero(is_kept)


def _on_gaussian_scale(data: Data, rows: np.ndarray, marginal: Marginal, prior: Array) -> tuple[Array, Array]:
    """Values and the variances of their errors."""
    measured, noise = data.values[rows], data.noise[rows]
    with np.errstate(all="ignore"):
        values, variances = marginal.to_normal(measured), np.zeros(len(rows))
        if marginal.is_linear:
            variances = (marginal.to_normal(measured + noise) - values) ** 2
        elif noise.any():
            # An error too small to resolve counts as none.
            is_noisy = noise > 1e-12 * np.abs(measured)
            matched = _matched(marginal, measured, np.where(is_noisy, noise, 1.0), prior)
            values, variances = np.where(is_noisy, matched, (values, variances))
    if len(bad := np.flatnonzero(~np.isfinite(values + variances))):
        ends = marginal.transform(np.repeat([[-6.0], [6.0]], len(rows), axis=1))[:, bad[0]]
        raise InputError(
            f"{data.name(rows[bad])}: the marginal cannot take the value {measured[bad[0]]:g}, for its "
            f"values run from about {ends[0]:.4g} to {ends[1]:.4g}; check the units, or give the measurement "
            "a noise"
        )
    return values, variances


def _matched(marginal: Marginal, measured: Array, noise: Array, prior: Array) -> tuple[Array, Array]:
    """A measurement of the Gaussian field that gives it the same mean and variance as the real one does.

    This is assumed-density filtering (Minka 2001, section 2), with each measurement taken by itself.
    """
    targets = measured + _NOISE_WIDTHS * noise * np.array([[-1.0], [1.0]])
    low, high = (
        np.full(targets.shape, end) for end in np.clip(marginal.reach, -_WIDEST_NORMAL, _WIDEST_NORMAL)
    )
    for _ in range(56):
        middle = (low + high) / 2
        is_below = marginal.transform(middle.copy()) < targets
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    normal = np.linspace(low[0], low[1], _QUADRATURE_NODES)
    misfits = (marginal.transform(normal.copy()) - measured) / noise
    weights = np.exp(-(misfits**2 + normal**2 / prior) / 2) * np.where(low[1] > low[0], 1.0, np.nan)
    weights /= weights.sum(axis=0)
    mean = (weights * normal).sum(axis=0)
    precision = np.maximum(
        1 / (weights * (normal - mean) ** 2).sum(axis=0) - 1 / prior, _LEAST_PRECISION / prior
    )
    return mean * (1 + 1 / (prior * precision)), 1 / precision


def _without_repeats(scores: NormalScores, box: Box, notes: list[Note]) -> NormalScores:
    """Exact values at one point become their mean. Noisy ones need no help."""
    exact, count = np.flatnonzero(scores.variances == 0), len(scores.values)
    scaled = (scores.points[exact] - box.lower) / same_place(box)
    distinct, first, inverse = np.unique(scaled, axis=0, return_index=True, return_inverse=True)
    close = KDTree(distinct).query_pairs(1.0, p=np.inf, output_type="ndarray")
    links = exact[np.vstack([first[close], np.column_stack([first[inverse], np.arange(len(exact))])])]
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    labels = csgraph.connected_components(graph, directed=False)[1]
    means = (np.bincount(labels, scores.values) / np.bincount(labels))[labels]
    differs = np.isin(labels, labels[np.abs(means - scores.values) > 1e-9])
    if differs.any():
        sentence = (
            "{rows}: different exact values at what is one point of the field were averaged, on the scale of "
            "its Gaussian field; a noise would keep them apart."
        )
        notes.append(remark("repeated-points", sentence, rows=scores.data.subject(scores.rows[differs])))
    return replace(scores, values=means).only(np.sort(np.unique(labels, return_index=True)[1]))
