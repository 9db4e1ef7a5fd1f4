"""What a rule is given, and what it says."""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import ClassVar

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.core.wording import numbers
from rollwatch.decision.comparison import Comparison, Past
from rollwatch.decision.sides import in_own_unit


class Level(IntEnum):
    FINE = 0
    TOLERATED = 1
    """Real, and no reason to stop: a warning."""
    DOUBTFUL = 2
    """Real and past the tolerance, but short of harm. A model may call it."""
    UNSETTLED = 3
    """It may be harm, and the next steps will tell. The verdict waits."""
    HARM = 4


class Rule(ABC):
    """A grade is a level, plus a fraction that grows with the evidence.

    `subjects` are the sides or series that the rule looks at. With none, it is not run.
    """

    name: ClassVar[str]
    # Whether its evidence has a size, so that a raised threshold asks for more of it.
    graded: ClassVar[bool] = False
    # Whether a person's "normal" on an earlier rollback can excuse what it finds.
    pardonable: ClassVar[bool] = False
    subjects: Integers

    def __init__(self, now: Comparison, past: Past) -> None:
        self.now = now
        self.prepare(past)

    @abstractmethod
    def prepare(self, past: Past) -> None:
        """Chooses its subjects, and takes what it needs from the history."""

    @abstractmethod
    def grade(self, since: int, out: Floats) -> None:
        """Raises `out`, which is the steps from `since` on by series. It never looks ahead."""

    @abstractmethod
    def describe(self, row: int, step: int, level: Level) -> str:
        """What it saw, to follow the metric's name."""

    def side_of(self, row: int, step: int) -> int:
        own = np.flatnonzero(self.now.sides["row"] == row)
        return int(own[np.nan_to_num(self.now.cells["excess"][step, own], nan=-np.inf).argmax()])

    def contrast(self, row: int, step: int) -> str:
        """Such as "is 240, against 120 on the stable pods and usually 118"."""
        now = self.now
        step = int(np.flatnonzero(np.isfinite(now.new[row, : step + 1])).max(initial=0))
        side = [self.side_of(row, step)]
        usual = in_own_unit(
            now.cells["usual"][step, side], now.loads["requests"][step], now.sides[side]
        )
        others = {"{} on the stable pods": now.stable[row, step], "usually {}": usual[0]}
        known = {words: value for words, value in others.items() if np.isfinite(value)}
        new, *texts = numbers(now.new[row, step], *known.values())
        against = " and ".join(words.format(text) for words, text in zip(known, texts, strict=True))
        return f"is {new}, against {against}" if known else f"is {new}"
