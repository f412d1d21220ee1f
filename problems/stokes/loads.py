"""The forces on the fluid, less the pressure of rest.

Gravity or an atmosphere can be a billion times the forces that move the fluid. Left in the load, they would
use up the solver's tolerance. On curved cells, whose pressure space lacks the linear functions, gravity would
also stir the fluid.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la

from meshes.domain import Domain
from problems.flow.boundaries import Patch, anywhere, facets_of, is_closed
from problems.flow.compartments import Compartments
from problems.flow.hydrostatics import ROUNDING, Hydrostatics, components
from problems.stokes.normals import Array
from problems.stokes.settings import TaylorHoodSettings
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import vector_of
from problems.toolkit.fem.integrals import cell_measures, facet_measures, integrate
from problems.toolkit.fem.quadrature import FacetRule, interior_scheme
from problems.toolkit.fem.symbolic import Scope

type Expr = ufl.core.expr.Expr


class Loads:
    """The loads on the owned velocities, relative to the pressure ``hydrostatic``. Collective.

    Its gradient is the mean body force, and its level in each of the ``pieces`` that of an open boundary.
    Without those its mean is zero. ``force`` acts everywhere, and the regions add their own. ``body`` is what
    they leave, and ``doubt`` its rounding; that is None if the force is uniform.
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
        self._space, self._scope, self._context, mesh = V, scope, context, domain.mesh
        self._v, self._degree = ufl.TestFunction(V), 2 * settings.degree + 2
        self._size = domain.dim * V.dofmap.index_map.size_local
        degree = self._degree + 2 * (mesh.geometry.cmaps[0].degree - 1)
        dx = ufl.dx(domain=mesh, degree=degree, scheme=interior_scheme(mesh.basix_cell(), degree))
        self._gradient = fem.Constant(mesh, np.zeros(domain.dim))
        self.doubt: Array | None = None
        self.body = self._body_load(domain, settings, force, dx)
        self.forced = bool(self.doubt is not None or self._gradient.value.any())

        opened = [patch for patch in patches if patch.kind in ("pressure", "traction")]
        values = [scope(patch.value, patch.key, facets=patch.facets) for patch in opened]
        cells = np.arange(len(V.dofmap.list))
        self.pieces = pieces = Compartments(mesh, np.zeros(cells.size, np.int32))
        rule = FacetRule.of_degree(mesh.basix_cell(), self._degree)
        forces = np.broadcast_to(self._gradient.value, (cells.size, domain.dim))
        rest = Hydrostatics(pieces, np.ones(len(pieces.faces)), forces, patches, scope, rule)

        self._centre = fem.Constant(mesh, domain.bounds.mean(axis=0))
        self._levels = rest.pressure(cells, np.broadcast_to(self._centre.value, forces[:, None].shape))[:, 0]
        slope = ufl.dot(self._gradient, ufl.SpatialCoordinate(mesh) - self._centre)
        if is_closed(patches) and self.forced:
            self._levels[:] = -integrate(slope * dx, context) / integrate(scope.constant(1.0) * dx, context)
        level = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        level.x.array[level.function_space.dofmap.list[:, 0]] = self._levels
        self.hydrostatic: Expr = level + slope

        # The faces of the open boundaries: their nodes, and the flux of each node's basis functions.
        self.faces = np.flatnonzero(np.isin(pieces.facets, facets_of(opened, "pressure", "traction")))
        self._nodes, self._excess = V.dofmap.list[pieces.faces[self.faces, 0]], rest.excess[self.faces]
        self._outflows = self._moments(rule, pieces.faces[self.faces], 1.0)
        uneven = pieces.faces[rest.uneven]
        nodes = V.dofmap.list[uneven[:, 0]]
        self._steady = self.body - self._summed(nodes, self._moments(rule, uneven, rest.variation))
        for patch, value in zip(opened, values, strict=True):
            if patch.kind == "traction":
                self._steady += self._shear(patch, value, rule)
        if self.doubt is not None:
            sizes = np.abs(self._levels[pieces.faces[self.faces, 0]]) + np.abs(self._excess)
            sizes += np.abs(self._gradient.value) @ np.abs(domain.bounds).max(axis=0)
            self.doubt += ROUNDING * self._summed(self._nodes, sizes[:, None, None] * np.abs(self._outflows))

    def total(self, inner: Array) -> Array:
        """All loads, where the pressure within is ``inner`` at the local nodes, and has no gradient."""
        return self._steady + self.outward(inner, self._excess[:, None])

    def outward(self, inner: Array, outer: Array | float = 0.0) -> Array:
        """The load of a step in the pressure across the open boundaries. The step is formed first."""
        return self._summed(self._nodes, (inner[self._nodes] - outer)[..., None] * self._outflows)

    def hydrostatic_in(self, Q: fem.FunctionSpace) -> Array:
        """The values at the local nodes of a Lagrange space."""
        values = fem.Function(Q).x
        values.array[Q.dofmap.list] = self._levels[:, None]
        values.scatter_forward()
        points = Q.tabulate_dof_coordinates()[:, : Q.mesh.geometry.dim]
        return values.array + (points - self._centre.value) @ self._gradient.value

    def _body_load(
        self, domain: Domain, settings: TaylorHoodSettings, force: Expr | None, dx: ufl.Measure
    ) -> Array:
        """It sets the gradient and the doubt too."""
        scope, forces = self._scope, []
        if settings.force and not scope.varies(settings.force):
            self._gradient.value = scope.evaluate(settings.force, np.zeros((domain.dim, 1)), "force")[:, 0]
        elif force is not None:
            forces.append((force, dx))
        for name, region in settings.regions.items():
            cells = domain.region(name).entities
            if region.force:
                own = scope(region.force, f"regions.{name}.force", shape=(domain.dim,), cells=cells)
                forces.append((own, cell_measures(domain.mesh, [cells], degree=self._degree)[0]))
        body = sum((self._assemble(*term) for term in forces), np.zeros(self._size))
        if forces:
            total = domain.comm.allreduce(body.reshape(-1, domain.dim).sum(axis=0))
            mean = total / integrate(scope.constant(1.0) * dx, self._context)
            uniform = self._assemble(fem.Constant(domain.mesh, mean), dx)
            self._gradient.value += mean
            self.doubt = ROUNDING * (np.abs(body) + np.abs(uniform))
            body -= uniform
        return body

    def _shear(self, patch: Patch, traction: Expr, rule: FacetRule) -> Array | float:
        mesh = self._space.mesh
        _, along = components(self._scope, patch, rule)
        if not anywhere(mesh, along):
            return 0.0
        n, (ds,) = ufl.FacetNormal(mesh), facet_measures(mesh, [patch.facets[along]], degree=self._degree)
        return self._assemble(traction - ufl.dot(traction, n) * n, ds)

    def _moments(self, rule: FacetRule, faces: np.ndarray, weights: Array | float) -> Array:
        """By face, node of its cell and axis: the integral of ``weights``, the basis and the normal."""
        element = self._space.element.basix_element
        tables = np.array([element.tabulate(0, points)[0, :, :, 0] for points in rule.points])
        tables[np.abs(tables) < 1e-13] = 0.0  # the functions of the nodes off the face
        normals = rule.on(self._space.mesh, faces)[1] * (weights * rule.weights)[..., None]
        return np.einsum("fpn,fpi->fni", tables[faces[:, 1]], normals)

    def _summed(self, nodes: np.ndarray, values: Array) -> Array:
        total = la.vector(self._space.dofmap.index_map, self._space.dofmap.bs)
        np.add.at(total.array.reshape(-1, self._space.dofmap.bs), nodes, values)
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: self._size].copy()

    def _assemble(self, density: Expr, measure: ufl.Measure) -> Array:
        return vector_of(ufl.dot(density, self._v) * measure, self._context).array[: self._size].copy()
