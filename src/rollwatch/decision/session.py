"""One rollout under judgement."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import Any

import numpy as np

from rollwatch.core.expected import expected_in
from rollwatch.core.records import Flags, Floats, Pardon
from rollwatch.decision.assessment import Assessment, Verdict
from rollwatch.decision.checks import Check, checks_at, tolerances_of, unmet
from rollwatch.decision.grading import Grading
from rollwatch.decision.pardons import pardons_for
from rollwatch.decision.readiness import what_is_missing
from rollwatch.decision.rules.base import Level
from rollwatch.features.baseline import HIGH, LEVEL, LOW
from rollwatch.features.extractor import Extractor
from rollwatch.features.meaning import Meaning
from rollwatch.features.pooling import Pooled, pool
from rollwatch.models.base import Model
from rollwatch.settings.base import Section

BY_RULE = " No model is in service yet, so the built-in judge decided."
# Where the rules' own score lies when one of them calls harm.
RULES_THRESHOLD = 0.5


@cache
def _holds_arrays(kind: type) -> bool:
    shared_or_plain = Model | type | Meaning | Section | str | int | float | tuple | None
    return not issubclass(kind, shared_or_plain)


def _array_bytes(thing: object, seen: set[int]) -> int:
    if id(thing) in seen:
        return 0
    seen.add(id(thing))
    if isinstance(thing, np.ndarray):
        return thing.nbytes if thing.base is None else _array_bytes(thing.base, seen)
    parts = thing if isinstance(thing, list) else getattr(thing, "__dict__", {}).values()
    kinds: list[type] = [type(part) for part in parts]
    chosen = compress(parts, map(_holds_arrays, kinds))
    return sum(_array_bytes(part, seen) for part in chosen)


class Session:
    """Its assessment depends only on the values given, never on the order in which they came."""

    def __init__(
        self, extractor: Extractor, grading: Grading, model: Model | None, threshold: float
    ) -> None:
        self.series, self.roles = extractor.signals.series, grading.now.roles
        self.first_slot, self.step_seconds = extractor.first_slot, extractor.step_seconds
        self.extractor, self.grading, self._model = extractor, grading, model
        policies = self.roles.policies
        # Where the services of one deployment differ, the quickest to roll back prevails.
        self._threshold = min((one.threshold or threshold for one in policies), default=threshold)
        self._in_a_row = min((one.steps_in_a_row for one in policies), default=1)
        self._model_scores = np.empty((2, 0))
        self.notices = unmet(expected_in(extractor.signals.metadata), self.roles)
        self._blamed: int | None = None
        self._tolerances: list[float | None] = []
        self.assessment = self._assess(since=0)

    def update(self, live: Floats, control: Floats | None = None) -> Assessment:
        """Takes all live values so far, as series by steps, and judges only what is new."""
        if len(live) != len(self.series) or (control is not None and control.shape != live.shape):
            raise ValueError("live and control need one row for each of the session's series")
        return self._judge(live, control, None)

    def excuse(self, excused: Flags | None) -> Assessment:
        """Judges again without the values that are marked. The next update takes them back."""
        return self._judge(self.grading.now.sent, self.grading.now.control, excused)

    def _judge(self, live: Floats, control: Floats | None, excused: Flags | None) -> Assessment:
        step, since = self.grading.update(live, control, excused), 0
        if self._model:
            since = self.extractor.update(live, control, step, excused)
        if (decided := self.assessment.decided_step) is None or step <= decided:
            self._blamed = None
        self.assessment = self._assess(since)
        return self.assessment

    def assessment_of(self, services: Iterable[str]) -> Assessment:
        """For a deployment of these services. One that has no series at all is never healthy."""
        unheard = set(services).difference(self.roles.services)
        if not unheard or self.assessment.verdict == "rollback":
            return self.assessment
        reason = f"Too little to judge: {min(unheard)} has no history and no live points."
        reason += "" if self._model else BY_RULE
        return replace(self.assessment, verdict="waiting", reason=reason)

    def _left_to_model(self, since: int, end: int | None = None) -> tuple[Pooled, Pooled | None]:
        """The model's rows, and the same less the series that the rules have answered for."""
        signals = self.extractor.signals
        pooled, steps = pool(signals, since), signals.steps[since:end]
        pooled = pooled if end is None else pooled.rows(slice(len(steps)))
        left = self.grading.marks["for_model"][steps]
        if left.all():
            return pooled, pooled
        masked = np.where(left[:, :, None] | np.isnan(pooled.values), pooled.values, np.float32(0))
        return pooled, replace(pooled, values=masked) if left.any() else None

    def _by_model(self, model: Model, since: int) -> Floats:
        """Two rows of a score for each live step: the model's own, and the one that binds."""
        steps, new = self.extractor.signals.steps, np.empty((2, 0))
        if since < len(steps):
            whole, left = self._left_to_model(since)
            new = np.array([model.score(whole)] * 2)
            if left is not whole:
                others = model.score(left) if left else 0
                new[1] = np.minimum(new[1], others) * (
                    self.grading.steps["left"][steps[since:]] > 0
                )
        self._model_scores = sustained = np.concatenate([self._model_scores[:, :since], new], 1)
        for lag in range(1, min(self._in_a_row, len(steps) + 1)):
            sustained = np.minimum(
                sustained, np.pad(self._model_scores[:, :-lag], ((0, 0), (lag, 0)))
            )
        scores = np.zeros((2, self.grading.now.steps))
        scores[:, steps] = sustained
        return scores

    def _by_rules(self) -> tuple[Floats, Floats, Flags]:
        """With no model, a threshold moves the line for the rules that weigh evidence."""
        grading, count = self.grading, self.grading.now.steps
        scores, harm = grading.steps["score"][:count].copy(), grading.steps["harm"][:count]
        if self._threshold > RULES_THRESHOLD and harm.any():
            marks, graded = grading.marks[:count], np.array([rule.graded for rule in grading.rules])
            outright = ((marks["level"] == Level.HARM) & ~graded[marks["rule"]]).any(axis=1)
            harm = outright | (harm & (scores >= self._threshold))
        return scores, scores * (grading.steps["left"][:count] > 0), harm

    def _may_be_incomplete(self, step: int) -> bool:
        """Whether the model's alarm rests on a fall in the newest step, which may still fill up."""
        if step < self.grading.now.steps - 1:
            return False
        row = int(self._model_shares(step).argmax())
        return bool(self.live[row, step] < self.extractor.baseline.table[row, LEVEL])

    def _assess(self, since: int) -> Assessment:
        grading, threshold, last = self.grading, self._threshold, self.grading.now.steps - 1
        if self._model:
            (scores, binding), harm = (
                self._by_model(self._model, since),
                grading.steps["harm"][: last + 1],
            )
        else:
            scores, binding, harm = self._by_rules()
        score, called = float(scores.max(initial=0)), harm | (binding >= threshold)
        decided = int(called.argmax()) if called.any() else None
        findings = grading.findings(last, Level.UNSETTLED) if last >= 0 else []
        cause: Any = None
        verdict: Verdict = "waiting"
        if decided is not None and (harm[decided] or not self._model):
            fired = grading.findings(decided, Level.HARM if harm[decided] else Level.DOUBTFUL)
            verdict, cause, findings = "rollback", fired[0].kind, fired
            reason = f"At step {decided + 1}, {fired[0].text}."
        elif decided is not None and not self._may_be_incomplete(decided):
            verdict, cause, findings = (
                "rollback",
                "model",
                [one for one in findings if one.kind == "vanished"],
            )
            reached = f"the score reached {scores[decided]:.3f}"
            reason = f"At step {decided + 1}, {reached}, against a threshold of {threshold:.3f}."
        elif decided is not None:
            decided, reason = (
                None,
                "Too early to tell: the newest step fell, and may be incomplete.",
            )
        elif (missing := what_is_missing(grading.now)) or findings:
            # With no requests, that is the news, and not the series that went with them.
            lost = [one.text for one in findings if one.kind == "vanished"]
            reason = f"Too little to judge: {missing or '; '.join(lost[:3])}."
            if not (missing or lost):
                reason = f"Too early to tell: {'; '.join(one.text for one in findings[:3])}."
        else:
            verdict, reason = "healthy", self._all_is_well(score)
        present = np.flatnonzero(grading.now.loads["heard"][: last + 1].any(axis=1))
        return Assessment(
            verdict=verdict,
            score=score,
            threshold=threshold,
            steps=int(present[-1]) + 1 if len(present) else 0,
            reason=reason + ("" if self._model else BY_RULE),
            decided_step=decided,
            scores=scores,
            findings=tuple(findings),
            judged_by="model" if self._model else "rule",
            cause=cause,
            binding_score=1.0 if harm.any() else float(binding.max(initial=0)),
        )

    def _all_is_well(self, score: float) -> str:
        if not self._model:
            return "Nothing wrong so far."
        steps, horizon = self.extractor.signals.steps, self.extractor.horizon
        against = f"against a threshold of {self._threshold:.3f}"
        reason = f"Nothing wrong so far: the highest score is {score:.3f}, {against}."
        if score >= self._threshold:
            reason += " What raised it has passed, or is tolerated."
        if len(steps) == horizon and steps[-1] + 1 < self.grading.now.steps:
            reason += f" Past the horizon of {horizon} steps, only the rules apply."
        return reason

    def checks(self) -> list[Check]:
        """A line for each series: at the step of a rollback, or else at the newest."""
        said = self.assessment
        step = self.grading.now.steps - 1 if said.decided_step is None else said.decided_step
        self._tolerances = self._tolerances or tolerances_of(self.grading)
        return checks_at(self.grading, step, self._tolerances, self.blamed_by_model)

    @property
    def blamed_by_model(self) -> int | None:
        """The series on which a model's rollback rests most."""
        step = self.assessment.decided_step
        if step is None or self.assessment.cause != "model":
            return None
        if self._blamed is None:
            self._blamed = int(self._model_shares(step).argmax())
        return self._blamed

    def pardons(self, deployment_id: str, blamed: Iterable[tuple[str, str]] = ()) -> list[Pardon]:
        """What would be forgiven from now on, should this rollback be called normal."""
        by_model, named = self.assessment.cause == "model", set(blamed)
        rows = self.grading.rows_to_pardon()
        rows |= {row for row, key in enumerate(self.series) if by_model and key in named}
        return pardons_for(self.grading.now, rows, by_model, deployment_id, self.time_of(0))

    def scored_steps(self) -> Flags:
        """The live steps whose score means something: not a warm-up, a gap or past the horizon."""
        now = self.grading.now
        if self._model:
            return np.isin(np.arange(now.steps), self.extractor.signals.steps)
        warming = now.loads["skipped"][: now.steps].all(axis=1)
        return np.asarray(np.isfinite(now.cells["excess"][: now.steps]).any(axis=1) & ~warming)

    @property
    def steps_with_values(self) -> int:
        now = self.grading.now
        return int(now.loads["heard"][: now.steps].any(axis=1).sum())

    def time_of(self, step: int) -> int:
        return (self.first_slot + step) * self.step_seconds

    @property
    def live(self) -> Floats:
        """Series by steps, in their own units, with counters as increases."""
        return self.grading.now.new

    @property
    def recent(self) -> Floats:
        """The last steps of the history, in the same form as `live`."""
        return self.extractor.recent

    @property
    def usual(self) -> Floats:
        """For each series, the range that held 98 % of its history."""
        return self.extractor.baseline.table[:, [LOW, HIGH]]

    def _model_shares(self, step: int, binding: bool = True) -> Floats:
        row = int(np.searchsorted(self.extractor.signals.steps, step, side="right")) - 1
        if self._model is None or row < 0:
            return np.zeros(len(self.series))
        whole, left = self._left_to_model(row, row + 1)
        return self._model.shares((binding and left) or whole, 0)

    def shares(self, step: int) -> Floats:
        """Each series' part in the verdict at a live step. They add up to 1, or are all 0."""
        if not 0 <= step < self.grading.now.steps:
            return np.zeros(len(self.series))
        marks = self.grading.marks[step]
        shares = marks["strength"].astype(float)
        if (harm := marks["level"] == Level.HARM).any():
            # The series that decided come first, then those that are off too.
            shares = np.where(harm, 1 + shares, shares / 2 * (marks["level"] >= Level.DOUBTFUL))
        elif self._model:
            shares = self._model_shares(step, self.assessment.cause == "model")
        return shares / (shares.sum() or 1)

    def embedding(self) -> Floats | None:
        """The rollout so far as the model sees it, if any step has been judged."""
        signals = self.extractor.signals
        rows = len(signals.steps)
        return self._model.embed(pool(signals, rows - 1)) if rows and self._model else None

    @property
    def nbytes(self) -> int:
        """The memory in its arrays. The model is shared, and not counted."""
        return _array_bytes(self, set())
