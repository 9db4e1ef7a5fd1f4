"""Which kinds of logged error a service has written before."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.core.slices import LOGGED_ERRORS, REST
from rollwatch.core.time import HOUR
from rollwatch.decision.harm import LASTING_SAMPLES
from rollwatch.decision.measure.cadence import LONGER_SAMPLES
from rollwatch.decision.measure.history import History
from rollwatch.meaning.roles import Roles


class Messages(NamedTuple):
    """An entry for each group of error lines."""

    row: Integers
    known: Flags
    seen_at_launches: Flags
    """Whether only releases that are not remembered as good have written it."""
    has_history: Flags
    """Whether the service's logs were read before the release."""
    usual: Floats
    """Lines in a step."""
    is_pool: Flags


def message_rows(roles: Roles) -> Flags:
    wholes = [bool(one and one.whole == LOGGED_ERRORS) for one in roles.slicing.slices]
    return roles.slicing.of("message") & roles.slicing.covered & np.array(wholes, bool)


def messages_of(rollout: Rollout, history: History, roles: Roles) -> Messages:
    rows = np.flatnonzero(message_rows(roles))
    written, steps = history.week[rows] > 0, history.week.shape[1]
    # The history has the lines of a release that was rolled back, and its retry must not pass.
    launched = np.zeros(steps, bool)
    for slot in rollout.launches:
        first = slot - rollout.first_slot + steps
        launched[max(first, 0) : max(first + HOUR // rollout.step_seconds, 0)] = True
    launched[-LASTING_SAMPLES:] = False
    memory = rollout.memory if len(rows) else ()
    good = {(trace.service, one.metric) for trace in memory for one in trace.metrics}
    parts = [roles.slicing.slices[row] for row in rows]
    is_pool = np.array([bool(one and one.value == REST) for one in parts], bool)
    remembered = np.array([roles.series[row] in good for row in rows.tolist()], bool)
    read = np.isfinite(history.sent[roles.slicing.whole[rows]])
    lately = np.nansum(history.week[rows, -LONGER_SAMPLES:], axis=1)
    return Messages(
        rows,
        (written & ~launched).any(axis=1) | remembered | is_pool,
        np.asarray(written.any(axis=1)),
        read.sum(axis=1) >= 2 * LASTING_SAMPLES,
        lately / np.fmax(read[:, -LONGER_SAMPLES:].sum(axis=1), 1),
        is_pool,
    )
