"""A series that was reporting, and has stopped while the others go on."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.comparison import Past
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.sides import Records
from rollwatch.decision.yardstick import RECENT
from rollwatch.numerics.kernels import kernel

SILENT_STEPS = 3
# A ratio or a latency is missed for this long, even if it stopped before the release began.
RETIRED_STEPS = 360


@kernel
def _patience(history: Floats, on_requests: Flags) -> Integers:
    """The silent steps that would be unlike each series of late, or 0 if it was silent already."""
    out = np.zeros(len(history), np.int64)
    for row in range(len(history)):
        seen, gap, gaps = 0, 0, np.zeros(RECENT)
        for step in range(history.shape[1] - 1, -1, -1):
            if np.isnan(history[row, step]):
                gap += 1
            elif seen == RECENT or (
                seen == 0 and gap >= (RETIRED_STEPS if on_requests[row] else SILENT_STEPS)
            ):
                break
            else:
                gaps[seen] = gap if seen else 0
                seen, gap = seen + 1, 0
        # One or two long gaps were outages, and not the series' habit.
        out[row] = max(2 * np.sort(gaps)[-3] + 1, SILENT_STEPS) if seen else 0
    return out


@kernel
def _silences(
    new: Floats,
    stable: Floats,
    loads: Records,
    rows: Integers,
    plan: Integers,
    since: int,
    out: Floats,
) -> None:
    for place, row in enumerate(rows):
        service, patience, on_requests, level = plan[place]
        for step in range(since, since + len(out)):
            silent = 0
            for earlier in range(step, -1, -1):
                if not np.isnan(new[row, earlier]) or silent >= max(patience, SILENT_STEPS):
                    break
                load, others = loads[earlier, service], False
                for other in loads[earlier]:
                    others |= other.heard
                # With no requests there is no latency, and that is not a lost series.
                excused = load.skipped or (on_requests and load.requests == 0)
                expected = patience > 0 or not np.isnan(stable[row, earlier])
                silent += others and expected and not excused
            if silent >= max(patience, SILENT_STEPS):
                out[step - since, row] = level + 0.5


class Silence(Rule):
    name = "vanished"

    def prepare(self, past: Past) -> None:
        roles = self.now.roles
        policy = roles.per_service("vanished", object)[roles.service]
        matters = roles.bad_up | roles.bad_down | roles.of_kind("traffic")
        self.subjects = rows = np.flatnonzero(matters & (policy != "judge"))
        level = np.where(policy == "rollback", Level.HARM, Level.UNSETTLED)
        plan = [
            roles.service,
            _patience(past.measured, roles.on_requests),
            roles.on_requests,
            level,
        ]
        self._plan = np.ascontiguousarray(np.column_stack(plan)[rows], np.int64)

    def grade(self, since: int, out: Floats) -> None:
        now = self.now
        _silences(now.new, now.stable, now.loads, self.subjects, self._plan, since, out)

    def describe(self, row: int, step: int, level: Level) -> str:
        silent = step - np.flatnonzero(np.isfinite(self.now.new[row, : step + 1])).max(initial=-1)
        return f"has sent nothing for {silent} steps, while other series go on"
