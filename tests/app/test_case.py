"""Case files as people write them, and the messages for those that cannot be read."""

import json
import tomllib
import unicodedata
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app import load_case
from app.case_text import MAX_BYTES, parse_toml, parse_value
from app.run import case_of
from problems import PROBLEMS, CaseError

CLEAN = """\
# Café filter
mesh = "maillages/new filtré.msh"
mu = 1e-3
degree = 2

[boundaries."entrée"]
velocity = [-0.5, 0]

[probes]
centre = [-0.25, 5.0]
"""
BUILT_IN = [(problem.name, case) for problem in PROBLEMS.values() for case in problem.cases]


@pytest.fixture
def load(tmp_path):
    folder = tmp_path / "mes cas d'été"
    (folder / "maillages").mkdir(parents=True)
    (folder / "maillages/new filtré.msh").touch()

    def load(content, **overrides):
        (folder / "case.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_case("stokes", folder / "case.toml", **overrides)

    return load


def test_a_clean_case(load):
    settings = load(CLEAN)
    assert settings.mesh.is_file()
    assert (settings.mu, settings.probes) == (1e-3, {"centre": (-0.25, 5.0)})
    assert settings.boundaries["entrée"].velocity == (-0.5, 0.0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings(load, encoding, line_end):
    assert load(CLEAN.replace("\n", line_end).encode(encoding)) == load(CLEAN)


def test_a_guessed_code_page_is_warned_of_where_it_matters(load, caplog):
    assert load(b"# 20 \xb0C\n" + CLEAN.encode()) == load(CLEAN)
    assert not caplog.text
    load(CLEAN.encode("cp1252"))
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("maillages/", "maillages\\"),
        ("maillages/", "maillages\\\\"),
        ("maillages/", "C:\\Users\\user\\maillages\\"),
        ("new filtré.msh", "New Filtré.MSH"),
        ("filtré.msh", unicodedata.normalize("NFD", "filtré.msh")),
        ('"maillages/new filtré.msh"', "\u201cmaillages/new filtré.msh\u201d"),
        ('"entrée"', "entrée"),
        ("1e-3", '"1e-3"'),
        ("1e-3", "1e\u22123"),
        ("1e-3", '"1e\u22123"'),
        ("1e-3", "1.E-3"),
        ("1e-3", ".001"),
        ("= 2", '= "2"'),
        ("= 2", '= 2\nformat = "1"'),
        ("-0.5", '"\u22120.5"'),
        ("-0.25", '"\u22120.25"'),
        ("-0.25", "\u2212.25"),
        ("5.0", "5."),
        (" = ", "\u00a0=\u00a0"),
    ],
)
def test_spellings(load, clean, typed):
    assert load(CLEAN.replace(clean, typed)) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("1e-3", "0,001", "line 3.*decimal comma"),
        ("1e-3", '"0,001"', "'mu' is '0,001'.*decimal comma"),
        ("-0.5", "-0,5", "'0,5'.*decimal comma"),
        ("-0.5", '"-0,5"', r"velocity\[0\].*decimal comma"),
        ("-0.5", "4 * y", "line 7.*in quotes"),
        ("1e-3", "1e-3 Pa s", "leave out units"),
        ("1e-3", "-1", "'mu' must be greater than 0, but is -1"),
        ("1e-3", "nan", "'mu' must be a finite number"),
        ("1e-3", "true", "'mu' must be a number"),
        ("= 2", "= 2.5", "'degree' must be a whole number"),
        ("= 2", "= 2\ndegree = 3", "line 5.*once"),
        ("= 2", "= 2\nformat = 2", "'format' must be 1"),
        ("degree", "degre", "Unknown key 'degre'. Did you mean 'degree'"),
        ("mu", "MU", "Did you mean 'mu'"),
        ("velocity", "velocty", "'boundaries.entrée.velocty'. Did you mean 'velocity'"),
        ("[probes]", "rtol = 1e-6\n[probes]", "above the first"),
        ("[probes]", "[probes]\nrtol = 1e-6", "above the first"),
        ("[probes]", "[dim3]\ndegre = 2\n[probes]", "Unknown key 'dim3.degre'"),
        ('[boundaries."entrée"]', "[boundaries]", "'boundaries.velocity' must be a table"),
        ("-0.5", '"9**9**9"', r"velocity\[0\]"),
        ("-0.5", "'__import__(\"os\")'", r"velocity\[0\]"),
        pytest.param("1e-3", "[" * 5000 + "]" * 5000, "nests", id="deep list"),
        pytest.param("mu", "a." * 5000 + "b", "nests", id="deep key"),
        pytest.param("1e-3", "9" * 5000, "too long", id="long number"),
        pytest.param("# ", "#" * MAX_BYTES, "limit for a case file", id="large file"),
        pytest.param(CLEAN, "$MeshFormat\n4.1 0 8", "is a mesh.*--mesh", id="mesh"),
        pytest.param(CLEAN, "PK\x03\x04\0\0", "not a text file", id="zip"),
        pytest.param(CLEAN, "", "empty", id="empty"),
        pytest.param(CLEAN, '{"mu": 1}', "not a run's summary", id="json"),
    ],
)
def test_faults_are_named(load, clean, typed, message):
    with pytest.raises(CaseError, match=message):
        load(CLEAN.replace(clean, typed))


