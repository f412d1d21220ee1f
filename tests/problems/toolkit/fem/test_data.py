"""``[data]`` in whole cases: layers against their exact means, every problem, and what goes wrong."""

import json

import numpy as np
import pytest

from app import load_case
from problems import CaseError, Context
from problems.toolkit.fem.domain import load_domain
from tests.app.support import seamflow
from tests.meshes.data.samples import write_lattice
from tests.support import on_ranks, quantities

LAYERS = np.array([300.0, 1e-3, 1000.0, 20.0])  # millidarcies
DARCY, MU, LENGTH, HEIGHT, DROP = 9.869e-16, 1e-3, 0.08, 0.01, 1e5

CORE = f"""
scale = 0.01
mu = {MU}
regions.domain = {{ type = "porous", K = "{DARCY} * perm" }}
boundaries.inlet = {{ where = "x == 0", pressure = {DROP} }}
boundaries.outlet = {{ where = "x >= {LENGTH}", pressure = 0 }}
"""
BOX = 'geometry = "box"\nsize = [8, 1]\nn = 4\n'


def write_cases(folder, values):
    """A case for each source of the same layers, ``values[x, y]``."""
    np.save(folder / "perm.npy", values)
    centres = (np.argwhere(values > 0) + 0.5) / values.shape * [LENGTH, HEIGHT]
    rows = np.column_stack([centres, values.ravel()])
    np.savetxt(folder / "perm.csv", rows, delimiter=",", header="x,y,k", comments="")
    write_lattice(folder / "core.vtu", [8, 1], {"k": values})
    sources = {
        "voxels": BOX + 'data.perm.file = "perm.npy"',
        "points": BOX + 'data.perm.file = "perm.csv"',
        "own field": 'mesh = "core.vtu"\nrefine = 1\ndata.perm.field = "k"',
        "other field": BOX + 'data.perm = { file = "core.vtu", field = "k" }',
    }
    for name, source in sources.items():
        (folder / f"{name}.toml").write_text(source + CORE)
    return [folder / f"{name}.toml" for name in sources]


def effective(cases):
    flows = (quantities("darcy_stokes", case, rtol=1e-12)["flux"]["outlet"] for case in cases)
    return [flow * MU * LENGTH / (HEIGHT * DROP * DARCY) for flow in flows]


@pytest.fixture
def case(tmp_path):
    return write_cases(tmp_path, LAYERS[:, None])[0]


def test_layers_give_the_harmonic_and_the_arithmetic_mean(tmp_path, caplog):
    cases, means = [], []
    for shape, mean in (((4, 1), 1 / np.mean(1 / LAYERS)), ((1, 4), LAYERS.mean())):
        (folder := tmp_path / str(shape)).mkdir()
        cases += write_cases(folder, LAYERS.reshape(shape))
        means += [mean] * 4
    assert effective(cases) == pytest.approx(means, rel=1e-8)
    assert "detail" not in caplog.text
    assert on_ranks(2, effective, cases) == pytest.approx(means, rel=1e-8)


def test_a_segmented_scan_makes_regions_and_data_need_cover_only_theirs(tmp_path):
    """The built-in channel, drawn by a scan. The bed's K is 0 or missing in the fluid beside it."""
    np.save(tmp_path / "scan.npy", np.array([[2, 0, 0]], dtype=np.uint8))
    np.save(tmp_path / "bed.npy", np.array([[1e-3, 0]]))
    boundaries = {"1": {"pressure": 1}, "2": {"pressure": 0}}
    (tmp_path / "case.toml").write_text('geometry = "channel"\nstructured = true\nn = 4')
    regions = {"fluid": {"type": "fluid"}, "porous": {"type": "porous", "K": 1e-3}}
    drawn = quantities("darcy_stokes", tmp_path / "case.toml", regions=regions, boundaries=boundaries)
    scanned = quantities(
        "darcy_stokes",
        tmp_path / "case.toml",
        geometry="box",
        size=[2, 1.5],
        data={
            "scan": {"file": tmp_path / "scan.npy"},
            "k": {"file": tmp_path / "bed.npy", "extent": [[0, 2], [0, 1]]},
        },
        regions={"domain": {"type": "fluid"}, "bed": {"where": "scan == 2", "type": "porous", "K": "k"}},
        boundaries=boundaries,
    )
    assert scanned["flux"]["right"] == pytest.approx(drawn["flux"]["outlet"], rel=1e-7)


