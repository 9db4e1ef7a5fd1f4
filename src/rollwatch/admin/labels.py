"""An installation's labels: their quality, and withdrawing, restoring and settling them."""

from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches

from rollwatch.core.agreement import agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import CONSOLE, UNSURE, Label
from rollwatch.core.time import iso
from rollwatch.errors import ConflictError, InputError, NotFoundError, shown
from rollwatch.labels import current
from rollwatch.labels.quality import quality
from rollwatch.labels.report import DeploymentLabels, GivenLabel, LabelEvent, LabelQuality
from rollwatch.labels.votes import Votes
from rollwatch.lake import revisions, splits
from rollwatch.settings import Settings
from rollwatch.store import (
    answers,
    deployments,
    export,
    feedback,
    label_scores,
    late_faults,
    memory,
    moderation,
)
from rollwatch.store.database import Database, open_database
from rollwatch.store.label_scores import Scores

Stored = Iterable[tuple[Label, str]]
"""The lake's labels, each with its source."""


def _stored(settings: Settings) -> Stored:
    revision = revisions.revision(settings)
    return revisions.rows(settings, revision, Label) if revision else []


def _votes(db: Database, settings: Settings) -> Votes:
    """The lake with today's labels, split as the next data version will be."""
    has_lake = revisions.revision(settings)
    lake = revisions.open_lake(settings) if has_lake else Dataset.of([], step_seconds=60)
    labels = current.all_labels(db, {one.id: one for one in lake.deployments}, _stored(settings))
    rules = current.moderation_of_lake(db)
    placed = splits.assign(replace(lake, labels=rules.counted(labels)))
    whole = replace(placed, labels=tuple(labels), late_faults=late_faults.spans(db))
    return Votes.of(whole, rules, settings)


def fitted(votes: Votes, settings: Settings) -> Scores:
    from rollwatch.evaluation import out_of_fold

    measured = out_of_fold.measure(votes, answers.applied(settings))
    return out_of_fold.score(votes, measured, settings.seed)


def rescore(settings: Settings) -> None:
    """Fits and stores out-of-fold scores, unless the stored ones are up to date."""
    with open_database(settings) as db:
        votes = _votes(db, settings)
        if votes.deployments and label_scores.latest(db).basis != votes.digest:
            label_scores.keep(db, fitted(votes, settings))


def _event(one: moderation.Event) -> LabelEvent:
    what = one.deployment_id or f"the labels of {one.labeler}"
    answer = "" if one.score is None else f" as {agreement([one.score])}"
    text = f"{one.by} {one.action} {what}{answer}"
    return LabelEvent(**vars(one) | {"at": iso(one.at), "text": text})


def report(db: Database, settings: Settings) -> LabelQuality:
    """By the stored scores. Deployments have the ids that they have in the console."""
    found = quality(_votes(db, settings), label_scores.latest(db))
    own = {there: id for id, there in export.lake_ids(db).items()}
    queue = [
        one.model_copy(update={"deployment_id": own.get(one.deployment_id, one.deployment_id)})
        for one in found.queue
    ]
    trail = [_event(one) for one in reversed(moderation.trail(db))]
    return found.model_copy(update={"queue": queue, "trail": trail})


def _check_known(db: Database, settings: Settings, id: str) -> None:
    if deployments.find(db, id) is None and id not in revisions.deployments(settings):
        raise NotFoundError(f"there is no deployment {shown(id)}")


def described(db: Database, id: str, stored: Stored) -> DeploymentLabels:
    removed = feedback.removed_labels(db)
    labels = {
        one.labeler: one
        for one, source in stored
        if one.deployment_id == id and not (source == CONSOLE and (id, one.labeler) in removed)
    }
    labels |= {one.labeler: one for one in feedback.given_labels(db, id)}
    scores = {name: one.score for name, one in labels.items()}
    rules, authors = moderation.in_force(db), feedback.label_authors(db, id)
    settler = rules.settler(id, scores)

    def given(name: str, one: Label) -> GivenLabel:
        status = "counts" if settler is None else "settles" if name == settler else "overruled"
        author = authors.get(name, name)
        return GivenLabel(
            labeler=name,
            score=one.score,
            at=iso(one.at) if one.at else None,
            sent_by=None if author in (name, "anonymous") else author,
            status="withdrawn" if name in rules.withdrawn else status,
        )

    return DeploymentLabels(
        deployment_id=id,
        counts_as=agreement(rules.counted_scores(id, scores).values()),
        labels=[given(*each) for each in sorted(labels.items())],
        trail=[_event(one) for one in reversed(moderation.trail(db)) if one.deployment_id == id],
    )


def of_deployment(db: Database, settings: Settings, id: str) -> DeploymentLabels:
    _check_known(db, settings, id)
    return described(db, id, _stored(settings))


def _required(reason: str) -> str:
    if not reason.strip():
        raise InputError("give a reason, which goes in the audit trail")
    return reason.strip()


def count_of(db: Database, settings: Settings, labeler: str) -> int:
    """How many labels are theirs. A name that has none is a mistake."""
    held = current.all_labels(db, revisions.deployments(settings), _stored(settings))
    given = {(one.deployment_id, one.labeler) for one in held}
    # A backtest of a folder leaves labels in the memory alone.
    with db.read() as connection:
        releases = [
            one for name in memory.services(db) for one in memory.releases(connection, name)
        ]
    accounts = (each for one in releases for each in one.accounts.items())
    given |= {(id, name) for id, account in accounts for name in account["scores"]}
    known = {name for _, name in given} | moderation.in_force(db).withdrawn
    if labeler not in known:
        guesses = " or ".join(map(shown, get_close_matches(labeler, known)))
        raise NotFoundError(
            f"no label is by {shown(labeler)}" + (guesses and f". Did you mean {guesses}?")
        )
    return sum(name == labeler for _, name in given)


def set_withdrawn(
    db: Database, settings: Settings, labeler: str, withdrawn: bool, by: str, reason: str
) -> str:
    """All of their labels, whatever their source, and those that they give later."""
    count = count_of(db, settings, labeler)
    if not moderation.set_withdrawn(db, labeler, withdrawn, by, _required(reason)):
        return f"The labels of {labeler} are {'already' if withdrawn else 'not'} withdrawn."
    return (
        f"{'Withdrew' if withdrawn else 'Restored'} the labels of {labeler} ({count:,}). That "
        "holds for the memory of releases now, and for training from the next data version."
    )


def settle(db: Database, settings: Settings, label: Label, reason: str) -> str:
    id, reason = label.deployment_id, _required(reason)
    _check_known(db, settings, id)
    if label.score == UNSURE:
        raise InputError("a settlement must say normal or faulty")
    if label.labeler in moderation.in_force(db).withdrawn:
        raise ConflictError(
            f"the labels of {shown(label.labeler)} are withdrawn, and settle nothing"
        )
    feedback.settle(db, label, reason)
    return f"Settled {id} as {agreement([label.score])}. Its other labels no longer count."


def reopen(db: Database, settings: Settings, id: str, by: str, reason: str) -> str:
    _check_known(db, settings, id)
    if not moderation.reopen(db, id, by, _required(reason)):
        return f"{id} is not settled."
    return f"Reopened {id}. All of its labels count again."
