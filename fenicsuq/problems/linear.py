"""Linear problems in UFL."""

from collections.abc import Iterator, Sequence

import ufl
from dolfinx import fem

from fenicsuq.fem.backends.seam import Backend, Conditions, Method, Options
from fenicsuq.fem.equations import OutputsOf, Problem
from fenicsuq.fem.expressions.loads import require_load
from fenicsuq.fem.levels.discretisation import Discretisation
from fenicsuq.fem.levels.state import State
from fenicsuq.fem.problem import Work
from fenicsuq.problems.blocks import Blocks, Matrix, Vector, whole_matrix, whole_vector
from fenicsuq.problems.form_equations import FormEquations, space_of
from fenicsuq.problems.work import linear_work


class LinearProblem(Problem):
    """Find u with a(u, v) = L(v) for all v.

    Args:
        a: a bilinear form, or a list of rows of them, with None for an empty block.
        L: a linear form, point loads from `at`, their sum, or None; or a list of these.
        bcs: conditions from `level.dirichlet`. Where they meet, the later one holds.
        outputs: maps the solution to a dictionary of outputs. Without it, the problem is a stage.
        petsc_options: for the linear solver, in place of a direct one.
    """

    def __init__(
        self,
        a: Matrix,
        L: Vector,
        *,
        bcs: Conditions = (),
        outputs: OutputsOf | None = None,
        petsc_options: Options = None,
    ):
        blocks = Blocks.of(a)
        form, load = whole_matrix(blocks, a), whole_vector(blocks, L)
        require_load(load, space := space_of(form))
        u = blocks.whole if blocks else fem.Function(space)
        statement = _LinearEquations(u, load, bcs, outputs, petsc_options, blocks)
        statement.form = form
        super().__init__(statement)


class _LinearEquations(FormEquations):
    may_be_singular = True
    form: ufl.Form

    def method(self, backend: Backend) -> Method:
        system = backend.system(self.form, self.bcs, self.options)
        loads = backend.vectors(self.load, self.space)
        boundary = backend.boundary_values(self.bcs, self.space)

        def solve(state: State) -> Iterator[State]:
            yield state.holding(self.u, system.factorise(state)(loads(state), boundary(state)))

        return solve

    def content(self) -> Sequence[object]:
        return [self.form, *super().content()]

    def work(self, size: Discretisation) -> Work:
        return linear_work(self.space, self.level.degree, size)
