"""What the running service remembers of each release, and when that begins to count."""

import time
from dataclasses import replace
from itertools import count

import pytest
import sqlalchemy as sa

from rollwatch.admin.forgetting import forget
from rollwatch.core.memory import Span
from rollwatch.core.subject import Subject
from rollwatch.labels.memory import recall
from rollwatch.service.deployments import events
from rollwatch.store import export, feedback, memory, pruning, strikes, tables
from tests.support.canaries import between, release
from tests.support.service_traffic import begin, finish, ok, outcome_of, points, send

SLOW_START = dict.fromkeys(("latency_p50_ms", "latency_p99_ms"), between(0, 12, 3))


class Releases:
    """One service's rollouts, d0, d1 and so on, an hour apart."""

    def __init__(self, client):
        self.client, self.engine, self._numbers = client, client.app.state.engine, count()
        self.db, self.settings = self.engine.database, self.engine.settings

    def open(self, minutes=60, steps=20, **changes):
        number = next(self._numbers)
        rollout = release(steps=steps, seed=number, history=300, **changes)
        self.rollout = replace(rollout, first_slot=rollout.first_slot + minutes * number)
        self.id = f"d{number}"
        begin(self.client, self.id, self.rollout)

    def send(self, client=None, steps=None):
        rollout = self.rollout
        stable = [] if rollout.control is None else points(rollout, steps, rollout.control)
        return send(client or self.client, self.id, points(rollout, steps), control=stable)

    def verdict(self, outcome="open", **changes):
        self.open(**changes)
        said = self.send()
        return (said if outcome == "open" else finish(self.client, self.id, outcome=outcome))[
            "verdict"
        ]

    def label(self, id, labeler, score):
        body = {"labeler": labeler, "score": score}
        ok(self.client.post(f"/v1/deployments/{id}/labels", json=body))

    def expire(self):
        self.engine.sessions.cache.drop(self.id)
        assert self.engine.apply(self.id, events.Abandoned(time.time())).state == "expired"

    def span(self, id):
        record = self.engine.find(id)
        return Span("shop", record.begins, record.end)

    def good(self):
        found = recall(self.db, self.settings, ["shop"], self.rollout.time_of(100))
        return {one.deployment_id: one.standing for one in found}

    def rows(self, table):
        with self.db.read() as connection:
            return connection.scalar(sa.select(sa.func.count()).select_from(table))


@pytest.fixture
def shop(replica):
    return Releases(replica())


@pytest.fixture(params=["sqlite", "postgresql"])
def pair(request, replica):
    """The same, on each database, and a second replica."""
    address = request.getfixturevalue("postgres_url") if request.param == "postgresql" else None
    return Releases(replica(stores={"database": address})), replica(stores={"database": address})


def test_one_normal_acts_on_the_next_rollout_and_a_dispute_takes_it_back(pair):
    shop, other = pair
    assert shop.verdict(cpu_cores=2.2) == "rollback"
    shop.label("d0", "ana", -1)
    assert shop.verdict(cpu_cores=2.2) == "rollback"
    shop.label("d0", "ana", 0)
    shop.client = other
    assert shop.verdict(cpu_cores=2.2) == "healthy"
    assert shop.verdict(cpu_cores=4) == shop.verdict(memory_bytes=2.2) == "rollback"
    shop.label("d0", "bo", 3)
    assert shop.verdict(cpu_cores=2.2) == "rollback"


def test_a_label_counts_for_a_retry_that_began_while_the_rollback_was_still_fed(shop):
    shop.open(cpu_cores=2.2)
    for step in range(20):
        shop.send(steps=[step])
    assert shop.rows(tables.traces) == 1
    shop.label("d0", "ana", 0)
    assert shop.verdict(minutes=15, cpu_cores=2.2) == "healthy"


def test_a_slow_start_that_shipped_anyway_becomes_a_habit(shop):
    assert shop.verdict("succeeded", **SLOW_START) == "rollback"
    assert shop.verdict("succeeded", **SLOW_START) == "healthy"
    assert shop.verdict(**dict.fromkeys(SLOW_START, 3)) == "rollback"


