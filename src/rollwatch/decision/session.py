"""One rollout under judgement."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.decision.assessment import Assessment, Finding, Verdict
from rollwatch.decision.safety import SafetyRules
from rollwatch.features.baseline import COUNT, DEVIATION, HIGH, LOW, MEDIAN
from rollwatch.features.conditioning import State
from rollwatch.features.extractor import Extractor
from rollwatch.features.pooling import pool
from rollwatch.models.base import Model

# One lost scrape is no reason to withdraw a verdict.
EMPTY_STEPS_TO_WAIT = 3
BY_RULE = " No model is in service yet, so the label-free rule judged."


def _array_bytes(thing: object, seen: set[int]) -> int:
    if id(thing) in seen or isinstance(thing, Model | type):
        return 0
    seen.add(id(thing))
    if isinstance(thing, np.ndarray):
        return thing.nbytes if thing.base is None else _array_bytes(thing.base, seen)
    parts = thing if isinstance(thing, list) else getattr(thing, "__dict__", {}).values()
    return sum(_array_bytes(part, seen) for part in parts)


class Session:
    """Its assessment depends only on the values given, never on the order in which they came."""

    def __init__(self, extractor: Extractor, model: Model, threshold: float, by_rule: bool) -> None:
        self.series, self.roles = extractor.signals.series, extractor.roles
        self.first_slot, self.step_seconds = extractor.first_slot, extractor.step_seconds
        self._extractor, self._model, self._by_rule = extractor, model, by_rule
        self._safety = SafetyRules(extractor)
        policies = extractor.roles.policies
        # Where the services of one deployment differ, the quickest to roll back prevails.
        self._threshold = min((one.threshold or threshold for one in policies), default=threshold)
        self._in_a_row = min((one.steps_in_a_row for one in policies), default=1)
        self._model_scores = np.empty(0)
        self.assessment = self._judge(since=0)

    def update(self, live: Floats, control: Floats | None = None) -> Assessment:
        """Takes all live values so far, as series by steps, and scores only what is new."""
        if len(live) != len(self.series) or (control is not None and control.shape != live.shape):
            raise ValueError("live and control need one row for each of the session's series")
        self.assessment = self._judge(self._extractor.update(live, control))
        return self.assessment

    def assessment_of(self, services: Iterable[str]) -> Assessment:
        """For a deployment of these services. One that has no series at all is never healthy."""
        unheard = set(services).difference(self.roles.services)
        if not unheard or self.assessment.verdict == "rollback":
            return self.assessment
        reason = f"Too little to judge: {min(unheard)} has no history and no live points."
        reason += BY_RULE if self._by_rule else ""
        return replace(self.assessment, verdict="waiting", reason=reason)

    def _judge(self, since: int) -> Assessment:
        signals = self._extractor.signals
        new = self._model.score(pool(signals, since)) if since < len(signals.steps) else np.empty(0)
        self._model_scores = sustained = np.concatenate([self._model_scores[:since], new])
        for lag in range(1, min(self._in_a_row, len(sustained) + 1)):
            sustained = np.minimum(sustained, np.append(np.zeros(lag), self._model_scores[:-lag]))
        scores = np.zeros(self.live.shape[1])
        scores[signals.steps] = sustained
        full = len(signals.steps) == self._extractor.horizon
        horizon_end = int(signals.steps[-1]) + 1 if full else len(scores)
        if self.series:
            self._safety.update(horizon_end)
            scores[self._safety.breaches.any(axis=0)] = 1.0
        return self._assess(scores, horizon_end)

    def _assess(self, scores: Floats, horizon_end: int) -> Assessment:
        score, threshold = float(scores.max(initial=0)), self._threshold
        present = np.flatnonzero(~np.isnan(self.live).all(axis=0))
        findings = self._safety.vanished()
        decided, against = None, f"against a threshold of {threshold:.3f}"
        verdict: Verdict
        if score >= threshold:
            verdict, decided = "rollback", int(np.argmax(scores >= threshold))
            fired = self._safety.fired_at(decided)
            findings = fired + [
                one for one in findings if one.series not in {f.series for f in fired}
            ]
            cause = f"the score reached {scores[decided]:.3f}, {against}"
            reason = f"At step {decided + 1}, {fired[0].text if fired else cause}."
        elif missing := self._what_is_missing(findings):
            verdict, reason = "waiting", f"Too little to judge: {missing}."
        else:
            verdict = "healthy"
            reason = f"Nothing wrong so far: the highest score is {score:.3f}, {against}."
            if horizon_end < len(scores):
                horizon = self._extractor.horizon
                reason += f" Past the horizon of {horizon} steps, only safety rules apply."
        return Assessment(
            verdict=verdict,
            score=score,
            threshold=threshold,
            steps=int(present[-1]) + 1 if len(present) else 0,
            reason=reason + (BY_RULE if self._by_rule else ""),
            decided_step=decided,
            scores=scores,
            findings=tuple(findings),
            judged_by="rule" if self._by_rule else "model",
        )

    def _what_is_missing(self, vanished: list[Finding]) -> str | None:
        roles = self._extractor.roles
        if not self.series:
            return "there are no series, and no history"
        if vanished:
            return "; ".join(one.text for one in vanished[:3])
        known = (self._extractor.baseline.table[:, COUNT] > 0) & (roles.bad_up | roles.bad_down)
        for owner, (service, policy) in enumerate(zip(roles.services, roles.policies, strict=True)):
            states = self._extractor.conditioned.states[owner]
            heard = np.flatnonzero(states)
            if not known[roles.service == owner].any():
                return f"{service} has no history to compare with"
            if len(heard) == 0:
                return f"no live values have arrived for {service}"
            if (empty := len(states) - 1 - heard[-1]) >= EMPTY_STEPS_TO_WAIT:
                return f"{service} has had no values for the last {empty} steps"
            if states[heard[-1]] == State.WARMING_UP:
                return f"{service} is in its {policy.warmup_steps} steps of warm-up"
            if states[heard[-1]] != State.JUDGED:
                floor = f"{policy.min_requests:g} requests a step"
                return f"{service} has too little traffic, under {floor}"
            needed = max(policy.min_steps, policy.steps_in_a_row)
            if (judged := np.count_nonzero(states == State.JUDGED.value)) < needed:
                return f"{service} has {judged} of the {needed} steps that are needed"
        return None

    def time_of(self, step: int) -> int:
        return (self.first_slot + step) * self.step_seconds

    @property
    def live(self) -> Floats:
        """Series by steps, in their own units, with counters as increases."""
        return self._extractor.conditioned.measured

    @property
    def recent(self) -> Floats:
        """The last steps of the history, in the same form as `live`."""
        return self._extractor.recent

    @property
    def usual(self) -> Floats:
        """For each series, the range that held 98 % of its history."""
        return self._extractor.baseline.table[:, [LOW, HIGH]]

    @property
    def deviation(self) -> Floats:
        """Steps by series: how far from the median in the bad direction. 1 is the usual edge."""
        roles, table = self._extractor.roles, self._extractor.baseline.table
        change = self._extractor.conditioned.values.T - table[:, MEDIAN]
        edge = np.where(change > 0, table[:, HIGH], table[:, LOW]) - table[:, MEDIAN]
        scale = np.maximum(np.abs(edge), table[:, DEVIATION])
        scale = np.maximum(scale, np.maximum(np.abs(change), np.finfo(float).tiny) / 1000)
        return np.abs(change) * np.where(change > 0, roles.bad_up, roles.bad_down) / scale

    def shares(self, step: int) -> Floats:
        """Each series' share of the score at a live step. They add up to 1, or are all 0."""
        signals = self._extractor.signals
        row = int(np.searchsorted(signals.steps, step, side="right")) - 1
        shares = np.zeros(len(self.series))
        if 0 <= step < self._safety.breaches.shape[1] and self._safety.breaches[:, step].any():
            shares[self._safety.breaches[:, step] > 0] = 1
        elif row >= 0:
            shares = self._model.shares(pool(signals, row).rows(slice(1)), 0)
        return shares / (shares.sum() or 1)

    def embedding(self) -> Floats | None:
        """The rollout so far as the model sees it, if any step has been judged."""
        signals = self._extractor.signals
        rows = len(signals.steps)
        return self._model.embed(pool(signals, rows - 1)) if rows else None

    @property
    def nbytes(self) -> int:
        """The memory in its arrays. The model is shared, and not counted."""
        return _array_bytes(self, set())
