"""A lasting change of level that is both real and large."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.comparison import Past
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.rules.errors import counted_sides
from rollwatch.decision.sides import PER_SHARE, Record, Records
from rollwatch.decision.yardstick import TAILS
from rollwatch.numerics.kernels import kernel

WINDOWS = (3, 5, 8, 12, 20, 32, 50)
LASTING_STEPS = 5
# Standard errors from no change, and from the tolerance, and how unlike the history, in nats.
REAL, LARGE, SURPRISE = 4.5, 3.0, 9.0
# The same three, for what is worth waiting on.
SEEMS_REAL, SEEMS_LARGE, SOME_SURPRISE = 3.0, 1.5, 6.0
LEAST_NOISE, NOISE_STEPS, FEWEST_NOISE_STEPS = 0.01, 20, 8
NOTICEABLE = 0.08
FADE_STEPS, FADE, FALL_FROM_PEAK, LONGEST_FADE = 4, 0.05, 0.15, 60
LAUNCH_SLACK = 0.25
# How much of its tail a quantile's reference may have just short of hopping itself.
NEAR_EDGE = 0.8
GAP_STEPS = 3
PLAIN_HARM = 0.2 * PER_SHARE


@kernel
def hop_chance(quantile: float, requests: float) -> float:
    """How often a high quantile of so few requests lands in a tail that is no heavier."""
    mean = NEAR_EDGE * (1 - quantile) * requests
    if mean > 200:
        return 0.0
    term = below = np.exp(-mean)
    for count in range(1, int((1 - quantile) * requests) + 1):
        term *= mean / count
        below += term
    return 1 - below


@kernel
def surprise(count: int, steps: int, chance: float) -> float:
    """How unlikely it is, in nats, that so many of the steps did what one does by this chance."""
    seen = count / steps
    if seen <= chance:
        return 0.0
    rest = (1 - seen) * np.log((1 - seen) / (1 - chance)) if seen < 1 else 0.0
    return steps * (seen * np.log(seen / chance) + rest)


@kernel
def _chance(usual: Record, level: float) -> float:
    """The share of the history that lay this far above what was expected."""
    chance = TAILS[0]
    for place, tail in enumerate(TAILS):
        if not usual.rare[place] >= level:
            chance = tail
    return max(chance, 1 / (usual.count + 1)) if usual.count else TAILS[2]


@kernel
def _is_launching(recent: Floats, age: int, peak: float, noise: float, launch: float) -> bool:
    """Whether it is too early to tell, or the excess has come down and is still falling."""
    if age <= launch:
        return True
    level = recent[: min(len(recent), 2)].mean()
    if age > LONGEST_FADE or peak - level < max(FALL_FROM_PEAK, 3 * noise):
        return False
    if age <= launch + FADE_STEPS or len(recent) < 2 * FADE_STEPS:
        return True
    return recent[FADE_STEPS : 2 * FADE_STEPS].mean() - recent[:FADE_STEPS].mean() > FADE


@kernel
def _grade(
    recent: Floats,
    beyond: Floats,
    side: Record,
    usual: Record,
    noise: float,
    slow: float,
    hop: float,
    fewest: int,
) -> tuple[int, float]:
    """`recent` is the excess of the newest steps, newest first."""
    level, strength = Level.FINE.value, 0.0
    steps = 0
    for longest in (1, 2, *WINDOWS):
        if steps == len(recent):
            break
        steps = min(longest, len(recent))
        window = recent[:steps]
        middle = np.median(window)
        size = np.minimum(np.maximum(window, middle - 2 * noise), middle + 2 * noise).mean()
        error = np.sqrt(slow**2 + noise**2 / steps)
        real, large = size / error, (size - side.tolerance) / error
        if steps >= LASTING_STEPS and real >= REAL and size >= NOTICEABLE:
            level = max(level, Level.TOLERATED.value)
        if steps >= 2:
            strength = max(strength, min(size / side.line, real / REAL))
        mark = max(side.tolerance, 0.6 * middle)
        count = int(((window > mark) * beyond[:steps]).sum())
        if not beyond[0] or 2 * count <= steps:
            continue
        chance = max(_chance(usual, mark), hop)
        # However often it has happened before, this many failures are harm.
        chance = min(chance, TAILS[2]) if side.is_share and size >= PLAIN_HARM else chance
        unlike = surprise(count, steps, chance)
        if count >= fewest and real >= REAL and unlike >= SURPRISE and large >= LARGE:
            level = max(level, Level.HARM.value if size >= side.line else Level.DOUBTFUL.value)
        seems = real >= SEEMS_REAL and large >= SEEMS_LARGE and unlike >= SOME_SURPRISE
        # A source's newest sum may still be filling up, and would then hold the verdict for ever.
        if seems and size >= side.line and not (side.is_sum and steps == 1):
            level = max(level, Level.UNSETTLED.value)
    return level, strength


@kernel
def _gather(cells: Records, age: int, steps: Integers) -> int:
    """Fills in the steps with a value since the pods started, newest first, and counts them."""
    count, newest = 0, len(cells) - 1
    for step in range(newest, max(newest - len(steps), -1), -1):
        if count >= age or (count == 0 and newest - step >= GAP_STEPS):
            break
        if not np.isnan(cells[step].excess):
            steps[count], count = step, count + 1
    return count


@kernel
def _noise(
    cells: Records, loads: Records, steps: Integers, side: Record, usual: Record
) -> tuple[float, float, float]:
    """From step to step, what averaging leaves, and the chance that a quantile hops."""
    share = hop = 0.0
    slow, changes = usual.slow, np.empty(len(steps) - 1)
    for place, step in enumerate(steps):
        cell, requests = cells[step], loads[step].requests
        slow = slow if np.isnan(cell.stable) else 0.0
        share += min(cell.share, 1) if cell.share > 0 else 1
        if side.quantile >= 0.9 and cell.share < 0.5 and requests > 0:
            hop += hop_chance(side.quantile, requests)
        if place:
            changes[place - 1] = abs(cell.excess - cells[steps[place - 1]].excess)
    fast = usual.fast / np.sqrt(share / len(steps) if side.on_requests else 1)
    if len(steps) > FEWEST_NOISE_STEPS:
        fast = max(usual.fast, 1.05 * np.median(changes))
    return max(fast, LEAST_NOISE), slow, hop / len(steps)


@kernel
def _shifts(
    cells: Records,
    loads: Records,
    sides: Records,
    usuals: Records,
    subjects: Integers,
    plan: Integers,
    launch: int,
    since: int,
    out: Floats,
) -> None:
    steps = np.empty(2 * LONGEST_FADE, np.int64)
    recent, beyond = np.empty(WINDOWS[-1]), np.empty(WINDOWS[-1])
    for index in subjects:
        side, usual, own = sides[index], usuals[index], cells[:, index]
        horizon, in_a_row = plan[side.service]
        fewest = max(min(LASTING_STEPS, max(launch, 3)) if side.launches else 3, in_a_row)
        for step in range(max(since, horizon if side.modelled else 0), since + len(out)):
            age, peak = own[step].age if side.launches else step + 1, -np.inf
            count = _gather(own[: step + 1], age, steps)
            if count == 0:
                continue
            for place, earlier in enumerate(steps[:count]):
                peak = max(peak, own[earlier].excess) if own[earlier].age <= launch else peak
                if place < len(recent):
                    recent[place], beyond[place] = own[earlier].excess, own[earlier].beyond
            known, newest = recent[:count], steps[: min(count, NOISE_STEPS)]
            noise, slow, hop = _noise(own, loads[:, side.service], newest, side, usual)
            level, strength = _grade(known, beyond, side, usual, noise, slow, hop, fewest)
            like_before = known[0] <= usual.launch_height + LAUNCH_SLACK
            allowed = max(launch, usual.launch_steps * like_before)
            if side.launches and _is_launching(known, age, peak, noise, allowed):
                far = known[0] >= max(side.line, SEEMS_REAL * np.hypot(noise, slow))
                open_question = level >= Level.DOUBTFUL.value or age <= allowed
                level = Level.UNSETTLED.value * (far and beyond[0] > 0 and open_question)
            grade = level + strength / (1 + strength)
            out[step - since, side.row] = max(out[step - since, side.row], grade)


class Shift(Rule):
    name, graded, pardonable = "shift", True, True

    def prepare(self, past: Past) -> None:
        now = self.now
        self.subjects = np.flatnonzero(~counted_sides(now))
        plan = [
            now.roles.per_service(name, np.int64) for name in ("horizon_steps", "steps_in_a_row")
        ]
        self._plan = np.column_stack(plan)

    def grade(self, since: int, out: Floats) -> None:
        now = self.now
        own = (self.subjects, self._plan, now.launch_steps)
        _shifts(now.cells, now.loads, now.sides, now.usual, *own, since, out)

    def describe(self, row: int, step: int, level: Level) -> str:
        launching = (
            self.now.cells["age"][step, self.side_of(row, step)] <= 2 * self.now.launch_steps
        )
        ending = {
            Level.HARM: "and it has lasted",
            Level.UNSETTLED: "which may be a warm-up" if launching else "which may not last",
            Level.DOUBTFUL: "which is past its tolerance, but not plainly harm",
        }.get(level, "which is tolerated")
        return f"{self.contrast(row, step)}, {ending}"
