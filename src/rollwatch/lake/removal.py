"""Takes data out of the lake: what has grown old, and what should never have been stored."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rollwatch.core.grid import blanked, trimmed
from rollwatch.core.records import Dependency, Deployment, FalseAlarm, Incident, Label
from rollwatch.core.time import WEEK
from rollwatch.lake import cuts, revisions
from rollwatch.lake.parquet import Manifest, Stored, checksum_of, encode_frame, encode_records
from rollwatch.settings.root import Settings

Put = Callable[[bytes], str]
Change = Callable[[Stored, Put], Manifest]


@dataclass
class Removed:
    weeks: int = 0
    """Of one service each, in whole or in part."""
    deployments: tuple[str, ...] = ()
    tables: bool = False
    """Whether any row of a table went."""


def _tables(stored: Stored, put: Put, kept: dict[Any, Callable[[Any], Any]]) -> dict[str, str]:
    """Each function gives a record as it stays, or something false."""
    tables = dict(stored.manifest.tables)
    for kind, staying in kept.items():
        rows = stored.records(kind)
        left = [(stays, source) for one, source in rows if (stays := staying(one))]
        if left != rows:
            del tables[kind.__name__.lower()]
            tables |= {kind.__name__.lower(): put(encode_records(kind, left))} if left else {}
    return tables


def _without(stored: Stored, put: Put, ids: Collection[str]) -> Manifest:
    kept: dict[Any, Callable[[Any], Any]] = {
        Deployment: lambda one: one.id not in ids and one,
        Label: lambda one: one.deployment_id not in ids and one,
    }
    own = {id: name for id, name in stored.manifest.own.items() if id not in ids}
    return replace(stored.manifest, own=own, tables=_tables(stored, put, kept))


def _apply(settings: Settings, change: Change, dry_run: bool) -> Removed:
    removed = Removed()

    def noted(stored: Stored, put: Put) -> Manifest:
        made: dict[str, bytes] = {}

        def keep(content: bytes) -> str:
            made[name := checksum_of(content) if dry_run else put(content)] = content
            return name

        old, new = stored.manifest, change(stored, keep)
        after = Stored(new, lambda name: made.get(name) or stored.fetch(name), stored.address)
        left = {one.id for one, _ in after.records(Deployment)}
        ids = (one.id for one, _ in stored.records(Deployment))
        removed.deployments = tuple(id for id in ids if id not in left)
        removed.tables, removed.weeks = new.tables != old.tables, 0
        for service in old.series:
            now = new.weeks(service)
            removed.weeks += sum(now.get(week) != one for week, one in old.weeks(service).items())
        return old if dry_run else new

    revisions.revise(settings, noted)
    return removed


def expire(
    settings: Settings, now: float, began: float, labelled: Collection[str], dry_run: bool
) -> Removed:
    """Applies `retention.series_days`. `labelled` are ids whose labels the lake may yet lack."""

    def change(stored: Stored, put: Put) -> Manifest:
        dataset = stored.dataset("")
        newest = cuts.newest_time(stored.manifest, dataset, now)
        span = settings.retention.span("series_days", newest, began)
        thin, kept = cuts.thinned(stored.manifest, dataset, span, labelled)
        gone = {one.id for one in dataset.deployments} - kept
        return _without(replace(stored, manifest=thin), put, gone)

    return _apply(settings, change, dry_run)


def forget_deployment(settings: Settings, id: str, dry_run: bool) -> Removed:
    return _apply(settings, lambda stored, put: _without(stored, put, {id}), dry_run)


def forget_service(settings: Settings, service: str, dry_run: bool) -> Removed:
    """A deployment that changed other services too stays."""

    def change(stored: Stored, put: Put) -> Manifest:
        rows = stored.records(Deployment)
        left = _without(stored, put, {one.id for one, _ in rows if set(one.services) == {service}})
        kept: dict[Any, Callable[[Any], Any]] = {
            **dict.fromkeys((Incident, FalseAlarm), lambda one: one.service != service and one),
            Dependency: lambda one: service not in (one.caller, one.callee) and one,
        }
        series = {name: one for name, one in left.series.items() if name != service}
        ends = {name: end for name, end in left.ends.items() if name != service}
        tables = _tables(replace(stored, manifest=left), put, kept)
        return replace(left, series=series, ends=ends, tables=tables)

    return _apply(settings, change, dry_run)


def forget_range(
    settings: Settings, service: str | None, start: int, end: int, dry_run: bool
) -> Removed:
    """The points of one service, or of all."""

    def change(stored: Stored, put: Put) -> Manifest:
        manifest = stored.manifest
        series, forgotten = dict(manifest.series), dict(manifest.forgotten)
        for name in [one for one in series if service in (None, one)]:
            weeks = manifest.weeks(name)
            for week in [one for one in weeks if start < (one + 1) * WEEK and one * WEEK < end]:
                left = blanked(whole := stored.joined(weeks[week].values()), start, end)
                if not np.array_equal(left.values, whole.values, equal_nan=True):
                    rest = trimmed(left)
                    weeks[week] = {str(week): put(encode_frame(rest))} if rest else {}
            series[name] = {key: one[key] for one in weeks.values() for key in one}
            if series[name] != manifest.series[name]:
                forgotten[name] = [*forgotten.get(name, ()), [start, end]]
        series = {name: objects for name, objects in series.items() if objects}
        ends = {name: time for name, time in manifest.ends.items() if name in series}
        return replace(manifest, series=series, ends=ends, forgotten=forgotten)

    return _apply(settings, change, dry_run)
