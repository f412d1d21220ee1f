"""Darcy-Stokes solutions against exact ones, reference values and one another."""

import math

import numpy as np
import pytest
import ufl

from problems.toolkit.fem.integrals import integrate
from tests.problems.darcy_stokes.support import DRIVEN, FLUID, block, plug, porous, solve, solve_box
from tests.support import rate, solve_case

SOLVERS = ("multilevel", "direct", "block_diagonal")


def norm(field):
    return math.sqrt(integrate(ufl.inner(field, field) * ufl.dx))


@pytest.mark.parametrize(("K", "reference"), [(1, 0.8525), (1e-2, 0.04650), (1e-4, 0.01640), (1e-6, 0.01450)])
def test_default_run_matches_flow_rates_extrapolated_with_ngsolve(K, reference):
    quantities = solve_case("darcy_stokes", K=K).quantities
    assert quantities["flux"]["outlet"] == pytest.approx(reference, rel=5e-3)
    assert quantities["mass_balance"] < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("H", "K", "mu", "G", "alpha"), [(1, 1e-2, 1, 1, 1), (1e-3, 1e-12, 1e-3, 100, 1), (1, 1e-3, 2, 1, 0)]
)
def test_channel_is_exact(solver, H, K, mu, G, alpha):
    probes = {"fluid": [H, H / 2], "bed": [H, -H / 4]}
    keys = {"scale": H, "K": K, "mu": mu, "alpha": alpha, "parameters": {"G": G, "H": H}, "probes": probes}
    quantities = solve("channel", n=4, solver=solver, **keys).quantities
    slip, seepage = G * H**2 / (2 * mu * (1 + alpha * H / math.sqrt(K))), K * G / mu
    exact = slip * H / 2 + G * H**3 / (12 * mu) + seepage * H / 2
    assert quantities["flux"]["outlet"] == pytest.approx(exact, rel=1e-6, abs=0)
    speeds = [quantities["probes"][name]["velocity"][0] for name in probes]
    assert speeds == pytest.approx([slip / 2 + G * H**2 / (8 * mu), seepage], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"),
    [(2, 1, (8, 16)), (2, 2, (8, 16)), (2, 3, (4, 8)), (3, 1, (4, 8)), (3, 2, (2, 4))],
)
def test_manufactured_solution_converges_at_order_k(dim, degree, sizes):
    runs = [
        solve("manufactured", dim=dim, degree=degree, n=n, rtol=1e-10).quantities["errors"] for n in sizes
    ]
    assert len(runs[0]) == 4
    for name in runs[0]:
        assert rate(1 / np.array(sizes), [errors[name] for errors in runs]) > degree - 0.1, name


@pytest.mark.parametrize("K", [1, 1e-6, 1e-10])
def test_solvers_agree_on_all_five_fields(K):
    reference, *others = (solve(n=8, K=K, solver=solver).fields for solver in SOLVERS)
    assert len(reference) == 5
    for fields in others:
        for name, field in fields.items():
            expected = reference[name].x.array
            assert np.abs(field.x.array - expected).max() < 1e-5 * np.abs(expected).max(), name


def test_interface_fields_of_the_channel():
    (_, fields), *_ = solve("channel", n=4, K=1e-2).grids["interface"].frames()
    x = fields["multiplier"].function_space.tabulate_dof_coordinates()
    assert fields["multiplier"].x.array == pytest.approx(-x[:, 0], abs=1e-7)
    assert fields["normal_flux"].x.array == pytest.approx(0, abs=1e-8)
    assert fields["slip_velocity"].x.array[::2] == pytest.approx(1 / 22)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("K", [1e-3, 1e-10])
def test_fluid_behind_a_membrane_is_accurate_on_its_own_scale(solver, K):
    boundaries = DRIVEN | {side: {"slip": True} for side in ("top", "bottom")}
    regions, probes = {"water": FLUID, "membrane": porous(K)}, {"upstream": (0.1, 0.4)}
    quantities = solve_box(plug, regions, boundaries, solver=solver, probes=probes).quantities
    assert quantities["flux"]["left"] == pytest.approx(-2 * K, rel=1e-5, abs=0)
    assert quantities["probes"]["upstream"]["velocity"] == pytest.approx([2 * K, 0], abs=2e-4 * K)


