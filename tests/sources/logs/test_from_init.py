"""A real Prometheus and the stand-in for Loki, with the file that `init` writes."""

import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from fastapi.testclient import TestClient

from rollwatch.lake.revisions import open_lake
from rollwatch.service.app import create_app
from rollwatch.settings import load_settings
from rollwatch.sources.ingest import ingest_recent
from tests.sources.loki_server import loki_server
from tests.support import scenario
from tests.support.prometheus_fixtures import prometheus_server
from tests.support.scenario import CANARY_MINUTES, NEW, OLD
from tests.support.servers import wait_for

END = int(time.time()) // 60 - 4
GROUP = 'logged_errors{message="no price for sku <*> with key=<*>"}'


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    text = scenario.openmetrics(scenario.scrapes(END, "istio", 60, 7))
    with prometheus_server(tmp_path_factory.mktemp("prometheus"), text) as url:
        yield url


@pytest.fixture
def loki(monkeypatch):
    """The canary whose metrics are sound logs a new error."""
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__SETTLE_SECONDS", str(time.time() - END * 60))
    with loki_server() as server:
        for one in scenario.versions(END):
            pod = f"{one.service}-{one.revision}-b2c4d"
            labels = {"namespace": "shop", "app": one.service, "pod": pod, "container": "main"}
            texts = ["INFO served", "ERROR cache took 17 ms too long"]
            if (one.service, one.revision) == ("sound", NEW):
                texts += ["ERROR no price for sku 17 with key=swordfish"] * 3
            lines = [(60 * slot + at, text) for slot in one.slots for at, text in enumerate(texts)]
            server.load(labels, lines)
            proxy = [(60 * slot, f"ERROR proxy of {one.service} reset") for slot in one.slots]
            server.load(labels | {"container": "istio-proxy"}, proxy)
        yield server


def finding(rollwatch):
    return next(line for line in rollwatch("doctor").out.splitlines() if " loki" in line)


def test_init_finds_the_labels_and_doctor_checks_them(prometheus, loki, rollwatch, monkeypatch):
    loki.authorization = "Bearer a-secret-token"
    refused = rollwatch("init", "--prometheus", prometheus, "--loki", loki.url)
    assert (refused.status, "check its token" in refused.err) == (2, True)
    monkeypatch.setenv("ROLLWATCH_LOKI__TOKEN", "a-secret-token")
    said = rollwatch("init", "--prometheus", prometheus, "--loki", loki.url)
    assert "Finds the logs of 2 of the 2 services" in said.out, said
    text = Path("rollwatch.toml").read_text()
    assert "a-secret-token" not in text
    assert tomllib.loads(text)["loki"] == {
        "url": loki.url,
        "selector": 'namespace="$namespace", app="$workload", container!~"istio-proxy"',
        "pod_label": "pod",
    }
    assert "has logs of 2 of 2 services" in finding(rollwatch)
    monkeypatch.setenv("ROLLWATCH_LOKI__SELECTOR", 'job="$service"')
    assert 'Check loki.selector: it asked for {job="harmful.shop"}' in finding(rollwatch)
    loki.down = True
    assert "answered 503" in finding(rollwatch)


@pytest.fixture
def settings(prometheus, loki, rollwatch, monkeypatch):
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__HISTORY_DAYS", "0.06")
    assert rollwatch("init", "--prometheus", prometheus, "--loki", loki.url).status == 0
    return load_settings()


def judged(api, id, service):
    scope = {"revision": NEW, "stable_revision": OLD}
    start = (END - CANARY_MINUTES) * 60
    body = {"services": [service], "start": start, "step_seconds": 60, "scope": scope}
    assert api.put(f"/v1/deployments/{id}", json=body).status_code == 200

    def polled():
        verdict = api.get(f"/v1/deployments/{id}").json()
        return verdict["steps"] and verdict

    return wait_for(polled, "the first poll")


def test_the_service_stops_an_error_that_is_only_logged(settings, loki):
    with TestClient(create_app(settings)) as api:
        verdict = judged(api, "a", "sound.shop")
        assert (verdict["verdict"], verdict["evidence"][0]["metric"]) == ("rollback", GROUP)
        line = "ERROR no price for sku 17 with key=[masked]"
        assert verdict["log_samples"] == [{"service": "sound.shop", "metric": GROUP, "line": line}]


def test_without_loki_the_metrics_are_judged_and_the_verdict_says_so(settings, loki):
    loki.down = True
    with TestClient(create_app(settings)) as api:
        assert judged(api, "a", "harmful.shop")["verdict"] == "rollback"
        verdict = judged(api, "b", "sound.shop")
    assert (verdict["verdict"], verdict["outage"]) == ("healthy", False)
    assert "the logs of sound.shop have not been read" in str(verdict["warnings"])
    assert [one["new"] for one in verdict["checks"] if one["metric"] == "logged_errors"] == [None]


def test_a_backtest_a_backfill_and_the_lake_have_the_logs(settings, rollwatch):
    since = ("--from", (END - 90) * 60)
    assert rollwatch("backfill", *since, "--out", "fleet").status == 0
    for place in (since, ("--data", "fleet")):
        releases = rollwatch("backtest", *place, "--json").json["releases"]
        assert [one["verdict"] for one in releases] == ["rollback"] * 2
        assert "no price for sku" in str(releases)
    ingest_recent(settings, (END - 60) * 60, END * 60)
    frame = open_lake(settings).frame("sound.shop")
    lines = frame.between(END - 40, END)[frame.metrics.index("logged_errors")]
    np.testing.assert_array_equal(lines, [1] * 15 + [5] * CANARY_MINUTES)
    assert GROUP in frame.metrics
