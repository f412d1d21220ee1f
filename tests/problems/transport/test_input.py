"""Cases that must be refused or warned of, and the choice of solver."""

import pytest

from meshes import MeshError
from problems import CaseError
from solvers import ConvergenceError, SetupError
from tests.support import on_ranks, run_app, solve_case

FLOATING = {"c0": 0, "boundary_value": None}
TWO_SQUARES = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {2, 0, 0, 1, 1};
Physical Surface("first") = {1};
Physical Surface("second") = {2};
Physical Surface("both") = {1, 2};
Physical Curve("edge") = {4};
MeshSize{:} = 0.4;
"""


def solve(**keys):
    return solve_case("transport", **({} if "mesh" in keys else {"n": 4}) | keys)


@pytest.fixture
def two_squares(tmp_path):
    (tmp_path / "two.geo").write_text(TWO_SQUARES)
    return tmp_path / "two.geo"


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"nu": 0}, CaseError, "nu.*positive"),
        ({"nu": "x - 0.5"}, CaseError, "nu must be positive"),
        ({"regions": {"domain": {"nu": -1}}}, CaseError, "nu.*positive"),
        ({"nu": None}, CaseError, "no diffusivity"),
        ({"velocity": [1, 0, 0]}, CaseError, "velocity must be a list of 2"),
        ({"source": "1 / x"}, CaseError, "source must be finite"),
        (FLOATING, CaseError, "no unique solution"),
        (FLOATING | {"velocity": None}, CaseError, "no unique solution"),
        (FLOATING | {"velocity": ["sin(pi * x)", 0]}, CaseError, "no unique solution"),
        (FLOATING | {"velocity": [1, 0], "boundaries": {"right": {"inflow": 1}}}, CaseError, "no unique"),
        ({"subdomains": 161}, SetupError, r"more subdomains \(161\) than cells \(160\)"),
        ({"regions": {"domian": {"nu": 1}}}, MeshError, "Did you mean 'domain'"),
        ({"boundaries": {"left": {"value": 1, "flux": 0}}}, CaseError, "exactly one"),
        ({"degree": 2, "stabilisation": "limiter"}, CaseError, "degree = 1"),
        ({"theta": 0.1}, CaseError, "parameter of SUPG"),
        ({"nu": "1 + t", "time": {"end": 1}}, CaseError, "only the source and boundary data"),
        ({"boundary_value": "sqrt(0.5 - t)", "time": {"end": 1, "steps": 2}}, CaseError, "must be finite"),
        ({"solver": "soras", "max_iterations": 2}, ConvergenceError, "2 iterations"),
    ],
)
def test_refused(keys, error, message):
    with pytest.raises(error, match=message):
        solve(**keys)


def test_inflow_or_injection_alone_fixes_the_level():
    entering = solve(**FLOATING, velocity=[1, 0], source=0, boundaries={"left": {"inflow": 2}}).quantities
    injected = solve(**FLOATING, velocity=["x", 0], source=3).quantities
    assert (entering["minimum"], entering["maximum"]) == pytest.approx((2, 2))
    assert (injected["minimum"], injected["maximum"]) == pytest.approx((3, 3))


def floating_piece(path):
    solve(mesh=path, **FLOATING, velocity=None, boundaries={"edge": {"value": 0}})


def test_a_floating_piece_is_found_on_every_rank(two_squares):
    with pytest.raises(CaseError, match="one of the mesh's 2 separate pieces"):
        on_ranks(2, floating_piece, two_squares)


def test_regions_must_cover_the_mesh_and_agree(two_squares):
    with pytest.raises(CaseError, match="'second' has no nu"):
        solve(mesh=two_squares, nu=None, regions={"first": {"nu": 1}})
    with pytest.raises(CaseError, match="overlap and give different values of c0"):
        solve(mesh=two_squares, regions={"first": {"c0": 1}, "both": {"c0": 2}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"solver": "direct", "overlap": 2}, "ignores 'overlap'"),
        ({"porosity": 0.5}, "no effect on a steady case"),
        ({"regions": {"domain": {"nu": 2}}}, "'nu' has no effect"),
        ({"boundary_value": None}, "Fluid enters through a boundary with no"),
    ],
)
def test_warned(keys, message, caplog):
    solve(**keys)
    assert message in caplog.text


def test_auto_chooses_by_size_and_by_the_keys_given(caplog):
    assert solve().solver.name == "direct"
    assert solve(coarse=True).solver.name == "soras"
    for nu in (1, 0.001):
        report = solve(dim=3, n=12, nu=nu).solver
        assert report.name == "multigrid" and report.iterations <= 25
    assert not caplog.text


def test_auto_falls_back_when_multigrid_stalls(monkeypatch, caplog):
    monkeypatch.setattr("problems.transport.recipes._MULTIGRID_PATIENCE", 1)
    result = solve(dim=3, n=12)
    assert result.solver.name == "direct" and result.quantities["mass_balance"] < 1e-12
    assert "stalled" in caplog.text


def test_command_line_names_the_cause(tmp_path):
    process = run_app("transport", "--nu", "-1", cwd=tmp_path)
    assert process.returncode == 2 and "positive" in process.stderr and "Traceback" not in process.stderr
