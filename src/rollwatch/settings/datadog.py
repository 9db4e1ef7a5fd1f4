"""Datadog as the source of history and live points."""

from typing import Annotated, Literal

from pydantic import Field, SecretStr, StringConstraints, field_validator

from rollwatch.core.slices import dimension_of
from rollwatch.settings.base import Section
from rollwatch.settings.sources import (
    Address,
    HostedSettings,
    MetricName,
    checked_template,
    with_tables,
)

# Datadog's queries have no way to quote, so nothing else may go into one.
TAG_TEXT = r"^[\w./:-]+$"
Tag = Annotated[str, StringConstraints(pattern=TAG_TEXT)]


class DatadogQuery(Section):
    """The queries of one metric. With `by {tag}`, each group is a slice of it."""

    query: str
    """Such as `avg:queue.lag{$tags}`. `$tags` are the service's, and a version's in a rollout."""
    per: str | None = None
    """A total to divide by. Where it has a value and `query` has none, the share is 0."""

    @field_validator("query", "per")
    @classmethod
    def _is_a_template(cls, text: str | None) -> str | None:
        return text if text is None else checked_template(text, ("tags", "service"))


class DatadogSettings(HostedSettings):
    """Datadog as the source of history and live points."""

    site: str | None = Field(None, pattern=r"^([a-z0-9-]+\.)+[a-z]+$")
    """Such as `datadoghq.com` or `datadoghq.eu`. This, or `url`, turns the source on."""
    url: Address | None = None
    """A proxy's address, in place of the site's."""
    api_key: SecretStr | None = None
    """Unset, it is `DD_API_KEY`."""
    app_key: SecretStr | None = None
    """An application key with the permission `timeseries_query`. Unset, it is `DD_APP_KEY`."""
    preset: Literal["apm"] | None = None
    """Ready queries. With no `metrics` it is `apm`."""
    metrics: dict[MetricName, DatadogQuery] = {}
    """Queries by metric name. They add to the preset's, or replace them."""
    split_by: tuple[Tag, ...] = ("resource_name", "pod_name")
    """The tags whose values are the preset's slices. Outside Kubernetes, `host` gives the pods."""
    env: Tag | None = None
    """The `env` tag. Under the preset, a service that runs in several environments needs it."""
    operation: Tag | None = None
    """A name of an entry span, as in `trace.NAME.hits`, to prefer for each service that has it."""
    operations: dict[str, Tag] = {}
    """Entry spans by service. Those of other services are looked for."""
    version_tag: Tag = "version"
    """The tag whose value is a rollout's revision."""
    settle_seconds: float = Field(90, ge=0)
    """How long after its end a step is first read, so that its last samples have arrived."""

    @field_validator("split_by")
    @classmethod
    def _have_different_dimensions(cls, tags: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(map(dimension_of, tags))) < len(tags):
            raise ValueError("must name at most one tag for routes, one for pods, and so on")
        return tags

    @field_validator("metrics", mode="before")
    @classmethod
    def _text_is_a_query(cls, metrics: object) -> object:
        return with_tables(metrics)
