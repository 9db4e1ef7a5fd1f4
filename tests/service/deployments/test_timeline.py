"""What is on record of a deployment, and the promises and messages that come of it."""

import io
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from rollwatch.client import WATCH_AGENT
from rollwatch.service.runtime import jobs
from rollwatch.settings import Settings
from rollwatch.store import pruning, tables
from rollwatch.store.database import Database
from rollwatch.store.migrations.upgrade import FOLDER
from tests.support import routed_shop
from tests.support import service_traffic as traffic
from tests.support.console_pages import get, text_of
from tests.support.servers import wait_for
from tests.support.service_traffic import begin, enforce, finish, ok, points, read, send

BAD, GOOD = traffic.made_up(faulty=True), traffic.made_up()


def timeline(client, id):
    return ok(client.get(f"/v1/timeline/{id}"))


def fails(client, id, **extra):
    begin(client, id, BAD, **extra)
    return send(client, id, points(BAD))["action"]


def ship(client, id, **body):
    ok(client.post(f"/v1/deployments/{id}/override", json={"reason": "known", "by": "dana"} | body))
    return timeline(client, id)["situation"]["next"]


@pytest.fixture(params=["sqlite", "postgresql"])
def settings(request, tmp_path):
    address = request.getfixturevalue("postgres_url") if request.param == "postgresql" else None
    return Settings(home=tmp_path / "home", stores={"database": address})


def test_each_event_is_stored_once_with_who_on_any_replica_and_goes_with_it(replica, settings):
    first, second = replica(settings), replica(settings)
    fails(first, "d")
    ok(second.put("/v1/modes", json={"mode": "enforce", "by": "kim", "reason": "trusted"}))
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(lambda one: read(one, "d")["action"], [first, second] * 2)
        assert set(answers) == {"rollback"}
    ship(first, "d", label_normal=True)
    ok(second.get("/v1/deployments/d", headers={"User-Agent": WATCH_AGENT}))
    assert fails(second, "retry") == "pass"
    ok(second.post("/v1/deployments/retry/end-override", json={"by": "kim", "remove_label": True}))
    finish(first, "d")
    finish(first, "d", outcome="rolled_back")
    events = timeline(second, "d")["events"]
    assert [(one["by"], one["text"].split(", until")[0].split(". At")[0]) for one in events] == [
        (None, "Opened in observe mode."),
        (None, "Told your pipeline to carry on."),
        (None, "The verdict is rollback"),
        (None, "Told your pipeline to carry on, as it is only observed."),
        ("kim", "Now in enforce mode: “trusted”"),
        (None, "Told your pipeline to roll this release back."),
        ("dana", "Shipped anyway"),
        ("dana", "The label is: normal."),
        (None, "Told your CI job to carry on, as it is shipped anyway."),
        ("kim", "The override was ended."),
        ("kim", "The label of dana was taken back."),
        (None, "Finished."),
        (None, "Its outcome is rolled_back."),
    ]
    database = first.app.state.engine.database
    begin(first, "sound", GOOD)
    finish(first, "sound", outcome="rolled_back")
    assert pruning.prune(database, "sound", sa.true(), time.time())
    assert pruning.prune(database, "retry", sa.true(), time.time())
    with database.write() as connection:
        pruning.forget_deployment(connection, "d")
        # A rollback's row outlasts its points, and so does its timeline.
        assert set(connection.scalars(sa.select(tables.timeline.c.deployment_id))) == {"retry"}


