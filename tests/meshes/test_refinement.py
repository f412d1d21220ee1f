"""Uniform refinement."""

from mpi4py import MPI

import numpy as np
import pytest

from meshes import Geometry, generate, read, refine
from meshes.preparation.incidence import Incidence
from tests.meshes.samples import exterior_area_is_tagged, measures

SHELL = """
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Sphere(2) = {0, 0, 0, 0.5};
BooleanFragments{ Volume{:}; Delete; }{ }
skin() = Abs(CombinedBoundary{ Volume{:}; });
Physical Volume("all") = {Volume{:}};
Physical Volume("core") = {2};
Physical Surface("skin") = {skin()};
Physical Surface("rind") = {Boundary{ Volume{2}; }};
Mesh.MeshSizeMin = 0.45;
Mesh.MeshSizeMax = 0.45;
Mesh.ElementOrder = 2;
"""


def straight(domain):
    geometry = domain.mesh.geometry
    return Incidence(geometry.x[:, : domain.dim], geometry.dofmaps[0].astype(np.int64))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_grid_keeps_its_groups_and_its_quality(dim):
    coarse = generate(MPI.COMM_SELF, Geometry.named("channel", dim=dim, n=2, structured=True), scale=0.1)
    fine = refine(refine(coarse))
    assert len(straight(fine).cells) == 4**dim * len(straight(coarse).cells)
    assert measures(fine) == pytest.approx(measures(coarse))
    assert exterior_area_is_tagged(fine)
    assert straight(fine).qualities.min() > 0.7 * straight(coarse).qualities.min()
    assert np.array_equal(fine.bounds, coarse.bounds)


def test_curved_tetrahedra_and_overlapping_groups(tmp_path):
    (tmp_path / "shell.geo").write_text(SHELL)
    coarse = read(MPI.COMM_SELF, tmp_path / "shell.geo")
    found = measures(coarse)
    volume, area = 4 / 3 * np.pi, 4 * np.pi
    assert found == pytest.approx(
        {"region all": volume, "region core": volume / 8, "boundary skin": area, "interior rind": area / 4},
        rel=0.01,
    )
    fine = refine(coarse)
    assert measures(fine) == pytest.approx(found, rel=1e-7)
    assert exterior_area_is_tagged(fine)
