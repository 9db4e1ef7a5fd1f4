"""The places that new data comes from: a folder, the metrics source, and the running service."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from rollwatch.core import grid
from rollwatch.core.dataset import Dataset
from rollwatch.core.expected import expected_in
from rollwatch.core.progress import log
from rollwatch.core.records import (
    CONSOLE,
    SERVICE,
    FalseAlarm,
    Incident,
    Label,
    ServiceFrame,
    incident_order,
)
from rollwatch.core.time import HOUR
from rollwatch.labels import current
from rollwatch.lake import revisions
from rollwatch.settings import Settings
from rollwatch.sources.files.dvc_pointer import pulled
from rollwatch.steps.execute import fetched
from rollwatch.store import export, feedback, watches
from rollwatch.store.database import Database, database_exists, open_database
from rollwatch.store.deployments import Record

# Each brings its own week of history, so only so many are held at once.
DEPLOYMENTS_AT_ONCE = 50


@contextmanager
def dataset_folder(data: str, settings: Settings) -> Iterator[Path]:
    """A local folder, for a folder, an `s3://` address or a `.dvc` file."""
    with fetched(data, settings) as path:
        yield pulled(path) if path.suffix == ".dvc" and not path.is_dir() else path


def from_source(settings: Settings, until: int | None) -> dict[str, Any]:
    """Catches up on every service that reported in the last hour before `until`, or before now."""
    from rollwatch.sources.ingest import ingest_recent

    now = int(time.time())
    end = now if until is None else min(until, now)
    return ingest_recent(settings, end - HOUR, end)


def _is_whole_service(record: Record, service: str, settings: Settings) -> bool:
    """Whether its history is what the hourly ingest reads of that service."""
    scope, (workload, _, namespace) = record.scope, service.rpartition(".")
    usual = {"cluster": settings.source.cluster, "workload": workload or service}
    usual["namespace"] = namespace if workload else settings.prometheus.namespace
    plain = all(scope.get(key, text) == text for key, text in usual.items())
    return plain and record.source != "push" and not expected_in(record.metadata).old_names


def _as_dataset(batch: Sequence[export.Finished], settings: Settings) -> Dataset:
    """A history from the source joins its service's series, and so is stored once."""
    pasts: dict[str, ServiceFrame] = {}
    own = {}
    for one in batch:
        live, first = dict(one.own.live), one.deployment.start // one.step_seconds
        for service, frame in one.own.live.items():
            if _is_whole_service(one.record, service, settings):
                past = grid.clipped(frame, frame.first_slot, first)
                pasts[service] = grid.overlaid(pasts.get(service, past), past)
                live[service] = grid.clipped(frame, first, frame.end_slot)
        own[one.deployment.id] = replace(one.own, live=live)
    return Dataset.of(
        pasts.values(),
        step_seconds=batch[0].step_seconds,
        deployments=[one.deployment for one in batch],
        own=own,
        definitions={name: text for one in batch for name, text in one.record.definitions.items()},
    )


def _finished_deployments(database: Database, settings: Settings) -> int:
    read_at, count = time.time(), 0
    pending = export.pending(database, revisions.deployments(settings))
    for _, alike in groupby(pending, lambda one: one.step_seconds):
        while batch := list(islice(alike, DEPLOYMENTS_AT_ONCE)):
            arrived = _as_dataset(batch, settings)
            taken = revisions.ingest(arrived, settings, source=SERVICE, read_at=read_at)
            for id, new in taken.renamed.items():
                log.warning("  Another rollout has the id %r, so this one is stored as %r", id, new)
            export.mark_ingested(database, [one.record for one in batch], taken.renamed)
            count += taken.deployments_added
    return count


def _marked_watches(database: Database, settings: Settings) -> int:
    """A mark on a watched service teaches nothing without the series around it."""
    added = 0
    for service in watches.watched(database):
        marks = feedback.marks(database, service)
        watch = watches.find(database, service) if marks else None
        blocks = (
            [one for one in watches.blocks(database, watch) if one.values.size] if watch else []
        )
        if watch is None or not blocks:
            continue
        frame = grid.overlaid(*blocks)
        step, start, end = frame.step_seconds, frame.first_slot, frame.end_slot
        if not any(start * step < mark.end and mark.start < end * step for mark in marks):
            continue
        series = Dataset.of([frame], definitions=watch.definitions)
        added += revisions.ingest(series, settings, source=SERVICE).points_added
    return added


def _marked_in_lake(settings: Settings) -> list[Incident | FalseAlarm]:
    if not (revision := revisions.revision(settings)):
        return []
    incidents = revisions.rows(settings, revision, Incident)
    false_alarms = (one for one, _ in revisions.rows(settings, revision, FalseAlarm))
    return [*(one for one, source in incidents if source == CONSOLE), *false_alarms]


def as_said_now(lake: Dataset, settings: Settings) -> Dataset:
    """The lake with the labels and marks that the next ingest will bring into it."""
    if not (database_exists(settings) and (revision := revisions.revision(settings))):
        return lake
    held = {one.id: one for one in lake.deployments}
    with open_database(settings) as database:
        labels = current.all_labels(database, held, revisions.rows(settings, revision, Label))
        ranges = {(one.service, one.start, one.end) for one in feedback.marks(database)}
        others = export.other_incidents(database, revisions.rows(settings, revision, Incident))
        incidents = export.incidents(database)
    incidents += [one for one in others if (one.service, one.start, one.end) not in ranges]
    known = tuple(one for one in labels if one.deployment_id in held)
    return replace(lake, labels=known, incidents=tuple(sorted(incidents, key=incident_order)))


def from_service(settings: Settings) -> dict[str, int]:
    """Takes the closed deployments, and what people have said in the console or the API."""
    counts = {"deployments_added": 0, "labels_changed": 0, "incidents_changed": 0}
    with open_database(settings) as database:
        counts["deployments_added"] = _finished_deployments(database, settings)
        counts["points_added"] = _marked_watches(database, settings)
        read_at, lake = time.time(), revisions.deployments(settings)
        (labels, removed), incidents = current.for_lake(database, lake), export.incidents(database)
        withdrawn = export.withdrawn(database, _marked_in_lake(settings))
        false_alarms = export.false_alarms(database)
    step = revisions.lake_step(settings)
    if step is None or not (labels or removed or incidents or withdrawn or false_alarms):
        return counts
    # The label of a deployment that is still open waits in the database until it has closed.
    labels = [one for one in labels if one.deployment_id in lake]
    said = Dataset.of([], step_seconds=step, labels=labels, incidents=incidents)
    said = replace(said, false_alarms=tuple(false_alarms))
    gone: dict[str, Any] = {"withdrawn": withdrawn, "removed_labels": removed, "read_at": read_at}
    added = asdict(revisions.ingest(said, settings, source=CONSOLE, **gone))
    return counts | {name: added[name] for name in ("labels_changed", "incidents_changed")}
