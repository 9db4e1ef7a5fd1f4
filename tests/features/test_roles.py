import numpy as np
import pytest

from rollwatch.core.records import ServiceFrame
from rollwatch.features.roles import Kind, counters_in, role_of
from rollwatch.numerics.counters import increases
from rollwatch.settings import Settings
from rollwatch.settings.decision import Policy


@pytest.mark.parametrize(
    "metric, kind",
    [
        ("error_rate", Kind.ERRORS),
        ("http_5xx", Kind.ERRORS),
        ("failedRequests", Kind.ERRORS),
        ("success_pct", Kind.SUCCESS),
        ("http.request.duration.p99", Kind.LATENCY),
        ("p99_ms", Kind.LATENCY),
        ("cpu_requests", Kind.LOAD),
        ("memory_available_bytes", Kind.HEADROOM),
        ("restarts", Kind.CRASHES),
        ("http_requests_total", Kind.TRAFFIC),
        ("request_rate", Kind.TRAFFIC),
        ("requests_in_flight", Kind.UNKNOWN),
        ("terror_level", Kind.UNKNOWN),
        ("m07", Kind.UNKNOWN),
    ],
)
def test_a_name_gives_a_kind(metric, kind):
    assert role_of(metric, Policy()).kind == kind


def test_a_metrics_own_rule_outranks_a_pattern_and_its_name():
    policy = Policy(metrics={"requests": {"traffic": "no", "max": 2}, "*": {"max": 9, "min": 1}})
    role = role_of("requests", policy)
    assert (role.kind, role.bad_down, role.lowest, role.highest) == (Kind.UNKNOWN, True, 1, 2)


def test_counters_are_told_from_gauges():
    rising = np.arange(100.0) + 500
    series = {
        "sent": rising,
        "restarted_sum": np.append(rising[:60], np.arange(40)),
        "errors_total": np.zeros(100),
        "memory_bytes": rising,
        "wobbly": rising + np.tile([0, 2], 50),
        "sawtooth": np.arange(100.0) % 5,
        "errors": np.arange(100) % 20 == 0,
        "restarts": np.arange(100) == 20,
        "pod_restarts": np.arange(100) >= 20,
        "crashes": np.zeros(100),
        "constant": np.ones(100),
    }
    frame = ServiceFrame("shop", tuple(series), 0, 60, np.array(list(series.values()), float))
    assert counters_in(frame, Settings().decision) == [
        "sent",
        "restarted_sum",
        "errors_total",
        "pod_restarts",
    ]


def test_increases_skip_a_reset_and_spread_over_a_gap():
    found = increases(np.array([5, 7, np.nan, 13, 1, 4]))
    np.testing.assert_array_equal(found, [np.nan, 2, np.nan, 3, np.nan, 3])
