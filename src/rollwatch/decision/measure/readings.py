"""A rollout's live values: as they were sent, in their own units, and which are new samples."""

import math

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.measure.cadence import Cadence
from rollwatch.decision.measure.tables import FirstSteps, Records, Table, room_for
from rollwatch.features.conditioning import measure
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel


class Arrivals(Table):
    """Steps by series."""

    sampled_until: Integers
    """The steps up to the newest value that was no repeat."""


@lean_kernel
def _follow_samples(
    values: Floats,
    served: Floats,
    owners: Integers,
    shortest: Integers,
    repeat: Integers,
    since: int,
    out: Records,
) -> None:
    """As `new_samples` finds them in a history, but going on from the step before."""
    for step in range(since, len(out)):
        for row in range(len(owners)):
            last, owner = out[max(step - 1, 0), row].sampled_until - 1, owners[row]
            value = values[0, row, step]
            moved = owner >= 0 and abs(served[0, owner, step] - served[0, owner, last]) > 0
            wait = shortest[row] if moved | (value != values[0, row, last]) else repeat[row]
            is_new = (not math.isnan(value)) & ((last < 0) | (step - last >= wait))
            out[step, row].sampled_until = (step if is_new else last) + 1


def _first_change(old: Floats, new: Floats) -> int:
    # As bits, so that a gap equals a gap.
    differs = old.view(np.int64) != new.view(np.int64)
    return int(differs.any(axis=0).argmax()) if np.count_nonzero(differs) else old.shape[1]


class Readings:
    """`sent`, `values` and `served` hold the new pods' and then the stable pods' rows, by steps.

    They have room for more than `steps`. `values` has counters as increases, and `served` the
    requests of each volume.
    """

    def __init__(self, roles: Roles, cadence: Cadence, step_seconds: int) -> None:
        self._roles, self._cadence, self._step_seconds = roles, cadence, step_seconds
        self._owners = np.where(roles.on_requests, roles.families.volume_of, -1)
        self._counters = np.flatnonzero(roles.counter)
        self._has_volumes = any(map(len, roles.families.volumes))
        self.sent, self.values = np.empty((2, 2, len(roles.series), 0))
        self.served = np.empty((2, len(roles.volume_row), 0))
        self.steps, self.has_control = 0, False
        self.arrivals, self.first_stable = (
            Arrivals(len(roles.series)),
            FirstSteps(len(self._owners)),
        )

    def first_change(self, live: Floats, control: Floats | None, unchanged: int) -> int:
        """The first step that differs from what it holds. The first `unchanged` do not."""
        since = min(self.steps, live.shape[1])
        for held, given in zip(self.sent[: 1 + self.has_control], (live, control), strict=False):
            if unchanged < since:
                old = held[:, unchanged:since]
                new = np.full(old.shape, np.nan) if given is None else given[:, unchanged:since]
                since = unchanged + _first_change(old, np.asarray(new, float))
        if control is not None and not self.has_control:
            since = int(np.flatnonzero(~np.isnan(control).all(axis=0)).min(initial=since))
        return since

    def _grown(self, array: Floats, steps: int) -> Floats:
        larger = np.full((*array.shape[:2], room_for(steps)), np.nan)
        larger[..., : self.steps] = array[..., : self.steps]
        return larger

    def _measured(self, sent: Floats, since: int) -> Floats:
        """From `since` on. A counter's increase needs its last total before that."""
        first = since
        if len(self._counters) and since:
            first, known = since - 1, np.isfinite(sent[self._counters, since - 1 : self.steps])
            for row in self._counters[~known[:, 0] & known.any(axis=1)]:
                totals = np.flatnonzero(np.isfinite(sent[row, :since]))
                first = int(totals[-1:].min(initial=first))
        return measure(sent[:, first : self.steps], self._roles)[:, since - first :]

    def update(self, live: Floats, control: Floats | None, since: int) -> None:
        """Takes the steps from `since` on, of all values so far."""
        if (steps := live.shape[1]) > self.sent.shape[2]:
            self.sent, self.values, self.served = (
                self._grown(one, steps) for one in (self.sent, self.values, self.served)
            )
        self.steps, own = steps, slice(since, steps)
        self.has_control |= control is not None
        for side, given in enumerate((live, control)[: 1 + self.has_control]):
            self.sent[side, :, own] = np.nan if given is None else given[:, own]
            self.values[side, :, own] = measured = self._measured(self.sent[side], since)
            if self._has_volumes:
                self.served[side, :, own] = self._roles.volumes_in(measured, self._step_seconds)
        shortest, repeat = self._cadence.shortest, self._cadence.repeat
        out = self.arrivals.renew(since, steps)
        _follow_samples(self.values, self.served, self._owners, shortest, repeat, since, out)
