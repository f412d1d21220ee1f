"""``--check`` tells what a run will do without doing it, and ``schema`` accepts what a run accepts."""

import json
import tomllib

import jsonschema
import numpy as np
import pytest
from PIL import Image, ImageColor

from app import load_case
from app.check.drawing import _BOUNDARY_COLOURS, _REGION_COLOURS
from problems import PROBLEMS, Context
from tests.app.support import contents, seamflow, seamflow_on_each_rank
from tests.app.test_main_job import CASE, FORMAT_1
from tests.support import ROOT, on_ranks

# A slab 2 mm by 1 mm by 0.5 mm, with no groups but those that the case makes.
SLAB = """
geometry = "box"
size = [4, 2, 1]
n = 2
scale = 5e-4
K = 1e-12
regions.feed = {type = "fluid", where = "z > 2.5e-4"}
regions."bed $1$" = {type = "porous", where = "z < 2.5e-4", K = "K * (1 + 1e3 * x)"}
boundaries.port = {where = "x < 1e-9 and z > 2.5e-4", pressure = 1}
boundaries.bottom.pressure = 0
probes.middle = [1e-3, 5e-4, 2.5e-4]
lines.down = {start = [1e-3, 5e-4, 5e-4], end = [1e-3, 5e-4, 0]}
"""


def has_colour(path, colour):
    """In any shade, above the key at the foot of the picture."""
    pixels = np.array(Image.open(path).convert("RGB"), dtype=float)
    pixels, wanted = pixels[: int(0.7 * len(pixels))].reshape(-1, 3), np.array(ImageColor.getrgb(colour))
    shades = pixels @ wanted / (wanted @ wanted)
    return ((abs(pixels - shades[:, None] * wanted).max(axis=1) < 2) & (shades > 0.5)).sum() > 200


@pytest.mark.parametrize(
    ("command", "case"), [*((command, None) for command in PROBLEMS), ("transport", "reactive_filter")]
)
def test_a_preview_has_the_size_and_the_conditions_of_the_run(command, case):
    settings, stages = load_case(command, case, n=4), []
    preview = PROBLEMS[command].preview(settings, Context(on_stage=stages.append))
    assert not {"setup", "solve"} & set(stages)
    result = PROBLEMS[command].solve(settings)
    assert preview.unknowns == result.unknowns and preview.needed_bytes > 8 * result.unknowns
    conditions = {name: text.partition(". Flow: ")[0] for name, text in preview.boundaries.items()}
    assert conditions == result.boundaries
    assert all(preview.regions[group.label] for group in preview.domain.regions)


def test_a_slab_is_measured_and_drawn_on_two_ranks(tmp_path):
    (tmp_path / "slab.toml").write_text(SLAB)
    line = ["darcy_stokes", "--case", tmp_path / "slab.toml", "--check", "--out", tmp_path / "out"]
    ((run, _),) = on_ranks(2, seamflow_on_each_rank, [line])
    assert (run.returncode, run.stderr) == (0, "") and "Nothing was solved" in run.stdout
    assert sorted(contents(tmp_path / "out")) == ["check.json", "check.png"]
    found = json.loads((tmp_path / "out/check.json").read_text())
    bed, port = found["regions"]["bed $1$"], found["boundaries"]["port"]
    assert (bed["count"], port["count"]) == (192, 8)
    assert (bed["measure"], port["measure"]) == pytest.approx((5e-10, 2.5e-7), rel=1e-12, abs=0)
    assert sum(group["measure"] for group in found["boundaries"].values()) == pytest.approx(7e-6)
    assert bed["data"] == "porous; K = K * (1 + 1e3 * x) (from 1.06e-12 to 2.94e-12)"
    assert bed["data"] in run.stdout and port["data"].startswith("pressure 1")
    assert all(has_colour(tmp_path / "out/check.png", colour) for colour in _REGION_COLOURS[:2])
    assert has_colour(tmp_path / "out/check.png", _BOUNDARY_COLOURS[list(found["boundaries"]).index("port")])


def test_a_check_leaves_earlier_results_and_finds_the_faults_that_a_run_would(tmp_path):
    assert seamflow(*CASE, "--no-fields", "--out", tmp_path).returncode == 0
    before = contents(tmp_path)
    for fault, message in (
        ("boundaries.lidd.slip=true", "Did you mean 'lid'"),
        ("regions.porous=", "what fills the region 'porous'"),
        ("regions.porous.K=y", "must be positive"),
        ("boundaries.inlet.pressure=drip", "drop"),
        ("probes.centre=[1,1]", "outside the mesh"),
    ):
        run = seamflow(*CASE, "--set", fault, "--check", "--out", tmp_path)
        assert run.returncode == 2 and message in run.stderr
    assert contents(tmp_path) == before
    assert "K = 1e-09" in seamflow(*CASE, "--K", "1e-9", "--check", "--out", tmp_path).stdout
    after = contents(tmp_path)
    assert after.keys() - before.keys() == {"check.json", "check.png"} and before.items() <= after.items()


def test_a_check_warns_of_a_solve_that_will_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("problems.toolkit.case.memory._free", lambda: 3_000_000)
    run = seamflow("stokes", "--check", "--no-fields", "--out", tmp_path)
    assert run.returncode == 0 and "GB of memory" in run.stderr


def validator(command):
    schema = json.loads(seamflow("schema", command).stdout)
    kind = jsonschema.validators.validator_for(schema)
    kind.check_schema(schema)
    return kind(schema)


@pytest.mark.parametrize("command", PROBLEMS)
def test_the_schema_accepts_every_case_that_comes_with_seamflow(command):
    paths, checker = list(PROBLEMS[command].cases.values()), validator(command)
    if command == "darcy_stokes":
        paths += [FORMAT_1 / "case.toml", *ROOT.glob("examples/*.toml")]
        checker.validate(tomllib.loads(SLAB))
    for path in paths:
        checker.validate(tomllib.loads(path.read_text(encoding="utf-8")))
    assert "null" not in json.dumps(checker.schema)


@pytest.mark.parametrize(
    "text",
    [
        "alhpa = 1",
        "mu = -1",
        "solver = 'fast'",
        "regions.a.type = 'pourous'",
        "lines.a.start = [0, 0]",
        "dim3.probes.a = 1",
        "data.k = {file = 'k.npy', extent = [[0, 'far']]}",
    ],
)
def test_the_schema_refuses_a_wrong_key_or_value(text):
    assert not validator("darcy_stokes").is_valid(tomllib.loads(text))
