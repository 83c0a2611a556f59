"""A group of fields and parameters on a region.

A value is made in four steps: the chart turns its site into that of a plain field; kriging gives the mean
there; a source draws the departure from it, to which white noise adds; and the marginal maps the sum.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.fields.chart import Chart
from fenicsuq.fields.covariance import Covariance
from fenicsuq.fields.field import BoundField, Law, Sites, Spectrum
from fenicsuq.fields.joint.grids import JointGrids
from fenicsuq.fields.joint.group import Group
from fenicsuq.fields.joint.kriging import Kriging
from fenicsuq.fields.joint.misfit import misfit_notes
from fenicsuq.fields.joint.prior import Nodes, Prior, ThroughTerms, through_spectra
from fenicsuq.fields.joint.scores import NormalScores, gather
from fenicsuq.fields.joint.source import LevelPart, Source
from fenicsuq.fields.joint.terms import MOST_JOINT_TERMS, JointTerms, SharedTerms, require_few_terms
from fenicsuq.fields.kl.expansion import Expansion
from fenicsuq.fields.kl.nodes import region_nodes
from fenicsuq.fields.kl.sampler import averaging_points
from fenicsuq.fields.marginals import STANDARD_NORMAL, Marginal, varies
from fenicsuq.fields.member import Member, Setting
from fenicsuq.fields.region import Box, Region, bounding_box, fills_its_box
from fenicsuq.fields.spde.on_grids import OnGrids
from fenicsuq.fields.varying import MarginalOnRegion
from fenicsuq.fields.white_noise import Keys, keys_of, point_noise, sample_seeds
from fenicsuq.model import Array, Batch, Comm, FixedTerms
from fenicsuq.notes import Note, remark

_METHOD = "joint 1"
"""A change to the values needs a new number here, which makes users' stored runs refuse to resume."""

_MOST_CHOSEN_TERMS = 2000  # their dense covariance is factorised in about a second
_AVERAGING_NODES = 2500  # for means over the region, which rank the inputs
_SECONDS_PER_WHITE_VALUE = 5e-9


@dataclass(eq=False)
class JointSampler:
    points: Array
    """In the chart."""
    weights: Array | None
    """(sites, points of each), if a site takes the mean of several points."""
    marginals: list[Marginal]
    of_source: object
    parts: dict[int, LevelPart] = field(default_factory=dict)
    keys: Keys | None = None


