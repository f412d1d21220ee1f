"""The manual's examples run, its commands exist and its links lead somewhere."""

import re
from importlib import import_module

import pytest

from tests.manual import BLOCK, PAGES, add_problem, check_flags, run_examples
from tests.support import ROOT

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page, tmp_path)


def test_a_problem_is_added_as_the_manual_says(tmp_path):
    add_problem(ROOT / "docs/architecture.md", tmp_path)


@pytest.mark.parametrize("package", ["app", "meshes", "problems", "solvers"])
def test_every_public_name_loads_and_is_listed(package):
    module, text = import_module(package), (ROOT / "docs/library.md").read_text(encoding="utf-8")
    listed = re.findall(rf"`(?:{package}\.)?(\w+)", text)
    assert [name for name in module.__all__ if name not in listed or not getattr(module, name).__doc__] == []


@each_page
def test_slow_commands_have_real_flags(page):
    check_flags(page)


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
