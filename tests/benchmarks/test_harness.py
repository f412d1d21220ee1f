"""The benchmarks' bookkeeping."""

from benchmarks.harness import Measurement, measure, report, speedup


def contender(seconds):
    return {"stages": {"compile": 100.0, "setup": seconds, "solve": 1.0}, "unknowns": 1234}


def test_a_missed_target_is_shown_and_fails(capsys):
    fast = measure("fast", contender, 1.0)
    slow = Measurement(label="slow", ranks=1, stages={"solve": 6.0}, peak_mb=1.0)
    assert fast.seconds == 2.0
    assert fast.peak_mb > 10
    assert report("Title", [fast, slow], [speedup(fast, slow, at_least=3)]) == 0
    assert report("Title", [fast, slow], [speedup(fast, slow, at_least=4)]) == 1
    assert capsys.readouterr().out.count("MISSED") == 1
