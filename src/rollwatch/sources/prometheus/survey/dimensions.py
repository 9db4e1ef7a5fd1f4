"""The labels by which a metric is worth splitting."""

import re
from collections.abc import Iterable

from rollwatch.core.slices import Dimension, dimension_of
from rollwatch.sources.masks import masked
from rollwatch.sources.prometheus.survey.inventory import Series, labels_of, values_of
from rollwatch.sources.prometheus.survey.owners import Keys, Service

# A service with more values than this in six hours is making them up as it goes.
MOST_VALUES = 300
MOST_SHARE_OF_IDS = 0.2
VERBS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"}
OF_ROUTES = ("controller", "url_rule", "pattern", "route_pattern", "http_target")
OF_TASKS = ("name", "worker", "class", "actor_name", "kind", "type")
# They would pass for traffic while users get no answer, and for errors while a pod starts.
PROBE = re.compile(
    r"(?i)(GET )?/?(-/|_|internal/|api/)?(metrics|health([-_]?check|z|y)?|read(yz?|iness)|"
    r"live(z|ness)?|ping)(/(ready|readiness|live|liveness))?/?|/actuator(/.*)?|"
    r"prometheus-django-metrics"
)
GRPC_PROBES = {"Check", "Watch", "ServerReflectionInfo"}


def _is_bounded(series: Series, label: str, dimension: Dimension) -> bool:
    values = values_of(series, label)
    # Numbers in a tenant's name are usual, where in a route's they are ids.
    ids = [one for one in values if masked("route" if dimension == "route" else "part", one) != one]
    return len(values) <= MOST_VALUES and len(ids) <= MOST_SHARE_OF_IDS * len(values)


def _choice(series: Series, labels: Iterable[str], dimension: Dimension) -> Keys:
    """A label that is there and is no good is turned off, so that no other class's applies."""
    labels = list(labels)
    good = [one for one in labels if _is_bounded(series, one, dimension)]
    best = max(good, key=lambda one: len(values_of(series, one)), default="")
    return {dimension: best} if labels else {}


def _own_labels(service: Service, series: Series) -> list[str]:
    return [one for one in labels_of(series) if one not in service.target_labels]


def route_of(service: Service, series: Series, is_grpc: bool) -> Keys:
    own = _own_labels(service, series)
    labels = [one for one in own if dimension_of(one) == "route" or one in OF_ROUTES]
    has_verbs = not is_grpc and {one.upper() for one in values_of(series, "method")} & VERBS
    if "method" in own and not has_verbs:
        labels.append("method")
    found = _choice(series, labels, "route")
    if label := found.get("route"):
        probes = {one for one in values_of(series, label) if PROBE.fullmatch(one)}
        # A service of one's own may have a method `Check` too.
        own_methods = {one.get(label) for one in series if "grpc." not in " ".join(one.values())}
        probes |= (values_of(series, label) & GRPC_PROBES) - own_methods
        if probes:
            found["skip"] = tuple(sorted(probes))
    return found


def queue_of(labels: Iterable[str], series: Series) -> Keys:
    own = list(labels)
    queues = [one for one in own if dimension_of(one) == "queue" and one.startswith("queue")]
    found = _choice(series, queues, "queue")
    return found | _choice(series, (one for one in own if dimension_of(one) == "topic"), "topic")


def work_of(service: Service, series: Series) -> Keys:
    """A job's name is a part of its queue's work, or stands for the queue where none is named."""
    own = _own_labels(service, series)
    found = queue_of(own, series)
    tasks = [one for one in own if dimension_of(one) == "queue" and not one.startswith("queue")]
    tasks = tasks or [
        one for one in own if one in OF_TASKS and "@" not in "".join(values_of(series, one))
    ]
    named = _choice(series, tasks, "part")
    if label := named.get("part"):
        found["part" if any(found.values()) else "queue"] = label
    return found


def places_of(series: Series) -> Keys:
    found: Keys = {}
    for dimension in ("zone", "tenant"):
        labels = [
            one
            for one in labels_of(series)
            if dimension_of(one.removeprefix("topology_kubernetes_io_")) == dimension
            and len(values_of(series, one)) > 1
        ]
        found |= _choice(series, labels, dimension)
    return found
