"""The memory of releases. It takes over the pardons that release 0.2.0 kept with each rollback."""

import hashlib
import json
import math
import struct
import zlib
from collections import defaultdict
from typing import Any

import numpy as np
import sqlalchemy as sa
from alembic import op

from rollwatch.core.dates import parse_time

revision = "0009"
down_revision = "0008"

# A pardon did not say which scale it was on, and held on whichever the judge chose.
SCALES = ("log", "share", "linear", "per request")
MOST_VALUES, PARDON_SECONDS = 120, 90 * 86_400
DEPLOYMENTS = sa.table(
    "live_deployments",
    *map(sa.column, ("id", "begins", "end", "step_seconds", "opened_at")),
    *map(sa.column, ("origin", "state", "verdict", "outcome")),
    sa.column("services", sa.JSON),
    sa.column("explanation", sa.JSON),
)
LABELS = sa.table("live_labels", *map(sa.column, ("deployment_id", "score", "at")))


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _create() -> tuple[sa.Table, sa.Table, sa.Table]:
    releases = op.create_table(
        "releases",
        sa.Column("service", sa.Text, primary_key=True),
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        *_required(sa.BigInteger, "end"),
        *_required(sa.Boolean, "served", "stopped"),
        sa.Column("outcome", sa.Text),
        sa.Column("digest", sa.Text),
        *_required(sa.JSON, "services", "accounts"),
    )
    op.create_index("releases_by_trace", "releases", ["digest"])
    traces = op.create_table(
        "traces",
        sa.Column("digest", sa.Text, primary_key=True),
        *_required(sa.Text, "service", "deployment_id"),
        *_required(sa.BigInteger, "start", "end"),
        *_required(sa.LargeBinary, "content"),
    )
    uses = op.create_table(
        "trace_uses",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, primary_key=True),
        *_required(sa.Text, "standing"),
    )
    op.create_index("trace_uses_by_trace", "trace_uses", ["digest"])
    op.create_table(
        "strikes",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(sa.Text, "service", "deployment_id", "by", "reason"),
        *_required(sa.BigInteger, "start", "end"),
        *_required(sa.Double, "at"),
        sa.Column("restored_by", sa.Text),
        sa.Column("restored_reason", sa.Text),
        sa.Column("restored_at", sa.Double),
    )
    op.create_index("strikes_by_service", "strikes", ["service", "end"])
    return releases, traces, uses


def _seconds(pardon: dict[str, Any], row: Any) -> int:
    """How far into the rollout it reached. It has no length if it lasted to the end."""
    whole = max(row.end - row.begins, row.step_seconds)
    began = (
        parse_time(one["since"]) - row.begins
        for one in row.explanation.get("evidence", ())
        if one.get("since")
        and (one["service"], one["metric"]) == (pardon["service"], pardon["metric"])
    )
    lasted = pardon.get("seconds") or (pardon.get("steps") or 0) * row.step_seconds or whole
    return int(min(max(next(began, 0), 0) + lasted, whole))


def _content(about: dict[str, Any], pardons: list[dict[str, Any]], row: Any) -> bytes:
    """A trace in format 1, which is written out here so that this revision never changes."""
    seconds = np.array([_seconds(one, row) for one in pardons])
    step = row.step_seconds * math.ceil(seconds.max() / row.step_seconds / MOST_VALUES)
    ages = np.arange(0, seconds.max(), step)[:, None]
    heights = np.minimum([one["height"] for one in pardons], np.finfo(np.float16).max)
    excess = np.repeat(np.where(ages < seconds, heights, 0), len(SCALES), axis=1)
    metrics = [(one["metric"], one["sign"], x, math.nan, True) for one in pardons for x in SCALES]
    named = (about[name] for name in ("deployment_id", "service", "start", "end"))
    header = json.dumps([*named, step, metrics], separators=(",", ":")).encode()
    content = header + excess.astype("<f2").tobytes()
    return struct.pack("<III", 1, zlib.crc32(content), len(header)) + content


def upgrade() -> None:
    (releases, traces, uses), connection = _create(), op.get_bind()
    column, pardoned = DEPLOYMENTS.c, defaultdict(list)
    for id in connection.scalars(sa.select(column.id).where(column.verdict == "rollback")).all():
        row = connection.execute(DEPLOYMENTS.select().where(column.id == id)).one()
        succeeded = row.outcome == "succeeded" and row.origin != "sample"
        for service in row.services:
            about = {"service": service, "deployment_id": id, "start": row.begins}
            about["end"], digest = max(row.end, row.begins), None
            if own := [x for x in row.explanation.get("pardons", ()) if x["service"] == service]:
                digest = hashlib.sha256(content := _content(about, own, row)).hexdigest()
                connection.execute(traces.insert(), about | {"digest": digest, "content": content})
                pardoned[service].append((id, row.begins, digest))
            about["outcome"] = "succeeded" if succeeded else "rolled_back_by_rollwatch"
            about |= {"services": row.services, "served": True, "accounts": {}}
            connection.execute(releases.insert(), about | {"digest": digest, "stopped": bool(own)})
    # A rollout that is open during the upgrade keeps the pardons that it was opened with.
    running = sa.select(column.id, column.services, column.begins, column.opened_at)
    for id, services, begins, opened in connection.execute(
        running.where(column.state == "open")
    ).all():
        for earlier, began, digest in (one for name in services for one in pardoned[name]):
            said = sa.select(LABELS.c.score).filter_by(deployment_id=earlier)
            scores = set(connection.scalars(said.where(LABELS.c.at <= opened))) - {-1}
            if scores and max(scores) < 2 and 0 < begins - began <= PARDON_SECONDS:
                used = {"deployment_id": id, "digest": digest, "standing": "label"}
                connection.execute(uses.insert(), used)
