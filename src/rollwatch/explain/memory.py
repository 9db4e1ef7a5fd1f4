"""The memory in words: what a service's good releases usually do, and what a label forgives."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from rollwatch.core.memory import RELEASES, Trace, TracedMetric
from rollwatch.core.records import Floats, SeriesKey
from rollwatch.core.slices import LOGGED_ERRORS, in_words, slice_of, whole_of
from rollwatch.core.wording import number
from rollwatch.decision.harm import FEWEST_SAMPLES, NOTICEABLE, PER_SHARE, TOLERANCE
from rollwatch.decision.measure.habits import FEWEST_RELEASES, MOST_AGES, RELEASES_FOR_SPREAD
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.quantiles import MAD_TO_SIGMA, mean, quantile
from rollwatch.settings.decision import DecisionSettings

TOLERATED = float(np.log1p(TOLERANCE))


def _time(seconds: int) -> str:
    return f"{number(seconds / 60)} min" if seconds >= 120 else f"{seconds} s"


def _size(metric: TracedMetric, excess: float) -> str:
    way = "higher" if metric.sign > 0 else "lower"
    if metric.scale == "share":
        return f"{number(100 * excess / PER_SHARE, 2)} percentage points {way}"
    if metric.scale == "linear":
        # The unit of this scale is not in the trace.
        return way
    ratio, each = float(np.exp(min(excess, 50) * metric.sign)), metric.scale == "per request"
    size = f"{number(ratio, 2)} times as high" if ratio >= 2 else f"{abs(ratio - 1):.0%} {way}"
    return size.replace("%", " %") + " for each request" * each


def _shape(excess: Floats, step_seconds: int) -> tuple[float, str, bool]:
    """How high it went, when, and whether it was still raised at the end."""
    known = np.flatnonzero(np.isfinite(excess))
    highest = np.sort(excess[known])[-FEWEST_SAMPLES:]
    height = float(highest[highest >= highest[-1] / 2].mean() if highest[-1] > 0 else 0)
    raised = np.flatnonzero(excess >= min(height / 2, TOLERATED))
    if height <= 0:
        return 0, "", False
    first, end = int(raised[0]) * step_seconds, int(raised[-1] + 1) * step_seconds
    when = f"from {_time(first)} to {_time(end)} in" if first else f"in the first {_time(end)}"
    return height, when, bool(raised[-1] == known[-1])


def _is_pardon(trace: Trace) -> bool:
    """Revision 0009 knew no scale, and so stored each series on all of them."""
    return len({one[:2] for one in trace.metrics}) < len(trace.metrics)


def forgiven(trace: Trace) -> list[str]:
    """A line for each series that calling this release normal forgives."""
    lines = []
    for metric, excess in zip(trace.metrics, trace.excess.T.astype(float), strict=True):
        if metric.stopped and (part := slice_of(metric.metric)) and part.whole == LOGGED_ERRORS:
            lines.append(f"the logged error {part.value}, however often")
        elif metric.stopped and np.isfinite(excess).any():
            height, when, _ = _shape(excess, trace.step_seconds)
            plain = _is_pardon(trace) or metric.scale == "linear"
            same = f"as {'high' if metric.sign > 0 else 'low'} as in this release"
            size = same if plain else f"about {_size(metric, height)}"
            lines += [f"{in_words(metric.metric)} {size}, {when}"] * (height > 0)
    return list(dict.fromkeys(lines))


def _by_metric(traces: Sequence[Trace], step: int) -> Iterator[tuple[TracedMetric, Floats, int]]:
    """Releases by ages, and how many of them have an outcome or a label to vouch for them."""
    longest = max(len(one.excess) * one.step_seconds for one in traces)
    seconds, found = np.arange(0, longest, step)[:MOST_AGES], defaultdict(list)
    for trace in traces:
        padded = np.vstack([trace.excess, np.full(len(trace.metrics), np.nan)])
        aged = padded[np.minimum(seconds // trace.step_seconds, len(trace.excess))]
        for metric, excess in zip(trace.metrics, aged.T, strict=True):
            found[metric[:3]].append((metric, excess, trace.standing != "unopposed"))
    for key in sorted(found):
        metrics, rows, vouched = zip(*found[key], strict=True)
        yield metrics[0], np.array(rows, float), sum(vouched)


def _habit(metric: TracedMetric, excess: Floats, vouched: int, step: int) -> str | None:
    few = len(excess) < FEWEST_RELEASES
    typical = np.fmin.reduce(excess) if few else quantile(excess, 0.5, 0, FEWEST_RELEASES)
    if not np.isfinite(typical).any():
        return None
    height, when, lasts = _shape(typical, step)
    if height > TOLERATED:
        size = _size(metric, height)
        said = f"{in_words(metric.metric)} is {'about ' * (metric.scale != 'linear')}{size} {when}"
        if not lasts:
            return f"{said}, and then settles."
        unproven = f" That is not forgiven until {FEWEST_RELEASES} that succeeded have shown it."
        return f"{said}, and does not settle." + unproven * (vouched < FEWEST_RELEASES)
    means = mean(excess, 1)
    spread = MAD_TO_SIGMA * float(np.nanmedian(np.abs(means - np.nanmedian(means))))
    uneven = len(excess) >= RELEASES_FOR_SPREAD and spread > NOTICEABLE
    if uneven and metric.scale == "log" and metric.sign > 0 and not slice_of(metric.metric):
        return f"{metric.metric} differs by about {100 * spread:.0f} % from release to release."
    return None


def _judged(traces: Sequence[Trace], decision: DecisionSettings) -> set[str]:
    """By their names. Traffic is left out, since it follows the canary's weight."""
    names = sorted({metric.metric for one in traces for metric in one.metrics})
    series = tuple(SeriesKey(traces[0].service, name) for name in names)
    roles = Roles.of(series, np.full((len(names), 1), np.nan), decision, {})
    judged = (roles.bad_up | roles.bad_down) & ~roles.of_kind("traffic")
    return {names[row] for row in np.flatnonzero(judged)}


def habits(memory: Sequence[Trace], decision: DecisionSettings) -> list[str]:
    """From one service's good releases, oldest first. Sizes are over the stable pods or usual."""
    if not (traces := [one for one in memory[-RELEASES:] if not _is_pardon(one)]):
        return []
    step, judged = traces[-1].step_seconds, _judged(traces, decision)
    # What few of many releases have is no habit of the service's.
    fewest = FEWEST_RELEASES if len(traces) >= 2 * FEWEST_RELEASES else 1
    lines = {
        metric[:3]: _habit(metric, excess, vouched, step)
        for metric, excess, vouched in _by_metric(traces, step)
        if metric.metric in judged and len(excess) >= fewest
    }
    # A slow start shows in every route.
    told = {name for (name, *_), line in lines.items() if line and whole_of(name) == name}
    return [
        line
        for (name, *_), line in lines.items()
        if line and (name in told or whole_of(name) not in told)
    ]
