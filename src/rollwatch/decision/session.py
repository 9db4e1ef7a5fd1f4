"""One rollout under judgement."""

from typing import cast

import numpy as np

from rollwatch.core.expected import expected_in
from rollwatch.core.memory import Trace
from rollwatch.core.records import Flags, Floats
from rollwatch.core.sizes import array_bytes
from rollwatch.decision.assessment import Assessment, Cause, Finding
from rollwatch.decision.checks import Check, checks_at, creeping, tolerances_of, unmet
from rollwatch.decision.culprits import culprits_at
from rollwatch.decision.decide import Decision, Hold, decide
from rollwatch.decision.findings import ASKS, NAMED, findings_at
from rollwatch.decision.grades import Grade
from rollwatch.decision.readiness import what_is_missing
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
        self._tolerances = tolerances_of(self.evidence, stages.learned)
        self._blamed: dict[int, int] = {}
        self._score(0, 0)

    def update(self, live: Floats, control: Floats | None = None) -> Assessment:
        """Takes all live values so far, as series by steps, and judges only what is new."""
        if len(live) != len(self.series) or (control is not None and control.shape != live.shape):
            raise ValueError("live and control need one row for each of the session's series")
        return self._score(*self._stages.update(live, control))

    def excuse(self, excused: Flags | None) -> Assessment:
        """Judges again without the values that are marked. The next update takes them back."""
        return self._score(*self._stages.update(self.evidence.sent, self.evidence.control, excused))

    def _score(self, step: int, row: int) -> Assessment:
        self._blamed = {at: blamed for at, blamed in self._blamed.items() if at < step}
        self._guarded = (self.grading.grades.grade == Grade.GUARDED).any(axis=1)
        self._scores = np.where(self._guarded, 1, self._scorer.scores(step, row))
        self.assessment = self.assess()
        return self.assessment

    def assess(self, *holds: Hold) -> Assessment:
        """The verdict, given also these reasons to wait, which come from outside its values."""
        last, unsettled = self.evidence.steps - 1, list[Finding]()
        decision = decide(self._guarded, self._scores, self._threshold, holds)
        if decision.step == last and self._cause(last) == "model" and self._blames_a_fall(last):
            reason = "Too early to tell: the newest step fell, and may be incomplete."
            holds += (Hold("readiness", reason, delays_rollback=True),)
        elif decision.step is None:
            if last >= 0:
                waits = self.grading.grades.grade[last] == Grade.UNSETTLED
                unsettled = findings_at(self.grading, last, waits & self._scorer.would_call(last))
            holds += self._unready(unsettled)
        return self._in_words(
            decide(self._guarded, self._scores, self._threshold, holds), unsettled
        )

    def _unready(self, unsettled: list[Finding]) -> tuple[Hold, ...]:
        # With no requests, that is the news, and not the series that went with them.
        lost = "; ".join([one.text for one in unsettled if one.kind == "vanished"][:NAMED])
        if missing := what_is_missing(self.evidence) or lost:
            return (Hold("readiness", f"Too little to judge: {missing}."),)
        early = "; ".join(one.text for one in unsettled[:NAMED])
        if unsettled and all(one.text.endswith(ASKS) for one in unsettled):
            return (Hold("readiness", f"It needs an answer: {early}. {HOW_TO_ANSWER}"),)
        return (Hold("readiness", f"Too early to tell: {early}."),) if early else ()

    def _called(self, step: int) -> list[Finding]:
        """What the evidence shows at a rollback's step. Nothing, if only a model says so."""
        grade = self.grading.grades.grade[step]
        if (grade >= Grade.HARM).any() or self._model:
            return findings_at(self.grading, step, grade >= Grade.HARM)
        # The user has lowered the threshold.
        return findings_at(self.grading, step, grade >= min(grade.max(), Grade.DOUBTFUL))

    def _cause(self, step: int) -> Cause:
        return cast(Cause, next((one.kind for one in self._called(step)), "model"))

    def _blames_a_fall(self, step: int) -> bool:
        row = int(self._scorer.shares(step).argmax())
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
            steps=int(np.flatnonzero(self.evidence.traffic.heard.any(axis=1)).max(initial=-1)) + 1,
            reason=reason + ("" if self._model else BY_RULE),
            decided_step=step,
            scores=self._scores,
            findings=() if decision.basis == "blame" else tuple(findings),
            judged_by="model" if self._model else "rule",
            cause=None if step is None else cast(Cause, findings[0].kind if findings else "model"),
            basis=decision.basis,
            culprits=() if step is None else self._culprits(step),
        )

    def _culprits(self, step: int) -> tuple[int, ...]:
        chosen = self.grading.grades.grade[step] >= Grade.HARM
        rows = self.evidence.metrics.row[culprits_at(self.grading, step, chosen)]
        return tuple(dict.fromkeys(rows.tolist()))

    def checks(self) -> list[Check]:
        """A line for each series: at the step of a rollback, or else at the newest."""
        called = self.assessment.decided_step
        step = self.evidence.steps - 1 if called is None else called
        return checks_at(
            self.grading, step, self._tolerances, self.assessment, self.blamed_by_model
        )

    @property
    def blamed_by_model(self) -> int | None:
        """The series on which a model's rollback rests most."""
        step = self.assessment.decided_step
        if step is None or self.assessment.cause != "model":
            return None
        if step not in self._blamed:
            self._blamed[step] = int(self._scorer.shares(step).argmax())
        return self._blamed[step]

    def traces(self, deployment_id: str) -> list[Trace]:
        """What the memory keeps of this rollout: one for each service that was measured."""
        blamed, step = np.zeros(len(self.series), bool), self.assessment.decided_step
        if step is not None and self.assessment.cause == "model":
            shares = self._scorer.shares(step)
            blamed = shares >= shares.max() / NAMED
        return traces_of(self.grading, deployment_id, self.first_slot, blamed)

    def scored_steps(self) -> Flags:
        """The live steps whose score means something: not a warm-up or a gap."""
        compared = np.isfinite(self.evidence.deviations.excess) @ self.evidence.metrics.judged
        return np.asarray(compared | self._guarded)

    @property
    def steps_with_values(self) -> int:
        return int(self.evidence.traffic.heard.any(axis=1).sum())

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
            guilty = np.isin(np.arange(len(shares)), self._culprits(step))
            shares = np.where(guilty, 2 + shares, shares / (1 + 2 * self.roles.slicing.covered))
        elif self._model:
            shares = self._scorer.shares(step)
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
