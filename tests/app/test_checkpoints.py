"""Checkpoints, with a stand-in for a time loop whose fields are known polynomials."""

import os
import shutil
import signal
import time

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem

from app import load_case
from app.checkpoints.folder import Folder
from app.checkpoints.keeper import Keeper
from app.pace import Pace
from app.terminal import Terminal
from meshes import Geometry, generate, refine
from meshes.solids import without_regions
from problems import CaseError, Context
from tests.app.support import contents, seamflow
from tests.support import on_ranks


def keeper_of(out, meshes=None, resume=False, **keys):
    keeper = Keeper(out, load_case("darcy_stokes", **keys), Context(meshes=meshes or {}))
    if resume:
        keeper.resume()
    return keeper


def square(n=2):
    return generate(MPI.COMM_WORLD, Geometry.named("box", n=n)).mesh


def field(mesh, seed, degree=1, shape=(), variant=basix.LagrangeVariant.gll_warped):
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=shape, lagrange_variant=variant)
    function = fem.Function(fem.functionspace(mesh, element))
    weights = np.random.default_rng(seed).normal(size=(*(shape or (1,)), 3))
    function.interpolate(lambda x: (1 + weights @ x) ** 3)
    return function


def holds(saved, name, expected):
    function = fem.Function(expected.function_space)
    saved.read(name, function)
    return np.allclose(function.x.array, expected.x.array, rtol=1e-11, atol=1e-11)


def samples(mesh):
    return {
        "p": field(mesh, 1, degree=0),
        "u": field(mesh, 2, degree=3, shape=(mesh.geometry.dim,)),
        "v": field(mesh, 3, degree=4, variant=basix.LagrangeVariant.equispaced),
    }


def relay(out, leg):
    """Check what the earlier legs have saved, and add a frame."""
    comm, verdicts = MPI.COMM_WORLD, []
    cube = generate(comm, Geometry.named("inclusion", dim=3, n=3, structured=True))
    curved = generate(comm, Geometry.named("artery", n=1, size=(5, 1, 0.5, 0.7, 3)))
    meshes = [refine(without_regions(cube, ["porous"])).mesh, refine(curved).mesh, square(1)]
    for number, mesh in enumerate(meshes):
        keeper, fields = keeper_of(out / str(number), resume=leg > 0), samples(mesh)
        frames = {f"frame/{i}": field(mesh, 10 + i) for i in range(leg + 1)}
        if saved := keeper.load():
            earlier = list((fields | frames).items())[:-1]
            verdicts += [saved.notes == {"leg": leg - 1}, *(holds(saved, *item) for item in earlier)]
        keeper.save({"leg": leg}, fields, frames)
        keeper.close(finished=False)
    return comm.allreduce(verdicts)


def test_any_number_of_ranks_reads_what_any_has_written(tmp_path):
    relay(tmp_path, 0)
    assert on_ranks(3, relay, tmp_path, 1) == [True] * 45
    assert relay(tmp_path, 2) == [True] * 18


def test_cells_and_their_vertices_may_come_in_another_order(tmp_path):
    mesh, random = generate(MPI.COMM_WORLD, Geometry.named("box", dim=3, n=2)).mesh, np.random.default_rng(0)
    cells = random.permutation(random.permuted(mesh.geometry.dofmaps[0], axis=1)).astype(np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    other = dolfinx.mesh.create_mesh(mesh.comm, cells, element, mesh.geometry.x)
    keeper = keeper_of(tmp_path)
    keeper.save({}, samples(mesh), {})
    assert all(holds(keeper.load(), *item) for item in samples(other).items())


@pytest.fixture
def out(tmp_path):
    """A folder with the checkpoint of step 1."""
    keeper = keeper_of(tmp_path, {"/old/part.msh": "a"})
    mesh = square()
    keeper.save({"step": 1}, {"u": field(mesh, 1)}, {"0": field(mesh, 0)})
    keeper.close(finished=False)
    return tmp_path


def test_a_frame_is_written_once_and_old_states_go(out):
    class Frames(dict):
        def __getitem__(self, name):
            assert name != "0"
            return field(mesh, int(name))

    mesh, keeper = square(), keeper_of(out, resume=True)
    for step in (2, 3):
        keeper.save({"step": step}, {"u": field(mesh, step)}, Frames.fromkeys("01"))
    kinds = sorted(path.name.split("-")[0] for path in Folder(out).path.iterdir())
    assert kinds == ["cells", "cells", "fields", "frames", "frames", "index.json"]
    keeper.close(finished=True)
    assert contents(out) == {}


def test_the_checkpoint_is_whole_at_every_moment_of_a_save(out, tmp_path_factory, monkeypatch):
    copies, killed = [], tmp_path_factory.mktemp("killed")

    def copy_then(function):
        def call(*arguments):
            copies.append(shutil.copytree(out, killed / str(len(copies))))
            return function(*arguments)

        return call

    mesh, keeper = square(), keeper_of(out, resume=True)
    with monkeypatch.context() as patch:
        for name in ("ftruncate", "fsync", "replace", "unlink"):
            patch.setattr(os, name, copy_then(getattr(os, name)))
        keeper.save({"step": 2}, {"u": field(mesh, 2)}, {"1": field(mesh, 1)})
    saved = [keeper_of(copy, resume=True).load() for copy in copies]
    assert {each.notes["step"] for each in saved} == {1, 2}
    assert all(holds(each, "u", field(mesh, each.notes["step"])) for each in saved)
    assert all(holds(each, "0", field(mesh, 0)) for each in saved)


def test_what_may_change_and_what_may_not(out):
    before = contents(out)
    keeper = keeper_of(out, {"/new/part.msh": "a"}, resume=True, solver="direct", rtol=1e-5)
    saved = keeper.load()
    with pytest.raises(CaseError, match="Another run is still using"):
        keeper_of(out, resume=True)
    with pytest.raises(CaseError, match="had 8 cells, and this one has 18"):
        holds(saved, "u", field(square(3), 1))
    moved = square()
    moved.geometry.x[:, 0] **= 1.001
    with pytest.raises(CaseError, match="had other cells near"):
        holds(saved, "u", field(moved, 1))
    keeper.close(finished=False)
    with pytest.raises(CaseError, match=r"part\.msh has changed"):
        keeper_of(out, {"/old/part.msh": "b"}, resume=True).load()
    refused = seamflow("darcy_stokes", "--resume", "--set", "probes.new=[0.5,0.25]", "--out", out)
    assert refused.returncode == 2 and "probes.new was unset and is now [0.5, 0.25]" in refused.stderr
    assert "There is no checkpoint" in seamflow("darcy_stokes", "--resume", "--out", out / "other").stderr
    assert contents(out) == before


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("fields-*", lambda data: data[:-9] + b"x" + data[-8:], r"fields-.* is damaged"),
        ("cells-*", lambda data: data[:100], r"cells-.* is missing or damaged"),
        ("index.json", lambda data: data[:100], "index is damaged"),
        ("index.json", lambda data: data.replace(b'"format": 1', b'"format": 2'), "has format 2"),
    ],
)
def test_damage_is_found(out, name, damage, message):
    (path,) = Folder(out).path.glob(name)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(CaseError, match=message):
        holds(keeper_of(out, resume=True).load(), "u", field(square(), 1))


