"""What the boundary keys prescribe for a continuous velocity."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.flow.balance import absorb_net_inflow, check_net_inflow, outflow_weights
from problems.flow.boundaries import Facets, Patch, anywhere, facets_of, is_closed
from problems.flow.profile import developed_profile, flow_rate
from problems.flow.restraint import refuse_rigid_motion
from problems.stokes.constraints import Constraints
from problems.stokes.normals import CORNER, Array, nodal_normals
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.facets import facet_nodes
from problems.toolkit.fem.symbolic import Scope


class BoundaryValues:
    """The constraints on the velocity, and a function that meets them and is zero elsewhere. Collective.

    Where boundaries meet, nothing crosses a slip wall, and a wall at rest holds unless the case is ``leaky``.
    Of two prescribed velocities, the first listed holds.
    """

    def __init__(
        self,
        domain: Domain,
        V: fem.FunctionSpace,
        patches: Sequence[Patch],
        scope: Scope,
        context: Context,
        *,
        leaky: bool,
    ) -> None:
        self._space, self._patches, self._scope, self._context = V, patches, scope, context
        self._x = V.tabulate_dof_coordinates()[:, : V.dofmap.bs]
        self._slip = nodal_normals(V, facets_of(patches, "slip"), context)
        self._outlets = nodal_normals(V, facets_of(patches, "pressure"), context)
        self.curved = self._slip.curved or self._outlets.curved
        projectors = self._free_directions()
        fixed = facets_of(patches, "velocity", "flow_rate", "wall")
        loose = facets_of(patches, "slip", "pressure", "traction")
        nodes, cells = facet_nodes(V, loose), np.arange(len(V.dofmap.list), dtype=np.int32)
        refuse_rigid_motion(
            V.mesh,
            fixed,
            loose,
            self._x[nodes],
            projectors[nodes],
            cells=cells if domain.pieces > 1 else None,
        )
        self.constraints = Constraints(V, projectors)
        self.velocity = fem.Function(V)
        self._values = self.velocity.x.array.reshape(self._x.shape)
        self._prescribe_velocities(leaky)
        rates = {patch: flow_rate(patch, scope) for patch in patches if patch.kind == "flow_rate"}
        crossed = [(self.velocity, fixed)]
        if is_closed(patches):
            given = {p: scope(p.value, p.key, facets=p.facets) for p in patches if p.kind == "velocity"}
            inflows = check_net_inflow(V.mesh, given, rates, context=context)
            # The velocities first make up for their own interpolation, so that a flow rate stays as given.
            absorb_net_inflow(crossed, source=-sum(inflows[p.name] for p in given), context=context)
        for patch, rate in rates.items():
            self._prescribe_rate(patch, rate)
        if is_closed(patches):
            absorb_net_inflow(crossed, context=context)

    def _nodes(self, facets: Facets) -> NDArray[np.int32]:
        return fem.locate_dofs_topological(self._space, self._space.mesh.topology.dim - 1, facets)

    def _free_directions(self) -> Array:
        identity = np.eye(self._x.shape[1])
        free = np.tile(identity, (len(self._x), 1, 1))
        free[self._slip.nodes] -= self._slip.projectors
        # A pressure boundary leaves its normal free, so far as that runs along an adjoining slip wall.
        nodes, normal = self._outlets.nodes, self._outlets.projectors
        along = free[nodes] @ normal @ free[nodes]
        length = np.einsum("nii->n", along)
        open_ = (np.einsum("nii->n", normal) < 1.5) & (length > np.cos(CORNER) ** 2)
        free[nodes] = along * np.divide(1.0, length, out=np.zeros_like(length), where=open_)[:, None, None]
        free[self._nodes(facets_of(self._patches, "velocity", "flow_rate", "wall"))] = 0.0
        return free

    def _prescribe_velocities(self, leaky: bool) -> None:
        moving = [patch for patch in self._patches if patch.kind == "velocity" and any(patch.value)]
        for patch in reversed(moving):
            self._scope.check(patch.value, patch.key, facets=patch.facets)
            nodes = self._nodes(patch.facets)
            self._values[nodes] = self._scope.evaluate(patch.value, self._x[nodes].T, patch.key).T
            if anywhere(self._space.mesh, ~np.isfinite(self._values[nodes])):
                raise CaseError(f"{patch.key} is not finite everywhere on its boundary. Change it.")
        if not leaky:
            at_rest = facets_of((p for p in self._patches if p not in moving), "velocity", "wall")
            self._values[self._nodes(at_rest)] = 0.0
        self._follow_slip_walls(self._values)

    def _prescribe_rate(self, patch: Patch, rate: float) -> None:
        V, context = self._space, self._context
        slip, degree = facets_of(self._patches, "slip"), V.ufl_element().degree
        profile = developed_profile(
            V.mesh, patch.facets, slip, name=patch.name, degree=degree, context=context
        )
        normals = nodal_normals(V, patch.facets, context)
        shape = np.zeros_like(self._values)
        shape[normals.nodes] = profile.x.array[normals.nodes, None] * normals.outward
        self._follow_slip_walls(shape)
        weights = outflow_weights(V, patch.facets, context)[: V.dofmap.index_map.size_local]
        present, unit = (
            V.mesh.comm.allreduce(np.sum(weights * a[: len(weights)])) for a in (self._values, shape)
        )
        self._values -= (rate + present) / unit * shape

    def _follow_slip_walls(self, values: Array) -> None:
        nodes = self._slip.nodes
        values[nodes] -= np.einsum("nij,nj->ni", self._slip.projectors, values[nodes])
