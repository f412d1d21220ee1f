"""Multigrid for edge elements, as a preconditioner of conjugate gradients."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from problems.toolkit.fem.compilation import compile_form
from solvers.core.errors import SetupError
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.multilevel.edge_multigrid import curl_multigrid
from tests.support import on_ranks


def iterations(n, mass, *, degree=1, clamped=True):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    space = fem.functionspace(cube, ("N1curl", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = (ufl.inner(ufl.curl(u), ufl.curl(v)) + fem.Constant(cube, mass) * ufl.inner(u, v)) * ufl.dx
    facets = mesh.locate_entities_boundary(cube, 2, lambda x: np.full(x.shape[1], clamped))
    bcs = [fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 2, facets))]
    matrix = assemble_matrix(compile_form(form), bcs=bcs)
    matrix.assemble()
    x, b = matrix.createVecs()
    b.array[:] = np.random.default_rng(0).standard_normal(b.getLocalSize())
    ksp = create_ksp(
        matrix, "cg", curl_multigrid(matrix, space, bcs=bcs), options={"ksp_norm_type": "natural"}
    )
    return solve_linear(ksp, b, x, name="cg").iterations


@pytest.mark.parametrize("clamped", [True, False])
def test_count_depends_neither_on_the_mesh_nor_on_the_mass_term(clamped):
    assert max(iterations(n, mass, clamped=clamped) for n in (4, 10) for mass in (1e-3, 1.0, 1e4)) <= 20


def test_second_degree_stays_definite_on_two_ranks():
    assert on_ranks(2, iterations, 5, 1.0, degree=2) <= 1.5 * iterations(5, 1.0, degree=2) <= 60


def test_other_spaces_are_refused():
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 1, 1), ("Lagrange", 1))
    with pytest.raises(SetupError, match="Nedelec"):
        curl_multigrid(None, space)