def test_a_step_that_changes_nothing_appends_and_leaves_the_row_alone(replica):
    client, statements = replica(service={"refresh_seconds": 3600}), []
    engine = client.app.state.engine
    enforce(client)
    begin(client, "d", GOOD)
    assert send(client, "d", points(GOOD, range(8)))["verdict"] == "healthy"

    def note(statement):
        if "live_" in statement or "timeline" in statement or "modes" in statement:
            statements.append(" ".join(statement.split()[:3]))

    def trace(connection, *_):
        connection.set_trace_callback(note)

    # The writer keeps its connection, and readers take theirs from the pool.
    with engine.database.write() as connection:
        trace(connection.connection.dbapi_connection)
    sa.event.listen(engine.database.engine, "checkout", trace)
    send(client, "d", points(GOOD, [8]))
    assert [one.split()[0] for one in statements] == ["SELECT", "INSERT"]
    assert statements[1] == "INSERT INTO live_batches"
    read(client, "d")
    assert all(one.startswith("SELECT") for one in statements[2:])


def test_a_token_that_only_reads_is_not_taken_for_the_controller(replica):
    roles = {"ci": ["score", "promote"], "board": ["read"]}
    tokens = {name: {"token": f"the-token-of-the-{name}", "roles": roles[name]} for name in roles}
    client = replica(service={"tokens": tokens})
    client.headers["Authorization"] = "Bearer the-token-of-the-ci"
    fails(client, "d")
    enforce(client)
    ok(client.get("/v1/deployments/d", headers={"Authorization": "Bearer the-token-of-the-board"}))
    assert "will tell it to roll this release back" in timeline(client, "d")["situation"]["now"]
    read(client, "d")
    assert timeline(client, "d")["events"][-1]["by"] == "ci"


@pytest.mark.parametrize(
    ("opening", "promise", "another_release"),
    [
        ({}, "the next rollout of shop, and only that,", {}),
        ({"scope": {"revision": ""}}, "the next rollout of shop, and only that,", {}),
        ({"metadata": {"commit": "a1"}}, "at commit a1", {"metadata": {"commit": "b2"}}),
        ({"scope": {"revision": "v2"}}, "every attempt at this revision", {}),
    ],
)
def test_the_promised_retry_passes_and_another_release_does_not(
    replica, opening, promise, another_release
):
    client = replica()
    enforce(client)
    assert fails(client, "first", **opening) == "rollback"
    assert promise in ship(client, "first")
    if another_release:
        assert fails(client, "between", **another_release) == "rollback"
    assert fails(client, "retry", **opening) == "pass"
    assert fails(client, "later", **another_release) == "rollback"
    advice = timeline(client, "first")["situation"]["next"]
    assert advice.startswith("Retry it" if "revision" in promise else "Follow its retry, retry,")
    # More time for a retry that is under way does not take its override away.
    ship(client, "first", hours=8)
    assert read(client, "retry")["action"] == "pass"


def test_a_release_that_went_out_leaves_no_pass_for_the_next(replica):
    client = replica()
    enforce(client)
    assert begin(client, "held", BAD)["action"] == "wait"
    assert "If it has stopped, retry it" in ship(client, "held")
    assert read(client, "held")["action"] == "pass"
    assert "etry" not in timeline(client, "held")["situation"]["next"]
    assert fails(client, "next") == "rollback"


def test_a_message_leads_with_the_route_and_is_corrected_when_the_answer_changes(replica, inbox):
    notifications = inbox.settings(events=["rollback"]) | {"group_seconds": 0}
    client = replica(notifications=notifications, service={"webhook": {"url": f"{inbox.url}/all"}})

    def heard(count):
        found = wait_for(lambda: inbox.at("/hook")[count - 1 :], "the message")
        return found[-1]["notifications"][-1]

    routed_shop.push(client, "d", failing=routed_shop.ORDER)
    first = heard(1)
    assert first["title"] == f"Would roll back shop (route {routed_shop.ORDER}): d"
    assert first["text"].startswith(f"shop error_rate on route {routed_shop.ORDER} rose to ")
    assert " % " in first["text"] and "What to do: If the evidence holds" in first["text"]
    enforce(client)
    read(client, "d")
    assert (heard(2)["event"], heard(2)["title"][:14]) == ("rollback", "Roll back shop")
    ship(client, "d")
    read(client, "d")
    assert (heard(3)["event"], heard(3)["title"][:14]) == ("update", "Shipped anyway")
    wait_for(lambda: inbox.at("/all")[1:], "the whole verdict")
    assert [one["action"] for one in inbox.at("/all")] == ["pass", "rollback"]
    # The pipeline has shipped it and gone, so the override's end alarms nobody.
    ok(client.post("/v1/deployments/d/end-override"))
    jobs._follow_waiting(engine := client.app.state.engine)
    finish(client, "d")
    with engine.database.read() as connection:
        assert len(connection.execute(tables.notifications.select()).all()) == 5


