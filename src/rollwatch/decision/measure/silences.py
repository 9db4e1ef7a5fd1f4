"""Routes, queues and pods that have stopped, while there is work that they should have done.

A request is counted when it ends, so one that hangs shows in no latency and in no errors.
"""

import math
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.core.slices import KINDS_OF_WORK, REST
from rollwatch.decision.harm import CERTAIN_REQUESTS
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.readings import Readings
from rollwatch.decision.measure.tables import Records, Table, numbered, packed
from rollwatch.decision.measure.traffic import Traffic, Volumes
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel

UP = "up"
# Chosen: with more of the other pods idle than this, the work is not spread evenly.
MOST_IDLE = 0.4


class Silences(Table):
    """Steps by parts. Each is added up since the part last did any work."""

    steps: Floats
    wanted_steps: Floats
    """Those in which it had work to do."""
    missed: Floats
    """The requests that it should have answered."""
    replaced: Floats
    """Those that went to slices with no past."""
    stable: Floats
    """What the stable pods answered of it."""
    stable_if_lost: Floats
    """What they would, if the new pods' requests got no answer."""
    stable_if_moved: Floats
    """And if its callers simply keep to the stable pods."""
    node_steps: Floats
    """Steps in which the stable pods on its node had stopped too."""


class Parts(NamedTuple):
    """An entry for each route, queue, topic and pod."""

    row: Integers
    """The series that speaks for it: its volume, or else `up`, or else its first."""
    volume: Integers
    """Its own, or -1."""
    is_pod: Flags
    is_queue: Flags
    may_idle: Flags
    """Whether it is a consumer, of which there may be more than partitions."""


class Places(NamedTuple):
    """An entry for each part."""

    volume: Integers
    group: Integers
    """Shared by a service's parts of one dimension: its siblings."""
    node: Integers
    """Shared by the pods that are known to be on one node. Otherwise -1."""
    is_pod: Flags
    is_pool: Flags
    pulls: Flags
    """Whether it is a pod that takes its own work, so that no canary weight explains idleness."""
    by_volume: Flags
    """Whether it or a sibling has a volume, which then tells who is busy."""
    leaving: Flags
    usual_share: Floats


# What a part did at one step, or the sum of that over several parts.
ACTIVITY = np.dtype(
    [
        *((name, np.float64) for name in ("work", "busy", "idle", "unheard_of", "pooled")),
        *((name, np.float64) for name in ("their_work", "their_busy", "their_idle")),
        *((name, np.bool_) for name in ("scraped", "up", "their_scraped", "their_up", "restarted")),
    ],
    align=True,
)


@lean_kernel
def _survey(
    sent: Floats,
    values: Floats,
    traffic: Records,
    places: Records,
    signs: Integers,
    step: int,
    out: Records,
) -> None:
    """`out` has a row of parts, of groups and of nodes. `signs` are as `Idleness` has them."""
    for at in range(len(signs)):
        part, row = out[0, signs[at, 0]], signs[at, 1]
        if signs[at, 2]:
            part.restarted |= values[0, row, step] > 0
        else:
            part.scraped |= math.isfinite(sent[0, row, step])
            part.their_scraped |= math.isfinite(sent[1, row, step])
            part.up |= sent[0, row, step] > 0
            part.their_up |= sent[1, row, step] > 0
    for at in range(len(places)):
        place, part, new, stable = places[at], out[0, at], np.nan, np.nan
        if place.volume >= 0:
            served = traffic[step, place.volume]
            new, stable = served.requests, served.stable_requests
        part.work = 0.0 if math.isnan(new) else new
        part.their_work = 0.0 if math.isnan(stable) else stable
        part.busy = new > 0 if place.by_volume else part.up
        part.their_busy = stable > 0 if place.by_volume else part.their_up
        part.idle = (part.busy == 0) & (part.scraped | (new == 0))
        part.their_idle = (part.their_busy == 0) & (part.their_scraped | (stable == 0))
        group = out[1, place.group]
        group.work, group.their_work = group.work + part.work, group.their_work + part.their_work
        group.busy, group.their_busy = group.busy + part.busy, group.their_busy + part.their_busy
        group.idle, group.their_idle = group.idle + part.idle, group.their_idle + part.their_idle
        group.unheard_of += part.work * ((place.usual_share == 0) & (part.their_work == 0))
        group.pooled += place.is_pool & math.isfinite(new)
        if place.node >= 0:
            out[2, place.node].their_busy += part.their_busy
            out[2, place.node].their_idle += part.their_idle


