"""Finds the gauges of a worker's queue, be they its own or an exporter's."""

import re
from collections.abc import Iterable, Iterator

from rollwatch.core.slices import dimension_of
from rollwatch.sources.prometheus.survey import dimensions
from rollwatch.sources.prometheus.survey.inventory import Metric, Series, labels_of, values_of
from rollwatch.sources.prometheus.survey.owners import SERVICES, Fleet, Keys, Service, first_of
from rollwatch.sources.prometheus.survey.roles import JOBS, Role

INTERNAL = (
    r"^(prometheus|go|jvm|nodejs|node|process|workqueue|executor|hikaricp|otelcol|envoy|kube\w*)|"
    "dead|dlq|retry|scheduled|delayed|unacked|unacknowledged|bytes|capacity|limit|connections?|"
    "migrations|running|ram|persistent|paged|replication"
)
GROUPS = ("consumergroup", "consumer_group", "group", "group_id", "consumer", "subscription")
WAITING = "(?i)wait(ing)?|pending|ready|queued|visible|prioritized"
MOST_GAUGES = 60


def _key_of(metric: Metric) -> str | None:
    if metric.form != "gauge" or metric.says(INTERNAL):
        return None
    is_stamp = metric.says("oldest|head") and metric.says("timestamp")
    is_wait = metric.says("queue") and metric.says("latency")
    if (metric.kind == "age" or is_stamp or is_wait) and metric.says(f"{JOBS}|oldest|lag|backlog"):
        return "age"
    return "backlog" if metric.kind == "backlog" else None


def _is_work(metric: Metric) -> bool:
    return metric.form != "gauge" and (metric.says(JOBS) or metric.kind == "work")


def _queue_labels(series: Series) -> list[str]:
    labels = sorted({label for one in series for label in one})
    return [one for one in labels if dimension_of(one) in ("queue", "topic")]


def _plain(name: str) -> str:
    """`billing-worker` reads the queue `billing`, as the group `billing_consumers`."""
    words = re.split(r"[\W_]+", name.lower())
    roles = r"(worker|consumer|group|cg|service|svc|queue|job|processor|app)s?"
    return " ".join(word for word in words if not re.fullmatch(roles, word))


def _selector(metric: Metric, series: Series) -> str:
    for label in ("state", "status"):
        if any(re.fullmatch(WAITING, one) for one in values_of(series, label)):
            return f'{metric.name}{{{label}=~"{WAITING}"}}'
    return metric.name


class Backlogs:
    def __init__(self, fleet: Fleet) -> None:
        self._inventory = fleet.inventory
        gauges = [one for one in self._inventory.metrics.values() if _key_of(one)]
        # What is ready says more than what is there, and each partition's lag than their summary.
        gauges.sort(
            key=lambda one: (
                not one.says(f"{JOBS}|lag|backlog"),
                one.says("max|avg|sum"),
                not one.says("ready|visible"),
            )
        )
        self._gauges = gauges[:MOST_GAUGES]
        for metric in self._gauges:
            fleet.place(metric, founds=False)

    def _read_by(self, service: Service, series: Series) -> tuple[str, set[str]] | None:
        """The exporter's label that the service can be joined on, and its values."""
        own = [one for metric, some in service.series.items() if _is_work(metric) for one in some]
        labels, plain = labels_of(series), _plain(service.workload)

        def matching(label: str, own_labels: Iterable[str]) -> set[str]:
            values = values_of(series, label)
            said = {service.workload, *(one for each in own_labels for one in values_of(own, each))}
            return values & said or {one for one in values if plain and _plain(one) == plain}

        group = first_of(GROUPS, labels)
        for label in (group, "exported_service", *SERVICES, "worker"):
            if found := matching(label, GROUPS):
                return label, found
        for label in _queue_labels(series):
            if (found := matching(label, _queue_labels(own))) and not group:
                return label, found
            # A topic's lag is this service's only if no other group reads it.
            readers = values_of([one for one in series if one.get(label) in found], group)
            if len(readers) == 1:
                return group, readers
        return None

    def _keys(self, service: Service, metric: Metric, key: str) -> Keys | None:
        if series := service.series.get(metric):
            split = dimensions.queue_of(set(labels_of(series)) - service.target_labels, series)
            return {key: _selector(metric, series), **split}
        series = self._inventory.series(metric)
        if not (found := self._read_by(service, series)):
            return None
        label, values = found
        own = [one for one in series if one.get(label) in values]
        reads = {"key": label, "reads": {service.name: tuple(sorted(values))}}
        return {key: _selector(metric, series), **dimensions.queue_of(labels_of(own), own), **reads}

    def of(self, service: Service) -> Iterator[Role]:
        for key in ("backlog", "age"):
            gauges = [one for one in self._gauges if _key_of(one) == key]
            # An exporter goes on reporting while the workers are down.
            found = [(one, keys) for one in gauges if (keys := self._keys(service, one, key))]
            if found:
                yield Role("queues", *max(found, key=lambda pair: "key" in pair[1]))
