"""How plainly each series departed from its own past, on a scale that all series share.

Five views are multiplied, so a series ranks high only if it stands out in each. The exponents
were fitted to incidents of the train and validation periods: see docs/methods.md.
"""

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.core.time import DAY
from rollwatch.explain.window import Window, largest, means
from rollwatch.numerics.quantiles import quantiles

SHIFT_POWER, EXCESS_POWER, LASTING_POWER, JUMP_POWER, SEASON_POWER = 0.4, 0.4, 0.6, 0.8, 0.3
# Floors keep one view from vetoing the others.
EXCESS_FLOOR, LASTING_FLOOR, JUMP_FLOOR, SEASON_FLOOR = 0.02, 0.1, 0.002, 0.001


def _span(window: Window) -> Floats:
    """The range of all of a series' values, which is how its plot would be scaled."""
    parts = (window.history, window.live, window.usual)
    high = np.max([np.fmax.reduce(part, axis=1, initial=-np.inf) for part in parts], axis=0)
    low = np.min([np.fmin.reduce(part, axis=1, initial=np.inf) for part in parts], axis=0)
    return np.asarray(np.where(high > low, high - low, np.inf))


def _excess(window: Window) -> Floats:
    """How far each step lies outside the usual range."""
    low, high = window.usual.T[:, :, None]
    return window.harmful(window.live - np.clip(window.live, low, high))


def _largest_jump(window: Window) -> Floats:
    """The largest change between one reported value and the next."""
    last = window.history[:, -1] if window.history.shape[1] else window.level
    values = np.column_stack([np.where(np.isnan(last), window.level, last), window.live])
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), 1)
    return largest(np.abs(np.diff(np.take_along_axis(values, latest, axis=1))))


def _against_earlier_days(window: Window) -> Floats:
    """The typical distance from the same time on earlier days, or else from the recent level."""
    day, past = max(DAY // window.step_seconds, 1), window.history.shape[1]
    live = window.live[:, :day]
    expected = np.broadcast_to(window.level[:, None], live.shape)
    if past >= day:
        starts = np.arange(past - day, -1, -day)
        earlier = window.history[:, np.arange(live.shape[1])[:, None] + starts]
        typical = quantiles(earlier.reshape(-1, len(starts)), (0.5,)).reshape(live.shape)
        expected = np.where(np.isnan(typical), expected, typical)
    return np.sqrt(means((live - expected) ** 2))


def strengths(window: Window) -> Floats:
    """One figure per series: zero if it did not move, and larger the more plainly it did."""
    # Distances are shares of the span, which makes them comparable across units.
    span = _span(window)
    change = largest(window.harmful(window.live - window.level[:, None]))
    usual_jump = means(np.abs(np.diff(window.history))) / span
    jump = (_largest_jump(window) / span + JUMP_FLOOR) / (usual_jump + JUMP_FLOOR)
    excess = _excess(window)
    strength = (
        (change / span) ** SHIFT_POWER
        * (largest(excess) / span + EXCESS_FLOOR) ** EXCESS_POWER
        * (means(np.sign(excess)) + LASTING_FLOOR) ** LASTING_POWER
        * jump**JUMP_POWER
        * (_against_earlier_days(window) / span + SEASON_FLOOR) ** SEASON_POWER
    )
    strength = np.nan_to_num(strength, posinf=0.0)
    # A series that stopped reporting has no value to measure, and matters as much as any.
    return np.where(window.vanished, max(strength.max(initial=0.0), 1.0), strength)
