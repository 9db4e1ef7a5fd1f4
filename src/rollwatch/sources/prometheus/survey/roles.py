"""Finds, for one service, the metrics of its requests, its jobs, its logs and its process."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rollwatch.settings.classes import ClassKind
from rollwatch.sources.prometheus.recipes import unit_in
from rollwatch.sources.prometheus.survey import dimensions, outcomes
from rollwatch.sources.prometheus.survey.inventory import Inventory, Metric, labels_of, values_of
from rollwatch.sources.prometheus.survey.owners import Fleet, Keys, Service

# What monitors, brokers, proxies and runtimes say of themselves.
OF_OTHERS = (
    r"^(prometheus|promhttp|alertmanager|grafana|loki|cortex|thanos|otelcol|otlp|vm(agent|alert)?|"
    r"go|jvm|python|nodejs|process|net|scrape|apiserver|kube\w*|etcd|coredns|node|container|"
    r"workqueue|executor|hikaricp|tomcat|rabbitmq|erlang|envoy|istio|nginx|redis|mysql|pg)"
)
RUNTIMES = "go|jvm|python|nodejs|node"
OUTWARD = "client|outgoing|outbound|upstream|downstream|egress|external|dependency|producer"
STORES = "db|database|sql|redis|cache|memcache|repository|query|queries"
REQUESTS = "requests?|responses?|http|g?rpcs?|calls?|api"
JOBS = "jobs?|tasks?|messages?|messaging|msgs?|records|consumer|consumed|listener|worker|queue"
DONE = "succeeded|success|successful|successes|completed?|done|finished|processed|consumed|ack(ed)?"
NOT_DONE = (
    "enqueued|submitted|scheduled|retried|retries|bytes|size|msg sent|"
    "msg received|per rpc|active|progress|flight|poll|polls|fetch total|commit|commits|rebalance|"
    "heartbeat|wait|lag|age|gc|startup|ready time"
)
LOGS = "logs?|logged|logging|logback|log4j2?"
HANDED_ON = "sent|produced|published"
EARLY = "started|received|before"
TIME = "duration|latency|seconds|milliseconds|ms|time|runtime"
FILLERS = re.compile(rf"total|count|{TIME}|executed|{DONE}|{HANDED_ON}|fail\w*|err\w*|exceptions?")
PROCESS = {
    "started": "process_start_time_seconds process_uptime_seconds",
    "cpu": "process_cpu_seconds_total process_cpu_time_seconds_total process_cpu_time_ns_total "
    "jvm_cpu_time_seconds_total dotnet_process_cpu_time_seconds_total "
    "process_runtime_cpython_cpu_time_seconds_total process_cpu_usage",
    "memory": "process_resident_memory_bytes process_memory_usage_bytes process_memory_rss_bytes "
    "process_working_set_bytes dotnet_process_memory_working_set_bytes ruby_rss "
    "jvm_memory_used_bytes go_memstats_sys_bytes",
    "fds": "process_open_fds process_files_open_files process_open_file_descriptor_count "
    "process_open_file_descriptors process_unix_file_descriptor_count process_open_handles",
    "max_fds": "process_max_fds process_files_max_files",
    "up": "up",
}
SHARE_OF_CORES, CORES = "process_cpu_usage", "system_cpu_count"
BY_LABELS = (
    *(f'{label}=~"2.."' for label in ("code", "status", "status_code", "http_status")),
    *(f'{label}!=""' for label in ("grpc_code", "queue", "topic", "level", "severity")),
    *(f'{label}=~"(?i)ok|succe.*|done"' for label in ("status", "result", "outcome")),
)
MOST_CANDIDATES, MOST_HELD_SERIES = 400, 500_000
# No bucket of seconds ends this late, and nearly every histogram of milliseconds has one that does.
LONGEST_BOUND_SECONDS, SHORTEST_BOUND_MS = 1000, 1


class Role(NamedTuple):
    kind: ClassKind
    lead: Metric
    """Its labels say whose the role's series are."""
    keys: Keys


def _is_own(metric: Metric) -> bool:
    """Whether it is about the service's own work. A team may begin its names with any word."""
    is_outward = metric.says(OUTWARD) and not metric.says("consumed")
    is_plain = metric.says(rf"^({RUNTIMES}|{STORES})( \w+)? (http|grpc|jobs?|logging|logs?)")
    return not is_outward and (is_plain or not metric.says(f"{OF_OTHERS}|{STORES}"))


