"""The service's tables as they are today. A change here needs a migration.

Times of the data are whole seconds; times of the wall clock end in `_at` and have fractions.
"""

from typing import Any

import sqlalchemy as sa

from rollwatch.store.database import METADATA


def _key(name: str, kind: Any = sa.Text) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True)


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names]


deployments = sa.Table(
    "live_deployments",
    METADATA,
    _key("id"),
    *_required(sa.JSON, "services", "metadata", "scope", "definitions", "explanation"),
    *_required(sa.BigInteger, "start", "begins", "end"),
    *_required(sa.Integer, "step_seconds", "revision", "steps"),
    *_required(sa.Text, "origin", "source", "state", "verdict", "reason"),
    *_required(sa.Double, "score", "threshold", "opened_at", "touched_at"),
    *_required(sa.Boolean, "has_history", "acted"),
    *_optional(sa.Text, "group", "outcome", "model_version", "notice", "outage", "poller"),
    *_optional(sa.BigInteger, "decided_at"),
    *_optional(sa.Double, "last_point_at", "waiting_since", "resumed_at"),
    *_optional(sa.Double, "polled_at", "poll_due_at", "closed_at", "ingested_at", "pruned_at"),
    *_optional(sa.Text, "opened_by", "finished_by", "lake_id"),
    *_optional(sa.JSON, "override", "surroundings", "fed_by"),
    *_optional(sa.Boolean, "lagging", "bad_query", "unchecked"),
    *_optional(sa.Double, "history_read_at"),
    *_optional(sa.Integer, "answered"),
    *_optional(sa.Text, "told", "stance"),
    sa.Index("live_deployments_by_start", "start"),
    sa.Index("live_deployments_by_state", "state", "ingested_at"),
    sa.Index("live_deployments_by_verdict", "verdict", "state", "id"),
    sa.Index("live_deployments_by_group", "group"),
    sa.Index("live_deployments_by_age", "opened_at"),
    sa.Index("live_deployments_launches", "id", "begins", "opened_at"),
)
deployed_services = sa.Table(
    "live_services",
    METADATA,
    _key("deployment_id"),
    _key("service"),
    sa.Index("live_services_by_service", "service"),
)
timeline = sa.Table(
    "timeline",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "deployment_id", "kind"),
    *_required(sa.Double, "at"),
    *_optional(sa.Text, "by"),
    *_required(sa.JSON, "details"),
    sa.Index("timeline_by_deployment", "deployment_id"),
)
releases = sa.Table(
    "releases",
    METADATA,
    _key("service"),
    _key("deployment_id"),
    _key("start", sa.BigInteger),
    *_required(sa.BigInteger, "end"),
    *_required(sa.Boolean, "served", "stopped"),
    *_optional(sa.Text, "outcome", "digest"),
    *_required(sa.JSON, "services", "accounts"),
    sa.Index("releases_by_trace", "digest"),
)
traces = sa.Table(
    "traces",
    METADATA,
    _key("digest"),
    *_required(sa.Text, "service", "deployment_id"),
    *_required(sa.BigInteger, "start", "end"),
    *_required(sa.LargeBinary, "content"),
)
trace_uses = sa.Table(
    "trace_uses",
    METADATA,
    _key("deployment_id"),
    _key("digest"),
    *_required(sa.Text, "standing"),
    sa.Index("trace_uses_by_trace", "digest"),
)
strikes = sa.Table(
    "strikes",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "service", "deployment_id", "by", "reason"),
    *_required(sa.BigInteger, "start", "end"),
    *_required(sa.Double, "at"),
    *_optional(sa.Text, "restored_by", "restored_reason"),
    *_optional(sa.Double, "restored_at"),
    sa.Index("strikes_by_service", "service", "end"),
)
removals = sa.Table(
    "removals",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "what", "by", "reason"),
    *_required(sa.Double, "at"),
)
milestones = sa.Table("milestones", METADATA, _key("name"), *_required(sa.Double, "at"))
batches = sa.Table(
    "live_batches",
    METADATA,
    _key("deployment_id"),
    _key("revision", sa.Integer),
    *_required(sa.LargeBinary, "content"),
    *_optional(sa.BigInteger, "end"),
    *_optional(sa.Integer, "steps"),
    *_optional(sa.Double, "score", "last_point_at", "polled_at", "touched_at"),
    *_optional(sa.Text, "reason"),
    *_optional(sa.Boolean, "unchecked"),
)
logs = sa.Table(
    "live_logs",
    METADATA,
    _key("deployment_id"),
    _key("service"),
    *_required(sa.LargeBinary, "content"),
)
shadows = sa.Table(
    "shadow_scores",
    METADATA,
    _key("deployment_id"),
    _key("version"),
    *_required(sa.Integer, "revision"),
    *_required(sa.Double, "scored_at"),
    *_optional(sa.Text, "served_version", "served_verdict", "shadow_verdict"),
    *_optional(sa.Double, "served_score", "shadow_score"),
)
troubles = sa.Table(
    "live_troubles",
    METADATA,
    _key("service"),
    _key("deployment_id"),
    *_required(sa.BigInteger, "until"),
    *_required(sa.JSON, "content"),
    sa.Index("live_troubles_by_deployment", "deployment_id"),
)
dependencies = sa.Table(
    "dependencies",
    METADATA,
    _key("origin"),
    _key("caller"),
    _key("callee"),
    *_required(sa.Double, "seen_at"),
)
overrides = sa.Table(
    "overrides",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "revision", "deployment_id", "by", "reason"),
    *_required(sa.Double, "at", "expires_at"),
    *_optional(sa.Text, "ended_by", "labeler", "retry_place", "retry_id", "retry_revision"),
)
expectations = sa.Table(
    "expectations",
    METADATA,
    _key("group"),
    *_required(sa.Text, "text", "revision"),
    *_required(sa.Boolean, "lapsed"),
)
notifications = sa.Table(
    "notifications",
    METADATA,
    _key("key"),
    _key("receiver"),
    *_required(sa.Text, "body"),
    *_required(sa.Double, "created_at"),
    *_optional(sa.Double, "done_at"),
    sa.Index("notifications_by_state", "done_at"),
)
receivers = sa.Table(
    "receivers",
    METADATA,
    _key("name"),
    *_required(sa.Integer, "failures"),
    *_required(sa.Double, "due_at", "sent_at"),
    *_optional(sa.Text, "problem"),
)
logouts = sa.Table("logouts", METADATA, _key("login"), *_required(sa.Double, "expires_at"))
readings = sa.Table(
    "readings",
    METADATA,
    _key("name"),
    _key("until", sa.BigInteger),
    *_required(sa.Double, "value", "limit"),
    *_required(sa.Boolean, "past_limit"),
    *_required(sa.Text, "sentence"),
)
run_steps = sa.Table(
    "run_steps",
    METADATA,
    _key("run_id"),
    _key("step"),
    *_required(sa.Text, "status", "summary"),
    *_required(sa.JSON, "details"),
    *_required(sa.Double, "started_at", "seconds"),
    *_optional(sa.Double, "first_started_at", "expires_at"),
    *_optional(sa.Text, "link"),
    sa.Index("run_steps_by_time", "step", "started_at"),
)
standing_faults = sa.Table(
    "standing_faults",
    METADATA,
    _key("scope"),
    _key("key"),
    *_required(sa.Double, "since", "seen_at"),
)
questions = sa.Table(
    "questions",
    METADATA,
    _key("kind"),
    _key("version", sa.Integer),
    *_required(sa.Text, "asker"),
    *_required(sa.Integer, "seen"),
    *_required(sa.Double, "expires_at", "heard_at"),
)
removed_labels = sa.Table(
    "removed_labels",
    METADATA,
    _key("deployment_id"),
    _key("labeler"),
    *_required(sa.Text, "by"),
    *_required(sa.Double, "at"),
)
labels = sa.Table(
    "live_labels",
    METADATA,
    _key("deployment_id"),
    _key("labeler"),
    *_required(sa.Integer, "score"),
    *_required(sa.Text, "by"),
    *_required(sa.Double, "at"),
)
label_moderation = sa.Table(
    "label_moderation",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "action", "labeler", "by", "reason"),
    *_optional(sa.Text, "deployment_id"),
    *_optional(sa.Integer, "score"),
    *_required(sa.Double, "at"),
    sa.Index("label_moderation_by_deployment", "deployment_id"),
)
label_scores = sa.Table(
    "label_scores",
    METADATA,
    _key("deployment_id"),
    *_optional(sa.Double, "odds"),
    *_required(sa.Text, "basis"),
    *_required(sa.Double, "at"),
)
marks = sa.Table(
    "marks",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "service", "kind", "comment", "by"),
    *_required(sa.BigInteger, "start", "end"),
    *_required(sa.JSON, "metrics"),
    *_required(sa.Double, "at"),
    *_optional(sa.Text, "removed_by"),
)
modes = sa.Table("modes", METADATA, _key("scope"), _key("name"), *_required(sa.Text, "mode"))
mode_changes = sa.Table(
    "mode_changes",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "scope", "name", "by", "reason"),
    *_optional(sa.Text, "before", "after"),
    *_required(sa.Double, "at"),
)
answers = sa.Table(
    "answers",
    METADATA,
    _key("id", sa.Integer),
    *_required(sa.Text, "service", "metric", "by", "reason"),
    *_optional(sa.Text, "bad"),
    *_required(sa.Double, "at"),
)
watches = sa.Table(
    "watches",
    METADATA,
    _key("service"),
    *_required(sa.Text, "source", "epoch"),
    *_required(sa.JSON, "definitions"),
    *_required(sa.Integer, "step_seconds", "revision"),
    *_required(sa.LargeBinary, "pending"),
    *_required(sa.Boolean, "observed", "alarming"),
    *_optional(sa.Text, "detector_version", "outage", "poller", "started_by", "deployment_id"),
    *_optional(sa.BigInteger, "scored_until"),
    *_optional(sa.Double, "score", "threshold", "last_point_at", "poll_due_at"),
)
watch_blocks = sa.Table(
    "watch_blocks",
    METADATA,
    _key("service"),
    _key("revision", sa.Integer),
    *_required(sa.LargeBinary, "content"),
)
release_watches = sa.Table(
    "release_watches",
    METADATA,
    _key("deployment_id"),
    _key("service"),
    *_required(sa.BigInteger, "start", "end", "until"),
    *_required(sa.Double, "expires_at"),
    *_required(sa.Boolean, "polled"),
    *_optional(sa.BigInteger, "judged_until"),
    *_optional(sa.Double, "judged_at"),
    *_optional(sa.Text, "detector_version", "problem", "ending"),
    sa.Index("release_watches_running", "ending", "service"),
)
late_faults = sa.Table(
    "late_faults",
    METADATA,
    _key("service"),
    _key("deployment_id"),
    _key("start", sa.BigInteger),
    *_required(sa.BigInteger, "end", "since", "release_start", "release_end"),
    *_required(sa.Text, "began", "finding"),
    *_required(sa.JSON, "explanation"),
    sa.Index("late_faults_by_deployment", "deployment_id"),
)
alarms = sa.Table(
    "alarms",
    METADATA,
    _key("service"),
    _key("start", sa.BigInteger),
    *_required(sa.BigInteger, "end"),
    *_required(sa.Double, "peak", "threshold"),
    *_required(sa.Text, "detector_version"),
    *_required(sa.JSON, "explanation"),
)
