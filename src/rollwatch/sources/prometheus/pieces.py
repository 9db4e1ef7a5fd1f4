"""Puts the answers of many queries together, as a service's wholes and slices."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.core.slices import Dimension, sliced
from rollwatch.errors import RollwatchError
from rollwatch.sources.masks import masked
from rollwatch.sources.prometheus.api import Found, Labels
from rollwatch.sources.prometheus.groupings import Pooling
from rollwatch.sources.prometheus.unions import Member
from rollwatch.sources.slices import pooled

OF_REQUESTS = ("request_rate", "error_rate", "latency_mean_ms")
OF_JOBS = ("jobs_rate", "job_error_rate", "job_duration_ms")
SPLIT: dict[Dimension, tuple[str, ...]] = {
    "route": (*OF_REQUESTS, "latency_p99_ms", "response_bytes"),
    "pod": (*OF_REQUESTS, *OF_JOBS, "restart_rate", "up"),
    "queue": (*OF_JOBS, "backlog", "oldest_age_s"),
    "topic": (*OF_JOBS, "backlog", "oldest_age_s"),
}
POOLINGS: dict[str, Pooling] = {
    "request_rate": "sum",
    "jobs_rate": "sum",
    "backlog": "sum",
    "oldest_age_s": "max",
}
Series = list[tuple[dict[str, str], Floats]]
Key = tuple[str, str, Dimension | None]
"""A kind, a metric, and what it is split by."""


def is_split(metric: str, dimension: Dimension) -> bool:
    return metric in SPLIT.get(dimension, OF_REQUESTS + OF_JOBS)


class Piece(NamedTuple):
    """The series in one query's answer that are one metric of one ask."""

    metric: str
    member: Member
    owner: Labels = ()
    """What those series have in common, where the query is for many."""
    dimension: Dimension | None = None
    by: tuple[str, ...] = ()
    """The labels whose values name a slice."""
    node: str = ""
    kind: str = ""
    """Pieces of one kind stand in for each other, in their order. Different kinds add up."""
    pooling: Pooling | None = None

    @property
    def how(self) -> Pooling:
        return self.pooling or POOLINGS.get(self.metric, "mean")


class Index:
    """Answers by their owners, so that each is gone through once for all the asks."""

    def __init__(self) -> None:
        self.answers: dict[Member, Found | RollwatchError] = {}
        self._owned: dict[Member, dict[Labels, Series]] = {}

    def error(self, piece: Piece) -> RollwatchError | None:
        found = self.answers.get(piece.member)
        return found if isinstance(found, RollwatchError) else None

    def series(self, piece: Piece) -> Series:
        if not isinstance(found := self.answers.get(piece.member), dict):
            return []
        if piece.member not in self._owned:
            owned = self._owned[piece.member] = defaultdict(list)
            for labels, values in zip(map(dict, found), found.values(), strict=True):
                if not np.isnan(values).all():
                    owner = tuple((name, labels.get(name, "")) for name, _ in piece.owner)
                    owned[owner].append((labels, values))
        return self._owned[piece.member].get(piece.owner, [])


def _pooled(rows: Sequence[Floats], weights: Sequence[Floats | None], how: Pooling) -> Floats:
    if len(rows) == 1:
        return rows[0]
    values = np.array(rows)
    if how in ("max", "min"):
        return np.asarray((np.fmax if how == "max" else np.fmin).reduce(values))
    if how == "sum":
        return pooled(values)
    volumes = [one for one in weights if one is not None]
    return pooled(values, np.array(volumes) if len(volumes) == len(rows) else np.ones_like(values))


@lru_cache(maxsize=32_768)
def _name(metric: str, dimension: Dimension | None, value: str, node: str | None) -> str:
    if dimension is None:
        return metric
    return sliced(metric, {dimension: masked(dimension, value)} | ({"node": node} if node else {}))


def _by_value(piece: Piece, series: Series, nodes: dict[str, str]) -> dict[str, Floats]:
    rows = defaultdict(list)
    for labels, values in series:
        value = " ".join(dict.fromkeys(labels[name] for name in piece.by if name in labels))
        # Celery names a worker `name@pod`.
        value = value.rpartition("@")[2] if piece.dimension == "pod" else value
        # A series without the label is only part of the whole.
        if value or not piece.dimension:
            rows[value].append(values)
        if node := labels.get(piece.node):
            nodes[value] = node
    return {value: _pooled(some, [], piece.how) for value, some in rows.items()}


def _fill_in(table: dict[str, Floats], later: Mapping[str, Floats]) -> None:
    """A later piece counts only in the steps of which the earlier ones say nothing."""
    taken = np.isfinite(list(table.values())).any(axis=0)
    for value, row in later.items():
        if np.isfinite(row[~taken]).any():
            table[value] = np.where(taken, table.get(value, np.nan), row)


def assembled(pieces: Iterable[Piece], index: Index, nodes: Mapping[str, str]) -> dict[str, Floats]:
    """The series that have values, by name. `nodes` are those of pods whose series do not say."""
    tables: dict[Key, dict[str, Floats]] = {}
    poolings, own_nodes = dict[str, Pooling](), dict[str, str]()
    for piece in pieces:
        poolings[piece.metric] = piece.how
        if rows := _by_value(piece, index.series(piece), own_nodes):
            table = tables.setdefault((piece.kind, piece.metric, piece.dimension), rows)
            if table is not rows:
                _fill_in(table, rows)
    parts = defaultdict(list)
    for (kind, metric, dimension), table in tables.items():
        volume = "jobs_rate" if metric in OF_JOBS else "request_rate"
        volumes = tables.get((kind, volume, dimension), {})
        for value, row in table.items():
            node = own_nodes.get(value) or nodes.get(value) if dimension == "pod" else None
            parts[metric, _name(metric, dimension, value, node)].append((row, volumes.get(value)))
    return {
        name: _pooled([row for row, _ in some], [weight for _, weight in some], poolings[metric])
        for (metric, name), some in parts.items()
    }
