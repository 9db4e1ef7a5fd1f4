"""A source whose samples come late, polled step by step on a clock that the test moves."""

import time

import numpy as np
import pytest

from rollwatch.errors import UnavailableError
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.gaps import HOLD_STEPS
from rollwatch.service.deployments.opening import Opening
from rollwatch.service.runtime.pasts import Pasts
from rollwatch.service.runtime.reading import SWEEP_STEPS, Reader
from rollwatch.settings import Settings
from rollwatch.sources.base import MetricsSource, ServiceFrame, SourceSettings
from rollwatch.sources.catalog import open_source
from rollwatch.sources.mixed import MixedSource
from rollwatch.store import histories, modes
from rollwatch.store.database import open_database
from rollwatch.store.watches import Watch

START = 30_000_000
METRICS = ("error_rate", "latency_ms", "request_rate")
ERRORS = 0
CANARY = {"revision": "new", "stable_revision": "old"}


class LateSource(MetricsSource):
    """Steps count from `START`. In `failing` ones, the new pods fail half of their requests."""

    def __init__(self):
        super().__init__(SourceSettings(history_days=0.25))
        self.failing, self.asked = (), []
        self.catch_up()

    def catch_up(self):
        self.missing, self.rows, self.parts = (), slice(None), ("whole", "live", "control")

    def _frame(self, part, service, first, end):
        steps = np.arange(first, end) - START
        self.asked.append((part, first - START, end - START))
        values = np.array([[0.001], [100], [50]]) * (1 + 0.01 * np.sin(steps * steps))
        if part == "live":
            values[ERRORS, np.isin(steps, self.failing)] = 0.5
        if part in self.parts:
            values[self.rows, np.isin(steps, self.missing)] = np.nan
        return ServiceFrame(service, METRICS, first, 60, values)

    def whole_service(self, service, first, end, step_seconds, scope=None):
        return self._frame("whole", service, first, end)

    def live(self, service, first, end, step_seconds, scope=None):
        return self._frame("live", service, first, end)

    def control(self, service, first, end, step_seconds, scope=None):
        return self._frame("control", service, first, end) if "stable_revision" in scope else None


