"""Whether there is enough to call a rollout healthy. Missing data is never health."""

import numpy as np

from rollwatch.core.records import Flags
from rollwatch.core.slices import Slice
from rollwatch.decision.harm import FEWEST_SAMPLES, LASTING_SAMPLES
from rollwatch.decision.measure.cadence import RECENT_SAMPLES
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.meaning.roles import USUAL_MIN_REQUESTS

# One lost scrape is no reason to withdraw a verdict.
EMPTY_STEPS_TO_WAIT = FEWEST_SAMPLES


def has_reference(evidence: Evidence) -> Flags:
    """For each metric, whether it has enough history, or stable pods."""
    known = evidence.baseline.points >= 2 * LASTING_SAMPLES
    if known.all():
        return known
    return np.asarray(known | np.isfinite(evidence.stable[evidence.metrics.row]).any(axis=1))


def _too_thin(evidence: Evidence, owner: int) -> str | None:
    requests, least = (
        evidence.traffic.requests[-RECENT_SAMPLES:, owner],
        evidence.volumes.thin_below[owner],
    )
    requests = requests[np.isfinite(requests)]
    if len(requests) == 0 or least == 0:
        return None
    if not requests[-EMPTY_STEPS_TO_WAIT:].any():
        return "too little traffic: no requests"
    if evidence.traffic.thin[-1, owner]:
        return f"too little traffic, under {least:g} requests a step"
    needed = least * evidence.roles.policies[owner].min_steps
    return (
        f"too little traffic, under {needed:.0f} requests of late"
        if requests.sum() < needed
        else None
    )


def _unseen_critical(evidence: Evidence, owner: int) -> Slice | None:
    roles, volumes = evidence.roles, evidence.volumes
    rows = volumes.volume_row
    wanted = (rows >= 0) & (volumes.service == owner) & roles.critical[rows] & ~roles.ignored[rows]
    # One that nobody calls any more would hold every rollout.
    wanted &= (volumes.mean_requests > 0) | (
        evidence.traffic.stable_requests[-RECENT_SAMPLES:] > 0
    ).any(axis=0)
    unseen = rows[wanted & (evidence.traffic.so_far[-1] < USUAL_MIN_REQUESTS)]
    return roles.slicing.slices[unseen[0]] if len(unseen) else None


def _of_service(evidence: Evidence, owner: int, compared: Flags) -> str | None:
    roles, metrics, traffic = evidence.roles, evidence.metrics, evidence.traffic
    service, policy = roles.services[owner], roles.policies[owner]
    own = (metrics.service == owner) & metrics.judged & (metrics.whole < 0)
    own &= ~roles.dry[metrics.row]
    if not own.any():
        return f"{service} has no metric that can show harm"
    if not (compared & own).any():
        some = "too little" if evidence.baseline.points[own].any() else "no"
        return f"{service} has {some} history to compare with, and no stable pods"
    heard = np.flatnonzero(traffic.heard[:, owner])
    if len(heard) == 0:
        late = evidence.steps > EMPTY_STEPS_TO_WAIT
        why = ": its new pods answer nothing, or are named wrongly" * late
        return f"no live values have arrived for {service}{why}"
    if (empty := evidence.steps - 1 - heard[-1]) >= EMPTY_STEPS_TO_WAIT:
        return f"{service} has had no values for the last {empty} steps"
    if traffic.skipped[heard[-1], owner]:
        return f"{service} is in its {policy.warmup_steps} steps of warm-up"
    if thin := _too_thin(evidence, owner):
        return f"{service} has {thin}"
    if unseen := _unseen_critical(evidence, owner):
        return f"{service} has had under {USUAL_MIN_REQUESTS} requests on its critical {unseen}"
    # A new route has nothing to be compared with, and that is no reason to wait.
    family = roles.slicing.family[metrics.row]
    excused = metrics.is_slice & np.isin(family, family[compared])
    for row in metrics.row[own & ~compared & metrics.on_requests & ~excused]:
        if np.isfinite(evidence.new[row]).any():
            return f"{service} {roles.series[row].metric} has nothing to be compared with"
    needed, deviations = max(policy.min_steps, policy.steps_in_a_row), evidence.deviations
    # The newest steps nearly always suffice, and a long rollout has many.
    for first in (max(evidence.steps - RECENT_SAMPLES, 0), 0):
        is_sample = deviations.sample[first:] == np.arange(first, evidence.steps)[:, None]
        measured = (is_sample & np.isfinite(deviations.excess[first:])) @ own
        if (judged := np.count_nonzero(measured & ~traffic.thin[first:, owner])) >= needed:
            return None
    return f"{service} has {judged} of the {needed} steps that are needed"


def what_is_missing(evidence: Evidence) -> str | None:
    if not len(evidence.roles.series):
        return "there are no series, and no history"
    compared, owners = has_reference(evidence), range(len(evidence.roles.services))
    return next(filter(None, (_of_service(evidence, owner, compared) for owner in owners)), None)
