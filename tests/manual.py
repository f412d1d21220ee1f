"""Running the examples of a manual.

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
from pathlib import Path

import pytest

from tests.app.support import seamflow
from tests.support import HANG_SECONDS, ROOT, skip_if_quick

PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"(?:#|//) *([\w./-]+\.(?:toml|geo|py))\n")
APPLICATION = re.compile(
    r"^\$ (?:mpiexec -n \d+ )?(?:seamflow|scripts/run(?: --ranks \d+)?|python -m app) ([^|>#;&\n]*)",
    re.MULTILINE,
)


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


def run_examples(page, folder, skip=()):
    """``folder`` must be the working directory. Blocks in ``skip`` are at most saved."""
    environment = shell_environment(folder)
    for line, language, code in blocks(page):
        if save_if_named(code, folder).startswith("problems/") or code in skip:
            continue
        if language == "toml":
            assert tomllib.loads(code), f"{page.name}:{line} is empty"
        elif language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), {"__name__": "__main__"})
        elif language == "sh":
            skip_if_quick()
            command = ["bash", "-euo", "pipefail", "-c", code]
            run = subprocess.run(
                command, env=environment, capture_output=True, text=True, timeout=HANG_SECONDS
            )
            assert run.returncode == 0, f"{page.name}:{line}\n{code}\n{run.stdout}\n{run.stderr}"


def add_problem(page, folder):
    """Follow "Adding a problem" in a copy of ``problems``, and solve with it."""
    shutil.copytree(ROOT / "problems", folder / "problems")
    for _, _, code in blocks(page):
        save_if_named(code, folder)
    (folder / "problems/poisson/__init__.py").touch()
    entry = re.search(r"`(Problem\(.*?\))`", page.read_text(encoding="utf-8"))[1]
    with (folder / "problems/registry.py").open("a") as registry:
        registry.write(f"PROBLEMS['poisson'] = {entry}\n")
    command = [sys.executable, "-c", "from app.cli import main; main()", "poisson", "--n", "16"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    subprocess.run(command, cwd=folder, env=environment, check=True, timeout=HANG_SECONDS)
    summary = json.loads((folder / "results/poisson/summary.json").read_text())
    assert summary["probes"]["centre"]["u"] == pytest.approx(1, abs=0.01)
    assert "solution.xdmf" in summary["files"]


def check_flags(page):
    for line, language, code in blocks(page):
        for arguments in APPLICATION.findall(code.replace("\\\n", " ")) if language == "console" else ():
            run = seamflow(*shlex.split(arguments), "--help")
            assert run.returncode == 0, f"{page.name}:{line}: {run.stderr}"
