"""A rollout's evidence, and what the guards and the built-in scorer make of it."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Rollout
from rollwatch.decision.grades import Grade, Grades
from rollwatch.decision.guards import Guards
from rollwatch.decision.inside import Inside
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.decision.prior import Prior
from rollwatch.meaning.roles import Roles


class Grading:
    """It starts with the live values that the rollout already has."""

    def __init__(self, rollout: Rollout, roles: Roles, learned: Flags) -> None:
        """`learned` marks the series of unknown kind that a model knows."""
        self.evidence = evidence = Evidence(rollout, roles)
        self._prior, self._guards = Prior(evidence, learned), Guards(evidence)
        self._inside = Inside(evidence)
        self._dry = np.flatnonzero(roles.dry[evidence.metrics.row])
        self._ignored = np.flatnonzero(roles.ignored[evidence.metrics.row])
        self.grades = Grades(len(evidence.metrics.row))
        self.update(rollout.live, rollout.control)

    def update(
        self, live: Floats, control: Floats | None, excused: Flags | None = None, unchanged: int = 0
    ) -> int:
        """Takes all values so far, and returns the first step that has changed."""
        since = self.evidence.update(live, control, excused, unchanged)
        self.grades.renew(since, self.evidence.steps)
        new = self.grades[since:]
        if not new.cells.size:
            return since
        self._prior.grade(since, new)
        self._inside.grade(since, new)
        if excused is not None:
            aside = excused[self.evidence.metrics.row, since:].T
            new.grade[aside] = np.minimum(new.grade[aside], Grade.TOLERATED)
            new.strength[aside] = 0
        # Last, so that nothing above can take back what a guard has found.
        self._guards.grade(since, new)
        if len(self._ignored):
            new.cells[:, self._ignored] = 0
        if len(self._dry):
            new.dry_grade[:, self._dry] = new.grade[:, self._dry]
            new.grade[:, self._dry] = np.minimum(new.grade[:, self._dry], Grade.TOLERATED.value)
            new.strength[:, self._dry] = new.asks[:, self._dry] = 0
        return since

    def by_series(self, values: np.ndarray) -> np.ndarray:
        """The worst of each series' metrics, along the last axis."""
        firsts = self.evidence.firsts
        return np.fmax.reduceat(values, firsts, axis=-1) if len(firsts) else values
