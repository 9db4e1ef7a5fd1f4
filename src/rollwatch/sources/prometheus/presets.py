"""The queries in force: a preset's, with the user's own laid over them.

Presets give ratios, quantiles and values per pod, so that a canary with a twentieth of the traffic
can be compared with the whole service's past. A bundle records the text of its queries: a change
here makes every model that was trained on a preset report a changed definition.
"""

import re
from dataclasses import dataclass

from rollwatch.errors import InputError
from rollwatch.settings.decision import MetricRule
from rollwatch.settings.prometheus import MetricQuery, PrometheusSettings
from rollwatch.sources.prometheus.pods import ANY_POD

MEMORY = "container_memory_working_set_bytes"
REQUESTS = "istio_requests_total"
ISTIO_NAMESPACE = "destination_workload_namespace"
AT_THE_SERVER = 'reporter="destination"'
OWN_PODS = 'pod=~"$pods"'
# gRPC's UNKNOWN, DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS.
GRPC_FAILED = 'grpc_response_status=~"2|4|12|13|14|15"'
# The pod's own cgroup and its sandbox repeat what its containers report.
CONTAINERS = 'container!="",container!="POD"'
SELECTS_SERVICE = re.compile(
    r"""([A-Za-z_:][\w:]*)\{[^{}]*?(\w+)\s*=~?\s*["']\$\{?service\}?["']"""
)


@dataclass(frozen=True)
class Queries:
    metrics: dict[str, MetricQuery]
    services: str | None
    revisions: str | None
    dependencies: str | None


def _over_window(function: str, metric: str, *matchers: str) -> str:
    return f"{function}({metric}{{{','.join(filter(None, matchers))}}}[$window])"


def _kubernetes(selector: str) -> dict[str, str]:
    def of_pods(function: str, metric: str) -> str:
        matchers = ('namespace="$namespace"', OWN_PODS, CONTAINERS, selector)
        return _over_window(function, metric, *matchers)

    def per_pod(function: str, metric: str) -> str:
        # For a while after a restart, a container is reported twice.
        return f"avg(sum by (pod) (max by (pod, container) ({of_pods(function, metric)})))"

    throttled = of_pods("rate", "container_cpu_cfs_throttled_periods_total")
    periods = of_pods("rate", "container_cpu_cfs_periods_total")
    return {
        "cpu_cores": per_pod("rate", "container_cpu_usage_seconds_total"),
        "cpu_throttled_ratio": f"sum({throttled}) / sum({periods})",
        "memory_bytes": per_pod("avg_over_time", MEMORY),
        "restart_rate": "60 * " + per_pod("rate", "kube_pod_container_status_restarts_total"),
    }


def _istio(selector: str) -> dict[str, str]:
    def rate(metric: str, *more: str) -> str:
        namespace = f'{ISTIO_NAMESPACE}="$namespace"'
        return _over_window("rate", metric, AT_THE_SERVER, namespace, OWN_PODS, *more, selector)

    total = f"sum({rate(REQUESTS)})"
    failed = " or ".join((rate(REQUESTS, 'response_code=~"5.."'), rate(REQUESTS, GRPC_FAILED)))
    buckets = f"sum by (le) ({rate('istio_request_duration_milliseconds_bucket')})"
    return {
        "request_rate": total,
        # There is no series of errors until the first one. No requests must stay no data.
        "error_rate": f"(sum({failed}) or 0 * {total}) / {total}",
        "latency_p50_ms": f"histogram_quantile(0.5, {buckets})",
        "latency_p99_ms": f"histogram_quantile(0.99, {buckets})",
    }


MEANINGS = {
    "cpu_cores": MetricRule(kind="cpu", form="gauge", unit="cores"),
    "cpu_throttled_ratio": MetricRule(kind="throttling", form="ratio", unit="share"),
    "memory_bytes": MetricRule(kind="memory", form="gauge", unit="bytes"),
    "restart_rate": MetricRule(kind="crashes", form="count", unit="per_minute"),
    "request_rate": MetricRule(kind="traffic", form="count", unit="per_second"),
    "error_rate": MetricRule(kind="errors", form="ratio", unit="share"),
    "latency_p50_ms": MetricRule(kind="latency", form="quantile", unit="ms"),
    "latency_p99_ms": MetricRule(kind="latency", form="quantile", unit="ms"),
}


