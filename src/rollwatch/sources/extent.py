"""Where a source's data begins and ends, so that days with none are not read step by step."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from rollwatch.core.time import first_slot
from rollwatch.errors import QueryError, TooSlowError
from rollwatch.sources.base import SERVICES_AT_ONCE, Ask, MetricsSource, frames_in

TRIAL_STEPS = 5
# Prometheus repeats a sample for five minutes, so a look on this step passes over none.
COARSE_SECONDS = 300
# On a longer step, the look would cost much of what it saves.
LONGEST_FINE_SECONDS = 30


def _reported(
    source: MetricsSource[Any], services: Sequence[str], slots: range, step: int
) -> Iterator[int]:
    """The slots in which each service has a value. They are read only as they are wanted."""
    for at in range(0, len(services), SERVICES_AT_ONCE):
        some = services[at : at + SERVICES_AT_ONCE]
        asks = [Ask("whole_service", one, slots.start, slots.stop, step) for one in some]
        for frame in frames_in(source.read(asks)):
            yield from (frame.first_slot + np.flatnonzero(frame.reported)).tolist()


def with_data(source: MetricsSource[Any], services: Sequence[str], slots: range) -> range:
    """The slots less their empty ends. All of them, if a coarse look fails or finds nothing."""
    step, size = source.settings.step_seconds, source.steps_per_request
    if step > LONGEST_FINE_SECONDS or len(slots) <= 2 * size:
        return slots
    first, end = slots.start, slots.stop
    coarse = range(first * step // COARSE_SECONDS, first_slot(end * step, COARSE_SECONDS))
    pieces = [coarse[at : at + size] for at in range(0, len(coarse), size)]

    @cache
    def found_in(piece: range) -> set[int]:
        return set(_reported(source, services, piece, COARSE_SECONDS))

    def nearest(edge: range, inward: Sequence[range]) -> set[int]:
        if next(_reported(source, services, edge, step), None) is not None:
            return set()
        return next(filter(None, map(found_in, inward)), set())

    with suppress(QueryError, TooSlowError):
        # The newest first: a source fits its queries to how the first steps asked for are scraped.
        if found := nearest(slots[-TRIAL_STEPS:], pieces[::-1]):
            end = min(end, (max(found) + 2) * COARSE_SECONDS // step)
        # Each end has a coarse step to spare, since a rate needs two samples.
        if found := nearest(slots[:TRIAL_STEPS], pieces):
            first = max(first, (min(found) - 1) * COARSE_SECONDS // step)
    return range(first, end)
