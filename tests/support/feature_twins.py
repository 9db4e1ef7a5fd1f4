"""Slow, obvious twins of the feature kernels, in plain NumPy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rollwatch.features.melody import RULES
from rollwatch.settings.features import FeatureSettings

DEFAULTS = FeatureSettings()


def carried_forward(values):
    """Without the leading gap, and with each later gap holding the value before it."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) == len(values):
        return values
    return values[known[np.searchsorted(known, np.arange(known[0], len(values)), "right") - 1]]


def nearest_neighbour(history, live, window):
    past = carried_forward(history)
    width = min(window, len(past) // 3)
    if width == 0 or np.isnan(live[-1]):
        return np.nan
    whole = carried_forward(np.concatenate([past, live]))
    before_the_query = past[: len(whole) - width]
    gaps = sliding_window_view(before_the_query, width) - whole[-width:]
    return np.sqrt(np.einsum("ij,ij->i", gaps, gaps).min())


def forecast_error(known, live, window):
    width = min(window, len(known))
    earlier = np.concatenate([known[-width:], live[:-1][~np.isnan(live[:-1])]])[-width:]
    slope = np.median(np.diff(earlier)) if width > 1 else 0
    return abs(live[-1] - np.median(earlier) - width / 2 * slope)


def melody_step(history, live, settings=DEFAULTS):
    """The channels of every series at the newest live step."""
    rows = np.full((len(history), len(RULES) + 2), np.nan)
    for row, past, now in zip(rows, history, live, strict=True):
        known = past[~np.isnan(past)]
        if len(known) == 0:
            continue
        for place, (kind, width, window) in enumerate(RULES.values()):
            usual = settings.missing_steps if kind == "missing" else settings.rule_steps
            steps, line = max(int(window * usual), 1), known.max()
            if kind == "statistics" and known.min() < known.max():
                line = known.mean() + width * settings.sigmas * known.std()
            last = now[-steps:]
            row[place] = (np.isnan(last) if kind == "missing" else last > line).sum() == steps
        row[-2] = nearest_neighbour(past, now, settings.window)
        row[-1] = forecast_error(known, now, settings.window)
    return rows
