"""The mixed Maxwell problem, against exact solutions and across solvers and ranks."""

import math

import pytest

from app import load_case
from meshes.errors import MeshError
from problems.toolkit.case.errors import CaseError
from tests.support import on_ranks, quantities, rate, solve_case

FRAME = """
SetFactory("OpenCASCADE");
Rectangle(1) = {-2, -2, 0, 4, 4};
Rectangle(2) = {-0.5, -0.5, 0, 1, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Rectangle(4) = {3, -1, 0, 1, 1};
Physical Surface("air") = {3, 4};
Physical Curve("inner") = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1};
Physical Curve("all") = Curve{:};
MeshSize{:} = 0.15;
"""
RADIAL = ["x / (x^2 + y^2)", "y / (x^2 + y^2)"]


def errors(**keys):
    return quantities("maxwell", **keys)["errors"]


def iterations(**keys):
    return solve_case("maxwell", **keys).solver.iterations


@pytest.mark.parametrize(("dim", "degree", "sizes"), [(2, 1, (8, 16)), (2, 2, (4, 8)), (3, 1, (4, 8))])
def test_optimal_order(dim, degree, sizes):
    keys = {}
    if degree == 2:  # x y lies in the space
        keys["exact.multiplier"] = "sin(x + y)"
        keys["source"] = [
            f"{sign}2 * exp(x) * {f}(y) / Rem + cos(x + y)" for sign, f in (("", "cos"), ("-", "sin"))
        ]
    runs = [errors(dim=dim, degree=degree, n=n, **keys) for n in sizes]
    orders = {"field_L2": degree, "field_Hcurl": degree, "multiplier_L2": degree + 1, "multiplier_H1": degree}
    for norm, order in orders.items():
        assert rate([1 / n for n in sizes], [run[norm] for run in runs]) > order - 0.1


@pytest.mark.parametrize("solver", ["dual", "primal", "natural"])
@pytest.mark.parametrize("blocks", ["exact", "multilevel"])
def test_solvers_agree_with_the_factorisation(solver, blocks):
    result = quantities("maxwell", n=16, solver=solver, blocks=blocks)
    assert result["errors"] == pytest.approx(errors(n=16, solver="direct"), rel=1e-4)
    assert result["iterations"] <= {"exact": 7, "multilevel": 18}[blocks]


def test_the_setting_of_the_paper():
    results = [
        quantities("maxwell", n=32, solver=s, blocks="exact", weight=1) for s in ("dual", "natural", "primal")
    ]
    assert results[0]["unknowns"] == 4225
    assert results[0]["iterations"] == results[1]["iterations"]
    assert max(result["iterations"] for result in results) <= 33


@pytest.mark.parametrize(("dim", "sizes"), [(2, (16, 96)), (3, (6, 14))])
def test_count_is_flat(dim, sizes):
    coarse, fine = (iterations(dim=dim, n=n) for n in sizes)
    assert fine <= coarse + 3


@pytest.mark.parametrize("Rem", [1e-4, 1e8])
def test_field_and_count_do_not_depend_on_rem(Rem):
    result, usual = quantities("maxwell", n=16, Rem=Rem), quantities("maxwell", n=16)
    assert result["errors"]["field_Hcurl"] == pytest.approx(usual["errors"]["field_Hcurl"], rel=1e-3)
    assert result["iterations"] <= usual["iterations"] + 2


def write(folder, text):
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e6])
def test_two_materials_in_any_units(tmp_path, length):
    """With b = (b(y), 0) and no source, b' / Rem is constant, and the energy is known."""
    case = write(tmp_path, 'geometry = "channel"\nsize = [2, 0.5, 1]\nstructured = true\nn = 8\n')
    profile = [f"(1000 * min(y, 0) + max(y, 0)) / {length}", 0]
    result = quantities("maxwell", case, scale=length, **{"exact.field": profile, "regions.porous.Rem": 1000})
    assert result["energy"] == pytest.approx((2 * 0.5 * 1000 + 2 * 1) / 2, rel=1e-6)
    assert result["iterations"] <= 25


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    """A square with a hole, and a second body."""
    folder = tmp_path_factory.mktemp("frame")
    (folder / "frame.geo").write_text(FRAME)
    return write(
        folder, f'mesh = "frame.geo"\n[boundaries.all]\nfield = {RADIAL}\n[probes]\np = [1.2, 0.7]\n'
    )


