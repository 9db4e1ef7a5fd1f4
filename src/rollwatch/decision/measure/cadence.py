"""How often each series reports, and which of its values are new samples."""

import math
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import FEWEST_SAMPLES, LAUNCH_SECONDS
from rollwatch.numerics.kernels import lean_kernel

# Prometheus's default interval, for a rollout whose history shows none.
ASSUMED_SCRAPE_SECONDS = 60
RECENT_SAMPLES, LONGER_SAMPLES = 30, 360


@lean_kernel
def _between_changes(history: Floats, out: Floats) -> None:
    for row in range(len(out)):
        values, count, later, changed = history[row], 0, np.nan, -1
        for step in range(len(values) - 1, -1, -1):
            if count == RECENT_SAMPLES:
                break
            if not math.isnan(values[step]) and values[step] != later:
                if changed >= 0:
                    out[row, count], count = changed - step, count + 1
                later, changed = values[step], -1 if math.isnan(later) else step


def _refresh(history: Floats) -> Floats:
    """The steps from one change of a series to the next, of late. NaN if it hardly changes."""
    _between_changes(history, gaps := np.full((len(history), RECENT_SAMPLES), np.nan))
    count = np.count_nonzero(gaps > 0, axis=1)
    # A low quantile, since a new sample may equal the last.
    low = np.sort(gaps)[np.arange(len(gaps)), count // 4]
    return np.where(count > FEWEST_SAMPLES, low, np.nan)


class Cadence(NamedTuple):
    """In steps, for each series."""

    shortest: Integers
    """From one sample to the next. A rate can move between two scrapes, and that is no news."""
    repeat: Integers
    """After which an unchanged value counts as a new sample."""


def cadence_of(history: Floats, services: Integers, step_seconds: int) -> Cadence:
    steps, assumed = _refresh(history), ASSUMED_SCRAPE_SECONDS / step_seconds
    steps[steps * step_seconds >= LAUNCH_SECONDS] = np.nan
    quickest = np.full(len(steps), np.nan)
    np.fmin.at(quickest, services, steps)
    shortest = np.minimum(np.nan_to_num(quickest[services], nan=1), assumed)
    # Scrapes drift against the steps, so some values stay for longer than most.
    steps[steps > 1] *= 2
    steps[np.isnan(steps)] = np.fmin(np.fmax.reduce(steps, initial=np.nan), assumed)
    return Cadence(*np.ceil([shortest, steps]).astype(np.int64))


@lean_kernel
def _mark_samples(
    values: Floats, volumes: Floats, owners: Integers, cadence: Cadence, out: Flags
) -> None:
    for row in range(len(out)):
        owner, shortest, repeat = owners[row], cadence.shortest[row], cadence.repeat[row]
        last, held, held_volume = -1, np.nan, np.nan
        for step in range(out.shape[1]):
            value, volume = values[row, step], volumes[owner, step] if owner >= 0 else np.nan
            wait = shortest if (value != held) | (abs(volume - held_volume) > 0) else repeat
            if not math.isnan(value) and (last < 0 or step - last >= wait):
                out[row, step], last, held, held_volume = True, step, value, volume


def new_samples(values: Floats, volumes: Floats, owners: Integers, cadence: Cadence) -> Flags:
    """Series by steps. A series that has an owner is also new whenever that volume changes."""
    _mark_samples(values, volumes, owners, cadence, found := np.zeros(values.shape, bool))
    return found


@lean_kernel
def _close_up(values: Floats, chosen: Flags, out: Floats) -> None:
    first = values.shape[1] - chosen.shape[1]
    for row in range(len(out)):
        own, flags, kept, place = values[row, first:], chosen[row], out[row], out.shape[1]
        for step in range(len(flags) - 1, -1, -1):
            if flags[step] and place:
                place -= 1
                kept[place] = own[step]


def newest(values: Floats, chosen: Flags, count: int) -> Floats:
    """Each row's last values of those chosen, with gaps closed up and NaN before the first.

    `chosen` may cover only the last steps.
    """
    found = np.full((len(values), max(min(count, chosen.shape[1]), 1)), np.nan)
    _close_up(values, chosen, found)
    return found


@lean_kernel
def _silences(history: Floats, out: Integers) -> None:
    """The silent steps that followed each of the last values, newest first."""
    for row in range(len(out)):
        seen = gap = 0
        for step in range(history.shape[1] - 1, -1, -1):
            if math.isnan(history[row, step]):
                gap += 1
            elif seen < RECENT_SAMPLES:
                out[row, seen], seen, gap = gap, seen + 1, 0
            else:
                break


def patience(history: Floats, on_requests: Flags) -> Integers:
    """The silent steps that would be unlike each series of late, or 0 if it was silent already."""
    _silences(history, gaps := np.full((len(history), RECENT_SAMPLES), -1))
    # One or two long gaps were outages, and not the series' habit.
    usual = np.maximum(2 * np.sort(gaps[:, 1:])[:, -FEWEST_SAMPLES] + 1, FEWEST_SAMPLES)
    # A ratio or a latency is missed for long, even if it stopped before the release began.
    reports = (gaps[:, 0] >= 0) & (gaps[:, 0] < np.where(on_requests, LONGER_SAMPLES, usual))
    return np.asarray(usual * reports)
