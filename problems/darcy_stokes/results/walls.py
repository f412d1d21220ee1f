"""The shear of the fluid on walls, membranes and porous surfaces."""

from functools import cached_property

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import EntityMap, Mesh, create_submesh
from numpy.typing import NDArray

from meshes.interface import neighbours
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.terms.friction import coefficient
from problems.flow.boundaries import anywhere, facets_of
from problems.flow.hydrostatics import components, sample
from problems.toolkit.fem.quadrature import FacetRule, map_points


class Walls:
    """The fluid's ``sides`` that resist its sliding: those held, and then the interface. Collective.

    The shear is the one that the discrete equations balance, with Nitsche's penalty, so that its total
    converges faster than the velocity's gradient. ``solid`` leaves out the inlets and outlets among the
    sides.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._spaces = model, (spaces := model.spaces)
        self._rule = rule = FacetRule.of_degree(spaces.mesh.basix_cell(), 2 * spaces.degree + spaces.revolved)
        self.sides, friction = model.held, np.full(len(model.held), np.inf)
        if spaces.interface and spaces.multipliers:
            beta = coefficient(spaces, model.medium, model.alpha * model.mu).x.array[
                spaces.multipliers.dofmap.list
            ]
            self.sides, friction = (
                np.vstack([self.sides, spaces.interface.outside]),
                np.r_[friction, beta.mean(axis=1)],
            )
        cells, local = self.sides.T
        self.facets = neighbours(spaces.mesh)[0][cells, local]
        self._x, normals = rule.on(spaces.mesh, self.sides)
        sizes = np.linalg.norm(normals, axis=2)
        self._normals, self._weights = (
            normals / sizes[..., None],
            sizes * rule.weights * spaces.weight(self._x),
        )
        self.areas: Array = self._weights.sum(axis=1)

        element = spaces.basis.lagrange.element.basix_element
        self._tables = np.array([element.tabulate(1, points)[..., 0] for points in rule.points])
        self._inverses, volumes = np.empty((*self._x.shape, spaces.dim)), np.empty(sizes.shape)
        for facet, points in enumerate(rule.points):
            jacobians = map_points(spaces.mesh, cells[local == facet], points)[1]
            self._inverses[local == facet], volumes[local == facet] = (
                np.linalg.inv(jacobians),
                np.abs(np.linalg.det(jacobians)),
            )
        self._mu = model.mu * model.medium.thickening[cells, None]
        eta = 4 * self._mu * model.penalty.at(spaces.dim, cells, sizes * (spaces.dim - 1), volumes)
        self._grip, self._theta = (
            np.minimum(friction[:, None], eta),
            1 - eta / np.maximum(friction[:, None], eta),
        )

        passed = [model.conditions.opened, facets_of(model.conditions.patches, "flow_rate")]
        for patch, _ in model.conditions.moving:
            crossed = patch.kind == "velocity" and components(model.scope, patch, rule)[
                0
            ] | model.scope.in_time(patch.value)
            passed += [patch.facets] if anywhere(spaces.mesh, np.asarray(crossed)) else []
        self.solid: NDArray[np.bool_] = ~np.isin(self.facets, np.concatenate(passed))

    def forces(self, velocity: Array) -> Array:
        """The tangential force of the fluid on each side."""
        nodes, tables, n = (
            self._spaces.at_nodes(velocity, self.sides[:, 0]),
            self._tables[self.sides[:, 1]],
            self._normals,
        )
        values = tables @ nodes[:, None]
        slip, gradients = values[:, 0], np.einsum("frqi,fqrj->fqij", values[:, 1:], self._inverses)
        for patch, _ in self._model.conditions.moving:
            own = np.isin(self.facets, patch.facets)
            slip[own] -= sample(self._model.scope, patch, self.sides[own, 0], self._x[own])
        stress = self._mu[..., None] * np.einsum("fqij,fqj->fqi", gradients + gradients.swapaxes(2, 3), n)
        force = self._grip[..., None] * slip - self._theta[..., None] * stress
        return np.einsum("fq,fqi->fi", self._weights, force - n * (force * n).sum(axis=2, keepdims=True))

    @cached_property
    def surface(self) -> tuple[Mesh, EntityMap] | None:
        """The mesh of the solid sides, if there are any."""
        mesh, marks = self._spaces.mesh, self._by_facet(np.ones((self.areas.size, 1)))
        facets = np.flatnonzero(marks).astype(np.int32)
        return (
            create_submesh(mesh, mesh.topology.dim - 1, facets)[:2] if anywhere(mesh, facets >= 0) else None
        )

    def field(self, velocity: Array) -> fem.Function:
        """The mean shear stress on each cell of ``surface``; on an inner membrane, both sides' together."""
        assert self.surface
        mesh, entities = self.surface
        field = fem.Function(fem.functionspace(mesh, ("DG", 0, (self._spaces.dim,))), name="wall_shear")
        dofs = field.function_space.dofmap.list[:, 0]
        facets = entities.sub_topology_to_topology(np.arange(dofs.size, dtype=np.int32), inverse=False)
        field.x.array.reshape(-1, self._spaces.dim)[dofs] = self._by_facet(
            self.forces(velocity) / self.areas[:, None]
        )[facets]
        return field

    def _by_facet(self, values: Array) -> Array:
        """The sums over the solid sides, at the owned facets."""
        facets = self._spaces.mesh.topology.index_map(self._spaces.dim - 1)
        total = la.vector(facets, values.shape[1])
        np.add.at(total.array.reshape(-1, values.shape[1]), self.facets[self.solid], values[self.solid])
        total.scatter_reverse(la.InsertMode.add)
        return total.array.reshape(-1, values.shape[1])[: facets.size_local].copy()
