"""Forms that are raised from their linear kernels, against FFCx's kernels of the full degree."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

from problems.toolkit.fem.compilation import compile_form
from solvers.elements.nodal.basis import NodalBasis
from solvers.elements.nodal.local_matrix import LocalMatrix
from solvers.elements.nodal.uniform import UniformForm, compile_uniform


def scattered(dim, rng):
    """Random cells, each with its vertices in a random order."""
    points = rng.uniform(size=(12, dim))
    cells = rng.permuted(Delaunay(points).simplices.astype(np.int64), axis=1)
    element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    return mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)


def lopsided(basis, rng):
    """A form without any symmetry, with a random factor in each cell."""
    grid, u, v = basis.mesh, ufl.TrialFunction(basis.twin), ufl.TestFunction(basis.twin)
    factor, n = fem.Function(fem.functionspace(grid, ("DG", 0))), ufl.FacetNormal(grid)
    factor.x.array[:] = rng.uniform(1, 2, factor.x.array.size)
    dx, ds, dS = (measure(domain=grid, degree=2 * basis.degree) for measure in (ufl.dx, ufl.ds, ufl.dS))
    slope = factor * ufl.grad(u) * n
    between = ufl.dot(slope("+") + 2 * slope("-") + u("-"), ufl.jump(v)) * dS
    return factor * (ufl.div(u) * v[0] + u[0].dx(1) * ufl.div(v)) * dx + ufl.dot(slope, v) * ds + between


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_matrix_is_that_of_the_full_kernels(dim, degree):
    rng = np.random.default_rng(dim)
    for _ in range(3):
        basis = NodalBasis(scattered(dim, rng), degree)
        form = lopsided(basis, rng)
        raised = compile_uniform(form, basis, compile_form)
        assert isinstance(raised, UniformForm)
        ours, theirs = (LocalMatrix([each], basis).entries.toarray() for each in (raised, compile_form(form)))
        assert np.all(np.abs(ours - theirs) <= 1e-11 * np.abs(theirs).max(axis=1, keepdims=True))


def test_flagged_rows_stand_for_their_columns():
    rng = np.random.default_rng(0)
    basis = NodalBasis(scattered(2, rng), 3)
    forms = [compile_uniform(lopsided(basis, rng), basis, compile_form)]
    whole = LocalMatrix(forms, basis).entries.toarray()
    rows, values = rng.uniform(size=basis.size) < 0.1, rng.normal(size=basis.size)
    expected = np.where(rows, whole @ values, (rows * values) @ whole)
    product = LocalMatrix(forms, basis, rows=rows).times(values)
    assert product == pytest.approx(expected, abs=1e-11 * np.abs(whole).max())


def test_other_forms_keep_their_degree():
    basis = NodalBasis(scattered(2, np.random.default_rng(0)), 2)
    u, v, dx = ufl.TrialFunction(basis.twin), ufl.TestFunction(basis.twin), ufl.dx(degree=4)
    rule = {"quadrature_rule": "custom", "quadrature_degree": 4}
    for form in (
        ufl.SpatialCoordinate(basis.mesh)[0] * ufl.dot(u, v) * dx,
        fem.Function(basis.lagrange) * ufl.dot(u, v) * dx,
        ufl.dot(ufl.div(ufl.grad(u)), v) * dx,
        ufl.dot(ufl.TrialFunction(basis.space), v) * dx,
        ufl.dot(u, v) * ufl.dx,
        ufl.dot(u, v) * ufl.dx(metadata=rule),
        ufl.dot(u, v) * dx + ufl.dot(u, v) * ufl.dx(degree=2),
    ):
        assert compile_uniform(form, basis, lambda same: same) is form
