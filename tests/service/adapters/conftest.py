import math
import time

import pytest

from rollwatch.store import deployments, modes

TOKEN = "a-token-with-the-role-score"


class Installation:
    """The service in this process, on a step of one second, reading a stub of Prometheus.

    The stable pods are always sound. `new_pods` is `sound`, `slow`, `silent` or `leaking`.
    """

    def __init__(self, replica, prometheus, mode, metric="latency_ms", **changes):
        self.prometheus, self.token, self.new_pods = prometheus, TOKEN, "sound"
        self._leaks_since = None
        prometheus.value = self._value
        queries = {"query": "whole", "live": "new", "control": "stable"}
        tokens = {
            "rollouts": {"token": TOKEN, "roles": ["score"]},
            "labels": {"token": f"not-{TOKEN}", "roles": ["label"]},
        }
        tokens |= changes.get("service", {}).pop("more_tokens", {})
        self.http = replica(
            prometheus={
                "url": prometheus.url,
                "metrics": {metric: queries},
                "step_seconds": 1,
                "settle_seconds": 0,
                "history_days": 0.003,
                "retries": 0,
            },
            service={"tokens": tokens, "stale_seconds": 120, **changes.pop("service", {})},
            **changes,
        )
        self.database = self.http.app.state.engine.database
        self.set_mode(mode)

    def _value(self, query, at):
        state = self.new_pods if query == "new" else "sound"
        usual = 100 + math.sin(at)
        if state == "leaking":
            self._leaks_since = self._leaks_since or at
            return 100 + 1.3 * (at - self._leaks_since)
        return {"sound": usual, "slow": 100 * usual, "silent": None}[state]

    def set_mode(self, mode):
        modes.set_mode(self.database, "fleet", None, mode, "test", "test")

    def attempts(self):
        return deployments.listing(self.database)[::-1]

    def outcomes(self):
        return [each.outcome_for_training for each in self.attempts()]


@pytest.fixture
def install(stub_prometheus, replica):
    return lambda mode="enforce", **changes: Installation(replica, stub_prometheus, mode, **changes)


@pytest.fixture
def fast_clock(monkeypatch):
    """Four steps pass in each second. For tests that wait for steps, and for no deadline."""
    real, began = time.time, time.time()
    monkeypatch.setattr(time, "time", lambda: began + 4 * (real() - began))
