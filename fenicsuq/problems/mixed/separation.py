"""Writing forms as sums of fixed ones, each times a weight that depends on the random fields alone."""

from collections.abc import Hashable
from dataclasses import replace

import ufl
from ufl.classes import ConstantValue, Expr, MultiIndex
from ufl.corealg.traversal import traverse_unique_terminals

from fenicsuq.fem.expressions.loads import Loading, split_load
from fenicsuq.fem.expressions.points import Sum
from fenicsuq.fem.expressions.symbolic import Unservable, in_scalars, product, separate
from fenicsuq.fem.levels.built import BuiltLevel


class SeparatedForms:
    """`bilinear` and `linear` map the place of a term's weight in `weights`, or None for 1, to the term."""

    def __init__(self, level: BuiltLevel, bilinear: ufl.Form, load: Loading):
        self._level = level
        self.weights: list[Expr] = []
        self.bilinear = self._form_terms(bilinear)
        form, points = split_load(load)
        self.linear = {key: Sum(term) for key, term in self._form_terms(form).items()}
        for point in points:
            for key, fixed in self._terms(point.expression):
                self.linear[key] = Sum(self.linear.get(key, Sum()), replace(point, expression=fixed))

    def _form_terms(self, form: ufl.Form) -> dict[Hashable, ufl.Form]:
        integrals: dict[Hashable, list] = {}
        for integral in self._level.prepared(form).integrals():
            for key, fixed in self._terms(integral.integrand()):
                integrals.setdefault(key, []).append(integral.reconstruct(fixed))
        return {key: ufl.Form(parts) for key, parts in integrals.items()}

    def _terms(self, expression: Expr) -> list[tuple[int | None, Expr]]:
        if self._level.holds_solution(expression) or self._level.holds_time(expression):
            raise Unservable("its forms hold the time, or the solution of an earlier stage")
        fields = [self._level.fields[name] for name in self._level.fields.random_in(expression)]
        if not fields:
            return [(None, expression)]
        if any(field.is_pointwise for field in fields):
            raise Unservable('a field varies within the cells; give the hierarchy evaluation="midpoint"')
        symbols = {field.symbol for field in fields}
        terms: list[tuple[int | None, Expr]] = []
        for atoms, fixed in separate(in_scalars(expression), symbols.__contains__, expand=True).items():
            weight = product(atoms)
            others = set(traverse_unique_terminals(weight)) - symbols
            if not all(isinstance(other, ConstantValue | MultiIndex | ufl.Constant) for other in others):
                raise Unservable(
                    "each term must be a function of the fields times something fixed, like u / (k * K)"
                )
            if atoms and weight not in self.weights:
                self.weights.append(weight)
            terms.append((self.weights.index(weight) if atoms else None, fixed))
        return terms
