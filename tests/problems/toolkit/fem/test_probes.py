"""Probes: exact values, shared points, curved walls, small units and any number of ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    GhostMode,
    create_box,
    create_mesh,
    create_submesh,
    create_unit_square,
    locate_entities,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.probes import Probes
from tests.support import on_ranks


def field(mesh, element, values):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def quarter_disc(order):
    """Four sectors of the unit disc's first quadrant."""
    angles = np.linspace(0, np.pi / 2, 9)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    x = np.vstack([rim, rim / 2, [[0, 0]]])
    cells = np.array([[18, i, i + 2, i + 1, i + 11, i + 9] for i in range(0, 8, 2)])[:, : 3 * order]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", order, shape=(2,)))
    return create_mesh(MPI.COMM_SELF, cells, element, x)


def probe_a_jump():
    mesh = create_unit_square(MPI.COMM_WORLD, 8, 8, ghost_mode=GhostMode.shared_facet)
    left = create_submesh(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] < 0.501))[0]
    right = create_submesh(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] > 0.499))[0]
    points = {"facet": (0.5, 0.3), "vertex": (0.5, 0.5), "corner": (1, 1), "near": (0.5 - 1e-6, 0.3)}
    return Probes(mesh, points)(
        {
            "jump": field(mesh, ("DG", 0), lambda x: 1.0 * (x[0] > 0.5)),
            "flux": field(mesh, ("BDM", 2), lambda x: x[:2] ** 2),
            "left": field(left, ("Lagrange", 1), lambda x: x[1]),
            "pieces": [
                field(left, ("DG", 0), lambda x: 0 * x[0]),
                field(right, ("DG", 0), lambda x: x[0] ** 0),
            ],
        }
    )


@pytest.mark.parametrize("ranks", [1, 3])
def test_shared_points_get_the_mean_on_any_partition(ranks):
    values = probe_a_jump() if ranks == 1 else on_ranks(ranks, probe_a_jump)
    for name in ("jump", "pieces"):
        assert [probe[name] for probe in values.values()] == pytest.approx([0.5, 0.5, 1, 0])
    assert values["facet"]["flux"] == pytest.approx([0.25, 0.09])
    assert values["facet"]["left"] == pytest.approx(0.3)
    assert "left" not in values["corner"]


@settings(max_examples=25)
@given(
    st.tuples(*[st.sampled_from([0, 0.5, 1]) | st.floats(0, 1)] * 3),
    st.sampled_from([1e-9, 1e-3, 1e4]),
    st.sampled_from([0, 1e3]),
)
def test_a_quadratic_is_exact_in_any_units(point, scale, shift):
    mesh = create_box(MPI.COMM_SELF, scale * (shift + np.array([[0.0] * 3, [1.0] * 3])), [2, 2, 2])
    square = field(mesh, ("Lagrange", 2, (3,)), lambda x: (x / scale - shift) ** 2)
    value = Probes(mesh, {"a": scale * (shift + np.array(point))})({"u": square})["a"]["u"]
    assert value == pytest.approx(np.square(point), abs=1e-7)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 2e-2), (2, 1e-4)])
def test_points_on_a_curved_wall(order, tolerance):
    mesh = quarter_disc(order)
    position = field(mesh, ("Lagrange", order, (2,)), lambda x: x[:2])
    points = {str(angle): (np.cos(angle), np.sin(angle)) for angle in np.linspace(0, np.pi / 2, 14)}
    for name, values in Probes(mesh, points)({"x": position}).items():
        assert values["x"] == pytest.approx(points[name], abs=tolerance)


def test_a_point_that_is_moved_is_warned_of(caplog):
    Probes(create_unit_square(MPI.COMM_SELF, 2, 2), {"edge": (1, 0.3), "beyond": (1.01, 0.3)})
    assert [message.split()[0] for message in caplog.messages] == ["probes.beyond"]


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((0.9, 0.9), r"outside the mesh.* spans \[0, 1\] x \[0, 1\]"),
        ((1e300, 0), "outside the mesh"),
        ((0.1, 0.1, 0), "3 coordinate.*2D"),
    ],
)
def test_bad_points_are_refused_at_once(point, message):
    with pytest.raises(CaseError, match=f"probes.a .*{message}"):
        Probes(quarter_disc(2), {"a": point})
