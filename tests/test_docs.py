"""The manual's examples run, its commands exist and its links lead somewhere.

A page's blocks run in order in one scratch folder. A ``python`` or ``sh`` block is run. A block whose first
line is a comment with a file name is saved under that name; those in ``problems/`` have a test of their own.
The commands of a ``console`` block are too slow to run, so only their flags are checked.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

from tests.app.support import seamflow
from tests.support import HANG_SECONDS, ROOT

PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"(?:#|//) *([\w./-]+\.(?:toml|geo|py))\n")
APPLICATION = re.compile(
    r"^\$ (?:mpiexec -n \d+ )?(?:seamflow|scripts/run(?: --ranks \d+)?|python -m app) ([^|>#;&\n]*)",
    re.MULTILINE,
)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """The line, the language and the text of each fenced block."""
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        yield text.count("\n", 0, match.start()) + 1, match[2], textwrap.dedent(match[3])


def save_if_named(code, folder):
    """Returns the name, or an empty text."""
    if not (match := FILE_NAME.match(code)):
        return ""
    (folder / match[1]).parent.mkdir(parents=True, exist_ok=True)
    (folder / match[1]).write_text(code, encoding="utf-8")
    return match[1]


def shell_environment(folder):
    """Puts this checkout's application on the path as ``seamflow``, and at ``scripts/run``."""
    (folder / "scripts").mkdir()
    for name in ("run", "seamflow"):
        launcher = folder / "scripts" / name
        launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m app "$@"\n')
        launcher.chmod(0o755)
    path = os.pathsep.join([str(folder / "scripts"), str(Path(sys.executable).parent), os.environ["PATH"]])
    return {**os.environ, "PATH": path, "PYTHONPATH": str(ROOT)}


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    environment = shell_environment(tmp_path)
    for line, language, code in blocks(page):
        if save_if_named(code, tmp_path).startswith("problems/"):
            continue
        if language == "toml":
            assert tomllib.loads(code), f"{page.name}:{line} is empty"
        elif language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), {"__name__": "__main__"})
        elif language == "sh":
            command = ["bash", "-euo", "pipefail", "-c", code]
            run = subprocess.run(
                command, env=environment, capture_output=True, text=True, timeout=HANG_SECONDS
            )
            assert run.returncode == 0, f"{page.name}:{line}\n{code}\n{run.stdout}\n{run.stderr}"


def test_a_problem_is_added_as_the_manual_says(tmp_path):
    page = ROOT / "docs/architecture.md"
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    for _, _, code in blocks(page):
        save_if_named(code, tmp_path)
    (tmp_path / "problems/poisson/__init__.py").touch()
    entry = re.search(r"`(Problem\(.*?\))`", page.read_text(encoding="utf-8"))[1]
    with (tmp_path / "problems/registry.py").open("a") as registry:
        registry.write(f"PROBLEMS['poisson'] = {entry}\n")
    command = [sys.executable, "-c", "from app.cli import main; main()", "poisson", "--n", "16"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=HANG_SECONDS)
    summary = json.loads((tmp_path / "results/poisson/summary.json").read_text())
    assert summary["probes"]["centre"]["u"] == pytest.approx(1, abs=0.01)
    assert "solution.xdmf" in summary["files"]


@pytest.mark.parametrize("package", ["app", "meshes", "problems", "solvers"])
def test_every_public_name_loads_and_is_listed(package):
    module, text = import_module(package), (ROOT / "docs/library.md").read_text(encoding="utf-8")
    listed = re.findall(rf"`(?:{package}\.)?(\w+)", text)
    assert [name for name in module.__all__ if name not in listed or not getattr(module, name).__doc__] == []


@each_page
def test_slow_commands_have_real_flags(page):
    for line, language, code in blocks(page):
        for arguments in APPLICATION.findall(code.replace("\\\n", " ")) if language == "console" else ():
            run = seamflow(*shlex.split(arguments), "--help")
            assert run.returncode == 0, f"{page.name}:{line}: {run.stderr}"


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\((?!\w+:)([^) ]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), f"{page.name} links to {link}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
                link
            )
