"""What a backtest costs a real Prometheus. `benchmarks/backtest_cost.py` has the full size."""

import re
import time

import pytest

from rollwatch.sources.prometheus.api import Api, TooLargeError
from tests.support.long_past import long_past, queries_answered

SERVICES, RELEASES, MINUTES = 3, 10, 1500


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with long_past(
        tmp_path_factory.mktemp("past"), SERVICES, RELEASES, MINUTES, time.time()
    ) as url:
        yield url


def test_it_says_what_it_costs_keeps_to_that_and_asks_for_nothing_twice(url, rollwatch):
    def counted(*words):
        before, said = queries_answered(url), rollwatch(*words)
        assert said.status == 0, said.err
        return said, queries_answered(url) - before

    counted("init", "--prometheus", url)
    whole, queries = counted("backtest", "--from", "now-1d", "--json")
    assert whole.err.index("takes about") < whole.err.index("That makes about")
    expected = int(re.search(r"about (\d+) queries in all", whole.err)[1])
    assert 0.7 * queries <= expected <= 1.4 * queries
    assert f"Sent {queries} queries" in whole.err
    # Nine days of history and of versions, with a few requests each, and the rollouts.
    assert queries <= 9 * 6 + RELEASES * 5
    stopped = [one for one in whole.json["releases"] if one["verdict"] == "rollback"]
    assert [(one["known"], one["where"]) for one in stopped] == [("harmful", "route /export")] * 2
    for row in whole.json["services"]:
        assert {"routes", "single pods", "crash loops", "descriptors"} <= set(row["covered"])
        assert row["not_covered"] == ["empty answers", "new errors in logs"]

    name = whole.json["services"][1]["service"]
    one, again = counted("backtest", "--from", "now-1d", "--json", "--service", name)
    assert one.json["releases"] == [x for x in whole.json["releases"] if x["services"] == name]
    assert again <= 20
    mistyped = rollwatch("backtest", "--service", name.replace("k", ""))
    assert (mistyped.status, f"Did you mean '{name}'?" in mistyped.err) == (2, True)
    assert counted("backtest", "--estimate", "--json")[0].json["cost"]["rollouts"] == RELEASES


def test_doctor_says_what_is_covered(url, rollwatch):
    rollwatch("init", "--prometheus", url)
    found = rollwatch("doctor", "--json").json["coverage"]
    assert [row["not_covered"] for row in found.values()] == [
        ["empty answers", "new errors in logs"]
    ] * SERVICES
    assert "It cannot see: empty answers, new errors in logs." in rollwatch("doctor").out


def test_doctor_names_the_slices_that_are_too_many(url, rollwatch, monkeypatch):
    rollwatch("init", "--prometheus", url)
    result = Api.result

    def refusing(self, path, form):
        if re.search(r"by \([^)]*route", form["query"]):
            raise TooLargeError("too many samples")
        return result(self, path, form)

    monkeypatch.setattr(Api, "result", refusing)
    checks = rollwatch("doctor", "--json").json["checks"]
    said = [one["message"] for one in checks if one["check"] == "slices"]
    assert len(said) == SERVICES
    assert all(re.search("is read without .* by route.*: too many samples", one) for one in said)