def test_only_what_succeeded_or_was_called_normal_is_good(shop):
    for outcome in ("succeeded", None, "rolled_back", "open"):
        shop.verdict(outcome)
    shop.verdict(None, cpu_cores=2.2)
    for changes in ({}, {"cpu_cores": 2.2}):
        shop.verdict(**changes)
        shop.expire()
    assert shop.good() == {"d0": "outcome", "d1": "unopposed"}
    finish(shop.client, "d1", outcome="failed")
    finish(shop.client, "d5", outcome="succeeded")
    shop.label("d0", "ana", 3)
    shop.label("d6", "ana", 1)
    assert shop.good() == {"d5": "outcome", "d6": "label"}
    assert shop.verdict(cpu_cores=2.2) == "healthy"


def test_a_marked_incident_and_a_strike_each_take_a_release_out_until_they_are_taken_back(pair):
    shop, _ = pair
    shop.verdict("succeeded")
    span = shop.span("d0")
    mark = feedback.add_mark(shop.db, "shop", span.end + 60, span.end + 900, "incident", "ana")
    assert shop.good() == {}
    feedback.remove_mark(shop.db, mark, "ana")
    assert shop.good() == {"d0": "outcome"}
    strikes.strike(shop.db, span, "d0", "ana", "a load test ran")
    assert shop.good() == {}
    strikes.restore(shop.db, span, "bo", "")
    assert shop.good() == {"d0": "outcome"}


def test_a_rebuilt_session_has_the_memory_of_its_opening(pair):
    shop, other = pair
    shop.open(cpu_cores=2.2)
    shop.send(steps=range(16))
    first, rollout = shop.id, shop.rollout
    shop.label(first, "ana", 0)
    shop.open(cpu_cores=2.2)
    said = shop.send()
    send(shop.client, first, points(rollout))
    shop.label(first, "ana", 3)
    [trace] = export.rollout_of(shop.db, shop.engine.find("d1"), 60).memory
    assert (trace.standing, len(trace.excess)) == ("label", 16)
    assert said["verdict"] == "healthy"
    assert outcome_of(finish(other, "d1")) == outcome_of(said)


def test_traces_outlive_points_and_each_service_keeps_only_so_many(pair, monkeypatch):
    shop, _ = pair
    monkeypatch.setattr(memory, "MOST", {"forgiving": 1, "failed": 1, "other": 2})
    shop.verdict("rolled_back", cpu_cores=2.2)
    shop.label("d0", "ana", 0)
    for outcome in ["succeeded"] * 3 + ["failed"] * 3:
        shop.verdict(outcome)
    for number in range(7):
        assert pruning.prune(shop.db, f"d{number}", sa.true(), time.time())
    assert shop.good() == {"d0": "label", "d2": "outcome", "d3": "outcome"}
    held = (tables.releases, tables.traces, tables.trace_uses, tables.batches)
    assert [shop.rows(table) for table in held] == [4, 4, 0, 0]


def test_what_is_forgotten_leaves_the_memory_though_its_points_went_long_ago(pair):
    shop, _ = pair
    for _ in range(3):
        shop.verdict("succeeded")
    span = shop.span("d1")
    for id in ("d0", "d1"):
        pruning.prune(shop.db, id, sa.true(), time.time())
    for subject, left in (
        (Subject(deployment="d0"), ["d1", "d2"]),
        (Subject(span=(span.start + 60, span.start + 120)), ["d2"]),
        (Subject(service="shop"), []),
    ):
        forget(shop.settings, shop.db, subject, "ana", "")
        assert list(shop.good()) == left and shop.rows(tables.traces) == len(left)
    assert shop.rows(tables.releases) == shop.rows(tables.trace_uses) == 0


def test_a_damaged_trace_is_left_out_and_stops_no_opening(shop, caplog):
    shop.verdict("succeeded")
    with shop.db.write() as connection:
        connection.execute(tables.traces.update().values(content=b"\1" + bytes(40)))
    assert shop.verdict() == "healthy"
    assert "'d0' are damaged" in caplog.text
