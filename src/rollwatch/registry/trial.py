"""A challenger's trial on live rollouts: which it judges, and how it fares beside the champion."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

from rollwatch.core.agreement import agreement, scores_by_deployment
from rollwatch.core.time import DAY
from rollwatch.registry.records import Trial, Version
from rollwatch.registry.registry import Registry
from rollwatch.store import deployments, feedback


class Judged(NamedTuple):
    record: deployments.Record
    own: bool
    """Whether the version on trial judged it."""
    label: str


class Count(NamedTuple):
    title: str
    has: Callable[[bool, str], bool]
    """Given whether a rollout was stopped, and its label."""


COUNTS = {
    "rollouts": Count("rollouts", lambda stopped, label: True),
    "rollbacks": Count("rollbacks", lambda stopped, label: stopped),
    "caught": Count("faults caught", lambda stopped, label: stopped and label == "faulty"),
    "false_rollbacks": Count(
        "false rollbacks", lambda stopped, label: stopped and label == "normal"
    ),
    "missed": Count("faults missed", lambda stopped, label: not stopped and label == "faulty"),
    "unlabelled_rollbacks": Count(
        "rollbacks with no agreed label",
        lambda stopped, label: stopped and label not in ("faulty", "normal"),
    ),
}
PRECISION = "precision in the trial"


@dataclass(frozen=True)
class Arm:
    """What one version said of the rollouts that it judged, and what people said of them."""

    judge: str
    rollouts: int
    rollbacks: int
    caught: int
    false_rollbacks: int
    missed: int
    unlabelled_rollbacks: int

    @property
    def precision(self) -> float | None:
        labelled = self.caught + self.false_rollbacks
        return self.caught / labelled if labelled else None


def takes(trial: Trial, release: str, services: Sequence[str]) -> bool:
    """By a hash, so that every replica, and every retry of a release, chooses alike."""
    chosen = trial.services or ("*",)
    if not all(any(fnmatchcase(name, one) for one in chosen) for name in services):
        return False
    digest = hashlib.sha256(release.encode(errors="replace")).digest()
    return int.from_bytes(digest[:6]) < trial.share * 2**48


def rollouts(registry: Registry, version: Version) -> list[Judged]:
    """Those of the time of its trial, by either judge, newest first."""
    if (trial := version.trial) is None:
        return []
    # Older rollouts that passed have been pruned, and their rollbacks have not.
    since = max(trial.since, time.time() - registry.settings.service.keep_days * DAY)
    opened_at = deployments.RECORDS.selected_columns.opened_at
    during = deployments.RECORDS.where(
        opened_at.between(since, trial.until or time.time()),
        *(~opened_at.between(*pause) for pause in trial.pauses),
    )
    scores = scores_by_deployment(feedback.labels(registry.database))
    return [
        Judged(one, one.model_version == str(version.number), agreement(scores.get(one.id, ())))
        for one in deployments.records(registry.database, during.order_by(opened_at.desc()))
        # No model judges Kayenta's canaries, and only those that fail are stored.
        if one.verdict != "waiting" and one.origin not in (deployments.SAMPLE, "kayenta")
    ]


def among(judged: Sequence[Judged], own: bool, count: str) -> list[Judged]:
    """The rollouts behind one figure of one arm."""
    has = COUNTS[count].has
    return [x for x in judged if x.own == own and has(x.record.verdict == "rollback", x.label)]


def arms(registry: Registry, version: Version) -> tuple[Arm, Arm] | None:
    """The challenger's and the champion's."""
    if version.trial is None:
        return None
    judged = rollouts(registry, version)

    def arm(judge: str, own: bool) -> Arm:
        return Arm(judge, **{count: len(among(judged, own, count)) for count in COUNTS})

    return arm(f"Version {version.number}", True), arm("The champion", False)


def looks_worse(found: tuple[Arm, Arm]) -> bool:
    own, theirs = ((arm.false_rollbacks + arm.missed) / max(arm.rollouts, 1) for arm in found)
    return own > theirs


def in_words(found: tuple[Arm, Arm]) -> str:
    if not found[0].rollouts:
        return "It has judged no live rollout in its trial."
    own, theirs = (
        f"stopped {arm.rollbacks:,} of {arm.rollouts:,} ({arm.caught:,} rightly, "
        f"{arm.false_rollbacks:,} wrongly, {arm.unlabelled_rollbacks:,} with no agreed label) and "
        f"missed {arm.missed:,}"
        for arm in found
    )
    theirs = theirs if found[1].rollouts else "has judged none in that time"
    return f"Of the live rollouts in its trial, it {own}. The champion {theirs}."
