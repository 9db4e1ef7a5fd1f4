"""Too little traffic, where the user has said that this is a fault."""

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.core.wording import number
from rollwatch.decision.comparison import Past
from rollwatch.decision.rules.base import Level, Rule

THIN_STEPS = 3


class NoTraffic(Rule):
    name = "no_traffic"

    def prepare(self, past: Past) -> None:
        wanted = self.now.roles.per_service("no_traffic", object) == "rollback"
        self.subjects = np.flatnonzero(wanted & (self.now.traffic >= 0))

    def grade(self, since: int, out: Floats) -> None:
        now = self.now
        for owner in self.subjects:
            loads = now.loads[: now.steps, owner]
            steps = np.flatnonzero(np.isfinite(loads["requests"]) & ~loads["skipped"])
            thin = np.cumsum(np.append(0, loads["requests"][steps] < now.thin_below[owner]))
            fired = steps[THIN_STEPS - 1 :][thin[THIN_STEPS:] - thin[:-THIN_STEPS] == THIN_STEPS]
            out[fired[fired >= since] - since, now.traffic[owner]] = Level.HARM + 0.5

    def describe(self, row: int, step: int, level: Level) -> str:
        return f"is {number(self.now.new[row, step])}: too little traffic for {THIN_STEPS} steps"
