"""What stops nothing, but is worth a look: stable pods in trouble, and latency that collapses."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.comparison import Past, grown
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.sides import Records
from rollwatch.numerics.kernels import kernel

STEPS, SIGMAS = 3, 3.0
# A fifth of what it was: requests that fail early are quick too.
COLLAPSE = -1.6
STABLE_OFF = "the stable pods are in trouble"


@kernel
def _notices(
    cells: Records,
    sides: Records,
    usuals: Records,
    subjects: Integers,
    since: int,
    stable_off: Flags,
    out: Floats,
) -> None:
    for index in subjects:
        side = sides[index]
        far = max(side.line, SIGMAS * np.hypot(usuals[index].fast, usuals[index].slow))
        for step in range(max(since, STEPS - 1), since + len(out)):
            troubled, collapsed = True, side.on_requests and side.launches
            for earlier in range(step + 1 - STEPS, step + 1):
                cell = cells[earlier, index]
                troubled &= cell.stable - cell.usual > far
                collapsed &= cell.new - np.fmin(cell.stable, cell.usual) < min(COLLAPSE, -far)
            stable_off[step, side.row] |= troubled
            if troubled or collapsed:
                out[step - since, side.row] = Level.TOLERATED.value


class Notices(Rule):
    """`stable_off` is steps by series: where the stable pods are in trouble."""

    name = "notice"

    def prepare(self, past: Past) -> None:
        self.subjects = np.flatnonzero(~self.now.sides["modelled"] & ~self.now.sides["is_sum"])
        self.stable_off = np.zeros((0, len(self.now.roles.series)), bool)

    def grade(self, since: int, out: Floats) -> None:
        now, self.stable_off = self.now, grown(self.stable_off, self.now.steps)
        self.stable_off[since:] = False
        _notices(now.cells, now.sides, now.usual, self.subjects, since, self.stable_off, out)

    def describe(self, row: int, step: int, level: Level) -> str:
        cell = self.now.cells[step, self.side_of(row, step)]
        troubled = cell["stable"] > cell["usual"] and not cell["new"] - cell["usual"] < COLLAPSE
        ending = STABLE_OFF if troubled else "check that requests do not fail early"
        return f"{self.contrast(row, step)}: {ending}"
