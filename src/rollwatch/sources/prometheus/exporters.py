"""The names under which each exporter reports, and the queries that follow from them.

A bundle records the text of its queries: a change here makes every model that was trained on a
preset report a changed definition, unless `core.definitions` knows of it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product, starmap
from typing import NamedTuple

from rollwatch.sources.prometheus.pods import ANY_POD, ANY_REPLICA_SET

MEMORY = "container_memory_working_set_bytes"
OWNER = "rollwatch_owner"
OWNERS = "kube_pod_owner"
AT_THE_SERVER = 'reporter="destination"'
# gRPC's UNKNOWN, DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS.
GRPC_FAILED = 'grpc_response_status=~"2|4|12|13|14|15"'
# The pod's own cgroup and its sandbox repeat what its containers report.
CONTAINERS = 'container!="",container!="POD"'


def over_window(function: str, metric: str, *matchers: str) -> str:
    return f"{function}({metric}{{{','.join(filter(None, matchers))}}}[$window])"


def native_name(metric: str) -> str:
    """A native histogram is one series, with no `_count` or `_bucket` beside it."""
    return re.sub("_(count|bucket)$", "", metric)


def present(metric: str, *matchers: str) -> str:
    """The series that have reported a metric, or the native histogram in its place."""
    names = dict.fromkeys((metric, native_name(metric)))
    return " or ".join(over_window("count_over_time", name, *matchers) for name in names)


class Owners(NamedTuple):
    """Has a query answer for many sets of pods at once, each under the label `OWNER`."""

    pattern: str
    """Captures the part of `namespace/pod` that the pods of one set share."""
    namespace: str = "namespace"
    pod: str = "pod"

    def marked(self, series: str) -> str:
        joined = f'label_join({series}, "{OWNER}", "/", "{self.namespace}", "{self.pod}")'
        return f'label_replace({joined}, "{OWNER}", "$1", "{OWNER}", "{self.pattern}")'


def _across(how: str, series: str, owners: Owners | None, *kept: str, raw: bool = True) -> str:
    by = ", ".join((*kept, OWNER) if owners else kept)
    series = owners.marked(series) if owners and raw else series
    return f"{how} by ({by}) ({series})" if by else f"{how}({series})"


def resources(selector: str, owners: Owners | None = None) -> dict[str, str]:
    """From cAdvisor and kube-state-metrics."""

    def of_pods(function: str, metric: str) -> str:
        matchers = ('namespace="$namespace"', 'pod=~"$pods"', CONTAINERS, selector)
        return over_window(function, metric, *matchers)

    def per_pod(function: str, metric: str) -> str:
        # For a while after a restart, a container is reported twice.
        containers = _across("max", of_pods(function, metric), owners, "pod", "container")
        return _across(
            "avg", _across("sum", containers, owners, "pod", raw=False), owners, raw=False
        )

    throttled, periods = (
        _across("sum", of_pods("rate", f"container_cpu_cfs_{name}_total"), owners)
        for name in ("throttled_periods", "periods")
    )
    return {
        "cpu_cores": per_pod("rate", "container_cpu_usage_seconds_total"),
        "cpu_throttled_ratio": f"{throttled} / {periods}",
        "memory_bytes": per_pod("avg_over_time", MEMORY),
        "restart_rate": "60 * " + per_pod("rate", "kube_pod_container_status_restarts_total"),
    }


@dataclass(frozen=True)
class Requests:
    """A counter of requests and a histogram of their durations."""

    counter: str
    buckets: str | None
    in_seconds: bool
    owners: tuple[str, ...]
    """Matchers for one service's requests. Of several, any may be the one that applies."""
    failed: tuple[str, ...]
    refused: str | None = None
    sizes: str | None = None
    """A histogram of the answers' bytes."""
    route: str = ""
    """The label for routes, which a server's series may well lack."""

    def queries(
        self, *matchers: str, owners: Owners | None = None, native: bool = False
    ) -> dict[str, str]:
        """With `native`, a histogram is read in either form. Not every server can parse that."""

        def rate(metric: str, *kinds: str) -> str:
            return " or ".join(
                over_window("rate", metric, owner, kind, *matchers)
                for owner in self.owners
                for kind in kinds or ("",)
            )

        def counted(*kinds: str) -> str:
            rates = rate(self.counter, *kinds)
            if native and (histogram := native_name(self.counter)) != self.counter:
                # A series that is kept in both forms has the same labels, and so counts once.
                rates += f" or histogram_count({rate(histogram, *kinds)})"
            return _across("sum", rates, owners)

        total = counted()
        found = {"request_rate": total}
        shares = {"error_rate": self.failed, "client_error_rate": [*filter(None, [self.refused])]}
        for name, kinds in shares.items():
            if kinds:
                # There is no series of errors until the first one. No requests must stay no data.
                found[name] = f"({counted(*kinds)} or 0 * {total}) / {total}"
        for percent in (50, 99) if self.buckets else ():
            buckets = _across("sum", rate(str(self.buckets)), owners, "le")
            quantile = f"histogram_quantile({percent / 100}, {buckets})"
            if native:
                merged = _across("sum", rate(native_name(str(self.buckets))), owners)
                quantile = f"({quantile} or histogram_quantile({percent / 100}, {merged}))"
            found[f"latency_p{percent}_ms"] = "1000 * " * self.in_seconds + quantile

        def mean(histogram: str) -> str:
            def of(part: str) -> str:
                rates = rate(f"{histogram}_{part}")
                rates += f" or histogram_{part}({rate(histogram)})" * native
                return _across("sum", rates, owners)

            return f"{of('sum')} / {of('count')}"

        if self.buckets:
            found["latency_mean_ms"] = "1000 * " * self.in_seconds + mean(native_name(self.buckets))
        if self.sizes:
            found["response_bytes"] = mean(self.sizes)
        return found


