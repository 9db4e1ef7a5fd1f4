"""Memory that grows past its usual level, and does not slow."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.comparison import Past
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.sides import Records
from rollwatch.numerics.kernels import kernel

WINDOWS = (6, 12, 24, 48)
SURE_STEPS = 12
# The last third must add this much of what the third before it did.
UNSLOWED, REAL, LEAST_GROWTH = 0.7, 4.5, 0.03
# Growth that has not slowed in so many steps is a leak at this much above the usual.
SLOW_LEAKS = (np.inf, np.inf, 0.15, 0.1)
WORRYING = 0.05
LOOK_AHEAD_STEPS, TIMES_USUAL_RISE = 10, 2.0
MOST_OWN_WANDER = 0.02


@kernel
def growth(values: Floats, least_noise: float, wander: float) -> float:
    """The rise a step, if it is real and goes on to the end without slowing. Otherwise 0."""
    third = len(values) // 3
    early, middle, late = values[:third].mean(), values[third:-third].mean(), values[-third:].mean()
    changes = np.diff(values)
    noise = max(least_noise, 1.05 * np.median(np.abs(changes - np.median(changes))))
    error, slope = np.sqrt(wander**2 + 2 * noise**2 / third), (late - early) / (2 * third)
    half = third // 2
    last = (values[-half:].mean() - values[-2 * half : -half].mean()) / half
    steady = middle - early > (late - early) / 4 and late - middle >= UNSLOWED * (middle - early)
    real = late - early > REAL * error and slope * len(values) >= LEAST_GROWTH
    return slope if steady and real and last > slope / 3 - noise / half else 0.0


@kernel
def _wander(cells: Records, slow: float) -> float:
    """How far memory moves by itself. Stable pods show it, and cancel what all pods share."""
    stable = np.array([cell.stable for cell in cells if not np.isnan(cell.stable)])
    return min(max(slow, stable.std()), MOST_OWN_WANDER) if len(stable) else slow


@kernel
def _leaks(
    cells: Records, sides: Records, usuals: Records, subjects: Integers, since: int, out: Floats
) -> None:
    values = np.empty(WINDOWS[-1])
    for index in subjects:
        side, usual, own = sides[index], usuals[index], cells[:, index]
        for step in range(since, since + len(out)):
            count, beyond, grade = 0, False, 0.0
            lately = own[max(step + 1 - 2 * len(values), 0) : step + 1]
            for cell in lately[::-1]:
                if count < min(len(values), own[step].age) and not np.isnan(cell.excess):
                    beyond = cell.beyond if count == 0 else beyond
                    count += 1
                    values[-count] = np.exp(min(cell.excess, 20))
            wander, noise = _wander(lately, usual.slow), max(usual.fast - usual.rise, 0.0)
            for place, steps in enumerate(WINDOWS):
                slope = growth(values[-steps:], noise, wander) if steps <= count else 0.0
                if slope == 0:
                    continue
                unusual = slope > TIMES_USUAL_RISE * usual.rise * values[-1]
                heading = values[-1] + LOOK_AHEAD_STEPS * slope > 1 + WORRYING
                slow = values[-1] > 1 + SLOW_LEAKS[place] and unusual
                level = Level.UNSETTLED.value * (heading and unusual)
                if steps >= SURE_STEPS and (beyond or (slow and not side.declared_size)):
                    level = Level.HARM.value
                strength = slope * steps * (level > 0)
                grade = max(grade, level + strength / (1 + strength))
            out[step - since, side.row] = grade


class Leak(Rule):
    name, graded, pardonable = "leak", True, True

    def prepare(self, past: Past) -> None:
        sides = self.now.sides
        memory = self.now.roles.of_kind("memory")[sides["row"]]
        self.subjects = np.flatnonzero(memory & (sides["sign"] > 0) & ~sides["linear"])

    def grade(self, since: int, out: Floats) -> None:
        _leaks(self.now.cells, self.now.sides, self.now.usual, self.subjects, since, out)

    def describe(self, row: int, step: int, level: Level) -> str:
        ending = "a leak" if level == Level.HARM else "it may be a leak"
        return f"{self.contrast(row, step)}, and is growing without slowing: {ending}"
