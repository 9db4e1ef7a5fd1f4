"""Prometheus as the source of history and live points."""

import re
from typing import Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from rollwatch.settings import promql
from rollwatch.settings.base import Section
from rollwatch.settings.classes import LabelNames, ServiceClass
from rollwatch.settings.servers import HEADER_TEXT, ServerSettings
from rollwatch.settings.sources import Address, MetricName, SourceSettings, with_tables

Preset = Literal["istio", "linkerd", "opentelemetry", "ingress-nginx", "kubernetes"]


class MetricQuery(Section):
    """The PromQL templates of one metric. Each gives one series, or slices with `by (label)`."""

    query: str
    """The service's history, with `$pods` standing for all of its pods."""
    live: str | None = None
    """A rollout's points. Unset, it is `query` with `$pods` standing for the new pods."""
    control: str | None = None
    """The stable pods' points. Unset, it is `query` with `$pods` standing for those."""

    @field_validator("query")
    @classmethod
    def _needs_no_rollout(cls, template: str) -> str:
        return promql.checked(template, promql.OF_A_SERVICE)

    @field_validator("live", "control")
    @classmethod
    def _is_a_template(cls, template: str | None) -> str | None:
        return template and promql.checked(template, promql.OF_A_ROLLOUT)


class PrometheusSettings(ServerSettings, SourceSettings):
    """Prometheus as the source of history and live points."""

    url: Address | None = None
    """The server, such as `http://prometheus.monitoring:9090`. No request can name another."""
    preset: Preset | None = None
    """Ready queries. With no preset, `classes` or `metrics`, it is `kubernetes`."""
    labels: LabelNames = LabelNames()
    classes: dict[str, ServiceClass] = {}
    """The metrics of each class of service, from which queries are made. `init` finds them."""
    not_services: tuple[str, ...] = ()
    """Names to leave out of the services that are found, such as exporters."""
    metrics: dict[MetricName, MetricQuery] = {}
    """Queries by metric name. They add to the ready ones, or replace them."""
    without: tuple[str, ...] = ()
    """Metrics to leave out of the preset, or of the classes if the preset lacks them."""
    selector: str = ""
    """Label matchers added to every ready query, such as `cluster="eu-1"`."""
    namespace: str = "default"
    """The namespace of a service whose name is not of the form `workload.namespace`."""
    services_query: str | None = None
    """Finds the services: one series each, named by its `service` label or its only label."""
    revisions_query: str | None = None
    """Finds a service's past rollouts: one series per running version, labelled `revision`."""
    dependencies_query: str | None = None
    """Finds which service calls which: one series each, labelled `caller` and `callee`."""
    scrape_seconds: int | None = Field(None, ge=1)
    """The scrape interval, which `$window` adds to a step. Unset, each metric's is measured."""
    chunk_points: int = Field(1440, ge=1, le=11_000)
    """Steps asked for in one request. It is halved where a query is too large or too slow."""
    timeout_seconds: float = Field(30, gt=0)
    """How long to wait for one whole answer."""
    retries: int = Field(2, ge=0)
    """Further tries after a lost connection, a timeout, 429 or a 5xx answer."""
    retry_seconds: float = Field(0.5, ge=0)
    """The pause before the first of them. It doubles with each."""
    aws_region: str | None = Field(None, pattern=r"^[a-z0-9-]+$")
    """Signs requests with SigV4, for Amazon's Prometheus in this region."""
    headers: dict[str, SecretStr] = {}
    """More headers, such as Mimir's `X-Scope-OrgID`."""

    @field_validator("metrics", mode="before")
    @classmethod
    def _text_is_a_query(cls, metrics: object) -> object:
        return with_tables(metrics)

    @field_validator("selector", "services_query", "dependencies_query")
    @classmethod
    def _needs_no_service(cls, template: str | None) -> str | None:
        return template and promql.checked(template, promql.OF_THE_FLEET)

    @field_validator("revisions_query")
    @classmethod
    def _needs_no_rollout(cls, template: str | None) -> str | None:
        return template and promql.checked(template, promql.OF_A_SERVICE)

    @field_validator("headers")
    @classmethod
    def _can_be_sent(cls, headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
        for name, value in headers.items():
            plain_name = re.fullmatch(r"[\w-]+", name, re.ASCII)
            if not (plain_name and HEADER_TEXT.fullmatch(value.get_secret_value())):
                raise ValueError("names and values must be plain ASCII on one line")
        return headers

    @model_validator(mode="after")
    def _names_its_services(self) -> Self:
        for name, own in self.classes.items():
            one = own.over(self.labels)
            if not (one.key or one.service or (one.namespace and one.pod)):
                raise ValueError(f"classes.{name} needs the label service, or namespace and pod")
            joins = one.service_from or one.revision_from or one.revision_in_pod
            if (joins or one.kind == "process") and not (one.pod or one.key):
                raise ValueError(f"classes.{name} needs the label pod")
        return self
