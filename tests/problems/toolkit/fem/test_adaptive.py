"""A case's domain under local refinement."""

import numpy as np
import pytest

from problems import Context
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.fem.adaptive import AdaptiveMesh
from tests.meshes.adaptation.support import fingerprint, scattered, vertices
from tests.meshes.samples import exterior_area_is_tagged, measures
from tests.support import on_ranks

FLUID, SOLID = {"type": "fluid"}, {"type": "solid"}


def adaptive(**keys):
    settings = CaseSettings(**keys)
    solids = [name for name, region in settings.regions.items() if region.type == "solid"]
    return AdaptiveMesh(settings, Context(), solids)


def at_vertices(domain, function):
    """``function`` of the coordinates, for each local vertex."""
    mesh, dim = domain.mesh, domain.dim
    cells = mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    x = np.zeros((cells.max(initial=-1) + 1, dim))
    x[cells] = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : dim + 1], :dim]
    return function(x).astype(int)


def around_a_solid():
    mesh = adaptive(geometry="inclusion", structured=True, n=4, regions={"fluid": FLUID, "porous": SOLID})
    expected = measures(mesh.domain)
    for step in range(3):
        before, x = mesh.domain, vertices(mesh.domain)
        mesh.refine(at_vertices(before, lambda x: x[:, 0] < 2))
        mesh.undo()
        assert mesh.domain is before
        lineage = mesh.refine(at_vertices(before, lambda x, step=step: 2 * scattered(x, 0.1, step)))
        assert np.allclose(lineage.corners @ lineage.inherit(x), vertices(mesh.domain), rtol=0, atol=1e-14)
        assert measures(mesh.domain) == pytest.approx(expected)
        assert exterior_area_is_tagged(mesh.domain)
        assert [group.name for group in mesh.domain.cut_out] == ["porous"]
        assert not mesh.misfit().any()
    return fingerprint(mesh.domain)


def test_cells_find_their_ancestors_around_a_solid_on_any_number_of_ranks():
    assert on_ranks(2, around_a_solid) == pytest.approx(around_a_solid(), abs=1e-14)
