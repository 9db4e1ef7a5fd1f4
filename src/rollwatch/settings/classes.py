"""Classes of service in a Prometheus: the metrics and labels from which queries are made."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rollwatch.settings import promql
from rollwatch.settings.base import Section

ClassKind = Literal["http", "grpc", "jobs", "queues", "process", "logs"]
NAME = r"[A-Za-z_:][\w:]*"
_MATCHER = r"""\s*[A-Za-z_]\w*\s*(?:=~|!~|!=|=)\s*(?:"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')\s*"""
SERIES = re.compile(
    rf"(?P<name>{NAME})?(?:\{{(?P<matchers>{_MATCHER}(?:,{_MATCHER})*)\}})?", re.ASCII
)
_OF_REQUESTS = ("count", "failed", "refused", "duration", "size")
METRICS_OF: dict[ClassKind, tuple[str, ...]] = {
    "http": _OF_REQUESTS,
    "grpc": _OF_REQUESTS,
    "jobs": ("count", "failed", "duration"),
    "queues": ("backlog", "age"),
    "process": ("cpu", "cores", "memory", "fds", "max_fds", "started", "up"),
    "logs": ("count", "failed"),
}


def _label(name: str) -> str:
    if not re.fullmatch(r"([A-Za-z_]\w*)?", name, re.ASCII):
        raise ValueError("must be a label's name")
    return name


def _name(name: str) -> str:
    if not re.fullmatch(NAME, name, re.ASCII):
        raise ValueError("must be a metric's name")
    return name


def _series(text: str) -> str:
    if not SERIES.fullmatch(text):
        raise ValueError('must be a metric\'s name, with any matchers, as jobs_total{state="ok"}')
    return promql.checked(text, {"cluster"})


def _listed(value: object) -> object:
    return (value,) if isinstance(value, str) else value


Label = Annotated[str, AfterValidator(_label)]
Names = Annotated[tuple[Annotated[str, AfterValidator(_name)], ...], BeforeValidator(_listed)]
Series = Annotated[str, AfterValidator(_series)]
Several = Annotated[tuple[Series, ...], BeforeValidator(_listed)]


class LabelNames(Section):
    """Which label says what. In a class, `""` turns off one that is set for all."""

    service: Label | None = None
    """Names the service. Without it, services are the workloads in Kubernetes's pod names."""
    service_from: Names | None = None
    """Metrics of the same pods that have the service's label, where the series lack it."""
    namespace: Label | None = None
    """With it, a service is named `name.namespace`."""
    pod: Label | None = None
    """Names the replica, such as `pod` or `instance`."""
    node: Label | None = None
    """Says where a pod runs. Without it, `kube_pod_info` is asked."""
    revision: Label | None = None
    """Holds the version, which tells new pods from stable ones and finds past rollouts."""
    revision_from: Names | None = None
    """Metrics of the same pods that have the revision's label, such as `app_build_info`."""
    revision_in_pod: bool | None = None
    """Whether the version is in the pod's name instead, as in `orders-v12-a1`."""
    route: Label | None = None
    """Splits requests by route or gRPC method."""
    queue: Label | None = None
    """Splits jobs and backlogs by queue."""
    topic: Label | None = None
    """Splits jobs and backlogs by topic."""
    zone: Label | None = None
    """Splits requests and jobs by zone."""
    tenant: Label | None = None
    """Splits requests and jobs by tenant."""
    part: Label | None = None
    """Splits requests and jobs by any other label, such as a task's name."""


class ServiceClass(LabelNames):
    """The metrics that some services share. Its labels are laid over `prometheus.labels`."""

    kind: ClassKind
    """What its metrics are of. For each kind, a service takes the first class that it reports."""
    services: tuple[str, ...] = ()
    """Keeps it to these services, which then take no other class of its kind."""
    pod_prefix: str = Field("", pattern=r"^([\w-]+@)?$")
    """What stands before a Kubernetes pod's name in the label `pod`, such as `celery@`."""
    count: Several = ()
    """Counters of all requests, jobs or log lines. Several add up."""
    failed: Several = ()
    """Those of them that failed: counters, or matchers for `count`, as `{code=~"5.."}`."""
    refused: Several = ()
    """Likewise, the requests that were the caller's mistake."""
    duration: Series | None = None
    """A histogram or summary of durations, without `_bucket`, `_sum` or `_count`."""
    duration_form: Literal["histogram", "native", "summary"] = "histogram"
    """A `summary` has no buckets, and so gives only the mean. `native` reads both forms."""
    duration_unit: Literal["s", "ms", "us", "ns"] | None = None
    """Unset, it is read from the name, and is else seconds."""
    size: Series | None = None
    """A histogram or summary of the answers' bytes, or a counter of them that ends in `_total`."""
    skip: tuple[str, ...] = ()
    """Routes that are left out of everything, such as `/healthz`."""
    backlog: Series | None = None
    """A gauge of the messages that wait."""
    age: Series | None = None
    """A gauge of the oldest one's age, or of its `timestamp`."""
    key: Label | None = None
    """Where an exporter reports those two, the label by which `reads` assigns them."""
    reads: dict[str, tuple[str, ...]] = {}
    """For each service, its values of `key`, such as `mailer = ["mail"]`."""
    cpu: Series | None = None
    """A counter of CPU time. With `cores`, a gauge of the share of them that is in use."""
    cores: Series | None = None
    """A gauge of the cores that a process may use."""
    memory: Series | None = None
    """A gauge of bytes in use. A pod's series add up."""
    fds: Series | None = None
    """A gauge of open file descriptors."""
    max_fds: Series | None = None
    """A gauge of their limit."""
    started: Series | None = None
    """Shows restarts: a start time, with `start` in its name, or a total that begins again."""
    up: Series | None = None
    """Whether a scrape succeeded: Prometheus's own `up`."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        own = METRICS_OF[self.kind]
        given = {key: vars(self)[key] for keys in METRICS_OF.values() for key in keys}
        given = {key: value for key, value in given.items() if value}
        if odd := sorted(set(given) - set(own)):
            raise ValueError(f"a class of kind {self.kind} has no {odd[0]}, only {', '.join(own)}")
        needed = ("count",) if "count" in own else own
        if not set(needed) & set(given):
            raise ValueError(f"a class of kind {self.kind} needs {' or '.join(needed)}")
        for key in sorted(set(given) - {"failed", "refused"}):
            if any(one.startswith("{") for one in (self.count if key == "count" else [given[key]])):
                raise ValueError(f"{key} needs a metric's name")
        if bool(self.key) != bool(self.reads) or (self.key and self.kind != "queues"):
            raise ValueError("key and reads go together, in a class of kind queues")
        return self

    def over(self, labels: LabelNames) -> Self:
        inherited = {key: value for key, value in labels if vars(self)[key] is None}
        return self.model_copy(update=inherited)
