"""Expressions as UFL: their values, their derivatives, and the checks on the mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square, locate_entities_boundary

from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import MAX_NESTING, NUMPY
from problems.toolkit.fem.compilation import compile_expression
from problems.toolkit.fem.symbolic import _UFL, Scope
from tests.support import on_ranks

EVERY_OPERATION = [
    "sin(x) * cos(y) + tan(x / 2) - K",
    "asin(x / 2) + acos(y / 2) * atan(x)",
    "sinh(x) + cosh(y) * tanh(t * x)",
    "exp(-x) * log(1 + y) + log10(2 + x)",
    "sqrt(1 + x) * abs(y - 0.51) + sign(x - 0.51)",
    "erf(x) + 3",
    "atan2(y - 2, x) + hypot(x, 1)",
    "min(x, 0.51) * max(y, K / 3.9)",
    "x^3 + (1 + y)^-2 + (1 + x)^0.5 + 2^y",
    "x^0 + y^1 + (x / 2)^20",
    "(x < 0.51) + 2 * (y <= 0.51) + 4 * (x > y + 0.01) + 8 * (x >= 0.26)",
    "where(x > 0.51, sqrt(x - 0.4), y) + step(y - 0.51)",
    7.0,
]


@pytest.fixture(scope="module")
def mesh():
    return create_unit_square(MPI.COMM_WORLD, 2, 2)


def test_ufl_has_every_operation():
    assert _UFL.keys() == NUMPY.keys()


def test_values_and_gradients_agree_with_numpy(mesh):
    scope = Scope(mesh, {"K": 2.0}, time=0.0)
    vector = scope(EVERY_OPERATION)
    scope.time.value = 0.4
    columns = [vector, vector.dx(0), vector.dx(1)]
    rows = ufl.as_vector([*ufl.SpatialCoordinate(mesh), *(item for column in columns for item in column)])
    compiled = compile_expression(rows, np.array([[0.2, 0.3]])).eval(mesh, np.arange(8))[:, 0].T
    x, (values, *gradient) = compiled[:2], compiled[2:].reshape(3, len(EVERY_OPERATION), -1)
    np.testing.assert_allclose(values, scope.evaluate(EVERY_OPERATION, x), rtol=1e-13)
    for derivative, step in zip(gradient, 1e-6 * np.eye(2)[:, :, None], strict=True):
        difference = scope.evaluate(EVERY_OPERATION, x + step) - scope.evaluate(EVERY_OPERATION, x - step)
        np.testing.assert_allclose(derivative, difference / 2e-6, atol=1e-7)


def test_the_deepest_expression_has_a_laplacian(mesh):
    deepest = Scope(mesh)("sin(" * MAX_NESTING + "x" + ")" * MAX_NESTING)
    laplacian = ufl.algorithms.expand_derivatives(ufl.div(ufl.grad(deepest)))
    assert len((laplacian * ufl.dx).signature()) > 0


def test_other_numbers_give_the_same_form(mesh):
    def signature(text, K):
        return (Scope(mesh, {"K": K})(text) * ufl.dx).signature()

    signatures = {signature(f"K * {k} + 3 * x^2 + {k} * x^2", K=k) for k in range(60)}
    assert len(signatures) == 1


def test_integer_powers_stay_polynomials(mesh):
    assert ufl.algorithms.estimate_total_polynomial_degree(Scope(mesh)("x^2 * y**3.0")) == 5
    assert ufl.algorithms.estimate_total_polynomial_degree(Scope(mesh)("x^1000")) < 10


def test_only_the_named_part_of_the_mesh_is_checked(mesh):
    scope = Scope(mesh)
    right = locate_entities_boundary(mesh, 1, lambda x: x[0] > 0.99)
    assert scope("1 / x", "a", facets=right).ufl_shape == ()
    assert scope([["1 / x", 0], [0, 1]], "a", cells=np.zeros(0, np.int32)).ufl_shape == (2, 2)
    with pytest.raises(CaseError, match=r"inlet must be finite, but is \[0, infinite\] at \(1, 0\)"):
        scope([0, "1 / y"], "inlet", facets=right)


@pytest.mark.parametrize(
    ("value", "shape", "message"),
    [
        ([1, 2, 3], (2,), "a list of 2 on this 2D mesh, not a list of 3"),
        (1.0, (2, 2), "a 2 by 2 matrix on this 2D mesh, not a single value"),
        ([[1, 2], [3]], None, "equally long"),
        ([], None, "equally long"),
        (["z", 0], None, "two-dimensional"),
    ],
)
def test_shapes_and_names(mesh, value, shape, message):
    with pytest.raises(CaseError, match=f"force .*{message}"):
        Scope(mesh)(value, "force", shape=shape)


def test_require_takes_constants_and_whole_matrices(mesh):
    scope = Scope(mesh, {"K": fem.Constant(mesh, 1.0)})
    with pytest.raises(CaseError, match=r"^nu must be positive, but is -1\.$"):
        scope.require(-1.0, "nu", lambda values: values > 0, "positive")
    with pytest.raises(CaseError, match=r"K must be regular, but is \[\[1, 0\], \[0, 0\]\] at \(0, 0\)"):
        scope.require([["K", 0], [0, "x"]], "K", lambda values: np.linalg.det(values.T) > 0, "regular")


def nan_in_one_corner():
    Scope(create_unit_square(MPI.COMM_WORLD, 8, 8))("sqrt(x + 2 * y - 0.01)", "regions.a.source")


def test_a_nan_on_one_rank_is_named_on_all():
    with pytest.raises(CaseError, match=r"regions.a.source must be finite, but is NaN at \(0, 0\)"):
        on_ranks(2, nan_in_one_corner)
