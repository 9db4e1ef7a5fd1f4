"""The stand-in keeps to what Loki's API reference says, so that tests against it mean something."""

import time

import httpx
import pytest

from tests.sources.loki_server import NANO, loki_server

AT = 1_700_000_040


@pytest.fixture
def loki():
    with loki_server() as server:
        server.load({"app": "a", "pod": "1"}, [(AT, "first"), (AT + 60, "third"), (AT, "first")])
        server.load({"app": "a", "pod": "2"}, [(AT + 1, "second", {"level": "error"})])
        yield server


def ask(loki, query='{app="a"}', headers=None, **more):
    params = {"query": query, "start": AT * NANO, "end": (AT + 61) * NANO} | more
    return httpx.get(f"{loki.url}/loki/api/v1/query_range", params=params, headers=headers)


def lines(response):
    return sorted(line for one in response.json()["data"]["result"] for _, line in one["values"])


def test_a_range_has_its_start_and_not_its_end_and_the_limit_is_for_all_streams(loki):
    assert lines(ask(loki, end=AT + 60)) == ["first", "second"]
    assert lines(ask(loki, limit=2)) == ["second", "third"]
    assert lines(ask(loki, limit=2, direction="forward")) == ["first", "second"]
    assert lines(ask(loki, '{app="a"} |~ "(?i)IR" != "th"')) == ["first"]
    assert lines(ask(loki, '{app="a"} | pod="9" or level=~"err.*"')) == ["second"]


def test_a_count_looks_back_and_has_no_point_for_an_empty_window(loki):
    counted = ask(loki, 'sum(count_over_time({app="a"}[60s]))', step=60, end=AT + 120)
    assert counted.json()["data"]["result"][0]["values"] == [[AT, "1"], [AT + 60, "2"]]


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"limit": 5001}, "max entries limit per query exceeded"),
        ({"start": AT - 31 * 86400}, "the query time range exceeds the limit"),
        ({"end": AT - 1}, "end timestamp must not be before"),
        ({"query": '{app=~".*"}'}, "at least one regexp or equality matcher"),
        ({"query": '{app="a"} |~ "a(?!b)"'}, "error parsing regexp"),
        ({"query": r'{app="a"} |~ "\d"'}, "invalid char escape"),
        ({"direction": "up"}, "invalid direction"),
    ],
)
def test_it_refuses_in_plain_text(loki, asked, cause):
    refused = ask(loki, **asked)
    assert (refused.status_code, cause in refused.text) == (400, True)


def test_pushes_need_times_as_text_and_tenants_are_apart():
    now = int(time.time())
    with loki_server(auth_enabled=True) as loki:

        def push(at):
            body = {"streams": [{"stream": {"app": "a"}, "values": [[at, "mine"]]}]}
            url = f"{loki.url}/loki/api/v1/push"
            return httpx.post(url, json=body, headers={"X-Scope-OrgID": "one"}).status_code

        assert [push(at) for at in (str(now * NANO), now * NANO, str(AT * NANO))] == [204, 400, 400]
        span = {"start": now, "end": now + 1}
        assert ask(loki, **span).status_code == 401
        assert lines(ask(loki, headers={"X-Scope-OrgID": "one"}, **span)) == ["mine"]
        assert lines(ask(loki, headers={"X-Scope-OrgID": "two"}, **span)) == []
