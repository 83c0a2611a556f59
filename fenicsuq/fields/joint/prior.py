"""The covariances of a group's Gaussian fields with each other, before any observation.

Each field is a multiple of the group's parameters, plus a smooth part, plus a nugget. Two fields of one
covariance have that covariance between them too. Otherwise they filter the same white noise, each by the
square root of its own covariance, which leaves them less than perfectly correlated. The correlation of
their noises is raised to make up for that.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Covariance, Stationary, is_matern
from fenicsuq.fields.joint.group import CORRELATION_SLACK, lower_root
from fenicsuq.fields.kl.basis import Eigenbasis
from fenicsuq.fields.region import Box
from fenicsuq.model import Array
from fenicsuq.notes import Note, remark

type Nodes = tuple[Array, Array]
"""Points (n, dim) that are spread over the region, and weights (n,) that add up to 1."""

_NOTABLE_DEVIATION = 0.02  # less does not show in a correlation's two digits


class Prior:
    """`pairs[i, j]`, for i <= j, is the covariance of two smooth parts that have the same noise.

    `correlation` is that of the parameters and then the fields. `variances` (fields, nodes) are those that
    the smooth parts will really have.
    """

    def __init__(
        self,
        correlation: Array,
        pairs: dict[tuple[int, int], Covariance],
        nuggets: Array,
        nodes: Nodes,
        variances: Array,
    ):
        self.pairs, self.count, self.notes = pairs, len(nuggets), list[Note]()
        parameters = len(correlation) - self.count
        root = lower_root(correlation)
        self.loadings = root[:, :parameters]
        """(parameters + fields, parameters): on independent standard normal variables."""
        rest = root[parameters:, parameters:] @ root[parameters:, parameters:].T
        stds = np.sqrt(rest.diagonal())
        self.amplitudes, rough = stds * np.sqrt(1 - nuggets), stds * np.sqrt(nuggets)
        """(fields,): the standard deviations of the smooth parts."""
        self.latent = np.eye(self.count)
        """(fields, fields): the correlations of the noises."""
        totals = self.amplitudes[:, None] ** 2 * variances + rough[:, None] ** 2
        for i, j in itertools.combinations(range(self.count), 2):
            if rest[i, j]:
                smooth = variances[i] if pairs[i, j] is pairs[i, i] else pairs[i, j].variances(nodes[0])
                shared = self.amplitudes[i] * self.amplitudes[j] * smooth + rough[i] * rough[j]
                self._match(
                    i, j, rest[i, j] / (stds[i] * stds[j]), shared / np.sqrt(totals[i] * totals[j]), nodes
                )
        if self.count and np.linalg.eigvalsh(self.latent)[0] < -1e3 * CORRELATION_SLACK:
            raise InputError(
                "fields of such different covariances cannot have all these correlations; weaken them, or "
                "make the covariances more alike"
            )
        self.nugget = np.outer(rough, rough) * self.latent
        """(fields, fields): the covariances at one point that no two points share."""

    def _match(self, i: int, j: int, wanted: float, attainable: Array, nodes: Nodes) -> None:
        most = float(attainable @ nodes[1])
        if abs(wanted) > most + CORRELATION_SLACK:
            raise InputError(
                f"fields of such different covariances can have a correlation of at most {most:.2f} in size, "
                f"not {wanted:.3g}; weaken it, or make the covariances more alike"
            )
        self.latent[i, j] = self.latent[j, i] = np.clip(wanted / most, -1, 1)
        low, high = np.sort(self.latent[i, j] * np.quantile(attainable, [0.01, 0.99]))
        if max(high - wanted, wanted - low) > _NOTABLE_DEVIATION:
            sentence = (
                "Since the covariances differ, the correlation of {wanted:.3g} holds on average over the "
                "region, and runs from {low:.2f} to {high:.2f}."
            )
            self.notes.append(remark("varying-correlation", sentence, wanted=wanted, low=low, high=high))

    def scale(self, i: int, j: int) -> float:
        return float(self.amplitudes[i] * self.amplitudes[j] * self.latent[i, j])

    def between(self, i: int, x: Array, j: int, y: Array) -> Array:
        """(x, y): the covariances of the smooth parts of two fields."""
        if not (len(x) and len(y) and self.scale(i, j)):
            return np.zeros((len(x), len(y)))
        matrix = self.pairs[i, j].matrix(x, y) if i <= j else self.pairs[j, i].matrix(y, x).T
        matrix *= self.scale(i, j)
        return matrix

    def at(self, points: Array) -> Array:
        """(points, fields, fields): the covariances at each point, with the nugget."""
        matrices = np.empty((len(points), self.count, self.count))
        for (i, j), pair in self.pairs.items():
            matrices[:, i, j] = matrices[:, j, i] = self.scale(i, j) * pair.variances(points)
        return matrices + self.nugget


class _Pair(Covariance):
    def identity(self, box: Box) -> object:
        return ()  # The two fields' own say it all.


class ThroughTerms(_Pair):
    """Two expansions whose inputs are the parts of one white noise along their eigenfunctions."""

    def __init__(self, first: Eigenbasis, second: Eigenbasis, nodes: Nodes):
        self._bases = first, second
        left, right = (
            _orthonormal(basis.modes_anywhere(nodes[0]) * np.sqrt(nodes[1])) for basis in self._bases
        )
        self.overlaps = left @ right.T
        """(terms, terms): the correlations of the inputs."""

    def _sides(self, x: Array, y: Array) -> tuple[Array, Array]:
        left, right = self._bases[0].modes_anywhere(x), self._bases[1].modes_anywhere(y)
        return (self.overlaps.T @ left, right) if len(x) < len(y) else (left, self.overlaps @ right)

    def matrix(self, x: Array, y: Array) -> Array:
        left, right = self._sides(x, y)
        return left.T @ right

    def variances(self, points: Array) -> Array:
        return np.einsum("tn,tn->n", *self._sides(points, points))


def _orthonormal(rows: Array) -> Array:
    """The nearest orthonormal rows. Those that are lost in round-off come out shorter."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors / np.sqrt(np.abs(values) + 1e-10 * values[-1])) @ vectors.T @ rows


