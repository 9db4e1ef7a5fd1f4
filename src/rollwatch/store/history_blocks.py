"""Cuts a pushed history into blocks that the service's next history will mostly repeat."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.store.points import Strip

# A larger block leaves more at a history's ends that is not shared. A smaller one is more rows.
BLOCK_VALUES, FEWEST_VALUES, FEWEST_STEPS = 16_384, 2048, 128


class Block(NamedTuple):
    digest: str
    """Of all the rest, so only the same values of the same series and time share it."""
    service: str
    metrics: Sequence[str]
    start: int
    end: int
    values: Floats

    @property
    def strips(self) -> list[Strip]:
        rows = zip(self.metrics, self.values, strict=True)
        return [Strip(self.service, metric, self.start, values) for metric, values in rows]


class Cut(NamedTuple):
    blocks: list[Block]
    rest: list[Strip]
    """In the order sent. Of a strip that has blocks, what lies before them and then what after."""


def _blocks(
    strips: Sequence[Strip], start: int, end: int, steps: int, step: int
) -> Iterator[Block]:
    service, metrics = strips[0].service, [one.metric for one in strips]
    names, starts = json.dumps([service, metrics, step]), range(start, end, steps * step)
    values = np.empty((len(starts), len(strips), steps), "<f8")
    for row, one in enumerate(strips):
        own = one.values[(start - one.start) // step : (end - one.start) // step]
        values[:, row] = own.reshape(-1, steps)
    for at, block in zip(starts, values, strict=True):
        digest = hashlib.sha256(f"{names} {at}\n".encode())
        digest.update(block.data)
        yield Block(digest.hexdigest(), service, metrics, at, at + steps * step, block)


def cut(history: Sequence[Strip], step: int) -> Cut:
    """Blocks begin at fixed times, wherever the history does."""
    sent = Counter(strip[:2] for strip in history)
    sizes = Counter(service for service, _ in sent)
    alike = defaultdict(list)
    for strip in history:
        steps = max(1 << (BLOCK_VALUES // sizes[strip.service]).bit_length() >> 1, FEWEST_STEPS)
        before = -(strip.start // step) % steps
        count = (len(strip.values) - before) // steps
        # Where a series comes in several strips, their order counts.
        if count > 0 and sent[strip[:2]] == 1:
            alike[strip.service, strip.start + before * step, count, steps].append(strip)
    blocks, spans = list[Block](), {}
    for (_, start, count, steps), strips in alike.items():
        if len(strips) * steps >= FEWEST_VALUES:
            end = start + count * steps * step
            blocks += _blocks(sorted(strips, key=lambda one: one.metric), start, end, steps, step)
            spans.update(dict.fromkeys((one[:2] for one in strips), (start, end)))
    rest = []
    for service, metric, first, values in history:
        if span := spans.get((service, metric)):
            start, end = span
            rest.append(Strip(service, metric, first, values[: (start - first) // step]))
            first, values = end, values[(end - first) // step :]
        rest.append(Strip(service, metric, first, values))
    return Cut(blocks, rest)


def joined(rest: Sequence[Strip], blocks: Iterable[Strip]) -> list[Strip]:
    """The history as it was sent."""
    middles = defaultdict(list)
    for strip in sorted(blocks, key=lambda one: one.start):
        middles[strip[:2]].append(strip.values)
    history, strips = [], iter(rest)
    for strip in strips:
        if middle := middles.get(strip[:2]):
            values = np.concatenate([strip.values, *middle, next(strips).values])
            strip = strip._replace(values=values)
        history.append(strip)
    return history
