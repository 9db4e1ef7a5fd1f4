"""The queries in force: a preset's, with the user's own laid over them.

Presets give ratios, quantiles and values per pod, so that a canary with a twentieth of the traffic
can be compared with the whole service's past.
"""

import re
from dataclasses import dataclass

from rollwatch.core.definitions import corrected
from rollwatch.settings.prometheus import MetricQuery, PrometheusSettings
from rollwatch.sources.presets import in_force
from rollwatch.sources.prometheus import exporters
from rollwatch.sources.prometheus.exporters import REQUESTS, Peer, calls, resources

SELECTS_SERVICE = re.compile(
    r"""([A-Za-z_:][\w:]*)\{[^{}]*?(\w+)\s*=~?\s*["']\$\{?service\}?["']"""
)
# Ends the definition of a metric that is made from classes.
OF_CLASSES = " # from prometheus.classes"
# Not every server has what these need, so a service that lacks them has no such series.
OPTIONAL = frozenset({"latency_mean_ms", "response_bytes"})
PODS = {
    "istio": exporters.ISTIO,
    "linkerd": exporters.LINKERD,
    "opentelemetry": exporters.OPENTELEMETRY,
    "ingress-nginx": exporters.CADVISOR,
    "kubernetes": exporters.CADVISOR,
}


@dataclass(frozen=True)
class Queries:
    preset: str | None
    metrics: dict[str, MetricQuery]
    services: str | None
    revisions: str | None
    dependencies: str | None
    by_route: frozenset[str]
    """Metrics whose `live` and `control` only apply while traffic is split."""


def ready_queries(preset: str, selector: str, native: bool = False) -> dict[str, MetricQuery]:
    requests = REQUESTS[preset].queries(selector, native=native) if preset in REQUESTS else {}
    ready = {
        name: MetricQuery(query=text) for name, text in (requests | resources(selector)).items()
    }
    if preset == "ingress-nginx":
        # The controller does not know pods, only whether it chose the canary's route.
        live, control = (
            REQUESTS[preset].queries(f'canary{is_}""', selector, native=native)
            for is_ in ("!=", "=")
        )
        for name, text in requests.items():
            ready[name] = MetricQuery(query=text, live=live[name], control=control[name])
    return ready


def is_ready(metric: str, definition: str) -> bool:
    """A preset's metric is known by its query, whatever the selector, so stored data has it too."""
    if definition.endswith(OF_CLASSES):
        return True
    known = (ready_queries(preset, "SELECTOR").get(metric) for preset in REQUESTS)
    patterns = (re.escape(one.query).replace(",SELECTOR", "(,.*?)?") for one in known if one)
    return any(re.fullmatch(pattern, corrected(definition)) for pattern in patterns)


def _calls(preset: str | None, selector: str) -> str | None:
    if preset == "istio":
        callers, callees = (
            [Peer(f"{end}_workload", f"{end}_workload_namespace")]
            for end in ("source", "destination")
        )
        return calls(exporters.ISTIO.metric, callers, callees, exporters.AT_THE_SERVER, selector)
    if preset == "linkerd":
        # Linkerd knows no Rollout, so it takes the ReplicaSet for the owner of one's pods.
        callers, callees = (
            [
                Peer(f"{end}deployment", f"{end}namespace"),
                Peer(f"{end}replicaset", f"{end}namespace", is_replica_set=True),
            ]
            for end in ("", "dst_")
        )
        return calls(exporters.LINKERD.metric, callers, callees, 'direction="outbound"', selector)
    return None


def _services_implied_by(metrics: dict[str, MetricQuery]) -> str | None:
    """If a query reads `up{job="$service"}`, the services are the values of `job` in `up`."""
    for queries in metrics.values():
        if found := SELECTS_SERVICE.search(queries.query):
            return f"count by ({found[2]}) (count_over_time({found[1]}[$window]))"
    return None


def queries_of(settings: PrometheusSettings, native: bool = False) -> Queries:
    preset = settings.preset or (None if settings.metrics or settings.classes else "kubernetes")
    selector, pods = settings.selector, PODS.get(preset or "")
    ready = ready_queries(preset, selector, native) if preset else {}
    services = pods.services(selector) if pods else _services_implied_by(settings.metrics)
    without = [name for name in settings.without if name in ready or not settings.classes]
    metrics = {name: one for name, one in ready.items() if name not in without} | settings.metrics
    return Queries(
        preset=preset,
        # With classes, it is no mistake that no query is left.
        metrics=dict(sorted(metrics.items()))
        if settings.classes
        else in_force("prometheus", ready, without, settings.metrics),
        services=settings.services_query or services,
        revisions=settings.revisions_query or (pods.revisions(selector) if pods else None),
        dependencies=settings.dependencies_query or _calls(preset, selector),
        by_route=frozenset(name for name, one in ready.items() if one.live) - set(settings.metrics),
    )
