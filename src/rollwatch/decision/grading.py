"""A rollout's evidence, and what the guards and the built-in scorer make of it."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Rollout
from rollwatch.decision.grades import Grade, Grades
from rollwatch.decision.guards import Guards
from rollwatch.decision.inside import Inside
from rollwatch.decision.measure.evidence import Evidence, empty, with_steps
from rollwatch.decision.prior import Prior
from rollwatch.meaning.roles import Roles


class Grading:
    """It starts with the live values that the rollout already has."""

    def __init__(self, rollout: Rollout, roles: Roles, learned: Flags) -> None:
        """`learned` marks the series of unknown kind that a model knows."""
        self.evidence = evidence = Evidence(rollout, roles)
        self.prior, self._guards = Prior(evidence, learned), Guards(evidence)
        self._inside, self._dry = Inside(evidence), roles.dry[evidence.metrics.row]
        self._ignored = roles.ignored[evidence.metrics.row]
        self.grades = empty(Grades, len(evidence.metrics.row))
        self.update(rollout.live, rollout.control)

    def update(self, live: Floats, control: Floats | None, excused: Flags | None = None) -> int:
        """Takes all values so far, and returns the first step that has changed."""
        since = self.evidence.update(live, control, excused)
        self.grades = with_steps(self.grades, self.evidence.steps)
        new = Grades._make(one[since:] for one in self.grades)
        if not new.grade.size:
            return since
        for column in new:
            column[:] = 0
        self.prior.grade(since, new)
        self._inside.grade(since, new)
        if excused is not None:
            aside = excused[self.evidence.metrics.row, since:].T
            new.grade[aside] = np.minimum(new.grade[aside], Grade.TOLERATED)
            new.strength[aside] = 0
        # Last, so that nothing above can take back what a guard has found.
        self._guards.grade(since, new)
        if self._ignored.any():
            for column in new:
                column[:, self._ignored] = 0
        if self._dry.any():
            new.dry_grade[:, self._dry] = new.grade[:, self._dry]
            new.grade[:, self._dry] = np.minimum(new.grade[:, self._dry], Grade.TOLERATED)
            new.strength[:, self._dry] = new.asks[:, self._dry] = 0
        return since

    def by_whole(self, values: np.ndarray) -> np.ndarray:
        """From series to those that a model reads, each with the worst of its slices."""
        whole = self.evidence.roles.slicing.whole
        if not len(slices := np.flatnonzero(whole >= 0)):
            return values
        found = np.moveaxis(values, -1, 0).copy()
        for _ in range(1 + (whole[whole[slices]] >= 0).any()):
            np.fmax.at(found, whole[slices], found[slices])
        return np.moveaxis(found[whole < 0], 0, -1)

    def by_series(self, values: np.ndarray) -> np.ndarray:
        """The worst of each series' metrics, along the last axis."""
        firsts = self.evidence.metrics.row.searchsorted(np.arange(len(self.evidence.roles.series)))
        return np.fmax.reduceat(values, firsts, axis=-1) if len(firsts) else values
