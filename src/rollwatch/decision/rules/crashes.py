"""A crash loop. One restart is a warning."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.comparison import Past
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.rules.errors import counted_sides, usual_rate
from rollwatch.decision.sides import Records
from rollwatch.numerics.kernels import kernel

WINDOW, LATELY = 30, 5
# Halves, since a rate spreads one restart over two steps, and may fall a little short of it.
LOOP, SECOND_RESTART = 2.5, 1.5
TIMES_EXPECTED, SIGMAS = 2.0, 4.0


@kernel
def _loops(
    new: Floats,
    stable: Floats,
    loads: Records,
    sides: Records,
    subjects: Integers,
    plan: Floats,
    since: int,
    out: Floats,
) -> None:
    for place, index in enumerate(subjects):
        side = sides[index]
        rate, per_step = plan[place]
        for step in range(since, since + len(out)):
            level, strength, own, others, steps, last = Level.FINE.value, 0.0, 0.0, 0.0, 0, -1
            for earlier in range(step, max(step - WINDOW, -1), -1):
                others += np.fmax(stable[side.row, earlier] * per_step, 0.0)
                value = new[side.row, earlier]
                if not value > 0 or value <= side.objective or loads[earlier, side.service].skipped:
                    continue
                own, steps, last = own + value * per_step, steps + 1, max(last, earlier)
                expected = max(rate * (step + 1 - earlier), others)
                allowed = max(TIMES_EXPECTED, np.exp(side.tolerance)) * expected + SIGMAS * np.sqrt(
                    expected
                )
                more = own - max(allowed, side.floor * per_step * steps)
                strength = max(strength, more / LOOP)
                if more >= LOOP and steps >= 2 and last == step:
                    level = Level.HARM.value
                elif more >= SECOND_RESTART and step - last < LATELY:
                    level = max(level, Level.UNSETTLED.value)
                elif more > 0:
                    level = max(level, Level.TOLERATED.value)
            out[step - since, side.row] = level + strength / (1 + strength)


class Crashes(Rule):
    name, pardonable = "crashes", True

    def prepare(self, past: Past) -> None:
        now = self.now
        self.subjects = np.flatnonzero(
            counted_sides(now) & now.roles.of_kind("crashes")[now.sides["row"]]
        )
        rows, steps = now.sides["row"][self.subjects], np.ones(past.measured.shape[1])
        rates = [usual_rate(past.measured[row] * now.per_step[row], steps)[0] for row in rows]
        self._plan = np.column_stack([np.nan_to_num(rates), now.per_step[rows]])

    def grade(self, since: int, out: Floats) -> None:
        now = self.now
        _loops(now.new, now.stable, now.loads, now.sides, self.subjects, self._plan, since, out)

    def describe(self, row: int, step: int, level: Level) -> str:
        first = max(step + 1 - WINDOW, 0)
        count = max(
            round(np.nansum(self.now.new[row, first : step + 1]) * self.now.per_step[row]), 1
        )
        ending = {Level.HARM: ": a crash loop", Level.UNSETTLED: ", which may be a loop"}.get(
            level, ""
        )
        return f"shows {count} restart{'s' * (count > 1)} in {step + 1 - first} steps{ending}"