def test_overrides(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = load(
        CLEAN, mesh="other.msh", probes=None, **{"boundaries.ENTRÉE.velocity": [1, 2], "parameters.'a'": 3}
    )
    assert settings.mesh == tmp_path / "other.msh"
    assert (settings.probes, settings.parameters) == ({}, {"a": 3})
    assert settings.boundaries["entrée"].velocity == (1, 2)
    assert load_case("stokes", mesh="other.msh").geometry is None
    with pytest.raises(CaseError, match="'n' applies to built-in"):
        load_case("stokes", n=4, mesh="other.msh")
    assert load(CLEAN, Re=10).viscosity == 0.1
    with pytest.raises(CaseError, match="'mu' and 'Re'"):
        load(CLEAN, mu=1, Re=10)
    with pytest.raises(CaseError, match="Did you mean 'centre'"):
        load(CLEAN, **{"probes.center": None})
    with pytest.raises(CaseError, match="Did you mean 'cavity'"):
        load_case("stokes", "cavty")


def test_dim3_applies_in_3d_only(load):
    text = 'geometry = "box"\nn = 9\nprobes = {a = [1, 2]}\n[dim3]\nn = 3\nprobes = {a = [1, 2, 3]}'
    assert (load(text).n, load(text, dim=3).n, load(text, dim=3, n=5).n) == (9, 3, 5)
    assert load(f"dim = 3\n{text}").probes == {"a": (1, 2, 3)}


def test_a_case_inside_a_case(tmp_path):
    (tmp_path / "flow").mkdir()
    (tmp_path / "flow/case.toml").write_text('mesh = "m.msh"\nmu = 2\n[regions.a]\ntype = "fluid"')
    (tmp_path / "solute.toml").write_text('flow = "flow/case.toml"\nnu = 1')
    flow = load_case("transport", tmp_path / "solute.toml", **{"flow.mu": 3}).flow
    assert (flow.mesh, flow.mu) == (tmp_path / "flow/m.msh", 3)


@pytest.mark.parametrize(("command", "case"), BUILT_IN)
def test_built_in_cases_come_back_from_a_summary(tmp_path, command, case):
    settings = load_case(command, case)
    assert settings.description
    (tmp_path / "s.json").write_text(json.dumps({"format": 1, "problem": command, "case": case_of(settings)}))
    assert load_case(command, tmp_path / "s.json") == settings
    text = PROBLEMS[command].cases[case].read_text()
    assert parse_toml(text, case) == tomllib.loads(text)


def test_format_1_files_are_still_read():
    folder = Path(__file__).parent / "format_1"
    settings = load_case("darcy_stokes", folder / "case.toml")
    assert (settings.mu, settings.regions["porous"].K) == (1e-3, 1e-12)
    assert load_case("darcy_stokes", folder / "summary.json") == settings


names = st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]), max_size=8)
values = st.recursive(
    st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.booleans() | names,
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@given(st.dictionaries(names, values, max_size=4))
def test_repairs_leave_valid_toml_as_it_is(table):
    text = "".join(
        f"{json.dumps(k, ensure_ascii=False)} = {json.dumps(v, ensure_ascii=False)}\n"
        for k, v in table.items()
    )
    assert parse_toml(text, "case") == table


@given(
    st.lists(st.sampled_from([*"[]{}=\"'\\\n#.,- a1é\u201c\u201d\u2212\0", '"""', "e5"]), max_size=25).map(
        "".join
    )
)
def test_any_text_is_read_or_refused(text):
    with suppress(CaseError):
        assert isinstance(parse_toml(text, "case"), dict)
    with suppress(CaseError):
        assert parse_value(text) is not None


@pytest.mark.parametrize("command", PROBLEMS)
def test_a_parameter_cannot_hide_another_name_or_lack_a_spelling(command):
    for name in ("x", "t", "pi", "exp", "ln", "inf", "lambda", "inlet speed", "\N{GREEK SMALL LETTER MU}"):
        with pytest.raises(CaseError, match=f"'{name}' cannot be the name of a parameter"):
            load_case(command, parameters={name: 1})


EXPRESSION_KEYS = {
    "darcy_stokes": {"mu", "alpha", "K"},
    "transport": {"nu", "c0"},
    "periodic_control": {"nu", "omega", "period"},
    "stokes": {"mu"},
    "navier_stokes": {"mu"},
    "maxwell": {"Rem"},
    "spline_stokes": set(),
}


@pytest.mark.parametrize("command", PROBLEMS)
def test_a_parameter_cannot_hide_a_key_that_expressions_use(command):
    cases = [load_case(command, case) for case in PROBLEMS[command].cases]
    known = {name for case in cases for name in case.constants.keys() - case.parameters.keys()}
    known -= {"rho"}  # newer than the release, so a parameter may have this name
    assert known == EXPRESSION_KEYS[command]
    for name in known:
        with pytest.raises(CaseError, match=f"parameter '{name}' would hide"):
            load_case(command, parameters={name: 1})
