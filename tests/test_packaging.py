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
        path
        for package in ("app", "meshes", "problems", "ranks", "solvers")
        for path in (ROOT / package).rglob("*.*")
    ]
    assert [path for path in files if not any(fnmatch(path, f"*/{pattern}") for pattern in patterns)] == []


def test_a_checkout_runs_its_own_packages_and_not_those_of_another(tmp_path):
    (tmp_path / "problems.py").write_text("raise SystemExit(9)")
    assert run_app("--version", cwd=ROOT, env={"PYTHONPATH": str(tmp_path)}).returncode == 0


def write_program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def checkout(tmp_path):
    """The scripts and the files that they read, with ``scripts/run`` behind a link."""
    folder = tmp_path / "my checkout"
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    for name in ("pyproject.toml", "constraints.txt", "environment.yml"):
        shutil.copy(ROOT / name, folder)
    (tmp_path / "link").symlink_to(folder / "scripts/run")
    return folder


def run_link(checkout, *arguments, **variables):
    environment = {"PATH": f"{checkout.parent / 'bin'}:/usr/bin:/bin", **variables}
    return subprocess.run(
        ["bash", "link", *arguments], cwd=checkout.parent, env=environment, capture_output=True, text=True
    )


@pytest.fixture
def run(checkout):
    """``scripts/run`` in a checkout whose programs only print how they were called."""
    for name in (".venv/bin/seamflow", ".venv/bin/mpiexec", "scripts/setup"):
        write_program(checkout / name, 'printf "%s|" "${0##*/}" "$@"')
    return lambda *arguments: run_link(checkout, *arguments, SEAMFLOW_BUILD="wheel")


@pytest.mark.parametrize("on_request", [False, True])
def test_conda_serves_another_platform_or_a_request_and_is_set_up_once(checkout, tmp_path, on_request):
    made = tmp_path / "made"
    write_program(made / "bin/python", "true")
    write_program(made / "bin/seamflow", 'echo "$CC $*"')
    write_program(made / "etc/conda/activate.d/compiler.sh", "export CC=$CONDA_PREFIX/cc$UNSET")
    (made / "conda-meta").mkdir()
    write_program(
        tmp_path / "bin/micromamba",
        f'[ $3 = --help ] && exit; echo "$1 $2" >>"{tmp_path}/calls"; cp -r "{made}" "$6"',
    )
    if not on_request:
        write_program(tmp_path / "bin/uname", "echo Darwin arm64")
    variables = {"SEAMFLOW_BUILD": "conda"} if on_request else {}

    def calls_after_a_run():
        process = run_link(checkout, "stokes", **variables)
        assert process.stdout == f"{checkout}/.venv-conda/cc stokes\n", process.stderr
        return (tmp_path / "calls").read_text().count("env create")

    assert [calls_after_a_run(), calls_after_a_run()] == [1, 1]
    (checkout / "environment.yml").write_text("changed")
    assert calls_after_a_run() == 2 and not (checkout / ".venv").exists()


def test_a_build_that_cannot_be_had_is_explained(checkout, tmp_path):
    write_program(tmp_path / "bin/uname", "echo Linux aarch64")
    write_program(tmp_path / "bin/micromamba", "exit 1")
    for build, message in (("", "micromamba failed"), ("wheel", "x86-64"), ("pip", "wheel or conda")):
        process = run_link(checkout, "stokes", SEAMFLOW_BUILD=build)
        assert process.returncode and message in process.stderr and not process.stdout


def test_run_passes_arguments_on_and_takes_ranks_anywhere(run):
    assert run("stokes", "--out", "a b").stdout == "setup|seamflow|stokes|--out|a b|"
    for arguments in (["--ranks", "3", "stokes"], ["stokes", "--ranks=3"]):
        assert re.fullmatch(r"setup\|mpiexec\|-n\|3\|.*/bin/seamflow\|stokes\|", run(*arguments).stdout)


@pytest.mark.parametrize("arguments", [["--ranks"], ["--ranks", "0"], ["--ranks", "stokes"]])
def test_run_refuses_a_bad_number_of_ranks(run, arguments):
    process = run(*arguments)
    assert (process.returncode, process.stdout) == (2, "")
    assert "--ranks takes" in process.stderr
