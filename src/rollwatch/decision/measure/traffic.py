"""What each service's new and stable pods served at each step."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import CERTAIN_REQUESTS, CERTAIN_SIGMAS, LASTING_SAMPLES, TRICKLE
from rollwatch.decision.measure.cadence import LONGER_SAMPLES, RECENT_SAMPLES
from rollwatch.decision.measure.history import History
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import kernel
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


class Traffic(NamedTuple):
    """Steps by volumes."""

    heard: Flags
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
    )


@kernel
def _follow_idleness(out: Traffic, step: int, owner: int, has_volume: bool) -> None:
    busy = out.busy_requests[step - 1, owner] if step else 0.0
    stable_busy = out.busy_stable_requests[step - 1, owner] if step else 0.0
    before = out.idle_steps[step - 1, owner] if step else 0.0
    own, stable = out.requests[step, owner], out.stable_requests[step, owner]
    if not has_volume:
        own = 1.0 if out.heard[step, owner] else np.nan
        stable = 1.0 if out.stable_heard[step, owner] else np.nan
    idle = 0.0
    if own > TRICKLE * busy:
        weight = 2 / LASTING_SAMPLES if busy else 1
        busy += weight * (own - busy)
        stable_busy += weight * (np.fmax(stable, 0.0) - stable_busy)
    elif out.stable_heard[step, owner]:
        # If the stable pods have lost their work too, then none is arriving.
        idle = (before + 1) * (stable > stable_busy / 2)
    else:
        # No value at all may be the source's fault, and is neither work nor the lack of it.
        idle = before + (own >= 0)
    out.idle_steps[step, owner] = 0 if out.skipped[step, owner] else idle
    out.busy_requests[step, owner], out.busy_stable_requests[step, owner] = busy, stable_busy


@kernel
def measure_traffic(
    values: Floats,
    served: Floats,
    owners: Integers,
    crashes: Flags,
    volumes: Volumes,
    since: int,
    out: Traffic,
) -> None:
    """`values` and `served` are those of the new pods, and then of the stable pods."""
    for step in range(since, values.shape[2]):
        out.heard[step] = out.stable_heard[step] = out.restarted[step] = False
        for row, owner in enumerate(owners):
            if owner < 0:
                continue
            out.heard[step, owner] |= not np.isnan(values[0, row, step])
            out.stable_heard[step, owner] |= not np.isnan(values[1, row, step])
            out.restarted[step, owner] |= crashes[row] and values[0, row, step] > 0
        for owner, usual in enumerate(volumes.usual_requests):
            for column in (out.heard, out.stable_heard, out.restarted):
                column[step, owner] = column[step, volumes.service[owner]]
            own, stable = served[0, owner, step], served[1, owner, step]
            out.requests[step, owner], out.stable_requests[step, owner] = own, stable
            out.skipped[step, owner] = step < volumes.warmup_steps[owner]
            out.thin[step, owner] = volumes.skips_thin[owner] and own < volumes.thin_below[owner]
            # Stable pods that send no volume have the rest of the usual one, or as much again.
            out.stable_volume[step, owner] = (
                np.fmax(usual - own, own) if np.isnan(stable) else stable
            )
            share = own / usual
            if out.stable_heard[step, owner] and not share >= 0:
                share = own / (own + stable) if own + stable > 0 else SMALLEST_CANARY
            out.share[step, owner] = share
            out.so_far[step, owner] = (out.so_far[step - 1, owner] if step else 0) + np.fmax(
                own, 0.0
            )
            _follow_idleness(out, step, owner, volumes.volume_row[owner] >= 0)
