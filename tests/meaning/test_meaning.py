import numpy as np
import pytest

from rollwatch.core.records import SeriesKey, ServiceFrame
from rollwatch.meaning import first as first_meaning
from rollwatch.meaning.resolve import meanings_in, resolve
from rollwatch.models.bundle import read_bundle, save_bundle
from rollwatch.numerics.counters import increases
from rollwatch.settings import Settings
from rollwatch.settings.decision import MetricRule
from rollwatch.sources.catalog import open_source
from tests.support.rollouts import default_bundle

STEADY = np.tile([40.5, 41.5], 20)


def meaning_of(metric, history=STEADY, definitions=(), kept=(), **rules):
    """Beside a metric that can show harm, so that it is never judged as a last resort."""
    decision = Settings().changed(decision={"metrics": rules}).decision
    series = [SeriesKey("shop", metric), SeriesKey("shop", "cpu")]
    return resolve(series, np.array([history] * 2, float), decision, dict(definitions), dict(kept))[
        0
    ]


@pytest.mark.parametrize(
    "metric, kind, bad",
    [
        ("store_pendingflushes", "backlog", "up"),
        ("store_avgwritelatency", "latency", "up"),
        ("mail_dequeue", "unknown", "both"),
        ("ingest_series_limit_reached", "effort", "up"),
        ("volume_used_percent", "load", "up"),
        ("answer_toxicity_score", "load", "up"),
        ("risk_engine_requests", "traffic", "never"),
        ("fraud_api_requests", "traffic", "never"),
        ("payment_disputes", "effort", "up"),
        ("ranker_confidence", "headroom", "down"),
        ("gossip_peers", "headroom", "down"),
        ("error_rate", "errors", "up"),
        ("http_5xx", "errors", "up"),
        ("failedRequests", "errors", "up"),
        ("dropped_requests", "errors", "up"),
        ("success_pct", "success", "down"),
        ("http.request.duration.p99", "latency", "up"),
        ("p99_ms", "latency", "up"),
        ("cpu_requests", "cpu", "up"),
        ("heap_used", "memory", "up"),
        ("cpu_throttled_ratio", "throttling", "up"),
        ("memory_available_bytes", "headroom", "down"),
        ("error_budget_remaining", "headroom", "down"),
        ("nodes_not_ready", "load", "up"),
        ("restarts", "crashes", "up"),
        ("shop_requests_total", "traffic", "never"),
        ("request_rate", "traffic", "never"),
        ("replicas", "capacity", "never"),
        ("requests_in_flight", "usage", "up"),
        ("samples_out_of_order", "effort", "up"),
        ("click_house_parts", "unknown", "both"),
        ("topic_subscription_back_log", "backlog", "up"),
        ("app_start_time_ms", "latency", "up"),
        ("last_success_timestamp_seconds", "capacity", "never"),
        ("bounce_rate", "effort", "up"),
        ("quota_used_percent", "usage", "up"),
        ("circuit_breaker_open", "load", "up"),
        ("nodes_online", "headroom", "down"),
        ("invoices_processed_total", "work", "down"),
        ("terror_level", "unknown", "both"),
        ("m07", "unknown", "both"),
        ("healthy_check_failures", "errors", "both"),
        ("ready_queue", "backlog", "both"),
    ],
)
def test_a_name_gives_a_kind_and_a_direction(metric, kind, bad):
    found = meaning_of(metric)
    assert (found.kind, found.bad, found.origin) == (kind, bad, "guess")


@pytest.mark.parametrize(
    "metric, history, form, unit",
    [
        ("error_rate", [0.01, 0.02], "ratio", "share"),
        ("error_pct", [0.01, 0.02], "ratio", "percent"),
        ("availability", [99.5, 99.9], "ratio", "percent"),
        ("errors", [0, 3], "count", None),
        ("errors_per_second", [0.1, 0.4], "count", "per_second"),
        ("errors_total", [5, 5], "counter", None),
        ("latency_p99_ms", [80, 90], "quantile", "ms"),
        ("memory_bytes", [1, 2, 3, 4], "gauge", "bytes"),
    ],
)
def test_the_name_and_the_values_give_a_form_and_a_unit(metric, history, form, unit):
    found = meaning_of(metric, history)
    assert (found.form, found.unit) == (form, unit)


def test_the_moment_at_which_a_counter_was_made_is_not_judged():
    series = [
        SeriesKey("shop", name) for name in ("errors_total", "errors_created", "orders_created")
    ]
    found = resolve(series, np.empty((3, 0)), Settings().decision)
    assert [one.bad for one in found] == ["up", "never", "down"]


def test_a_metrics_own_rule_outranks_a_pattern_and_its_name():
    rules = {"requests": {"traffic": "no", "max": 2}, "*": {"max": 9, "min": 1}}
    found = meaning_of("requests", **rules)
    assert (found.kind, found.bad, found.rule.min, found.rule.max) == ("unknown", "both", 1, 2)


def preset_queries(preset):
    keys = {"url": "http://127.0.0.1:1", "preset": preset}
    with open_source(Settings().changed(prometheus=keys)) as source:
        return source.definitions


@pytest.mark.parametrize("preset", ["istio", "kubernetes"])
def test_a_preset_declares_every_metric_it_reads(preset):
    queries = preset_queries(preset)
    assert {meaning_of(name, definitions=queries).origin for name in queries} == {"preset"}


def test_the_settings_outrank_a_preset_which_outranks_a_bundle_which_outranks_a_guess():
    known = {"kept": {"error_rate": MetricRule(kind="load")}}
    found = [meaning_of("error_rate", **known)]
    known["definitions"] = preset_queries("istio")
    found.append(meaning_of("error_rate", **known))
    found.append(meaning_of("error_rate", **known, error_rate={"kind": "cpu"}))
    assert [(one.kind, one.origin) for one in found] == [
        ("load", "bundle"),
        ("errors", "preset"),
        ("cpu", "settings"),
    ]
    assert str(found[1]) == "errors, ratio from 0 to 1, bad when up (from the preset)"


def test_a_users_own_query_under_a_presets_name_is_not_the_presets():
    assert meaning_of("error_rate", definitions={"error_rate": "x / y"}).origin == "guess"


def test_a_bundle_keeps_the_meanings_it_was_trained_with(tmp_path):
    save_bundle(default_bundle(), tmp_path / "bundle")
    kept = read_bundle(tmp_path / "bundle", None).spec.meanings
    assert {name: rule.kind for name, rule in kept.items()} == {
        "cpu": "cpu",
        "errors": "errors",
        "latency_ms": "latency",
        "m1": "unknown",
        "requests": "traffic",
    }


@pytest.mark.parametrize(
    "metric, kind",
    [("cpu_requests", "load"), ("dropped_requests", "traffic"), ("throughput", "unknown")],
)
def test_old_bundles_keep_the_kinds_that_they_learned(metric, kind):
    found = first_meaning.resolve([SeriesKey("shop", metric)], STEADY[None], Settings().decision)
    assert found[0].kind == kind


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
    counters = ["sent", "restarted_sum", "errors_total", "pod_restarts"]
    assert first_meaning.counters_in(frame, Settings().decision) == counters
    meanings = meanings_in(frame, Settings().decision)
    assert [name for name, one in meanings.items() if one.form == "counter"] == counters


def test_increases_skip_a_reset_and_spread_over_a_gap():
    found = increases(np.array([5, 7, np.nan, 13, 1, 4]))
    np.testing.assert_array_equal(found, [np.nan, 2, np.nan, 3, np.nan, 3])
