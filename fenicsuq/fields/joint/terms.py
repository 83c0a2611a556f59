"""A group's Gaussian fields from Karhunen-Loève expansions.

Observations change the distribution of the terms' weights, and tell something about the terms that were
cut off. Each input here is a standardised combination of those weights, and its pattern is its exact
covariance with the conditioned field. So all that the terms resolve has the distribution of kriging.
The variance that is still lacking at a point is small elsewhere, but is most of it near a borehole. A few
short waves supply it, which leave means over larger areas alone, just as the terms that were cut off do.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from fenicsuq.errors import InputError
from fenicsuq.fields.field import Sites, later_half
from fenicsuq.fields.joint.group import lower_root
from fenicsuq.fields.joint.kriging import Kriging, Local, factorised
from fenicsuq.fields.joint.prior import Nodes, ThroughTerms
from fenicsuq.fields.joint.source import (
    MOST_ROTATED,
    LevelPart,
    Source,
    Tiles,
    mixed,
    principal_axes,
    roots,
    shrunk,
    unmixed,
)
from fenicsuq.fields.joint.waves import short_waves
from fenicsuq.fields.kl.basis import KEPT_ENTRIES, SECONDS_PER_PRODUCT, Eigenbasis
from fenicsuq.fields.kl.expansion import Expansion
from fenicsuq.fields.kl.sampler import ExpansionSampler
from fenicsuq.fields.region import Region
from fenicsuq.fields.white_noise import Seeds
from fenicsuq.model import Array, Batch, Comm, FixedTerms
from fenicsuq.notes import Note, remark

MOST_JOINT_TERMS = 6000
"""Of all the fields of a group. The covariance of their weights is a dense matrix."""

_FLOORS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
"""Variances that are added to the weights', if need be, against round-off."""

_FEWEST_WAVES, _MOST_WAVES = 8, 32
_SMOOTHEST = 3.0  # beyond it the waves would all have one length
_LEAST_SUMMED_WEIGHT = 1e-4  # in standard deviations of what is kriged
_SAFE_GAIN = 100.0  # on the error of a fast summation
_SECONDS_PER_KRIGED_SUM = 1.5e-8


def require_few_terms(count: int) -> None:
    if count > MOST_JOINT_TERMS:
        raise InputError(
            f"{count} terms are more than the {MOST_JOINT_TERMS} that fields can have in all if they have "
            "observations, or are correlated with different covariances; ask for less, or use a "
            "CirculantField"
        )


class _PlainPart(LevelPart):
    def __init__(self, kriging: Kriging, points: Array, terms: int):
        self._nugget, self.terms = kriging.prior.nugget, terms
        super().__init__(kriging, points)

    def _take(self, rows: np.ndarray, local: Local) -> Array:
        return np.broadcast_to(self._nugget, local.covariance.shape)


class SharedTerms(Source[tuple[ExpansionSampler, Array]]):
    """One expansion for all fields, and no observations. `importances` are those of the fields."""

    def __init__(self, expansion: Expansion, kriging: Kriging, importances: Array):
        self._expansion, self._kriging = expansion, kriging
        self._mixing = kriging.prior.amplitudes[:, None] * lower_root(kriging.prior.latent)
        self._importances = importances @ self._mixing**2

    def shares(self, step: int) -> Array:
        basis, terms = self._expansion.basis, self._expansion.terms[step]
        shares = np.outer(basis.eigenvalues[:terms] / basis.total_variance, self._importances)
        return np.maximum.accumulate(shares.ravel()[::-1])[::-1]

    def cost(self, sites: int, step: int) -> float:
        return len(self._mixing) * self._expansion.cost(sites, step)

    def sampler(self, sites: Sites, comm: Comm | None, is_uncached: bool) -> tuple[ExpansionSampler, Array]:
        return (self._expansion.uncached_sampler if is_uncached else self._expansion.sampler)(
            sites
        ), sites.points

    def part(self, sampler: tuple[ExpansionSampler, Array], step: int) -> LevelPart:
        return _PlainPart(self._kriging, sampler[1], self._expansion.terms[step])

    def draw(
        self,
        members: Sequence[tuple[tuple[ExpansionSampler, Array], LevelPart]],
        batch: Batch,
        stream: int,
        seeds: Seeds,
    ) -> list[list[Array]]:
        fields, xi, values = len(self._mixing), batch.xi, []
        for (sampler, _), part in members:
            assert isinstance(part, _PlainPart)
            by_term = xi[:, : part.terms * fields].reshape(len(xi), part.terms, fields)
            values.append([sampler.gaussian(by_term @ weights) for weights in self._mixing])
        return values

    def fixed_terms(self) -> FixedTerms:
        (terms, left_out), fields = self._expansion.fixed_terms(), len(self._mixing)
        return FixedTerms(np.arange(terms[0] * fields, (terms[-1] + 1) * fields), left_out)