@pytest.mark.parametrize("solver", SOLVERS)
def test_layers_in_series_and_no_fluid(solver):
    regions = {"sand": porous(1.0), "clay": porous(1e-6)}
    flux = solve_box(plug, regions, DRIVEN, solver=solver).quantities["flux"]
    assert flux["right"] == pytest.approx(2 / (1 + 1e6), rel=1e-6, abs=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_poiseuille_flow_from_a_flow_rate_and_no_porous_region(solver):
    boundaries, probes = {"left": {"flow_rate": 2}, "right": {"pressure": 1}}, {"middle": (0.5, 0.5)}
    middle = solve_box(lambda x: 0, {"water": FLUID}, boundaries, solver=solver, probes=probes).quantities[
        "probes"
    ]
    assert middle["middle"]["velocity"] == pytest.approx([3, 0], abs=1e-6)
    assert middle["middle"]["pressure"] == pytest.approx(13)


@pytest.mark.parametrize(
    ("K", "velocity"), [([2, 5], [2, 5]), ([[2, 1], [1, 3]], [3, 4]), ("1 + (x - y)^2 / 4", [1.01, 1.01])]
)
def test_permeability_as_a_diagonal_a_matrix_and_an_expression(K, velocity):
    boundaries = {side: {"pressure": "-x - y"} for side in ("left", "right", "bottom", "top")}
    quantities = solve_box(lambda x: 0, {"rock": porous(K)}, boundaries, probes={"p": (0.6, 0.4)}).quantities
    assert quantities["probes"]["p"]["velocity"] == pytest.approx(velocity, rel=1e-4)


def test_slip_uses_the_permeability_along_the_interface():
    flux = solve("channel", n=4, **{"regions.porous.K": [1e-2, 1e-5]}).quantities["flux"]
    assert flux["outlet"] == pytest.approx(1 / 44 + 1 / 12 + 1e-2 / 2, rel=1e-6)


def test_a_flow_rate_through_fluid_and_bed_is_met_and_shared():
    result = solve("channel", n=4, K=1e-2, **{"boundaries.inlet": {"flow_rate": 0.3}, "probes.in": [0, -0.3]})
    assert result.quantities["flux"]["inlet"] == pytest.approx(-0.3, rel=1e-12)
    share = (1e-2 / 2) / (1e-2 / 2 + 1 / 12)
    assert result.quantities["probes"]["in"]["velocity"][0] == pytest.approx(0.3 * share / 0.5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_gravity_in_a_closed_box_gives_hydrostatic_pressure(solver):
    regions = {"water": {**FLUID, "force": (0, -9)}, "rock": porous(1e-4, force=(0, -9))}
    result = solve_box(block, regions, {}, solver=solver, probes={"low": (0.5, 0.3)})
    assert result.quantities["probes"]["low"]["pressure"] == pytest.approx(1.8)
    assert norm(result.velocity) < 1e-12


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_atmosphere_on_every_boundary_changes_only_the_pressure(solver):
    regions, probes = {"water": FLUID, "rock": porous(1e-8)}, {"p": (0.4, 0.45)}

    def run(level):
        boundaries = {"left": {"pressure": level + 2**-6}, "right": {"traction": (-level, 0)}}
        return solve_box(block, regions, boundaries, solver=solver, probes=probes)

    gauge, absolute = run(0), run(101325)
    first, second = (result.quantities["probes"]["p"] for result in (gauge, absolute))
    assert absolute.solver.iterations == gauge.solver.iterations
    assert second["velocity"] == pytest.approx(first["velocity"], rel=1e-6, abs=0)
    assert second["pressure"] - 101325 == pytest.approx(first["pressure"], rel=1e-6)
    assert absolute.multiplier.x.array - 101325 == pytest.approx(gauge.multiplier.x.array, abs=1e-8)


def test_a_source_leaves_through_the_open_boundary():
    regions = {"water": FLUID, "well": porous(1e-6, source="8 * x")}
    quantities = solve_box(block, regions, {"top": {"traction": (0, 0)}}).quantities
    assert quantities["flux"]["top"] == pytest.approx(1.0, rel=1e-7)
    assert quantities["mass_balance"] < 1e-8


def test_closed_box_absorbs_the_quadrature_error_of_balanced_flows():
    boundaries = {"left": {"velocity": ("pi / 2 * sin(pi * y)", 0)}, "right": {"flow_rate": -1}}
    quantities = solve_box(block, {"water": FLUID, "rock": porous(1e-3)}, boundaries, degree=1).quantities
    assert quantities["flux"]["right"] == pytest.approx(1, rel=1e-8)
    assert quantities["mass_balance"] < 1e-12


def test_a_plug_in_a_curved_pipe_follows_darcys_law(tmp_path):
    path = tmp_path / "pipe.geo"
    path.write_text(
        'SetFactory("OpenCASCADE");\n'
        "For i In {1:3}\nCylinder(i) = {i - 1, 0, 0, 1, 0, 0, 0.5};\nEndFor\n"
        "BooleanFragments{Volume{1:3}; Delete;}{}\n"
        'Physical Volume("fluid") = {1, 3}; Physical Volume("porous") = {2};\n'
        'Physical Surface("inlet") = Surface In BoundingBox{-0.1, -1, -1, 0.1, 1, 1};\n'
        'Physical Surface("outlet") = Surface In BoundingBox{2.9, -1, -1, 3.1, 1, 1};\n'
        "Mesh.MeshSizeMax = 0.4; Mesh.ElementOrder = 2;\n"
    )
    keys = {"boundaries": {"inlet": {"pressure": 1}, "outlet": {"pressure": 0}}, "probes": {}}
    flux = solve_case("darcy_stokes", mesh=path, K=1e-8, degree=1, **keys).quantities["flux"]
    assert flux["outlet"] == pytest.approx(1e-8 * math.pi / 4, rel=5e-4, abs=0)


def write_rings(folder, size):
    path = folder / f"rings{size}.geo"
    path.write_text(
        'SetFactory("OpenCASCADE");\n'
        "For i In {1:3}\nCircle(i) = {0, 0, 0, i}; Curve Loop(i) = {i};\nEndFor\n"
        "Plane Surface(1) = {2, 1}; Plane Surface(2) = {3, 2};\n"
        'Physical Surface("fluid") = {1}; Physical Surface("porous") = {2};\n'
        'Physical Curve("inlet") = {1}; Physical Curve("outlet") = {3};\n'
        f"Mesh.MeshSizeMax = {size}; Mesh.ElementOrder = 2;\n"
    )
    return path


def test_curved_cells_converge_to_radial_flow(tmp_path):
    """A source-free radial flow Q / (2 pi r) passes from a fluid annulus through a porous one."""
    errors = []
    for size in (0.4, 0.2):
        path = write_rings(tmp_path, size)
        u = ["x / (x^2 + y^2)", "y / (x^2 + y^2)"]
        exact = {
            "porous": {"velocity": u, "pressure": "log(9 / (x^2 + y^2)) / (2 * K)"},
            "fluid": {"velocity": u, "pressure": "log(1.5) / K - 0.5"},
        }
        boundaries = {"inlet": {"velocity": u}, "outlet": {"pressure": 0}}
        keys = {"mesh": path, "K": 0.1, "boundaries": boundaries, "exact": exact, "probes": {}}
        errors.append(solve_case("darcy_stokes", **keys).quantities["errors"])
    for name in errors[0]:
        assert rate([0.4, 0.2], [run[name] for run in errors]) > 1.8, name


@pytest.mark.parametrize("degree", [1, 2])
def test_gravity_does_not_disturb_the_flow_in_curved_cells(degree, tmp_path):
    keys = {
        "mesh": write_rings(tmp_path, 0.5),
        "degree": degree,
        "probes": {"a": [1.1, 0.2], "b": [0.3, 2.8]},
    }

    def velocities(g):
        regions = {"fluid": FLUID | {"force": [0, -g]}, "porous": porous(1e-3, force=[0, -g])}
        boundaries = {"inlet": {"flow_rate": 1}, "outlet": {"pressure": f"-{g} * y"}}
        run = solve_case("darcy_stokes", regions=regions, boundaries=boundaries, **keys)
        return np.array([probe["velocity"] for probe in run.quantities["probes"].values()])

    assert velocities(1e7) == pytest.approx(velocities(0), abs=1e-6)
