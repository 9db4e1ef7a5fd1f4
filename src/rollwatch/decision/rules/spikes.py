"""A series that is far off again and again, or swings far more than it did, at its usual level."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.comparison import Past
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.rules.errors import counted_sides
from rollwatch.decision.sides import Records
from rollwatch.decision.yardstick import TAILS
from rollwatch.numerics.kernels import kernel

WINDOW, FEWEST_SPIKES, FEWEST_RUNS = 12, 4, 2
SPIKE, SPIKE_SIGMAS = 0.69, 6.0
SWING_STEPS, SWING_TIMES, LEAST_SWING = 30, 4.0, 0.15
FEWEST_HISTORY_POINTS = 240
ONE_IN_TWENTY = TAILS.index(0.05)


@kernel
def _spikes(
    cells: Records,
    sides: Records,
    usuals: Records,
    subjects: Integers,
    in_a_row: Integers,
    since: int,
    out: Floats,
) -> None:
    changes = np.empty((2, SWING_STEPS))
    for index in subjects:
        side, usual = sides[index], usuals[index]
        for step in range(since, since + len(out)):
            now = cells[step, index]
            share = min(now.share, 1) if now.share > 0 else 1
            # A high quantile of a small canary hops by chance.
            if np.isnan(now.excess) or (side.quantile >= 0.9 and share < 0.5):
                continue
            noise = usual.fast / np.sqrt(share if side.on_requests else 1)
            far = max(SPIKE, SPIKE_SIGMAS * np.hypot(noise, usual.slow), usual.rare[-2])
            # Whatever the pods did before they first settled was their launch.
            first = max(step + 1 - now.age, step + 1 - SWING_STEPS, 0)
            while first < step and (
                cells[first, index].beyond or np.isnan(cells[first, index].new)
            ):
                first += 1
            spikes = runs = seen = beyond = 0
            is_far = in_run = False
            for earlier in range(first, step + 1):
                cell = cells[earlier, index]
                is_far = cell.beyond and cell.excess > far and step - earlier < WINDOW
                spikes, runs = spikes + is_far, runs + (is_far and not in_run)
                in_run = is_far or (in_run and cell.beyond)
                beyond += cell.beyond
                before = cells[max(earlier - 1, first), index]
                if earlier > first and not np.isnan(cell.new - before.new):
                    changes[0, seen] = abs(cell.new - before.new)
                    changes[1, seen] = np.fmax(abs(cell.stable - before.stable), 0.0)
                    seen += 1
            fewest = in_a_row[side.service]
            harm = is_far and spikes >= max(FEWEST_SPIKES, fewest) and runs >= FEWEST_RUNS
            if side.on_requests and side.launches and seen >= WINDOW and beyond >= fewest:
                calm = max(
                    np.hypot(noise, usual.slow),
                    usual.rare[ONE_IN_TWENTY] / 2,
                    np.median(changes[1, :seen]) / np.sqrt(share),
                )
                swing = float(np.median(changes[0, :seen]))
                harm = harm or swing > max(SWING_TIMES * calm, LEAST_SWING)
            if harm:
                out[step - since, side.row] = Level.HARM.value + spikes / (1 + WINDOW)


class Spikes(Rule):
    name, graded, pardonable = "spikes", True, True

    def prepare(self, past: Past) -> None:
        now = self.now
        known = now.usual["count"] >= FEWEST_HISTORY_POINTS
        # Load comes in bursts, as at a garbage collection, and that hurts nobody by itself.
        felt = now.roles.of_kind("latency", "errors", "success", "unknown")[now.sides["row"]]
        self.subjects = np.flatnonzero(known & felt & ~counted_sides(now) & ~now.sides["modelled"])
        self._in_a_row = now.roles.per_service("steps_in_a_row", np.int64)

    def grade(self, since: int, out: Floats) -> None:
        now = self.now
        _spikes(now.cells, now.sides, now.usual, self.subjects, self._in_a_row, since, out)

    def describe(self, row: int, step: int, level: Level) -> str:
        return f"{self.contrast(row, step)}, and swings out again and again"
