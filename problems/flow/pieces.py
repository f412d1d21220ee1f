"""Meshes that fall into separate pieces."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.pieces import joined_pieces
from problems.flow.boundaries import Patch, facets_of
from problems.toolkit.case.errors import CaseError

_ALL = slice(None)


def refuse_sealed_pieces(domain: Domain, patches: Sequence[Patch]) -> None:
    """In a mesh of several pieces, each needs a boundary that sets the level of its pressure. Collective."""
    if domain.pieces == 1:
        return
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    piece, count = connected_pieces(space)
    dofs = fem.locate_dofs_topological(space, domain.dim - 1, facets_of(patches, "pressure", "traction"))
    opened = domain.comm.allreduce(np.bincount(piece[dofs], minlength=count))
    if sealed := np.count_nonzero(opened == 0):
        raise CaseError(
            f"The mesh is in {count} separate pieces, and in {sealed} of them no boundary has a 'pressure' "
            "or a 'traction'. Give each piece one, join the pieces, or solve them one at a time."
        )


def connected_pieces(
    space: fem.FunctionSpace, cells: NDArray[np.int32] | slice = _ALL
) -> tuple[NDArray[np.int64], int]:
    """The piece that each local dof lies in, and the number of pieces, as far as ``cells`` connect them."""
    dofs, nodes = space.dofmap.list[cells], space.dofmap.index_map
    return joined_pieces(nodes, dofs[:, :1].repeat(dofs.shape[1] - 1), dofs[:, 1:].ravel())
