"""One rollout under judgement."""

from typing import cast

import numpy as np

from rollwatch.core.expected import expected_in
from rollwatch.core.memory import Trace
from rollwatch.core.records import Flags, Floats
from rollwatch.core.sizes import array_bytes
from rollwatch.decision.assessment import Assessment, Cause, Finding
from rollwatch.decision.checks import Check, Checks, creeping, unmet
from rollwatch.decision.culprits import culprits_at
from rollwatch.decision.decide import Decision, Hold, decide
from rollwatch.decision.findings import ASKS, NAMED, findings_at
from rollwatch.decision.grades import Grade
from rollwatch.decision.measure.tables import Settled
from rollwatch.decision.readiness import Readiness
from rollwatch.decision.scorers import scorer_for
from rollwatch.decision.stages import Stages
from rollwatch.decision.traces import traces_of
from rollwatch.features.baseline import HIGH, LEVEL, LOW
from rollwatch.features.pooling import pool_at_end
from rollwatch.meaning.records import Meaning
from rollwatch.models.base import Model
from rollwatch.settings.base import Section

BY_RULE = " No model is in service, so the built-in judge decided."
HOW_TO_ANSWER = "Answer in the console, or with `rollwatch meanings METRIC up|down|never`."


class Session:
    """Its assessment depends only on the values given, never on the order in which they came."""

    def __init__(self, stages: Stages, model: Model | None, threshold: float) -> None:
        self.extractor, self.grading = stages.extractor, stages.grading
        self.evidence, self._stages, self._model = stages.grading.evidence, stages, model
        self.series, self.roles = tuple(self.evidence.roles.series), self.evidence.roles
        self.first_slot, self.step_seconds = self.extractor.first_slot, self.evidence.step_seconds
        policies, self.learned = self.roles.policies, stages.learned
        # Where the services of one deployment differ, the quickest to roll back prevails.
        self._threshold = min((one.threshold or threshold for one in policies), default=threshold)
        in_a_row = min((one.steps_in_a_row for one in policies), default=1)
        self._scorer = scorer_for(stages, model, self._threshold, in_a_row)
        self.notices = unmet(expected_in(self.extractor.signals.metadata), self.roles)
        self.notices += creeping(self.evidence)
        self._readiness = [Readiness(self.evidence, at) for at in range(len(self.roles.services))]
        self._checks = Checks(self.grading, stages.learned)
        self._findings, self._culprits = Settled[list[Finding]](), Settled[list[int]]()
        self._model_shares = Settled[Floats]()
        self._scores = np.empty(0)
        self._score(0, 0)

    def update(self, live: Floats, control: Floats | None = None, unchanged: int = 0) -> Assessment:
        """Takes all live values so far, as series by steps, and judges only what is new.

        A caller that knows how many of the first steps are `unchanged` spares it comparing those.
        """
        if len(live) != len(self.series) or (control is not None and control.shape != live.shape):
            raise ValueError("live and control need one row for each of the session's series")
        return self._score(*self._stages.update(live, control, None, unchanged))

    def excuse(self, excused: Flags | None) -> Assessment:
        """Judges again without the values that are marked. The next update takes them back."""
        evidence = self.evidence
        return self._score(
            *self._stages.update(evidence.sent, evidence.control, excused, evidence.steps)
        )

    def _score(self, step: int, row: int) -> Assessment:
        scores = self._scorer.scores(step, row)
        since = self.evidence.steps - len(scores)
        for kept in (self._findings, self._culprits, self._model_shares):
            kept.forget(since)
        self._checks.forget(since)
        for part in self._readiness:
            part.forget(since)
        if np.count_nonzero(guarded := self.grading.grades.grade[since:] == Grade.GUARDED.value):
            scores[guarded.any(axis=1)] = 1
        # A new array, since earlier assessments hold the old one.
        self._scores = np.concatenate([self._scores[:since], scores])
        self.assessment = self.assess()
        return self.assessment

    def assess(self, *holds: Hold) -> Assessment:
        """The verdict, given also these reasons to wait, which come from outside its values."""
        last, unsettled, more = self.evidence.steps - 1, list[Finding](), None
        decision = decide(self._scores, self._threshold, holds)
        if decision.step == last and not self._called(last) and self._blames_a_fall(last):
            reason = "Too early to tell: the newest step fell, and may be incomplete."
            more = Hold("readiness", reason, delays_rollback=True)
        elif decision.step is None:
            unsettled = self._unsettled(last) if last >= 0 else []
            more = self._unready(unsettled)
        if more:
            decision = decide(self._scores, self._threshold, (*holds, more))
        return self._in_words(decision, unsettled)

    def _unsettled(self, step: int) -> list[Finding]:
        if not np.count_nonzero(waits := self.grading.grades.grade[step] == Grade.UNSETTLED.value):
            return []
        return findings_at(self.grading, step, waits & self._scorer.would_call(step))

    def _missing(self) -> str | None:
        if not self.series:
            return "there are no series, and no history"
        return next(filter(None, map(Readiness.missing, self._readiness)), None)

    def _unready(self, unsettled: list[Finding]) -> Hold | None:
        # With no requests, that is the news, and not the series that went with them.
        lost = "; ".join([one.text for one in unsettled if one.kind == "vanished"][:NAMED])
        if missing := self._missing() or lost:
            return Hold("readiness", f"Too little to judge: {missing}.")
        if not unsettled:
            return None
        early = "; ".join(one.text for one in unsettled[:NAMED])
        if all(one.text.endswith(ASKS) for one in unsettled):
            return Hold("readiness", f"It needs an answer: {early}. {HOW_TO_ANSWER}")
        return Hold("readiness", f"Too early to tell: {early}.")

    def _guilty(self, step: int) -> list[int]:
        """The metrics of the slices in which the harm at a step lies."""
        grading = self.grading
        return self._culprits.at(
            step, lambda at: culprits_at(grading, at, grading.grades.grade[at] >= Grade.HARM.value)
        )

    def _find(self, step: int) -> list[Finding]:
        grade = self.grading.grades.grade[step]
        if (harm := grade >= Grade.HARM.value).any() or self._model:
            return findings_at(self.grading, step, harm, self._guilty(step))
        # The user has lowered the threshold.
        return findings_at(self.grading, step, grade >= min(grade.max(), Grade.DOUBTFUL))

    def _called(self, step: int) -> list[Finding]:
        """What the evidence shows at a rollback's step. Nothing, if only a model says so."""
        return self._findings.at(step, self._find)

    def _raised_by(self, step: int) -> Floats:
        """How much each series raised a model's score."""
        return self._model_shares.at(step, self._scorer.shares)

    def _blames_a_fall(self, step: int) -> bool:
        row = int(self._raised_by(step).argmax())
        return bool(self.live[row, step] < self.extractor.baseline.table[row, LEVEL])

    def _in_words(self, decision: Decision, findings: list[Finding]) -> Assessment:
        step, score = decision.step, float(self._scores.max(initial=0))
        against = f"against a threshold of {self._threshold:.3f}"
        if step is not None and (findings := self._called(step)):
            reason = f"At step {step + 1}, {findings[0].text}.{findings[0].elsewhere}"
        elif step is not None:
            reason = f"At step {step + 1}, the score reached {self._scores[step]:.3f}, {against}."
        elif decision.hold:
            reason = decision.hold.reason
        else:
            reason = "Nothing wrong so far" + (
                f": the highest score is {score:.3f}, {against}." if self._model else "."
            )
        return Assessment(
            verdict=decision.verdict,
            score=score,
            threshold=self._threshold,
            steps=max(self.evidence.traffic.heard_until[-1:].ravel().tolist(), default=0),
            reason=reason + ("" if self._model else BY_RULE),
            decided_step=step,
            scores=self._scores,
            findings=() if decision.basis == "blame" else tuple(findings),
            judged_by="model" if self._model else "rule",
            cause=None if step is None else cast(Cause, findings[0].kind if findings else "model"),
            basis=decision.basis,
            culprits=() if step is None else self._guilty_rows(step),
        )

    def _guilty_rows(self, step: int) -> tuple[int, ...]:
        return tuple(dict.fromkeys(self.evidence.metrics.row[self._guilty(step)].tolist()))

    def checks(self) -> list[Check]:
        """A line for each series: at the step of a rollback, or else at the newest."""
        return self._checks.of(self.assessment, self.blamed_by_model)

    @property
    def blamed_by_model(self) -> int | None:
        """The series on which a model's rollback rests most."""
        step = self.assessment.decided_step
        if step is None or self.assessment.cause != "model":
            return None
        return int(self._raised_by(step).argmax())

    def traces(self, deployment_id: str) -> list[Trace]:
        """What the memory keeps of this rollout: one for each service that was measured."""
        blamed, step = np.zeros(len(self.series), bool), self.assessment.decided_step
        if step is not None and self.assessment.cause == "model":
            shares = self._raised_by(step)
            blamed = shares >= shares.max() / NAMED
        return traces_of(self.grading, deployment_id, self.first_slot, blamed)

    def scored_steps(self) -> Flags:
        """The live steps whose score means something: not a warm-up or a gap."""
        compared = np.isfinite(self.evidence.deviations.excess) @ self.evidence.metrics.judged
        return np.asarray(compared | (self._scores == 1))

    @property
    def steps_with_values(self) -> int:
        return max(self.evidence.traffic.steps_with_values[-1:, :1].ravel().tolist(), default=0)

    def time_of(self, step: int) -> int:
        return (self.first_slot + step) * self.step_seconds

    @property
    def live(self) -> Floats:
        """Series by steps, in their own units, with counters as increases."""
        return self.evidence.new

    @property
    def recent(self) -> Floats:
        """The last steps of the history, in the same form as `live`."""
        return self.extractor.recent

    @property
    def usual(self) -> Floats:
        """For each series, the range that held 98 % of its history."""
        return self.extractor.baseline.table[:, [LOW, HIGH]]

    def shares(self, step: int) -> Floats:
        """Each series' part in the verdict at a live step. They add up to 1, or are all 0."""
        if not 0 <= step < self.evidence.steps:
            return np.zeros(len(self.series))
        grade, strength = (
            self.grading.by_series(one[step])
            for one in (self.grading.grades.grade, self.grading.grades.strength)
        )
        shares = strength.astype(float) / (1 + strength)
        if (harm := grade >= Grade.HARM).any():
            # The series that decided come first, then those that are off too.
            shares = np.where(
                harm, 1 + shares + (grade > Grade.HARM), shares / 2 * (grade >= Grade.DOUBTFUL)
            )
            # Slices that only share their whole's trouble would crowd out all else.
            guilty = np.isin(np.arange(len(shares)), self._guilty_rows(step))
            shares = np.where(guilty, 2 + shares, shares / (1 + 2 * self.roles.slicing.covered))
        elif self._model:
            shares = self._raised_by(step)
        return np.asarray(shares / (shares.sum() or 1))

    def embedding(self) -> Floats | None:
        """The rollout so far as the model sees it, if any step has been judged."""
        signals = self.extractor.signals
        return (
            self._model.embed(pool_at_end(signals)) if len(signals.steps) and self._model else None
        )

    @property
    def nbytes(self) -> int:
        """The memory in its arrays. The model is shared, and not counted."""
        return array_bytes(self, shared=(Model, Meaning, Section))
