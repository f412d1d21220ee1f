"""The check that something keeps the fluid from sliding or spinning as a rigid body."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from meshes.interface import sides
from problems.darcy_stokes.conditions import Conditions
from problems.darcy_stokes.medium import Array, Medium
from problems.errors import CaseError
from problems.flow.boundaries import facets_of


def check_restrained(medium: Medium, conditions: Conditions) -> None:
    """Raise ``CaseError`` if a rigid motion of the fluid meets no resistance. Collective."""
    if not medium.has_fluid:
        return
    closed = conditions.along(facets_of(conditions.patches, "velocity", "flow_rate", "slip", "wall"), False)
    normal, tangential = [sides(medium.mesh, closed)], [sides(medium.mesh, conditions.held)]
    if medium.interface:
        normal.append(medium.interface.outside)
        if medium.settings.alpha > 0:
            tangential.append(medium.interface.outside)
    gram = _gram(medium, np.vstack(normal), normal=True) + _gram(medium, np.vstack(tangential), normal=False)
    eigenvalues = np.linalg.eigvalsh(medium.domain.comm.allreduce(gram))
    if eigenvalues[0] <= 1e-13 * eigenvalues[-1]:
        raise CaseError(
            "The flow is not unique: no boundary keeps the fluid from moving as a rigid body. "
            "Make one a no-slip wall or give it a 'velocity', or set 'alpha' above zero."
        )


def _gram(medium: Medium, pairs: NDArray[np.int32], *, normal: bool) -> Array:
    """The products of the rigid motions' normal or tangential parts, summed over the facets' corners."""
    dim, geometry = medium.domain.dim, medium.mesh.geometry
    opposite = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])
    x = geometry.x[geometry.dofmaps[0][pairs[:, :1], opposite[pairs[:, 1]]], :dim]
    x = (x - medium.domain.bounds.mean(axis=0)) / medium.length
    frames = np.linalg.qr((x[:, 1:] - x[:, :1]).swapaxes(1, 2), mode="complete")[0]
    axes = np.eye(dim)
    motions = [np.broadcast_to(axis, x.shape) for axis in axes]
    motions += [x[..., [i]] * axes[j] - x[..., [j]] * axes[i] for i, j in combinations(range(dim), 2)]
    parts = (np.array(motions) @ (frames[..., -1:] if normal else frames[..., :-1])).reshape(len(motions), -1)
    return parts @ parts.T