def meaning_of(metric: str, definition: str) -> MetricRule | None:
    """A preset's metric is known by its query, whatever the selector, so stored data has it too."""
    query = (_istio("SELECTOR") | _kubernetes("SELECTOR")).get(metric)
    pattern = query and re.escape(query).replace(",SELECTOR", "(,.*?)?")
    return MEANINGS[metric] if pattern and re.fullmatch(pattern, definition) else None


def _discovery(metric: str, namespace: str, *matchers: str) -> tuple[str, str]:
    """The queries for services and for revisions, from the pods that report a metric."""

    def labelled(label: str, group: int, *more: str) -> str:
        seen = _over_window("count_over_time", metric, *more, *matchers)
        pods = f"count by ({namespace}, pod) ({seen})"
        return f'label_replace({pods}, "{label}", "${group}", "pod", "{ANY_POD}")'

    workloads = labelled("workload", 1, f'pod=~"{ANY_POD}"')
    services = f'label_join({workloads}, "service", ".", "workload", "{namespace}")'
    revisions = labelled("revision", 2, f'{namespace}="$namespace"', OWN_PODS)
    return f"count by (service) ({services})", f"count by (revision) ({revisions})"


def _istio_calls(selector: str) -> str:
    """Istio names a peer `unknown` when it is outside the mesh."""
    ends = {"caller": "source_workload", "callee": "destination_workload"}
    known = (f'{label}!~"unknown|"' for label in ends.values())
    rate = _over_window("rate", REQUESTS, AT_THE_SERVER, *known, selector)
    labels = ", ".join(f"{label}, {label}_namespace" for label in ends.values())
    query = f"sum by ({labels}) ({rate}) > 0"
    for end, label in ends.items():
        # Flagger's stable copy is the same service.
        query = f'label_replace({query}, "{end}", "$1", "{label}", "(.+?)(?:-primary)?")'
        query = f'label_join({query}, "{end}", ".", "{end}", "{label}_namespace")'
    return f"count by (caller, callee) ({query})"


def _services_implied_by(metrics: dict[str, MetricQuery]) -> str | None:
    """If a query reads `up{job="$service"}`, the services are the values of `job` in `up`."""
    for queries in metrics.values():
        if found := SELECTS_SERVICE.search(queries.query):
            return f"count by ({found[2]}) (count_over_time({found[1]}[$window]))"
    return None


def queries_of(settings: PrometheusSettings) -> Queries:
    preset = settings.preset or (None if settings.metrics else "kubernetes")
    selector = settings.selector
    ready: dict[str, str] = {}
    services, revisions = _services_implied_by(settings.metrics), None
    if preset == "istio":
        ready = _istio(selector) | _kubernetes(selector)
        services, revisions = _discovery(REQUESTS, ISTIO_NAMESPACE, AT_THE_SERVER, selector)
    elif preset == "kubernetes":
        ready = _kubernetes(selector)
        services, revisions = _discovery(MEMORY, "namespace", CONTAINERS, selector)
    if unknown := sorted(set(settings.without) - set(ready)):
        raise InputError(f"prometheus.without: the preset has no metric {unknown[0]}")
    kept = {name: query for name, query in ready.items() if name not in settings.without}
    metrics = {name: MetricQuery(query=query) for name, query in kept.items()} | settings.metrics
    if not metrics:
        raise InputError("prometheus.without: no metric is left")
    return Queries(
        metrics=dict(sorted(metrics.items())),
        services=settings.services_query or services,
        revisions=settings.revisions_query or revisions,
        dependencies=settings.dependencies_query
        or (_istio_calls(selector) if preset == "istio" else None),
    )
