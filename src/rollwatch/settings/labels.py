"""How people's scores and the bot's rules become one truth per deployment."""

from typing import Literal

from pydantic import Field

from rollwatch.settings.base import Section


class BotSettings(Section):
    """The rules that an unlabelled deployment must pass for the bot to call it normal."""

    enabled: bool = True
    """Whether the bot labels at all."""
    good_outcomes: tuple[str, ...] = (
        "succeeded",
        "success",
        "successful",
        "completed",
        "finished",
        "promoted",
        "healthy",
        "deployed",
        "passed",
        "done",
        "ok",
    )
    """The outcomes that pass. A deployment with no outcome passes too."""
    avoid_incidents: bool = True
    """Whether a deployment fails if it overlaps an incident of one of its services."""
    incident_margin_seconds: int = Field(default=0, ge=0)
    """How long after its end an incident still counts."""
    respect_limits: bool = True
    """Whether a deployment fails if it breaks a hard limit under `decision.metrics`."""
    min_reported_share: float = Field(default=0.5, ge=0, le=1)
    """The share of a deployment's steps in which each of its services must have reported."""


class LabelSettings(Section):
    """How people's scores and the bot's rules become one truth per deployment."""

    set: Literal["hard", "soft", "naive"] = "soft"
    """Faulty means that every labeler gave 3 (`hard`), or 2 or 3 (`soft`, `naive`). The rest are
    normal, but `naive` takes as normal only those that every labeler gave 0 or 1."""
    bot: BotSettings = BotSettings()
