"""The solvers of a Newton step, by name. Each is called with the Jacobian, and returns a preconditioner."""

from abc import ABC, abstractmethod
from functools import partial

import ufl
from dolfinx import fem
from petsc4py import PETSc

from problems.flow.boundaries import facets_of
from problems.navier_stokes.settings import CaseSettings
from problems.navier_stokes.system import Recipe
from problems.stokes.blocks import Blocks
from problems.stokes.matrices import for_each_component, pinned
from problems.stokes.model import TaylorHood
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import facet_measures
from solvers.core.options import Options, create_pc
from solvers.elements.stretching import cluster_blocks
from solvers.multilevel.auxiliary_space import prolongation
from solvers.multilevel.block_relaxation import relaxed_around
from solvers.multilevel.pairwise_multigrid import PairwiseMultigrid
from solvers.papers.element_schur.complements import dual_schur
from solvers.saddle.block_factorisation import BlockFactorisation, Shape
from solvers.saddle.convection_diffusion import PressureConvectionDiffusion

_ILU: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 1e-300}


def _direct(blocks: Blocks) -> Recipe:
    """LU factors of the whole Jacobian."""
    blocks.factors_fit(warn=True)
    model = blocks.model

    def factors(jacobian: PETSc.Mat) -> PETSc.PC:
        regular = pinned(jacobian, -model.mass.getDiagonal().max()[1]) if model.closed else jacobian
        return blocks.factorise(regular, "general", "direct_")

    return factors


def _oseen(model: TaylorHood, *, shift: float = 0.0) -> fem.Form:
    """Convection and diffusion of one component by the present velocity, with streamline diffusion.

    ``shift`` scales a mass term as large as the diffusion on a cell.
    """
    u, v = ufl.TrialFunction(model.components), ufl.TestFunction(model.components)
    wind = model.density * model.u
    per_node = model.settings.degree * ufl.JacobianInverse(model.mesh)
    diffusion_rate = model.mu * ufl.inner(per_node, per_node) / model.domain.dim
    crossing_rate = per_node * wind
    time = 0.5 / ufl.sqrt(4 * ufl.dot(crossing_rate, crossing_rate) + (12 * diffusion_rate) ** 2)
    transport = ufl.dot(wind, ufl.grad(u)) * (v + time * ufl.dot(wind, ufl.grad(v)))
    rest = (transport + model.scope.constant(shift) * diffusion_rate * u * v) * model.measure(
        2 * model.settings.degree
    )
    return compile_form(model.mu * ufl.dot(ufl.grad(u), ufl.grad(v)) * model.dx + rest, model.context)


