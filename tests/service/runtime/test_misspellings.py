"""A rollout of a mistyped service says which one may be meant."""

import time

import pytest

from rollwatch.core.spelling import closest
from tests.support import service_traffic as traffic
from tests.support.servers import wait_for

KNOWN = ["checkout.production", "cart.production", "cart.staging", "search"]


@pytest.mark.parametrize(
    ("name", "near"),
    [
        ("chekout", ["checkout.production"]),
        ("cart.stagin", ["cart.staging", "cart.production"]),
        ("Search.shop", ["search"]),
        ("mail.production", []),
    ],
)
def test_the_nearest_names(name, near):
    assert closest(name, KNOWN) == near


def opened(client, id, service):
    body = {"services": [service], "start": int(time.time()) - 600, "step_seconds": 60}
    traffic.ok(client.put(f"/v1/deployments/{id}", json=body))
    return lambda: traffic.read(client, id)["reason"]


def test_the_sources_services_are_suggested_only_where_there_is_no_value(replica, stub_prometheus):
    stub_prometheus.value = lambda query, _: None if "chekout" in query else 1.0
    metrics = {"latency_ms": 'latency_ms{app="$service"}'}
    keys = {"url": stub_prometheus.url, "metrics": metrics, "services": KNOWN, "history_days": 0.1}
    client = replica(prometheus=keys)
    mistyped, unlisted = opened(client, "a", "chekout"), opened(client, "b", "search2")
    wait_for(lambda: "Did you mean 'checkout.production'?" in mistyped(), "the suggestion", 30)
    assert "Did you mean" not in unlisted()


def test_with_no_source_those_that_were_pushed_are_suggested(replica):
    client = replica()
    traffic.play(client, "a", traffic.made_up(steps=2))
    opened(client, "b", "shopp")
    again = opened(client, "c", "shopp")
    wait_for(lambda: "No service named 'shopp' is known. Did you mean 'shop'?" in again(), "it", 30)