@dataclass(frozen=True)
class Pods:
    """A metric that each pod reports, from which services and revisions can be told."""

    metric: str
    namespace: str = "namespace"
    pod: str = "pod"
    matchers: str = ""
    prefix: str = ""
    """What stands before the name in the label of pods."""

    @property
    def of_one_service(self) -> str:
        pods = f"{self.prefix}($pods)" if self.prefix else "$pods"
        return f'{self.namespace}="$namespace",{self.pod}=~"{pods}"'

    @property
    def own(self) -> str:
        return ",".join(filter(None, [self.matchers, self.of_one_service]))

    def _labelled(self, label: str, group: int, selector: str, *matchers: str) -> str:
        """By a pod's owner where that is known, since names are cut and a job's look alike."""
        seen = present(self.metric, self.matchers, *matchers, selector)
        pods = f"count by ({self.namespace}, {self.pod}) ({seen})"
        for usual, name in (("namespace", self.namespace), ("pod", self.pod)):
            if name != usual:
                pattern = f"{self.prefix * (usual == 'pod')}(.*)"
                pods = f'label_replace({pods}, "{usual}", "$1", "{name}", "{pattern}")'
        only = ['namespace="$namespace"'] if matchers else []
        owned = over_window("count_over_time", OWNERS, 'owner_kind!=""', *only, selector)
        sets = over_window("count_over_time", OWNERS, 'owner_kind="ReplicaSet"', *only, selector)
        by_owner = f"{sets} and on (namespace, pod) {pods}"
        by_name = f"{pods} unless on (namespace, pod) {owned}"
        return " or ".join(
            f'label_replace({query}, "{label}", "${group}", "{origin}", "{pattern}")'
            for query, origin, pattern in (
                (by_owner, "owner_name", ANY_REPLICA_SET),
                (by_name, "pod", ANY_POD),
            )
        )

    def services(self, selector: str) -> str:
        workloads = f"count by (workload, namespace) ({self._labelled('workload', 1, selector)})"
        joined = f'label_join({workloads}, "service", ".", "workload", "namespace")'
        # A pod whose name tells no workload leaves only the namespace.
        named = f'label_replace({joined}, "service", "", "workload", "")'
        return f"count by (service) ({named})"

    def revisions(self, selector: str) -> str:
        own = self.of_one_service
        return f"count by (revision) ({self._labelled('revision', 2, selector, own)})"


