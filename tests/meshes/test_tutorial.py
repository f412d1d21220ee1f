"""The tutorial shows the files in examples/, and the figures that they give."""

import pytest

from tests.support import ROOT, quantities

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["flow_cell.geo", "flow_cell.toml"])
def test_the_page_shows_the_example(name):
    assert (ROOT / "examples" / name).read_text(encoding="utf-8") in PAGE


def test_the_page_quotes_the_results():
    found = quantities("darcy_stokes", ROOT / "examples" / "flow_cell.toml")
    assert f"`flux.outlet` | {found['flux']['outlet']:.2g} |" in PAGE
    assert f"`probes.upstream.pressure` | {found['probes']['upstream']['pressure']:.3g} |" in PAGE
    assert f"`probes.in_biofilm.velocity` | {found['probes']['in_biofilm']['velocity'][0]:.2g} |" in PAGE
