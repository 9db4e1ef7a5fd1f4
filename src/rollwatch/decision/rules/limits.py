"""The user's hard limits. Neither the stable pods nor any guess excuses them."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.core.wording import numbers
from rollwatch.decision.comparison import Past
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.sides import Records
from rollwatch.numerics.kernels import kernel


@kernel
def _breaches(
    new: Floats, sent: Floats, loads: Records, rows: Integers, plan: Floats, since: int, out: Floats
) -> None:
    for place, row in enumerate(rows):
        service, lowest, highest, in_a_row, least_requests, as_sent = plan[place]
        for step in range(since, since + len(out)):
            run = 0
            for earlier in range(step, -1, -1):
                load, value = loads[earlier, int(service)], (sent if as_sent else new)[row, earlier]
                if np.isfinite(value) and not (load.skipped or load.requests < least_requests):
                    run += 1
                    if lowest <= value <= highest:
                        break
                    if run == in_a_row:
                        out[step - since, row] = Level.HARM.value + 0.9
                        break
                elif earlier == step:
                    break


class Limits(Rule):
    name = "limit"

    def prepare(self, past: Past) -> None:
        now, roles = self.now, self.now.roles
        self.subjects = rows = np.flatnonzero(
            np.isfinite(roles.lowest) | np.isfinite(roles.highest)
        )
        service, lowest, highest = roles.service[rows], roles.lowest[rows], roles.highest[rows]
        # A ratio of a few requests says little, but only a declared volume may excuse it.
        declared = np.append(roles.declared, False)[now.traffic][service]
        least = roles.thin_below()[service] * (declared & roles.on_requests[rows])
        # What only looks like a counter may be a gauge that rises. If its past keeps the limit,
        # then the limit was meant for the values as they are sent.
        sent = past.sent[rows]
        kept = ~((sent < lowest[:, None]) | (sent > highest[:, None]))[:, -1:].any(axis=1)
        self._as_sent = (
            np.array([one.counter_by_values for one in roles.meanings], bool)[rows] * kept
        )
        in_a_row = roles.per_service("steps_in_a_row", float)[service]
        self._plan = np.column_stack([service, lowest, highest, in_a_row, least, self._as_sent])

    def grade(self, since: int, out: Floats) -> None:
        now = self.now
        _breaches(now.new, now.sent, now.loads, self.subjects, self._plan, since, out)

    def describe(self, row: int, step: int, level: Level) -> str:
        now, roles = self.now, self.now.roles
        value = (now.sent if self._as_sent[self.subjects == row].any() else now.new)[row, step]
        above = value > roles.highest[row]
        shown, limit = numbers(value, roles.highest[row] if above else roles.lowest[row])
        return f"is {shown}, {'above' if above else 'below'} its hard limit of {limit}"
