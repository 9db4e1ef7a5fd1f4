"""How people's scores and the bot's rules become one truth per deployment."""

from typing import Literal, get_args

from pydantic import Field

from rollwatch.settings.base import Section

LabelSet = Literal["agreed", "hard", "soft", "naive"]
LABEL_SETS: tuple[LabelSet, ...] = get_args(LabelSet)


class BotSettings(Section):
    """How the bot labels the deployments that no person has."""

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
    bad_outcomes: tuple[str, ...] = ("rolled_back", "rollback", "reverted", "aborted", "failed")
    """The outcomes that make a deployment likely harmful."""
    incident_follows_seconds: int = Field(default=600, ge=0)
    """A deployment is likely harmful if an incident began during it, or this long after its end."""
    avoid_incidents: bool = True
    """Whether a deployment fails if it overlaps an incident of one of its services."""
    incident_margin_seconds: int = Field(default=0, ge=0)
    """How long after its end an incident still counts."""
    respect_limits: bool = True
    """Whether a deployment fails if it breaks a hard limit under `decision.metrics`."""
    min_reported_share: float = Field(default=0.5, ge=0, le=1)
    """The share of a deployment's steps in which each of its services must have reported."""


class LabelWeights(Section):
    """How much each of the bot's labels counts in training, where a person's counts 1."""

    outcome: float = Field(0.5, gt=0, le=1)
    """It succeeded and stayed, or a person rolled it back."""
    incident: float = Field(0.3, gt=0, le=1)
    """An incident or a late fault followed it."""
    rules: float = Field(0.3, gt=0, le=1)
    """It has no outcome, and nothing speaks against it."""


class LabelSettings(Section):
    """How people's scores and the bot's rules become one truth per deployment."""

    set: LabelSet = "agreed"
    """With `agreed`, the unsure abstain and three outvote one. The others are MELODY's."""
    weights: LabelWeights = LabelWeights()
    bot: BotSettings = BotSettings()
