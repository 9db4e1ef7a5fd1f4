import io
import sys

from rollwatch.core import progress


def test_a_terminal_gets_a_bar_that_makes_way_for_messages(monkeypatch):
    monkeypatch.setattr(sys, "stderr", type("Screen", (io.StringIO,), {"isatty": lambda _: True})())
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_BARS", 0)
    monkeypatch.setattr(progress.log, "handlers", [progress.Terminal()])
    monkeypatch.setattr(progress.log, "propagate", False)
    for item in progress.track("ab", "files read", 2):
        progress.log.warning(item)
    assert sys.stderr.getvalue().split("\r\x1b[K")[1:] == [
        "a\n",
        "  [############............] files read: 1 of 2",
        "b\n",
        "  [########################] files read: 2 of 2",
        "",
    ]
