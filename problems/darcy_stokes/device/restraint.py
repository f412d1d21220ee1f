"""How the boundaries and the interface restrain the fluid."""

import numpy as np
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.interface import Interface, neighbours, sides
from problems.darcy_stokes.device.conditions import Conditions
from problems.darcy_stokes.device.medium import Medium
from problems.flow.boundaries import facets_of
from problems.flow.restraint import refuse_rigid_motion


def check_restrained(
    domain: Domain,
    medium: Medium,
    interface: Interface | None,
    conditions: Conditions,
    membranes: NDArray[np.bool_],
    *,
    rough: bool,
) -> None:
    """Raise ``CaseError`` if a rigid motion of some body of fluid meets no resistance. Collective."""
    mesh, dim = domain.mesh, domain.dim
    fixed, slip, pressure, traction = (
        conditions.along(facets_of(conditions.patches, *kinds), porous=False)
        for kinds in (("velocity", "flow_rate", "wall"), ("slip",), ("pressure",), ("traction",))
    )
    if interface and rough:
        fixed = np.r_[fixed, interface.facets]
    elif interface:
        slip = np.r_[slip, interface.facets]
    # Membranes hold the fluid on either side, and a Brinkman region all that it joins.
    facets = neighbours(mesh)[0][~medium.porous]
    dragged = (medium.tightness > 0)[~medium.porous]
    fixed = np.r_[fixed, facets[membranes[facets]], facets[dragged, 0]]
    loose = np.r_[slip, pressure, traction]

    pairs, geometry = sides(mesh, loose), mesh.geometry
    opposite = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])
    x = geometry.x[geometry.dofmaps[0][pairs[:, :1], opposite[pairs[:, 1]]], :dim]
    tangents = np.linalg.qr((x[:, 1:] - x[:, :1]).swapaxes(1, 2))[0]
    along, across, _ = np.split(tangents @ tangents.swapaxes(1, 2), np.cumsum([slip.size, pressure.size]))
    free = np.concatenate([along, np.eye(dim) - across, np.tile(np.eye(dim), (traction.size, 1, 1))])
    if medium.revolved:  # the hoop stress resists all but a motion along the axis
        free = free @ np.diag([1.0, 0.0])
    # Every pocket of fluid borders the interface, so friction there holds them all.
    apart = domain.pieces > 1 or (medium.has_porous and not rough)
    cells = medium.cells(porous=False) if apart else None
    refuse_rigid_motion(mesh, fixed, loose, x.mean(axis=1), free, cells=cells)
