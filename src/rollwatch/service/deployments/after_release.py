"""What people are told of the hours after a release."""

from typing import Literal

from rollwatch.core.time import iso
from rollwatch.core.wording import duration
from rollwatch.service.deployments.clock import Clock, stale_seconds
from rollwatch.service.deployments.verdicts import AfterRelease, LateAlarm
from rollwatch.store import late_faults, release_watches, watches
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.late_faults import LateFault
from rollwatch.store.release_watches import ReleaseWatch


def sentence_of(fault: LateFault) -> str:
    id, later = fault.deployment_id, duration(fault.since - fault.release_end)
    onset = {
        "before": f"It was there before the release {id}, which is not to blame.",
        "with": f"It began with the release {id}.",
        "after": f"It did not begin with the release {id}, but {later} after its rollout.",
    }[fault.began]
    return f"{fault.finding}. {onset}"


def _alarm(fault: LateFault) -> LateAlarm:
    return LateAlarm(
        start=iso(fault.start),
        end=iso(fault.end),
        since=iso(fault.since),
        began=fault.began,
        explanation=sentence_of(fault),
        evidence=fault.explanation["evidence"],
        marked_false=fault.marked_false,
    )


def _unjudged(db: Database, release: ReleaseWatch, step: int, clock: Clock) -> str | None:
    """Why a watch that is running is not judging, if it is not."""
    if (watch := watches.find(db, release.service)) is None:
        send = f"No points have come. Send them to /v1/services/{release.service}/observations."
        return release.problem or ("It is about to begin." if release.polled else send)
    if watch.outage:
        return f"The latest poll failed: {watch.outage}"
    if release.judged_until is None or release.judged_at is None:
        return "No step since the rollout could be judged yet."
    step = max(step, watch.step_seconds)
    # The detector's step may be longer than that of the points.
    heard = watch.last_point_at if watch.scored_until == release.judged_until else None
    if clock.now - max(release.judged_at, heard or 0) > stale_seconds(step, clock.settings):
        return f"Nothing could be judged since {iso(release.judged_until)}."
    return None


def _condition(
    db: Database, release: ReleaseWatch, faults: list[LateFault], step: int, clock: Clock
) -> tuple[Literal["waiting", "normal", "alarm"], str]:
    ended = f" The watch ended, as {release.ending}." * (release.ending is not None)
    if standing := [one for one in faults if not one.marked_false]:
        return "alarm", sentence_of(standing[-1]) + ended
    if not ended and (why := _unjudged(db, release, step, clock)):
        return "waiting", why
    if release.judged_until is None:
        return "waiting", f"Nothing was judged.{ended}"
    return "normal", f"No harm was found up to {iso(release.judged_until)}.{ended}"


def after_release(db: Database, record: Record, clock: Clock) -> list[AfterRelease]:
    if record.state != "finished" or not (found := release_watches.of_deployment(db, record.id)):
        return []
    faults, said = late_faults.find(db, deployment_id=record.id), []
    for release in found:
        own = [one for one in faults if one.service == release.service]
        status, reason = _condition(db, release, own, record.step_seconds, clock)
        said.append(
            AfterRelease(
                service=release.service,
                status=status,
                reason=reason,
                watching=release.ending is None,
                until=iso(release.until),
                detector_version=release.detector_version,
                alarms=list(map(_alarm, own)),
            )
        )
    return said
