"""The files that describe an installation agree with one another, and the scripts pass their arguments on."""

import re
import shutil
import subprocess
import tomllib
from fnmatch import fnmatch

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT, run_app

CONFIGURATION = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = CONFIGURATION["project"]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_every_dependency_has_a_pin_that_satisfies_it():
    pins = {canonicalize_name(n): v for n, v in re.findall(r"^(\S+)==(\S+)$", read("constraints.txt"), re.M)}
    for requirement in map(Requirement, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_routes_without_the_wheel_name_every_other_dependency():
    by_hand = re.search(r"pip install baryrat.*", read("docs/install.md"))[0].split()
    for name in {Requirement(line).name for line in PROJECT["dependencies"]} - {"dolfinx-solver-real"}:
        assert name in read("environment.yml")
        assert name in [*by_hand, "numpy"]


def test_the_image_and_the_manual_name_the_libraries_that_setup_installs():
    packages = re.findall(r"\.so\.\d:([\w-]+)", read("scripts/setup"))
    assert packages
    for name in ("docker/Dockerfile", "docs/install.md"):
        assert set(packages) <= set(read(name).split())


def test_the_citation_has_the_version_and_the_licence():
    assert f"\nversion: {PROJECT['version']}\nlicense: {PROJECT['license']}\n" in read("CITATION.cff")


def test_every_data_file_goes_into_the_wheel():
    patterns = ["*.py", "*.pyc", *CONFIGURATION["tool"]["setuptools"]["package-data"]["*"]]
    files = [
        path for package in ("app", "meshes", "problems", "solvers") for path in (ROOT / package).rglob("*.*")
    ]
    assert [path for path in files if not any(fnmatch(path, f"*/{pattern}") for pattern in patterns)] == []


def test_a_checkout_runs_its_own_packages_and_not_those_of_another(tmp_path):
    (tmp_path / "problems.py").write_text("raise SystemExit(9)")
    assert run_app("--version", cwd=ROOT, env={"PYTHONPATH": str(tmp_path)}).returncode == 0


@pytest.fixture
def run(tmp_path):
    """``scripts/run`` behind a link, in a checkout whose programs only print how they were called."""
    checkout = tmp_path / "my checkout"
    for name in (".venv/bin/seamflow", ".venv/bin/mpiexec", "scripts/setup"):
        program = checkout / name
        program.parent.mkdir(parents=True, exist_ok=True)
        program.write_text('#!/bin/sh\nprintf "%s|" "${0##*/}" "$@"\n')
        program.chmod(0o755)
    (tmp_path / "link").symlink_to(shutil.copy(ROOT / "scripts/run", checkout / "scripts"))
    return lambda *arguments: subprocess.run(
        ["bash", "link", *arguments], cwd=tmp_path, capture_output=True, text=True
    )


def test_run_passes_arguments_on_and_takes_ranks_anywhere(run):
    assert run("stokes", "--out", "a b").stdout == "setup|seamflow|stokes|--out|a b|"
    for arguments in (["--ranks", "3", "stokes"], ["stokes", "--ranks=3"]):
        assert re.fullmatch(r"setup\|mpiexec\|-n\|3\|.*/bin/seamflow\|stokes\|", run(*arguments).stdout)


@pytest.mark.parametrize("arguments", [["--ranks"], ["--ranks", "0"], ["--ranks", "stokes"]])
def test_run_refuses_a_bad_number_of_ranks(run, arguments):
    process = run(*arguments)
    assert (process.returncode, process.stdout) == (2, "")
    assert "--ranks takes" in process.stderr