def test_a_fresh_run_keeps_the_checkpoint_that_it_finds(out, caplog):
    keeper_of(out).close(finished=True)  # a steady run
    keeper = keeper_of(out)
    with keeper.guard():
        assert keeper.load() is None
    keeper.close(finished=True)
    assert f"--resume --out {out / 'unfinished-1'}" in caplog.text
    assert keeper_of(out / "unfinished-1", resume=True).load().notes == {"step": 1}


def test_a_failed_save_costs_neither_the_run_nor_the_last_checkpoint(out, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "")

    before, keeper = contents(out), keeper_of(out, resume=True)
    monkeypatch.setattr(os, "fsync", full)
    keeper.save({"step": 2}, {"u": field(square(), 2)}, {})
    assert "No space left" in caplog.text
    assert contents(out) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_the_save(tmp_path, number, request):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    keeper = keeper_of(tmp_path)
    with pytest.raises(KeyboardInterrupt, match="with --resume"), keeper.guard():
        assert not keeper.due()
        signal.raise_signal(number)
        signal.raise_signal(number)  # as from a launcher
        assert keeper.due()
        keeper.save({"step": 5}, {}, {})
        pytest.fail("the loop went on")
    assert Folder(tmp_path).index()["notes"] == {"step": 5}


def test_a_second_ctrl_c_does_not_wait(tmp_path):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt, match=r"^$"), keeper_of(tmp_path).guard():
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.6)
        signal.raise_signal(signal.SIGINT)
        pytest.fail("the loop went on")
    signal.signal(signal.SIGINT, earlier)


def test_the_interval_can_be_set(tmp_path, monkeypatch):
    keeper = keeper_of(tmp_path)
    monkeypatch.setenv("SEAMFLOW_CHECKPOINT_SECONDS", "0")
    with keeper.guard():
        assert keeper.due()
    monkeypatch.setenv("SEAMFLOW_CHECKPOINT_SECONDS", "soon")
    with pytest.raises(CaseError, match="SEAMFLOW_CHECKPOINT_SECONDS is 'soon'"), keeper.guard():
        pass


def test_the_time_left_follows_the_recent_steps():
    pace = Pace()
    assert pace.describe(900, 1000, 9.0, now=5) == "step 900 of 1,000, t = 9"
    assert pace.describe(901, 1000, 9.01, now=105).endswith("about 2 h 45 min left")
    assert pace.describe(902, 1000, 9.02, now=115).endswith("about 16 min left")
    texts = [pace.describe(902 + i, 1000, 9.5, now=115 + i) for i in range(1, 59)]
    assert texts[-1].endswith("about 40 s left")


def test_every_line_of_a_log_has_the_step(monkeypatch, capsys):
    monkeypatch.setattr("app.terminal._LOG_SECONDS", -1)
    monkeypatch.setattr("app.terminal._LIVE_SECONDS", -1)
    context = Terminal().context()
    context.on_step(0, 2, 0.0)
    context.on_step(1, 2, 0.5)
    context.on_iteration(7, 1e-3)
    context.on_step(2, 2, 1.0)
    context.on_stage("write")
    *_, during, after = capsys.readouterr().out.splitlines()
    assert "step 1 of 2, t = 0.5, about" in during and during.endswith("left: iteration 7, residual 1.0e-03")
    assert after.endswith(" s  writing")