@dataclass(frozen=True)
class _Patterns:
    """The pattern of each input in field i is `of_terms[i] @ its modes - of_data @ its Local.whitened`."""

    of_terms: list[Array]
    of_data: Array

    def first(self, count: int) -> "_Patterns":
        used = [1 + np.flatnonzero(matrix[:count].any(axis=0)).max(initial=0) for matrix in self.of_terms]
        return _Patterns(
            [m[:count, :n] for m, n in zip(self.of_terms, used, strict=True)], self.of_data[:count]
        )

    def at(self, bases: Sequence[Eigenbasis], local: Local) -> Array:
        """(fields, inputs, points)."""
        most = max(matrix.shape[1] for matrix in self.of_terms)
        modes = {basis: basis.modes(local.points, min(most, len(basis.eigenvalues))) for basis in set(bases)}
        own = [
            matrix @ modes[basis][: matrix.shape[1]]
            for matrix, basis in zip(self.of_terms, bases, strict=True)
        ]
        return np.array(own) - self.of_data @ local.whitened


class JointTerms(Source[Array]):
    """The inputs are those of the first step's terms, then those of the waves, then of each further step."""

    def __init__(
        self,
        expansions: Sequence[Expansion],
        kriging: Kriging,
        importances: Array,
        region: Region,
        nodes: Nodes,
    ):
        self.kriging, self._expansions, self._region, self._nodes = kriging, expansions, region, nodes
        self.bases = [expansion.basis for expansion in expansions]
        steps = range(max(len(expansion.terms) for expansion in expansions))
        self._terms = np.array([[e.terms[min(step, len(e.terms) - 1)] for e in expansions] for step in steps])
        self.counts = self._terms.sum(axis=1)
        require_few_terms(self.counts[-1])
        waves = int(np.clip(self._terms[0].max() // 4, _FEWEST_WAVES, _MOST_WAVES))
        self.waves = waves if kriging.count else 0
        self.wave_inputs = slice(self.counts[0], self.counts[0] + 2 * self.waves * len(expansions))
        self.patterns = self._unordered_patterns()
        self._shares, self._held = self._put_in_order(importances)

    def _weights_covariance(self, i: int, j: int) -> Array:
        prior = self.kriging.prior
        pair = prior.pairs[min(i, j), max(i, j)]
        if not isinstance(pair, ThroughTerms):
            return prior.latent[i, j] * np.eye(self._terms[-1, i])
        return prior.latent[i, j] * (pair.overlaps if i < j else pair.overlaps.T)

    def _unordered_patterns(self) -> _Patterns:
        """Cholesky's factor standardises the weights so that a step's inputs begin those of the next."""
        kriging, fields = self.kriging, range(len(self.bases))
        ranks = np.concatenate([np.arange(terms) for terms in self._terms[-1]])
        owners = np.repeat(fields, self._terms[-1])
        order = np.lexsort((ranks, (ranks >= self._terms[:, owners]).sum(axis=0)))
        columns = [np.vstack([self._weights_covariance(i, j) for i in fields])[order] for j in fields]
        with_fields = [amplitude * c for amplitude, c in zip(kriging.prior.amplitudes, columns, strict=True)]
        with_data = [
            with_fields[i] @ self.bases[i].modes_anywhere(e.points) for i, e in kriging.scores.items()
        ]
        whitened = kriging.whiten(np.hstack([np.empty((len(order), 0)), *with_data]).T).T
        factor, _ = factorised(lambda: np.hstack(columns)[:, order] - whitened @ whitened.T, _FLOORS)
        standardise = partial(linalg.solve_triangular, factor, lower=True, check_finite=False)
        return _Patterns([standardise(matrix) for matrix in with_fields], standardise(whitened))

    def _put_in_order(self, importances: Array) -> tuple[Array, float]:
        """Turn the inputs of each step so that the first matter most. Gives their shares, and that of all."""
        points, weights = self._nodes
        effects = np.empty((self.counts[-1], len(self.bases), len(points)))
        total = 0.0
        for rows, local in self.kriging.in_tiles(points):
            effects[..., rows] = self.patterns.at(self.bases, local).swapaxes(0, 1) * np.sqrt(weights[rows])
            total += np.einsum("nii,n->", local.covariance - self.kriging.prior.nugget, weights[rows])
        held = float(np.einsum("tfn,tfn->", effects, effects) / max(total, 1e-300))
        effects *= np.sqrt(importances)[:, None]
        effects = effects.reshape(len(effects), -1)
        shares = np.einsum("tn,tn->t", effects, effects)
        for start, stop in zip([0, *self.counts[:-1]], self.counts, strict=True):
            if start < MOST_ROTATED:
                rows = np.arange(start, min(stop, MOST_ROTATED))
                rotation, shares[rows] = principal_axes(effects[rows])
                for matrix in *self.patterns.of_terms, self.patterns.of_data:
                    matrix[rows] = rotation @ matrix[rows]
        # One that happens to matter little must not drag the later ones down the ranking.
        return np.maximum.accumulate(shares[::-1])[::-1], min(held, 1.0)

    def shares(self, step: int) -> Array:
        first, waves = self.counts[0], self.wave_inputs.stop - self.wave_inputs.start
        return np.insert(self._shares[: self.counts[step]], first, np.full(waves, self._shares[first - 1]))

    def is_stored(self, sites: int, step: int) -> bool:
        return sites * self.counts[step] <= KEPT_ENTRIES * len(self.bases)

    def cost(self, sites: int, step: int) -> float:
        if self.is_stored(sites, step):
            return len(self.bases) * sites * (len(self.shares(step)) * SECONDS_PER_PRODUCT + 5e-9)
        return sum(basis.summation_seconds(sites) + sites * _SECONDS_PER_KRIGED_SUM for basis in self.bases)

    def sampler(self, sites: Sites, comm: Comm | None, is_uncached: bool) -> Array:
        return sites.points

    def part(self, sampler: Array, step: int) -> LevelPart:
        return (_StoredPart if self.is_stored(len(sampler), step) else _SummedPart)(self, sampler, step)

    def short_waves(self, step: int) -> Callable[[Array], Array]:
        resolved = self._terms[step].max() + self.kriging.count / len(self.kriging.scores)
        smoothness = min(getattr(each.covariance, "smoothness", math.nan) for each in self._expansions)
        smoothness = 0.5 if math.isnan(smoothness) else min(smoothness, _SMOOTHEST)
        return short_waves(self._region, self.kriging.lengths, smoothness, self._nodes, resolved, self.waves)

    def draw(
        self, members: Sequence[tuple[Array, LevelPart]], batch: Batch, stream: int, seeds: Seeds
    ) -> list[list[Array]]:
        return [part.draw(batch.xi) for _, part in members if isinstance(part, _TermsPart)]

    def fixed_terms(self) -> FixedTerms | None:
        """With observations, the short waves leave no variance out."""
        return None if self.waves else later_half(self._shares, self._held)

    def notes(self) -> list[Note]:
        sentence = (
            "The terms hold {percent:.1f} % of the variance that the observations leave, and short waves "
            "supply the rest."
        )
        return [remark("short-waves", sentence, percent=100 * self._held)] if self.waves else []


class _TermsPart(LevelPart, ABC):
    def __init__(self, source: JointTerms, points: Array, step: int):
        self._source, self._points = source, points
        self._patterns = source.patterns.first(source.counts[step])
        self._inputs, self._fields = len(source.shares(step)), len(source.bases)
        self._of_terms = np.delete(np.arange(self._inputs), source.wave_inputs)
        self._waves = source.short_waves(step) if source.waves else None
        self._allocate()
        super().__init__(source.kriging, points)

    def _take(self, rows: np.ndarray, local: Local) -> Array:
        patterns = self._patterns.at(self._source.bases, local)
        white = np.broadcast_to(self._source.kriging.prior.nugget, local.covariance.shape)
        if self._waves is None:
            self._keep(
                rows, local, patterns, unmixed(*local.mean.shape), np.empty((self._fields, 0, len(rows)))
            )
            return white
        factors, lacking = shrunk(local.covariance, np.einsum("itn,jtn->nij", patterns, patterns))
        white = np.where(local.is_observed[:, None, None], lacking, white)
        waves = roots(lacking - white)[:, :, None] * self._waves(local.points)
        self._keep(rows, local, patterns, factors, waves.reshape(self._fields, -1, len(rows)))
        return white

    @abstractmethod
    def _allocate(self) -> None: ...

    @abstractmethod
    def _keep(self, rows: np.ndarray, local: Local, patterns: Array, factors: Array, waves: Array) -> None:
        """`patterns` and `waves` are (fields, inputs, rows), and the former still need their `factors`."""

    @abstractmethod
    def draw(self, xi: Array) -> list[Array]: ...


class _StoredPart(_TermsPart):
    """Keeps the pattern of every input at every site."""

    def _allocate(self) -> None:
        self._modes = np.empty((self._fields, len(self._points), self._inputs))

    def _keep(self, rows: np.ndarray, local: Local, patterns: Array, factors: Array, waves: Array) -> None:
        before, after = np.split(
            np.array(mixed(factors, list(patterns))), [self._source.wave_inputs.start], axis=1
        )
        self._modes[:, rows] = np.concatenate([before, waves, after], axis=1).mT

    def draw(self, xi: Array) -> list[Array]:
        return [xi[:, : self._inputs] @ modes.T for modes in self._modes]


class _SummedPart(_TermsPart):
    """For a level too large for that: sums the terms as a plain field does, and kriges their values away."""

    def _allocate(self) -> None:
        source, count = self._source, len(self._points)
        self._at_data = source.kriging.colour(self._patterns.of_data.T).T
        self._gain = max(1.0, float(np.linalg.norm(self._at_data, axis=0).max(initial=0.0)))
        self._tiles = [Tiles() for _ in range(self._fields)]
        self._factors = unmixed(self._fields, count)
        self._wave_modes = np.empty((self._fields, count, self._inputs - len(self._of_terms)))

    def _keep(self, rows: np.ndarray, local: Local, patterns: Array, factors: Array, waves: Array) -> None:
        self._factors[..., rows], self._wave_modes[:, rows] = factors, waves.mT
        for field, tiles in enumerate(self._tiles):
            least = _LEAST_SUMMED_WEIGHT / self._gain * np.sqrt(local.covariance[:, field, field])
            tiles.add(rows, self._source.kriging.weights(local.whitened[field]), least)

    @cached_property
    def _summations(self) -> list[Callable[[Array], Array]]:
        # Where the data pin the weights down, the two parts of a pattern are large and nearly cancel.
        summation = Eigenbasis.summation if self._gain > _SAFE_GAIN else lambda basis, x: basis.summation(x)
        by_basis = {basis: summation(basis, self._points) for basis in set(self._source.bases)}
        return [by_basis[basis] for basis in self._source.bases]

    def draw(self, xi: Array) -> list[Array]:
        of_terms, of_waves = xi[:, self._of_terms], xi[:, self._source.wave_inputs]
        at_data = of_terms @ self._at_data
        sums = [
            summation(of_terms @ matrix) - tiles(at_data)
            for summation, matrix, tiles in zip(
                self._summations, self._patterns.of_terms, self._tiles, strict=True
            )
        ]
        return [
            one + of_waves @ waves.T
            for one, waves in zip(mixed(self._factors, sums), self._wave_modes, strict=True)
        ]
