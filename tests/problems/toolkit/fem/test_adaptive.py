"""A case's domain under local refinement."""

import numpy as np
import pytest

from tests.meshes.adaptation.support import adaptive, at_vertices, fingerprint, scattered, vertices
from tests.meshes.samples import exterior_area_is_tagged, measures
from tests.support import on_ranks

FLUID, SOLID = {"type": "fluid"}, {"type": "solid"}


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
