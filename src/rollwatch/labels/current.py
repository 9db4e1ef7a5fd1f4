"""Labels and late faults as they stand now, without waiting for the next ingest."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from rollwatch.core.dataset import Dataset
from rollwatch.core.memory import Span
from rollwatch.core.moderation import Moderation
from rollwatch.core.records import CONSOLE, Deployment, Label, same_rollout
from rollwatch.settings import Settings
from rollwatch.store import export, feedback, late_faults, moderation
from rollwatch.store.database import Database, database_exists, open_database


def moderation_of_lake(db: Database) -> Moderation:
    """Under the ids that deployments have in the lake."""
    return moderation.in_force(db).renamed(export.lake_ids(db))


def moderation_in(settings: Settings) -> Moderation:
    if not database_exists(settings):
        return Moderation()
    with open_database(settings) as db:
        return moderation_of_lake(db)


def moderated(dataset: Dataset, settings: Settings) -> Dataset:
    """With only the labels that count."""
    return replace(dataset, labels=moderation_in(settings).counted(dataset.labels))


def late_faults_in(settings: Settings, until: int | None) -> tuple[Span, ...]:
    """The releases that a late fault counts against, if its alarm began before `until`."""
    if until is None or not database_exists(settings):
        return late_faults.spans_in(settings)
    with open_database(settings) as db:
        found = late_faults.find(db)
    return tuple(sorted({one.release for one in found if one.counts and one.start < until}))


def for_lake(
    db: Database, lake: Mapping[str, Deployment]
) -> tuple[list[Label], set[tuple[str, str]]]:
    """The labels that were given here, and those that were taken back, under the lake's ids.

    One that would go to another rollout with the same id waits until its own is ingested.
    """
    removed, given = feedback.removed_labels(db), feedback.given_labels(db)
    ids = export.lake_ids(db)
    taken = {
        one.id
        for one in export.not_ingested(db)
        if one.id in lake and not same_rollout(one, lake[one.id])
    }
    named = (
        replace(one, deployment_id=ids.get(one.deployment_id, one.deployment_id)) for one in given
    )
    return (
        [one for one in named if one.deployment_id not in taken],
        {(ids.get(id, id), labeler) for id, labeler in removed},
    )


def all_labels(
    db: Database, lake: Mapping[str, Deployment], stored: Iterable[tuple[Label, str]]
) -> list[Label]:
    """The lake's, each with its source, under those given here. Withdrawn ones are among them."""
    given, removed = for_lake(db, lake)
    found = {
        key: one
        for one, source in stored
        if (key := (one.deployment_id, one.labeler)) not in removed or source != CONSOLE
    }
    found |= {(one.deployment_id, one.labeler): one for one in given}
    return [found[key] for key in sorted(found)]
