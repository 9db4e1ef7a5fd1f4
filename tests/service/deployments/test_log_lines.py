"""Log lines that a client pushes, and those that Loki has, judged by the verdicts."""

import json
import time

import numpy as np
import pytest

from rollwatch.admin.forgetting import forget
from rollwatch.core.links import deployment_path
from rollwatch.core.subject import Subject
from rollwatch.service.http.log_lines import lines_of
from rollwatch.store import export, pruning, tables
from tests.support.servers import wait_for
from tests.support.service_traffic import START, begin, finish, made_up, ok, points, read, send

KEY_ERROR = 'logged_errors{message="KeyError at cart.py:total"}'
NOISE = "ERROR cache took 17 ms too long"
TRACE = (
    "ERROR checkout failed for ann@example.com",
    "Traceback (most recent call last):",
    '  File "/app/cart.py", line 41, in total',
    "    return prices[item]",
    "KeyError: '<b>sku</b>' password=swordfish",
)
ROLLOUT = made_up()


def lines(minute, *texts, second=5):
    at = START + 60 * minute + second
    return [
        {"service": "shop", "timestamp": at + place / 1000, "line": text}
        for place, text in enumerate(texts)
    ]


def push(client, id, **body):
    return client.post(f"/v1/deployments/{id}/logs", json=body)


def play(client, id, new=(), stable=None, history=(), rollout=ROLLOUT, minute=0):
    begin(client, id, rollout)
    past = [one for ago in range(-30, 0) for one in lines(minute + ago, NOISE)]
    ok(push(client, id, history=[*history, *past]))
    for step in range(rollout.live.shape[1]):
        send(client, id, points(rollout, [step]))
        own = lines(minute + step, NOISE, "INFO served", *new, *new)
        control = lines(minute + step, *stable) if stable else []
        verdict = ok(push(client, id, lines=own, control=control))
    return verdict


def stored(client, id):
    engine = client.app.state.engine
    rollout = export.rollout_of(engine.database, engine.find(id), 60)
    rows = zip(rollout.series, rollout.history, rollout.live, strict=True)
    return {key.metric: (past, live) for key, past, live in rows}


def everything(client):
    with client.app.state.engine.database.read() as connection:
        return repr([tuple(row) for row in connection.execute(tables.deployments.select())])


def test_a_new_error_that_keeps_coming_is_rolled_back_with_a_masked_sample(replica, inbox):
    client = replica(notifications=inbox.settings())
    verdict = play(client, "bad", TRACE)
    assert (verdict["verdict"], verdict["evidence"][0]["metric"]) == ("rollback", KEY_ERROR)
    line = "KeyError: '<b>sku</b>' password=[masked] | ERROR checkout failed for [masked]"
    assert verdict["log_samples"] == [{"service": "shop", "metric": KEY_ERROR, "line": line}]
    assert read(replica(), "bad")["log_samples"] == verdict["log_samples"]
    (told,) = wait_for(lambda: inbox.messages("rollback"), "the message")
    escaped = "&lt;b&gt;sku&lt;/b&gt;"
    assert f"'{escaped}' password=[masked]" in told["text"]
    page = client.get(deployment_path("bad")).text
    assert (escaped in page, "<b>sku" in page) == (True, False)
    assert "swordfish" not in everything(client)


@pytest.mark.parametrize(
    "known",
    [
        {"stable": TRACE},
        {"history": lines(-5 * 1440, *TRACE)},
        {"history": lines(-30 * 1440, *TRACE)},
    ],
)
def test_an_error_that_was_written_before_or_beside_stops_nothing(replica, known):
    assert play(replica(), "good", TRACE, **known)["verdict"] == "healthy"


def test_a_good_releases_errors_are_known_to_the_next(replica):
    client = replica()
    play(client, "first", TRACE, stable=TRACE)
    finish(client, "first", outcome="succeeded")
    later = type(ROLLOUT)(**vars(ROLLOUT) | {"first_slot": ROLLOUT.first_slot + 1440})
    assert play(client, "second", TRACE, rollout=later, minute=1440)["verdict"] == "healthy"
    other = ("ERROR disk 3 is gone",)
    assert play(client, "third", other, rollout=later, minute=1440)["verdict"] == "rollback"


def test_repeats_change_nothing_and_a_step_may_come_in_pieces(replica):
    client, other = replica(), replica()
    begin(client, "a", ROLLOUT)
    first, second = lines(0, NOISE, NOISE), lines(0, NOISE, second=30) + lines(2, "INFO served")
    same_second = [one | {"timestamp": START + 40} for one in lines(0, NOISE, NOISE)]
    body = {"history": lines(-2, NOISE, NOISE), "history_start": START - 240}
    for each, own in ((client, first), (other, second), (client, same_second)):
        ok(push(each, "a", lines=own, **body))
    revision = client.app.state.engine.find("a").revision
    for own in (first, second + first, same_second):
        ok(push(other, "a", lines=own, **body))
    assert client.app.state.engine.find("a").revision == revision
    past, live = stored(client, "a")["logged_errors"]
    np.testing.assert_array_equal(past[-5:], [np.nan, 0, 0, 2, 0])
    assert live.tolist() == [5, 0, 0]


