"""What every metrics source is told."""

from pydantic import ConfigDict, Field

from rollwatch.settings.base import Section


class SourceSettings(Section):
    """The keys that all sources share."""

    cluster: str = "default"
    """The value of `$cluster`, and the cluster in deployments' ids, unless a rollout names one."""
    services: tuple[str, ...] = ()
    """The services to backfill and ingest. With none, they are looked for."""
    rollout_steps: int = Field(30, ge=1)
    """The longest that a rollout found by `backfill` is taken to last."""
    step_seconds: int = Field(60, ge=1)
    """The step of backfills, of the hourly ingest, and of rollouts that a controller opens."""
    settle_seconds: float = Field(30, ge=0)
    """How long after its end a step is first read, so that its last samples have arrived."""
    history_days: float = Field(7, gt=0, le=7)
    """How much history is read when a deployment opens."""


class AddedSource(SourceSettings):
    """A source that a package adds. It checks the keys beyond these itself."""

    model_config = ConfigDict(extra="allow")
