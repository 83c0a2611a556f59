"""Seeded problems with kinks, jumps, undefined values and mixed rules, solved also in plain DOLFINx."""

import random
from functools import partial

import numpy as np
import ufl
from adaptor_support import arguments, laplace, lognormal, uneven
from dolfinx import fem

import fenicsuq as fq

CELLS = {"interval": (4,), "triangle": (2, 2), "quadrilateral": (2, 2), "tetrahedron": (2, 1, 1)}
MEASURES = {
    "level": lambda level: level.dx,
    "west": lambda level: level.dx("west"),
    "plain": lambda level: ufl.dx(domain=level.mesh),
    "reduced": lambda level: level.dx(degree=0),
    "raised": lambda level: ufl.dx(domain=level.mesh, degree=7),
    "right": lambda level: level.ds("right"),
    "plain boundary": lambda level: ufl.ds(domain=level.mesh),
}
CHANCES = [2, 1, 5, 2, 1, 1, 1]


def formula(chance, leaves, depth):
    """Each leaf is about 1 at the median, so that most kinks and gaps are met only away from it."""
    if depth == 0:
        return leaves[chance.choice(sorted(leaves))]
    a, b = (partial(formula, chance, leaves, chance.randrange(depth)) for _ in range(2))
    low, high = round(chance.uniform(0.3, 0.8), 3), round(chance.uniform(1.3, 2.2), 3)

    def condition():
        compare = chance.choice([ufl.lt, ufl.le, ufl.gt, ufl.ge])
        one, other = compare(a(), chance.choice([low, high])), compare(ufl.sqrt(b() - low), 0.611)
        unequal = ufl.ne(ufl.ln(a() - low), 0.123)
        return chance.choice(
            [one, one, one, ufl.And(one, other), ufl.Or(one, other), ufl.Not(other), unequal]
        )

    return chance.choice(
        [
            lambda: ufl.conditional(condition(), a(), low * b()),
            lambda: ufl.conditional(condition(), high, low),
            lambda: ufl.conditional(ufl.gt(x := a(), low), ufl.sqrt(x - low), b()),
            lambda: 1 + ufl.max_value(a() - high, 0) ** 2,
            lambda: ufl.max_value(ufl.sqrt(a() - low), 0.1),
            lambda: ufl.min_value(high, 2 + ufl.ln(high - a())),
            lambda: ufl.min_value(a(), high * b()),
            lambda: abs(a() - low) + ufl.sign(b() - low) / 2,
            lambda: (a() - low) ** 1.5 + low,
            lambda: ufl.acos(a() / (2 * high)),
            lambda: ufl.erf(a()) + ufl.atan2(b(), high) / 2,
            lambda: ufl.exp(ufl.sin(a()) - low),
            lambda: (a() + b()) / 2,
            lambda: a() * b(),
            lambda: 2 * a() / (1 + b() ** 2),
        ]
    )()


