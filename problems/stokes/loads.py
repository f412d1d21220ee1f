"""The forces on the fluid, less what a pressure balances without any flow.

Gravity or an atmosphere can be a billion times the forces that move the fluid. Left in the load, they would
use up the solver's tolerance. On curved cells, whose pressure space lacks the linear functions, gravity would
also stir the fluid.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from meshes.domain import Domain
from problems.flow.boundaries import Patch
from problems.flow.level import mean_pressure
from problems.stokes.normals import Array
from problems.stokes.settings import TaylorHoodSettings
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import vector_of
from problems.toolkit.fem.integrals import cell_measures, facet_measures, integrate
from problems.toolkit.fem.symbolic import Scope
from solvers.drivers.krylov import create_ksp
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.multilevel.auxiliary_space import make_definite

type Expr = ufl.core.expr.Expr

_BALANCE = {"ksp_rtol": 1e-10, "ksp_atol": 1e-300, "ksp_max_it": 100}


class Loads:
    """The ``body`` and ``surface`` loads on the owned velocities, relative to the pressure ``hydrostatic``.

    That is linear: its gradient is the mean body force, and its level suits the open boundaries. Without
    those its mean is zero. ``force`` acts everywhere, and the regions add their own. Collective.
    """

    def __init__(
        self,
        domain: Domain,
        V: fem.FunctionSpace,
        settings: TaylorHoodSettings,
        patches: Sequence[Patch],
        force: Expr | None,
        scope: Scope,
        context: Context,
    ) -> None:
        self._domain, self._scope, self._context = domain, scope, context
        self._v, self._degree = ufl.TestFunction(V), 2 * settings.degree + 2
        self._size = domain.dim * V.dofmap.index_map.size_local
        dx = ufl.dx(domain=domain.mesh, degree=self._degree + 2 * (domain.mesh.geometry.cmaps[0].degree - 1))
        forces = [] if force is None else [(force, dx)]
        for name, region in settings.regions.items():
            cells = domain.region(name).entities
            if region.force:
                own = scope(region.force, f"regions.{name}.force", shape=(domain.dim,), cells=cells)
                forces.append((own, cell_measures(domain.mesh, [cells], degree=self._degree)[0]))
        self.body = self._assemble(forces)

        self._gradient, self._centre = (fem.Constant(domain.mesh, np.zeros(domain.dim)) for _ in range(2))
        self._level, x = scope.constant(0.0), ufl.SpatialCoordinate(domain.mesh)
        self.hydrostatic: Expr = self._level + ufl.dot(self._gradient, x - self._centre)
        if forces:
            volume = integrate(scope.constant(1.0) * dx, context)
            self._centre.value = self._total(self._assemble([(x, dx)])) / volume
            self._gradient.value = self._total(self.body) / volume
            self.body -= self._assemble([(self._gradient, dx)])
        self.surface = self._surface_load(patches)

    def hydrostatic_at(self, points: Array) -> Array:
        """The values at the rows of ``points``."""
        return self._level.value + (points[:, : self._domain.dim] - self._centre.value) @ self._gradient.value

    def _surface_load(self, patches: Sequence[Patch]) -> Array:
        """It sets the level too."""
        mesh, context, n = self._domain.mesh, self._context, ufl.FacetNormal(self._domain.mesh)
        tractions = []
        for patch in patches:
            if patch.kind in ("pressure", "traction"):
                value = self._scope(patch.value, patch.key, facets=patch.facets)
                (ds,) = facet_measures(mesh, [patch.facets], degree=self._degree)
                traction = -value * n if patch.kind == "pressure" else value
                tractions.append((traction + self.hydrostatic * n, ds))
        self._level.value = mean_pressure(mesh, tractions, context)
        return self._assemble(tractions)

    def _assemble(self, terms: Sequence[tuple[Expr, ufl.Measure]]) -> Array:
        vectors = (vector_of(ufl.dot(f, self._v) * measure, self._context) for f, measure in terms)
        return sum((vector.array[: self._size] for vector in vectors), np.zeros(self._size))

    def _total(self, load: Array) -> Array:
        return self._domain.comm.allreduce(load.reshape(-1, self._domain.dim).sum(axis=0))


def balancing_pressure(B: PETSc.Mat, ties: PETSc.Mat | None, load: PETSc.Vec, Q: fem.FunctionSpace) -> Array:
    """The p for which B^T p is nearest to ``load``, and ``ties`` p is zero. Collective.

    It takes up what a linear pressure cannot: layers of different weight, the levels of separate pieces, and
    the drop across a narrow throat. An inexact p only leaves more of the load to the solver.
    """
    normal = B.matMult(B.transpose(PETSc.Mat())).duplicate(copy=True)
    if ties is not None:
        weight = normal.getDiagonal().max()[1] / ties.getDiagonal().min()[1]
        normal.axpy(weight, ties, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    make_definite(normal)
    cycle = SmoothedAggregation(normal, space=Q, prefix="balance_")
    p = normal.createVecRight()
    create_ksp(normal, "cg", cycle, prefix="balance_", options=_BALANCE).solve(B @ load, p)
    return p.array.copy()
