"""What guards and the built-in scorer say of each metric at each step."""

from enum import IntEnum

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.measure.tables import Table

# A strength that no model can take back.
BEYOND_DOUBT = 2.5


class Grade(IntEnum):
    FINE = 0
    TOLERATED = 1
    """Real, and no reason to stop: a warning."""
    DOUBTFUL = 2
    """Real and past the tolerance, but short of harm."""
    UNSETTLED = 3
    """It may be harm, and the next steps will tell."""
    HARM = 4
    GUARDED = 5
    """Harm that no scorer and no label can excuse."""


class Pattern(IntEnum):
    """What was seen. Of two with one grade, the earlier is named."""

    LIMIT = 0
    ERRORS = 1
    CRASHES = 2
    HANG = 3
    NO_TRAFFIC = 4
    LEAK = 5
    SHIFT = 6
    SPIKES = 7
    VANISHED = 8
    STABLE_TROUBLE = 9
    COLLAPSE = 10
    DEPARTURE = 11
    USUAL_START = 12
    SILENT = 13
    NEW_ERROR = 14
    BAD_NODE = 15


class Grades(Table):
    """Steps by metrics."""

    grade: Integers
    pattern: Integers
    strength: Floats
    """The size of the evidence, where 1 is the line of harm."""
    starting: Flags
    """Whether its excess may still be that of a start."""
    asks: Flags
    """Whether it would be harm, if only someone had said which way is bad."""
    stable_trouble: Flags
    dry_grade: Integers
    """What a metric that runs dry would have got. Otherwise 0."""

    def note(self, pattern: Pattern, grade: Grade | Integers, where: Flags) -> None:
        """Raises the grade where something was seen."""
        if np.count_nonzero(where):
            # numpy is slow to take a member of an enumeration.
            grades = grade.value if isinstance(grade, Grade) else grade
            raised = where & (grades > self.grade)
            np.copyto(self.grade, grades, where=raised)
            self.pattern[raised] = pattern.value
