"""The nodal assembly and its smoother, against DOLFINx's own assembly and dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh

from problems.darcy_stokes.terms.penalty import Penalty
from problems.darcy_stokes.terms.viscosity import no_slip, strain_energy
from solvers import AuxiliarySpace
from solvers.elements.nodal.assembly import assemble
from solvers.elements.nodal.basis import NodalBasis
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import to_scipy
from solvers.smoothers.block_gauss_seidel import BlockGaussSeidel
from tests.support import on_ranks


def distorted(dim, n):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    grid = create(MPI.COMM_WORLD, *[n] * dim, ghost_mode=mesh.GhostMode.shared_facet)
    grid.geometry.x[:, 0] += 0.2 * np.sin(3 * grid.geometry.x[:, 1])
    return grid


def energy(u, v, grid, degree):
    factors = np.full(len(grid.geometry.dofmaps[0]), 2.0 * degree * (degree + 2))
    n, mu, sigma = ufl.FacetNormal(grid), fem.Constant(grid, 1.0), Penalty(factors).on(grid)
    dx, ds, dS = (measure(domain=grid, degree=2 * degree) for measure in (ufl.dx, ufl.ds, ufl.dS))
    return strain_energy(u, v, n, mu, sigma, dx, dS) + no_slip(u, v, n, mu, sigma, ds) + ufl.dot(u, v) * dx


def assembled(dim, degree, n):
    basis = NodalBasis(distorted(dim, n), degree)
    numbering = Numbering(basis, np.ones(basis.size, bool))
    form = energy(ufl.TrialFunction(basis.twin), ufl.TestFunction(basis.twin), basis.mesh, degree)
    return numbering, assemble([fem.form(form)], numbering)[0]


def energies(dim, degree):
    """A random field's energy: by our matrix in both formats, and by DOLFINx in Basix's BDM element."""
    numbering, A = assembled(dim, degree, 2)
    grid, (x, y) = numbering.basis.mesh, A.as_mat().createVecs()
    x.array[:] = np.random.default_rng(grid.comm.rank).normal(size=A.size)
    ours, theirs = fem.Function(numbering.basis.space), fem.Function(fem.functionspace(grid, ("BDM", degree)))
    ours.x.array[:] = numbering.spread(x.array)
    theirs.interpolate(ours)
    theirs.x.scatter_forward()
    values = [grid.comm.allreduce(fem.assemble_scalar(fem.form(energy(theirs, theirs, grid, degree))))]
    for matrix in (A.as_mat(), A.as_aij()):
        matrix.mult(x, y)
        values.append(x.dot(y))
    return values


@pytest.mark.parametrize(("dim", "degree", "ranks"), [(2, 3, 1), (3, 2, 1), (3, 2, 3)])
def test_energy_is_that_of_dolfinx(dim, degree, ranks):
    expected, *ours = on_ranks(ranks, energies, dim, degree) if ranks > 1 else energies(dim, degree)
    assert ours == pytest.approx([expected] * 2, rel=1e-11)


def smoothed_spectrum():
    numbering, A = assembled(3, 1, 2)
    matrix, comm = A.as_mat(), MPI.COMM_WORLD
    pc = AuxiliarySpace(matrix, [], smoother=BlockGaussSeidel(A, numbering.schedule)).as_pc(matrix)
    (x, y), columns = matrix.createVecs(), []
    for row in range(x.size):
        x.array[:] = np.arange(*x.getOwnershipRange()) == row
        pc.apply(x, y)
        columns.append(np.concatenate(comm.allgather(y.array)))
    return scipy.linalg.eigvals(np.array(columns) @ np.vstack(comm.allgather(to_scipy(A.as_aij()).toarray())))


@pytest.mark.parametrize("ranks", [1, 3])
def test_smoother_is_symmetric_gauss_seidel(ranks):
    """Only an exact one puts the spectrum in (0, 1]. That also shows the penalty to be large enough."""
    spectrum = on_ranks(ranks, smoothed_spectrum) if ranks > 1 else smoothed_spectrum()
    assert np.abs(spectrum.imag).max() < 1e-5
    assert spectrum.real.min() > 0
    assert spectrum.real.max() == pytest.approx(1, abs=1e-5)