class Installation:
    def __init__(self, settings, database):
        self.source, self.step, self.ids = LateSource(), 0, []
        self._settings, self.database = settings, database
        modes.set_mode(database, "fleet", None, "enforce", "test", "")

    def now(self):
        return (START + self.step) * 60 + 31.0

    def restart(self):
        self.engine = Engine(self._settings, self.database)
        self.engine.poller = self
        self.engine.fleet.follow_lake()
        self.reader = Reader(self.engine, None, self.source)

    def poll_first(self, record):
        pass

    def open(self, id="d", scope=CANARY):
        self.ids.append(id)
        self.engine.open(Opening(id, ["shop"], (START + self.step) * 60, 60, scope=scope))

    def run(self, steps):
        """What the newest rollout is told after each step."""
        actions = []
        for _ in range(steps):
            self.step += 1
            record = self.engine.find(self.ids[-1])
            with_history = self.reader.wants_history(record, self.now())
            self.reader.commit(self.reader.read([record], with_history))
            actions.append(self.engine.verdict(record.id).action)
        return actions

    def holes_in_history(self):
        strips = histories.of(self.database, self.engine.find(self.ids[-1]))
        known = {
            (strip.metric, strip.start // 60 + place)
            for strip in strips
            for place in np.flatnonzero(np.isfinite(strip.values))
        }
        end = self.engine.find(self.ids[-1]).begins // 60
        wanted = {(metric, slot) for metric in METRICS for slot in range(end - 360, end)}
        return {slot - START for _, slot in wanted - known}


@pytest.fixture
def site(tmp_path, monkeypatch):
    settings = Settings(home=tmp_path).changed(
        sources={"toy": {}}, service={"on_deadline": "rollback"}
    )
    with open_database(settings) as database:
        site = Installation(settings, database)
        monkeypatch.setattr(time, "time", site.now)
        site.restart()
        yield site


@pytest.mark.parametrize("scope", [CANARY, {}], ids=["canary", "whole service"])
@pytest.mark.parametrize("rows", [slice(None), ERRORS], ids=["all metrics", "one metric"])
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("harmful", [True, False])
def test_steps_that_arrive_eight_minutes_late_are_judged(site, scope, rows, restarts, harmful):
    source = site.source
    source.missing, source.rows, source.failing = range(2, 10), rows, range(2, 6) if harmful else ()
    site.open(scope=scope)
    assert site.run(10)[5:] == ["wait"] * 5
    source.catch_up()
    if restarts:
        site.restart()
    assert site.run(1) == ["rollback" if harmful else "pass"]
    assert site.engine.verdict("d").steps == 11


@pytest.mark.parametrize("rows", [slice(None), ERRORS], ids=["all metrics", "one metric"])
def test_nothing_passes_while_a_backlog_may_follow_the_new_samples(site, rows):
    site.source.missing, site.source.rows, site.source.failing = range(6, 10), rows, range(6, 10)
    site.open()
    assert site.run(17)[8:] == ["wait"] * 9
    assert "they may still arrive" in site.engine.verdict("d").reason
    site.source.catch_up()
    assert site.run(1) == ["rollback"]


def test_a_rollout_that_is_finished_over_a_gap_does_not_end_healthy(site):
    site.source.missing = range(6, 10)
    site.open()
    site.run(14)
    assert site.engine.finish("d").verdict == "waiting"


def test_a_gap_that_never_fills_holds_for_a_while_and_runs_down_no_deadline(site):
    site.source.missing = range(6, 18)
    site.open(scope={})
    assert site.run(18 + HOLD_STEPS)[8:] == ["wait"] * (9 + HOLD_STEPS) + ["pass"]
    site.run(62)
    site.source.asked.clear()
    site.run(1)
    assert site.source.asked == [("live", site.step - 3, site.step)]


def test_new_pods_that_start_late_are_not_held(site):
    site.source.missing, site.source.parts = range(5), ("live",)
    site.open()
    assert site.run(11)[-1] == "pass"


def test_a_series_that_is_sparse_by_nature_holds_nothing(site):
    site.source.missing = [step for step in range(-360, 60) if step % 8 < 3]
    site.source.rows = ERRORS
    site.open()
    assert site.run(30)[12:] == ["pass"] * 18


@pytest.mark.parametrize("harmful", [True, False])
def test_a_source_that_is_behind_is_an_outage_and_all_of_its_backlog_is_read(site, harmful):
    site.source.missing, site.source.failing = range(2, 72), range(2, 6) if harmful else ()
    site.open()
    assert site.run(40)[4:] == ["wait"] * 36
    said = site.engine.verdict("d")
    assert said.outage and "no values of shop since" in said.reason
    assert site.run(32) == ["wait"] * 32
    site.source.catch_up()
    assert site.run(1) == ["rollback" if harmful else "pass"]


@pytest.mark.parametrize("arrives", [True, False])
def test_the_new_pods_backlog_may_come_after_the_stable_ones(site, arrives):
    site.source.missing = range(12, 99)
    site.open()
    assert site.run(20)[-1] == "wait"
    site.source.parts = ("live",)
    assert site.run(5) == ["wait"] * 5
    assert "catching up" in site.engine.verdict("d").reason
    if arrives:
        site.source.catch_up()
        assert site.run(1) == ["pass"]
    else:
        site.restart()
        assert site.run(HOLD_STEPS - 4) == ["wait"] * (HOLD_STEPS - 5) + ["rollback"]
        assert site.engine.verdict("d").cause == "hang"


def test_new_pods_that_fall_silent_beside_a_punctual_source_are_stopped_at_once(site):
    site.source.missing, site.source.parts = range(3, 99), ("live",)
    site.open()
    assert site.run(7)[-1] == "rollback"


@pytest.mark.parametrize("silent", [("live",), ("live", "control")])
def test_pods_that_are_silent_while_the_service_reports_do_run_down_the_deadline(site, silent):
    site.source.missing, site.source.parts = range(99), silent
    site.open()
    site.run(18)
    assert site.engine.verdict("d").cause == "deadline"


def test_late_samples_that_leave_no_gap_are_judged_too(site):
    site.open()
    assert site.run(20)[-1] == "pass"
    site.source.failing = range(4, 8)
    assert site.run(SWEEP_STEPS)[-1] == "rollback"


def test_a_source_says_how_long_its_steps_may_change(site):
    site.source.provisional_seconds = lambda step_seconds: 900
    site.open()
    site.run(20)
    site.source.failing = range(5, 9)
    assert site.run(1) == ["rollback"]
    assert MixedSource({"quick": LateSource(), "slow": site.source}).provisional_steps(60) == 15


def test_stable_pods_that_could_not_be_read_are_read_later_even_after_a_restart(site):
    def fail(*_):
        raise UnavailableError("no")

    site.open()
    site.source.control = fail
    site.run(12)
    del site.source.control
    site.restart()
    assert site.run(1) == ["pass"]
    assert ("control", 0, 13) in site.source.asked


@pytest.mark.parametrize("rows", [slice(None), ERRORS], ids=["all metrics", "one metric"])
@pytest.mark.parametrize("hole", [range(-8, 0), range(-200, -150)], ids=["newest", "older"])
def test_a_hole_in_a_shared_history_is_read_again_for_the_next_rollout(site, rows, hole):
    site.source.missing, site.source.rows = hole, rows
    site.open("first")
    site.run(1)
    assert site.holes_in_history() == set(hole)
    site.source.catch_up()
    site.open("second")
    site.run(1)
    assert site.holes_in_history() == set()


def test_the_late_end_of_an_open_rollouts_history_is_filled_in(site):
    site.source.missing = range(-8, 0)
    site.open()
    site.run(1)
    site.source.catch_up()
    site.run(2)
    assert site.holes_in_history() == set()


def test_a_hole_that_has_lasted_an_hour_is_not_asked_for_again(site):
    site.source.missing = range(-200, -150)
    for id, later in (("first", 0), ("second", 61), ("third", 70)):
        site.step, site.source.asked = later, []
        site.open(id)
        site.run(1)
    assert [asked for asked in site.source.asked if asked[0] == "whole"] == [("whole", 60, 70)]


@pytest.mark.parametrize(
    ("changes", "is_shared"),
    [
        ({}, True),
        ({"prometheus": {"headers": {"X-Scope-OrgID": "another"}}}, False),
        ({"datadog": {"env": "staging"}}, False),
    ],
)
def test_a_history_is_only_shared_while_every_source_would_answer_alike(site, changes, is_shared):
    nowhere = {"url": "http://127.0.0.1:1"}
    usual = Settings().changed(
        prometheus=nowhere | {"headers": {"X-Scope-OrgID": "one"}},
        datadog=nowhere | {"env": "prod", "api_key": "dummy", "app_key": "dummy"},
    )
    site.open()
    subjects = set()
    for settings in (usual, usual.changed(**changes)):
        with open_source(settings) as source:
            source.read = site.source.read
            subjects |= {
                one.subject for one in Pasts(site.database, source).of(site.engine.find("d"))
            }
    assert len(subjects) == (1 if is_shared else 2)


class Watcher:
    """Notes the steps that it is given to score. Like the real one, it never goes back."""

    def __init__(self):
        self.until, self.scored = START, []

    def find(self, service):
        return Watch(service, "toy", 60, "", b"", {}, scored_until=self.until * 60)

    def observe(self, service, points, past):
        rows = points.table[points.table["row"] == ERRORS]
        self.until += len(rows)
        self.scored += np.isfinite(rows["value"]).tolist()


@pytest.mark.parametrize("fills", [True, False])
def test_a_watch_scores_empty_steps_only_once_they_cannot_fill(site, fills):
    watcher = Watcher()
    reader = Reader(site.engine, watcher, site.source)
    site.source.missing = range(2, 99)
    for site.step in range(1, 71):
        if fills and site.step == 10:
            site.source.catch_up()
        reader.read_watch("shop")
    assert watcher.scored == ([True] * 70 if fills else [True] * 2 + [False] * 8)
