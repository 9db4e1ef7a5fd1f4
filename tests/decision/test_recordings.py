"""The built-in judge on the test bed's real releases."""

from benchmarks.plain import report as plain
from benchmarks.releases.report import RECORDINGS, replayed, summary


def test_it_catches_the_harmful_releases_and_passes_the_harmless_ones():
    found = summary(replayed(RECORDINGS / "held-out", "built-in"))
    assert found["harmful"] + found["harmless"] >= 150
    assert found["caught"] >= 0.92
    assert found["stopped"] <= 0.02
    assert found["left_waiting"] <= 0.05


def test_with_no_mesh_it_names_the_route_pod_or_queue_from_the_file_that_init_wrote():
    found = plain.summary(plain.replayed(RECORDINGS / "plain-held-out"))
    assert found["harmful"] + found["harmless"] >= 60
    assert found["harmful_stopped_and_named"] >= 0.9 * found["harmful"]
    assert found["harmless_stopped"] <= 0.03 * found["harmless"]
