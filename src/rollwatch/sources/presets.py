"""What the presets of all sources share: their metrics' meanings, and how users change them."""

from collections.abc import Collection, Mapping
from typing import TypeVar

from rollwatch.errors import InputError
from rollwatch.settings.decision import MetricRule

Query = TypeVar("Query")

MEANINGS = {
    "cpu_cores": MetricRule(kind="cpu", form="gauge", unit="cores"),
    "cpu_throttled_ratio": MetricRule(kind="throttling", form="ratio", unit="share"),
    "memory_bytes": MetricRule(kind="memory", form="gauge", unit="bytes"),
    "restart_rate": MetricRule(kind="crashes", form="count", unit="per_minute"),
    "request_rate": MetricRule(kind="traffic", form="count", unit="per_second"),
    "error_rate": MetricRule(kind="errors", form="ratio", unit="share"),
    "client_error_rate": MetricRule(kind="errors", form="ratio", unit="share"),
    "connection_error_rate": MetricRule(kind="errors", form="ratio", unit="share"),
    "latency_mean_ms": MetricRule(kind="latency", form="gauge", unit="ms"),
    "latency_p50_ms": MetricRule(kind="latency", form="quantile", unit="ms"),
    "latency_p99_ms": MetricRule(kind="latency", form="quantile", unit="ms"),
    "response_bytes": MetricRule(kind="effort", form="gauge", unit="bytes"),
    "jobs_rate": MetricRule(kind="work", form="count", unit="per_second"),
    "job_error_rate": MetricRule(kind="errors", form="ratio", unit="share", per="jobs_rate"),
    "job_duration_ms": MetricRule(kind="latency", form="gauge", unit="ms", per="jobs_rate"),
    "backlog": MetricRule(kind="backlog", form="gauge"),
    "oldest_age_s": MetricRule(kind="age", form="gauge", unit="s"),
    "up": MetricRule(kind="headroom", form="gauge"),
    "open_fds": MetricRule(kind="usage", form="gauge", limit="max_fds"),
    "max_fds": MetricRule(kind="capacity", form="gauge"),
    "log_error_rate": MetricRule(kind="errors", form="count", unit="per_second"),
}
# How the definition of a hosted source's ready metric begins.
OF_A_PRESET = "preset: "


def in_force(
    section: str, ready: Mapping[str, Query], without: Collection[str], own: Mapping[str, Query]
) -> dict[str, Query]:
    """A preset's metrics, with the user's own laid over them."""
    if unknown := sorted(set(without) - set(ready)):
        raise InputError(f"{section}.without: the preset has no metric {unknown[0]}")
    metrics = {name: query for name, query in ready.items() if name not in without} | dict(own)
    if not metrics:
        raise InputError(f"{section}.without: no metric is left")
    return dict(sorted(metrics.items()))
