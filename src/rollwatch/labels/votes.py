"""People's labels and the bot's in one form, so that they can be weighed against each other."""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from rollwatch.core.dataset import Dataset
from rollwatch.core.moderation import Moderation
from rollwatch.core.outcomes import spelled
from rollwatch.core.records import UNSURE, Deployment, Label, is_window
from rollwatch.labels.bot import Bot
from rollwatch.settings import Settings

NO_OUTCOME = "no outcome, and nothing against it"
FOLLOWED = {"incident": "an incident followed", "late_fault": "a late fault followed"}
# Each costs a replay. As many as training takes.
MOST_OF_THE_BOT = 4096


class Vote(NamedTuple):
    deployment_id: str
    source: str
    """A labeler, or the rule that the bot went by."""
    faulty: bool
    by_bot: bool = False


def vote_of(label: Label) -> Vote | None:
    if label.score == UNSURE:
        return None
    return Vote(label.deployment_id, label.labeler, label.score >= 2)


def _bots_vote(bot: Bot, one: Deployment) -> Vote | None:
    """Each outcome is a rule of its own, since one word may be misused and the others sound."""
    suspicion = bot.suspicion(one)
    if is_window(one.id) or not (suspicion or bot.passes(one)):
        return None
    rule = NO_OUTCOME if one.outcome is None else f"outcome {spelled(one.outcome)}"
    rule = FOLLOWED.get(suspicion.basis or "", rule) if suspicion else rule
    return Vote(one.id, rule, suspicion is not None, True)


@dataclass(frozen=True)
class Votes:
    dataset: Dataset
    """With every label, whether it counts or not."""
    moderation: Moderation
    cast: list[Vote]
    """Those of labelers who are not withdrawn, and the bot's, also where people outrank it."""
    settled: dict[str, bool]
    """Whether each settled deployment is faulty."""

    @classmethod
    def of(cls, dataset: Dataset, moderation: Moderation, settings: Settings) -> Self:
        """Like the memory of releases, it reads no metrics."""
        people = [
            vote
            for vote in map(vote_of, dataset.labels)
            if vote and vote.source not in moderation.withdrawn
        ]
        settled = {
            one.deployment_id: one.faulty
            for one in people
            if moderation.settled.get(one.deployment_id) == one.source
        }
        labelled, bot = {one.deployment_id for one in people}, Bot(dataset, settings)
        in_order = sorted(dataset.deployments, key=lambda one: (one.start, one.id))
        asked = [one for one in in_order if one.id not in labelled][-MOST_OF_THE_BOT:]
        asked += [one for one in in_order if one.id in labelled]
        bots = (_bots_vote(bot, one) for one in asked if settings.labels.bot.enabled)
        return cls(dataset, moderation, [*people, *filter(None, bots)], settled)

    @property
    def deployments(self) -> list[Deployment]:
        """Those with a vote, in order of time. One that is not ingested yet is not among them."""
        ids = {one.deployment_id for one in self.cast}
        found = (one for one in self.dataset.deployments if one.id in ids)
        return sorted(found, key=lambda one: (one.start, one.id))

    def without_test(self) -> Self:
        test = {one.id for one in self.dataset.deployments if one.split == "test"}
        return replace(self, cast=[one for one in self.cast if one.deployment_id not in test])

    @property
    def digest(self) -> str:
        spans = [(one.id, one.start, one.end, one.split) for one in self.deployments]
        said = spans, sorted(self.cast), sorted(self.settled.items())
        return hashlib.sha256(repr(said).encode()).hexdigest()[:16]
