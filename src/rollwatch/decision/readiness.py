"""Whether there is enough to call a rollout healthy. Missing data is never health."""

import numpy as np

from rollwatch.core.records import Flags
from rollwatch.core.slices import Slice
from rollwatch.decision.harm import FEWEST_SAMPLES
from rollwatch.decision.measure.cadence import RECENT_SAMPLES
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.meaning.roles import USUAL_MIN_REQUESTS

# One lost scrape is no reason to withdraw a verdict.
EMPTY_STEPS_TO_WAIT = FEWEST_SAMPLES


class Readiness:
    """Of one service of a rollout."""

    def __init__(self, evidence: Evidence, owner: int) -> None:
        roles, metrics, rows = evidence.roles, evidence.metrics, evidence.volumes.volume_row
        self._evidence, self._owner = evidence, owner
        self._service, self._policy = roles.services[owner], roles.policies[owner]
        own = (metrics.service == owner) & metrics.judged & (metrics.whole < 0)
        self._own = np.flatnonzero(own & ~roles.dry[metrics.row])
        critical = (rows >= 0) & (evidence.volumes.service == owner) & roles.critical[rows]
        self._critical = np.flatnonzero(critical & ~roles.ignored[rows])
        # How many steps it took to have enough of them judged, or 0 until it has.
        self._enough_in = 0

    def forget(self, since: int) -> None:
        """The steps from this one on have changed."""
        self._enough_in *= self._enough_in <= since

    def _too_thin(self) -> str | None:
        evidence, owner = self._evidence, self._owner
        requests = evidence.traffic.requests[-RECENT_SAMPLES:, owner]
        requests, least = requests[np.isfinite(requests)], evidence.volumes.thin_below[owner]
        if len(requests) == 0 or least == 0:
            return None
        if not np.count_nonzero(requests[-EMPTY_STEPS_TO_WAIT:]):
            return "too little traffic: no requests"
        if evidence.traffic.thin[-1, owner]:
            return f"too little traffic, under {least:g} requests a step"
        if requests.sum() < (needed := least * self._policy.min_steps):
            return f"too little traffic, under {needed:.0f} requests of late"
        return None

    def _unseen_critical(self) -> Slice | None:
        evidence, traffic, own = self._evidence, self._evidence.traffic, self._critical
        # One that nobody calls any more would hold every rollout.
        wanted = evidence.volumes.mean_requests[own] > 0
        wanted |= (traffic.stable_requests[-RECENT_SAMPLES:, own] > 0).any(axis=0)
        unseen = own[wanted & (traffic.so_far[-1, own] < USUAL_MIN_REQUESTS)]
        rows = evidence.volumes.volume_row[unseen]
        return evidence.roles.slicing.slices[rows[0]] if len(rows) else None

    def _uncompared(self, compared: Flags) -> str | None:
        evidence, metrics = self._evidence, self._evidence.metrics
        family = evidence.roles.slicing.family[metrics.row]
        for index in self._own[(metrics.on_requests & ~compared)[self._own]]:
            # A new route has nothing to be compared with, and that is no reason to wait.
            excused = metrics.is_slice[index] and family[index] in family[compared]
            if not excused and np.isfinite(evidence.new[metrics.row[index]]).any():
                return evidence.roles.series[metrics.row[index]].metric
        return None

    def _too_few_steps(self) -> str | None:
        evidence, own = self._evidence, self._own
        needed = max(self._policy.min_steps, self._policy.steps_in_a_row)
        # The newest steps nearly always suffice, and a long rollout has many.
        for first in dict.fromkeys((max(evidence.steps - RECENT_SAMPLES, 0), 0)):
            deviations = evidence.deviations[first:]
            is_sample = deviations.sample == np.arange(first, evidence.steps)[:, None]
            measured = (is_sample & np.isfinite(deviations.excess))[:, own].any(axis=1)
            judged = np.flatnonzero(measured & ~evidence.traffic.thin[first:, self._owner])
            if len(judged) >= needed:
                self._enough_in = first + int(judged[needed - 1]) + 1
                return None
        return f"{self._service} has {len(judged)} of the {needed} steps that are needed"

    def missing(self) -> str | None:
        evidence, service, owner = self._evidence, self._service, self._owner
        if not len(self._own):
            return f"{service} has no metric that can show harm"
        compared = evidence.has_reference()
        if not (count := np.count_nonzero(compared[self._own])):
            some = "too little" if evidence.baseline.points[self._own].any() else "no"
            return f"{service} has {some} history to compare with, and no stable pods"
        if not (until := int(evidence.traffic.heard_until[-1, owner]) if evidence.steps else 0):
            late = evidence.steps > EMPTY_STEPS_TO_WAIT
            why = ": its new pods answer nothing, or are named wrongly" * late
            return f"no live values have arrived for {service}{why}"
        if (empty := evidence.steps - until) >= EMPTY_STEPS_TO_WAIT:
            return f"{service} has had no values for the last {empty} steps"
        if evidence.traffic.skipped[until - 1, owner]:
            return f"{service} is in its {self._policy.warmup_steps} steps of warm-up"
        if thin := self._too_thin():
            return f"{service} has {thin}"
        if len(self._critical) and (unseen := self._unseen_critical()):
            return f"{service} has had under {USUAL_MIN_REQUESTS} requests on its critical {unseen}"
        if count < len(self._own) and (metric := self._uncompared(compared)):
            return f"{service} {metric} has nothing to be compared with"
        return None if self._enough_in else self._too_few_steps()