@lean_kernel
def _add_step(
    activity: Records, traffic: Records, places: Records, step: int, out: Records
) -> None:
    for at in range(len(places)):
        place, part, served = places[at], activity[0, at], traffic[step, places[at].volume]
        group, has_volume = activity[1, place.group], place.volume >= 0
        # After a restart, a pod has as long as a new one.
        ended = (part.idle == 0) | part.restarted if place.is_pod else part.work > 0
        if ended | (served.skipped & has_volume):
            continue
        out[step, at] = out[max(step - 1, 0), at]
        cell = out[step, at]
        if place.is_pod:
            # It is idle itself, and the sums of its group and its node have it too.
            busy, their_busy = group.busy, group.their_busy - part.their_busy
            idle, their_idle = group.idle - 1, group.their_idle - part.their_idle
            work = group.work - part.work + place.pulls * (group.their_work - part.their_work)
            idle_share = idle / max(busy + idle, 1.0)
            if their_busy + their_idle > 1:
                idle_share = their_idle / (their_busy + their_idle)
            expected = work / max(busy + place.pulls * their_busy, 1.0) * (idle_share <= MOST_IDLE)
            # New pods that are all down may all be starting.
            was_up = has_volume & (served.so_far > 0)
            if part.scraped & (not part.up) & ((busy > 0) | (was_up & (their_busy > 0))):
                expected = max(expected, 1.0 * CERTAIN_REQUESTS)
            node = activity[2, place.node]
            by_node = (node.their_idle > part.their_idle) & (node.their_busy == part.their_busy)
            by_node &= place.node >= 0
            expected *= not (by_node | place.leaving)
            cell.steps, cell.node_steps = cell.steps + 1, cell.node_steps + by_node
            cell.wanted_steps += expected > 0
        else:
            total, theirs, usual = group.work, group.their_work, place.usual_share
            expected = total * (part.their_work / max(theirs, 1e-9) if theirs > 0 else usual)
            # Beside a pool, a slice with no value may be in it.
            unheard = (not has_volume) | math.isnan(served.requests)
            expected *= not (place.is_pool | (unheard & (group.pooled > 0)))
            cell.wanted_steps += expected >= (1e-9 if theirs > 0 else 1.0)
            cell.replaced += group.unheard_of
            if total > 0:
                cell.steps, cell.stable = cell.steps + 1, cell.stable + part.their_work
                cell.stable_if_lost += usual * theirs
                cell.stable_if_moved += usual * (theirs + total) * (theirs > 0)
        cell.missed += expected


class Idleness:
    def __init__(self, roles: Roles, history: History, volumes: Volumes) -> None:
        slicing = roles.slicing
        chosen = slicing.of("pod", *KINDS_OF_WORK)
        ids = np.unique(slicing.part[chosen])
        rows = ids[:, None] == slicing.part
        counts = np.isin(np.arange(len(chosen)), roles.volume_row)
        is_up = np.array([bool(one and one.whole == UP) for one in slicing.slices], bool)
        row = (rows * (1 + is_up + 2 * counts)).argmax(axis=1) if len(ids) else ids
        volume = np.where(counts[row], roles.families.volume_of[row], -1)
        named = [one for one in (slicing.slices[at] for at in row) if one]
        dimension, service = np.array([one.dimension for one in named], str), roles.service[row]
        group = numbered(list(zip(service, dimension, strict=True)))
        is_pod, siblings = dimension == "pod", group[:, None] == group
        pulls = is_pod & (siblings @ roles.of_kind("work")[row])
        self.parts = Parts(row, volume, is_pod, dimension == "queue", volumes.partitioned[service])
        signs = np.stack([rows & is_up, rows & roles.of_kind("crashes")], axis=2)
        self._signs = np.argwhere(signs).copy()
        """A part, one of its series, and whether that has its restarts and not its `up`."""
        had_past = rows @ history.has_own
        usual = np.nan_to_num(volumes.mean_requests[volume]) * (volume >= 0)
        nodes = [(at, one.node) if one.node else None for at, one in zip(group, named, strict=True)]
        places = Places(
            volume=volume,
            group=group,
            node=numbered(nodes),
            is_pod=is_pod,
            is_pool=np.array([one.value == REST for one in named], bool),
            pulls=pulls,
            by_volume=siblings @ (volume >= 0),
            # Where new pods have come, those with a past are on their way out.
            leaving=is_pod & had_past & (siblings @ ~had_past),
            usual_share=usual / np.fmax(siblings @ usual, 1e-9),
        )
        self._places = packed(places)

    def measure(self, readings: Readings, traffic: Traffic, since: int, out: Silences) -> None:
        places, served = self._places, traffic.cells
        for step in range(since, readings.steps):
            activity = np.zeros((3, len(places)), ACTIVITY)
            _survey(readings.sent, readings.values, served, places, self._signs, step, activity)
            _add_step(activity, served, places, step, out.cells)
