"""What only a series' values can tell."""

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.meaning.names import Name, has_word
from rollwatch.meaning.words import AVERAGED
from rollwatch.numerics.counters import is_counter
from rollwatch.settings.decision import Direction, Form, Kind, Unit

EVENTS = ("errors", "success", "crashes", "traffic", "work", "outcome", "effort")
# Memory that has grown all week is a gauge all the same.
GAUGES: tuple[Kind, ...] = (
    *("latency", "cpu", "memory", "load", "throttling", "headroom", "capacity"),
    *("usage", "backlog", "age"),
)
STAYING_STEPS, FEWEST_STEPS, NEWEST_STEPS = 10, 30, 360
# Traffic that varies by less than this cannot show what follows it.
STEADY = 0.15


def counts_up(is_total: bool, kind: Kind, history: Floats) -> bool:
    if kind in GAUGES and not is_total:
        return False
    # Restarts are too rare to show a total's rises, but a total stays up and a count does not.
    stays_up = kind == "crashes" and bool((history[-STAYING_STEPS:] > 0).all())
    return bool(is_counter(np.require(history, np.float64, ("C", "W")), is_total or stays_up))


def form_of(name: Name, kind: Kind, unit: Unit | None, seen: Floats) -> Form:
    """Of a series that is no counter. `seen` has no gaps."""
    if unit in ("share", "percent"):
        return "ratio"
    if kind not in EVENTS:
        return "quantile" if name.quantile else "gauge"
    if name.quantile or has_word(AVERAGED, name.words):
        return "gauge"
    counted = unit in ("per_step", "per_second", "per_minute") or bool(name.status)
    if counted or kind in ("traffic", "work") or has_word("count|sum|number|total", name.words):
        return "count"
    # Sessions crash, so a crash rate may be a share of them. Only processes restart.
    if kind == "crashes" and has_word(r"restarts?|oom\w*", name.words):
        return "count"
    top, whole, is_rate = (
        seen.max(initial=0),
        (seen == np.rint(seen)).all(),
        has_word("rate", name.words),
    )
    if kind == "success":
        counted = top > 100 or has_word("successes|successful|succeeded|requests", name.words)
        return "count" if counted and not is_rate else "ratio"
    if whole and not is_rate:
        return "count"
    return (
        "ratio" if top <= 1 and kind != "effort" and not has_word("burn", name.words) else "gauge"
    )


def direction_of(seen: Floats) -> Direction:
    """Of a series of unknown kind. What never happens can only begin, and a flag can only drop."""
    if not is_constant(seen):
        return "both"
    return "up" if seen[0] == 0 else "down" if seen[0] == 1 else "both"


def is_in_percent(ratio: Floats, requests: Floats) -> bool:
    """Whether small values are percent: only then do they come to whole numbers of requests."""
    hundredths = (ratio * requests)[(ratio > 0) & (ratio < 1) & (requests > 0)] / 100
    whole = (np.abs(hundredths - np.rint(hundredths)) < 0.05) & (hundredths > 0.5)
    return len(whole) >= STAYING_STEPS and whole.mean() > 0.9 and np.ptp(np.rint(hundredths)) > 0


def is_constant(seen: Floats) -> bool:
    return len(seen) >= FEWEST_STEPS and seen[0] == seen[-1] and np.ptp(seen) == 0


def follows_traffic(values: Floats, requests: Floats, presumed: bool) -> bool:
    """Whether it rises and falls with the requests. `presumed` counts where the past is silent."""
    known = (values > 0) & (requests > 0)
    own, others = values[known][-NEWEST_STEPS:], requests[known][-NEWEST_STEPS:]
    if len(own) < FEWEST_STEPS or np.ptp(own) == 0:
        return presumed and not is_constant(own)
    if np.log(others).std() > STEADY:
        # In proportion, and not merely a little.
        return bool(np.log(own / others).std() < np.log(own).std() / (1 if presumed else 2))
    # Independent events vary by as much as their mean.
    counts_events = 2 / 3 < np.var(np.diff(own)) / 2 / own.mean() < 3 / 2
    return presumed or bool(counts_events and (own == np.rint(own)).all())
