"""The solvers of a Newton step, by name. Each is called with the Jacobian, and returns a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import ufl
from dolfinx import fem
from petsc4py import PETSc

from problems.compilation import compile_form
from problems.flow.boundaries import facets_of
from problems.integrals import facet_measures
from problems.navier_stokes.system import Recipe
from problems.stokes.blocks import Blocks
from problems.stokes.matrices import for_each_component, pinned
from problems.stokes.model import TaylorHood
from solvers.auxiliary_space import prolongation
from solvers.block_factorisation import BlockFactorisation, Shape
from solvers.convection_diffusion import PressureConvectionDiffusion
from solvers.element_schur import dual_schur
from solvers.options import Options, create_pc
from solvers.pairwise_multigrid import PairwiseMultigrid

_ILU: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 1e-300}


def direct(blocks: Blocks) -> Recipe:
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
    """

    shape: Shape = "full"

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.model = blocks, (model := blocks.model)
        self._oseen = None if blocks.exact else _oseen(model)
        self._scalar: PETSc.Mat | None = None
        self._transfers: dict[tuple[fem.DirichletBC, ...], PETSc.Mat] = {}

    def __call__(self, jacobian: PETSc.Mat) -> PETSc.PC:
        velocity = self._velocity(jacobian.getNestSubMatrix(0, 0))
        return BlockFactorisation(jacobian, velocity, self.schur(velocity), shape=self.shape).as_pc(jacobian)

    @abstractmethod
    def schur(self, velocity: PETSc.PC) -> PETSc.PC:
        """The inverse of the Schur complement, for the present velocity."""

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
        cycle = PairwiseMultigrid(matrix, transfer=self._transfers[bcs], coarsest=1000, prefix="velocity_")
        return cycle.as_pc(matrix)


class Dual(_Factorisation):
    """The dual element Schur complement, weighted by the Oseen operator."""

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self._weight = _oseen(self.model, shift=1e-6)
        self._complement: PETSc.Mat | None = None

    def schur(self, velocity: PETSc.PC) -> PETSc.PC:
        self._complement = dual_schur(self._weight, self.model.divergence_form, out=self._complement)
        # The true complement is about a quarter of this one, and the other eigenvalues lie at 1.
        self._complement.scale(0.25)
        if self.blocks.exact:
            return self.blocks.factorise(self._complement, "general", "pressure_")
        return create_pc(self._complement, "pressure_", _ILU)


class Pcd(_Factorisation):
    """Pressure convection-diffusion, with a Robin condition at the inflow and p = 0 at the outflow."""

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        model = self.model
        p, q, n = ufl.TrialFunction(model.Q), ufl.TestFunction(model.Q), ufl.FacetNormal(model.mesh)
        prescribed = facets_of(model.patches, "velocity", "flow_rate")
        (ds,) = facet_measures(model.mesh, [prescribed], degree=3 * model.settings.degree - 2)
        inflow = model.density * ufl.min_value(ufl.dot(model.u, n), 0) * p * q * ds
        self._form = compile_form(model.convection(model.u, p, q) - inflow, model.context)
        self._convection: PETSc.Mat | None = None
        self._inverses = blocks.mass(model.mass), blocks.laplacian(model.mu)

    def schur(self, velocity: PETSc.PC) -> PETSc.PC:
        self._convection = matrix = self.model.assemble(self._form, out=self._convection)
        return PressureConvectionDiffusion(*self._inverses, matrix, outflow=self.blocks.outflow).as_pc(matrix)


class Triangular(Pcd):
    """Half the multigrid cycles of ``Pcd`` for a few more iterations, and corrected for long channels."""

    shape = "upper"

    def schur(self, velocity: PETSc.PC) -> PETSc.PC:
        return self.blocks.for_channels(super().schur(velocity), velocity)


RECIPES: dict[str, Callable[[Blocks], Recipe]] = {
    "direct": direct, "dual": Dual, "pcd": Pcd, "triangular": Triangular,
}  # fmt: skip
