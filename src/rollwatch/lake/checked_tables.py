"""A dataset and its audit as the tables that expectations are written for."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import pandas as pd

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped, times_of
from rollwatch.lake.checks import Audit

COLUMNS = {
    "series": [
        *("service", "metric", "start", "end", "points", "lowest", "highest"),
        *("scale_change", "over_ceiling"),
    ],
    "deployments": [
        *("deployment_id", "services", "start", "end", "split", "outcome", "labels"),
        *("days", "steps", "history_steps", "steps_nearby"),
    ],
    "labels": ["deployment_id", "labeler", "score", "unknown_id"],
    "incidents": ["service", "start", "end", "type", "seconds"],
}
NAMED_BY = {
    "metrics": ["service", "timestamp"],
    "series": ["service", "metric"],
    "deployments": ["deployment_id"],
    "labels": ["deployment_id", "labeler"],
    "incidents": ["service", "start"],
}
TRENDS = {
    "services_kept": "most services still report",
    "labelled_kept": "deployments still get labels",
    "faulty_kept": "some are still labelled faulty",
    "normal_kept": "some are still labelled normal",
    "unchanged_labels": "most labels of the last data version stand",
}
MEASURED = ("steps", "history_steps", "steps_nearby")
MOST_POINT_ROWS = 2_000_000


def _with_times(table: pd.DataFrame, *names: str) -> pd.DataFrame:
    """In UTC, with no zone, as GX reads the bounds of an expectation."""
    times = table.columns.intersection(names)
    return table.assign(**{name: table[name].to_numpy("datetime64[s]") for name in times})


def tables_of(dataset: Dataset, found: Audit, with_metadata: bool) -> dict[str, pd.DataFrame]:
    known = {one.id: one for one in dataset.deployments}
    counts = Counter(one.deployment_id for one in dataset.labels)
    metadata = sorted({name for one in known.values() if with_metadata for name in one.metadata})
    rows: dict[str, list[dict[str, Any]]] = {
        "series": found.series,
        "deployments": [
            {**(one := known[row["deployment_id"]]).metadata, "outcome": one.outcome}
            | {"start": one.start, "end": one.end}
            | {"labels": counts[one.id], **dict.fromkeys(MEASURED, 0), **row}
            for row in found.deployments
        ],
        "labels": [
            vars(one) | {"unknown_id": None if one.deployment_id in known else one.deployment_id}
            for one in dataset.labels
        ],
        "incidents": [vars(one) | {"seconds": one.end - one.start} for one in dataset.incidents],
    }
    columns = COLUMNS | {"deployments": [*dict.fromkeys(COLUMNS["deployments"] + metadata)]}
    tables = {
        name: _with_times(pd.DataFrame(rows[name], columns=columns[name]), "start", "end")
        for name in rows
    }
    return tables | {"trends": pd.DataFrame([found.trends])}


def points_table(dataset: Dataset, is_wanted: Callable[[str], bool]) -> pd.DataFrame:
    """Wide, with the wanted metrics. A large dataset gives each service's newest steps."""
    steps, parts = max(MOST_POINT_ROWS // max(len(dataset.services), 1), 1), []
    for frame in map(dataset.frame, dataset.services):
        frame = clipped(frame, max(frame.first_slot, frame.end_slot - steps), frame.end_slot)
        values = zip(frame.metrics, frame.values, strict=True)
        columns = {metric: row for metric, row in values if is_wanted(metric)}
        keys = {"timestamp": times_of(frame), "service": frame.service}
        parts.append(pd.DataFrame(columns | keys)[frame.reported])
    empty = pd.DataFrame(columns=NAMED_BY["metrics"])
    return _with_times(pd.concat(parts or [empty], ignore_index=True), "timestamp")


def names_of(name: str, rows: pd.DataFrame) -> list[str]:
    return [" ".join(map(str, row)) for row in rows[NAMED_BY[name]].itertuples(index=False)]
