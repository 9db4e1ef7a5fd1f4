import threading
import time

import numpy as np
import pytest

from rollwatch.core.records import ServiceFrame
from rollwatch.core.slices import slice_of
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.sources import SourceSettings
from rollwatch.sources.base import Ask, MetricsSource
from rollwatch.sources.with_logs import SourceWithLogs
from tests.sources.loki_server import NANO, loki_server
from tests.support.logql import RefusedError

START, DAY = 1_800_000_000, 86_400
FIRST, END = START // 60, START // 60 + 5
SERVICE, NEW, STABLE = "orders.shop", "orders-7f9c6d5b4-aaaaa", "orders-5d8b7c9f6-bbbbb"
SCOPE = {"revision": "7f9c6d5b4", "stable_revision": "5d8b7c9f6", "start": str(START)}


class Steady(MetricsSource):
    until = np.inf

    def whole_service(self, service, first, end, step_seconds, scope=None):
        values = np.where(np.arange(first, end) < self.until, 5.0, np.nan)
        return ServiceFrame(service, ("request_rate",), first, step_seconds, values[None])


@pytest.fixture
def loki():
    with loki_server(max_entries=200) as server:
        write(server, "orders-vwxzb-ccccc", [(START - 7 * DAY - 9, "INFO up")])
        write(server, STABLE, [(START - 9, "INFO up")])
        yield server


def opened(loki, metrics=None, **keys):
    settings = Settings().changed(loki={"url": loki.url, **keys})
    return SourceWithLogs({"steady": metrics or Steady(SourceSettings())}, settings)


def write(loki, pod, lines, **more):
    loki.load({"namespace": "shop", "app": "orders", "pod": pod, **more}, lines)


def each_minute(line, first=START, minutes=5, times=1):
    return [(first + 60 * at + (n + 1) / 50, line) for at in range(minutes) for n in range(times)]


def trace(at, kind="KeyError", function="total"):
    lines = ["ERROR request failed", "Traceback (most recent call last):"]
    lines += [f'  File "/app/cart.py", line 7, in {function}', "    x()", f"{kind}: token=abc"]
    return [(at + place / 10_000, line) for place, line in enumerate(lines)]


def series(frame):
    """Of the logs, by group."""
    rows = zip(frame.metrics, frame.values.tolist(), strict=True)
    return {
        (one.value if (one := slice_of(name)) else "all"): values
        for name, values in rows
        if name.startswith("logged_errors")
    }


def live(loki, scope=SCOPE, **keys):
    with opened(loki, **keys) as source:
        return series(source.live(SERVICE, FIRST, END, 60, scope))


def word(number):
    return "".join("ghjkmnpqrs"[int(digit)] for digit in f"{number:03}")


def noise(number):
    return f"ERROR {word(number)} step failed in {word(number)}"


def test_new_and_stable_pods_are_counted_apart_with_a_masked_sample(loki):
    write(
        loki, NEW, [*trace(START), *trace(START + 61), *trace(START + 62), (START + 300, "ERROR")]
    )
    write(loki, NEW, [(START + 130, "no stock for 7")], level="error")
    write(loki, NEW, [(START + 190, "no stock for 8", {"severity_text": "ERROR"})])
    for pod in (NEW, STABLE):
        write(loki, pod, each_minute("ERROR cache is slow") + each_minute("INFO no error"))
    write(loki, "billing-7f9c6d5b4-aaaaa", each_minute("ERROR of another"))
    with opened(loki) as source:
        asks = [Ask(part, SERVICE, FIRST, END, 60, SCOPE) for part in ("live", "control")]
        new, stable = source.read(asks)
        metric = 'logged_errors{message="KeyError at cart.py:total"}'
        sample = source.log_sample(SERVICE, metric)
    assert "request_rate" in new.metrics
    assert series(new) == {
        "all": [2, 3, 2, 2, 1],
        "(other)": [0] * 5,
        "KeyError at cart.py:total": [1, 2, 0, 0, 0],
        "cache is slow": [1] * 5,
        "no stock for <*>": [0, 0, 1, 1, 0],
    }
    assert series(stable)["all"] == series(stable)["cache is slow"] == [1] * 5
    assert sample == "KeyError: token=[masked] | ERROR request failed"


