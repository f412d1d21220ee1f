"""Cases as users write them: their own meshes, and their mistakes."""

import json

import pytest

from problems.toolkit.case.errors import CaseError
from tests.support import quantities, run_app, solve_case

TWO_PIECES = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {2, 0.5, 0, 0.5};
Physical Surface("fluid") = {1, 2};
MeshSize{:} = 0.1;
"""


@pytest.mark.parametrize(
    ("case", "keys", "message"),
    [
        ("heat", {"nu": 0}, "nu"),
        ("heat", {"nu": -1}, "nu"),
        ("heat", {"omega": -1}, "omega"),
        ("orbit", {"period": 0}, "period"),
        ("heat", {"period": 1}, "has both"),
        ("heat", {"omega": None}, "has neither"),
        ("heat", {"target": [1, 0]}, "single value"),
        ("stokes", {"target": 1}, "a list"),
        ("stokes", {"target": [1, 0, 0]}, "a list of 2"),
        ("stokes", {"target": [[1, 0], [0, 1]]}, "target"),
        ("stokes", {"degree": 1}, "Taylor-Hood"),
        ("heat", {"target": "sin(t)"}, "Give 'period'"),
        ("heat", {"target": "sin("}, "target"),
        ("heat", {"harmonics": 3}, "goes with 'period'"),
        ("orbit", {"target_imag": 1}, "goes with 'omega'"),
        ("orbit", {"target": "sqrt(0.05 - t)"}, "finite"),
        ("heat", {"exact": {"state": 0}}, "state_real"),
        ("heat", {"parameters": {"nu": 1}}, "Rename"),
        ("heat", {"solver": "indefinite", "blocks": "multilevel"}, "exact blocks only"),
        ("heat", {"n": 1}, "finer mesh"),
    ],
)
def test_bad_input_names_its_cause(case, keys, message):
    with pytest.raises(CaseError, match=message):
        solve_case("periodic_control", case, **{"n": 2, **keys})


def test_stokes_on_a_mesh_in_two_pieces(tmp_path):
    (tmp_path / "pieces.geo").write_text(TWO_PIECES)
    case = tmp_path / "case.toml"
    case.write_text('mesh = "pieces.geo"\nequation = "stokes"\nomega = 5\nnu = 1e-4\ntarget = ["y", 0]\n')
    direct, *others = (
        quantities("periodic_control", case, solver=solver, probes={"disk": [2.1, 0.7]})
        for solver in ("direct", "auto", "block_diagonal")
    )
    for run in others:
        assert run["probes"]["disk"]["control"][0] == pytest.approx(
            direct["probes"]["disk"]["control"][0], rel=1e-5
        )


def test_the_command_writes_one_period(tmp_path):
    arguments = ("--case", "orbit", "--n", "6", "--set", "steps=4", "--out", str(tmp_path))
    process = run_app("periodic_control", *arguments)
    assert process.returncode == 0, process.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["cost"] == pytest.approx(summary["tracking_cost"] + summary["control_cost"])
    assert summary["truncation_error"] <= 1e-6
    xdmf = (tmp_path / "solution.xdmf").read_text()
    assert [xdmf.count(f'Name="{name}"') for name in ("state", "control", "target")] == [5, 5, 5]
