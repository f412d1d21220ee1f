"""A domain's groups as coordinates."""

import numpy as np
from dolfinx.mesh import entities_to_geometry
from numpy.typing import NDArray

from app.output.sampling import Reals
from meshes.domain import Domain

UNNAMED = "(unnamed)"


def facet_groups(domain: Domain) -> dict[str, NDArray[np.int32]]:
    """The boundaries, then the exterior facets in none, then the groups inside the mesh. Collective."""
    groups = {group.label: group.entities for group in domain.boundaries}
    rest = np.setdiff1d(domain.exterior_facets, np.concatenate([np.empty(0, np.int32), *groups.values()]))
    if domain.comm.allreduce(len(rest)):
        groups[UNNAMED] = rest
    for group in domain.interior:
        groups[f"{group.label} (inside)" if group.label in groups else group.label] = group.entities
    return groups


def corners_of(domain: Domain, dim: int, entities: NDArray[np.int32]) -> Reals:
    """An array of (entity, corner, coordinate), for those of the cells or facets that this rank owns."""
    mesh = domain.mesh
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    if dim == domain.dim:
        nodes = mesh.geometry.dofmaps[0][owned]
    else:
        mesh.topology.create_connectivity(dim, domain.dim)
        mesh.topology.create_connectivity(domain.dim, dim)
        nodes = entities_to_geometry(mesh, dim, owned)
    return mesh.geometry.x[:, : domain.dim][nodes[:, : dim + 1]].reshape(len(owned), dim + 1, domain.dim)
