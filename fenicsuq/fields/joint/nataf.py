"""The correlation that Gaussian variables need for their values to have a given one (Nataf's model)."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from fenicsuq.errors import InputError
from fenicsuq.fields.marginals import Marginal
from fenicsuq.model import Array

_NORMALS = np.linspace(-12.0, 12.0, 9601)
_HERMITE_DEGREE = 120  # the series converges slowly for a marginal with jumps


def gaussian_correlation(of_values: Array, marginals: Sequence[Marginal]) -> Array:
    """By Mehler's formula, the values' correlation is a power series in that of the Gaussian variables."""
    from scipy.optimize import brentq

    matrix = np.eye(len(marginals))
    for first, second in itertools.combinations(range(len(marginals)), 2):
        if not (wanted := of_values[first, second]):
            continue
        series = np.prod([_hermite_series(marginals[place], place) for place in (first, second)], axis=0)
        least, most = polyval([-1.0, 1.0], series)
        if not least - 1e-9 <= wanted <= most + 1e-9:
            raise InputError(
                f"values of the marginals {first} and {second} can only have a correlation from {least:.3f} "
                f"to {most:.3f}, not {wanted:g}"
            )
        series[0] = -np.clip(wanted, least + 1e-13, most - 1e-13)
        matrix[first, second] = matrix[second, first] = brentq(polyval, -1.0, 1.0, args=(series,))
    return matrix


def _hermite_series(marginal: Marginal, place: int) -> Array:
    """The coefficients of the standardised value in orthonormal Hermite polynomials."""
    weights = np.exp(-(_NORMALS**2) / 2)
    weights /= weights.sum()
    with np.errstate(all="ignore"):
        values = marginal.transform(np.clip(_NORMALS, *marginal.reach))
        is_constant = not np.ptp(values)
        values -= weights @ values
        squares = weights * values**2
    if is_constant or not squares[np.abs(_NORMALS) > 11].sum() < 1e-4 * squares.sum():
        raise InputError(f'marginal {place} has no finite, positive variance, which of="values" needs')
    series, previous, present = np.zeros(_HERMITE_DEGREE + 1), np.zeros_like(weights), weights
    for degree in range(1, _HERMITE_DEGREE + 1):
        previous, present = present, (_NORMALS * present - np.sqrt(degree - 1) * previous) / np.sqrt(degree)
        series[degree] = present @ values
    return series / np.sqrt(squares.sum())
