"""Slow, obvious twins of the baseline and the relative featurizers, for steps of a minute."""

import numpy as np
import pandas as pd

DAY, BIN = 1440, 10


def _spread_around_moving_level(values):
    level = pd.Series(values).ewm(alpha=1 / 30, adjust=False).mean().shift(fill_value=values[0])
    return np.sqrt(np.mean((values - level) ** 2))


def _daily(history):
    days = np.pad(history, (-len(history) % DAY, 0), constant_values=np.nan).reshape(-1, DAY)
    daily = np.full((3, DAY // BIN), np.nan)
    for part in range(DAY // BIN):
        seen = [day for day in days[:, part * BIN : (part + 1) * BIN] if np.isfinite(day).any()]
        if len(seen) >= 2:
            odd = int(len(seen) >= 3)
            daily[:, part] = (
                np.median([np.nanmean(day) for day in seen]),
                sorted(map(np.nanmin, seen))[odd],
                sorted(map(np.nanmax, seen))[-1 - odd],
            )
    return daily


def baseline_of(history):
    """The baseline's columns by name, and its daily cycle."""
    names = ["LOWEST", "RARE_LOW", "LOW", "MEDIAN", "HIGH", "RARE_HIGH", "HIGHEST"]
    quantiles = np.nanquantile(history, [0, 0.001, 0.01, 0.5, 0.99, 0.999, 1])
    low, high = quantiles[[2, 4]]
    if high > low:
        quantiles = np.clip(quantiles, low - 10 * (high - low), high + 10 * (high - low))
    history = np.clip(history, quantiles[0], quantiles[-1])
    places = np.flatnonzero(np.isfinite(history))
    known, daily = history[places], _daily(history)
    recent = known[-120:]
    residuals = history - daily[0, np.arange(-len(history), 0) % DAY // BIN]
    cyclic = residuals[np.isfinite(residuals)]
    return dict(zip(names, quantiles, strict=True)) | {
        "COUNT": len(known),
        "MEAN": known.mean(),
        "DEVIATION": known.std(),
        "SHIFT": _spread_around_moving_level(known),
        "DAILY_SHIFT": _spread_around_moving_level(cyclic) if len(cyclic) else np.nan,
        "JUMP": np.sort(np.abs(np.diff(known)))[-1 - len(known) // 1000],
        "RECENT_JUMP": np.abs(np.diff(recent)).max(),
        "LEVEL": np.median(known[-30:]),
        "DAILY_OFFSET": np.nanmedian(residuals[-30:]),
        "RECENT_LOW": recent.min(),
        "RECENT_HIGH": recent.max(),
        "LAST": known[-1],
        "LAST_GAP": len(history) - 1 - places[-1],
        "LONGEST_GAP": np.diff(places[-30:]).max() - 1,
        "LAST_CHANGE": known[-1] - known[-2],
        "RECENT_BEND": np.abs(np.diff(recent, 2)).mean(),
    }, daily


def _ratio(distance, scale):
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(distance > 0, np.where(scale > 0, distance / scale, 8.0), 0.0)


def _before(values, first):
    return np.append(first, values[:-1])


def relative_channels(history, live, up, down, forgiven):
    """Every channel of one series, by name, with one value for each live step."""
    b, daily = baseline_of(history)
    steps = np.flatnonzero(np.isfinite(live))
    x, parts, level = live[steps], steps // BIN, b["LEVEL"]
    if forgiven:
        earlier = _before(x, level)
        x = np.clip(x, np.minimum.accumulate(earlier), np.maximum.accumulate(earlier))
    floor = 0.002 * abs(b["MEDIAN"]) + 0.3 * b["DEVIATION"]
    fine = 0.002 * abs(b["MEDIAN"]) + 0.3 * b["JUMP"]
    expected = daily[0, parts] + b["DAILY_OFFSET"]
    reach = 3 * np.where(np.isnan(expected), b["SHIFT"], b["DAILY_SHIFT"]) + min(floor, fine)
    expected = np.where(np.isnan(expected), level, expected)
    near = daily[:, [parts - 1, parts, parts + 1]]
    low = np.fmin(
        np.where(np.isnan(daily[0, parts]), b["LOW"], np.nanmin(near[1], 0)), b["RECENT_LOW"]
    )
    high = np.fmax(
        np.where(np.isnan(daily[0, parts]), b["HIGH"], np.nanmax(near[2], 0)), b["RECENT_HIGH"]
    )
    previous = _before(x, b["LAST"])
    change = _before(x - previous, b["LAST_CHANGE"])

    def outside(lowest, highest):
        return np.maximum(up * (x - highest), down * (lowest - x))

    off = _ratio(outside(expected, expected), reach)
    least, most = np.minimum(previous, level), np.maximum(previous, level)
    room = level - b["LOWEST"]
    ratios = {
        "sigma": _ratio(outside(b["MEAN"], b["MEAN"]), 3 * b["DEVIATION"] + floor),
        "band": _ratio(outside(b["LOW"], b["HIGH"]), b["HIGH"] - b["LOW"] + floor),
        "recent": _ratio(outside(level, level), b["RECENT_HIGH"] - b["RECENT_LOW"] + floor),
        "rise": _ratio(up * (x - expected), reach),
        "fall": _ratio(down * (expected - x), reach),
        "envelope": _ratio(outside(np.minimum(low, expected), np.maximum(high, expected)), reach),
        "jump_up": _ratio(up * (x - most), b["JUMP"] + fine),
        "jump_down": _ratio(down * (least - x), b["JUMP"] + fine),
        "fresh_jump": _ratio(outside(least, most), b["RECENT_JUMP"] + fine),
        "collapse": _ratio(down * np.minimum(level - x, room), room + floor),
        "held": np.minimum(off, _before(off, 0)),
        "again": np.minimum(off, np.maximum.accumulate(_before(off, 0))),
        "bend": _ratio(
            outside(previous + np.minimum(change, 0), previous + np.maximum(change, 0)),
            2 * b["RECENT_BEND"] + fine,
        ),
    }
    channels = {name: np.full(len(live), np.nan) for name in ratios}
    for name, ratio in ratios.items():
        channels[name][steps] = np.log1p(np.minimum(ratio, 1000))
    gaps = [step - max([-1, *steps[steps <= step]]) for step in range(len(live))]
    channels["silence"] = np.log1p(np.array(gaps) * (b["LAST_GAP"] < 3) / (b["LONGEST_GAP"] + 2))
    return channels
