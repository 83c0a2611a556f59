"""The quadrature rule of each integral, stated so that both routes and all parts of a form have it."""

from collections.abc import Iterator, Mapping
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.classes import CompoundDerivative, FormArgument
from ufl.utils.sorting import canonicalize_metadata

from fenicsuq.fem.levels.coefficients import Coefficients
from fenicsuq.notes import Note, warning

type Metadata = Mapping[str, Any]

_OVERRULED = warning(
    "rule-replaced",
    "An integral that holds a function in a quadrature space takes that space's rule, as in DOLFINx, "
    "and not the one that it names.",
)


def with_rules(form: ufl.Form, fields: Coefficients, notes: set[Note | str]) -> ufl.Form:
    """The form with a rule in every integral, and with fields that have values at that rule's points.

    DOLFINx adds up the terms that have one measure, and chooses one rule for their sum. Only a term with a
    field's values at the level's points stands apart, since it needs the level's rule.
    """
    sums: dict[object, list[ufl.Integral]] = {}
    for term in form.integrals():
        measure = term.integral_type(), term.subdomain_id(), canonicalize_metadata(term.metadata())
        sums.setdefault(measure, []).append(term)
    return ufl.Form([term for terms in sums.values() for term in _with_rule(terms, fields, notes)])


def _with_rule(
    terms: list[ufl.Integral], fields: Coefficients, notes: set[Note | str]
) -> Iterator[ufl.Integral]:
    metadata, others = terms[0].metadata(), []
    for function in extract_type(ufl.Form(terms), FormArgument) - fields.pointwise:
        if function.ufl_element().is_quadrature:
            rule = function.ufl_element().custom_quadrature()
            if _is_other(metadata, fields) and not _are_equal(_named_rule(metadata, fields), rule):
                notes.add(_OVERRULED)
            metadata = {
                "quadrature_rule": "custom",
                "quadrature_points": rule[0],
                "quadrature_weights": rule[1],
            }
    for term in terms:
        if _reads_field_points(term, fields) and not _is_other(metadata, fields):
            yield term.reconstruct(metadata={"quadrature_degree": fields.size.quadrature})
        else:
            others.append(term.reconstruct(fields.everywhere(term.integrand())))
    if others and metadata.get("quadrature_degree", -1) < 0 and "quadrature_points" not in metadata:
        metadata = {**metadata, "quadrature_degree": max(map(_estimated_degree, others))}
    yield from (term.reconstruct(metadata=metadata) for term in others)


def _estimated_degree(term: ufl.Integral) -> int:
    """As FFCx finds it: that of the integrand, plus that of the Jacobian's determinant."""
    own = estimate_total_polynomial_degree(expand_derivatives(term.integrand()))
    return int(np.max(np.add(own, compute_integrand_scaling_factor(term)[1])))


def fits_field_for_rule(term: ufl.Integral, fields: Coefficients) -> bool:
    """Whether a field stands in it as a polynomial only because it names a rule of its own."""
    return _reads_field_points(term, fields) and _is_other(term.metadata(), fields)


def _reads_field_points(term: ufl.Integral, fields: Coefficients) -> bool:
    """Whether it holds a field whose values at the level's points would serve: in cells, and not derived."""

    def holds_one(part: object) -> bool:
        return not fields.pointwise.isdisjoint(extract_type(part, ufl.Coefficient))

    is_in_cells = term.integral_type() == "cell" and holds_one(term)
    return is_in_cells and not any(map(holds_one, extract_type(term, CompoundDerivative)))


def _is_other(metadata: Metadata, fields: Coefficients) -> bool:
    """Whether a measure of cells asks for other points or weights than the level's."""
    if (rule := _named_rule(metadata, fields)) is None:
        return metadata.get("quadrature_rule", "default") != "default"
    return not _are_equal(rule, fields.size.rule)


def _named_rule(metadata: Metadata, fields: Coefficients) -> Any:
    """Points and weights; None for the vertex rule, and where the degree is left open."""
    scheme, degree = metadata.get("quadrature_rule", "default"), metadata.get("quadrature_degree", -1)
    if scheme == "custom":
        return metadata["quadrature_points"], metadata["quadrature_weights"]
    if scheme == "vertex" or degree < 0:
        return None
    cell = basix.CellType[fields.size.base.cell_type]
    return basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(scheme))


def _are_equal(one: Any, other: Any) -> bool:
    return one is not None and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b) for a, b in zip(one, other, strict=True)
    )
