"""Where a service's good releases would lie in one rollout's charts."""

from typing import Any, NamedTuple

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.decision.measure.metrics import in_own_unit
from rollwatch.decision.session import Session
from rollwatch.service.console.downsampling import BUCKETS, line

SPREADS = 2


class Bands(NamedTuple):
    """Steps by metrics, in each series' own unit. NaN where the memory has nothing to say."""

    better: Floats
    worse: Floats
    forgiven: Floats
    """As far as a habit or a label lets it go."""


def bands_of(session: Session) -> Bands:
    evidence = session.evidence
    habits, metrics, found = evidence.habits, evidence.metrics, evidence.deviations
    ages = np.clip(np.arange(evidence.steps)[:, None] - found.started, 0, len(habits.centre) - 1)
    centre, spread, allowance = (
        np.take_along_axis(one, ages, 0) for one in (habits.centre, habits.spread, habits.allowance)
    )
    # Traces are measured from this, so they are drawn from it too.
    reference = np.where(found.pinned, np.nan, found.new.astype(float) - found.whole)
    limit = np.where(allowance > 0, allowance + metrics.tolerance, np.nan)
    live = session.live[metrics.row].T
    percent = np.where(metrics.maybe_percent & (np.fmax.reduce(live, initial=0) > 1.5), 100, 1)
    least = np.where(metrics.is_share, 0, -np.inf)

    def own(excess: Floats) -> Floats:
        scaled = np.maximum(reference + excess, least)
        steps = zip(scaled, evidence.traffic.requests, strict=True)
        values = np.reshape([in_own_unit(*each, metrics) for each in steps], scaled.shape)
        return np.where(metrics.judged, values * percent, np.nan)

    return Bands(own(centre - SPREADS * spread), own(centre + SPREADS * spread), own(limit))


def drawn(bands: Bands, session: Session, row: int, start: int, end: int) -> dict[str, Any]:
    """One series' part. One that is bad both ways can be forgiven either way."""
    own, chart = np.flatnonzero(session.evidence.metrics.row == row), dict[str, Any]()
    for index in own:
        if np.isfinite(limit := bands.forgiven[:, index]).any():
            name = "forgiven_up" if session.evidence.metrics.sign[index] > 0 else "forgiven_down"
            chart[name] = line(limit, session.first_slot, session.step_seconds, start, end)
    low, high = np.sort([bands.better[:, own[0]], bands.worse[:, own[0]]], axis=0)
    times, step = (
        session.time_of(0) + np.arange(len(low)) * session.step_seconds,
        session.step_seconds,
    )
    shown = np.flatnonzero(
        np.isfinite(low + high) & (times >= start - step) & (times <= end + step)
    )
    if len(shown):
        shown = shown[:: -(-len(shown) // BUCKETS)]
        chart["good"] = {
            "time": times[shown].tolist(),
            "low": low[shown].tolist(),
            "high": high[shown].tolist(),
        }
    return chart
