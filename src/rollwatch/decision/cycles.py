"""What a service does at this time of every hour, day and week, on each side's scale."""

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.core.time import DAY
from rollwatch.numerics.quantiles import quantile

HOUR, MOST_HOURS, FEWEST_HOURS, FEWEST_STEPS = 3600, 24, 3, 10


def _earlier(past: Floats, period: int, most: int) -> Floats:
    """Sides by periods, oldest first, by steps from the rollout's start.

    Each period is moved to the newest one's level, so that a change of level is not a cycle.
    """
    count = min(-(-past.shape[1] // period), most)
    padded = np.full((len(past), count * period), np.nan)
    padded[:, -past.shape[1] :] = past[:, -count * period :]
    # A scheduled job may start a step early or late.
    widened = np.fmax(padded, np.fmax(np.roll(padded, 1, 1), np.roll(padded, -1, 1)))
    levels = quantile(padded.reshape(len(past), count, period), 0.5, axis=2)
    return np.asarray(
        widened.reshape(len(past), count, period) + (levels[:, -1:] - levels)[:, :, None]
    )


def cycles_of(past: Floats, step_seconds: int) -> tuple[Floats, Floats]:
    """For each step of a day from the start: what has recurred, and what one may expect.

    The second also trusts a single earlier day: the only one, or the same day a week ago.
    """
    day, hour = max(DAY // step_seconds, 1), HOUR // step_seconds
    recurring = expected = np.full((len(past), day), np.nan)
    if hour >= FEWEST_STEPS and HOUR % step_seconds == 0 and past.shape[1] >= FEWEST_HOURS * hour:
        hours = quantile(_earlier(past, hour, MOST_HOURS), 0.5, axis=1, at_least=FEWEST_HOURS)
        recurring = np.tile(hours, day // hour)
    if day >= FEWEST_STEPS and past.shape[1] > day / 2:
        days = _earlier(past, day, 7)
        ordered = -np.sort(-days, axis=1)
        second = ordered[:, 1] if days.shape[1] > 1 else np.full_like(recurring, np.nan)
        recurring = np.fmax(recurring, second)
        expected = np.where(
            np.isnan(second), ordered[:, 0], days[:, 0] if days.shape[1] == 7 else np.nan
        )
    return recurring, np.fmax(recurring, expected)
