"""Marginals whose mean and std vary with the position or by layer."""

from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fenicsuq.errors import InputError
from fenicsuq.fields.field import Sites
from fenicsuq.fields.marginals import (
    Gamma,
    Gaussian,
    LogNormal,
    Marginal,
    Moment,
    OfPosition,
    StatedMarginal,
    as_marginal,
    normal_between,
    varies,
)
from fenicsuq.fields.places import nearest_cells, text_of
from fenicsuq.fields.region import Box, Region, cells_in, midpoints, probes, quadrature, whole_of
from fenicsuq.model import Array

_MOMENT_PROBES = 4096  # points by which a store knows a varying mean or std
_MOST_TABLES = 16  # for more shapes, direct quantiles cost less than their tables


class MarginalOnRegion:
    """A stated marginal, which may or may not vary."""

    def __init__(self, stated: StatedMarginal, region: Region):
        self._stated, self._region = stated, region
        self._fixed = None if varies(stated) else as_marginal(stated)

    def at(self, sites: Sites) -> Marginal:
        """For values whose last axis runs over these sites."""
        return self._fixed or _OnSites(type(self._stated), *self._moments(sites))

    @cached_property
    def typical(self) -> Marginal:
        """One distribution that stands for the whole region."""
        return self._fixed or as_marginal(type(self._stated)(*self._probed.mean(axis=1)))

    def identity(self) -> object:
        """A function is known by its values, for its text does not show what it refers to."""
        if self._fixed:
            return self._fixed.identity()
        family = [isinstance(self._stated, kind) for kind in (Gaussian, LogNormal, Gamma)].index(True)
        return "varying", family, self._probed.astype(np.float32)

    @cached_property
    def _probed(self) -> Array:
        region = self._region
        if isinstance(region, Box):
            return self._moments(Sites(probes(region, _MOMENT_PROBES)))
        per_axis = int((_MOMENT_PROBES / len(region.cells)) ** (1 / region.points.shape[1]))
        points = np.vstack([p for p, _ in quadrature(region, per_axis)]) if per_axis else midpoints(region)
        cells = np.repeat(np.arange(len(region.cells)), len(points) // len(region.cells))
        return self._moments(Sites(points, owners=(region, cells) if whole_of(region) is region else None))

    def _moments(self, sites: Sites) -> Array:
        """(2, sites): the mean and the std."""
        stated = self._stated
        assert isinstance(stated, Gaussian | LogNormal | Gamma)
        mean, std = self._evaluate("mean", stated.mean, sites), self._evaluate("std", stated.std, sites)
        least_mean = -np.inf if isinstance(stated, Gaussian) else 0.0
        for name, values, is_valid in ("mean", mean, mean > least_mean), ("std", std, std >= 0):
            if len(bad := np.flatnonzero(~(is_valid & np.isfinite(values)))):
                raise InputError(
                    f"the {name} of a {type(stated).__name__} cannot be {values[bad[0]]:g}, as it is at "
                    f"{text_of(sites.points[bad[0]])}"
                )
        return np.array([mean, std])

    def _evaluate(self, name: str, moment: Moment, sites: Sites) -> Array:
        if not isinstance(moment, Mapping):
            return _at_points(name, moment, sites.points)
        mesh, cells = sites.owners or self._locate(name, sites.points)
        values, counts = np.zeros(len(cells)), np.zeros(len(cells), dtype=int)
        for layer, own in moment.items():
            inside = np.isin(cells, cells_in(mesh, layer))
            values[inside] = _at_points(name, own, sites.points[inside])
            counts += inside
        if len(bad := np.flatnonzero(counts != 1)):
            raise InputError(
                f"the {name} is given for the layers {', '.join(moment)}, and "
                f"{text_of(sites.points[bad[0]])} lies in {counts[bad[0]] or 'none'} of them; each cell of "
                "the field must lie in one"
            )
        return values

    def _locate(self, name: str, points: Array) -> tuple[Region, NDArray[np.integer]]:
        if isinstance(self._region, Box):
            raise InputError(f"a {name} by layer needs a Mesh that has those groups of cells, and not a Box")
        return whole_of(self._region), nearest_cells(self._region, points)


def _at_points(name: str, moment: OfPosition, points: Array) -> Array:
    if not len(points):
        return np.empty(0)
    values = moment(points.copy()) if callable(moment) else moment
    if np.shape(values) not in ((), (len(points),)):
        raise InputError(
            f"the {name} must return one number for each row of points (n, {points.shape[1]}), "
            "as `lambda x: 10 - 2 * x[:, 1]` does"
        )
    return np.broadcast_to(np.asarray(values, dtype=float), len(points))


class _OnSites(Marginal):
    """A family with a mean and a std for each site."""

    def __init__(self, family: type, mean: Array, std: Array):
        self._family, self._mean, self._std = family, mean, std
        self._centre, self._spread, self.is_linear = mean, std, family is Gaussian
        if family is LogNormal:
            log_variance = np.log1p((std / mean) ** 2)
            self._centre, self._spread = np.log(mean) - log_variance / 2, np.sqrt(log_variance)

    def identity(self) -> object:
        return self._mean, self._std

    def transform(self, normal: Array) -> Array:
        if self._family is Gamma:
            return self._to_gamma(normal)
        normal *= self._spread
        normal += self._centre
        return np.exp(normal, out=normal) if self._family is LogNormal else normal

    def to_normal(self, values: Array) -> Array:
        if self._family is Gamma:
            shape, scaled = (self._mean / self._std) ** 2, values * self._mean / self._std**2
            return normal_between(special.gammainc(shape, scaled), special.gammaincc(shape, scaled))
        return ((np.log(values) if self._family is LogNormal else values) - self._centre) / self._spread

    @cached_property
    def _variations(self) -> tuple[Array, np.ndarray]:
        """The different ratios of std to mean, and which of them each site has."""
        return np.unique(np.round(self._std / self._mean, 12), return_inverse=True)

    def _to_gamma(self, normal: Array) -> Array:
        ratios, labels = self._variations
        if len(ratios) <= _MOST_TABLES:
            for label, ratio in enumerate(ratios):
                own = labels == label
                normal[..., own] = _unit_gamma(ratio).transform(np.ascontiguousarray(normal[..., own]))
        else:
            shapes = np.broadcast_to(np.maximum(ratios[labels], 1e-8) ** -2, normal.shape)
            tail, lower = special.ndtr(-np.abs(normal)), normal <= 0
            normal[lower] = special.gammaincinv(shapes[lower], tail[lower])
            normal[~lower] = special.gammainccinv(shapes[~lower], tail[~lower])
            normal /= shapes
        normal *= self._mean
        return normal


@lru_cache(4 * _MOST_TABLES)
def _unit_gamma(std: float) -> Marginal:
    return as_marginal(Gamma(1.0, std))
