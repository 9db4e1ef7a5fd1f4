"""What is said of the quality of labels: by the command, the API and the console alike."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Side = Literal["faulty", "normal"]


class _Part(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, allow_inf_nan=False, frozen=True)


class LabelerQuality(_Part):
    labeler: str
    withdrawn: bool
    labels: int
    called_faulty: int
    last_labelled_at: str | None
    compared: int
    """The pairs of their label and another person's on one deployment. The unsure abstain."""
    agreed: int
    kappa: float | None
    """Cohen's, over those pairs: 1 is full agreement, and 0 is what chance gives."""
    contradicted: int
    """Their labels that are more likely wrong than right, by the scores and the other votes."""
    finding: str | None
    """Only where their labels look careless."""


class RuleQuality(_Part):
    rule: str
    says: Side
    labels: int
    compared: int
    """Those on which people have reached an answer too."""
    agreed: int
    contradicted: int
    finding: str | None
    """Only where the rule looks wrong."""


class DoubtedLabel(_Part):
    by: str
    """A labeler, or the bot's rule."""
    by_bot: bool
    says: Side
    at: str | None


class Doubt(_Part):
    deployment_id: str
    services: list[str]
    split: str | None
    """None until it is ingested."""
    counts_as: Literal["faulty", "normal", "disputed"]
    chance_faulty: float
    """By its out-of-fold score and its votes, each weighed by how reliable its source is."""
    labels: list[DoubtedLabel]
    """Those that are in doubt."""
    why: str


class LabelEvent(_Part):
    at: str
    action: Literal["withdrew", "restored", "settled", "reopened"]
    by: str
    labeler: str
    deployment_id: str | None
    score: int | None
    reason: str
    text: str
    """The same in words, less the time and the reason."""


class LabelQuality(_Part):
    scored: int
    """The deployments that have an out-of-fold score."""
    scored_at: str | None
    up_to_date: bool
    """Whether the scores were fitted on the labels as they are now."""
    labelers: list[LabelerQuality]
    rules: list[RuleQuality]
    queue: list[Doubt]
    """The deployments to review, the most doubtful first."""
    trail: list[LabelEvent] = []
    """Newest first."""


class GivenLabel(_Part):
    labeler: str
    score: int
    at: str | None
    sent_by: str | None
    """The token that sent it under another's name."""
    status: Literal["counts", "settles", "overruled", "withdrawn"]


class DeploymentLabels(_Part):
    deployment_id: str
    counts_as: Literal["unlabelled", "unsure", "disputed", "normal", "faulty"]
    labels: list[GivenLabel]
    trail: list[LabelEvent]
    """Its settlements, newest first."""
