"""Rational approximation against exact values and dense eigendecompositions."""

from functools import partial
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

from solvers import FractionalInverse, SetupError
from solvers.core.options import default_options
from solvers.elements.surface_laplacian import surface_matrices
from solvers.matrices.sparse import to_scipy
from solvers.papers.rational_approximation import shifted
from solvers.papers.rational_approximation.rational import approximate
from tests.support import on_ranks


def gathered(matrix):
    return np.vstack(MPI.COMM_WORLD.allgather(to_scipy(matrix).toarray()))


def pencil():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 40), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    matrices = [assemble_matrix(fem.form(a * ufl.dx)) for a in (u.dx(0) * v.dx(0) + u * v, u * v)]
    for matrix in matrices:
        matrix.assemble()
    return *matrices, V


def worst_error(a, s, b, t, tolerance, pencil=pencil, method=None):
    A, M, _space = pencil()  # the matrices use its mesh's communicator
    pc = FractionalInverse(A, M, a=a, s=s, b=b, t=t, tolerance=tolerance).as_pc(A)
    if method is not None:
        inner = pc.getPythonContext().parts().get("all poles")
        assert (type(inner.getPythonContext()).__name__ if inner else "") == method
    values, vectors = scipy.linalg.eigh(gathered(A), gathered(M))
    loads, (x, y), images = gathered(M) @ vectors, A.createVecs(), []
    for load in loads.T:
        x.array[:] = load[slice(*x.getOwnershipRange())]
        pc.apply(x, y)
        images.append(np.concatenate(MPI.COMM_WORLD.allgather(y.array)))
    root = np.sqrt(a * values**s + b * values**t)
    return np.linalg.norm(root[:, None] * (images @ loads) * root - np.eye(root.size), 2)


@pytest.mark.parametrize("tolerance", [2e-2, 1e-6])
@pytest.mark.parametrize(
    ("a", "s", "b", "t"),
    [
        (1, -0.5, 1e-2, 0.5),
        (1, 0.5, 0, 0),
        (1, -1, 1e-3, 1),
        (2, -1, 1, -1),
        (1, 0, 3, 0),
        (1, -0.9, 1e-4, 0.7),
    ],
)
def test_matches_the_eigendecomposition(a, s, b, t, tolerance):
    assert worst_error(a, s, b, t, tolerance) <= 1.01 * tolerance


def test_real_and_complex_poles_on_two_ranks():
    assert on_ranks(2, worst_error, 1, -0.9, 1e-4, 0.7, 1e-4) <= 1.01e-4


def sheet(height):
    """Pores of a cell's size, where the fractions cancel most."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, height]], [6, 6])
    space, ones = fem.functionspace(square, ("DG", 1)), np.ones(square.topology.index_map(2).size_local)
    return *surface_matrices(space, diffusion=1e-2 * ones, reaction=1e-3 * ones, density=ones), space


def errors_of_each_method():
    factors = "GatheredFactors" if MPI.COMM_WORLD.size > 1 else ""
    error = partial(worst_error, 0.5, -0.5, 1, 0.5, 0.02)
    errors = [error(partial(sheet, 1), factors)]
    with default_options("fractional_", {"multigrid": True}):
        errors.append(error(partial(sheet, 1), "ShiftedMultigrid"))
        with patch.object(shifted, "_MOST_STEPS", 1):
            return [*errors, error(partial(sheet, 0.01), factors)]


def test_multigrid_keeps_the_tolerance_or_gives_way_to_factors():
    assert max(errors_of_each_method() + on_ranks(2, errors_of_each_method)) <= 0.0202


@settings(max_examples=25)
@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(-12, 2), st.floats(-12, 3), st.floats(0, 10))
def test_relative_error_holds_between_the_samples(s, t, weight, start, decades):
    def f(x):
        return 1 / (x**s + 10**weight * x**t)

    R = approximate(f, 10**start, 10 ** (start + decades), 0.02)
    x = 10 ** np.random.default_rng(0).uniform(start, start + decades, 500)
    assert np.abs(R(x) / f(x) - 1).max() < 0.0201


def test_exponents_outside_the_range_are_refused():
    with pytest.raises(SetupError, match=r"in \[-1, 1\]"):
        FractionalInverse(*pencil()[:2], a=1, s=1.5)


def surface_spectrum(dim):
    comm = MPI.COMM_WORLD
    box = mesh.create_unit_square(comm, 8, 8) if dim == 2 else mesh.create_unit_cube(comm, 3, 3, 3)
    box.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(box.topology)
    if dim == 3:  # two faces, which unfold into a 2 by 1 rectangle
        facets = facets[mesh.compute_midpoints(box, 2, facets)[:, :2].min(axis=1) < 1e-9]
    ones = np.ones(facets.size)
    space = fem.functionspace(mesh.create_submesh(box, dim - 1, facets)[0], ("DG", 2))
    A, M = surface_matrices(space, diffusion=2 * ones, reaction=ones, density=ones)
    return scipy.linalg.eigvalsh(gathered(A), gathered(M))


@pytest.mark.parametrize(("dim", "multiples"), [(2, [0, 1, 1, 4, 4]), (3, [0, 1, 4, 4, 5])])
def test_surface_laplacian_passes_round_corners_on_any_number_of_ranks(dim, multiples):
    spectrum = surface_spectrum(dim)
    assert spectrum[:5] == pytest.approx(1 + 2 * (np.pi / 2) ** 2 * np.array(multiples), rel=5e-3)
    assert on_ranks(3, surface_spectrum, dim) == pytest.approx(spectrum, rel=1e-9)
