"""From a window and a weight for each series to evidence, a rule and a sentence."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats
from rollwatch.explain import wording
from rollwatch.explain.records import Direction, Evidence, Explanation
from rollwatch.explain.rules import Term, find_rule
from rollwatch.explain.window import RECENT_STEPS, Window

MOST_SERIES = 5
LEAST_SHARE_OF_STRONGEST = 0.1
CLEAR_SHARE_OF_PEAK = 0.25


def ranked(weights: Floats) -> list[int]:
    """Every row, strongest first. Evidence is the head of this list."""
    return [int(row) for row in np.argsort(-weights, kind="stable")]


def _leading(weights: Floats, limit: int) -> list[int]:
    floor = LEAST_SHARE_OF_STRONGEST * weights.max(initial=0.0)
    return [row for row in ranked(weights)[:limit] if weights[row] > floor]


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _run_start(flags: NDArray[np.bool_], index: int) -> int:
    """Where the run of true flags that holds `index` begins."""
    breaks = np.flatnonzero(~flags[:index])
    return int(breaks[-1]) + 1 if len(breaks) else 0


def _departure(window: Window, row: int, missing: bool) -> tuple[Direction, float, int | None]:
    """Which way a series left its usual range, its worst value, and the step at which it left.

    The step is negative when the series had left before the window began.
    """
    live, past = window.live[row], window.history[row, -RECENT_STEPS:]
    values = np.concatenate([past, live])
    if missing or np.isnan(live).all():
        return "missing", np.nan, _run_start(np.isnan(values), len(values) - 1) - len(past)
    low, high = window.usual[row]
    excess = np.nan_to_num(values - np.clip(values, low, high))
    harm = np.abs(excess) * np.where(excess > 0, window.bad_up[row], window.bad_down[row])
    if not harm[len(past) :].any():
        # A hard limit or lost traffic can name a series whose change the model ignores.
        harm = np.abs(excess)
    settled = len(past) + window.settling_steps
    first = settled if harm[settled:].any() else len(past)
    peak = first + int(harm[first:].argmax())
    if not harm[peak]:
        change = live - np.nan_to_num(window.level[row])
        lean = int(window.bad_up[row]) - int(window.bad_down[row])
        return "within", live[np.nanargmax(change * lean if lean else np.abs(change))], None
    # A stray value just outside the range, long before the peak, is not the onset.
    clear = excess[first:] / excess[peak] >= CLEAR_SHARE_OF_PEAK
    onset = _run_start(excess * np.sign(excess[peak]) > 0, first + int(clear.argmax()))
    return "above" if excess[peak] > 0 else "below", values[peak], onset - len(past)


def _evidence(window: Window, row: int, share: float, missing: bool) -> Evidence:
    direction, observed, onset = _departure(window, row, missing)
    service, metric = window.series[row]
    low, high = map(_known, window.usual[row])
    since = None if onset is None else window.time_of(onset)
    unit = window.meanings[row].shown_unit
    item = Evidence(service, metric, share, low, high, _known(observed), since, direction, "", unit)
    return replace(item, text=f"{service} {wording.clause(item, _known(window.level[row]))}")


def _sign(item: Evidence, level: float) -> int:
    if item.observed is None:
        return 0
    if item.direction == "within":
        return 1 if item.observed >= level else -1
    return 1 if item.direction == "above" else -1


def find_evidence(
    window: Window, weights: Floats, limit: int, missing: frozenset[int] = frozenset()
) -> dict[int, Evidence]:
    """The evidence by row, strongest first. `missing` names rows known to have gone silent."""
    return {
        row: _evidence(window, row, round(float(weights[row] / weights.sum()), 4), row in missing)
        for row in _leading(weights, limit)
    }


def normal_range(window: Window, onset: int = 0) -> Floats:
    """The steps just before `onset`: twice as many as follow it, and at least the recent ones."""
    length = max(2 * (window.live.shape[1] - onset), RECENT_STEPS)
    return np.hstack([window.history[:, -length:], window.live[:, :onset]])[:, -length:]


def find_terms(window: Window, found: Mapping[int, Evidence], onset: int = 0) -> tuple[Term, ...]:
    """The rule that tells the steps from `onset` on from the normal range before them."""
    suspects = [(row, _sign(item, window.level[row]), item.share) for row, item in found.items()]
    return find_rule(window.live[:, onset:], normal_range(window, onset), suspects)


def put_in_words(window: Window, found: Mapping[int, Evidence], onset: int = 0) -> Explanation:
    evidence = tuple(found.values())
    rule = wording.rule_text(find_terms(window, found, onset), window.series)
    return Explanation(evidence, rule, wording.sentence(evidence))
