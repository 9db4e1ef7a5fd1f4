"""The Argo Rollouts and Flagger adapters."""

from typing import Literal

from pydantic import Field

from rollwatch.settings.base import Section


class RolloutSettings(Section):
    """The Argo Rollouts and Flagger adapters."""

    service_name: Literal["workload.namespace", "workload"] = "workload.namespace"
    """What a rollout's service is called, unless it says. Use the names in your dataset."""
    repeat_seconds: float = Field(45, ge=0)
    """How long Argo is told of a rollback again, until it reports the abort. Later is a retry."""
