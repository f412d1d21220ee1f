"""``where``: groups against their exact sizes, and cases against those with groups from the mesh."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app import load_case
from problems import CaseError, Context
from problems.toolkit.case.settings import Overlay, Placed, Settings
from problems.toolkit.fem.domain import load_domain
from tests.meshes.samples import measures
from tests.support import on_ranks, quantities


class Case(Settings):
    regions: dict[str, Placed]
    boundaries: dict[str, Placed]
    membranes: dict[str, Placed]


def groups(**keys):
    for kind in ("regions", "boundaries", "membranes"):
        keys[kind] = {name: {"where": where} for name, where in keys.get(kind, {}).items()}
    return measures(load_domain(Case(**{"geometry": "box", "n": 4} | keys), Context()))


def test_groups_take_their_members_from_those_of_the_mesh():
    keys = {
        "dim": 3,
        "parameters": {"half": 0.5},
        "regions": {"plug": "half < x < 0.75 and not y > half"},
        "boundaries": {"port": "x == 0 and z < half", "lid": "z >= 1", "left": None},
        "membranes": {"skin": "x == 0.25", "floor": "z == 0"},
    }
    exact = {"region domain": 7 / 8, "region plug": 1 / 8, "boundary left": 0.5, "boundary port": 0.5}
    exact |= {f"boundary {name}": 1 for name in ("right", "front", "back", "lid", "floor")} | {
        "interior skin": 1
    }
    assert groups(**keys) == pytest.approx(exact)
    assert on_ranks(3, groups, **keys) == pytest.approx(exact)


def test_a_group_of_the_same_name_is_replaced():
    found = groups(geometry="inclusion", structured=True, regions={"Porous": "0.25 < x < 0.5 and y < 0.5"})
    regions = {name: size for name, size in found.items() if name.startswith("region")}
    assert regions == pytest.approx(
        {"region fluid": 11 / 16, "region Porous": 1 / 8, "region untagged": 3 / 16}
    )


@settings(max_examples=15)
@given(st.floats(1e-9, 1e6), st.sampled_from(["x == {}", "x >= {}", "x - {} == 0", "not x != {}"]))
def test_rounding_loses_no_facet_in_any_unit(scale, where):
    found = groups(
        dim=3, n=3, size=(0.7, 1, 1), scale=scale, boundaries={"end": where.format(f"{0.7 * scale:.14g}")}
    )
    assert found["boundary end"] == pytest.approx(scale**2, rel=1e-12, abs=0)
    assert "boundary right" not in found


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"boundaries": {"a": "x > 5"}, "scale": 1e-3},
            r"no facet on the outside.*\[0, 0.001\] x \[0, 0.001\]",
        ),
        ({"boundaries": {"a": "x == 0.5"}}, "no facet on the outside"),
        ({"regions": {"a": "x == 0.5"}}, "regions.a.where .* no cell"),
        ({"regions": {"a": "z < 1"}}, "two-dimensional"),
        ({"regions": {"a": "sqrt(x - 0.5) < 1"}}, "not a number"),
        ({"regions": {"a": "x < 2", "domain": None}}, "Nothing is left of regions.domain"),
        ({"membranes": {"a": "x < 0.3"}}, "both inside"),
    ],
)
def test_faults(keys, message):
    with pytest.raises(CaseError, match=message):
        groups(**keys)


def test_data_need_cover_only_where_they_decide(tmp_path):
    np.save(tmp_path / "scan.npy", [[0], [1]])
    data = {"scan": {"file": tmp_path / "scan.npy", "extent": [[0, 1], [0, 0.5]]}}
    assert groups(data=data, regions={"grain": "y < 0.5 and scan == 1"})["region grain"] == pytest.approx(
        0.25
    )
    with pytest.raises(CaseError, match=r"where uses data\.scan .* do not cover"):
        groups(data=data, regions={"grain": "scan == 1"})


def test_a_region_of_some_values_keeps_the_others_of_the_region_below():
    class Region(Overlay):
        nu: float | None = None
        source: float | None = None

    class Layered(Settings):
        regions: dict[str, Region]

    for own, left in (({"source": 1}, 1), ({"source": 1, "nu": 3}, 0.5)):
        case = Layered(geometry="box", n=2, regions={"domain": {"nu": 2}, "hot": {"where": "x < 0.5", **own}})
        assert measures(load_domain(case, Context(comm=MPI.COMM_SELF)))["region domain"] == pytest.approx(
            left
        )


@pytest.mark.parametrize(
    ("command", "keys", "condition"),
    [
        ("stokes", {}, {"velocity": [0, 1]}),
        ("navier_stokes", {}, {"velocity": [0, 1]}),
        ("transport", {"nu": 1, "source": 1}, {"value": 1}),
        ("maxwell", {}, {"field": [0, 1]}),
    ],
)
def test_every_problem_takes_where(tmp_path, command, keys, condition):
    (tmp_path / "case.toml").write_text('geometry = "box"\nn = 4\nsolver = "direct"\nprobes.a = [0.3, 0.4]')
    named, chosen = (
        np.hstack(
            [
                *quantities(command, tmp_path / "case.toml", boundaries=boundaries, **keys)["probes"][
                    "a"
                ].values()
            ]
        )
        for boundaries in ({"left": condition}, {"side": {"where": "x < 1e-9", **condition}})
    )
    assert named.any() and chosen == pytest.approx(named, abs=1e-12)


def test_transport_adds_its_own_places_and_data_to_those_of_its_flow(tmp_path):
    np.save(tmp_path / "k.npy", [[1.0, 3.0]])
    (tmp_path / "flow.toml").write_text(
        'geometry = "box"\nn = 4\ndata.k.file = "k.npy"\nregions.domain = { type = "porous", K = "k" }\n'
        "boundaries = { left.pressure = 1, right.pressure = 0 }"
    )
    (tmp_path / "dye.toml").write_text(
        'flow = "flow.toml"\nnu = "1e-3 * k"\ndata.feed.file = "k.npy"\nboundaries.left.inflow = 0\n'
        'boundaries.port = { where = "x == 0 and k > 2", inflow = "2 * feed" }'
    )
    flux = quantities("transport", tmp_path / "dye.toml")["flux"]
    assert (flux["port"], flux["right"]) == pytest.approx((-9, 9), rel=1e-6)


def test_choices_may_overlap_if_their_data_agree(tmp_path):
    (tmp_path / "case.toml").write_text(
        """
        geometry = "box"
        n = 4
        regions.near = { where = "x < 0.75", type = "porous", K = 2 }
        regions.far = { where = "x > 0.25", type = "porous", K = 2 }
        boundaries.low = { where = "x == 0 and y < 0.75", pressure = 1 }
        boundaries.high = { where = "x == 0 and y > 0.25", pressure = 1 }
        boundaries.right.pressure = 0
        """
    )
    assert quantities("darcy_stokes", tmp_path / "case.toml")["flux"]["right"] == pytest.approx(2)
    for key in ("regions.far.K", "boundaries.high.pressure"):
        with pytest.raises(CaseError, match="overlap"):
            quantities("darcy_stokes", tmp_path / "case.toml", **{key: 3})


def test_splines_have_nothing_to_choose_from():
    with pytest.raises(CaseError, match="takes no 'where'"):
        load_case("spline_stokes", **{"boundaries.top.where": "x < 0.5"})
