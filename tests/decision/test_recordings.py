"""The built-in judge on the test bed's real releases."""

from benchmarks.releases.report import RECORDINGS, replayed, summary


def test_it_catches_the_harmful_releases_and_passes_the_harmless_ones():
    found = summary(replayed(RECORDINGS / "held-out", "built-in"))
    assert found["harmful"] + found["harmless"] >= 150
    assert found["caught"] >= 0.92
    assert found["stopped"] <= 0.02
    assert found["left_waiting"] <= 0.05