class Peer(NamedTuple):
    """The labels that name one end of a call."""

    owner: str
    namespace: str
    is_replica_set: bool = False

    @property
    def known(self) -> str:
        if self.is_replica_set:
            return f'{self.owner}=~"{ANY_REPLICA_SET}"'
        # Istio names a peer `unknown` when it is outside the mesh.
        return f'{self.owner}!~"unknown|"'

    def named(self, query: str, label: str) -> str:
        # Flagger's stable copy is the same service.
        pattern = ANY_REPLICA_SET if self.is_replica_set else "(.+?)(?:-primary)?"
        workload = f'label_replace({query}, "{label}", "$1", "{self.owner}", "{pattern}")'
        return f'label_join({workload}, "{label}", ".", "{label}", "{self.namespace}")'


def calls(metric: str, callers: Sequence[Peer], callees: Sequence[Peer], *matchers: str) -> str:
    """Each end of a call may be named in any of the ways that are given for it."""

    def between(caller: Peer, callee: Peer) -> str:
        rate = over_window("rate", metric, caller.known, callee.known, *matchers)
        labels = ", ".join((caller.owner, caller.namespace, callee.owner, callee.namespace))
        return callee.named(caller.named(f"sum by ({labels}) ({rate}) > 0", "caller"), "callee")

    return f"count by (caller, callee) ({' or '.join(starmap(between, product(callers, callees)))})"


CADVISOR = Pods(MEMORY, matchers=CONTAINERS)
ISTIO = Pods("istio_requests_total", "destination_workload_namespace", matchers=AT_THE_SERVER)
# The kubelet's probes, and the scrapes of the proxy itself, are no users' requests.
LINKERD = Pods(
    "response_total", matchers='direction="inbound",authz_name!="probe",target_port!="4191"'
)
OPENTELEMETRY = Pods(
    "http_server_request_duration_seconds_count", "k8s_namespace_name", "k8s_pod_name"
)
REQUESTS = {
    "istio": Requests(
        ISTIO.metric,
        "istio_request_duration_milliseconds_bucket",
        False,
        (ISTIO.own,),
        ('response_code=~"5..|0"', GRPC_FAILED),
        sizes="istio_response_bytes",
        route="request_operation",
    ),
    "linkerd": Requests(
        LINKERD.metric,
        "response_latency_ms_bucket",
        False,
        (LINKERD.own,),
        ('classification="failure"',),
        'status_code=~"4.."',
        route="route_name",
    ),
    "opentelemetry": Requests(
        OPENTELEMETRY.metric,
        "http_server_request_duration_seconds_bucket",
        True,
        (OPENTELEMETRY.own,),
        ('http_response_status_code=~"5.."', 'http_response_status_code="",error_type!=""'),
        'http_response_status_code=~"4.."',
        "http_server_response_body_size_bytes",
        "http_route",
    ),
    "ingress-nginx": Requests(
        "nginx_ingress_controller_requests",
        "nginx_ingress_controller_request_duration_seconds_bucket",
        True,
        # A ServiceMonitor renames the controller's labels, unless it honours them.
        tuple(
            f'{prefix}namespace="$namespace",{prefix}service=~"${{workload}}(-stable|-primary)?"'
            for prefix in ("exported_", "")
        ),
        ('status=~"5.."',),
        'status=~"4.."',
        "nginx_ingress_controller_response_size",
        "path",
    ),
}
