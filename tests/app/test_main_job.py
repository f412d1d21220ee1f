"""The main command on two ranks: its files, and its answers to faults."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.app.support import contents, inside_cells, read_grid, seamflow, seamflow_on_each_rank
from tests.support import on_ranks, run_app

FORMAT_1 = Path(__file__).parent / "format_1"
CASE = ["darcy_stokes", "--case", FORMAT_1 / "case.toml"]

# Two squares of two triangles each, which touch along x = 1 but share no node.
APART = """\
$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n2 1 "fluid"\n2 2 "porous"\n$EndPhysicalNames
$Nodes\n8\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 1 0 0\n6 2 0 0\n7 2 1 0\n8 1 1 0\n$EndNodes
$Elements\n4\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 3 4\n3 2 2 2 2 5 6 7\n4 2 2 2 2 5 7 8\n$EndElements
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("main job") / "résultats 1"
    run = run_app(*CASE, "--out", folder, ranks=2)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count("Results in") == 1
    return folder


def test_vtk_finds_the_exact_channel_flow(out):
    """Beavers-Joseph-Saffman flow between a lid at y = H and a bed at y = 0, under the gradient G."""
    G, H, mu, K = 0.5 / 2e-3, 1e-3, 1e-3, 1e-12
    slip = G * H**2 / (2 * mu) / (1 + H / K**0.5)
    (x, y, _), values = inside_cells(read_grid(out / "solution.xdmf"))
    in_fluid = y > 0
    speed = np.where(in_fluid, (H - y) * (G * y / (2 * mu) + slip / H), K * G / mu)
    assert np.allclose(values["velocity"] / speed[:, None], [1, 0, 0], atol=1e-5)
    assert np.allclose(values["pressure"], 0.5 - G * x)
    assert len(set(zip(in_fluid, values["region"], strict=True))) == len(set(values["region"])) == 2

    interface = read_grid(out / "interface.xdmf")
    (x, y, _), values = inside_cells(interface)
    assert np.allclose(y, 0) and np.allclose(values["multiplier"], 0.5 - G * x)
    assert np.allclose(values["slip_velocity"] / slip, [1, 0, 0], atol=1e-5)


def test_a_result_with_jumps_is_not_taken_for_a_mesh(out):
    assert "that the result was computed on" in seamflow("inspect", out / "solution.xdmf").stderr


def test_the_summary_keeps_the_keys_and_values_of_format_1(out):
    stored, summary = (json.loads((folder / "summary.json").read_text()) for folder in (FORMAT_1, out))
    assert stored.keys() <= summary.keys() and summary["ranks"] == 2
    for key in ("solver", "seconds", "flux", "versions"):
        assert stored[key].keys() <= summary[key].keys()
    assert summary["flux"]["outlet"] == pytest.approx(stored["flux"]["outlet"], rel=1e-8)


def test_faults_end_with_one_message_and_leave_the_result(out, tmp_path):
    (tmp_path / "apart.msh").write_text(APART)
    (tmp_path / "cut.msh").write_text(APART[:170])
    faults = [
        (["--K", "-1"], 2, "'K' must be greater than 0"),
        (["--set", "alhpa=1"], 2, "Did you mean 'alpha'"),
        (["--set", "boundaries.lidd.slip=true"], 2, "Did you mean 'lid'"),
        (["--mesh", tmp_path / "none.msh"], 2, "none.msh"),
        (["--mesh", tmp_path / "cut.msh"], 2, "cut.msh"),
        (["--mesh", tmp_path / "apart.msh"], 2, "BooleanFragments"),
        (["--solver", "block_diagonal", "--max-iterations", "2"], 3, "--max-iterations"),
    ]
    before = contents(out)
    runs = on_ranks(2, seamflow_on_each_rank, [[*CASE, *flags, "--out", out] for flags, _, _ in faults])
    for (_, code, message), (first, second) in zip(faults, runs, strict=True):
        assert (first.returncode, second.returncode, second.stderr) == (code, code, ""), first.stderr
        assert message in first.stderr and first.stderr.count("\n") == 1
    assert contents(out) == before


def test_mpiexec_passes_on_the_exit_code(tmp_path):
    run = run_app(*CASE, "--K", "-1", ranks=2, cwd=tmp_path)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