@pytest.mark.parametrize(
    ("command", "keys", "quantity"),
    [
        ("transport", {"nu": "1 + {}", "source": 1, "boundaries.left.value": 0}, "concentration"),
        ("stokes", {"force": [0, "{}"]}, "velocity"),
        ("maxwell", {"source": ["{}", 0]}, "field"),
        ("periodic_control", {"nu": 0.1, "period": 1, "target": "{} * cos(omega * t)"}, "state"),
    ],
)
def test_every_problem_takes_data(tmp_path, command, keys, quantity):
    np.save(tmp_path / "step.npy", [[0.0], [3.0]])
    (tmp_path / "case.toml").write_text(
        'geometry = "box"\nn = 4\nsolver = "direct"\nprobes.a = [0.3, 0.4]\ndata.d.file = "step.npy"'
    )

    def solved(text):
        given = json.loads(json.dumps(keys).replace("{}", text))
        found = quantities(command, tmp_path / "case.toml", **given)
        return found["cost"] if command == "periodic_control" else found["probes"]["a"][quantity]

    assert solved("d") == pytest.approx(solved("3 * (x > 0.5)"), rel=1e-9)
    assert np.any(solved("d"))


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        ([[1.0], [np.nan]], {}, r"data.perm: .* NaN at the index \[1, 0\]"),
        ([[1.0], [-999]], {}, r"K must be positive, but is -9.859\d*e-13 at \(0.04.*data.perm is -999"),
        (np.ones((2, 2, 2)), {}, r"shape \(2, 2, 2\), but the 2D mesh"),
        ([[1.0]], {"data.perm.extent": [[0, 0.04], [0, 0.01]]}, r"K uses data.perm at \(0.04.* do not cover"),
        ([[1.0]], {"data.perm.extent": [[0, 1]]}, "1 ranges"),
        ([[1.0]], {"data.perm.column": "k"}, "Remove 'column'"),
        ([[1.0]], {"data.perm.file": "prem.npy"}, "no such file"),
        ([[1.0]], {"data.k.field": "k"}, "built-in geometry has none"),
        ([[1.0]], {"regions.domain.K": "prem"}, "did you mean 'perm'"),
        ([[1.0]], {"boundaries.inlet": {"where": "x == 0", "flow_rate": "perm"}}, "cannot depend on"),
    ],
)
def test_faults_name_their_cause(case, values, keys, message):
    np.save(case.with_name("perm.npy"), values)
    with pytest.raises(CaseError, match=message):
        quantities("darcy_stokes", case, **keys)


def test_a_fault_that_one_rank_sees_is_raised_on_all(case):
    with pytest.raises(CaseError, match="do not cover"):
        on_ranks(2, quantities, "darcy_stokes", case, **{"data.perm.extent": [[0, 0.07], [0, 0.01]]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data.x.file": "a.npy"}, "cannot be the name of data"),
        ({"data.mu.file": "a.npy"}, "already means"),
        ({"parameters.perm": 1}, "already means"),
        ({"data.perm.file": None}, "need a 'file'"),
        ({"data.perm.extent": [[1, 0], [0, 1]]}, "must ascend"),
        ({"facets": "mf.xdmf"}, "goes with a file"),
    ],
)
def test_faulty_keys(case, keys, message):
    with pytest.raises(CaseError, match=message):
        load_case("darcy_stokes", case, **keys)


def test_a_layer_that_the_cells_miss_is_warned_of(case, caplog):
    np.save(case.with_name("perm.npy"), np.where(np.arange(640) == 321, 1e-6, 1.0)[:, None])
    load_domain(load_case("darcy_stokes", case), Context())
    assert "data.perm has detail that the mesh misses" in caplog.text


def test_an_array_in_the_order_of_an_image_is_warned_of(case, caplog):
    np.save(case.with_name("perm.npy"), np.ones((2, 16)))
    load_domain(load_case("darcy_stokes", case), Context())
    assert "transpose the array" in caplog.text


def test_whole_numbers_that_are_data_make_regions_only_as_a_last_resort(case):
    fields = {"k": np.array([[7], [8]]), "zone": np.array([[1], [2]])}

    def regions(names, *listed):
        write_lattice(case.with_name("core.vtu"), [8, 1], {name: fields[name] for name in names})
        tables = {name: {"type": "porous", "K": "perm"} for name in listed}
        settings = load_case("darcy_stokes", case.with_name("own field.toml"), regions=tables)
        return [group.label for group in load_domain(settings, Context()).regions]

    assert regions(["k"], "domain") == ["domain"]
    assert regions(["k"], "7", "8") == ["7", "8"]
    assert regions(["k", "zone"], "1", "2") == ["1", "2"]


def test_a_million_lognormal_voxels_take_few_iterations(case):
    field = np.random.default_rng(1).standard_normal((100, 100, 100))
    np.save(case.with_name("perm.npy"), 1e6 ** ((field - field.min()) / np.ptp(field)))
    keys = {"dim": 3, "size": [8, 8, 8], "n": 1, "solver": "multilevel"}
    found = quantities("darcy_stokes", case, **keys)
    assert found["iterations"] <= 100
    assert found["flux"]["inlet"] == pytest.approx(-found["flux"]["outlet"], rel=1e-7, abs=0)


def test_a_sweep_runs_again_only_when_the_data_change(case, tmp_path):
    def finished():
        run = seamflow(
            "sweep",
            "darcy_stokes",
            "--case",
            case,
            "--n",
            "4",
            "--resume",
            "--no-fields",
            "--out",
            tmp_path / "sweep",
        )
        assert run.returncode == 0, run.stderr
        return [path.stat().st_mtime_ns for path in sorted(tmp_path.glob("sweep/*/summary.json"))]

    first = finished()
    assert len(first) == 1 and finished() == first
    np.save(case.with_name("perm.npy"), 2 * LAYERS[:, None])
    assert not set(finished()) & set(first)