def place_all(fleet: Fleet) -> None:
    """Looks at every metric that may have a role, by its name or by its labels."""
    inventory = fleet.inventory
    labelled = inventory.with_labels(BY_LABELS)
    likely = [
        one
        for one in inventory.metrics.values()
        if (one.has_parts or (one.form == "counter" and one.name in inventory.names))
        and _is_own(one)
        and (
            one.name in labelled
            or one.kind in ("work", "latency")
            or one.says(f"{REQUESTS}|{JOBS}|{DONE}|{HANDED_ON}|{LOGS}")
        )
    ]
    likely.sort(key=lambda one: (not one.says("http|grpc"), not one.says(f"{REQUESTS}|{JOBS}")))
    held = 0
    for metric in likely[:MOST_CANDIDATES]:
        if held < MOST_HELD_SERIES:
            fleet.place(metric, founds=True)
            held += len(inventory.series(metric))
    for name in (*" ".join(PROCESS.values()).split(), CORES):
        if name in inventory.metrics:
            fleet.place(inventory.metrics[name], founds=name != "up")
    fleet.place_infos()


def _stem(metric: Metric) -> set[str]:
    """What it is about, whatever befell that."""
    words = (one.lower() for one in metric.words)
    return {one.removesuffix("s") for one in words if not FILLERS.fullmatch(one)}


