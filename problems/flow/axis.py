"""The axis of an axisymmetric case."""

import numpy as np

from meshes.domain import Domain
from problems.flow.boundaries import Facets, exterior_facets
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.mesh_data import nodes_of

_ON_AXIS = 1e-10  # of the greatest coordinate


def axis_facets(domain: Domain) -> Facets:
    """The exterior facets on y = 0, ghosts included. Refuses a mesh that cannot be revolved. Collective."""
    tolerance = _ON_AXIS * np.abs(domain.bounds).max()
    if domain.dim != 2:
        raise CaseError(
            "'axisymmetric' needs a 2D mesh, with x along the axis and y the radius. This one is 3D."
        )
    if domain.bounds[0, 1] < -tolerance:
        raise CaseError(
            f"With 'axisymmetric', y is the radius, but the mesh reaches y = {domain.bounds[0, 1]:g}, a "
            "negative radius. Mesh only the half plane y >= 0."
        )
    facets = exterior_facets(domain.mesh)
    return facets[(domain.mesh.geometry.x[nodes_of(domain.mesh, None, facets), 1] <= tolerance).all(axis=1)]
