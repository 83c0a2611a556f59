"""The private names of UFL, FFCx and DOLFINx that we use. Those of Numba are in test_jit.py."""

from mpi4py import MPI

import dolfinx
import ffcx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from fenicsuq.fem.internals import of_dolfinx, of_ffcx, of_ufl

VERSIONS = {of_ufl: ufl.__version__, of_ffcx: ffcx.__version__, of_dolfinx: dolfinx.__version__}
POINTS = np.array([[0.25, 0.5]])


def operators_have_names(mesh):
    return of_ufl.handler_name(ufl.max_value(ufl.SpatialCoordinate(mesh)[0], 1)) == "max_value"


def operators_take_other_operands(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    return of_ufl.with_operands(ufl.sin(x), [y]) == ufl.sin(y)


def sums_over_indices_are_written_out(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return of_ufl.Scalars().visit(x[ufl.i] * x[ufl.i]) == x[0] * x[0] + x[1] * x[1]


def signatures_tell_close_points_apart(mesh):
    x = ufl.SpatialCoordinate(mesh)
    with of_ffcx.exact_reprs():
        return of_ffcx.expression_signature(x, POINTS) != of_ffcx.expression_signature(x, POINTS + 1e-14)


def conditions_hand_out_compiled_objects(mesh):
    value = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    return fem.dirichletbc(value, np.zeros(1, dtype=np.int32)).g is of_dolfinx.compiled_object(value)


@pytest.mark.parametrize(
    ("module", "holds"),
    [
        (of_ufl, operators_have_names),
        (of_ufl, operators_take_other_operands),
        (of_ufl, sums_over_indices_are_written_out),
        (of_ffcx, signatures_tell_close_points_apart),
        (of_dolfinx, conditions_hand_out_compiled_objects),
    ],
)
def test_a_library_is_still_as_we_rely_on(module, holds):
    advice = f"This has changed in version {VERSIONS[module]}; mend {module.__file__}."
    try:
        assert holds(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)), advice
    except (AttributeError, TypeError) as error:
        pytest.fail(f"{advice} {error}")