class Case:
    def __init__(self, seed):
        self.seed, chance = seed, random.Random(seed)
        (self.cell,) = chance.choices(list(CELLS), [2, 4, 4, 1])
        self.degree = 1 if self.cell == "tetrahedron" else chance.choice([1, 1, 2])
        self.evaluation = chance.choice(["quadrature", "quadrature", "midpoint"])
        self.is_linear = chance.random() < 0.7

    def model(self, function, **options):
        mesh = uneven(CELLS[self.cell], self.cell)
        levels = fq.h_hierarchy(mesh, 1, degree=self.degree, evaluation=self.evaluation)
        parameter = fq.RandomParameter(fq.LogNormal(1, 0.4))
        return fq.ufl_model(levels, k=lognormal(3, 0.4), t=parameter, **options)(function)

    def terms(self, level, k, t, u, v, uh):
        """Lists of (integrand, name of the measure): the matrix, the load, and then each output."""
        chance = random.Random(self.seed + 1)
        data = {"k": k, "t": t, "x": 0.7 + 0.6 * level.x[0], "again t": t}
        solved = data | {"u": 0.9 + uh, "again u": 0.9 + uh, "slope": 1 + uh.dx(0) / 2}

        def some(leaves, factor, count, bounded=lambda value: value):
            names = chance.choices(list(MEASURES), CHANCES, k=count)
            return [(bounded(formula(chance, leaves, chance.randint(1, 3))) * factor, name) for name in names]

        def positive(value):
            return 1.5 + value / (1 + abs(value))

        matrix = [(laplace(u, v), "level"), *some(data, laplace(u, v), 1, positive)]
        matrix += some(data, u * v, 2, positive)
        if not self.is_linear:
            matrix += [(t * ufl.max_value(u - 0.213, 0) ** 2 * v, "plain")]
        return matrix, some(data, v, 3), *(some(solved, 1, chance.randint(1, 3)) for _ in range(3))

    def problem(self, level, k, t):
        def total(terms):
            return sum(integrand * MEASURES[name](level) for integrand, name in terms)

        def outputs(uh):
            return {f"q{n}": total(terms) for n, terms in enumerate(self.terms(level, k, t, u, v, uh)[2:])}

        u, v = arguments(level.space)
        u = u if self.is_linear else fem.Function(level.space)
        a, load = map(total, self.terms(level, k, t, u, v, fem.Function(level.space))[:2])
        given = {"bcs": [level.dirichlet("left", 0.0)], "outputs": outputs}
        if self.is_linear:
            return fq.LinearProblem(a, load, **given)
        return fq.NonlinearProblem(a - load, u, rtol=1e-11, **given)

    def plain_loop(self, level, k, t):
        """Newton's method on dense matrices. Each rule has a form of its own, which `fem.form` compiles."""
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        fitted, fit = k, lambda: None
        if self.evaluation == "quadrature":
            fitted = fem.Function(level.function_space(("DG", self.degree)))
            p, q = arguments(fitted.function_space)
            scale = 1 / abs(ufl.JacobianDeterminant(level.mesh))
            mass = fem.assemble_matrix(fem.form(scale * p * q * level.dx)).to_dense()
            moments = fem.form(scale * ufl.ln(k) * q * level.dx)

            def fit():
                fitted.x.array[:] = np.exp(np.linalg.solve(mass, fem.assemble_vector(moments).array))

        def forms(terms):
            sums = {}
            for integrand, name in terms:
                is_at_points = name in ("level", "west", "plain") and fitted is not k
                is_at_points = is_at_points and k in ufl.algorithms.extract_coefficients(integrand)
                integrand = integrand if is_at_points else ufl.replace(integrand, {k: fitted})
                sums[name, is_at_points] = sums.get((name, is_at_points), 0) + integrand * MEASURES[name](
                    level
                )
            return list(sums.values())

        matrix, load, *outputs = self.terms(level, k, t, u, v, u)
        minus = [(-integrand, name) for integrand, name in load]
        parts = forms(matrix) + forms(minus) if self.is_linear else forms(matrix + minus)
        residuals = [fem.form(part) for part in parts]
        slopes = [ufl.algorithms.expand_derivatives(ufl.derivative(part, u)) for part in parts]
        jacobians = [fem.form(slope) for slope in slopes if not slope.empty()]
        integrals = [[fem.form(part) for part in forms(terms)] for terms in outputs]
        free = np.flatnonzero(level.space.tabulate_dof_coordinates()[:, 0] > 1e-12)

        def run():
            fit()
            u.x.array[:] = 0
            for _ in range(40):
                residual = sum(fem.assemble_vector(form).array.copy() for form in residuals)[free]
                jacobian = sum(fem.assemble_matrix(form).to_dense() for form in jacobians)[np.ix_(free, free)]
                if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                    return {f"q{n}": np.nan for n in range(len(integrals))}
                u.x.array[free] -= (step := np.linalg.solve(jacobian, residual))
                if np.abs(step).max() <= 1e-14 * np.abs(u.x.array).max():
                    break
            return {f"q{n}": sum(map(fem.assemble_scalar, parts)) for n, parts in enumerate(integrals)}

        return run

    def results(self, samples=24):
        """The route that was chosen, and the outputs of it, of the general route and of plain DOLFINx."""
        models = (
            self.model(self.problem),
            self.model(self.problem, route="general"),
            self.model(self.plain_loop),
        )
        xi = 1.5 * np.random.default_rng(self.seed).standard_normal((samples, fq.input_count(models[0])))
        found = [fq.evaluate(model, xi, skip_failures=True) for model in models]
        return models[0]._simulator.finding((0,)).route, *found
