"""CloudWatch as the source of history and live points."""

from string import Template
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from rollwatch.settings.base import Section
from rollwatch.settings.sources import Address, HostedSettings, MetricName, checked_template

LONGEST_INVOCATION_SECONDS = 900


class CloudWatchMetric(Section):
    """One statistic of one CloudWatch metric."""

    namespace: str
    """Such as `AWS/SQS`."""
    name: str
    """The metric's name there."""
    stat: str = "Average"
    """Such as `Sum`, `Maximum` or `p99`."""
    dimensions: dict[str, str] = {}
    """All of the whole service's dimensions. `$service` stands for its name."""
    revision_dimension: str | None = None
    """A further dimension, whose value is a rollout's revision."""
    per: str | None = None
    """A metric to divide by. Where it has a value and `name` has none, the share is 0."""
    by: dict[str, str] | None = None
    """Further dimensions that give slices, each with a pattern such as `*` or `$service-*`."""

    @field_validator("dimensions")
    @classmethod
    def _are_templates(cls, dimensions: dict[str, str]) -> dict[str, str]:
        return {name: checked_template(text, ("service",)) for name, text in dimensions.items()}

    @field_validator("by")
    @classmethod
    def _are_patterns(cls, by: dict[str, str] | None) -> dict[str, str] | None:
        known = ("service", "revision")
        return {name: checked_template(text, known) for name, text in by.items()} if by else None

    @model_validator(mode="after")
    def _splits_by_further_dimensions(self) -> Self:
        if twice := sorted(
            {*self.dimensions, self.revision_dimension} & set(self.by or ()), key=str
        ):
            raise ValueError(f"{twice[0]} is under `by`, so it cannot have one value too")
        return self

    @property
    def has_revision_pattern(self) -> bool:
        return any(
            "revision" in Template(one).get_identifiers() for one in (self.by or {}).values()
        )


class CloudWatchSettings(HostedSettings):
    """CloudWatch as the source of history and live points. It uses AWS's usual credentials."""

    region: str | None = Field(None, pattern=r"^[a-z0-9-]+$")
    """Such as `eu-west-1`. It turns the source on."""
    url: Address | None = None
    """A VPC endpoint, in place of the region's."""
    preset: Literal["alb", "lambda"] | None = None
    """Ready metrics. With no `metrics` it is `alb`."""
    metrics: dict[MetricName, CloudWatchMetric] = {}
    """Metrics by name. They add to the preset's, or replace them."""
    by_zone: bool = True
    """Whether `alb` also reads each availability zone, at three more billed metrics for each."""
    target_groups: dict[str, tuple[str, ...]] = {}
    """Each service's target groups, unless they are its name with -blue, -green and the like."""
    alias: str = "live"
    """The Lambda alias that shifts traffic between versions."""
    lambda_timeout_seconds: int = Field(
        LONGEST_INVOCATION_SECONDS, ge=0, le=LONGEST_INVOCATION_SECONDS
    )
    """Your functions' longest timeout. Lambda's steps are first read that much later."""
    step_seconds: int = Field(60, ge=60, multiple_of=60)
    """The step of backfills, of the hourly ingest, and of rollouts that a controller opens."""
    settle_seconds: float = Field(180, ge=0)
    """How long after its end a step is first read, so that its last samples have arrived."""