def test_a_known_trace_that_batches_cut_in_two_is_not_new(replica):
    client = replica()
    begin(client, "a", ROLLOUT)
    ok(push(client, "a", history=lines(-30, *TRACE)))
    for step in range(12):
        send(client, "a", points(ROLLOUT, [step]))
        for second, cut in enumerate((1, 4, 1, 4)):
            own = lines(step, *TRACE, second=5 * second)
            ok(push(client, "a", lines=own[:cut]))
            verdict = ok(push(client, "a", lines=own[cut:]))
    assert (verdict["verdict"], verdict["log_samples"]) == ("healthy", [])


def test_logs_that_run_ahead_of_the_metrics_stop_nothing(replica):
    client = replica()
    begin(client, "a", ROLLOUT)
    send(client, "a", points(ROLLOUT, [0, 1]))
    every = [one for step in range(-30, 12) for one in lines(step, NOISE)]
    assert ok(push(client, "a", lines=every))["verdict"] == "waiting"
    assert send(client, "a", points(ROLLOUT))["verdict"] == "healthy"


def test_the_series_are_bounded_and_a_recurring_error_still_gets_one(replica):
    client = replica()
    begin(client, "a", ROLLOUT)
    words = ["".join("ghjkmnpqrs"[int(digit)] for digit in str(n)) for n in range(100, 700)]
    for step in range(6):
        own = [f"ERROR {word} failed {word}" for word in words[100 * step :][:100]]
        ok(push(client, "a", lines=lines(step, *own, *TRACE * (step > 3))))
    series = stored(client, "a")
    assert len(series) < 30
    assert series[KEY_ERROR][1].tolist() == [0, 0, 0, 0, 1, 1]
    assert series["logged_errors"][1].tolist() == [100] * 4 + [101] * 2


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"lines": [lines(0, NOISE)[0] | {"service": "other"}]}, "not one of the deployment's"),
        ({"lines": [lines(0, NOISE)[0] | {"timestamp": "soon"}]}, "lines.timestamp"),
        ({"lines": [lines(0, NOISE)[0] | {"line": 7}]}, "lines.0.line"),
        ({"lines": lines(10**7, NOISE)}, "service.limits.steps"),
        ({"history": lines(1, NOISE)}, "after the start"),
        ({"history_start": START}, "before the start"),
        ({"lines": lines(0, "") * 50_001}, "of one request"),
    ],
)
def test_a_wrong_body_is_refused_and_leaves_nothing(replica, body, cause):
    client = replica()
    begin(client, "a", ROLLOUT)
    refused = push(client, "a", **body)
    assert (refused.status_code, cause in refused.text) == (422, True), refused.text
    assert "logged_errors" not in stored(client, "a")


def test_only_its_own_token_sends_lines_and_only_while_it_is_open(replica):
    secrets = {name: name * 16 for name in "ab"}
    tokens = {name: {"token": secret, "roles": ["score"]} for name, secret in secrets.items()}
    client, body = replica(service={"tokens": tokens}), {"lines": lines(0, NOISE)}
    assert push(client, "a", **body).status_code == 401
    client.headers["Authorization"] = f"Bearer {secrets['a']}"
    assert push(client, "a", **body).status_code == 404
    begin(client, "a", ROLLOUT)
    assert ok(push(client, "a", **body))["written_by"]["fed"] == ["a"]
    finish(client, "a")
    assert push(client, "a", **body).status_code == 409
    begin(client, "mine", ROLLOUT)
    client.headers["Authorization"] = f"Bearer {secrets['b']}"
    assert push(client, "mine", **body).status_code == 403


@pytest.mark.parametrize(
    "at",
    [START + 0.25, START * 1000 + 250, f"{START}250000000", "2027-01-15T09:00:00.250+01:00"],
)
def test_a_warning_long_before_a_trace_is_not_its_heading(at):
    sent = [lines(0, "WARN slow", second=0)[0], *lines(0, *TRACE[1:])]
    body = {"lines": [sent[0], *(one | {"timestamp": at} for one in sent[1:])]}
    (batch,) = lines_of("UTC", json.dumps(body).encode()).batches.values()
    assert [one[:2] for one in batch.errors] == [(START, "KeyError at cart.py:total")]


@pytest.mark.parametrize("subject", [None, Subject(span=(START, START + 600)), Subject("bad")])
def test_samples_go_with_retention_and_with_forget(replica, subject):
    client = replica()
    engine = client.app.state.engine
    play(client, "bad", TRACE)
    finish(client, "bad", outcome="rolled_back")
    assert "password=[masked]" in everything(client)
    if subject:
        forget(engine.settings, engine.database, subject, "ann", "a test")
    else:
        assert pruning.prune(engine.database, "bad", pruning.never_ingested(1e12), time.time())
    assert "password=[masked]" not in everything(client)
    with engine.database.read() as connection:
        assert connection.execute(tables.logs.select()).all() == []
