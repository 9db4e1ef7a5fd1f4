"""The steps of a polled rollout for which the source has given no value, and still may."""

import numpy as np

from rollwatch.core.records import Flags
from rollwatch.core.time import iso
from rollwatch.decision.readiness import EMPTY_STEPS_TO_WAIT
from rollwatch.decision.session import Session
from rollwatch.service.deployments.sessions import Judged
from rollwatch.store.deployments import Record

# A store that catches up sends its backlog before the new samples, or soon after them.
HOLD_STEPS = 10
# A series with more long gaps than this is sparse by nature.
MOST_OUTAGES = 2


def first_gap(tracked: Judged, since: int) -> int:
    """When the first gap from a time on begins, or else when the steps end.

    Steps after which nothing at all has come are a gap however old they are.
    """
    session, (live, control) = tracked.session, tracked.recording.live(closed=False)
    expected = np.isfinite(live).any(axis=1) | np.isfinite(session.recent).any(axis=1)
    # A slice has gaps whenever it has no requests.
    expected &= session.roles.slicing.part < 0
    gaps = np.flatnonzero(np.isnan(live[expected]).any(axis=0))
    gaps = gaps[gaps >= (since - session.time_of(0)) // session.step_seconds]
    heard = np.isfinite(live if control is None else np.fmax(live, control)).any(axis=0)
    return session.time_of(int(gaps.min(initial=np.flatnonzero(heard).max(initial=-1) + 1)))


def backlog_due(record: Record, now: float) -> float | None:
    """Until when a source that was down or behind may still be catching up, if it may.

    It does so series by series, so the stable pods can be back while the new ones seem silent.
    """
    if record.in_outage:
        return now + HOLD_STEPS * record.step_seconds
    due: float = record.explanation.get("backlog_due", now)
    return due if due > now else None


def _long_runs(missing: Flags) -> list[range]:
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    return [range(first, end) for first, end in edges if end - first >= EMPTY_STEPS_TO_WAIT]


def awaited_gap(session: Session) -> str | None:
    """Why a rollout with nothing wrong must wait: harm may lie in a gap that has only just ended.

    A series that is still silent is the judge's to notice.
    """
    evidence, roles = session.evidence, session.roles
    missing = np.isnan(session.live)
    lately = missing[:, -HOLD_STEPS - EMPTY_STEPS_TO_WAIT :].sum(axis=1) >= EMPTY_STEPS_TO_WAIT
    for row in np.flatnonzero(lately & ~missing.all(axis=1) & (roles.slicing.part < 0)):
        requests, born = (
            evidence.traffic.requests[:, roles.families.volume_of[row]],
            missing[row].argmin(),
        )
        excused = roles.on_requests[row] & (requests == 0)
        # The stable pods show that the source has those steps, and the new pods had not started.
        excused[:born] |= np.isfinite(evidence.stable[row, :born])
        gaps = _long_runs(missing[row] & ~excused)
        past = np.isnan(session.recent[row])
        outages = len(gaps) + len(_long_runs(past))
        if gaps and outages <= MOST_OUTAGES and 0 < evidence.steps - gaps[-1].stop < HOLD_STEPS:
            key, gap = session.series[row], gaps[-1]
            start, end = (iso(session.time_of(step)) for step in (gap.start, gap.stop))
            return (
                f"Too early to tell: {key.service} {key.metric} has no values from {start} to "
                f"{end}, and they may still arrive."
            )
    return None
