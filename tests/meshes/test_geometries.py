"""The built-in geometries against their exact measures."""

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import pytest

from meshes import Geometry, generate, refine
from tests.meshes.samples import exterior_area_is_tagged, measures


def build(name, scale=1.0, **options):
    return generate(MPI.COMM_SELF, Geometry.named(name, **options), scale=scale)


def cell_set(mesh):
    corners = np.round(mesh.geometry.x[mesh.geometry.dofmaps[0]], 12)
    return sorted(sorted(map(tuple, cell)) for cell in corners.tolist())


def test_boxes_are_the_grids_of_dolfinx():
    comm, crossed = MPI.COMM_SELF, dolfinx.mesh.DiagonalType.crossed
    for ours, theirs in [
        (build("box", n=3), dolfinx.mesh.create_unit_square(comm, 3, 3)),
        (build("crossed_box", n=3), dolfinx.mesh.create_unit_square(comm, 3, 3, diagonal=crossed)),
        (
            build("box", n=2, size=(1, 2, 0.5)),
            dolfinx.mesh.create_box(comm, [(0, 0, 0), (1, 2, 0.5)], (2, 4, 1)),
        ),
        (
            build("strip", n=2, size=(0.6, 0.2)),
            dolfinx.mesh.create_rectangle(comm, [(0, 0), (0.6, 0.2)], (6, 2)),
        ),
    ]:
        assert cell_set(ours.mesh) == cell_set(theirs)
        assert exterior_area_is_tagged(ours)


def plane_of(domain, name):
    """The one coordinate that is constant on a boundary, and its value."""
    nodes = dolfinx.mesh.entities_to_geometry(domain.mesh, domain.dim - 1, domain.boundary(name).entities)
    x = domain.mesh.geometry.x[nodes.ravel(), : domain.dim]
    (axis,) = np.flatnonzero(np.ptp(x, axis=0) < 1e-14)
    return "xyz"[axis], pytest.approx(x[0, axis])


def test_the_sides_of_a_box():
    box = build("box", n=1, size=(1, 2, 3))
    assert [plane_of(box, name) for name in ("left", "right", "front", "back", "bottom", "top")] == [
        ("x", 0), ("x", 1), ("y", 0), ("y", 2), ("z", 0), ("z", 3),
    ]  # fmt: skip
    assert plane_of(build("box", n=1, size=(1, 2)), "top") == ("y", 2)


@pytest.mark.parametrize(
    ("dim", "n", "structured"),
    [(2, 1, True), (2, 7, True), (2, 10, True), (3, 5, True), (2, 4, False), (3, 2, False)],
)
def test_inclusion(dim, n, structured):
    domain = build("inclusion", dim=dim, n=n, structured=structured)
    assert measures(domain) == pytest.approx(
        {
            "region fluid": 1 - 0.5**dim,
            "region porous": 0.5**dim,
            "boundary inlet": 1,
            "boundary outlet": 1,
            "boundary walls": 2 * (dim - 1),
        }
    )
    assert (plane_of(domain, "inlet"), plane_of(domain, "outlet")) == (("x", 0), ("x", 1))
    assert (
        abs(dolfinx.mesh.compute_midpoints(domain.mesh, dim, domain.region("porous").entities) - 0.5)[
            :, :dim
        ].max()
        < 0.25
    )


@pytest.mark.parametrize("structured", [True, False])
@pytest.mark.parametrize("size", [(3, 0.3, 0.8), (3, 0.3, 0.8, 0.5)])
def test_channel_in_millimetres(size, structured):
    domain = build("channel", n=2, size=size, structured=structured, scale=1e-3)
    length, depth, height, *width = (1e-3 * side for side in size)
    span = width[0] if width else 1
    expected = {
        "region fluid": length * height * span,
        "region porous": length * depth * span,
        "boundary inlet": (depth + height) * span,
        "boundary outlet": (depth + height) * span,
        "boundary lid": length * span,
        "boundary bottom": length * span,
    } | ({"boundary sides": 2 * length * (depth + height)} if width else {})
    assert measures(domain) == pytest.approx(expected, rel=1e-9, abs=0)
    assert [plane_of(domain, name) for name in ("inlet", "outlet", "lid", "bottom")] == [
        ("x", 0), ("x", length), ("y", height), ("y", -depth),
    ]  # fmt: skip


@pytest.mark.parametrize("dim", [2, 3])
def test_the_filter_has_no_way_round_its_membrane(dim):
    domain = build("filter", dim=dim, n=4)
    found = measures(domain)
    # The layers are equally thick, so they fill their joint thickness times the length of their contact.
    contact = 1e-3 * 8 * (1.6 + np.hypot(10, 0.9))
    depth = 1 if dim == 2 else 8e-3
    assert found["region membrane"] + found["region support"] == pytest.approx(1e-3 * contact * depth)
    assert found["boundary inlet"] == pytest.approx(4e-3 if dim == 2 else np.pi * 2e-3**2, rel=0.11)
    assert (plane_of(domain, "inlet"), plane_of(domain, "outlet")) == (("x", 0), ("x", 0.044))
    assert exterior_area_is_tagged(domain)
    membrane = dolfinx.mesh.compute_incident_entities(
        domain.mesh.topology, domain.region("membrane").entities, dim, dim - 1
    )
    assert np.isin(membrane, domain.boundary("walls").entities).any()


def test_step():
    assert measures(build("step", n=2, size=(3,))) == pytest.approx(
        {"region fluid": 7, "boundary inlet": 1, "boundary outlet": 2, "boundary walls": 9}
    )


def test_the_cylinder_is_round_and_stays_so():
    domain = build("cylinder", n=4)
    found = measures(domain)
    # Straight sides would be off by 0.6 % and 2.6 %.
    assert found["boundary cylinder"] == pytest.approx(0.1 * np.pi, rel=1e-4)
    assert 2.2 * 0.41 - found["region fluid"] == pytest.approx(np.pi * 0.05**2, rel=1e-4)
    assert measures(refine(domain)) == pytest.approx(found, rel=1e-11)


@pytest.mark.parametrize(("name", "dim", "n"), [("inclusion", 2, 32), ("filter", 2, 24), ("strip", 3, 2)])
def test_the_estimate_of_the_size_is_close(name, dim, n):
    geometry = Geometry.named(name, dim=dim, n=n)
    cells = generate(MPI.COMM_SELF, geometry).mesh.topology.index_map(dim).size_global
    assert 0.6 < geometry.cells / cells < 1.2
