"""The preconditioner that factorises no volume block.

It is block upper triangular on the merged system. The velocity block gets one auxiliary space cycle. The
inverse of the pressure's Schur complement is a sum with one term for each way the flow can resist:

- 2 mu M^-1 in the fluid, for viscosity at short range;
- L^-1, for drag. L is a Laplacian with the conductivity K / mu in the porous regions, and that of a duct in
  the fluid. It covers contrasts in K, long channels, and pockets of fluid that only a membrane drains;
- L^-1 G^T S^-1 G L^-1, for the viscous cost of the flux G that crosses the interface. S is the paper's
  sum of fractional Laplacians, inverted by rational approximation.
"""

from collections.abc import Mapping

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from problems.darcy_stokes.interface_norm import interface_inverse
from problems.darcy_stokes.medium import Array
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.system import MergedSystem
from solvers.auxiliary_space import AuxiliarySpace, Correction, galerkin_product, make_definite, prolongation
from solvers.block_factorisation import BlockFactorisation
from solvers.block_gauss_seidel import BlockGaussSeidel, inverse_blocks
from solvers.multigrid import algebraic_multigrid, rigid_body_modes
from solvers.preconditioner import Preconditioner
from solvers.sparse import from_scipy

T = dict(cm=2.0, cl=1.0, kf=1.0, ra=1e-3, ci=1.0, amg={}, pamg={}, lsw=1, rigid=True, exA=False, exL=False)


def multilevel(system: MergedSystem) -> PETSc.PC:
    pressure = PressureInverse(system)
    velocity = _velocity_cycle(system)
    inverse = pressure.as_pc(pressure.laplacian)
    return BlockFactorisation(system.matrix, velocity, inverse, shape="upper").as_pc(system.matrix)


def _velocity_cycle(system: MergedSystem) -> PETSc.PC:
    """Gauss-Seidel by nodes, around algebraic multigrid on the continuous linear vector fields."""
    A, numbering, basis, mesh = system.stiffness, system.numbering, system.model.basis, system.model.mesh
    matrix, corrections = A.as_mat(), []
    if T["exA"]:
        from solvers.direct import factorise

        return factorise(A.as_aij(), symmetry="definite", ordering="amf")
    if system.model.medium.has_fluid:
        dim = mesh.geometry.dim
        linear = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
        # Where drag dominates a row, the smoother deals with it, and the coarse space leaves it alone.
        share = numbering.spread(1 - system.drag.diagonal() / A.diagonal()) * system.model.inside[False]
        owned = basis.space.dofmap.index_map.size_local
        dofs = np.flatnonzero(share[:owned] > 1e-9).astype(np.int32)
        rows, vertices, values = basis.linear_interpolation(linear, dofs)
        columns = dim * linear.dofmap.index_map.local_to_global(vertices)[:, None] + np.arange(dim)
        entries = ((values * share[dofs[rows], None]).ravel(), (np.repeat(dofs[rows], dim), columns.ravel()))
        nodes = linear.dofmap.index_map
        local = csr_array(entries, (owned, dim * nodes.size_global))
        local.eliminate_zeros()
        transfer = from_scipy(mesh.comm, local, dim * nodes.size_local).createSubMatrix(numbering.selection)
        coarse = A.galerkin(transfer, block=dim)
        make_definite(coarse)
        cycle = algebraic_multigrid(
            coarse,
            near_null_space=rigid_body_modes(linear) if T["rigid"] else None,
            prefix="velocity_",
            options=T["amg"],
        )
        corrections.append(Correction(transfer, cycle))
    return AuxiliarySpace(matrix, corrections, smoother=BlockGaussSeidel(A)).as_pc(matrix)