class JointField(BoundField[JointSampler]):
    """The inputs are those of the parameters, and then the source's."""

    def __init__(self, group: Group, region: Region):
        self._group, self._fields = group, group.fields
        places = range(len(group.members))
        self._order = sorted(places, key=lambda place: group.members[place].structure is not None)
        """The places of the parameters, and then those of the fields."""
        self._parameters = len(places) - len(self._fields)
        self._marginals = [MarginalOnRegion(group.members[place].marginal, region) for place in self._order]
        typical = [self._marginals[self._order.index(place)].typical for place in places]
        self._correlation = group.gaussian_correlation(typical)[np.ix_(self._order, self._order)]
        self._importances = np.array([marginal.typical.relative_variance() for marginal in self._marginals])
        self._notes = [note for member in group.members for note in member.notes]
        self.box = next((member.box for member in self._fields if member.box), None) or bounding_box(region)
        self._chart: Chart | None = None
        self._source: Source[Any] | None = None
        self._plain: list[BoundField[Any]] = []
        if self._fields:
            self._set_up_fields(region)
        else:
            prior = Prior(self._correlation, {}, np.empty(0), (np.empty(0), np.empty(0)), np.empty((0, 0)))
            self._kriging = Kriging(prior, {}, self.box, np.ones(len(self.box.lower)))

    def _set_up_fields(self, region: Region) -> None:
        structures = [member.structure for member in self._fields if member.structure]
        self._chart = chart = Chart(structures[0], region, self._fields[0].facets)
        covariances = [chart.covariance(structure) for structure in structures]
        box, scores = bounding_box(chart.region), {}
        for number, member in enumerate(self._fields):
            if member.data:
                marginal = self._marginals[self._parameters + number]
                scores[number], notes = gather(member, region, chart, covariances[number], marginal)
                self._notes += notes
        lengths = reduce(np.minimum, [covariance.lengths(len(box.lower)) for covariance in covariances])
        importances = self._importances[self._parameters :]
        nuggets = np.array([structure.nugget for structure in structures])
        if self._group.is_on_grids:
            grids = self._on_grids(chart, covariances, scores, isinstance(region, Box))
            nodes = _nodes(chart.region, lengths, _AVERAGING_NODES)
            prior = self._prior_on_grids(grids, nuggets, nodes)
            self._kriging = Kriging(prior, scores, box, lengths)
            self._notes += misfit_notes(self._kriging)
            self._plain, self._source = [*grids], JointGrids(grids, self._kriging, importances, nodes)
        else:
            expansions = self._expansions(chart, covariances, bool(scores))
            is_shared = len(set(expansions)) == 1
            most = max(expansion.terms[-1] for expansion in expansions)
            nodes = _nodes(
                chart.region, lengths, _AVERAGING_NODES if is_shared else max(_AVERAGING_NODES, 3 * most)
            )
            prior = self._prior_of_terms(expansions, nuggets, nodes, is_truncated=not scores)
            self._plain, self._kriging = [*expansions], Kriging(prior, scores, box, lengths)
            self._notes += misfit_notes(self._kriging)
            if is_shared and not scores:
                self._source = SharedTerms(expansions[0], self._kriging, importances)
            else:
                self._source = JointTerms(expansions, self._kriging, importances, chart.region, nodes)

    def _on_grids(
        self, chart: Chart, covariances: Sequence[Covariance], scores: dict[int, NormalScores], is_box: bool
    ) -> list[OnGrids]:
        box = bounding_box(chart.region)
        points = np.vstack([box.lower, *(part.points for part in scores.values())])
        setting = Setting(
            covariances[0],
            STANDARD_NORMAL,
            box if is_box else chart.region,
            chart.box(self._fields[0].box),
            chart.restore,
            correlated_kernels=tuple(covariances),
            observations=max((len(part.values) for part in scores.values()), default=0),
            overhang=np.abs(points - np.clip(points, box.lower, box.upper)).max(axis=0),
        )
        pairs = zip(self._fields, covariances, strict=True)
        built = [member.build(replace(setting, covariance=covariance)) for member, covariance in pairs]
        return [bound for bound in built if isinstance(bound, OnGrids)]

    def _expansions(self, chart: Chart, covariances: Sequence[Covariance], has_data: bool) -> list[Expansion]:
        """Fields of one covariance share the longest of their expansions."""
        box = bounding_box(chart.region)
        kernels = [digest(covariance.identity(box)) for covariance in covariances]
        is_dense = has_data or len(set(kernels)) > 1
        most = min(_MOST_CHOSEN_TERMS, MOST_JOINT_TERMS // len(kernels)) if is_dense else None
        if is_dense:
            require_few_terms(sum(max(member.terms, default=0) for member in self._fields))
        own = []
        for member, covariance in zip(self._fields, covariances, strict=True):
            setting = Setting(covariance, STANDARD_NORMAL, chart.region, chart.box(member.box))
            built = member.build(replace(setting, most_terms=most, is_joint=True))
            assert isinstance(built, Expansion)
            own.append(built)
        by_length = sorted(
            zip(kernels, own, strict=True), key=lambda pair: (len(pair[1].terms), pair[1].terms[-1])
        )
        shared = [dict(by_length)[kernel] for kernel in kernels]
        if any(a.fingerprint() != b.fingerprint() for a, b in zip(own, shared, strict=True)):
            sentence = "Correlated fields of one covariance share the longest of their expansions."
            self._notes.append(remark("shared-terms", sentence))
        return shared

    def _prior_of_terms(
        self, fields: Sequence[Expansion], nuggets: Array, nodes: Nodes, is_truncated: bool
    ) -> Prior:
        pairs: dict[tuple[int, int], Covariance] = {}
        for (i, first), (j, second) in itertools.combinations_with_replacement(enumerate(fields), 2):
            pairs[i, j] = (
                first.covariance if first is second else ThroughTerms(first.basis, second.basis, nodes)
            )
        variances = [each.covariance.variances(nodes[0]) for each in fields]
        if is_truncated and len(fields) > 1 and (len(set(fields)) > 1 or nuggets.any()):
            variances = [np.square(each.basis.modes_anywhere(nodes[0])).sum(axis=0) for each in fields]
        return Prior(self._correlation, pairs, nuggets, nodes, np.array(variances))

    def _prior_on_grids(self, fields: Sequence[OnGrids], nuggets: Array, nodes: Nodes) -> Prior:
        kernels = [each.covariance for each in fields]
        names = [digest(kernel.identity(fields[0].inner)) for kernel in kernels]
        pairs = {
            (i, j): kernels[i]
            if names[i] == names[j]
            else through_spectra(kernels[i], kernels[j], nodes[0].shape[1])
            for i, j in itertools.combinations_with_replacement(range(len(fields)), 2)
        }
        return Prior(
            self._correlation, pairs, nuggets, nodes, np.array([k.variances(nodes[0]) for k in kernels])
        )

    def inputs(self, step: int = 0) -> int:
        return self._parameters + (len(self._source.shares(step)) if self._source else 0)

    def importance(self, step: int = 0) -> Array:
        kriging, count = self._kriging, self._parameters
        of_fields = self._source.shares(step) if self._source else np.empty(0)
        effects = np.vstack([kriging.parameter_loadings, kriging.prior.loadings[count:] @ kriging.root])
        of_parameters = np.maximum(self._importances @ effects**2, of_fields.max(initial=0.0))
        return np.minimum.accumulate(np.append(of_parameters, of_fields).astype(np.float32)).astype(float)

    @property
    def _cell_average(self) -> int:
        return self._fields[0].cell_average if self._fields else 1

    def cost(self, sites: int, step: int = 0) -> float:
        points = sites * self._cell_average ** len(self.box.lower)
        white = points * _SECONDS_PER_WHITE_VALUE * np.count_nonzero(self._kriging.prior.nugget)
        return self._source.cost(points, step) + white if self._source else 0.0

    def sampler(self, sites: Sites, comm: Comm | None = None, is_uncached: bool = False) -> JointSampler:
        marginals = [marginal.at(sites) for marginal in self._marginals]
        if self._chart is None or self._source is None:
            return JointSampler(sites.points, None, marginals, None)
        points, weights = averaging_points(sites, self._cell_average)
        if is_averaged := weights.shape[1] > 1:
            sites = Sites(points.reshape(-1, points.shape[2]))
        sites = self._chart.sites(sites, comm)
        of_source = self._source.sampler(sites, comm, is_uncached)
        return JointSampler(sites.points, weights if is_averaged else None, marginals, of_source)

    def uncached_sampler(self, sites: Sites) -> JointSampler:
        return self.sampler(sites, is_uncached=True)

    def draw(self, members: Sequence[tuple[JointSampler, int]], batch: Batch, stream: int = 0) -> list[Array]:
        return self.draw_all(members, batch, stream)[0]

    def draw_all(
        self, members: Sequence[tuple[JointSampler, int]], batch: Batch, stream: int = 0
    ) -> list[list[Array]]:
        kriging, count = self._kriging, self._parameters
        inputs = np.asarray(batch.xi[:, :count], dtype=float)
        parameters = [
            marginal.typical.transform(mean + inputs @ loadings[:, None])
            for marginal, mean, loadings in zip(
                self._marginals, kriging.parameter_mean, kriging.parameter_loadings, strict=False
            )
        ]
        distinct = list(dict.fromkeys(members))
        fields = dict(zip(distinct, self._draw_fields(distinct, batch, stream), strict=True))
        ranks = np.argsort(self._order)
        return [[[*parameters, *fields[member]][rank] for member in members] for rank in ranks]

    def _draw_fields(
        self, members: Sequence[tuple[JointSampler, int]], batch: Batch, stream: int
    ) -> list[list[Array]]:
        if (source := self._source) is None:
            return [[] for _ in members]
        for sampler, step in members:
            if step % self._steps not in sampler.parts:
                sampler.parts[step % self._steps] = source.part(sampler.of_source, step)
        parts = [sampler.parts[step % self._steps] for sampler, step in members]
        needs_noise = (self._group.is_on_grids and self._kriging.count) or self._kriging.prior.nugget.any()
        seeds, count = sample_seeds(batch, stream) if needs_noise else None, self._parameters
        levels = [(sampler.of_source, part) for (sampler, _), part in zip(members, parts, strict=True)]
        drawn = source.draw(levels, replace(batch, xi=batch.xi[:, count:]), stream, seeds)
        for (sampler, _), part, fields in zip(members, parts, drawn, strict=True):
            if seeds is not None and part.has_white_noise:
                self._add_white_noise(sampler, part, fields, seeds)
            for number, values in enumerate(fields):
                if self._kriging.count:
                    values += part.mean[number]
                if count:
                    values += batch.xi[:, :count] @ part.loadings[number]
                if sampler.weights is not None:
                    by_site = values.reshape(len(values), *sampler.weights.shape)
                    values = np.einsum("snq,nq->sn", by_site, sampler.weights, order="C")
                fields[number] = sampler.marginals[count + number].transform(values)
        return drawn

    def _add_white_noise(
        self, sampler: JointSampler, part: LevelPart, fields: list[Array], seeds: Keys
    ) -> None:
        if sampler.keys is None:
            sampler.keys = keys_of(sampler.points, self._kriging.box)
        for number in range(len(fields)):
            noise = point_noise(seeds, sampler.keys, number)
            for values, factors in zip(fields, part.white[:, number], strict=True):
                values += noise * factors

    @cached_property
    def _steps(self) -> int:
        return max(1, *(len(member.terms) for member in self._group.members))

    def law(self, sites: Sites, place: int = 0) -> Law:
        kriging, rank = self._kriging, self._order.index(place)
        mean, variance = np.empty((2, len(sites.points)))
        if (number := rank - self._parameters) < 0 or self._chart is None:
            mean[:] = kriging.parameter_mean[rank]
            variance[:] = np.square(kriging.parameter_loadings[rank]).sum()
        else:
            for rows, local in kriging.in_tiles(self._chart.points(sites.points)):
                mean[rows] = local.mean[number]
                variance[rows] = local.covariance[:, number, number] + np.square(local.loadings[number]).sum(
                    axis=0
                )
        return Law(self._marginals[rank].at(sites), mean, variance)

    def spectrum(self) -> Spectrum:
        return self._plain[0].spectrum()

    def describe(self, step: int = 0) -> str:
        described = [
            plain.describe(min(step, len(getattr(plain, "terms", [0])) - 1)) for plain in self._plain
        ]
        return " and ".join(dict.fromkeys(described))

    def fixed_terms(self) -> FixedTerms | None:
        found = self._source.fixed_terms() if self._source else None
        return found and FixedTerms(self._parameters + np.asarray(found.later_half), found.left_out)

    def notes(self) -> tuple[Note, ...]:
        prior = self._kriging.prior
        notes = [note for plain in self._plain for note in plain.notes()]
        notes += [*(self._source.notes() if self._source else ()), *self._notes, *prior.notes]
        if prior.nugget.any():
            sentence = (
                "The nugget is drawn anew at each of a level's field points, so its effect on a solution "
                "shrinks with the cells. If it stands for measurement error, give it to the observations as "
                "noise."
            )
            notes.append(remark("nugget", sentence))
        if (common := np.square(prior.loadings[self._parameters :]).sum(axis=1)).any():
            sentence = (
                "Being correlated with a parameter, a field has up to {percent:.0f} % of its variance in "
                "common over the whole region, and its covariance describes the rest."
            )
            notes.append(remark("common-variance", sentence, percent=100 * common.max()))
        if self._group.is_of_values and any(varies(member.marginal) for member in self._group.members):
            sentence = "Nataf's correction is that for the marginals' mean and std averaged over the region."
            notes.append(remark("averaged-nataf", sentence))
        return tuple(dict.fromkeys(notes))

    def fingerprint(self) -> str:
        members = [(_data_identity(m), m.structure and m.structure.nugget) for m in self._group.members]
        marginals = [marginal.identity() for marginal in self._marginals]
        drawing = [plain.fingerprint() for plain in self._plain], self._chart and self._chart.identity()
        correlation = np.round(self._correlation, 9) + 0.0
        return digest(_METHOD, self._order, members, marginals, drawing, correlation, self._cell_average)


def _data_identity(member: Member) -> object:
    return member.data and (member.data.points, member.data.values, member.data.noise, member.data.scatter)


def _nodes(region: Region, lengths: Array, count: int) -> Nodes:
    points, weights = region_nodes(bounding_box(region) if fills_its_box(region) else region, lengths, count)
    return points, weights / weights.sum()
