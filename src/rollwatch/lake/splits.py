"""Cuts a dataset in time: into train, validation and test, and at a moment in the past."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rollwatch.core.dataset import Dataset, FrameCache
from rollwatch.core.grid import clipped, trimmed
from rollwatch.core.records import SPLITS, UNSURE, Deployment, ServiceFrame, Split
from rollwatch.core.time import DAY, first_slot, iso
from rollwatch.errors import InputError
from rollwatch.lake import cuts
from rollwatch.lake.checks import coarser_reason
from rollwatch.lake.parquet import backed_by, stored_of

ENOUGH_LABELLED = 10
SHARES_BEFORE_CUTS = (0.6, 0.8)


def assign(dataset: Dataset) -> Dataset:
    """Gives a split, by time, to each deployment for which the user chose none."""
    free = [deployment for deployment in dataset.deployments if not deployment.fixed_split]
    labelled = {label.deployment_id for label in dataset.labels if label.score != UNSURE}
    starts = sorted(deployment.start for deployment in free if deployment.id in labelled)
    if len(starts) < ENOUGH_LABELLED:
        starts = sorted(deployment.start for deployment in free)
    ranks = [round(share * len(starts)) for share in SHARES_BEFORE_CUTS]
    edges = [starts[rank] for rank in ranks if rank < len(starts)]

    def placed(deployment: Deployment) -> Deployment:
        if deployment.fixed_split:
            return deployment
        passed = sum(deployment.start >= cut and deployment.start > starts[0] for cut in edges)
        split = SPLITS[passed]
        return deployment if deployment.split == split else replace(deployment, split=split)

    return replace(dataset, deployments=tuple(map(placed, dataset.deployments)))


def period_start(dataset: Dataset, split: Split) -> int | None:
    """When the first deployment of a split starts."""
    return min((each.start for each in dataset.deployments if each.split == split), default=None)


def _frame_before(load: Callable[[str], ServiceFrame], until: int, service: str) -> ServiceFrame:
    frame = load(service)
    end = first_slot(until - frame.phase_seconds, frame.step_seconds)
    part = clipped(frame, frame.first_slot, end)
    return trimmed(part) or part


def _labelled_by(dataset: Dataset, until: int) -> Dataset:
    """A past that was only labelled afterwards keeps its labels, or nothing could be learned."""
    given = tuple(one for one in dataset.labels if one.at is None or one.at <= until)
    if not (later := len(dataset.labels) - len(given)):
        return dataset
    when = f"given after {iso(until)}"
    note = (
        f"labels {when} are left out: {later:,}" if given else f"all labels were {when}, and count"
    )
    return replace(dataset, labels=given or dataset.labels, notes=(*dataset.notes, note))


def before(dataset: Dataset, until: int) -> Dataset:
    """The dataset as it stood at a time. Deployments that had not ended by then are left out.

    If that leaves none of the user's test split, all splits follow time instead.
    """
    if stored := stored_of(dataset):
        dataset = backed_by(dataset, cuts.before(stored, until))
        frame, services = dataset.frame, dataset.services
    else:
        frame = FrameCache(partial(_frame_before, dataset.frame, until))
        services = tuple(name for name in dataset.services if frame(name).values.size)
    kept = [deployment for deployment in dataset.deployments if deployment.end <= until]
    if not services and not kept:
        raise InputError(f"there is no data before {iso(until)}: choose a later time")
    tested = {each.id for each in dataset.deployments if each.fixed_split and each.split == "test"}
    if tested and not any(deployment.id in tested for deployment in kept):
        kept = [replace(deployment, fixed_split=False) for deployment in kept]
    later = {deployment.id for deployment in dataset.deployments if deployment.end > until}
    cut = replace(
        dataset,
        services=services,
        frame=frame,
        deployments=tuple(kept),
        labels=tuple(label for label in dataset.labels if label.deployment_id not in later),
        incidents=tuple(
            replace(incident, end=min(incident.end, until))
            for incident in dataset.incidents
            if incident.start < until
        ),
        false_alarms=tuple(one for one in dataset.false_alarms if one.end <= until),
    )
    return assign(_labelled_by(cut, until))


def recent(dataset: Dataset, days: float, now: float) -> Dataset:
    """What training reads: a stored dataset's last days, and all that is labelled in it."""
    if (stored := stored_of(dataset)) is None:
        return dataset
    span = -math.inf, cuts.start_of_last(days * DAY, stored.manifest, dataset, now)
    whole, kept = cuts.thinned(stored.manifest, dataset, span)
    manifest = cuts.without_coarser(whole)
    notes = [
        f"{name!r} is left out of training: {coarser_reason(whole.service_step(name), dataset)}"
        for name in sorted(whole.series.keys() - manifest.series.keys())
    ]
    if finer := sum(dataset.other_steps.get(id, math.inf) < dataset.step_seconds for id in kept):
        notes.append(
            f"{finer:,} deployments have finer steps, which training averages to "
            f"{dataset.step_seconds} s (data.step_seconds)"
        )
    deployments = tuple(one for one in dataset.deployments if one.id in kept)
    thin = backed_by(dataset, replace(stored, manifest=manifest))
    return assign(replace(thin, deployments=deployments, notes=(*dataset.notes, *notes)))
