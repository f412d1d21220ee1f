"""Groups of ``where`` under local refinement."""

import math

import pytest

from tests.meshes.adaptation.support import adaptive, at_vertices, misfitting, misplaced
from tests.meshes.samples import measures
from tests.support import on_ranks

FLUID, SOLID, OPEN = {"type": "fluid"}, {"type": "solid"}, {"pressure": 0}
DISC, AREA = "(x - 0.47)^2 + (y - 0.52)^2 < 0.3^2", math.pi * 0.3**2


def box(regions=None, **keys):
    return adaptive(**{"geometry": "box", "n": 4, "regions": {"domain": FLUID, **(regions or {})}} | keys)


def towards_shapes():
    """By level: the fluid's area, the port's length and the misplaced area."""
    mesh = box({"disc": SOLID | {"where": DISC}}, boundaries={"port": OPEN | {"where": "x == 0 and y > 0.3"}})
    rows = []
    for _ in range(6):
        mesh.refine(misfitting(mesh))
        sizes = measures(mesh.domain)
        rows += [sizes["region domain"], sizes["boundary port"], misplaced(mesh)]
    return rows


def test_a_solid_and_a_port_tend_to_their_conditions_on_any_number_of_ranks():
    rows = towards_shapes()
    assert on_ranks(2, towards_shapes) == pytest.approx(rows, rel=1e-10)
    for area, misfit in zip(rows[::3], rows[2::3], strict=True):
        assert abs(area - (1 - AREA)) < misfit
    assert rows[-1] < rows[2] / 25
    assert rows[-2] == pytest.approx(0.7, abs=2**-9)


def test_the_misfit_is_the_area_on_the_wrong_side():
    mesh = box({"layer": FLUID | {"where": "y < 0.27"}})
    assert misplaced(mesh) == pytest.approx(0.02, rel=0.3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_condition_that_follows_the_cells_keeps_its_choice_whatever_its_tolerance(dim):
    mesh = box(
        {"plug": FLUID | {"where": "0.5 < x"}},
        dim=dim,
        n=2,
        boundaries={"port": OPEN | {"where": "x < 0.01"}},
    )
    expected = measures(mesh.domain)
    mesh.refine(at_vertices(mesh.domain, lambda x: 9 * (x == 0).all(axis=1)))
    assert measures(mesh.domain) == pytest.approx(expected)
    assert not mesh.misfit().any()


def test_a_channel_that_the_first_cells_miss_is_found_in_a_solid():
    mesh = box({"wall": SOLID | {"where": "y > 0.5 and abs(y - 0.8) > 0.01"}})
    assert measures(mesh.domain)["region domain"] == pytest.approx(0.5)
    assert misplaced(mesh) > 0.005
    for _ in range(6):
        mesh.refine(misfitting(mesh))
    assert measures(mesh.domain)["region domain"] == pytest.approx(0.52, abs=0.005)
