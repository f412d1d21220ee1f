"""Inverses of the system and of its blocks, exact or approximate, for both flow problems."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from problems.flow.boundaries import facets_of
from problems.stokes.matrices import pinned
from problems.stokes.model import TaylorHood
from problems.toolkit.case.memory import available_bytes, warn_if_too_large
from solvers.drivers.direct import Symmetry, best_ordering, factorise
from solvers.elements.stretching import cluster_blocks
from solvers.multilevel.block_relaxation import relaxed_around
from solvers.multilevel.componentwise import Componentwise
from solvers.multilevel.multigrid import chebyshev, lagrange_multigrid
from solvers.saddle.laplacian_correction import LaplacianCorrection


def factor_bytes(unknowns: int, dim: int, inertia: bool) -> float:
    """An estimate of the memory for the factors of the whole system."""
    return (150 * unknowns**1.2 if dim == 2 else 130 * unknowns**1.4) * (2 if inertia else 1)


class Blocks:
    """Builds the inverses for a model, by factorisation if the case asks for exact ``blocks``."""

    def __init__(self, model: TaylorHood) -> None:
        self.model, self.exact = model, model.settings.blocks == "exact"
        self.ordering = best_ordering(model.domain.dim)

    def factorise(self, matrix: PETSc.Mat, symmetry: Symmetry, prefix: str) -> PETSc.PC:
        return factorise(matrix, symmetry=symmetry, ordering=self.ordering, prefix=prefix)

    def _multigrid(self, matrix: PETSc.Mat, space: fem.FunctionSpace, **options: Any) -> PETSc.PC:
        """On stretched cells it also relaxes whole lines or planes."""
        return relaxed_around(lagrange_multigrid(matrix, space, **options), cluster_blocks(space))

    def velocity(self, matrix: PETSc.Mat, *, sweeps: int = 1) -> PETSc.PC:
        """For a symmetric, constrained operator on the velocities."""
        model = self.model
        if self.exact:
            return self.factorise(matrix, "definite", "velocity_")
        return self._multigrid(
            matrix,
            model.V,
            bcs=model.constraints.bcs,
            rigid=model.symmetric_gradient,
            sweeps=sweeps,
            prefix="velocity_",
        )

    def viscous(self, matrix: PETSc.Mat, *, sweeps: int = 1) -> PETSc.PC:
        """For the constrained viscous operator. If it does not couple the components, they share the work."""
        model = self.model
        if model.symmetric_gradient or model.constraints.oblique:
            return self.velocity(matrix, sweeps=sweeps)

        def invert(scalar: PETSc.Mat, bc: fem.DirichletBC) -> PETSc.PC:
            if self.exact:
                return self.factorise(scalar, "definite", "velocity_")
            return self._multigrid(scalar, model.components, bcs=[bc], sweeps=sweeps, prefix="velocity_")

        return self.componentwise(model.laplacian, invert).as_pc(matrix)

    def componentwise(
        self, matrix: PETSc.Mat, invert: Callable[[PETSc.Mat, fem.DirichletBC], PETSc.PC]
    ) -> Componentwise:
        """For a scalar ``matrix`` on each component. ``invert`` gets a constrained copy and its condition."""
        inverses = {}
        for bc in dict.fromkeys(self._conditions):
            dofs, owned = bc.dof_indices()
            constrained = matrix.copy()
            constrained.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            constrained.zeroRowsColumnsLocal(dofs[:owned], diag=matrix.getDiagonal().max()[1])
            inverses[bc] = invert(constrained, bc)
        return Componentwise([inverses[bc] for bc in self._conditions])

    @cached_property
    def _conditions(self) -> list[fem.DirichletBC]:
        return self.model.constraints.on_components(self.model.components)

    def mass(self, matrix: PETSc.Mat, *, steps: int = 4) -> PETSc.PC:
        """For a symmetric operator on the pressures that is conditioned like a mass matrix."""
        if self.exact:
            return self.factorise(matrix, "definite", "pressure_")
        known = matrix is self.model.mass and self.model.settings.degree == 2
        bounds = (0.5, 1 + self.model.domain.dim / 2) if known else None
        return chebyshev(matrix, steps=steps, bounds=bounds, prefix="pressure_")

    @cached_property
    def outflow(self) -> list[fem.DirichletBC]:
        """The condition p = 0 on the open boundaries, if there are any."""
        model = self.model
        facets = facets_of(model.patches, "pressure", "traction")
        dofs = fem.locate_dofs_topological(model.Q, model.domain.dim - 1, facets)
        return [] if model.closed else [fem.dirichletbc(np.float64(0), dofs, model.Q)]

    def laplacian(self, weight: ufl.core.expr.Expr, *, prefix: str = "laplacian_") -> PETSc.PC:
        """For a weighted Laplacian on the pressures, with the conditions ``outflow``."""
        model = self.model
        p, q = ufl.TrialFunction(model.Q), ufl.TestFunction(model.Q)
        matrix = model.assemble(weight * ufl.dot(ufl.grad(p), ufl.grad(q)) * model.dx, bcs=self.outflow)
        if not self.exact:
            return self._multigrid(matrix, model.Q, bcs=self.outflow, singular=model.closed, prefix=prefix)
        regular = pinned(matrix, matrix.getDiagonal().max()[1]) if model.closed else matrix
        return self.factorise(regular, "definite", prefix)

    def for_channels(self, schur: PETSc.PC, darcy: PETSc.PC) -> PETSc.PC:
        """``schur``, corrected by the result of ``darcy``."""
        return LaplacianCorrection(schur, darcy, outflow=self.outflow).as_pc(self.model.mass)

    def darcy(self, velocity: PETSc.PC) -> PETSc.PC:
        """For the Schur complement on the pressures that vary slowly along a channel.

        On those the flow obeys Darcy's law, with its response to a unit force as the permeability.
        ``velocity`` inverts the momentum equation well enough to find that.
        """
        model = self.model
        response, force = fem.Function(model.V), velocity.getOperators()[0].createVecLeft()
        unit = model.assemble_vector(sum(ufl.TestFunction(model.V)) * model.dx)
        force.array[:] = model.constraints.project(unit[: model.sizes[0]])
        velocity.apply(force, response.x.petsc_vec)
        response.x.scatter_forward()
        # A cell with all its nodes on walls would have no permeability at all.
        least = model.scope.constant(1e-3 * float(model.mu) / float(model.scale) ** 2)
        permeability = ufl.sqrt(ufl.dot(response, response) / model.domain.dim) + least
        return self.laplacian(model.scale**2 * permeability, prefix="darcy_")

    def factors_fit(self, *, warn: bool = False) -> bool:
        """Whether the factors of the whole system are likely to fit in memory."""
        model = self.model
        size = factor_bytes(model.unknowns, model.domain.dim, model.inertia)
        if warn:
            return not warn_if_too_large(size, model.mesh.comm, remedy="Choose an iterative --solver.")
        return size < 0.8 * available_bytes(model.mesh.comm)
