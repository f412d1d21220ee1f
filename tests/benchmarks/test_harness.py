"""The benchmarks' bookkeeping."""

import re

from benchmarks.harness import Figure, Measurement, measure, report, speedup


def contender(seconds):
    return {"stages": {"compile": 100.0, "setup": seconds, "solve": 1.0}, "unknowns": 1234}


def test_a_speedup_is_shown_and_only_unequal_results_fail(capsys):
    fast = measure("fast", contender, 1.0)
    slow = Measurement(label="slow", ranks=1, stages={"solve": 6.0}, peak_mb=1.0)
    assert fast.seconds == 2.0
    assert fast.peak_mb > 10
    assert report("Title", [fast, slow], [speedup(fast, slow), Figure("difference", 1e-7, 1e-6)]) == 0
    assert re.search(r"speed-up of fast over slow *\| *3 ", capsys.readouterr().out)
    for difference in (1e-5, float("nan")):
        assert report("Title", [fast, slow], [Figure("difference", difference, 1e-6)]) == 1
        assert "disagree" in capsys.readouterr().out
