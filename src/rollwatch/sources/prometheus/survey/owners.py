"""Which service a series belongs to, and which labels tell its pods and its revisions."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from rollwatch.sources.prometheus.pods import ANY_POD, HASH
from rollwatch.sources.prometheus.selections import IN_POD
from rollwatch.sources.prometheus.survey.inventory import (
    Inventory,
    Metric,
    Series,
    labels_of,
    values_of,
)
from rollwatch.sources.prometheus.survey.outcomes import http_label

SERVICES = (
    *("service", "service_name", "app", "application", "app_name", "app_kubernetes_io_name"),
    *("svc", "exported_job"),
)
NAMESPACES = ("namespace", "kubernetes_namespace", "k8s_namespace_name")
POD_NAMES = ("pod", "kubernetes_pod_name", "k8s_pod_name", "pod_name")
PODS = (*POD_NAMES, "replica", "exported_instance", "service_instance_id", "instance")
# An exporter that listens to workers names them itself, as `celery@pod`.
WORKERS, RELAYED = ("hostname", "worker"), re.compile(r"([\w-]+@)(.+)", re.ASCII)
NODES = (
    "node",
    "node_name",
    "nodename",
    "kubernetes_node",
    "k8s_node_name",
    "kubernetes_node_name",
)
REVISIONS = ("rollouts_pod_template_hash", "pod_template_hash", "version", "revision")
OTHER_REVISIONS = re.compile(
    r"((app|application|app_kubernetes_io|service|git|build|image|release|code|vcs)_)?"
    r"(version|ver|revision|rev|release|build|commit|sha|hash|tag)(_(id|sha|hash|number))?"
)
INFO = re.compile(r"(.*_)?(info|version|build)")
# Their `version` is a runtime's or a library's.
NOT_A_RELEASE = re.compile(
    r"(python|go|jvm|java|nodejs|dotnet|ruby|php|erlang|process|node|kube\w*|prometheus|django|"
    r"otel_scope|\w*exporter)_.*"
)
MONITORS = re.compile(
    r".*(exporter|prometheus|alertmanager|grafana|loki|promtail|thanos|pushgateway|victoria|"
    r"vmagent|otel-?col|cadvisor|kubelet|kube-(state|proxy|system|sched|contr)|apiserver|coredns).*"
    r"|(node|etcd|rabbitmq|kafka|redis|blackbox)([.-].*metrics.*|\..*)?"
)
HTTP_VERSION = re.compile(r"HTTP/.*|1\.[01]|2")
MOST_INFOS = 200
Keys = dict[str, Any]
Target = tuple[str, str]


def first_of(choices: Iterable[str], labels: Iterable[str]) -> str:
    present = set(labels)
    return next((one for one in choices if one in present), "")


def _target(one: dict[str, str]) -> Target:
    return one.get("job", ""), one.get("instance", "")


@dataclass(eq=False)
class Service:
    name: str
    workload: str
    """Its name without any namespace."""
    label: str
    """That names it. With none, the names of its pods do."""
    series: dict[Metric, Series] = field(default_factory=dict)
    target_labels: set[str] = field(default_factory=set)
    """Those that Prometheus gives to all that it scrapes from the service."""

    @property
    def is_a_monitor(self) -> bool:
        # A team's own service may export something too, and would count its requests.
        is_own = "exporter" in self.workload and any(one.says("http|grpc") for one in self.series)
        return bool(MONITORS.fullmatch(self.workload)) and not is_own

    @property
    def is_in_several_namespaces(self) -> bool:
        own = (values_of(series, label) for series in self.series.values() for label in NAMESPACES)
        return not self.is_a_monitor and any(len(places) > 1 for places in own)


class Fleet:
    def __init__(self, inventory: Inventory, by_namespace: bool = False) -> None:
        self._by_namespace = by_namespace
        self.inventory, self.services = inventory, dict[str, Service]()
        up = inventory.metrics.get("up")
        self._up = {_target(one): one for one in (inventory.series(up) if up else ())}
        self._by_target = defaultdict[Target, set[Service]](set)

    def _name_of(self, one: dict[str, str], shifting: set[str]) -> tuple[str, str, str]:
        place, pod = first_of(NAMESPACES, one), first_of(POD_NAMES, one)
        relayed = RELAYED.fullmatch(one.get(first_of(WORKERS, one), ""))
        if place and (named := re.fullmatch(ANY_POD, relayed[2] if relayed else one.get(pod, ""))):
            return f"{named[1]}.{one[place]}", named[1], ""
        up, job = self._up.get(_target(one), {}), one.get("job", "")
        if not (label := first_of(SERVICES, up.keys() & one.keys())):
            # One process is one service, unless it passes on the series of others.
            own = set(one) - (set() if MONITORS.fullmatch(job) else shifting)
            label = first_of(SERVICES, own)
            label = label if label and not (up and one[label] == job) else "job"
        name = one.get(label, "")
        return (
            f"{name}.{one[place]}" if name and place and self._by_namespace else name,
            name,
            label,
        )

    def place(self, metric: Metric, founds: bool) -> None:
        """Gives each series to its service. With `founds`, it may be the first of a new one."""
        by_target = defaultdict(list)
        for one in self.inventory.series(metric):
            by_target[_target(one)].append(one)
        for target, series in by_target.items():
            shifting = {one for one in SERVICES if len(values_of(series, one)) > 1}
            shifting = shifting if target in self._up else set()
            known = self._by_target[target] if all(target) else set()
            is_one = len(known) == 1 and not MONITORS.fullmatch(target[0])
            owner = next(iter(known)) if is_one and target in self._up else None
            for one in series:
                name, workload, label = self._name_of(one, shifting)
                # An address may pass to another service, and its labels then say so.
                is_named = not label or (label != "job" and label in self._up.get(target, ()))
                service = owner if owner and not is_named else self.services.get(name)
                if founds and name and not service:
                    service = self.services[name] = Service(name, workload, label)
                # An exporter's series may name a service too, but its pod is none of that one's.
                if service and (founds or service in known or not all(target)):
                    service.series.setdefault(metric, []).append(one)
                    service.target_labels |= set(self._up.get(target, ()))
                    self._by_target[target].add(service)

    def place_infos(self) -> None:
        infos = [
            metric
            for name, metric in self.inventory.metrics.items()
            if metric.form == "gauge" and INFO.fullmatch(name) and not NOT_A_RELEASE.fullmatch(name)
        ]
        for metric in infos[:MOST_INFOS]:
            self.place(metric, founds=False)


class Identity:
    """How one service's series say whose they are. `used` are the metrics that will be read."""

    def __init__(self, fleet: Fleet, service: Service, used: list[Metric]) -> None:
        self._fleet, self._service = fleet, service
        self._labels = {metric: labels_of(series) for metric, series in service.series.items()}
        shared = set.intersection(*(set(self._labels[metric]) for metric in used))
        self._lead, self._pod = used[0], first_of(PODS, shared)
        infos = [metric for metric in service.series if INFO.fullmatch(metric.name)]
        # The fewer series a metric has, the cheaper it is to join with.
        self._carriers = [*infos, *sorted(used, key=lambda one: len(service.series[one]))]
        self.revision = self._revision()

    def _carrier(self, *labels: str) -> Metric | None:
        wanted = set(filter(None, labels))
        return next((one for one in self._carriers if wanted <= set(self._labels[one])), None)

    def _is_one_per_pod(self, metric: Metric, label: str) -> bool:
        """On requests, `version` may be that of HTTP, or of the API."""
        if label in self._service.target_labels or INFO.fullmatch(metric.name):
            return True
        values = values_of(self._service.series[metric], label)
        if http_label(self._service.series[metric]) and all(map(HTTP_VERSION.fullmatch, values)):
            return False
        inventory, pod = self._fleet.inventory, self._pod
        each = f"count by ({pod}) (count by ({pod}, {label}) ({inventory.stored(metric)})) > 1"
        mixed = {one["metric"].get(pod) for one in inventory.now(each)} if pod else set()
        pods = values_of(self._service.series[metric], pod)
        return 2 * len(mixed & pods) <= len(pods)

    def _in_pod_names(self) -> set[str]:
        name, found = self._service.workload, set()
        for pod in values_of(self._service.series[self._lead], self._pod):
            named = re.fullmatch(IN_POD.format("[^-]+"), pod)
            is_own = named and pod.startswith(f"{name}-{named[1]}-") and re.search(r"\d", named[1])
            if not (named and (is_own or re.fullmatch(HASH, named[1]))):
                return set()
            found.add(named[1])
        return found

    def _revision(self) -> str:
        """The label, or that of pods if it is in their names. One that has changed is best."""
        service, options = self._service, dict[str, set[str]]()
        others = sorted({label for one in self._carriers for label in self._labels[one]})
        for label in dict.fromkeys((*REVISIONS, *filter(OTHER_REVISIONS.fullmatch, others))):
            metric = self._carrier(label, service.label, self._pod)
            if metric and self._is_one_per_pod(metric, label):
                values = values_of(service.series[metric], label)
                # Until it has changed, it may be the name under which Helm installed it.
                if len(values) > 1 or label != "release":
                    options[label] = values
        if service.label and (named := self._in_pod_names()):
            options[self._pod] = named
        return max(options, key=lambda label: len(options[label]) > 1, default="")

    def _relayed(self, metric: Metric) -> re.Match[str] | None:
        names = values_of(self._service.series[metric], first_of(WORKERS, self._labels[metric]))
        return next(filter(None, map(RELAYED.fullmatch, sorted(names))), None)

    def _pod_of(self, metric: Metric) -> str:
        own = self._labels[metric]
        return first_of(WORKERS, own) if self._relayed(metric) else self._pod or first_of(PODS, own)

    def keys(self, metric: Metric) -> Keys | None:
        """Those of its class. None if a query could not tell the metric's series for its own."""
        service, own = self._service, self._labels[metric]
        found: Keys = {"service": service.label, "namespace": "", "pod": self._pod_of(metric)}
        relayed = self._relayed(metric)
        if not relayed and (node := first_of(NODES, own)):
            found["node"] = node
        if relayed and not service.label:
            return found | {"namespace": first_of(NAMESPACES, own), "pod_prefix": relayed[1]}
        if not service.label:
            found |= {"namespace": first_of(NAMESPACES, own), "pod": first_of(POD_NAMES, own)}
            if self.revision in own:
                found["revision"] = self.revision
            return found if found["namespace"] and found["pod"] else None
        found |= {"service_from": (), "revision": "", "revision_from": (), "revision_in_pod": False}
        if service.name != service.workload:
            found["namespace"] = first_of(NAMESPACES, self._labels[self._lead])
        can_join = bool(self._pod) and found["pod"] == self._pod
        if service.label not in own:
            if not (can_join and (carrier := self._carrier(service.label, self._pod))):
                return None
            found["service_from"] = (carrier.counter,)
        if self.revision and self.revision == self._pod:
            found["revision_in_pod"] = True
        elif self.revision in own:
            found["revision"] = self.revision
        elif self.revision and can_join:
            carrier = self._carrier(self.revision, service.label, self._pod)
            found |= {"revision": self.revision, "revision_from": (carrier and carrier.counter,)}
        return found
