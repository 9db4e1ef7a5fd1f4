"""Makes a service's series from those of its pods or zones, where a file has only these.

New pods have no history, so without their whole they could only be compared with each other.
"""

import re
from collections import defaultdict
from typing import Literal

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.core.slices import Slice, labels_in, slice_of
from rollwatch.core.time import slot_of
from rollwatch.errors import shown
from rollwatch.numerics.counters import is_counter
from rollwatch.settings.decision import Policy
from rollwatch.sources.files.formats.names import PLACES, words_in
from rollwatch.sources.files.formats.table import Reading
from rollwatch.sources.presets import MEANINGS

Series = tuple[Integers, Floats]
"""Times in seconds, ascending, and values."""
Way = Literal["counter", "count", "level"]
TOTALS = ("total", "count", "sum", "bucket")
VOLUMES = re.compile(r"\b([rq]ps|requests|hits|jobs|(request|req|job) (rate|count|total))\b")
EVENTS = re.compile(r"\b(count|errors|failures|[45]xx|restarts|per (second|minute))\b")
LEVELS = re.compile(
    r"\b(ratio|percent|pct|share|latency|duration|time|ms|seconds|bytes|size|mean|avg|max|p\d+"
    r"|active|pending|flight|thread|per request|(errors?|failures?|[45]xx) rate)\b"
)
SAID: dict[Way, str] = {"counter": "added up", "count": "added up", "level": "averaged"}


def _way(metric: str, parts: list[Series], policy: Policy) -> Way:
    rules = (policy.rule_for(metric), MEANINGS.get(metric))
    if form := next((rule.form for rule in rules if rule and rule.form), None):
        return "counter" if form == "counter" else "count" if form == "count" else "level"
    words = words_in(metric)
    text, longest = " ".join(words), max((values for _, values in parts), key=len)
    is_count = bool(VOLUMES.search(text) or EVENTS.search(text)) and not LEVELS.search(text)
    is_total = text.endswith(TOTALS)
    # A leak only rises too, so the values alone do not make a counter.
    if (is_count or is_total) and is_counter(longest, is_total):
        return "counter"
    return "count" if is_count or text.endswith(TOTALS[1:]) else "level"


def _by_slot(series: Series, step: int) -> Series:
    present = np.isfinite(series[1])
    slots, which = np.unique(slot_of(series[0][present], step), return_inverse=True)
    return slots, np.bincount(which, series[1][present]) / np.bincount(which)


def _rises(series: Series) -> Series:
    """After a restart, the total is itself the rise."""
    present = np.isfinite(series[1])
    times, totals = series[0][present], series[1][present]
    rises = np.diff(totals, prepend=totals[0])
    return times, np.where(rises < 0, totals, rises)


def _weights(slots: Integers, volume: Series | None, step: int) -> Floats:
    if volume is None:
        return np.ones(len(slots))
    known, requests = _by_slot(volume, step)
    return np.where(np.isin(slots, known), np.interp(slots, known, requests), 0)


def _joined(parts: list[Series], way: Way, volumes: list[Series | None], step: int) -> Series:
    if way == "counter":
        parts = [(times, np.cumsum(rises)) for times, rises in map(_rises, parts)]
    stepped = [_by_slot(one, step) for one in parts]
    slots, which = np.unique(np.concatenate([one for one, _ in stepped]), return_inverse=True)
    values = np.concatenate([(_rises(one) if way == "counter" else one)[1] for one in stepped])
    sums = np.bincount(which, values).astype(np.float64)
    if way == "level":
        pairs = zip(stepped, volumes, strict=True)
        weights = np.concatenate([_weights(own, volume, step) for (own, _), volume in pairs])
        totals, sums = np.bincount(which, weights), sums / np.bincount(which)
        np.divide(np.bincount(which, values * weights), totals, out=sums, where=totals > 0)
    # With the stamps of its parts, the whole falls into the same deployment as they do.
    stamps = np.unique(np.concatenate([times for times, _ in parts]))
    times = stamps[np.searchsorted(slot_of(stamps, step), slots)]
    return times, np.cumsum(sums) if way == "counter" else sums


def _is_of_requests(metric: str) -> bool:
    words = " ".join(words_in(metric))
    return bool(re.search(r"\b(errors?|failures?|[45]xx|success|latency|duration)\b", words))


def _is_of_jobs(metric: str) -> bool:
    return not {"job", "jobs"}.isdisjoint(words_in(metric))


def place_of(metric: str) -> Slice | None:
    one = slice_of(metric) if "{" in metric else None
    is_placed = one and one.dimension in PLACES and one.dimension in dict(labels_in(metric))
    return one if is_placed else None


def with_wholes(
    series: dict[str, Series], step: int, policy: Policy, reading: Reading
) -> dict[str, Series]:
    """Pods that only ever ran one at a time are their whole, and no slices."""
    groups = defaultdict[tuple[str, str], dict[str, str]](dict)
    for metric, (_, values) in series.items():
        if (one := place_of(metric)) and np.isfinite(values).any():
            groups[one.whole, one.dimension][metric] = one.value
    ways = {
        key: _way(key[0], [series[name] for name in names], policy) for key, names in groups.items()
    }
    volumes: dict[tuple[str, str, bool], Series] = {}
    for (whole, dimension), names in sorted(groups.items()):
        way = ways[whole, dimension]
        is_volume = "{" not in whole and VOLUMES.search(" ".join(words_in(whole)))
        for name, place in names.items() if is_volume and way != "level" else ():
            if not _is_of_requests(whole):
                counts = _rises(series[name]) if way == "counter" else series[name]
                volumes.setdefault((dimension, place, _is_of_jobs(whole)), counts)
    found = dict(series)
    for (whole, dimension), names in sorted(groups.items()):
        if whole in found:
            continue
        parts, way = [series[name] for name in names], ways[whole, dimension]
        times, values = (np.concatenate(one) for one in zip(*parts, strict=True))
        slots = np.concatenate([_by_slot(one, step)[0] for one in parts])
        if len(np.unique(slots)) == len(slots):
            order = np.argsort(times, kind="stable")
            found[whole] = times[order], values[order]
            for name in names:
                del found[name]
            continue
        own = [volumes.get((dimension, place, _is_of_jobs(whole))) for place in names.values()]
        is_weighed = _is_of_requests(whole) and all(one is not None for one in own)
        found[whole] = _joined(parts, way, own if is_weighed else [None] * len(own), step)
        reading.note(
            f"the {dimension}s of {shown(whole.partition('{')[0])} were {SAID[way]} to make its "
            "whole (decision.metrics.NAME.form)."
        )
    return found