@dataclass(frozen=True, eq=False)
class _Mixture(_Pair):
    weights: Array
    kernels: Sequence[Stationary]

    def matrix(self, x: Array, y: Array) -> Array:
        total = np.zeros((len(x), len(y)))
        for weight, kernel in zip(self.weights, self.kernels, strict=True):
            total += weight * kernel.matrix(x, y)
        return total

    def variances(self, points: Array) -> Array:
        return np.full(len(points), self.weights.sum())


def through_spectra(first: Covariance, second: Covariance, dim: int) -> Covariance:
    """The kernel whose spectrum is the geometric mean of those of two Matérn kernels.

    Feynman's formula writes A^-a B^-b as the mean of (t A + (1 - t) B)^-(a + b) over a beta distribution
    of t, and each of those is the spectrum of a Matérn kernel of the mean smoothness.
    """
    if not (is_matern(first) and is_matern(second)):
        raise InputError(
            "fields on grids can be correlated if their covariances are equal, or are Matern or Exponential "
            "kernels of the 2-norm without local_length or local_variance; a RandomField takes any"
        )
    orders = np.array([first.smoothness, second.smoothness])
    squares = np.array([first.lengths(dim), second.lengths(dim)]) ** 2 / (2 * orders[:, None])
    contrast = np.exp(np.abs(np.log(squares[0] / squares[1])).max() / 2)
    count = 1 if np.array_equal(*squares) else min(6 + math.ceil(4 * contrast), 200)
    roots, weights = special.roots_jacobi(count, *(orders[::-1] / 2 + dim / 4 - 1))
    mixed = squares[1] + (1 + roots[:, None]) / 2 * (squares[0] - squares[1])

    def log_scale(order: Array, square: Array) -> Array:
        """Of the spectrum at zero."""
        return special.gammaln(order + dim / 2) - special.gammaln(order) + np.log(square).sum(axis=1) / 2

    order = orders.mean()
    weights *= np.exp(log_scale(orders, squares).mean() - log_scale(order, mixed)) / weights.sum()
    kernel = replace(first, smoothness=float(order), is_tabulated=bool(order != 0.5))
    return _Mixture(weights, [replace(kernel, length=tuple(np.sqrt(2 * order * square))) for square in mixed])