class PressureInverse(Preconditioner):
    """The sum in this module's description."""

    def __init__(self, system: MergedSystem) -> None:
        model, B = system.model, system.divergence
        self._viscous = (
            T["cm"] * model.settings.mu * ~model.medium.porous[model.pressure_cells] / model.pressure_mass
        )
        scale = _lumping_factor(model)
        mobility = inverse_blocks(system.drag, system.numbering.gather(_duct_drag(model)) / scale) / scale
        start, total = system.numbering.start, B.getSize()[1]
        mobility = csr_array(
            (mobility.data, mobility.indices + start, mobility.indptr), (mobility.shape[0], total)
        )
        velocity = from_scipy(model.mesh.comm, mobility, system.numbering.size).matMult(B.copy().transpose())
        self.laplacian = L = B.matMult(velocity).duplicate(copy=True)
        if model.conditions.closed:
            _ground(L)
        transfer = prolongation(fem.functionspace(model.mesh, ("Lagrange", 1)), model.pressures)
        cycle = algebraic_multigrid(galerkin_product(L, transfer), prefix="pressure_", options=T["pamg"])
        self._drag = AuxiliarySpace(L, [Correction(transfer, cycle)], sweeps=T["lsw"]).as_pc(L)
        if T["exL"]:
            from solvers.direct import factorise

            self._drag = factorise(L, symmetry="definite", ordering="amf")

        self._interface = None
        if system.trace and _interface_matters(model):
            self._interface = interface_inverse(model, stiffness=2.0)
            self._flux = system.trace.matMult(velocity).duplicate(copy=True)
            self._work = (*L.createVecs(), self._flux.createVecLeft(), self._flux.createVecLeft())

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._drag.apply(x, y)
        if self._interface:
            load, extension, flux, stress = self._work
            self._flux.mult(y, flux)
            self._interface.apply(flux, stress)
            self._flux.multTranspose(stress, load)
            self._drag.apply(load, extension)
            y.scale(T["cl"])
            y.axpy(T["ci"], extension)
        else:
            y.scale(T["cl"])
        y.array[:] += self._viscous * x.array_r

    def describe(self) -> str:
        return "viscous mass term + drag Laplacian" + (" + interface term" if self._interface else "")

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"drag": self._drag} | ({"interface": self._interface} if self._interface else {})


def _lumping_factor(model: Model) -> float:
    """The total of a Lagrange mass matrix over that of its diagonal."""
    element = model.basis.lagrange.ufl_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    return float(weights.sum() / np.sum(weights @ element.tabulate(0, points)[0, :, :, 0] ** 2))


def _duct_drag(model: Model) -> Array:
    """A lumped mass matrix of the fluid, over the permeability (volume / wall area)^2 / 3 of a duct."""
    medium, basis, dim = model.medium, model.basis, model.medium.domain.dim
    cells = np.flatnonzero(~medium.porous[: model.mesh.topology.index_map(dim).size_local])
    volume = model.mesh.comm.allreduce(basis.volumes[cells].sum())
    permeability = T["kf"] * min(volume / (model.wall_area() or 1e-300), medium.length) ** 2 / 3 or 1.0
    masses = np.einsum("cid,cid,c->ci", *[basis.directions[cells]] * 2, basis.volumes[cells])
    return basis.sum(masses, basis.dofs[cells]) * dim / basis.nodes.size * model.settings.mu / permeability


def _ground(laplacian: PETSc.Mat) -> None:
    """Tie the most conductive row to zero, which only fixes the level of a closed domain's pressure."""
    diagonal = laplacian.getDiagonal()
    row, value = diagonal.max()
    if row in range(*laplacian.getOwnershipRange()):
        laplacian.setValue(row, row, 2 * value)
    laplacian.assemble()


def _interface_matters(model: Model) -> bool:
    """Where pores are much smaller than cells, drag outweighs the interface term at every wavelength."""
    medium = model.medium
    assert medium.interface
    cells = medium.interface.inside[:, 0]
    sizes = model.basis.volumes[cells] ** (1 / medium.domain.dim) / model.settings.degree
    return (
        model.mesh.comm.allreduce((medium.permeability[cells] / sizes**2).max(initial=0), op=MPI.MAX)
        > T["ra"]
    )