class _Factorisation(ABC):
    """A block factorisation of the Jacobian.

    Multigrid works on the Oseen operator, not on the Jacobian's leading block. That leaves the components
    uncoupled, and has room for the streamline diffusion without which smoothing fails on coarse cells.

    The parts that hardly feel a Newton update are built once for each Reynolds number of the continuation.
    """

    shape: Shape = "full"
    corrected = True
    """Whether to apply the channel correction, if the case does not say."""

    def __init__(self, blocks: Blocks, corrected: bool | None) -> None:
        self.blocks, self.model = blocks, (model := blocks.model)
        if corrected is not None:
            self.corrected = corrected
        self._density: float | None = None
        self._oseen = None if blocks.exact else _oseen(model)
        self._scalar: PETSc.Mat | None = None
        self._transfers: dict[tuple[fem.DirichletBC, ...], PETSc.Mat] = {}

    def __call__(self, jacobian: PETSc.Mat) -> PETSc.PC:
        velocity = self._velocity(jacobian.getNestSubMatrix(0, 0))
        density = float(self.model.density)
        new_stage, self._density = density != self._density, density
        schur = self.schur(new_stage)
        if self.corrected:
            if new_stage:
                self._darcy = self.blocks.darcy(velocity)
            schur = self.blocks.for_channels(schur, self._darcy)
        return BlockFactorisation(jacobian, velocity, schur, shape=self.shape).as_pc(jacobian)

    @abstractmethod
    def schur(self, new_stage: bool) -> PETSc.PC:
        """The inverse of the Schur complement. ``new_stage`` marks the first step at a Reynolds number."""

    def _velocity(self, leading: PETSc.Mat) -> PETSc.PC:
        if self.blocks.exact:
            return self.blocks.factorise(leading, "general", "velocity_")
        model = self.model
        self._scalar = model.assemble(self._oseen, out=self._scalar)
        if model.constraints.oblique:
            matrix = model.constraints.square(for_each_component(self._scalar, model.domain.dim))
            return self._multigrid(model.V, matrix, *model.constraints.bcs)
        cycles = self.blocks.componentwise(self._scalar, partial(self._multigrid, model.components))
        return cycles.as_pc(leading)

    def _multigrid(self, space: fem.FunctionSpace, matrix: PETSc.Mat, *bcs: fem.DirichletBC) -> PETSc.PC:
        if bcs not in self._transfers:
            linear = fem.functionspace(space.mesh, ("Lagrange", 1, space.value_shape))
            self._transfers[bcs] = prolongation(linear, space, bcs=bcs)
            self._clusters = cluster_blocks(space)
        cycle = PairwiseMultigrid(matrix, transfer=self._transfers[bcs], coarsest=1000, prefix="velocity_")
        return relaxed_around(cycle.as_pc(matrix), self._clusters)


class Dual(_Factorisation):
    """The dual element Schur complement, weighted by the Oseen operator."""

    def schur(self, new_stage: bool) -> PETSc.PC:
        if new_stage:
            self._inverse = self._invert(
                dual_schur(_oseen(self.model, shift=1e-6), self.model.divergence_form)
            )
        return self._inverse

    def _invert(self, complement: PETSc.Mat) -> PETSc.PC:
        # It overestimates the true complement, most of all on the slow pressures that the correction takes
        # over. The scaling centres the eigenvalues on 1, where those of the velocity lie.
        complement.scale(0.4 if self.corrected else 0.25)
        if self.blocks.exact:
            return self.blocks.factorise(complement, "general", "pressure_")
        return create_pc(complement, "pressure_", _ILU)


class Pcd(_Factorisation):
    """Pressure convection-diffusion, with a Robin condition at the inflow and p = 0 at the outflow."""

    corrected = False

    def __init__(self, blocks: Blocks, corrected: bool | None) -> None:
        super().__init__(blocks, corrected)
        model = self.model
        p, q, n = ufl.TrialFunction(model.Q), ufl.TestFunction(model.Q), ufl.FacetNormal(model.mesh)
        prescribed = facets_of(model.patches, "velocity", "flow_rate")
        (ds,) = facet_measures(model.mesh, [prescribed], degree=3 * model.settings.degree - 2)
        inflow = model.density * ufl.min_value(ufl.dot(model.u, n), 0) * p * q * ds
        self._form = compile_form(model.convection(model.u, p, q) - inflow, model.context)
        self._convection: PETSc.Mat | None = None
        self._inverses = blocks.mass(model.mass), blocks.laplacian(model.mu)

    def schur(self, new_stage: bool) -> PETSc.PC:
        self._convection = matrix = self.model.assemble(self._form, out=self._convection)
        return PressureConvectionDiffusion(*self._inverses, matrix, outflow=self.blocks.outflow).as_pc(matrix)


class Triangular(Pcd):
    """Half the multigrid cycles of ``Pcd`` for a few more iterations, and corrected for long channels."""

    shape = "upper"
    corrected = True


def create_recipe(name: str, blocks: Blocks, settings: CaseSettings) -> Recipe:
    """The solver of this name."""
    if name == "direct":
        return _direct(blocks)
    return _FACTORISATIONS[name](blocks, settings.channel_correction)


_FACTORISATIONS: dict[str, type[_Factorisation]] = {"dual": Dual, "pcd": Pcd, "triangular": Triangular}
