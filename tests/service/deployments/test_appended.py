"""Steps that leave their deployment's row alone, and what every reader makes of them."""

import time

import pytest

from rollwatch.service.deployments import events
from rollwatch.service.deployments.clock import Clock
from rollwatch.service.deployments.engine import Sent
from rollwatch.service.http.schemas import points_of
from rollwatch.store import deployments, memory, neighbours, overrides, pruning, shadow, tables
from tests.support.service_traffic import begin, enforce, finish, made_up, ok, points, read, send

GOOD, BAD = made_up(), made_up(faulty=True)
SAME = ("verdict", "steps", "score", "reason", "checks", "warnings")
QUIET = {"refresh_seconds": 3600}


def feed(client, id, steps, rollout=GOOD):
    for step in steps:
        sent = Sent(id, lambda step=step: points_of(points(rollout, [step]), (), "UTC"))
        (said,) = client.app.state.engine.observe_many([sent])
    return said


def row_of(client, id):
    with client.app.state.engine.database.read() as connection:
        return connection.execute(tables.deployments.select().filter_by(id=id)).one()


def same(said):
    return {name: said[name] for name in SAME}


@pytest.fixture(params=["sqlite", "postgresql"])
def pair(request, replica):
    """Two replicas, of which the first has appended to `d`, and what a reader should be told."""
    address = request.getfixturevalue("postgres_url") if request.param == "postgresql" else None
    one, other = (replica(stores={"database": address}, service=QUIET) for _ in range(2))
    for id in ("d", "whole"):
        begin(one, id, GOOD)
    feed(one, "d", range(8))
    row = row_of(one, "d")
    assert feed(one, "d", range(8, 11)).steps == 11
    assert row_of(one, "d") == row and row.steps <= 8
    return one, other, same(send(one, "whole", points(GOOD, range(11))))


def test_every_replica_reads_and_lists_the_newest_step(pair):
    one, other, wanted = pair
    listed = ok(other.get("/v1/deployments"))["deployments"]
    assert [same(each) for each in listed] == [wanted, wanted]
    assert same(read(one, "d")) == same(read(other, "d")) == wanted
    engine = other.app.state.engine
    record, whole = engine.find("d"), engine.find("whole")
    (beside,) = neighbours.beside(engine.database, whole, whole.end, None)
    assert (beside.end, beside.heard_at) == (whole.end, record.last_point_at)
    assert record.last_point_at > row_of(one, "d").last_point_at


def test_a_change_of_mode_and_an_override_lose_no_step_and_reach_the_next(pair):
    one, other, wanted = pair
    enforce(other)
    overrides.ship(other.app.state.engine.database, "d", "ana", "it is known")
    assert same(read(other, "d")) == wanted
    said = send(one, "d", points(GOOD, [11]))
    assert (said["steps"], said["mode"], said["override"]["by"]) == (12, "enforce", "ana")


def test_a_step_on_another_replica_is_not_overwritten(pair):
    one, other, _ = pair
    send(other, "d", [{**point, "value": 7.0} for point in points(GOOD, [2])[:1]])
    send(one, "whole", [{**point, "value": 7.0} for point in points(GOOD, [2])[:1]])
    feed(one, "d", [11])
    assert same(read(other, "d")) == same(send(one, "whole", points(GOOD, [11])))


@pytest.mark.parametrize("expires", [False, True])
def test_the_checks_of_the_last_step_outlast_the_points(pair, expires):
    one, other, wanted = pair
    engine = other.app.state.engine
    if expires:
        engine.apply("d", events.Abandoned(time.time()))
    else:
        finish(other, "d")
    with engine.database.write() as connection:
        for table in pruning.POINTS:
            connection.execute(table.delete())
    said = read(one, "d")
    assert (said["checks"], said["steps"]) == (wanted["checks"], 11)


def test_appended_steps_keep_it_from_expiring_and_are_replayed_in_shadow(pair):
    one, other, _ = pair
    database = other.app.state.engine.database
    record = deployments.find(database, "d")
    assert record.touched_at > row_of(one, "d").touched_at
    assert deployments.abandoned(database, record.touched_at, 10) == []
    deployments.touch(database, "d", later := record.touched_at + 100)
    assert deployments.find(database, "d").touched_at == later
    shadow.put(database, record, "7", None)
    with database.write() as connection:
        connection.execute(tables.shadows.update().values(scored_at=0))
    assert [each.id for each in shadow.awaiting(database, "7", 5)] == ["whole"]
    feed(one, "d", [11])
    assert [each.id for each in shadow.awaiting(database, "7", 5)] == ["whole", "d"]


def test_a_rollback_at_the_deadline_keeps_the_checks_of_the_last_step(replica, monkeypatch):
    client = replica(service=QUIET | {"on_deadline": "rollback"})
    for id in ("d", "whole"):
        begin(client, id, GOOD)
    feed(client, "d", range(10))
    wanted = send(client, "whole", points(GOOD, range(10)))["checks"]
    monkeypatch.setattr(Clock, "is_overdue", lambda _, record: record.verdict != "rollback")
    record = client.app.state.engine.apply("d", events.TimePassed())
    assert (record.verdict, record.steps) == ("rollback", 10)
    assert row_of(client, "d").explanation["checks"] == wanted


def test_argo_s_question_to_another_replica_replays_nothing(replica):
    one, other = replica(service=QUIET), replica(service=QUIET).app.state.engine
    begin(one, "d", GOOD)
    feed(one, "d", range(10))
    assert other.verdict("d", asked=events.Asked("argo")).steps == 10
    assert other.sessions.cache.names() == []


def test_points_that_cannot_be_read_leave_the_verdict_and_say_so(replica):
    client = replica(service=QUIET)
    begin(client, "d", GOOD)
    feed(client, "d", range(10))
    with client.app.state.engine.database.write() as connection:
        connection.execute(tables.batches.update().values(content=b"damaged"))
    said = read(replica(), "d")
    assert (said["verdict"], said["steps"], said["checks"]) == ("healthy", 10, [])
    assert "stored points of 'd'" in said["warnings"][0]["text"]


def test_steps_after_a_rollback_reach_the_memory_when_it_is_labelled(replica):
    client = replica(service=QUIET)
    engine = client.app.state.engine

    def remembered_until():
        with engine.database.read() as connection:
            return memory.releases(connection, "shop")[0].end

    begin(client, "d", BAD)
    assert feed(client, "d", range(10), BAD).verdict == "rollback"
    row, checks = row_of(client, "d"), read(client, "d")["checks"]
    assert feed(client, "d", [10], BAD).steps == 11
    assert row_of(client, "d") == row and remembered_until() < engine.find("d").end
    engine.label("d", "ana", 0, "ana")
    assert remembered_until() == engine.find("d").end
    feed(client, "d", [11], BAD)
    begin(client, "retry", GOOD)
    assert remembered_until() == engine.find("d").end
    assert read(client, "d")["checks"] == checks
