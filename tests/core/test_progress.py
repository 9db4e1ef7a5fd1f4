import io
import logging
import sys
import time

from rollwatch.core import progress


def written(monkeypatch, is_screen):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_screen})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_MESSAGES", 0)
    monkeypatch.setattr(progress, "log", logging.Logger("progress"))
    progress.log.addHandler(logging.StreamHandler())
    for item in progress.track("ab", "files read", 2):
        progress.log.warning(item)
        time.sleep(0.11 * is_screen)
    return stream.getvalue()


def test_a_terminal_gets_a_bar_that_makes_way_for_messages(monkeypatch):
    text = written(monkeypatch, is_screen=True)
    assert "[############            ] files read: 1 of 2" in text
    assert "[########################] files read: 2 of 2" in text
    left = [line.rstrip("\r").rpartition("\r")[2].strip() for line in text.split("\n")]
    assert left == ["a", "b", ""]


def test_a_log_gets_lines(monkeypatch):
    lines = written(monkeypatch, is_screen=False).splitlines()
    assert lines == ["a", "  files read: 1 of 2", "b", "  files read: 2 of 2"]
