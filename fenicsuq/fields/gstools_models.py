"""Covariance models of GSTools, which is not imported for them."""

import copy
import math
from typing import Any

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import OfProfile, StatedCovariance, Stationary, Structure, as_structure
from fenicsuq.fields.marginals import Gaussian, LogNormal, StatedMarginal, varies
from fenicsuq.notes import Note, remark

_SMOOTHEST_MATERN = 20  # above which GSTools changes its formula


def read_covariance(
    covariance: StatedCovariance, marginal: StatedMarginal
) -> tuple[Structure, StatedMarginal, tuple[Note, ...]]:
    """The structure and the marginal of a field, and notes on them.

    A model of GSTools has a variance too. That goes to a `Gaussian` whose std was left at 1.
    """
    model: Any = covariance
    if not any(kind.__name__ == "CovModel" for kind in type(model).__mro__):
        return as_structure(covariance), marginal, ()
    if model.latlon or model.temporal or model.dim > 3 or model.var <= 0:
        raise InputError("a model of GSTools must have 1 to 3 Cartesian axes, no time, and a positive var")
    axes = model.main_axes() if np.any(model.angles) else None
    structure = Structure(_kernel(model), axes, float(model.nugget / model.sill))
    if isinstance(marginal, Gaussian) and marginal.std == 1.0:
        return structure, Gaussian(marginal.mean, math.sqrt(model.sill)), ()
    if any(math.isclose(model.sill, variance, rel_tol=0.01) for variance in (1, _variance(marginal))):
        return structure, marginal, ()
    sentence = "The marginal sets the variance, so the sill {sill:.3g} of the GSTools model has no effect."
    return structure, marginal, (remark("no-effect", sentence, sill=model.sill),)


def _variance(marginal: Any) -> float:
    """Of the values or their logarithm, whichever is normal."""
    if varies(marginal) or not isinstance(marginal, Gaussian | LogNormal):
        return math.nan
    mean, std = np.array([marginal.mean, marginal.std], dtype=float)
    return std**2 if isinstance(marginal, Gaussian) else math.log1p((std / mean) ** 2)


def _kernel(model: Any) -> Stationary:
    """The Matérn family keeps its name, for which there are faster methods and an SPDE."""
    lengths = np.asarray(model.len_scale_vec) / model.rescale
    name = type(model).__name__ if type(model).__module__.startswith("gstools.") else ""
    if name == "Exponential":
        return Stationary(tuple(lengths.tolist()), 0.5)
    if name == "Gaussian":
        return Stationary(tuple((lengths / math.sqrt(2)).tolist()), math.inf)
    if name == "Matern" and model.nu <= _SMOOTHEST_MATERN:
        return Stationary(tuple((lengths * math.sqrt(2)).tolist()), float(model.nu), is_tabulated=True)
    fixed = copy.deepcopy(model)  # its owner may go on to change it
    return OfProfile(
        tuple(lengths.tolist()),
        profile=lambda r: np.reshape(fixed.correlation(r.ravel() * fixed.len_rescaled), r.shape),
    )
