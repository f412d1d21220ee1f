"""Integrals, fluxes and norms, against values worked out on paper."""

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, create_unit_square, locate_entities, locate_entities_boundary

from meshes.domain import Domain, Group
from problems.toolkit.fem.integrals import boundary_fluxes, cell_measures, error_norm, integrate
from tests.support import on_ranks


def integrals():
    mesh = create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=GhostMode.shared_facet)
    x = ufl.SpatialCoordinate(mesh)
    right = locate_entities_boundary(mesh, 1, lambda x: x[0] > 0.99)
    everywhere = locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
    groups = (Group(1, "right", right), Group(2, None, everywhere), Group(3, "none", right[:0]))
    left, lower = cell_measures(mesh, [locate_entities(mesh, 2, lambda x, i=i: x[i] < 0.51) for i in (0, 1)])
    zero = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    return boundary_fluxes(Domain(mesh, (), groups), x) | {
        "overlapping": integrate(x[0] * left + x[0] * lower),
        "H1": error_norm(zero, x[0], "H1") ** 2,
        "variance": error_norm(zero, x[0] + 1e6, remove_mean=True) ** 2,
    }


@pytest.mark.parametrize("ranks", [1, 2])
def test_groups_may_overlap_be_empty_and_hold_ghosts(ranks):
    exact = {"right": 1, "2": 2, "none": 0, "overlapping": 3 / 8, "H1": 4 / 3, "variance": 1 / 12}
    assert (integrals() if ranks == 1 else on_ranks(ranks, integrals)) == pytest.approx(exact)
