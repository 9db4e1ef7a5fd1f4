"""Notes, as points are read, what each file holds and how it was understood."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rollwatch.core.dates import MICROS
from rollwatch.core.records import Integers
from rollwatch.core.time import slot_of
from rollwatch.sources.files.ledger import LONG_AGO, NEVER
from rollwatch.sources.files.points import Owner, Piece, Points
from rollwatch.sources.files.reader import Frames
from rollwatch.sources.files.wholes import place_of


class TracedPoints(Points):
    def __init__(self) -> None:
        super().__init__()
        self._ends = defaultdict[Path, list[int]](list)
        self._deployments = defaultdict[Path, set[str]](set)
        self._series: set[tuple[Owner, str]] = set()
        self._units: set[tuple[Owner, str, int]] = set()

    def add(
        self, owner: Owner, metrics: tuple[str, ...], piece: Piece, ends: Integers | None = None
    ) -> None:
        super().add(owner, metrics, piece, ends)
        self._ends[piece.table.path] += int(piece.times.min()), int(piece.times.max())
        if owner.pods:
            self._deployments[piece.table.path].add(owner.deployment_id)
        self._series.update((owner, metric) for metric in metrics)
        if piece.units is not None:
            rows = piece.units if ends is None else np.split(piece.units, ends[:-1])
            for metric, codes in zip(metrics, rows, strict=True):
                self._units.update((owner, metric, code) for code in np.unique(codes).tolist())

    @property
    def has_places(self) -> bool:
        """A service's whole is made from all that its pods or zones ever reported."""
        return any(place_of(metric) for owner, metric in self._series if not owner.pods)

    def extent(self, path: Path, step: int) -> tuple[int, int, list[str]]:
        """The starts of a file's first and last step, and the deployments whose pods it holds."""
        starts = [slot_of(one // MICROS, step) * step for one in self._ends[path]]
        first, last = min(starts, default=NEVER), max(starts, default=LONG_AGO)
        return first, last, sorted(self._deployments[path])

    def traits(self, frames: Frames) -> set[str]:
        def series(owner: Owner, metric: str) -> tuple[str, str]:
            # Every release has new pods.
            return owner.service, place.whole if (place := place_of(metric)) else metric

        def each() -> Iterator[tuple[object, ...]]:
            yield "step", frames.step
            for key in self._series:
                yield "column", *series(*key), self.units_by_series.get(key)
            for owner, metric, code in self._units:
                yield "cells", *series(owner, metric), code
            for owner, frame in frames.headers.items():
                yield from (("name", *series(owner, metric)) for metric in frame.metrics)
                if not owner.pods:
                    yield "phase", owner.service, int(frame.phase_seconds)

        return set(map(repr, each()))
