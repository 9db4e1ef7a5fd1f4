"""What is covered of each service, by what the source, the lake or the service has of it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import DAY
from rollwatch.errors import RollwatchError
from rollwatch.evaluation.backtest import stored
from rollwatch.meaning.coverage import Coverage, coverage_in
from rollwatch.settings import Settings
from rollwatch.settings.decision import DecisionSettings
from rollwatch.sources.base import SERVICES_AT_ONCE, Ask, MetricsSource, frames_in
from rollwatch.store import deployments
from rollwatch.store.database import Database
from rollwatch.store.deployments import SAMPLE, Record

RECENT_STEPS, NEWEST_ROLLOUTS = 30, 200
UNKNOWN = "What it can and cannot see is not known yet. `rollwatch doctor` says."


def in_source(
    source: MetricsSource[Any], decision: DecisionSettings, now: float, only: Sequence[str] = ()
) -> dict[str, Coverage]:
    """With no revision, a rollout's series are the whole service's, pods and all."""
    step = source.settings.step_seconds
    end = source.settled_slot(now, step)
    first, found = end - RECENT_STEPS, {}
    services = only or source.services(first * step, end * step)
    for at in range(0, len(services), SERVICES_AT_ONCE):
        asks = [Ask("live", one, first, end, step) for one in services[at:][:SERVICES_AT_ONCE]]
        for frame in frames_in(source.read(asks)):
            found[frame.service] = coverage_in(None, [frame], decision, source.definitions)
    return found


def in_dataset(dataset: Dataset, decision: DecisionSettings) -> dict[str, Coverage]:
    """By each service's last day, and its newest rollout."""
    in_order, found = sorted(dataset.deployments, key=lambda one: one.start), {}
    newest = {service: one for one in in_order for service in one.services}
    for service in dataset.services:
        frame, own = dataset.frame(service), None
        if service in newest:
            own = [*filter(None, [dataset.own_series(newest[service]).live.get(service)])]
        history = clipped(frame, frame.end_slot - DAY // frame.step_seconds, frame.end_slot)
        found[service] = coverage_in(history, own, decision, dataset.definitions)
    return found


def _in_record(record: Record, service: str, decision: DecisionSettings) -> Coverage | None:
    values = {
        one["metric"]: one["usual"] if one["new"] is None else one["new"]
        for one in record.explanation.get("checks", ())
        if one["service"] == service
    }
    if not record.steps or not values:
        return None
    metrics = tuple(sorted(values))
    column = np.array([[values[metric]] for metric in metrics], float)
    frame = ServiceFrame(service, metrics, 0, record.step_seconds, column)
    return coverage_in(None, [frame], decision, record.definitions)


def as_last_judged(settings: Settings, db: Database, service: str | None) -> dict[str, Coverage]:
    """By the newest rollouts, else the last backtest. A mode must not wait for the source."""
    found: dict[str, Coverage] = {}
    for record in deployments.listing(db, service=service, limit=NEWEST_ROLLOUTS):
        for name in () if record.origin == SAMPLE else set(record.services) - set(found):
            if one := _in_record(record, name, settings.decision):
                found[name] = one
    with suppress(RollwatchError, OSError):
        for row in (stored.latest(settings) or {}).get("services", ()):
            if "covered" in row:
                found.setdefault(row["service"], Coverage.from_json(row))
    return {name: found[name] for name in sorted(found) if service in (None, name)}


def lines(found: Mapping[str, Coverage], said: Callable[[Coverage], str] = str) -> list[str]:
    """One for all the services of which the same can be said."""
    alike: dict[tuple[str, str], list[str]] = {}
    for service, one in found.items():
        alike.setdefault((one.role, said(one)), []).append(service)
    return [f"{', '.join(names)} ({role}). {text}" for (role, text), names in alike.items() if text]


def blind_spots(settings: Settings, db: Database, scope: str, name: str | None) -> list[str]:
    """For someone who has just chosen to enforce a service or the fleet."""
    if scope == "deployment":
        return []
    found = as_last_judged(settings, db, name if scope == "service" else None)
    return lines(found, lambda one: one.gaps) if found else [UNKNOWN]
