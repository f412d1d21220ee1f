"""The check that the boundaries hold the fluid, since viscosity does not resist a rigid motion."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.interface import sides
from problems.flow.boundaries import Facets
from problems.flow.pieces import connected_pieces
from problems.toolkit.case.errors import CaseError
from ranks.exchange import union

type Array = NDArray[np.float64]


def refuse_rigid_motion(
    mesh: Mesh, fixed: Facets, loose: Facets, x: Array, free: Array, *, cells: NDArray[np.int32] | None
) -> None:
    """Raise ``CaseError`` if some body of fluid can slide or spin. Collective.

    The ``fixed`` facets hold the fluid beside them. On each ``loose`` one, ``free`` has the projectors onto
    the directions in which its points ``x`` may move. ``cells`` are the fluid's; None says that it is all in
    one piece.
    """
    held, owner = np.zeros(fixed.size, int), np.zeros(loose.size, int)
    if cells is not None:
        # One dof on each facet, so that bodies which only touch in a point count as separate.
        space = fem.functionspace(mesh, ("CR", 1))
        piece, _ = connected_pieces(space, cells)
        pairs = (sides(mesh, facets) for facets in (fixed, loose))
        held, owner = (piece[space.dofmap.list[pair[:, 0], pair[:, 1]]] for pair in pairs)
    anchored, bounded = (union(mesh.comm, ids.tolist()) for ids in (held, owner))
    for index in sorted(bounded - anchored):
        if _can_move(mesh.comm, x[owner == index].reshape(-1, x.shape[-1]), free[owner == index]):
            count = len(anchored | bounded)
            where = f" in one of its {count} separate pieces" if count > 1 else ""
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
    resisted = modes - free.reshape(-1, dim, dim) @ modes
    weakest = np.linalg.eigh(comm.allreduce(np.einsum("nia,nib->ab", resisted, resisted)))[1][:, 0]
    return largest(resisted @ weakest) <= 1e-2 * largest(modes @ weakest)
