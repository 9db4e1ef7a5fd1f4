"""Steps that share a commit, each with the answer that it would have had alone."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from rollwatch.errors import InputError, NotFoundError, UnavailableError
from rollwatch.service.deployments.engine import Sent
from rollwatch.service.http.batches import Batches
from rollwatch.service.http.schemas import points_of
from rollwatch.store import deployments
from tests.support.service_traffic import (
    begin,
    enforce,
    made_up,
    outcome_of,
    play,
    points,
    read,
    send,
)

GOOD, BAD = made_up(), made_up(faulty=True)


def sent(id, rollout=GOOD, steps=None):
    return Sent(id, lambda: points_of(points(rollout, steps), (), "UTC"))


def opened(replica, *ids):
    client = replica()
    for id in ids:
        begin(client, id, GOOD)
    return client, client.app.state.engine


def test_what_queues_while_a_thread_is_busy_is_taken_together():
    busy, free, seen = threading.Event(), threading.Event(), []

    def work(items):
        seen.append(items)
        busy.set()
        assert free.wait(60)
        return [10 // item for item in items]

    batches = Batches(work, threads=1, most=3)
    first = batches.submit(1)
    assert busy.wait(60)
    later = [batches.submit(item) for item in (2, 3, 5, 0, 10)]
    assert later[1].cancel()
    free.set()
    batches.shutdown()
    assert seen == [[1], [2, 5], [0, 10]]
    assert [each.result() for each in (first, later[0], later[2])] == [10, 5, 2]
    assert all(isinstance(each.exception(), ZeroDivisionError) for each in later[3:])


def test_one_commit_gives_each_deployment_its_own_verdict(replica):
    client, engine = opened(replica, "good", "bad")
    commits = []
    sa.event.listen(engine.database.engine, "commit", commits.append)
    said = engine.observe_many([sent("good"), sent("bad", BAD)])
    assert len(commits) == 1
    for id, rollout, brief in zip(("good", "bad"), (GOOD, BAD), said, strict=True):
        whole = read(replica(), id)
        assert outcome_of(whole) == outcome_of(play(client, f"{id} alone", rollout))
        assert brief._asdict() == {name: whole[name] for name in brief._fields}
    assert [brief.verdict for brief in said] == ["healthy", "rollback"]


def test_a_brief_answer_is_on_record_as_a_whole_one_is(replica):
    client, engine = opened(replica, "brief", "whole")
    enforce(client)
    (said,) = engine.observe_many([sent("brief", BAD)])
    assert said.action == send(client, "whole", points(BAD))["action"] == "rollback"
    brief, whole = (
        [one["text"] for one in client.get(f"/v1/timeline/{id}").json()["events"]]
        for id in ("brief", "whole")
    )
    assert brief == whole and engine.find("brief").told == "rollback"


def test_an_unusual_step_has_its_own_result_and_spoils_no_other(replica):
    def unreadable():
        raise InputError("it is not JSON")

    client, engine = opened(replica, "twice", "wrong", "moved", "fine")
    send(replica(), "moved", points(GOOD, [0]))
    steps = [
        sent("twice", steps=[0]),
        sent("twice", steps=[1]),
        Sent("wrong", unreadable),
        sent("moved"),
        sent("unknown"),
        sent("fine"),
    ]
    said = engine.observe_many(steps)
    assert [type(said.pop(at)) for at in (4, 2)] == [NotFoundError, InputError]
    assert [brief.steps for brief in said] == [1, 2, 12, 12]
    assert [read(client, id)["steps"] for id in ("twice", "wrong", "moved")] == [2, 0, 12]


def test_a_failed_commit_stores_none_of_its_steps(replica, monkeypatch):
    client, engine = opened(replica, "first", "second")
    append = deployments.append

    def failing(*arguments):
        append(*arguments)
        raise UnavailableError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr(deployments, "append", failing)
        engine.observe_many([sent("first", BAD), sent("second")])
    assert read(client, "first")["steps"] == 0
    assert outcome_of(send(client, "first", points(GOOD))) == outcome_of(play(client, "d", GOOD))


def test_many_clients_at_once_get_the_scores_of_one_at_a_time(replica):
    client = replica()
    rollouts = {str(seed): made_up(faulty=seed % 3 == 0, seed=seed) for seed in range(24)}
    with ThreadPoolExecutor(24) as clients:
        together = list(clients.map(lambda pair: play(client, *pair), rollouts.items()))
    alone = [play(client, f"{id} alone", rollout) for id, rollout in rollouts.items()]
    assert list(map(outcome_of, together)) == list(map(outcome_of, alone))
