"""Measures what validation asks about, and decides what is set aside and what stops a run."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import times_of
from rollwatch.core.progress import track
from rollwatch.core.records import FAULTY, LARGEST_VALUE, UNSURE, Deployment, ServiceFrame
from rollwatch.core.slices import slice_of, whole_of
from rollwatch.core.time import DAY, WEEK, iso
from rollwatch.core.wording import some_of
from rollwatch.errors import shown
from rollwatch.lake.levels import runs_of
from rollwatch.lake.manifest import checksum_in
from rollwatch.lake.memo import Memo
from rollwatch.settings.root import Settings

STEPS_JUST_BEFORE = 15
ALWAYS_A_FEW = 3

Row = dict[str, Any]
TOTALS: dict[str, Callable[..., Any]] = {
    "points": sum,
    "above_one": sum,
    "lowest": min,
    "highest": max,
    "levels": "".join,
}


@dataclass
class Audit:
    """One row of measurements per series and per deployment, and what follows from them."""

    series: list[Row] = field(default_factory=list)
    deployments: list[Row] = field(default_factory=list)
    trends: Row = field(default_factory=dict)
    """Of the whole dataset."""
    set_aside: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    fatal: list[str] = field(default_factory=list)


def _measured(frame: ServiceFrame) -> list[Row]:
    times = times_of(frame)
    return [
        {
            "metric": metric,
            "start": int(frame.first_slot) * frame.step_seconds,
            "end": int(frame.end_slot) * frame.step_seconds,
            "points": int(np.isfinite(values).sum()),
            "above_one": int((values > 1).sum()),
            "levels": "" if slice_of(metric) else runs_of(values, times),
            "lowest": float(np.fmin.reduce(values, initial=np.nan)),
            "highest": float(np.fmax.reduce(values, initial=np.nan)),
        }
        for metric, values in zip(frame.metrics, frame.values, strict=True)
    ]


def _of_week(memo: Memo, week: int, names: list[str]) -> list[Row]:
    return memo.get(week, [*map(checksum_in, names)], lambda: _measured(memo.stored.joined(names)))


def _series_rows(dataset: Dataset, service: str, memo: Memo | None) -> list[Row]:
    if memo is None:
        return [{"service": service, **row} for row in _measured(dataset.frame(service))]
    weeks = memo.stored.manifest.weeks(service).items()
    rows = [row for week, objects in weeks for row in _of_week(memo, week, [*objects.values()])]
    span = {"start": rows[0]["start"], "end": rows[-1]["end"]}
    rows.sort(key=itemgetter("metric"))
    by_metric = {metric: list(own) for metric, own in groupby(rows, itemgetter("metric"))}
    return [
        {"service": service, "metric": metric, **span}
        | {name: total(row[name] for row in own) for name, total in TOTALS.items()}
        for metric, own in by_metric.items()
    ]


def _steps(deployment: Deployment, dataset: Dataset) -> Row:
    week = WEEK // dataset.step_seconds
    first, end = dataset.slots(deployment)
    flags = list(dataset.reported(deployment, week).values())
    return {
        "steps": int(end - first),
        "history_steps": max((int(each[:week].sum()) for each in flags), default=0),
        # Pods that never report are evidence, as long as the service did just before.
        "steps_nearby": sum(int(each[max(week - STEPS_JUST_BEFORE, 0) :].sum()) for each in flags),
    }


def _deployment_row(
    dataset: Dataset, deployment: Deployment, settings: Settings, memo: Memo | None
) -> Row:
    row: Row = {
        "deployment_id": deployment.id,
        "services": " ".join(deployment.services),
        "split": deployment.split,
        "days": (deployment.end - deployment.start) / DAY,
    }
    if dataset.is_coarser(deployment):
        return row
    if not 0 <= row["days"] <= settings.data.limits.deployment_days:
        return row
    steps = partial(_steps, deployment)
    return row | (memo.of_deployment(dataset, deployment, steps) if memo else steps(dataset))


def coarser_reason(step_seconds: int, dataset: Dataset) -> str:
    return (
        f"its step of {step_seconds} s is longer than training's {dataset.step_seconds} s. The "
        f"lake keeps it: set data.step_seconds = {step_seconds} to learn from it too"
    )


def _reason(
    deployment: Deployment, row: Row, spans: dict[str, Row], dataset: Dataset, settings: Settings
) -> str | None:
    """Why a deployment cannot be learned from, if it cannot."""
    if row["days"] < 0:
        return "it ends before it starts"
    if dataset.is_coarser(deployment):
        return coarser_reason(dataset.other_steps[deployment.id], dataset)
    if "steps" not in row:
        return f"it lasts {row['days']:,.0f} days, more than data.limits.deployment_days"
    if row["steps"] < 1:
        return f"it is too short to hold a step of {dataset.step_seconds} s"
    if not row["steps_nearby"]:
        span = next((spans[name] for name in deployment.services if name in spans), None)
        if span is None:
            return (
                f"there are no metrics of {shown(row['services'])}. If the metrics name it "
                "otherwise, set data.rename_services"
            )
        return (
            f"its times miss its metrics: there is no point from just before "
            f"{iso(deployment.start)} to {iso(deployment.end)}, and those of "
            f"{shown(span['service'])} run from {iso(span['start'])} to {iso(span['end'])}. If a "
            "file's times name no zone, check data.timezone"
        )
    if row["history_steps"] < settings.data.min_history_steps:
        return (
            f"it has {row['history_steps']} steps of history, fewer than data.min_history_steps "
            f"({settings.data.min_history_steps})"
        )
    return None


def _too_many(bad: int, total: int, settings: Settings) -> bool:
    share = settings.data.max_set_aside_share
    return bad > share * total and (bad > ALWAYS_A_FEW or bad == total or share == 0)


def _judge_deployments(
    found: Audit, dataset: Dataset, settings: Settings, served: Collection[str]
) -> None:
    # One that was served or has expired may well have no data, and says nothing about the rest.
    counted = [
        each.id
        for each in dataset.deployments
        if each.outcome != "unknown" and each.id not in served and not dataset.is_coarser(each)
    ]
    bad = [name for name in counted if name in found.set_aside]
    if _too_many(len(bad), len(counted), settings):
        place = f"{dataset.places[bad[0]]}: " if bad[0] in dataset.places else ""
        found.fatal.append(
            f"{place}{len(bad):,} of {len(counted):,} deployments are unusable, more than "
            f"data.max_set_aside_share allows. The first is {shown(bad[0])}: "
            f"{found.set_aside[bad[0]]}"
        )
    for name, count in Counter(each.id for each in dataset.deployments).most_common(1):
        if count > 1:
            found.fatal.append(f"{count} deployments have the id {shown(name)}")
    named = {
        service
        for each in dataset.deployments
        if each.id not in found.set_aside
        for service in each.services
    }
    named -= set(dataset.services)
    for each in dataset.deployments:
        if named.intersection(each.services):
            named -= set(dataset.own_series(each).live)
    if unknown := sorted(named):
        found.warnings.append(f"deployments name services with no metrics: {some(unknown)}")


def some(names: list[str]) -> str:
    return some_of([shown(name) for name in names], 3)


def _judge_labels(found: Audit, dataset: Dataset, settings: Settings) -> None:
    known = {each.id for each in dataset.deployments}
    if strays := [each.deployment_id for each in dataset.labels if each.deployment_id not in known]:
        text = (
            f"{len(strays):,} of {len(dataset.labels):,} labels point at no deployment: "
            f"{some(list(dict.fromkeys(strays)))}"
        )
        if _too_many(len(strays), len(dataset.labels), settings):
            found.fatal.append(f"{text}. Correct them, or raise data.max_set_aside_share")
        else:
            found.warnings.append(text)
    if wrong := [
        each.deployment_id for each in dataset.labels if not UNSURE <= each.score <= FAULTY
    ]:
        found.fatal.append(f"the scores of {some(wrong)} are outside -1 to 3")
    if unknown := sorted({each.service for each in dataset.incidents} - set(dataset.services)):
        found.warnings.append(f"incidents name services with no metrics: {some(unknown)}")


def audit(
    dataset: Dataset, settings: Settings, memo: Memo | None = None, served: Collection[str] = ()
) -> Audit:
    """Goes through a dataset once, service by service."""
    found = Audit()
    waiting = sorted(dataset.deployments, key=lambda each: min(each.services, default=""))[::-1]
    rows: list[tuple[Deployment, Row]] = []
    for service in track((*dataset.services, None), "services checked", len(dataset.services)):
        found.series += [] if service is None else _series_rows(dataset, service, memo)
        while waiting and (service is None or min(waiting[-1].services, default="") <= service):
            rows.append((waiting[-1], _deployment_row(dataset, waiting.pop(), settings, memo)))
    spans = {row["service"]: row for row in found.series}
    for deployment, row in sorted(rows, key=lambda pair: (pair[0].start, pair[0].id)):
        found.deployments.append(row)
        if reason := _reason(deployment, row, spans, dataset, settings):
            found.set_aside[deployment.id] = reason
    for row in found.series:
        if max(-row["lowest"], row["highest"]) > LARGEST_VALUE:
            name = f"{shown(row['metric'])} of {shown(row['service'])}"
            found.fatal.append(f"{name} has values beyond {LARGEST_VALUE}")
    if not found.series and not dataset.deployments:
        found.fatal.append("there are no metrics")
    for kind in ("service", "metric"):
        names = sorted({whole_of(row[kind]) for row in found.series})
        spellings = Counter(name.casefold() for name in names)
        if alike := [name for name in names if spellings[name.casefold()] > 1]:
            found.warnings.append(
                f"these {kind}s differ only in case: {some(alike)}. If they are one, set "
                f"data.rename_{kind}s"
            )
    _judge_deployments(found, dataset, settings, served)
    _judge_labels(found, dataset, settings)
    return found