def test_a_cavity_carries_the_flux_of_its_boundary_field(frame):
    """The radial field has neither curl nor divergence: only the flux tells it from others."""
    direct = quantities("maxwell", frame, solver="direct")
    radius = math.hypot(1.2, 0.7)
    assert direct["probes"]["p"]["field"] == pytest.approx([1.2 / radius**2, 0.7 / radius**2], abs=0.04)
    for result in (quantities("maxwell", frame), on_ranks(2, quantities, "maxwell", frame, solver="primal")):
        assert result["probes"]["p"]["field"] == pytest.approx(direct["probes"]["p"]["field"], abs=1e-6)
        assert result["iterations"] <= 30


def test_two_ranks_in_three_dimensions():
    one, two = (
        quantities("maxwell", dim=3, n=8),
        on_ranks(2, quantities, "maxwell", dim=3, n=8, solver="dual"),
    )
    assert two["errors"] == pytest.approx(one["errors"], rel=1e-5)
    assert two["iterations"] <= 1.5 * one["iterations"]


def test_boundaries_are_described(tmp_path):
    case = write(tmp_path, 'geometry = "box"\nn = 2\n[boundaries.top]\nfield = [1, 0]\n')
    boundaries = solve_case("maxwell", case).boundaries
    assert boundaries["top"] == "tangential part of [1, 0]"
    assert boundaries["left"] == "no tangential field"


def test_conflicting_groups_are_refused(frame):
    with pytest.raises(CaseError, match="overlap"):
        solve_case("maxwell", frame, **{"boundaries.inner.field": [0, 0]})


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"source": [1, 2, 3]}, CaseError, "source must be a list of 2"),
        ({"boundaries.top.field": ["1 / x", 0]}, CaseError, r"boundaries\.top\.field must be finite"),
        ({"boundaries.tpo.field": [0, 0]}, MeshError, "Did you mean 'top'"),
        ({"regions.iron.Rem": 2}, MeshError, "no region 'iron'"),
    ],
)
def test_bad_values_are_named(keys, error, message):
    with pytest.raises(error, match=message):
        solve_case("maxwell", n=2, **keys)


def test_keys_that_would_be_ignored_are_refused():
    with pytest.raises(CaseError, match="'blocks' belongs to the iterative solvers"):
        load_case("maxwell", solver="direct", blocks="exact")


@pytest.mark.parametrize("solver", ["direct", "auto"])
@pytest.mark.parametrize("scale", [1e-8, 1e-2, 1e5])
def test_an_iron_core_obeys_amperes_law_in_si_units(scale, solver, tmp_path):
    path = tmp_path / "core.geo"
    path.write_text("""SetFactory("OpenCASCADE");
        Rectangle(1) = {-2, -2, 0, 4, 4}; Disk(2) = {0, 0, 0, 1}; Disk(3) = {0, 0, 0, 0.7};
        BooleanFragments{Surface{1, 2, 3}; Delete;}{}
        Physical Surface("iron") = {3}; Physical Surface("air") = {4}; Physical Surface("coil") = {5};
        MeshSize{:} = 0.1;""")
    air, iron, current = 1.2e-6, 1.2, 1e6
    coil = {"source": [f"-{current} * y / hypot(x, y)", f"{current} * x / hypot(x, y)"]}
    case = tmp_path / "core.toml"
    case.write_text('mesh = "core.geo"')
    probes = {"in": [0.1 * scale, 0.1 * scale], "out": [1.5 * scale, 0.5 * scale]}
    keys = {"scale": scale, "Rem": air, "regions": {"iron": {"Rem": iron}, "coil": coil}, "probes": probes}
    run = solve_case("maxwell", case, solver=solver, **keys)
    inside, outside = (probe["curl"] for probe in run.quantities["probes"].values())
    assert (inside / iron - outside / air) / (0.3 * scale * current) == pytest.approx(1, rel=5e-3)
    assert run.solver.iterations <= (2 if solver == "direct" else 35)
