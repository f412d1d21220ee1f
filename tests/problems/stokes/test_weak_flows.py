"""A flow that is weak beside the pressure, or beside another flow, is accurate on its own scale."""

import numpy as np
import pytest

from solvers import ConvergenceError
from tests.problems.stokes.domains import ALONG, own_case, write_chambers, write_mesh
from tests.support import on_ranks, quantities

SOLVERS = [("stokes", "direct"), ("stokes", "triangular"), ("navier_stokes", "direct")]
MU, SIDE = 1e-3, 1e-3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("meshes")


def test_a_lake_rests_and_a_tiny_drop_drives_poiseuille_flow(folder, caplog):
    rng, mesh = np.random.default_rng(0), write_mesh(folder, "tilted", 0.5)
    for (command, solver), side in zip(SOLVERS, (1e3, 1e-6, 1.0), strict=True):
        angle, level = rng.uniform(0, 2 * np.pi), 10 ** rng.uniform(5, 7)
        fx, fy = 9810 * float(np.cos(angle)), 9810 * float(np.sin(angle))
        for drop in (0, 1e-9 * level):
            rest = f"{level} + {fx} * x + {fy} * y"
            boundaries = {"inlet": {"pressure": f"{rest} + {drop}"}, "outlet": {"pressure": rest}}
            keys = own_case(mesh, scale=side, mu=MU, force=[fx, fy], boundaries=boundaries)
            flux = quantities(command, solver=solver, **keys)["flux"]["outlet"]
            assert flux == pytest.approx(drop * side**2 / (24 * MU), rel=1e-5, abs=0)
    assert not caplog.text


@pytest.mark.parametrize(
    ("outlet", "key"), [("pressure", "force"), ("traction", "force"), ("pressure", "regions.fluid.force")]
)
def test_the_weight_of_deep_water_does_not_stir_a_creeping_flow(folder, outlet, key):
    def velocity(weight):
        rest = f"{weight} * (10 - y)"
        value = rest if outlet == "pressure" else [f"-{rest} * {a}" for a in ALONG]
        boundaries = {"roof": {"slip": True}, "inlet": {"flow_rate": 1e-8}, "outlet": {outlet: value}}
        keys = own_case(write_mesh(folder, "tilted", 0.5), scale=10, mu=MU, boundaries=boundaries)
        return quantities("stokes", **keys | {"probes": {"a": [8, 10]}, key: [0, -weight]})["probes"]["a"]

    assert velocity(9810)["velocity"] == pytest.approx(velocity(0)["velocity"], rel=1e-6, abs=0)


def test_layers_of_different_weight_do_not_stir_a_creeping_flow():
    keys = {
        "n": 8,
        "mu": MU,
        "scale": 10,
        "boundaries": {"top": {"velocity": [1e-9, 0]}},
        "probes": {"a": [4, 5]},
    }
    layered, plain = (
        quantities("stokes", **keys, **force)["probes"]["a"]["velocity"]
        for force in ({"force": [0, "-9810 * (1 + (y < 5))"]}, {})
    )
    assert layered == pytest.approx(plain, rel=1e-6, abs=0)


def separate_fluxes(mesh):
    boundaries = {
        "inlets": {"pressure": "where(x < 1e-3, 1e7 + 2^-10, 1e-15)"},
        "first": {"pressure": 1e7},
        "second": {"pressure": 0},
    }
    keys = own_case(mesh, scale=SIDE, mu=MU, boundaries=boundaries)
    runs = [quantities(command, solver=solver, **keys)["flux"] for command, solver in SOLVERS]
    return np.array([[run["first"] / 2**-10, run["second"] / 1e-15] for run in runs]) * 12 * MU / SIDE**2


def test_separate_pieces_each_have_their_own_level_and_scale(folder):
    mesh = write_mesh(folder, "twins", 0.25)
    np.testing.assert_allclose([separate_fluxes(mesh), on_ranks(2, separate_fluxes, mesh)], 1, rtol=1e-6)


def behind_slits(mesh, gap, solvers):
    """The drain's flux over that of lubrication theory, and the middle chamber's share of the pressure."""
    boundaries = {"inlet": {"pressure": 2}, "outlet": {"pressure": 1}, "drain": {"pressure": 0}}
    keys = own_case(mesh, scale=SIDE, mu=1.0, boundaries=boundaries, probes={"p": list(2.5 * SIDE * ALONG)})
    runs = [quantities(command, solver=solver, **keys) for command, solver in solvers]
    flux = 1.5 * gap**3 * SIDE**2 / 24
    return np.array([[run["flux"]["drain"] / flux, run["probes"]["p"]["pressure"] / 0.75] for run in runs])


def test_a_closed_chamber_between_two_slits(folder, caplog):
    """The drain gets 1e-9 of the main flow. Theory lacks the slits' ends, which add about their width."""
    mesh = write_chambers(folder, 3, 1e-3)
    found = np.vstack([behind_slits(mesh, 1e-3, SOLVERS), on_ranks(2, behind_slits, mesh, 1e-3, SOLVERS[:2])])
    np.testing.assert_allclose(found, 1, rtol=1e-3)
    np.testing.assert_allclose(found / found[0], 1, rtol=1e-5)
    assert not caplog.text


@pytest.mark.parametrize("closed", [False, True])
def test_a_trickle_crosses_a_slit_into_a_strong_flow(folder, closed):
    rate, gap = 1e-14, 1e-3
    outlet = {"flow_rate": -1e-5 - rate} if closed else {"pressure": 1e5}
    boundaries = {"inlet": {"flow_rate": 1e-5}, "outlet": outlet, "drain": {"flow_rate": rate}}
    keys = own_case(write_chambers(folder, 2, gap), scale=SIDE, mu=MU, boundaries=boundaries)
    for solver in ("direct", "triangular"):
        probe = quantities("stokes", solver=solver, **keys | {"probes": {"p": list(1.5 * SIDE * ALONG)}})
        assert probe["probes"]["p"]["velocity"] @ ALONG * gap * SIDE / rate == pytest.approx(-1.5, rel=1e-4)


def test_a_solver_that_cannot_resolve_a_side_outlet_names_it(folder):
    boundaries = {"inlet": {"pressure": 2}, "outlet": {"pressure": 1}, "drain": {"pressure": 0}}
    keys = own_case(write_chambers(folder, 1.5, 1e-4), boundaries=boundaries)
    with pytest.raises(ConvergenceError, match="weakest flow, through the boundary 'drain'"):
        quantities("stokes", solver="triangular", max_iterations=60, **keys)