def test_rare_known_groups_are_not_new_though_the_history_could_not_be_read_whole(loki):
    for day in range(7):
        for number in range(60):
            write(loki, STABLE, each_minute(noise(number), START - day * DAY - 600, 10))
    long_ago = START - 5 * DAY - 40_000
    write(loki, STABLE, [*trace(long_ago), (long_ago + 9, "ERROR lease 17 was lost")])
    write(loki, STABLE, [*trace(long_ago + 20, function="pay"), *trace(long_ago + 30, "OSError")])
    for number in range(60):
        write(loki, NEW, each_minute(noise(number)))
    write(loki, NEW, [*trace(START + 5), *trace(START + 9, "OSError", "pay")])
    write(loki, NEW, [(START + 70, "ERROR lease 99 was lost"), (START + 71, "ERROR disk is gone")])
    with opened(loki) as source:
        history = series(source.history(SERVICE, FIRST, 60))
    assert np.isnan(history["all"][(long_ago - START) // 60])
    assert history["all"][-1] == 60
    assert len(history) <= 22
    assert loki.lines_sent < 2000
    found = live(loki)
    assert set(found) == {"all", "(other)", "OSError at cart.py:pay", "disk is gone"}
    assert found["all"] == [62, 62, 60, 60, 60]


def test_what_the_new_pods_wrote_before_the_start_does_not_make_it_known(loki):
    write(loki, NEW, each_minute("ERROR disk is gone", START - 180, 8))
    assert live(loki)["disk is gone"] == [1] * 5
    with opened(loki) as source:
        history = series(source.history(SERVICE, FIRST, 60))
    assert set(history) == {"all", "(other)"}
    assert sum(history["all"]) == 3


def test_a_rare_new_group_is_found_under_a_flood_and_a_new_flood_is_counted(loki):
    write(loki, STABLE, each_minute("ERROR cache is slow", START - 60, 1))
    write(loki, NEW, each_minute("ERROR cache is slow", START + 1, times=500))
    write(loki, NEW, each_minute("ERROR disk is gone"))
    assert live(loki)["disk is gone"] == [1] * 5
    write(loki, NEW, each_minute("ERROR out of handles", START + 30, times=500))
    assert live(loki)["out of handles"] == [200] * 5


def test_a_word_that_varies_is_a_value_and_one_off_lines_leave_room(loki):
    write(loki, STABLE, [(START - 99 + n, f"ERROR no cart of {word(n)}") for n in range(3)])
    write(loki, NEW, each_minute("ERROR no cart of zed"))
    write(loki, NEW, [(START + 60 * n, f"ERROR no profile of {word(n)}") for n in range(5)])
    assert set(live(loki)) == {"all", "(other)", "no profile of <*>"}
    with opened(loki) as source:
        for minute in range(30):
            at = START + 60 * minute
            write(loki, NEW, [(at + 1, noise(10 * minute + n)) for n in range(10)])
            write(loki, NEW, [(at + 2, "ERROR disk is gone")] * (minute >= 28))
            found = series(source.live(SERVICE, FIRST + minute, FIRST + minute + 1, 60, SCOPE))
    assert found["disk is gone"] == [1]
    assert len(found) < 35


def test_a_version_label_tells_pods_apart_and_with_nothing_to_go_by_there_is_no_control(loki):
    write(loki, "a", each_minute("ERROR disk is gone"), version="v2")
    write(loki, "b", each_minute("ERROR cache is slow"), version="v1")
    scope, keys = (
        SCOPE | {"revision": "v2", "stable_revision": "v1"},
        {"selector": 'app="$workload"'},
    )
    with opened(loki, version_label="version", **keys) as source:
        assert series(source.live(SERVICE, FIRST, END, 60, scope))["all"] == [1] * 5
        assert series(source.control(SERVICE, FIRST, END, 60, scope))["cache is slow"] == [1] * 5
    with opened(loki, **keys) as source:
        assert series(source.live(SERVICE, FIRST, END, 60, scope))["all"] == [2] * 5
        assert source.control(SERVICE, FIRST, END, 60, scope) is None


def test_steps_that_were_not_read_are_never_zero(loki):
    assert live(loki)["all"] == [0] * 5
    assert np.isnan(live(loki, selector='job="$service"')["all"]).all()
    loki.load({"job": SERVICE}, [(START - 600, "INFO the first line that is kept")])
    with opened(loki, selector='job="$service"') as source:
        history = series(source.history(SERVICE, FIRST, 60))["all"]
    assert (np.isnan(history[:-10]).all(), history[-10:]) == (True, [0] * 10)
    for trouble in ({"down": True}, {"authorization": "Bearer x"}, {"script": [(200, "<p>")] * 9}):
        vars(loki).update(trouble)
        with opened(loki) as source:
            source.ping()
            for frame in (
                source.live(SERVICE, FIRST, END, 60, SCOPE),
                source.history(SERVICE, FIRST, 60),
            ):
                assert frame.metrics == ("logged_errors", "request_rate")
                assert (np.isnan(frame.values[0]).all(), frame.values[1, -1]) == (True, 5)
        loki.down, loki.authorization = False, None


@pytest.mark.parametrize(("every", "silent_steps"), [(20, 1), (20, 3), (150, 3)])
def test_a_shipper_that_has_stopped_is_no_sign_that_there_are_no_errors(loki, every, silent_steps):
    stopped = START + 60 * (5 - silent_steps)
    write(loki, STABLE, [(at, "INFO served") for at in range(stopped - 1, START - 3600, -every)])
    write(loki, NEW, [(START + 1, "INFO up"), (stopped - 1, "INFO served")])
    expected = [0] * (5 - silent_steps) + [np.nan] * silent_steps
    np.testing.assert_array_equal(live(loki)["all"], expected)
    with opened(loki) as source:
        whole = series(source.whole_service(SERVICE, FIRST, END, 60))
    np.testing.assert_array_equal(whole["all"], expected)
    write(loki, NEW, [(START + 290, "INFO served")])
    assert live(loki)["all"] == [0] * 5


def test_new_pods_whose_lines_never_arrive_are_unread(loki):
    write(loki, STABLE, each_minute("INFO served", START - 600, 15))
    assert np.isnan(live(loki)["all"]).all()


def test_a_service_that_writes_only_as_it_starts_has_no_errors(loki):
    write(loki, NEW, [(START + at, "INFO starting") for at in range(30)])
    assert live(loki)["all"] == [0] * 5


def test_a_loki_that_hangs_is_left_alone_for_a_while(loki, monkeypatch):
    now = int(time.time()) // 60
    write(loki, STABLE, [(now * 60 - 200, "INFO up")])
    with opened(loki, timeout_seconds=0.2) as source:
        released = threading.Event()
        monkeypatch.setattr(loki, "answer", lambda *_: released.wait(5))
        for _ in range(8):
            assert np.isnan(source.live(SERVICE, now - 2, now, 60).values[0]).all()
        released.set()
    assert len(loki.requests) <= 4


def test_logs_do_not_hide_that_the_metrics_have_stopped(loki):
    write(loki, NEW, each_minute("ERROR disk is gone"))
    metrics = Steady(SourceSettings())
    metrics.until = FIRST + 2
    with opened(loki, metrics) as source:
        assert source.live(SERVICE, FIRST, END, 60, SCOPE).reported.tolist() == [1, 1, 0, 0, 0]


def test_a_tenant_a_token_and_a_short_longest_range():
    with loki_server(auth_enabled=True, max_query_hours=7) as loki:
        loki.authorization = "Bearer dummy"
        labels = {"namespace": "shop", "pod": STABLE}
        loki.load(labels, each_minute("ERROR cache is slow", START - 2 * DAY), tenant="team")
        with opened(loki, tenant="team", token="dummy") as source:
            assert np.nansum(series(source.history(SERVICE, FIRST, 60))["cache is slow"]) == 5
        with opened(loki, token="dummy") as source, pytest.raises(Exception, match=r"loki\.tenant"):
            source.check_logs()


def test_a_name_stays_text_in_a_query(loki):
    odd = 'a"} |= `\\.b'
    loki.load({"app": odd}, each_minute("ERROR disk is gone"))
    with opened(loki, selector='app=~"$service"') as source:
        assert series(source.live(odd, FIRST, END, 60, SCOPE))["disk is gone"] == [1] * 5


@pytest.mark.parametrize("selector", ['app="orders"', 'app="$workload"} | json', 'a="$revision"'])
def test_a_selector_must_be_matchers_that_name_the_service(selector):
    with pytest.raises(InputError, match=r"loki\.selector"):
        Settings().changed(loki={"selector": selector})


@pytest.mark.parametrize("ago", [1200, 3 * DAY])
def test_a_release_that_was_rolled_back_does_not_make_its_errors_known(loki, ago):
    """The first stable pods outlive a canary, and are then replaced by today's."""
    first, canary, at = "orders-bcdfg-aaaaa", "orders-hjklm-aaaaa", START - ago
    write(loki, first, [(at - 50, "INFO up"), (at + 400, "ERROR lease was lost")])
    write(loki, first, [(at + 700, "INFO down")])
    write(loki, canary, [*trace(at + 9), (at + 70, "ERROR disk is gone")])
    write(loki, NEW, [*trace(START), *each_minute("ERROR disk is gone")])
    write(loki, NEW, each_minute("ERROR lease was lost", START + 5))
    assert set(live(loki)) == {"all", "(other)", "disk is gone", "KeyError at cart.py:total"}


def test_while_the_past_cannot_be_searched_no_group_is_new_and_the_logs_count_as_unread(loki):
    write(loki, NEW, each_minute("ERROR disk is gone"))
    answer = loki.answer

    def without_the_store(tenants, path, form):
        if int(form["end"]) < (START - 2 * DAY) * NANO:
            raise RefusedError("failed to load chunk", 500)
        return answer(tenants, path, form)

    with opened(loki) as source:
        loki.answer = without_the_store
        found = series(source.live(SERVICE, FIRST, END, 60, SCOPE))
        assert (set(found), source.lapses) == ({"all", "(other)"}, 1)
        assert np.isnan(found["all"]).all()
        loki.answer = answer
        found = series(source.live(SERVICE, FIRST, END, 60, SCOPE))
    assert found["all"] == found["disk is gone"] == [1] * 5
