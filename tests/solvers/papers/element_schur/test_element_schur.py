"""Element matrices and element Schur complements, against DOLFINx's assembly and dense algebra."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from hypothesis import given
from hypothesis import strategies as st
from ufl import curl, div, dot, dx, grad, inner

import problems.toolkit.fem.compilation  # noqa: F401  (shares the form cache with the other tests)
from solvers.core.errors import SetupError
from solvers.matrices.element_matrices import ElementMatrices, solve_in_place, sum_elements
from solvers.papers.element_schur.bounds import element_schur_spectra
from solvers.papers.element_schur.complements import dual_schur, primal_schur
from tests.support import on_ranks


def distorted(cell, n=3):
    kind = mesh.CellType[cell]
    if cell == "tetrahedron":
        grid = mesh.create_unit_cube(MPI.COMM_WORLD, n, 2, 2, kind)
    else:
        grid = mesh.create_unit_square(MPI.COMM_WORLD, n, n, kind)
    x = grid.geometry.x
    x[:, 0] += 0.2 * x[:, 0] * (1 - x[:, 0]) * np.sin(4 * x[:, 1])
    grid.topology.create_connectivity(grid.topology.dim - 1, grid.topology.dim)
    return grid


def arguments(grid, first, second):
    V, Q = fem.functionspace(grid, first), fem.functionspace(grid, second)
    return V, Q, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)


def clamped(space):
    topology = space.mesh.topology
    dofs = fem.locate_dofs_topological(space, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(fem.Function(space), dofs)


def assembled(form, bcs=()):
    matrix = assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    return matrix


def distance(matrix, reference):
    return (matrix - reference).norm() / reference.norm()


def stokes(grid):
    V, Q, u, v, p, q = arguments(grid, ("Lagrange", 2, (2,)), ("Lagrange", 1))
    return V, Q, inner(grad(u), grad(v)) * dx, -div(u) * q * dx, p * q * dx


def maxwell(grid, degree):
    V, Q, u, v, p, q = arguments(grid, ("N1curl", degree), ("Lagrange", degree))
    rule = dx(degree=2 * degree)  # the identities need one quadrature for all forms
    A = inner(curl(u), curl(v)) * rule
    return V, Q, A, dot(u, grad(q)) * rule, A + dot(u, v) * rule, dot(grad(p), grad(q)) * rule


def oseen(grid):
    """A non-symmetric form with a coefficient, a constant, a subdomain and a boundary term."""
    V, _, u, v, _, _ = arguments(grid, ("Lagrange", 2, (2,)), ("Lagrange", 1))
    wind = fem.Function(V)
    wind.interpolate(lambda x: [1 + x[1], -x[0]])
    cells = mesh.locate_entities(grid, 2, lambda x: x[1] < 0.7)
    part = ufl.Measure("dx", subdomain_data=mesh.meshtags(grid, 2, cells, 7), subdomain_id=7)
    form = (inner(grad(u), grad(v)) + dot(u, v)) * dx + dot(grad(u) * wind, v) * part
    return V, wind, form + fem.Constant(grid, 3.0) * dot(u, wind) * v[0] * ufl.ds


def summation_errors():
    cases = []
    for cell in ("triangle", "quadrilateral"):
        V, _, convection = oseen(grid := distorted(cell))
        other, _, _, B, _ = stokes(grid)
        cases += [(convection, [clamped(V)]), (B, [clamped(other)])]
    for cell, degree in (("quadrilateral", 1), ("tetrahedron", 2)):
        V, Q, _, B, Y, _ = maxwell(distorted(cell), degree)
        cases += [(Y, [clamped(V)]), (B, [clamped(V), clamped(Q)])]
    errors = []
    for form, bcs in cases:
        elements = ElementMatrices(form)
        runs = [slice(start, start + 5) for start in range(0, len(elements), 5)]
        total = sum_elements(((cells, elements[cells]) for cells in runs), elements.spaces, bcs=bcs)
        errors.append(distance(total, assembled(form, bcs)))
    return errors


def maxwell_errors():
    """The global dual complement is the Laplacian, and the primal one is the norm on gradients."""
    errors = []
    for cell, degree in (("quadrilateral", 1), ("tetrahedron", 2)):
        V, Q, A, B, Y, W = maxwell(distorted(cell), degree)
        errors.append(distance(dual_schur(Y, B, bcs=[clamped(Q)]), assembled(W, [clamped(Q)])))
        gradient = fem.petsc.discrete_gradient(Q, V)
        gradient.assemble()
        errors.append(distance(primal_schur(A, B, W).ptap(gradient), assembled(W)))
    return errors


def both_kinds_of_error():
    return summation_errors(), maxwell_errors()


def test_element_matrices_sum_to_the_assembled_ones():
    assert max(summation_errors()) < 1e-13


def test_maxwell_complements_are_the_known_ones():
    assert max(maxwell_errors()) < 1e-10


def test_two_ranks():
    sums, complements = on_ranks(2, both_kinds_of_error)
    assert max(sums) < 1e-13
    assert max(complements) < 1e-10


def test_maxwell_dual_complement_equals_the_dense_global_one():
    V, Q, _, B, Y, _ = maxwell(distorted("tetrahedron"), 2)
    bcs = [clamped(V), clamped(Q)]
    free = np.setdiff1d(np.arange(Q.dofmap.index_map.size_local), bcs[1].dof_indices()[0])
    b, y = assembled(B, bcs)[:, :][free], assembled(Y, bcs)[:, :]
    sparse = dual_schur(Y, B, bcs=bcs)[:, :][np.ix_(free, free)]
    assert sparse == pytest.approx(b @ np.linalg.solve(y, b.T), abs=1e-10)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_on_one_cell_the_complements_are_exact(cell):
    points = np.array([[0, 0], [1, 0.1], [0.2, 1], [1.3, 1.2]])[: 3 if cell == "triangle" else 4]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(2,))
    grid = mesh.create_mesh(MPI.COMM_SELF, np.arange(len(points))[None], element, points)
    _, _, u, v, p, q = arguments(grid, ("Lagrange", 2, (2,)), ("Lagrange", 1))
    A = (inner(grad(u), grad(v)) + dot(u.dx(0) + u, v)) * dx
    B, Bt, W = -div(u) * q * dx, dot(grad(p), v) * dx, p * q * dx
    a, b, bt, w = (assembled(form)[:, :] for form in (A, B, Bt, W))
    assert dual_schur(A, B, Bt=Bt, D=W)[:, :] == pytest.approx(b @ np.linalg.solve(a, bt) - w)
    assert primal_schur(A, B, W, Bt=Bt)[:, :] == pytest.approx(a + bt @ np.linalg.solve(w, b))


def test_a_singular_weight_gives_the_limit_of_a_shift_on_the_vector_or_the_scalar_space():
    grid = distorted("triangle")
    _, _, A, B, _ = stokes(grid)
    _, _, u, v, _, _ = arguments(grid, ("Lagrange", 2), ("Lagrange", 1))
    shifted = (inner(grad(u), grad(v)) + 1e-6 * u * v) * dx
    assert distance(dual_schur(A, B), dual_schur(shifted, B)) < 1e-7


def test_a_complement_follows_its_coefficients():
    grid = distorted("triangle")
    (_, wind, Y), B = oseen(grid), stokes(grid)[3]
    first = dual_schur(Y, B)
    kept = first.copy()
    wind.x.array[:] *= 20
    assert dual_schur(Y, B, out=first) is first
    assert distance(first, dual_schur(Y, B)) < 1e-14
    assert distance(first, kept) > 0.01


def test_forms_on_one_mixed_space():
    grid = distorted("triangle")
    V, Q, A, B, _ = stokes(grid)
    mixed = fem.functionspace(grid, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
    (u, _), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    whole = dual_schur(inner(grad(u), grad(v)) * dx, -div(u) * q * dx)[:, :]
    pressures = np.ravel(mixed.sub(1).collapse()[1])
    block = whole[np.ix_(pressures, pressures)]
    assert np.linalg.eigvalsh(block) == pytest.approx(np.linalg.eigvalsh(dual_schur(A, B)[:, :]))
    assert np.linalg.norm(block) == pytest.approx(np.linalg.norm(whole))


def test_eigenvalues_keep_their_bounds_as_the_mesh_is_refined():
    for n in (3, 6):
        V, _, A, B, W = stokes(distorted("triangle", n))
        for spectrum in element_schur_spectra(A, B, A, W, bcs=[clamped(V)]).values():
            assert 0.04 < spectrum.lower <= spectrum.eigenvalues[0]
            assert spectrum.eigenvalues[-1] <= spectrum.upper < 2.5


@given(st.integers(1, 12), st.integers(0, 3), st.integers(0, 2**16), st.integers(-30, 30))
def test_batched_solve_of_systems_of_any_rank_and_scale(size, defect, seed, exponent):
    random = np.random.default_rng(seed)
    rank = max(size - defect, 1)
    factors = random.integers(-2, 3, (2, 4, size, rank)) * (random.random((2, 4, size, rank)) < 0.7)
    matrices = factors[0] @ factors[1].swapaxes(1, 2) * 2.0**exponent
    right = matrices @ random.standard_normal((4, size, 3))
    solution = right.copy()
    assert solve_in_place(matrices.copy(), solution) == 0
    assert matrices @ solution == pytest.approx(right, abs=1e-8 * 2.0**exponent)


def test_unsuitable_forms_are_refused():
    grid = distorted("triangle")
    _, _, A, B, W = stokes(grid)
    _, _, u, _, p, q = arguments(grid, ("Lagrange", 2, (2,)), ("Lagrange", 1))
    with pytest.raises(SetupError, match="do not fit together"):
        dual_schur(W, B)
    with pytest.raises(SetupError, match="singular on 18 cells"):
        dual_schur(A, dot(u, grad(q)) * dx)
    with pytest.raises(SetupError, match="exterior facets"):
        ElementMatrices(ufl.avg(p) * ufl.avg(q) * ufl.dS)
    with pytest.raises(SetupError, match="bilinear"):
        ElementMatrices(q * dx)
    with pytest.raises(SetupError, match="'out'"):
        dual_schur(A, B, out=assembled(A))
