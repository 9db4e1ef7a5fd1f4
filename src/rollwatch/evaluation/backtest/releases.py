"""Replays past rollouts, and sets each verdict beside what became known of the release."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from rollwatch.core.agreement import agreement, scores_by_deployment
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.core.slices import slice_of
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.judge import Judge
from rollwatch.decision.session import BY_RULE
from rollwatch.explain.rollout import explain
from rollwatch.labels.bot import Bot
from rollwatch.labels.truth import by_people
from rollwatch.settings import Settings
from rollwatch.training.batch import map_deployments

Known = Literal["harmful", "harmless", "unknown"]


@dataclass(frozen=True)
class Release:
    """`seconds` run to the rollback, or else to the first `healthy`."""

    deployment_id: str
    services: tuple[str, ...]
    start: int
    verdict: str
    seconds: int | None
    cause: str | None
    metric: str | None
    reason: str
    known: Known = "unknown"
    known_by: str = ""
    without_labels: tuple[Known, str] = ("unknown", "")
    """What its outcome, and what followed it, say."""

    def labelled(self, scores: Sequence[int], label_set: str) -> "Release":
        """People's labels outrank all else, also where they do not agree."""
        known, by = self.without_labels
        if scores and (faulty := by_people(scores, label_set)) is not None:
            known, by = ("harmful" if faulty else "harmless"), "label"
        elif scores:
            known, by = "unknown", agreement(scores)
        return replace(self, known=known, known_by=by)

    @property
    def stopped(self) -> bool:
        return self.verdict == "rollback"

    @property
    def where(self) -> str | None:
        """The route, pod or queue that it was stopped for."""
        return str(part) if self.metric and (part := slice_of(self.metric)) else None

    @property
    def wrong(self) -> bool:
        return self.known == ("harmless" if self.stopped else "harmful")


def _replay(fleet: JointReplay, dataset: Dataset, deployment: Deployment) -> Release:
    rollout = fleet.memory.rollout(dataset, deployment)
    session = fleet.judge.open(rollout)
    said = fleet.rule_on(session, dataset, deployment).assessment
    control, metric = rollout.control, None
    steps = None if said.decided_step is None else said.decided_step + 1
    if said.findings and said.verdict == "rollback":
        metric = session.series[said.findings[0].series].metric
    elif said.verdict == "rollback":
        metric = next(iter(explain(session, limit=1).top_metrics), None)
    elif said.verdict == "healthy":
        for steps in range(1, rollout.live.shape[1] + 1):
            stable = None if control is None else control[:, :steps]
            if session.update(rollout.live[:, :steps], stable).verdict == "healthy":
                break
    return Release(
        deployment_id=deployment.id,
        services=deployment.services,
        start=deployment.start,
        verdict=said.verdict,
        seconds=None if steps is None else steps * rollout.step_seconds,
        cause=said.cause,
        metric=metric,
        reason=said.reason.removesuffix(BY_RULE),
    )


def _by_bot(one: Deployment, bot: Bot) -> tuple[Known, str]:
    if (weak := bot.label(one)) and weak.basis:
        return ("harmful" if weak.faulty else "harmless"), weak.basis
    return "unknown", ""


def replay_releases(
    judge: Judge, dataset: Dataset, deployments: Sequence[Deployment], settings: Settings
) -> list[Release]:
    return replay_in(JointReplay(judge, dataset, settings), dataset, deployments, settings)


def replay_in(
    fleet: JointReplay, dataset: Dataset, deployments: Sequence[Deployment], settings: Settings
) -> list[Release]:
    """The judge knows what came before each rollout. Its own label and outcome are added after."""
    work = partial(_replay, fleet)
    said = map_deployments(work, dataset, deployments, settings, "replaying")
    # A hard limit is among the things on trial, so it must not decide what counts as harmless.
    bot = Bot(dataset, settings.changed(labels={"bot": {"enabled": True, "respect_limits": False}}))
    scores, known = scores_by_deployment(dataset.labels), {}
    for one in sorted(deployments, key=lambda one: one.services):
        known[one.id] = _by_bot(one, bot)
    return [
        replace(one, without_labels=known[one.deployment_id]).labelled(
            scores.get(one.deployment_id, []), settings.labels.set
        )
        for one in said
    ]
