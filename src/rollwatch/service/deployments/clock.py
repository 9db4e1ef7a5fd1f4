"""What the passing of time does to a verdict."""

from typing import NamedTuple

from rollwatch.core.time import iso
from rollwatch.settings.service import ServiceSettings
from rollwatch.store.deployments import Record, VerdictName

STALE_STEPS = 3
# Keeps very short steps from going stale in a client's ordinary pauses.
LEAST_STALE_SECONDS = 5


def usual_patience(step_seconds: int) -> float:
    return max(STALE_STEPS * step_seconds, LEAST_STALE_SECONDS)


def stale_seconds(step_seconds: int, settings: ServiceSettings) -> float:
    return settings.stale_seconds or usual_patience(step_seconds)


class Clock(NamedTuple):
    now: float
    up_since: float
    """When this replica, and its database, last began to answer."""
    settings: ServiceSettings

    def stale_at(self, record: Record) -> float:
        patience = stale_seconds(record.step_seconds, self.settings)
        return (record.last_point_at or record.opened_at) + patience

    def standing(self, record: Record) -> tuple[VerdictName, str]:
        """The verdict and its reason at this moment. Old news is never health."""
        if record.verdict != "rollback" and record.state == "open":
            source = record.source.title()
            if record.outage:
                trouble = "cannot answer a query" if record.bad_query else "cannot be read"
                return "waiting", f"{source} {trouble}: {record.outage}"
            if record.source != "push" and not record.has_history:
                return "waiting", f"Too early to tell: its first step has yet to reach {source}."
            if record.verdict == "healthy" and self.now > self.stale_at(record):
                since = iso(record.last_point_at or record.opened_at)
                return "waiting", f"The data is stale: no new point has arrived since {since}."
        return record.verdict, record.reason

    def is_overdue(self, record: Record) -> bool:
        """Only time in which both rollwatch and the source answered counts towards the deadline."""
        if record.state != "open" or record.in_outage or record.verdict == "rollback":
            return False
        now = self.now if record.source == "push" else record.polled_at or 0
        since = record.waiting_since or self.stale_at(record)
        since = max(since, record.resumed_at or 0, self.up_since)
        return now - since > self.settings.waiting_deadline_seconds

    def past_deadline(self, reason: str) -> str:
        seconds = self.settings.waiting_deadline_seconds
        return f"{reason} That has lasted past the deadline of {seconds:g} s."
