"""What each service's new and stable pods served at each step."""

import math
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import CERTAIN_REQUESTS, CERTAIN_SIGMAS, LASTING_SAMPLES, TRICKLE
from rollwatch.decision.measure.cadence import LONGER_SAMPLES, RECENT_SAMPLES
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.tables import Records, Table
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel
from rollwatch.numerics.ranges import ranges_of

# With stable pods beside them and no volume to go by, the new pods may have as little as this.
SMALLEST_CANARY = 0.05


class Volumes(NamedTuple):
    """An entry for each volume. Each service's main one comes first, at the service's own place."""

    service: Integers
    volume_row: Integers
    usual_requests: Floats
    mean_requests: Floats
    """With gaps as none, since most steps of a thin route have none. 0 for one that has gone."""
    longest_idle: Floats
    """The most steps in a row in which the history had next to no requests. NaN with none."""
    thin_below: Floats
    skips_thin: Flags
    warmup_steps: Integers
    steps_in_a_row: Integers
    partitioned: Flags
    """Whether its service's work comes in partitions, of which there may be fewer than pods."""


class Traffic(Table):
    """Steps by volumes."""

    heard: Flags
    any_heard: Flags
    """Whether this service or another of the rollout was."""
    heard_until: Integers
    """The steps up to the last in which this one was."""
    steps_with_values: Integers
    """How many so far had `any_heard`."""
    stable_heard: Flags
    restarted: Flags
    skipped: Flags
    """In the warm-up that the user has set."""
    thin: Flags
    """Under the user's `min_requests`."""
    requests: Floats
    stable_requests: Floats
    stable_volume: Floats
    """The same, or a guess where the stable pods send none."""
    share: Floats
    """The requests against the usual."""
    so_far: Floats
    busy_requests: Floats
    """The requests in a step before the pods fell idle, or 0 if they have served none."""
    busy_stable_requests: Floats
    idle_steps: Floats
    """Steps in a row in which they did no work, though there was work to do as far as is known."""


def lately(values: Floats | Flags, steps: int, since: int) -> Floats:
    """From `since` on, each step's sum with those just before it."""
    first = max(since - steps, 0)
    totals = np.cumsum(values[first:], axis=0, dtype=float)
    totals[steps:] -= totals[:-steps].copy()
    return totals[since - first :]


def _mean_requests(volumes: Floats, owners: Integers) -> Floats:
    """A long mean, but for a route that has lately been added, or has gone."""
    heard, counts = np.isfinite(volumes[owners]), np.nan_to_num(volumes)
    longer = counts.sum(axis=1) / np.fmax(heard.sum(axis=1), 1)
    recent = counts[:, -RECENT_SAMPLES:].sum(axis=1)
    steps, chance = (
        heard[:, -RECENT_SAMPLES:].sum(axis=1),
        CERTAIN_SIGMAS * (np.sqrt(np.abs(recent)) + 1),
    )
    mean = np.fmax(longer * steps, recent - chance) / np.fmax(steps, 1)
    silent = (heard & ~np.logical_or.accumulate(counts[:, ::-1] > 0, axis=1)[:, ::-1]).sum(axis=1)
    return np.asarray(np.where(steps, mean, longer) * (silent * longer < CERTAIN_REQUESTS))


def volumes_of(history: History, roles: Roles) -> Volumes:
    owners = roles.families.volume_service
    recent, least = history.volumes[:, -RECENT_SAMPLES:], roles.thin_below()[owners]
    # A name alone does not prove that a volume counts requests.
    has_unit = ~(np.abs(recent - np.rint(recent)) > 1e-6 * recent).any(axis=1)
    has_unit |= (history.usual_requests >= 2 * least) | (least == 0)
    has_unit |= np.append(roles.declared, False)[roles.volume_row]
    idle = history.week_volumes <= TRICKLE * history.usual_requests[:, None]
    longest = np.array([np.diff(ranges_of(one)).max(initial=0) for one in idle], float)
    return Volumes(
        service=owners,
        volume_row=roles.volume_row,
        usual_requests=history.usual_requests,
        mean_requests=_mean_requests(history.volumes[:, -LONGER_SAMPLES:], owners),
        longest_idle=np.where(history.usual_requests > 0, longest, np.nan),
        thin_below=np.where(has_unit, least, np.finfo(float).tiny),
        skips_thin=np.array([one.min_requests is not None for one in roles.policies], bool)[owners],
        warmup_steps=roles.per_service("warmup_steps", np.int64)[owners],
        steps_in_a_row=roles.per_service("steps_in_a_row", np.int64)[owners],
        partitioned=np.isin(owners, roles.service[roles.slicing.of("topic")]),
    )


@lean_kernel
def measure_traffic(
    values: Floats,
    served: Floats,
    owners: Integers,
    crashes: Flags,
    volumes: Records,
    since: int,
    out: Records,
) -> None:
    """`values` and `served` are those of the new pods, and then of the stable pods."""
    for step in range(since, len(out)):
        any_heard = False
        for row in range(len(owners)):
            if owners[row] >= 0:
                main, value = out[step, owners[row]], values[0, row, step]
                main.heard |= not math.isnan(value)
                main.stable_heard |= not math.isnan(values[1, row, step])
                main.restarted |= crashes[row] & (value > 0)
                any_heard |= main.heard
        for owner in range(len(volumes)):
            # At the first step, `before` is the cell itself, which is still zeros.
            volume, cell, before = volumes[owner], out[step, owner], out[max(step - 1, 0), owner]
            main, usual = out[step, volume.service], volume.usual_requests
            cell.heard, cell.stable_heard = main.heard, main.stable_heard
            cell.restarted, cell.any_heard = main.restarted, any_heard
            cell.heard_until = step + 1 if cell.heard else before.heard_until
            cell.steps_with_values = before.steps_with_values + any_heard
            own, stable = served[0, owner, step], served[1, owner, step]
            cell.requests, cell.stable_requests = own, stable
            cell.skipped = step < volume.warmup_steps
            cell.thin = volume.skips_thin & (own < volume.thin_below)
            # Stable pods that send no volume have the rest of the usual one, or as much again.
            cell.stable_volume = np.fmax(usual - own, own) if math.isnan(stable) else stable
            cell.share, cell.so_far = own / usual, before.so_far + np.fmax(own, 0.0)
            if cell.stable_heard and not own / usual >= 0:
                cell.share = own / (own + stable) if own + stable > 0 else SMALLEST_CANARY
            work, their_work = 1.0 * cell.requests, 1.0 * cell.stable_requests
            if volume.volume_row < 0:
                work = 1.0 if cell.heard else np.nan
                their_work = 1.0 if cell.stable_heard else np.nan
            busy, their_busy, idle = before.busy_requests, before.busy_stable_requests, 0.0
            if work > TRICKLE * busy:
                weight = 2 / LASTING_SAMPLES if busy else 1.0
                busy += weight * (work - busy)
                their_busy += weight * (np.fmax(their_work, 0.0) - their_busy)
            elif cell.stable_heard:
                # If the stable pods have lost their work too, then none is arriving.
                idle = (before.idle_steps + 1) * (their_work > their_busy / 2)
            else:
                # No value at all may be the source's fault, and is neither work nor the lack of it.
                idle = before.idle_steps + (work >= 0)
            cell.idle_steps = 0.0 if cell.skipped else idle
            cell.busy_requests, cell.busy_stable_requests = busy, their_busy
