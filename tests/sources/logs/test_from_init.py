"""A real Prometheus and the stand-in for Loki, with the file that `init` writes."""

import time
import tomllib
from pathlib import Path

import pytest

from tests.sources.loki_server import loki_server
from tests.support import scenario
from tests.support.prometheus_fixtures import prometheus_server
from tests.support.scenario import NEW

END = int(time.time()) // 60 - 4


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