class Roles:
    def __init__(self, inventory: Inventory, service: Service) -> None:
        self._inventory, self._service, self._series = inventory, service, service.series

    def _counts(self, metric: Metric) -> bool:
        is_time = metric.has_parts and (metric.kind == "latency" or metric.says(TIME))
        is_count = metric.form == "counter" and not metric.says("seconds|time|ns")
        is_event = is_time or (is_count and metric.kind not in ("errors", "crashes"))
        return is_event and _is_own(metric) and not metric.says(f"{NOT_DONE}|{LOGS}")

    def _kind(self, metric: Metric) -> ClassKind | None:
        series = self._series[metric]
        if not self._counts(metric) or outcomes.error_lines(series):
            return None
        if outcomes.is_grpc(metric, series):
            return "grpc"
        has_queue = dimensions.queue_of(
            set(labels_of(series)) - self._service.target_labels, series
        )
        if metric.says("http") or not (has_queue or metric.says(JOBS)):
            if outcomes.http_label(series) or metric.says(REQUESTS):
                return "http"
            is_work = metric.kind == "work" or metric.says(f"{DONE}|{HANDED_ON}")
            return "jobs" if is_work or outcomes.failures(metric, series)["failed"] else None
        return "jobs"

    def _failure_counter(self, metric: Metric) -> Metric | None:
        def may_be_its(one: Metric) -> bool:
            return one in self._series or one.name not in self._inventory.names

        stem = _stem(metric)
        found = [
            one
            for one in self._inventory.metrics.values()
            if one.form == "counter" and one.kind == "errors" and _is_own(one)
            if (own := _stem(one)) and (own == stem or (own <= stem and may_be_its(one)))
        ]
        return max(found, key=lambda one: (one in self._series, one.says(r"fail\w*")), default=None)

    def _outcomes(self, metric: Metric) -> Keys:
        series = self._series[metric]
        count = [metric.counter + outcomes.counted_once(series)]
        found = outcomes.failures(metric, series)
        if not found["failed"] and (counter := self._failure_counter(metric)):
            found["failed"] = (counter.name,)
            # Were they in it already, their share would be too small. Left out, it has no bound.
            count += [counter.name] * metric.says(f"{DONE}|{HANDED_ON}")
        return {"count": tuple(count), **found}

    def _split(self, kind: ClassKind, metric: Metric) -> Keys:
        service, series = self._service, self._series[metric]
        if kind == "jobs":
            return dimensions.work_of(service, series) | dimensions.places_of(series)
        return dimensions.route_of(service, series, kind == "grpc") | dimensions.places_of(series)

    def _nearest(
        self, metric: Metric, split: Keys, fits: Callable[[Metric], bool]
    ) -> Metric | None:
        labels = {one for key, one in split.items() if key != "skip" and one}

        def worth(one: Metric) -> tuple[int, ...]:
            return (
                len(labels & set(labels_of(self._series[one]))),
                one == metric,
                one.says("duration|runtime|process|processing|handling"),
                len(_stem(one) & _stem(metric)) - len(_stem(one) - _stem(metric)),
                one.form != "summary",
            )

        return max(filter(fits, self._series), key=worth, default=None)

    def _duration(self, kind: ClassKind, metric: Metric, split: Keys) -> Keys:
        def fits(one: Metric) -> bool:
            is_near = self._kind(one) is None and (
                _stem(one) & _stem(metric) or one.says("processing|handling|handler")
            )
            is_waiting = one.says("queued? (latency|time|duration)")
            is_time = one.has_parts and self._counts(one) and not is_waiting
            return is_time and bool(self._kind(one) == kind or is_near)

        if not (found := self._nearest(metric, split, fits)):
            return {}
        keys = {"duration": found.name + outcomes.counted_once(self._series[found])}
        keys["duration_form"] = found.form
        if found.form == "histogram" and unit_in(found.name) == "s" and not found.says("seconds"):
            bounds = [one for one in self._inventory.bounds(found) if one] or [0.0]
            if max(bounds) >= LONGEST_BOUND_SECONDS and min(bounds) >= SHORTEST_BOUND_MS:
                keys["duration_unit"] = "ms"
        return keys

    def _size(self, kind: ClassKind, metric: Metric, split: Keys) -> Keys:
        def fits(one: Metric) -> bool:
            is_size = one.says("responses?|resp|sent") and one.says("size|bytes|length")
            is_total = one.has_parts or one.name.endswith("_total")
            is_grpc = outcomes.is_grpc(one, self._series[one])
            return is_size and is_total and _is_own(one) and is_grpc == (kind == "grpc")

        found = self._nearest(metric, split, fits) if kind != "jobs" else None
        return {"size": found.name} if found else {}

    def _work(self, kind: ClassKind, metrics: Iterable[Metric]) -> Iterator[Role]:
        def worth(one: Metric) -> tuple[int, ...]:
            split = self._split(kind, one)
            return (
                not one.says(EARLY) or bool(outcomes.http_label(self._series[one])),
                not one.says(HANDED_ON),
                kind != "jobs" or one.says(JOBS) or bool(split.get("queue") or split.get("topic")),
                kind == "http" and bool(outcomes.http_label(self._series[one])),
                bool(self._outcomes(one)["failed"]),
                any(map(split.get, ("route", "queue", "topic"))),
                one.says("http|grpc"),
                one.form == "counter",
                not one.says("success|succeeded"),
            )

        readable = (
            one for one in metrics if one.form == "native" or one.counter in self._inventory.names
        )
        if best := max(readable, key=worth, default=None):
            split = self._split(kind, best)
            timing = self._duration(kind, best, split) | self._size(kind, best, split)
            yield Role(kind, best, self._outcomes(best) | timing | split)

    def _logs(self) -> Iterator[Role]:
        for metric, series in self._series.items():
            if metric.form == "counter" and _is_own(metric):
                if levels := outcomes.error_lines(series):
                    yield Role("logs", metric, {"count": (metric.name,), "failed": (levels,)})
                    return
                if metric.says(LOGS) and metric.kind == "errors":
                    yield Role("logs", metric, {"count": (metric.name,), "failed": ()})
                    return

    def _process(self) -> Iterator[Role]:
        own = {metric.name: metric for metric in self._series}
        if CORES not in own:
            own.pop(SHARE_OF_CORES, None)
        found = {
            key: own[name]
            for key, names in PROCESS.items()
            if (name := next((one for one in names.split() if one in own), None))
        }
        if "cpu" in found and found["cpu"].name != SHARE_OF_CORES:
            found.setdefault("started", found["cpu"])
        for key, metric in found.items():
            more = {"cores": CORES * (metric.name == SHARE_OF_CORES)} if key == "cpu" else {}
            yield Role("process", metric, {key: metric.name, **more})

    def _is_of_a_queue(self, metric: Metric) -> bool:
        """An API that counts the orders it completed, or the messages it sent, is no worker."""
        named = metric.says(JOBS) or self._split("jobs", metric).get("queue")
        return bool(named) and not metric.says(HANDED_ON)

    def found(self, in_a_mesh: bool) -> list[Role]:
        """In a mesh, any service may be an API whose proxy counts its requests."""
        kinds = {metric: self._kind(metric) for metric in self._series}
        roles: list[Role] = []
        for kind in ("http", "grpc"):
            roles += self._work(kind, (metric for metric in kinds if kinds[metric] == kind))
        # A worker answers probes too. Its class then only has to leave them out.
        serving = [one for one in roles if not self._has_only_probes(one)]
        jobs = [metric for metric in kinds if kinds[metric] == "jobs"]
        sure = [one for one in jobs if self._is_of_a_queue(one) or not (serving or in_a_mesh)]
        working = self._work("jobs", sure)
        probed = [one for one in roles if one not in serving]
        return [*serving, *working, *self._process(), *self._logs(), *probed]

    def _has_only_probes(self, role: Role) -> bool:
        routes = values_of(self._series[role.lead], role.keys.get("route", ""))
        return bool(routes) and routes <= set(role.keys.get("skip", ()))
