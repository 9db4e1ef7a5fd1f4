"""What the passing of time does to a verdict."""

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


def stale_at(record: Record, settings: ServiceSettings) -> float:
    return (record.last_point_at or record.opened_at) + stale_seconds(record.step_seconds, settings)


def standing(record: Record, now: float, settings: ServiceSettings) -> tuple[VerdictName, str]:
    """The verdict and its reason at this moment. Old news is never health."""
    if record.verdict != "rollback" and record.state == "open":
        if record.outage:
            return "waiting", f"{record.source.title()} cannot be read: {record.outage}"
        if record.verdict == "healthy" and now > stale_at(record, settings):
            since = iso(record.last_point_at or record.opened_at)
            return "waiting", f"The data is stale: no new point has arrived since {since}."
    return record.verdict, record.reason


def is_overdue(record: Record, now: float, up_since: float, settings: ServiceSettings) -> bool:
    """Only time in which both rollwatch and the source answered counts towards the deadline."""
    if record.state != "open" or record.outage or record.verdict == "rollback":
        return False
    if record.source != "push":
        now = record.polled_at or 0
    since = record.waiting_since or stale_at(record, settings)
    return now - max(since, record.resumed_at or 0, up_since) > settings.waiting_deadline_seconds
