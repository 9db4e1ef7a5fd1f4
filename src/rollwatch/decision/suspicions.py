"""What was once suspected of a metric, which stays a warning after it has faded."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.findings import OF_A_PART, contrast, subject
from rollwatch.decision.grades import Grade, Pattern
from rollwatch.decision.grading import Grading
from rollwatch.decision.measure.tables import Table

# By pattern: whether it is worth remembering.
MEMORABLE = ~np.isin(range(len(Pattern)), (Pattern.VANISHED, Pattern.USUAL_START, *OF_A_PART))


class Tally(Table):
    """Steps by metrics, each over the steps so far."""

    suspected: Integers
    worst_step: Integers
    worst_excess: Floats
    """A step that is not suspected counts as 0."""


class Suspicions:
    def __init__(self, grading: Grading) -> None:
        self._grading, self._tally = grading, Tally(len(grading.evidence.metrics.row))
        self._counted = 0
        self._texts: dict[tuple[int, int], str] = {}

    def forget(self, since: int) -> None:
        """The steps from this one on have changed."""
        self._counted = min(self._counted, since)
        if self._texts:
            self._texts = {key: text for key, text in self._texts.items() if key[1] < since}

    def _count(self, end: int) -> None:
        since, self._counted = self._counted, end
        grades, cells = self._grading.grades[since:end], self._tally.renew(since, end)
        if since:
            cells.view(np.uint8)[since:] = cells.view(np.uint8)[since - 1]
        suspected = np.maximum(grades.grade, grades.dry_grade) >= Grade.UNSETTLED.value
        if not np.count_nonzero(suspected):
            return
        suspected &= MEMORABLE[grades.pattern]
        new, excess = self._tally[since:], self._grading.evidence.deviations.excess[since:end]
        excess = np.where(suspected & ~np.isnan(excess), excess, 0)
        before = new.worst_excess[:1] if since else np.full((1, excess.shape[1]), -np.inf)
        worst = np.maximum.accumulate(np.concatenate([before, excess]))
        steps = np.where(excess > worst[:-1], np.arange(since, end)[:, None], new.worst_step)
        new.worst_step[:], new.worst_excess[:] = np.maximum.accumulate(steps), worst[1:]
        new.suspected[:] += np.cumsum(suspected, axis=0)

    def _text(self, index: int, step: int) -> str:
        evidence = self._grading.evidence
        name = subject(evidence.roles, evidence.metrics.row[index])
        then = contrast(evidence, index, step).replace("is", "was", 1)
        return f"{name} {then}, at step {step + 1}, and that has faded"

    def faded(self, step: int) -> dict[int, str]:
        """By series: what was suspected of it before this step."""
        if not step:
            return {}
        if self._counted < step:
            self._count(step)
        # A single odd step is nothing to remember.
        often = (self._tally.suspected[step - 1] > 1).nonzero()[0].tolist()
        keys = [(index, int(self._tally.worst_step[step - 1, index])) for index in often]
        self._texts = {key: self._texts.get(key) or self._text(*key) for key in keys}
        rows = self._grading.evidence.metrics.row
        return {int(rows[index]): text for (index, _), text in self._texts.items()}
