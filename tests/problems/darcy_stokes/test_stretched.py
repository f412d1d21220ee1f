"""``multilevel`` on slender devices and on rough K: its counts stay bounded, and its flows are right."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from problems.darcy_stokes.solving import choice
from problems.toolkit.fem.domain import load_domain
from solvers.elements.stretching import PATCH_SIZE
from tests.problems.darcy_stokes.support import FLUID, porous, solve_keys
from tests.support import on_ranks, quantities, solve_case

MOST = 80
TURN = Rotation.from_rotvec([0.4, 0.3, 0.5]).as_matrix()
FLAT_TURN = Rotation.from_rotvec([0, 0, 0.5]).as_matrix()[:2, :2]
DRAINED = {"inlet": {"pressure": 1}, "bottom": {"pressure": 0}}

CRACK = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, -0.5, 0, 1, 1}; Rectangle(2) = {0, -0.0001, 0, 0.7, 0.0002};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Mesh.MeshSizeMax = 0.1; Mesh.MeshSizeExtendFromBoundary = 0; e = 1e-5;
crack() = Surface In BoundingBox{-e, -0.001, -e, 1, 0.001, e}; rock() = Surface{:}; rock() -= crack();
Physical Surface("fluid") = crack(); Physical Surface("porous") = rock();
Physical Curve("inlet") = Curve In BoundingBox{-e, -0.001, -e, e, 0.001, e};
Physical Curve("bottom") = Curve In BoundingBox{1 - e, -1, -e, 1 + e, 1, e};
"""
LAYERED_DISC = """SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 3, 2}; Disk(2) = {0, 0, 0, 0.4};
BooleanFragments{ Surface{1, 2}; Delete; }{}
rim() = Abs(Boundary{ Surface{2}; }); water() = Surface{:}; water() -= {2}; e = 1e-3;
Field[1] = BoundaryLayer; Field[1].CurvesList = {rim()}; Field[1].ExcludedSurfacesList = {2};
Field[1].Size = 2e-4; Field[1].Ratio = 1.6; Field[1].Thickness = 0.1; BoundaryLayer Field = 1;
Mesh.MeshSizeMax = 0.2;
Physical Surface("fluid") = water(); Physical Surface("porous") = {2};
Physical Curve("inlet") = Curve In BoundingBox{-1 - e, -2, -e, -1 + e, 2, e};
Physical Curve("bottom") = Curve In BoundingBox{2 - e, -2, -e, 2 + e, 2, e};
"""


def bed(K, *, mapped=None, **keys):
    """The iterations on a channel over a drained bed, checked against ``direct``, after a linear map."""

    def moved(settings, context):
        domain = load_domain(settings, context)
        if mapped is not None:
            domain.mesh.geometry.x[:, : domain.dim] @= mapped.T
        return replace(domain)

    keys = {"regions": {"fluid": FLUID, "porous": porous(K)}, "boundaries": DRAINED, **keys}
    if "mesh" not in keys:
        keys["geometry"] = "channel"
    with patch("problems.darcy_stokes.flow.load_domain", moved):
        ours, direct = (solve_keys(solver=solver, **keys) for solver in ("multilevel", "direct"))
    assert ours.quantities["flux"]["bottom"] == pytest.approx(
        direct.quantities["flux"]["bottom"], rel=1e-6, abs=0
    )
    return ours.solver.iterations


@pytest.mark.parametrize("stretch", [1, 10, 100, 1000])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_turned_and_stretched_grid(degree, stretch):
    assert bed(1e-9, mapped=FLAT_TURN * [stretch, 1], n=4, structured=True, degree=degree) <= MOST


@pytest.mark.parametrize("stretch", [(1000, 1, 1), (100, 1, 100), (300, 1, 15)])
def test_needles_and_sheets_in_3d(stretch):
    assert bed(1e-9, mapped=TURN * stretch, n=3, dim=3, structured=True, degree=1) <= MOST


def test_stretched_cells_that_lie_in_no_rows():
    assert bed(1e-7, mapped=FLAT_TURN * [300, 1], n=6) <= MOST


@pytest.mark.parametrize("script", [CRACK, LAYERED_DISC], ids=["crack", "boundary layer"])
def test_stretched_cells_in_part_of_a_mesh(tmp_path, script):
    (tmp_path / "device.geo").write_text(script)
    assert bed(1e-13, mesh=tmp_path / "device.geo") <= MOST


ROUGH = {
    "layered": [1e-6, 1e-10],
    "oblique": (FLAT_TURN * [1e-6, 1e-10] @ FLAT_TURN.T).round(22).tolist(),
    "patchy": "1e-8 * 10^(3 * sin(14*x + 3*sin(9*y)) * sin(19*y + 2*sin(6*x)))",
    "steps inside cells": "1e-8 * 10^(3 * tanh(1e6 * sin(9*x + 3*sin(5*y)) * sin(13*y + 1)))",
}


@pytest.mark.parametrize("name", ROUGH)
def test_anisotropic_and_rough_permeability(name):
    assert bed(ROUGH[name], n=10) <= MOST


def test_the_fibre_follows_lubrication_theory():
    """A quarter of a lumen that leaks through its wall. The mesh's polygon is 1% narrower than the circle."""
    result = solve_case("darcy_stokes", "fibre")
    along, through = np.pi * 1e-4**4 / 8e-3, 2 * np.pi * 1e-15 / (1e-3 * np.log(1.4))
    flow = 1e4 * np.sqrt(along * through) * np.tanh(0.05 * np.sqrt(through / along)) / 4
    assert result.quantities["flux"]["shell"] == pytest.approx(flow, rel=0.01)
    assert result.solver.name == "multilevel"
    assert result.solver.iterations <= MOST


def test_one_refinement_adds_little():
    coarse, fine = (
        quantities("darcy_stokes", "crossflow", solver="multilevel", n=6, refine=r) for r in (0, 1)
    )
    assert fine["iterations"] <= 1.25 * coarse["iterations"]


def devices():
    runs = [
        quantities("darcy_stokes", case, solver="multilevel", n=n)
        for case, n in (("crossflow", 6), ("gas_channel", 3))
    ]
    return [(run["iterations"], run["flux"]["outlet"]) for run in runs], bed(ROUGH["patchy"], n=10)


def test_patches_reach_across_ranks():
    (alone, rough_alone), (shared, rough_shared) = devices(), on_ranks(2, devices)
    assert rough_shared <= 1.2 * rough_alone
    for (count, flux), (shared_count, shared_flux) in zip(alone, shared, strict=True):
        assert shared_count <= 1.2 * count
        assert shared_flux == pytest.approx(flux, rel=1e-6, abs=0)


def test_patches_that_are_cut_still_converge():
    with patch.dict(PATCH_SIZE, {2: 500}), patch("solvers.matrices.grouping._FLAT_SIZE", 1):
        assert bed(ROUGH["patchy"], n=10) <= MOST


def test_auto_factorises_a_thin_plane_mesh_only_if_the_factors_fit():
    assert solve_case("darcy_stokes", "crossflow", n=6).solver.name == "direct"
    with patch.object(choice, "available_bytes", lambda comm: 10**6):
        assert solve_case("darcy_stokes", "crossflow", n=6).solver.name == "multilevel"