def test_what_was_stored_before_the_timeline_claims_no_more_than_is_known(replica, settings):
    row = {one.name: 0 for one in tables.deployments.c if not one.nullable}
    row |= {"metadata": {}, "scope": {}, "definitions": {}}
    row |= {"services": ["shop"], "origin": "api", "source": "push", "verdict": "rollback"}
    row |= {"reason": "Slow.", "has_history": False, "acted": True, "step_seconds": 60}
    row |= {"explanation": {"mode": "observe"}, "opened_at": 1, "touched_at": time.time()}
    given = {
        "revision": "deployment old 0",
        "deployment_id": "old",
        "by": "dana",
        "reason": "known",
    }
    with Database(settings.database_address) as old, old.write() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(FOLDER))
        command.upgrade(config, "0006")
        closed = {"state": "finished", "outcome": "rolled_back", "closed_at": 2, "pruned_at": 5}
        for one in ({"id": "old"} | closed, {"id": "open", "state": "open"}):
            connection.execute(tables.deployments.insert(), row | one)
        connection.execute(tables.overrides.insert(), given | {"at": 3, "expires_at": 60})
        label = {"deployment_id": "old", "labeler": "kim", "score": 3, "by": "kim", "at": 4}
        connection.execute(tables.labels.insert(), label)
    client = replica(settings)
    said = timeline(client, "old")
    assert said["situation"]["now"] == (
        "Its verdict was rollback, in observe mode. "
        "What your pipeline was told was not yet recorded then."
    )
    kinds = ["opened", "closed", "override", "label", "override_expired", "upgraded"]
    assert [one["kind"] for one in said["events"]] == kinds
    page = text_of(get(client, "deployment", id="old"))
    assert "dana said to ship this revision anyway: “known”. That expired at 1970-01-01" in page
    enforce(client)
    assert read(client, "open")["action"] == "rollback"
    assert timeline(client, "open")["situation"]["now"].startswith("rollwatch told your pipeline")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_command_and_the_api_say_what_enforcing_does_first(
    replica, rollwatch, tmp_path, monkeypatch
):
    client, words = replica(), ("mode", "enforce", "--home", tmp_path / "home", "--by", "kim")
    fails(client, "running")
    stop = "These are running with a rollback verdict, and will stop: running."
    assert stop in ok(client.put("/v1/modes", json={"mode": "enforce", "dry_run": True}))["effects"]
    assert stop in rollwatch(*words, "--dry-run").err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True, raising=False)
    monkeypatch.setattr("sys.stdin", Terminal("\ntrusted\n"))
    cancelled = rollwatch(*words)
    assert cancelled.status == 2 and cancelled.err.index(stop) < cancelled.err.index("Why enforce")
    assert ok(client.get("/v1/modes"))["changes"] == []
    assert rollwatch(*words, "--json").json["changes"][0]["reason"] == "trusted"


def test_a_label_is_asked_for_only_while_there_is_none(replica):
    begin(client := replica(), "d", GOOD)
    send(client, "d", points(GOOD))
    finish(client, "d", outcome="succeeded")
    assert timeline(client, "d")["situation"]["next"].startswith("Say whether it was faulty")
    ok(client.post("/v1/deployments/d/labels", json={"labeler": "kim", "score": 0}))
    assert timeline(client, "d")["situation"]["next"] == "Nothing. It is labelled normal."
