"""A case's mesh keys, and the limits on them."""

import subprocess
import sys

import pytest
from pydantic import ValidationError

import problems.toolkit.fem.domain
from meshes import MeshError
from problems import CaseError, Context
from problems.toolkit.case.settings import Settings
from problems.toolkit.fem.domain import load_domain
from tests.meshes.samples import TWO_SQUARES, measures, two_squares
from tests.support import ROOT


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"geometry": "inclusion", "n": 100_000}, "cells; the limit is 1e.09. Lower 'n'"),
        ({"geometry": "inclusion", "n": 10_000}, "asks gmsh"),
        ({"geometry": "box", "n": 10**400}, "must lie between"),
        ({"geometry": "box", "size": (1e300, 1e300)}, "over 1e.30"),
        ({"geometry": "box", "size": (1e12, 1e-12)}, "the limit"),
        ({"geometry": "box", "refine": 10**9}, "the limit"),
        ({"mesh": "a.msh", "refine": 15}, "Lower 'refine'"),
        ({"n": 100_000}, "the limit"),
        ({"geometry": "Inclusoin"}, "Did you mean 'inclusion'"),
        ({"geometry": "cylinder", "dim": 3}, "does not exist in 3D"),
        ({"geometry": "filter", "structured": True}, "no uniform grid"),
        ({"geometry": "filter", "size": (1, 2)}, "fixed shape"),
        ({"geometry": "channel", "size": (1, 2)}, "needs 3 numbers"),
        ({"mesh": "a.msh", "n": 4}, "applies to built-in geometries"),
    ],
)
def test_refused_keys(keys, message):
    with pytest.raises(ValidationError, match=message):
        Settings(**keys)


def test_limits_need_no_numerical_library():
    script = (
        "import sys; from problems.toolkit.case.settings import Settings; Settings(geometry='filter', n=64);"
        "sys.exit(bool({'numpy', 'dolfinx', 'gmsh'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0


def test_a_mesh_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(problems.toolkit.fem.domain, "available_bytes", lambda comm: 10**6)
    with pytest.raises(CaseError, match="The mesh alone"):
        load_domain(Settings(geometry="box", n=100), Context())


def test_a_size_far_below_the_cell_size_is_warned_of(caplog):
    load_domain(Settings(geometry="channel", structured=True, size=(2e-3, 5e-4, 1e-3)), Context())
    assert "only one cell long" in caplog.text


def test_a_file_is_scaled_refined_and_timed(tmp_path):
    path, context = two_squares().write(tmp_path / "mesh.msh"), Context()
    domain = load_domain(Settings(mesh=path, scale=2, refine=2), context)
    assert domain.mesh.topology.index_map(2).size_global == 64
    assert measures(domain) == pytest.approx(
        {key: value * (4 if key.startswith("region") else 2) for key, value in TWO_SQUARES.items()}
    )
    assert list(context.seconds) == ["mesh"]
    with pytest.raises(CaseError, match="the mesh is 2D"):
        load_domain(Settings(mesh=path, dim=3), context)
    with pytest.raises(MeshError, match="the limit"):
        load_domain(Settings(mesh=path, refine=14), context)
    with pytest.raises(CaseError, match="has no mesh"):
        load_domain(Settings(), context)
