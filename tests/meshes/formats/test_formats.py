"""One filter in every format: the same groups, the same flow, and a message when the file is cut short."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest

from meshes import MeshError, describe
from tests.app.support import seamflow
from tests.meshes.formats.writers import LENGTHS, NUMBERS, SIDE, TILT, write_all, write_with_gmsh
from tests.support import on_ranks, quantities

NAMED = ["part.med", "part.unv", "part.inp", "assembly.inp", "part.e", "part.exo"]
NUMBERED = ["part.bdf", "part.mesh", "part.vtk", "part.vtu", "part.xml", "early.xml", "mc.xdmf"]
SHAPES = ["part.step", "part.brep"]
ALONG = f"(x * cos({TILT}) + y * sin({TILT}))"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    found = {dim: tmp_path_factory.mktemp(f"{dim}d") for dim in (2, 3)}
    for dim, folder in found.items():
        write_all(folder, dim)
        (folder / "case.toml").write_text("scale = 1e-3\nmu = 1e-3\n")
    return found


def label(file, name):
    return str(NUMBERS[name]) if file in NUMBERED else name


def sizes(path):
    found = describe(path)
    return {group["label"]: group["measure"] for group in found["regions"] + found["boundaries"]}


@pytest.mark.parametrize("file", NAMED + NUMBERED)
def test_groups_in_3d(folders, file):
    exact = dict(zip(NUMBERS, SIDE**2 * np.array([*LENGTHS, 1, 1]), strict=True))
    found = sizes(folders[3] / file)
    found.pop("0", None)  # what a DOLFIN mesh function leaves unmarked
    assert found == pytest.approx({label(file, name): size for name, size in exact.items()}, rel=1e-7)


def test_second_order_tetrahedra_have_their_nodes_in_place(tmp_path):
    write_with_gmsh(tmp_path, 3, order=2)
    for suffix in ("med", "unv", "inp", "vtk", "mesh"):
        assert describe(tmp_path / f"part.{suffix}")["order"] == 1  # straight sides, unless nodes are swapped
    assert sizes(tmp_path / "part.bdf") == pytest.approx(
        sizes(tmp_path / "part.vtk")
    )  # too few digits for that


def outflows(folder):
    """Of water through the duct and the plug; and for CAD files, which are meshed anew, through two plugs."""
    found = {}
    for file in ["part.msh", *NAMED, *NUMBERED]:
        duct, plug, inlet, outlet = (label(file, name) for name in NUMBERS)
        regions = {duct: {"type": "fluid"}, plug: {"type": "porous", "K": 1e-9}}
        boundaries = {inlet: {"pressure": 1}, outlet: {"pressure": 0}}
        keys = {"mesh": folder / file, "regions": regions, "boundaries": boundaries}
        found[file] = quantities("darcy_stokes", folder / "case.toml", **keys)["flux"][outlet]
    for file in SHAPES:
        regions = {"1": {"type": "porous", "K": 1e-8}, "2": {"type": "porous", "K": 1e-9}}
        boundaries = {
            "inlet": {"where": f"{ALONG} < 1e-9", "pressure": 1},
            "outlet": {"where": f"{ALONG} > 6e-3 - 1e-9", "pressure": 0},
        }
        keys = {"mesh": folder / file, "mesh_size": 0.4, "regions": regions, "boundaries": boundaries}
        found[file] = quantities("darcy_stokes", folder / "case.toml", **keys)["flux"]["outlet"]
    assert MPI.COMM_WORLD.bcast(found) == found
    return found


def test_every_format_gives_the_same_flow_on_one_and_two_ranks(folders):
    serial = outflows(folders[2])
    in_series = 1e-3 * SIDE / (1e-3 * 1e-3 * (LENGTHS[0] / 1e-8 + LENGTHS[1] / 1e-9))
    expected = dict.fromkeys(serial, serial["part.msh"]) | dict.fromkeys(SHAPES, in_series)
    assert serial == pytest.approx(expected, rel=1e-7, abs=0)
    assert on_ranks(2, outflows, folders[2]) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("file", [*NAMED, *NUMBERED, *SHAPES, "part_facet_region.xml", "mc.h5"])
def test_a_truncated_copy_is_refused(folders, file, tmp_path):
    shutil.copytree(folders[3], tmp_path, dirs_exist_ok=True)
    whole = (tmp_path / file).read_bytes()
    mesh = tmp_path / {"part_facet_region.xml": "part.xml", "mc.h5": "mc.xdmf"}.get(file, file)
    for fraction in (0.5, 0.97) if file == "part.med" else (0.01, 0.2, 0.5, 0.8, 0.97):
        (tmp_path / file).write_bytes(whole[: int(fraction * len(whole))])
        run = seamflow("inspect", mesh)
        assert run.returncode == 2, (fraction, run.stdout)
        assert "cut short" in run.stderr or "damaged" in run.stderr


@pytest.mark.parametrize(
    "suffix", ["med", "unv", "inp", "bdf", "mesh", "vtk", "vtu", "e", "xml", "step", "brep"]
)
def test_a_script_under_another_suffix_is_not_run(folders, tmp_path, suffix):
    script = f'Printf("ran") > "{tmp_path / "ran"}";\n'
    (tmp_path / f"script.{suffix}").write_text(script)
    with pytest.raises(MeshError):
        describe(tmp_path / f"script.{suffix}")
    if suffix in ("mesh", "brep"):
        (tmp_path / f"part.{suffix}.opt").write_text(script)
        describe(shutil.copy(folders[2] / f"part.{suffix}", tmp_path))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("file", ["part.unv", "part.inp", "part.bdf", "part.mesh", "part.vtk", "part.xml"])
def test_text_as_windows_saves_it(folders, tmp_path, file):
    shutil.copytree(folders[2], tmp_path, dirs_exist_ok=True)
    (tmp_path / file).write_text((folders[2] / file).read_text(), encoding="utf-8-sig", newline="\r\n")
    assert sizes(tmp_path / file) == sizes(folders[2] / file)
