"""The check that the boundaries hold the fluid, since viscosity does not resist a rigid motion."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from meshes.domain import Domain
from problems.errors import CaseError
from problems.flow.boundaries import Patch, facets_of
from problems.flow.pieces import connected_pieces
from problems.stokes.normals import Array, facet_nodes


def refuse_rigid_motion(domain: Domain, patches: Sequence[Patch], V: fem.FunctionSpace, free: Array) -> None:
    """Raise ``CaseError`` if the fluid in some piece of the mesh can slide or spin. Collective.

    ``free`` has, at each node of ``V``, the projector onto the directions in which the fluid may move.
    """
    fixed, others = (
        facets_of(patches, *kinds)
        for kinds in (("velocity", "flow_rate", "wall"), ("slip", "pressure", "traction"))
    )
    # One dof on each facet, so that pieces which only touch in a point count as separate.
    on_facets = fem.functionspace(domain.mesh, ("CR", 1))
    piece, count = (
        connected_pieces(on_facets)
        if domain.pieces > 1
        else (np.zeros(on_facets.dofmap.index_map.size_local, int), 1)
    )
    anchors = domain.comm.allreduce(np.bincount(piece[facet_nodes(on_facets, fixed)[:, 0]], minlength=count))
    if anchors.all():
        return
    owner, nodes = piece[facet_nodes(on_facets, others)[:, 0]], facet_nodes(V, others)
    x = V.tabulate_dof_coordinates()[:, : domain.dim]
    for index in np.flatnonzero(anchors == 0):
        own = np.unique(nodes[owner == index])
        if _can_move(domain.comm, x[own], free[own]):
            where = f" in one of the mesh's {count} separate pieces" if count > 1 else ""
            raise CaseError(
                f"Nothing holds the fluid back{where}: it can slide or spin as a rigid body, so the flow is "
                "not unique. Make one boundary a wall, or give it a 'velocity' or a 'flow_rate'."
            )


def _can_move(comm: MPI.Intracomm, x: Array, free: Array) -> bool:
    """Whether a rigid motion of the points ``x`` has next to no part outside their free directions."""

    def largest(values: Array) -> float:
        return comm.allreduce(abs(values).max(initial=0.0), op=MPI.MAX)

    dim = x.shape[1]
    x = x - comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
    x /= largest(x)
    e = np.eye(dim)
    spins = [x[:, i, None] * e[j] - x[:, j, None] * e[i] for i in range(dim) for j in range(i)]
    modes = np.stack([*(np.broadcast_to(axis, x.shape) for axis in e), *spins], axis=-1)
    resisted = modes - free @ modes
    weakest = np.linalg.eigh(comm.allreduce(np.einsum("nia,nib->ab", resisted, resisted)))[1][:, 0]
    return largest(resisted @ weakest) <= 1e-2 * largest(modes @ weakest)
